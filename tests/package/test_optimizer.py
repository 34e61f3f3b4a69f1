"""What Python functions and aggregates can tell the optimizer."""

import pyarrow.compute as pc
import pytest

import rex
from samples import only, rows


def reasons(con, query):
    return rows(con.sql(f"EXPLAIN {query}"))[-1][1].partition("Optimizer:")[2]


def counted(con, name, **options):
    """Makes a function that gives its argument, and a list of the sizes of its calls."""
    sizes = []

    def identity(n):
        sizes.append(len(n))
        return n

    con.create_function(name, identity, [int], int, deterministic=True, **options)
    return sizes


def test_a_function_sees_only_the_rows_that_a_cheap_filter_leaves(con):
    sizes = counted(con, "slow")
    query = "SELECT count(*) FROM range(50000) WHERE slow(value) % 3 = 0 AND value % 100 = 0"
    assert only(con.sql(query)) == 167
    assert sum(sizes) == 500


def test_repeated_arguments_are_cached(con):
    sizes = counted(con, "slow")
    assert only(con.sql("SELECT sum(slow(value % 50)) FROM range(200000)")) == 4000 * 1225
    assert sum(sizes) <= 200


def test_hints_order_functions(con):
    counted(con, "fixed", cost=1e-3, selectivity=0.5)
    counted(con, "shaped", cost=lambda n: pc.multiply(n, n), selectivity=0.5)
    con.register("t", {"n": list(range(1000))})
    why = reasons(con, "SELECT * FROM t WHERE fixed(n) > 0 AND shaped(n) > 0")
    assert "1000.00 µs a row, 50% pass, hinted" in why


@pytest.mark.parametrize("hint", [{"cost": -1}, {"cost": "high"}, {"selectivity": 2}])
def test_a_senseless_hint_is_refused(con, hint):
    with pytest.raises(rex.UsageError, match=next(iter(hint))):
        counted(con, "f", **hint)


class SumAndCount(rex.AggregateHandler):
    in_types = {"x": int}
    out_types = {"total": int, "n": int}

    def start(self):
        return [0, 0]

    def update(self, state, delta):
        total, n = (*delta.row, 1)[:2]
        state[:] = state[0] + total, state[1] + n

    def result(self, state):
        yield tuple(state)


class MergedMean(SumAndCount):
    in_types = SumAndCount.out_types
    out_types = {"mean": float}

    def result(self, state):
        yield (state[0] / state[1],)


class Mean(MergedMean):
    in_types = {"x": int}
    composable = (SumAndCount, MergedMean)

    def multiply(self, row, count):
        return row[0] * count, row[1] * count


def test_a_composable_aggregate_goes_to_both_sides_of_a_join(con):
    con.register_handler(Mean)
    con.sql("CREATE TABLE t AS SELECT value % 7 AS k, value % 3 AS g, value AS x FROM range(500)")
    query = "SELECT a.g, {}(b.x) FROM t a JOIN t b USING (k) GROUP BY 1 ORDER BY 1"
    assert "begins beneath the join, on a" in reasons(con, query.format("Mean"))
    ours = rows(con.sql(query.format("Mean")))
    con.sql("SET rex.optimizer.pre_aggregation = false")
    assert ours == rows(con.sql(query.format("Mean"))) == rows(con.sql(query.format("avg")))


def test_parts_that_do_not_fit_are_refused(con):
    class Misfit(SumAndCount):
        composable = True

    with pytest.raises(rex.Error, match="merging aggregate must take the types"):
        con.register_handler(Misfit)

"""The delta handlers, per key and over batches."""

import statistics
import threading
from collections import Counter, defaultdict
from typing import Any

import networkx as nx
import numpy as np
import pyarrow as pa
import pytest

import rex
from samples import by_key, edge_table, only, rows

LISTING_1 = """
WITH PR (srcId, pr) AS (SELECT srcId, 0.15 FROM graph)
UNION UNTIL FIXPOINT BY srcId (
  SELECT nbr, 0.15 + 0.85 * sum(prDiff)
  FROM (SELECT Share(srcId, pr).{nbr, prDiff}
        FROM graph, PR WHERE graph.srcId = PR.srcId GROUP BY srcId)
  GROUP BY nbr)"""

SETTINGS = {
    "delta": "SET rex.mode = 'delta'",
    "no_delta": "SET rex.mode = 'no_delta'",
    "reloaded": "SET rex.reload_handlers = true; SET datafusion.execution.batch_size = 32",
}


@pytest.fixture(params=SETTINGS)
def each_con(request, graph_con):
    graph_con.sql(SETTINGS[request.param])
    return graph_con


class RankTypes:
    in_types = {"srcId": Any, "pr": float}
    bucket_types = {"dst": Any}
    out_types = {"nbr": Any, "prDiff": float, "_op": str}


class PRAgg(RankTypes, rex.JoinHandler):
    def update(self, pr_bucket, nbr_bucket, delta):
        src_id, pr = delta.row
        delta_pr = pr - pr_bucket.get(src_id, 0.0)
        if abs(delta_pr) > 1e-4:
            pr_bucket[src_id] = pr
            for (nbr,) in nbr_bucket:
                yield rex.Delta.adjust(nbr, delta_pr / len(nbr_bucket))


class BatchPRAgg(RankTypes, rex.batch.JoinHandler):
    def start(self):
        return {"owners": [], "targets": [], "rank": {}, "sent": {}}

    def update(self, state, side, deltas):
        if side == "bucket":
            state["owners"] += deltas.groups.to_pylist()
            state["targets"] += deltas.rows["dst"].to_pylist()
        elif deltas.op != "delete":
            ranks = zip(deltas.groups.to_pylist(), deltas.rows["pr"].to_pylist(), strict=True)
            state["rank"].update(ranks)

    def finish(self, state):
        changes = {g: rank - state["sent"].get(g, 0) for g, rank in state["rank"].items()}
        changes = {g: change for g, change in changes.items() if abs(change) > 1e-4}
        state["sent"].update({g: state["rank"][g] for g in changes})
        owners = np.array(state["owners"], int)
        sending = np.isin(owners, list(changes))
        groups = owners[sending]
        shares = np.array([changes[g] for g in groups]) / np.bincount(owners)[groups]
        return groups, [np.array(state["targets"])[sending], shares, ["adjust"] * len(groups)]


@pytest.mark.parametrize(("handler", "name"), [(PRAgg, int), (PRAgg, str), (BatchPRAgg, int)])
def test_listing_1_gives_pagerank(each_con, network, handler, name):
    named = nx.relabel_nodes(network, name)
    each_con.register("graph", edge_table(named), columns=["srcId"])
    each_con.register_handler(handler, name="Share")
    expected = nx.pagerank(named, weight=None, tol=1e-10)
    ranks = {page: rank / len(named) for page, rank in by_key(each_con.sql(LISTING_1)).items()}
    assert ranks == pytest.approx(expected, rel=2e-3)


class Median(rex.AggregateHandler):
    in_types = {"x": float}
    out_types = {"middle": float}

    def start(self):
        return []

    def update(self, values, delta):
        delta.apply_to(values)

    def result(self, values):
        yield statistics.median(x for (x,) in values) if values else None


class BatchMedian(rex.batch.AggregateHandler):
    in_types = Median.in_types
    out_types = Median.out_types

    def start(self):
        return defaultdict(Counter)

    def update(self, state, deltas):
        for batch, sign in ((deltas.rows, -1 if deltas.op == "delete" else 1), (deltas.old, -1)):
            for group, x in zip(deltas.groups, batch["x"], strict=True) if batch else ():
                state[group.as_py()][x.as_py()] += sign

    def result(self, state, groups):
        values = [list(state[group].elements()) for group in groups.to_pylist()]
        return groups, [[statistics.median(some) if some else None for some in values]]


@pytest.mark.parametrize("handler", [Median, BatchMedian])
def test_an_aggregate_follows_a_loop_that_takes_rows_back(each_con, network, handler):
    each_con.register_handler(handler, "middle")
    smoothed = each_con.sql("""
        WITH t (id, x) AS (SELECT DISTINCT src, src * 1.0 FROM edges)
        UNION UNTIL FIXPOINT BY id OR AFTER 4 ITERATIONS (
          SELECT e.src, middle(t.x) FROM edges e JOIN t ON t.id = e.dst GROUP BY e.src)""")
    values = {vertex: vertex for vertex in network}
    for _ in range(4):
        values = {v: statistics.median(values[other] for other in network[v]) for v in network}
    assert by_key(smoothed) == values
    assert only(each_con.sql("SELECT middle(src) FROM edges WHERE src < 0")) is None


def test_an_instance_carries_its_settings_and_may_give_several_rows(graph_con, network):
    class Best(rex.AggregateHandler):
        in_types = {"id": int}
        out_types = {"place": int, "id": int}

        def __init__(self, count):
            self.count = count

        def update(self, seen, delta):
            seen[delta.row[0]] = True

        def result(self, seen):
            return enumerate(sorted(seen, reverse=True)[: self.count])

    graph_con.register_handler(Best(2))
    best = graph_con.sql("SELECT src, Best(dst).{place, id} FROM edges GROUP BY src")
    expected = [(v, *pair) for v in network for pair in enumerate(sorted(network[v])[:-3:-1])]
    assert sorted(rows(best)) == sorted(expected)


def test_partial_results_may_replace_one_another(con):
    class Running(rex.AggregateHandler):
        in_types = {"n": int}
        out_types = {"total": int, "_op": str}

        def update(self, state, delta):
            old, new = state.get("total"), state.get("total", 0) + delta.row[0]
            state["total"] = new
            yield new if old is None else rex.Delta.replace((old,), (new,))

        def result(self, state):
            return None

    con.register_handler(Running)
    shown = con.sql("SELECT Running(value).{total, _op, _old} FROM range(1, 4)")
    assert sorted(rows(shown)) == [
        (1, "insert", None),
        (3, "replace", {"total": 1}),
        (6, "replace", {"total": 3}),
    ]


class Shorter(rex.WhileHandler):
    in_types = {"limit": float}
    out_types = {"dist": float}

    def update(self, stored, delta):
        dist, limit = delta.row
        if dist <= limit and (stored is None or dist < stored[0]):
            yield dist


class BatchShorter(rex.batch.WhileHandler):
    in_types = Shorter.in_types
    out_types = Shorter.out_types

    def update(self, stored, deltas):
        known = stored.flatten()[0].fill_null(np.inf).to_numpy()
        best = known.copy()
        for some in deltas:
            dist, limit = (column.to_numpy() for column in some.rows.columns)
            np.minimum.at(best, some.groups.to_numpy(), np.where(dist <= limit, dist, np.inf))
        (improved,) = np.nonzero(best < known)
        return improved, [best[improved]]


@pytest.mark.parametrize("handler", [Shorter, BatchShorter])
def test_a_while_handler_decides_the_merge(each_con, network, handler):
    each_con.register_handler(handler, "shorter")
    paths = each_con.sql("""
        WITH sp (id, dist) AS (SELECT 0, 0) UNION UNTIL FIXPOINT BY id USING shorter(12) (
          SELECT e.dst, sp.dist + e.weight FROM sp JOIN edges e ON e.src = sp.id)""")
    assert by_key(paths) == nx.single_source_dijkstra_path_length(network, 0, cutoff=12)


def test_a_while_handler_may_adjust_and_delete(each_con):
    class Spend(rex.WhileHandler):
        def update(self, stored, delta):
            if delta.op != "adjust":
                yield delta.row
            elif stored[0] > delta.row[0]:
                yield stored[0] - delta.row[0]
            else:
                yield rex.Delta.delete()

    each_con.register_handler(Spend)
    left = each_con.sql("""
        WITH purse (owner, coins) AS (VALUES ('a', 5), ('b', 20))
        UNION UNTIL FIXPOINT BY owner USING Spend() OR AFTER 3 ITERATIONS (
          SELECT owner, 3, 'adjust' AS _op FROM purse)""")
    assert rows(left) == [("b", 11)]


def test_state_really_goes_through_save_and_restore(con):
    class Forgetful(BatchMedian):
        def restore(self, saved):
            raise RuntimeError(f"given {saved!r}")

        def save(self, state):
            return b"these bytes"

    class Unsavable(Median):
        def update(self, values, delta):
            values.append(threading.Lock())

        def result(self, values):
            yield 1

    query = """SET rex.reload_handlers = true;
        WITH t (k, x) AS (SELECT 1, 0.5) UNION UNTIL FIXPOINT BY k (
          SELECT k, h(x) + 1 FROM t WHERE x < 3 GROUP BY k)"""
    for handler, message in ((Forgetful, "given b'these bytes'"), (Unsavable, "cannot pickle")):
        con.register_handler(handler, "h")
        with pytest.raises(rex.HandlerError, match=message):
            con.sql(query).to_arrow()


def test_state_counts_against_the_memory_limit():
    con = rex.connect(memory_limit="1M")
    con.register_handler(Median, "middle")
    assert only(con.sql("SELECT middle(value) FROM range(101)")) == 50
    with pytest.raises(rex.ExecutionError, match=r"(?i)memory|resources"):
        con.sql("SELECT middle(value) FROM range(50000)").to_arrow()


def test_a_per_key_join_refuses_a_bucket_that_changes(con):
    con.register_handler(PRAgg, "Share")
    query = """
        WITH t (srcId, dst) AS (SELECT 1, 1) UNION UNTIL FIXPOINT BY srcId OR AFTER 5 ITERATIONS (
          SELECT 1, max(nbr) + 1 FROM (
            SELECT Share(a.srcId, a.x).{nbr} FROM (SELECT 1 AS srcId, 1.0 AS x) a, t
            WHERE a.srcId = t.srcId))"""
    with pytest.raises(rex.HandlerError, match="the table in its bucket changed"):
        con.sql(query).to_arrow()


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda self, values: 1.5, "returned a float"),
        (lambda self, values: (1.5,), "returned a tuple"),
        (lambda self, values: [(1, 2)], r"gave \(1, 2\), but a row is a tuple \(middle\)"),
        (lambda self, values: ["x"], "x"),
        (lambda self, values: [rex.Delta.adjust(1.0)], "declare a last output named _op"),
        (lambda self, values: [1 / 0], "ZeroDivisionError"),
    ],
)
def test_a_wrong_result_names_the_handler(con, result, message):
    con.register_handler(type("Wrong", (Median,), {"result": result}))
    with pytest.raises(rex.HandlerError, match=f"^Wrong failed: .*{message}"):
        con.sql("SELECT Wrong(value) FROM range(3)").to_arrow()


def test_a_returned_state_is_not_taken_for_rows(con):
    class Folding(Median):
        def update(self, values, delta):
            values.append(delta.row)
            return values

    con.register_handler(Folding)
    with pytest.raises(rex.HandlerError, match="returned its state; change state in place"):
        con.sql("SELECT Folding(value) FROM range(3)").to_arrow()


@pytest.mark.parametrize(
    ("handler", "message"),
    [
        (dict, "dict is not a handler"),
        (type("Half", (rex.AggregateHandler,), {}), "Half must define result and update"),
        (type("Listed", (Median,), {"in_types": [float]}), "in_types must map names to types"),
        (type("Early", (Median,), {"out_types": {"_op": str, "x": int}}), "_op must be its last"),
        (type("Stray", (Median,), {"defaults": {"y": 1}}), r"\by\b"),
        (type("Mute", (Median,), {"out_types": {}}), "output"),
    ],
)
def test_a_wrong_class_is_refused(con, handler, message):
    with pytest.raises(rex.UsageError, match=message):
        con.register_handler(handler)


def test_a_row_with_nan_can_be_taken_back():
    kept = [(1.0,), (float("nan"),)]
    rex.Delta.delete(pa.scalar(float("nan")).as_py()).apply_to(kept)
    assert kept == [(1.0,)]

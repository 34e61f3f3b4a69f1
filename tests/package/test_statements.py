"""Connections, parameters and errors."""

import datetime
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import networkx as nx
import numpy as np
import pytest

import rex
from samples import COUNT_TO_FIVE, HOPS, by_key, only, rows


@pytest.mark.parametrize(
    "value",
    [
        None,
        True,
        -7,
        2**64 - 1,
        0.1,
        "007",
        "'; DROP TABLE t; --",
        b"\xff",
        Decimal("1.50"),
        datetime.date(2012, 8, 27),
        datetime.datetime(2012, 8, 27, 9, 30),
        [1.5, None],
        {"a": 1},
        np.int32(5),
    ],
    ids=repr,
)
def test_a_parameter_keeps_its_value(con, value):
    assert only(con.sql("SELECT $value", params={"value": value})) == value


def test_parameters_by_position(con):
    assert rows(con.sql("SELECT ? - ? AS a", [5, 3])) == [(2,)]
    assert rows(con.sql("SELECT $2 AS a, $1 AS b", ("x", np.array([1, 2])))) == [([1, 2], "x")]


def test_statements_take_effect_unread(con, tmp_path):
    con.sql("CREATE TABLE t (n INT); INSERT INTO t VALUES (1)")
    inserted = con.sql("INSERT INTO t VALUES ($n)", {"n": 2})
    con.sql(f"COPY t TO '{tmp_path}/t.csv'")
    assert only(inserted) == only(inserted) == sum(len(batch) for batch in inserted.batches()) == 1
    assert sorted((tmp_path / "t.csv").read_text().split()) == ["1", "2", "n"]
    assert rows(con.sql("-- nothing")) == []


def test_a_mistake_is_shown_in_its_place(con):
    with pytest.raises(rex.QueryError) as caught:
        con.sql("SELECT 1,\n  nonesuch")
    assert caught.value.position == (2, 3)
    assert "nonesuch\n      ^^^^^^^^" in str(caught.value)


def test_a_failure_in_a_loop_leaves_the_connection_usable(con):
    result = con.sql(f"SET rex.max_iterations = 2; {COUNT_TO_FIVE}")
    for read in (result.to_arrow, result.to_pandas, lambda: list(result.batches())):
        with pytest.raises(rex.ExecutionError, match=r"^fixpoint t did not settle"):
            read()
    assert len(rows(con.sql(f"RESET rex.max_iterations; {COUNT_TO_FIVE}"))) == 5


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda con: con.sql("SELEC 1"), rex.QueryError, "SELEC"),
        (lambda con: con.sql("SELECT $x"), rex.QueryError, r"\$x has no value"),
        (lambda con: con.sql("SET rex.mode = 'x'"), rex.QueryError, "'delta' or 'no_delta'"),
        (lambda con: con.sql("SELECT error('no')").to_arrow(), rex.ExecutionError, "^no$"),
        (lambda con: con.sql("SELECT $x", {"x": object()}), rex.UsageError, r"\$x has no SQL type"),
        (lambda con: con.sql("SELECT $x", {"x": 2**70}), rex.UsageError, r"\$x has no SQL type"),
        (lambda con: con.sql("SELECT ?", "ab"), rex.UsageError, "a dict or a list"),
        (lambda con: con.sql(None), rex.UsageError, "must be a str"),
        (lambda _: rex.connect(workers=[]), rex.UsageError, "at least one worker"),
        (lambda _: rex.connect(workers="a:1,b:1"), rex.UsageError, "workers is a list"),
        (lambda _: rex.connect(workers=["no port"]), rex.UsageError, "HOST:PORT, not 'no port'"),
        (lambda _: rex.connect(cluster_token="t"), rex.UsageError, "a connection with workers"),
        (lambda _: rex.connect(threads=0), rex.UsageError, "threads"),
        (lambda _: rex.connect(memory_limit="lots"), rex.UsageError, "512M"),
    ],
)
def test_errors_are_rex_errors_that_name_the_cause(con, attempt, error, message):
    with pytest.raises(error, match=message) as caught:
        attempt(con)
    assert isinstance(caught.value, rex.Error)


def test_the_memory_limit_holds():
    query = "WITH t (n) AS (SELECT * FROM range(100000)) UNION UNTIL FIXPOINT (SELECT n FROM t)"
    with pytest.raises(rex.ExecutionError, match=r"(?i)memory|resources"):
        rex.connect(memory_limit="100K").sql(query).to_arrow()
    assert rex.connect(memory_limit="1G").sql(query).to_arrow().num_rows == 100_000


def test_slices_of_a_table_are_not_each_charged_for_all_of_it():
    con = rex.connect(threads=2, memory_limit="64M")
    con.register("t", {"n": np.arange(600_000)})
    ordered = con.sql("SELECT n FROM t ORDER BY n DESC").to_arrow()["n"]
    assert np.array_equal(ordered, np.arange(600_000)[::-1])


def test_threads_share_a_connection(graph_con, network):
    def search(source):
        result = graph_con.sql(HOPS, {"source": source})
        return by_key(result), result.iterations.num_rows

    with ThreadPoolExecutor(4) as pool:
        for source, (hops, iterations) in enumerate(pool.map(search, range(8))):
            assert hops == nx.single_source_shortest_path_length(network, source)
            assert iterations == max(hops.values()) + 1

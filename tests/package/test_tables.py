"""What can be a table."""

import datetime
import gc
from decimal import Decimal

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import rex
from samples import HOPS, by_key, edge_table, only, rows


class OnlyAStream:
    def __init__(self, table):
        self._table = table

    def __arrow_c_stream__(self, requested_schema=None):
        return self._table.__arrow_c_stream__(requested_schema)


def written(write, table, path):
    write(table, path)
    return path


def through_rex(table):
    other = rex.connect()
    other.register("t", table)
    return other.sql("SELECT * FROM t")


FORMS = {
    "arrow": lambda table, _: table,
    "chunks": lambda table, _: pa.Table.from_batches(table.to_batches(7)),
    "batch": lambda table, _: table.to_batches()[0],
    "reader": lambda table, _: table.to_reader(11),
    "stream": lambda table, _: OnlyAStream(table),
    "dict": lambda table, _: table.to_pydict(),
    "pandas": lambda table, _: table.to_pandas(),
    "pandas_arrow": lambda table, _: table.to_pandas(types_mapper=pd.ArrowDtype),
    "pandas_categorical": lambda table, _: table.to_pandas(categories=["src", "dst"]),
    "pandas_half_categorical": lambda table, _: table.to_pandas(categories=["dst"]),
    "polars": lambda table, _: pl.from_arrow(table),
    "polars_lazy": lambda table, _: pl.from_arrow(table).lazy(),
    "result": lambda table, _: through_rex(table),
    "parquet": lambda table, folder: written(pq.write_table, table, folder / "e.parquet"),
    "csv": lambda table, folder: str(written(pyarrow.csv.write_csv, table, folder / "e.csv")),
}


@pytest.mark.parametrize("name", [int, "v{}".format], ids=["numbers", "text"])
@pytest.mark.parametrize("form", FORMS)
def test_a_loop_reads_each_form(con, network, tmp_path, form, name):
    named = nx.relabel_nodes(network, name)
    con.register("edges", FORMS[form](edge_table(named), tmp_path))
    hops = by_key(con.sql(HOPS, {"source": name(50)}))
    assert hops == nx.single_source_shortest_path_length(named, name(50))


def test_polars_categoricals_go_in_and_come_out(con):
    frame = pl.DataFrame({"src": ["a", "b"], "dst": ["b", "c"]}).cast(pl.Categorical)
    con.register("edges", frame)
    assert by_key(con.sql(HOPS, {"source": "a"})) == {"a": 0, "b": 1, "c": 2}
    result = con.sql("SELECT src FROM edges")
    assert list(result.to_pandas()["src"]) == result.to_polars()["src"].to_list() == ["a", "b"]


def test_categories_may_together_outnumber_their_codes(con):
    names = {"src": [f"a{n}" for n in range(120)], "dst": [None, *(f"b{n}" for n in range(119))]}
    con.register("t", pd.DataFrame(names, dtype="category"))
    both = con.sql("SELECT src FROM t UNION ALL SELECT dst FROM t ORDER BY 1")
    assert [name for (name,) in rows(both)] == [*sorted(names["src"] + names["dst"][1:]), None]


def test_a_matrix_has_numbered_columns(con):
    con.register("t", np.arange(6).reshape(3, 2), columns=["x"])
    assert by_key(con.sql("SELECT x, column_2 FROM t")) == {0: 1, 2: 3, 4: 5}


@pytest.mark.parametrize("memory_limit", [None, "1G"])
def test_values_survive_slicing(memory_limit):
    con = rex.connect(threads=1, memory_limit=memory_limit)
    table = pa.table(
        {
            "n": [3, None, -(2**63)],
            "money": [Decimal("1.25"), None, Decimal("-7.00")],
            "when": pa.array([0, None, 10**9], pa.timestamp("s", "UTC")),
            "day": [datetime.date(2012, 8, 27), None, None],
            "tags": [["a", None], None, []],
            "pair": [{"x": 1.5}, None, {"x": None}],
            "raw": [b"\0", None, b""],
        }
    )
    many = pa.concat_tables([table] * 10_000).combine_chunks().slice(1)
    con.register("t", many)
    assert con.sql("SELECT * FROM t").to_arrow().equals(many)


@pytest.mark.parametrize("wrap", [pa.table, pl.DataFrame, lambda d: pd.DataFrame(d, copy=False)])
def test_numbers_are_not_copied(wrap):
    con = rex.connect(threads=1)
    numbers = np.arange(20_000)
    con.register("t", wrap({"n": numbers}))
    first = con.sql("SELECT n FROM t").to_arrow()["n"].chunk(0)
    assert np.shares_memory(first.to_numpy(), numbers)


def test_a_table_outlives_its_source_and_a_result_its_connection():
    with rex.connect() as con:
        con.register("t", pd.DataFrame({"n": np.arange(1000)}))
        result = con.sql("SELECT sum(n) FROM t")
    gc.collect()
    assert only(result) == 499_500
    with pytest.raises(rex.UsageError, match="closed"):
        con.sql("SELECT 1")


def test_only_a_named_pandas_index_is_a_column(con):
    frame = pd.DataFrame({"k": ["a", "b", "c"], 0: [1.0, np.nan, 3.0]})
    con.register("filtered", frame.iloc[[2, 1]])
    con.register("indexed", frame.set_index("k"))
    assert rows(con.sql("SELECT * FROM filtered")) == [("c", 3.0), ("b", None)]
    assert list(con.sql("SELECT * FROM indexed").to_pandas().columns) == ["k", "0"]


def test_an_empty_table_keeps_its_columns(con):
    con.register("edges", pa.schema({"src": pa.int64(), "dst": pa.int64()}).empty_table())
    assert rows(con.sql(HOPS, {"source": 1})) == [(1, 0)]
    assert list(con.sql("SELECT * FROM edges").to_pandas().columns) == ["src", "dst"]


def test_leading_columns_can_be_named(con, tmp_path):
    path = tmp_path / "edges.txt"
    path.write_text("1 2 9\n2 3 9\n")
    con.register("file", path, columns=["a", "b"])
    con.register("memory", {"x": [1], "y": [2], "z": [3]}, columns=["a", "b"])
    assert con.sql("SELECT * FROM file").schema.names == ["a", "b", "column_3"]
    assert con.sql("SELECT * FROM memory").schema.names == ["a", "b", "z"]


def test_a_name_is_replaced_or_forgotten_and_is_never_sql(con):
    con.register('My "t".x', {"n": [1]})
    con.register('My "t".x', {"n": [2]})
    assert only(con.sql('SELECT n FROM "My ""t"".x"')) == 2
    con.unregister('My "t".x')
    with pytest.raises(rex.QueryError, match="not found"):
        con.sql('SELECT n FROM "My ""t"".x"')
    with pytest.raises(rex.UsageError, match="no table named"):
        con.unregister("t")


@pytest.mark.parametrize(
    ("table", "error", "message"),
    [
        (42, rex.UsageError, "int is not a table"),
        ("/no/such/file.csv", rex.DataError, "cannot read /no/such/file.csv"),
        ({"a": [1], "b": [1, 2]}, rex.DataError, "length"),
        (pd.DataFrame({"mixed": [1, "a"]}), rex.DataError, "mixed"),
        (pa.table([[1], [2]], names=["a", "a"]), rex.DataError, "two columns are named a"),
        (pd.DataFrame(), rex.DataError, "no columns"),
    ],
)
def test_a_bad_table_leaves_the_old_one(con, table, error, message):
    con.register("t", {"n": [1]})
    with pytest.raises(error, match=message):
        con.register("t", table)
    assert only(con.sql("SELECT n FROM t")) == 1


def test_a_guess_about_a_file_is_logged_and_can_be_overridden(tmp_path, caplog):
    con, path = rex.connect(), tmp_path / "days.csv"
    path.write_text("id;day\n007;01/02/2024\n")
    con.register("t", path)
    assert "line 2 has '01/02/2024' in column day" in caplog.text
    con.register("t", path, options={"dates": "dmy", "header": True, "skip": 0})
    rows = con.sql("SELECT id, CAST(day AS TEXT) AS day FROM t").to_arrow().to_pylist()
    assert rows == [{"id": "007", "day": "2024-02-01"}]
    with pytest.raises(rex.DataError, match="there is no option date"):
        con.register("t", path, options={"date": "dmy"})
    with pytest.raises(rex.UsageError, match="only for a file"):
        con.register("t", {"n": [1]}, options={"header": False})

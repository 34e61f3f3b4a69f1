"""Keys and values take their types from the classes."""

import struct

import pyarrow as pa
import pytest

from drivers import INT_SUM, INVERSE, SAME_MAPPER, SAME_REDUCER, job, mapped, pairs

# By the fixture that declares it: a value in SQL, its column, the value, and what Java sees.
WRITABLES = {
    "Texts": ("'é猫'", pa.string(), "é猫", "Text é猫"),
    "Ints": ("CAST(-2147483648 AS INT)", pa.int32(), -(2**31), "IntWritable -2147483648"),
    "Longs": ("9223372036854775807", pa.int64(), 2**63 - 1, "LongWritable 9223372036854775807"),
    "Floats": ("CAST(-1.5 AS REAL)", pa.float32(), -1.5, "FloatWritable -1.5"),
    "Doubles": ("0.1", pa.float64(), 0.1, "DoubleWritable 0.1"),
    "Booleans": ("true", pa.bool_(), True, "BooleanWritable true"),
    "Bytes": ("X'00ff'", pa.binary(), b"\x00\xff", "BytesWritable 00 ff"),
    "Nulls": ("NULL", pa.null(), None, "NullWritable (null)"),
}


@pytest.mark.parametrize("name", WRITABLES)
def test_each_writable_is_a_value_and_a_key(client, name):
    literal, column, value, seen = WRITABLES[name]
    source = f"(SELECT n AS k, {literal} AS v FROM (VALUES (1), (2)) AS t (n))"
    table = client.table(mapped(f"jobs.Samples.{name}", source))
    assert (table["v"].type, table["v"].to_pylist()) == (column, [value, value])
    assert client.rows(mapped("jobs.Samples.Describe", source)) == [(1, seen), (2, seen)]
    assert client.rows(job(INVERSE, SAME_REDUCER, source)) == [(value, 1), (value, 2)]


def test_any_other_writable_is_its_bytes(client):
    query = job("jobs.PageRank.Link", "jobs.PageRank.Build", pairs("0, '1 3'", "0, '1 2'"))
    page, sink = struct.pack(">dbqq", 0.15, 2, 2, 3), struct.pack(">db", 0.15, 0)
    assert client.rows(query) == [(1, page), (2, sink), (3, sink)]
    made = pairs(f"7, X'{struct.pack('>db', 2.5, 0).hex()}'")
    assert client.rows(mapped("jobs.PageRank.Ranks", made)) == [(7, 2.5)]


def test_a_number_is_converted_to_what_the_class_takes(client):
    assert client.rows(job(SAME_MAPPER, INT_SUM, pairs("'a', 1", "'a', 2"))) == [("a", 3)]
    assert client.table(mapped("jobs.Samples.Doubles", pairs("1, 2")))["v"].type == pa.float64()


def test_a_null_that_a_class_writes_is_null(client):
    query = mapped("jobs.Samples.NullIfEmpty", pairs("1, ''", "2, 'x'"))
    assert client.rows(query) == [(1, None), (2, "x")]
    assert client.rows(mapped("jobs.Samples.KeysOnly", pairs("1, 'x'"))) == [(1, None)]


def test_settings_give_the_types_that_a_class_leaves_open(client):
    source = pairs("1, 'x'")
    message = client.refusal(mapped("jobs.Samples.Raw", source))
    assert "does not declare its output key type; set mapreduce.map.output.key.class" in message
    classes = {
        "mapreduce.map.output.key.class": "org.apache.hadoop.io.LongWritable",
        "mapreduce.job.output.value.class": "org.apache.hadoop.io.Text",
    }
    assert client.rows(mapped("jobs.Samples.Raw", source, classes)) == [(1, "x")]


@pytest.mark.parametrize(
    ("mapper", "values", "message"),
    [
        ("jobs.Samples.Ints", ["1, 'x'"], "Int32"),
        ("jobs.Samples.Ints", ["1, 1.5"], "Int32"),
        ("jobs.Samples.Ints", ["1, 3000000000"], "3000000000"),
        ("jobs.Samples.Nulls", ["1, 'x'"], "takes a NullWritable value; give it NULL"),
        ("jobs.Samples.Texts", ["1, 'x'", "2, NULL"], "an input value is NULL"),
        (SAME_MAPPER, ["1, [1, 2]"], "no Writable holds"),
        ("jobs.PageRank.Ranks", ["1, X'00'"], "value of 1 bytes is not a jobs.PageRank$Node"),
    ],
)
def test_a_value_that_does_not_fit_is_refused(client, mapper, values, message):
    assert message in client.refusal(mapped(mapper, pairs(*values)))

"""Text files and SequenceFiles, against Hadoop's own readers and writers."""

import gzip
import random
from contextlib import closing
from pathlib import Path

import pytest

from answers import tuples
from drivers import job, mapped
from workers import Cluster

CODECS = {"deflate": "deflate", "gzip": "gz", "bzip2": "bz2", "snappy": "snappy", "lz4": "lz4"}

# Values as Java prints them, and as REX's JSON has them.
CELLS = {
    "text": {"": "", "é猫": "é猫", "x" * 70000: "x" * 70000},
    "int": {"0": 0, "-2147483648": -(2**31), "2147483647": 2**31 - 1},
    "long": {"-1": -1, "9223372036854775807": 2**63 - 1, "300": 300},
    "float": {"1.5": 1.5, "-0.25": -0.25, "Infinity": "Infinity"},
    "double": {"1.0E-300": 1e-300, "NaN": "NaN", "0.1": 0.1},
    "boolean": {"true": True, "false": False},
    "bytes": {"": "", "00ff": "00ff", "0a" * 200: "0a" * 200},
    "null": {"": None},
}


def sequences() -> dict[str, list[tuple]]:
    """The pairs of each file, by the name that SequenceFiles.java takes, as (text, value) each."""
    files = {
        f"{kind}_{kind}_none_none": [(cell, cell) for cell in cells.items()]
        for kind, cells in CELLS.items()
    }
    for codec in ("none", *CODECS):
        # One value ends a block. It also brings a sync marker, or several of a codec's chunks.
        size = 140_000 if codec in ("none", "snappy", "lz4") else 3000
        texts = ["", random.Random(1).randbytes(size).hex(), *(f"value {n}" for n in range(10))]
        rows = [((str(n), n), (text, text)) for n, text in enumerate(texts)]
        units = ["none"] if codec == "none" else ["record", "block"]
        files |= {f"long_text_{unit}_{codec}": rows for unit in units}
    return files | {"int_text_none_none": []}


SEQUENCES = sequences()


def as_lines(form: str) -> list[str]:
    return [f"{key}\t{value}" for (key, _), (value, _) in SEQUENCES[form]]


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    with closing(Cluster(tmp_path_factory.getbasetemp())) as command:
        yield command


@pytest.fixture(scope="module")
def hadoops(java, tmp_path_factory) -> Path:
    """A folder of the SequenceFiles that Hadoop wrote."""
    folder = tmp_path_factory.mktemp("hadoops")
    for form in SEQUENCES:
        lines = "".join(f"{line}\n" for line in as_lines(form))
        (folder / f"{form}.tsv").write_text(lines, encoding="utf-8")
    java("SequenceFiles", *folder.glob("*.tsv"))
    return folder


@pytest.fixture(scope="module")
def copied(hadoops, command, java, tmp_path_factory) -> tuple[list[dict], Path]:
    """The rows that REX read from those, and a folder of its copies as Hadoop reads them."""
    folder, arguments = tmp_path_factory.mktemp("copies"), ["--threads", 1]
    for form in SEQUENCES:
        _, _, unit, codec = form.split("_")
        options = f"OPTIONS (compression {codec}, compression_type {unit})" * (unit != "none")
        arguments += ["-t", f"{form}={hadoops / form}.seq"]
        arguments += ["-c", f"SELECT '{form}' AS form, k, v FROM {form}"]
        arguments += ["-c", f"COPY {form} TO '{folder / form}.seq' {options}"]
    rows = command.rows(*arguments)
    java("SequenceFiles", *folder.glob("*.seq"))
    return rows, folder


@pytest.mark.parametrize("form", SEQUENCES)
def test_a_sequence_file_goes_from_hadoop_to_rex_and_back(copied, form):
    rows, copies = copied
    read = [(row.get("k"), row.get("v")) for row in rows if row["form"] == form]
    assert read == [(key, value) for (_, key), (_, value) in SEQUENCES[form]]
    written = (copies / f"{form}.tsv").read_text(encoding="utf-8")
    assert written.splitlines() == [form, *as_lines(form)]


def test_many_batches_make_one_file(command, tmp_path):
    numbers = "SELECT value AS k, 'n' || value AS v FROM range(20000)"
    copy = f"COPY ({numbers}) TO '{tmp_path}/copied.seq' OPTIONS (compression zstd)"
    command.rows("-c", copy, "-c", numbers, "-o", tmp_path / "output.seq")
    query = "SELECT count(*), count(DISTINCT k), bool_and(v = 'n' || k) FROM t"
    assert tuples(command.rows("-t", f"t={tmp_path}", "-c", query)) == [(40000, 20000, True)]


def test_another_writable_keeps_its_class_and_bytes(command, classpath, tables, graph, tmp_path):
    pages, path = job("jobs.PageRank.Link", "jobs.PageRank.Build", "links"), tmp_path / "pages.seq"
    copy = f"COPY ({pages}) TO '{path}' OPTIONS (value_class 'jobs.PageRank$Node')"
    command.rows("--classpath", classpath, *tables, "-c", copy)
    assert b"jobs.PageRank$Node" in path.read_bytes()[:100]
    query = mapped("jobs.PageRank.Ranks", "pages")
    ranks = command.rows("--classpath", classpath, "-t", f"pages={path}", "-c", query)
    assert tuples(ranks) == sorted((page, 0.15) for page in graph.network)


@pytest.mark.parametrize(
    ("form", "damage", "message"),
    [
        ("long_text_none_none", lambda whole: whole[:20], "cut short in its header"),
        ("long_text_none_none", lambda whole: whole[:-1], "cut short in record 12"),
        ("long_text_block_gzip", lambda whole: whole[:999] + bytes(9) + whole[1008:], "damaged"),
        ("long_text_block_lz4", lambda whole: whole.replace(b"Lz4", b"Lzo"), "LzoCodec"),
        ("int_int_none_none", lambda whole: b"SEQ\x04" + whole[4:], "of version 4"),
    ],
)
def test_a_damaged_sequence_file_is_refused(command, hadoops, tmp_path, form, damage, message):
    (tmp_path / "bad.seq").write_bytes(damage((hadoops / f"{form}.seq").read_bytes()))
    refusal = command.failure("-t", f"t={tmp_path}/bad.seq", "-c", "SELECT count(v) FROM t")
    assert "bad.seq" in refusal
    assert message in refusal


@pytest.mark.parametrize(
    ("query", "name", "message"),
    [
        ("SELECT 1, 2, 3", "out.seq", "takes two columns"),
        ("SELECT 1, 2, 3", "out.txt", "takes a key and a value, or one column"),
        ("SELECT 1, [2]", "out.seq", "no Writable holds"),
        ("SELECT 1, CAST(NULL AS INT) AS v", "out.seq", "v has a NULL"),
    ],
)
def test_a_result_that_does_not_fit_leaves_no_file(command, tmp_path, query, name, message):
    assert message in command.failure("-c", query, "-o", tmp_path / name)
    assert list(tmp_path.iterdir()) == []


def test_text_is_read_and_written_as_hadoop_does(command, java, tmp_path):
    text = '\ufeff# no comment\r\nk\tv\tw\n\n\tno key\rno value\t\n"é", 猫\n  007\t\\N\nunended'
    path = tmp_path / "in"
    path.write_bytes(text.encode())
    java("TextFiles", path, *CODECS)
    readings = [("in", "lines"), ("in", "keyvalue")]
    readings += [(f"in.{extension}", "keyvalue") for extension in CODECS.values()]
    arguments = []
    for at, (name, form) in enumerate(readings):
        arguments += ["-t", f"t{at}={tmp_path / name}", "--read", f"t{at}.format={form}"]
        arguments += ["-c", f"COPY t{at} TO '{tmp_path}/{at}.txt'"]
    command.rows(*arguments)
    for at, (name, form) in enumerate(readings):
        expected = (tmp_path / f"in.{form}").read_bytes()
        assert (tmp_path / f"{at}.txt").read_bytes() == expected, (name, form)


def test_text_leaves_a_null_out_and_spells_infinity_as_java_does(command, tmp_path):
    query = """VALUES ('a', 0.5), (NULL, 2.0), ('b', NULL), (NULL, NULL),
                      ('c', CAST('-inf' AS DOUBLE))"""
    command.rows("-c", query, "-o", tmp_path / "out.txt")
    assert (tmp_path / "out.txt").read_text() == "a\t0.5\n2.0\nb\nc\t-Infinity\n"


def test_a_jobs_folder_is_one_table(command, tmp_path):
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "part-r-00000").touch()
    arguments = ["-t", f"t={tmp_path}", "--read", "t.format=keyvalue", "-c", "FROM t"]
    assert command.rows(*arguments) == []
    (tmp_path / "part-r-00001").write_text("a\t1\n")
    (tmp_path / "part-r-00002.gz").write_bytes(gzip.compress(b"b\t2\n"))
    assert tuples(command.rows(*arguments)) == [("a", "1"), ("b", "2")]


def test_text_that_is_not_utf8_is_refused_with_its_line(command, tmp_path):
    (tmp_path / "in").write_bytes("fine\ncafé\n".encode("latin-1"))
    refusal = command.failure("-t", f"t={tmp_path}/in", "--read", "t.format=lines", "-c", "FROM t")
    assert "line 2: it is not UTF-8" in refusal

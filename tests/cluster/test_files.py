"""Which files workers read themselves, and which the requestor sends."""

import gzip
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from answers import operators, plan, tuples
from heat import as_csv, heat, levels, random_edges, table

EDGES = random_edges(2000)
SUMS = "SELECT count(*), sum(src), sum(src * dst) FROM edges"


@pytest.fixture
def shared(tmp_path):
    (tmp_path / "shared").mkdir()
    return tmp_path / "shared"


def uploads(cluster, *arguments) -> list[str]:
    """After checking that a loop gives the right rows."""
    assert tuples(cluster.rows(*arguments, "-c", heat(1))) == levels(EDGES, 1)
    return operators(plan(cluster, heat(1), *arguments), "UploadExec")


def test_workers_read_each_row_of_a_shared_file_once(start_cluster, shared):
    records = [{"src": src, "dst": dst} for src, dst in EDGES]
    (shared / "edges.csv").write_text(as_csv(EDGES))
    (shared / "an odd%20name é.csv").write_text(as_csv(EDGES))
    (shared / "edges.csv.gz").write_bytes(gzip.compress(as_csv(EDGES).encode()))
    (shared / "edges.txt").write_text("# A comment\n" + "".join(f"{s}\t{d}\n" for s, d in EDGES))
    (shared / "edges.json").write_text("".join(json.dumps(record) + "\n" for record in records))
    pq.write_table(pa.Table.from_pylist(records), shared / "edges.parquet", row_group_size=700)
    with pa.ipc.new_file(shared / "edges.arrow", pa.Table.from_pylist(records).schema) as writer:
        writer.write_table(pa.Table.from_pylist(records), max_chunksize=700)
    (shared / "parts").mkdir()
    for at in range(7):
        (shared / "parts" / f"{at}.csv").write_text(as_csv(EDGES[at::7]))

    cluster = start_cluster(3, "--allow-read", shared, "--threads", 2)
    sums = (len(EDGES), sum(src for src, _ in EDGES), sum(src * dst for src, dst in EDGES))
    for path in sorted(shared.iterdir()):
        arguments = ["-t", f"edges(src,dst)={path}", "-c", f"{SUMS}; EXPLAIN {SUMS}"]
        found, *_, shown = cluster.rows(*arguments)
        assert tuples([found]) == [sums], path
        assert operators(shown["plan"], "ClusterExec"), path
        assert not operators(shown["plan"], "UploadExec"), path


def test_a_file_is_sent_unless_every_worker_may_read_it(start_cluster, shared):
    edges = table(shared / "edges.csv", EDGES)
    cluster = start_cluster(2, "--allow-read", shared)
    assert uploads(cluster, edges) == []
    strict = cluster.add()
    reason = f"{shared / 'edges.csv'}: worker {strict.address} has no --allow-read for it"
    assert set(uploads(cluster, edges)) == {f"UploadExec: {reason}"}


@pytest.mark.parametrize("path", ["shared2/e.csv", "shared/../shared2/e.csv", "shared/door/e.csv"])
def test_workers_do_not_leave_their_allowed_folder(start_cluster, shared, path):
    outside = shared.with_name("shared2")
    outside.mkdir()
    (shared / "door").symlink_to(outside)
    cluster = start_cluster(2, "--allow-read", shared)
    sent = uploads(cluster, table(shared.parent / path, EDGES))
    assert sent
    assert all("has no --allow-read for it" in line for line in sent)


def test_a_table_in_memory_is_sent(cluster, tmp_path):
    (tmp_path / "edges.csv").write_text(as_csv(EDGES))
    made = ["-t", f"file={tmp_path / 'edges.csv'}", "-c", "CREATE TABLE edges AS FROM file"]
    assert set(uploads(cluster, *made)) == {"UploadExec: only the requestor has these rows"}


def test_the_requestor_writes_a_result(cluster, tmp_path):
    edges = table(tmp_path / "edges.csv", EDGES)
    script = f"COPY ({heat(1)} SELECT * FROM heat) TO 'copied.parquet'; {heat(1)}"
    cluster.rows(edges, "-c", script, "-o", "result.parquet", cwd=tmp_path)
    for name in ("copied.parquet", "result.parquet"):
        assert tuples(pq.read_table(tmp_path / name).to_pylist()) == levels(EDGES, 1)


def test_a_bad_row_on_a_worker_fails_the_query(start_cluster, shared):
    # It lies beyond the sample from which the types are guessed.
    edges = table(shared / "edges.csv", [*EDGES * 30, (1, "oops")])
    cluster = start_cluster(2, "--allow-read", shared)
    message = cluster.failure(edges, "-c", SUMS)
    assert "oops" in message
    assert "Lost a worker" not in message


def test_the_requestor_sends_untidy_text_and_workers_read_hive_folders(start_cluster, tmp_path):
    cluster = start_cluster(2, "--allow-read", tmp_path)
    sql = """WITH t (id) AS (SELECT 1) UNION UNTIL FIXPOINT (
               SELECT dst FROM t JOIN edges ON src = id WHERE day < 3)"""
    for name, delimiter, is_sent in [("tidy", ",", False), ("padded", " , ", True)]:
        for day in (1, 2, 3):
            (folder := tmp_path / name / f"day={day}").mkdir(parents=True)
            (folder / "a.csv").write_text(f"src,dst\n{day}{delimiter}{day + 1}\n")
        edges = f"--table=edges={tmp_path / name}"
        assert tuples(cluster.rows(edges, "-c", sql)) == [(1,), (2,), (3,)]
        assert ("plain CSV" in plan(cluster, sql, edges)) == is_sent

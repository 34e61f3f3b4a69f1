"""Tables that are partitioned and copied over the workers' folders."""

import json
import zlib
from collections import Counter

import pyarrow.parquet as pq
import pytest

from answers import operators, plan, tuples
from heat import heat, levels, random_edges
from serving import eventually
from workers import Process

OLD, NEW = random_edges(seed=1), random_edges(seed=2)


def create(edges, name="edges", key="src", verb="CREATE OR REPLACE TABLE") -> list[str]:
    values = f"(VALUES {', '.join(map(str, edges))}) v (src, dst)"
    return ["-c", f"{verb} {name} PARTITIONED BY ({key}) AS SELECT * FROM {values}"]


def contents(cluster, **options) -> list[tuple]:
    return tuples(cluster.rows("-c", "SELECT * FROM edges", **options))


def files(cluster, name="edges") -> list:
    """All but the manifests."""
    folders = [worker.data / "tables" / name for worker in cluster.workers]
    return [path for own in folders for path in own.glob("*") if path.name != "table.json"]


@pytest.fixture
def stored(start_cluster):
    """Three workers, with two copies of each partition of `edges`."""
    cluster = start_cluster(3)
    cluster.rows("--set=rex.replication=2", *create(OLD))
    return cluster


def test_a_table_is_replaced_and_dropped(stored):
    assert contents(stored) == sorted(OLD)
    assert "already exists" in stored.failure(*create(NEW, verb="CREATE TABLE"))
    stored.rows(*create(NEW, verb="CREATE TABLE IF NOT EXISTS"))
    assert contents(stored) == sorted(OLD)
    stored.rows(
        "-c", "CREATE OR REPLACE TABLE edges PARTITIONED BY (a) AS SELECT dst AS a FROM edges"
    )
    assert contents(stored) == sorted((dst,) for _, dst in OLD)
    assert len(files(stored)) == 3 * 3
    assert "not found" in stored.failure("-c", "DROP TABLE edges; FROM edges")
    assert "not found" in stored.failure("-c", "FROM edges")
    assert files(stored) == []


def documented_partition(text: str | None, number: int, partitions: int) -> int:
    mask, h = 2**64 - 1, 0
    for word in (0 if text is None else zlib.crc32(text.encode()), (number & mask) ^ 2**63):
        h ^= word
        h = (h ^ h >> 30) * 0xBF58476D1CE4E5B9 & mask
        h = (h ^ h >> 27) * 0x94D049BB133111EB & mask
        h ^= h >> 31
    return (h >> 32) * partitions >> 32


def test_the_files_have_the_documented_format(cluster):
    sql = """CREATE TABLE "A/b" PARTITIONED BY (text, number) AS
             SELECT nullif('é' || (value % 7), 'é0') AS text, value::INT AS number
             FROM range(-50, 50)"""
    cluster.rows("--set=rex.partitions=5", "--set=rex.replication=2", "-c", sql)
    paths, seen = files(cluster, "%41%2fb"), Counter()
    manifest = json.loads(paths[0].with_name("table.json").read_text())
    assert (manifest["version"], manifest["name"], manifest["contents"]["key"]) == (
        1,
        "A/b",
        [0, 1],
    )
    for path in paths:
        generation, partition = map(int, path.stem.split("-"))
        assert generation == manifest["generation"]
        assert path.stat().st_size == manifest["contents"]["sizes"][partition]
        for row in pq.read_table(path).to_pylist():
            assert documented_partition(row["text"], row["number"], 5) == partition
            seen[row["number"]] += 1
    assert seen == dict.fromkeys(range(-50, 50), 2)


def test_types_and_emptiness_are_kept(cluster, alone):
    query = """SELECT value AS k, [value, NULL] AS list, {a: value} AS record,
                 1.25::DECIMAL(9, 2) AS d,
                 arrow_cast('x', 'Dictionary(Int32, Utf8)') AS word, DATE '2020-02-29' AS day,
                 arrow_cast(value, 'Timestamp(Second, Some("+02:00"))') AS moment,
                 NULL AS nothing
               FROM range(5)"""
    shown = "DESCRIBE typed; FROM typed ORDER BY k"
    expected = alone.rows("-c", f"CREATE TABLE typed AS {query}; {shown}")
    cluster.rows("-c", f"CREATE TABLE typed PARTITIONED BY (k) AS {query}")
    assert cluster.rows("-c", shown) == expected
    cluster.rows("-c", "CREATE TABLE empty PARTITIONED BY (day) AS SELECT * FROM typed LIMIT 0")
    assert cluster.rows("-c", "SELECT count(*) AS n FROM empty") == [{"n": 0}]


def test_a_table_outlives_a_restart_on_other_ports(stored, start_cluster):
    again = start_cluster(0)
    for worker in reversed(stored.workers):
        worker.kill()
        again.add(data=worker.data)
    again.add()
    assert contents(again) == sorted(OLD)
    assert tuples(again.rows("-c", heat(1))) == levels(OLD, 1)


def test_a_table_outlives_any_one_worker(stored):
    for worker in stored.workers:
        worker.kill()
        assert tuples(stored.rows("-c", heat(1))) == levels(OLD, 1)
        worker.restart()


def test_a_table_with_a_partition_missing_gives_no_rows(start_cluster):
    cluster = start_cluster(2)
    cluster.rows("--set=rex.replication=1", *create(OLD))
    cluster.workers[1].kill()
    assert "has a copy of its partition" in cluster.failure("-c", "FROM edges")


def test_a_torn_copy_is_not_used(stored):
    first, second = (path for path in files(stored) if path.stem.endswith("-0"))
    first.write_bytes(first.read_bytes()[:-20])
    assert contents(stored) == sorted(OLD)
    second.unlink()
    assert "has a copy of its partition 0" in stored.failure("-c", "FROM edges")


def test_a_worker_that_was_down_does_not_bring_the_old_table_back(stored):
    absent = stored.workers[0]
    absent.kill()
    stored.rows(*create(NEW))
    absent.restart()
    assert contents(stored) == sorted(NEW)
    absent.kill()
    stored.rows("-c", "DROP TABLE edges")
    absent.restart()
    assert "not found" in stored.failure("-c", "FROM edges")
    assert files(stored) == []


def test_a_write_whose_query_fails_leaves_the_old_table(stored):
    before = files(stored)
    sql = """CREATE OR REPLACE TABLE edges PARTITIONED BY (src)
             AS SELECT src, dst / (src - 41) FROM edges"""
    assert "Divide by zero" in stored.failure("-c", sql)
    assert contents(stored) == sorted(OLD)
    eventually(lambda: set(files(stored)) == set(before))


def test_a_write_whose_requestor_dies_leaves_the_old_table(stored):
    before, worker = files(stored), stored.workers[1]
    worker.restart(pause_at=["store"])
    job = stored.start(*create(NEW))
    worker.wait_until_paused("store")
    assert contents(stored) == sorted(OLD)
    job.kill()
    worker.resume()
    eventually(lambda: set(files(stored)) == set(before))
    assert contents(stored) == sorted(OLD)


@pytest.mark.parametrize(("paused", "expected"), [(3, OLD), (2, NEW)], ids=["none", "one"])
def test_a_crash_of_everything_in_a_commit_leaves_a_whole_table(stored, paused, expected):
    for worker in stored.workers[:paused]:
        worker.restart(pause_at=["commit"])
    job = stored.start(*create(NEW))
    for worker in stored.workers[:paused]:
        worker.wait_until_paused("commit")
    for worker in stored.workers[paused:]:
        eventually(lambda own=worker: contents(stored, workers=[own]) == sorted(NEW))
    job.kill()
    for worker in stored.workers:
        worker.restart()
    assert contents(stored) == sorted(expected)


@pytest.mark.parametrize("point", ["store", "commit"])
def test_a_write_outlives_a_worker(stored, point):
    worker = stored.workers[1]
    worker.restart(pause_at=[point])
    job = stored.start(*create(NEW))
    worker.wait_until_paused(point)
    worker.kill()
    job.rows()
    assert contents(stored) == sorted(NEW)
    worker.restart()
    assert contents(stored) == sorted(NEW)


def test_work_on_the_key_needs_no_rehash(start_cluster):
    cluster = start_cluster(3, "--threads", 2)
    cluster.rows(*create(OLD), *create(NEW, "other", key="dst"))
    large = "--set=datafusion.optimizer.hash_join_single_partition_threshold_rows=0"
    join = "SELECT a.dst, b.src FROM edges a JOIN other b ON a.src = b.dst"
    groups = "SELECT src, count(*) FROM edges GROUP BY src"
    for sql, expected in [
        (join, [(dst, src) for key, dst in OLD for src, own in NEW if key == own]),
        (groups, Counter(src for src, _ in OLD).items()),
        (heat(2), levels(OLD, 2)),
    ]:
        text = plan(cluster, sql, large)
        assert operators(text, "StoredTableExec")
        assert not operators(text, "NetworkShuffleExec") + operators(text, "Broadcast"), text
        assert tuples(cluster.rows(large, "-c", sql)) == sorted(expected)
    assert operators(plan(cluster, join.replace("b.dst", "b.src"), large), "NetworkShuffleExec")


def test_tables_of_different_partition_counts_are_joined(cluster):
    cluster.rows("--set=rex.partitions=2", *create(OLD, "two"))
    cluster.rows("--set=rex.partitions=5", *create(NEW, "five"))
    rows = cluster.rows("-c", "SELECT a.dst AS a, b.dst AS b FROM two a JOIN five b USING (src)")
    assert tuples(rows) == sorted((a, b) for key, a in OLD for own, b in NEW if key == own)


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("CREATE TABLE t PARTITIONED BY (b) AS SELECT 1 AS a", "has no column b"),
        (
            "CREATE TABLE t PARTITIONED BY (a) AS SELECT 1.5::DOUBLE AS a",
            "cannot be partitioned by a",
        ),
        ("CREATE TABLE t PARTITIONED BY (a) AS SELECT 1 AS a, INTERVAL '1 day' AS span", "span"),
        ("CREATE TABLE s.t PARTITIONED BY (a) AS SELECT 1 AS a", "belongs to no schema"),
        (f"CREATE TABLE {'t' * 300} PARTITIONED BY (a) AS SELECT 1 AS a", "too long"),
        ("CREATE OR REPLACE TABLE kept AS SELECT 2 AS a", "add PARTITIONED BY, or drop it"),
        ("INSERT INTO kept VALUES (2)", "kept is stored"),
        ("DELETE FROM kept", "kept is stored"),
    ],
    ids=["column", "type", "interval", "schema", "name", "replace", "insert", "delete"],
)
def test_a_mistake_is_named(cluster, sql, message):
    kept = "CREATE TABLE IF NOT EXISTS kept PARTITIONED BY (a) AS SELECT 1 AS a"
    assert message in cluster.failure("-c", kept, "-c", sql).splitlines()[0]


def test_a_table_needs_workers_with_folders(start_cluster, alone):
    assert "give --workers" in alone.failure(*create(OLD))
    cluster = start_cluster(1)
    bare = cluster.add(data=None)
    assert f"worker {bare.address} cannot store edges" in cluster.failure(*create(OLD))


def test_a_folder_that_is_in_use_or_of_a_later_version_is_refused(stored):
    worker = stored.workers[0]

    def assert_refused(message: str) -> None:
        second = Process("worker", "--listen=127.0.0.1:0", "--data", worker.data)
        try:
            second.wait_for(message)
            assert second.wait() == 1
        finally:
            second.kill()

    assert_refused("another worker is using")
    worker.kill()
    path = worker.data / "tables/edges/table.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 2}))
    assert_refused("table.json has format version 2, and this release reads version 1")


def test_a_damaged_manifest_is_restored_from_the_others(stored):
    path = stored.workers[0].data / "tables/edges/table.json"
    whole = path.read_text()
    path.write_text(whole[:40])
    assert contents(stored) == sorted(OLD)
    assert path.read_text() == whole

"""Relations that outgrow `--memory-limit`, while they are copied, recovered and checkpointed."""

import pytest

from faults import Fault, Saboteur, wait_until_idle

LIMIT = "--memory-limit=4M"
# In small batches some keys still get into memory, so both kinds of row are met.
SMALL_BATCHES = "--set=datafusion.execution.batch_size=256"

# The rows take 12 MB in each of their two versions.
BASE = """WITH t (id, level, note) AS (
  SELECT value, CAST(value % 64 AS DOUBLE), repeat('x', 1000) || value FROM range(12000))"""
SUMMARY = """SELECT id % 7 AS bucket, count(*) AS n, sum(id * level) AS total,
  sum(CAST(substr(note, 1001) AS BIGINT)) AS notes FROM t GROUP BY 1 ORDER BY 1"""
LOOPS = {
    # Rows that the tolerance holds back are copied only at the end.
    "tolerance": """BY id TOLERANCE 4 (SELECT id, level / 2, note FROM t)""",
    "deletions": """BY id TOLERANCE 4 (
      SELECT id, level / 2, note, CASE WHEN level = 11 THEN 'delete' ELSE 'insert' END AS _op
      FROM t)""",
    "previous": """BY id OR AFTER 4 ITERATIONS (
      SELECT id, level + 1, note FROM previous(t) WHERE id % 3 = 0
      UNION ALL SELECT id, level + 2, note FROM delta(t) WHERE id % 3 = 1)""",
}


def program(loop: str) -> list[str]:
    return [SMALL_BATCHES, "-c", f"{BASE} UNION UNTIL FIXPOINT {LOOPS[loop]} {SUMMARY}"]


@pytest.mark.parametrize(
    ("loop", "points"),
    [
        ("tolerance", ["result"]),
        ("deletions", ["copied:2", "iteration:4"]),
        ("previous", ["iteration:3"]),
    ],
)
def test_a_spilled_relation_outlives_its_workers(start_cluster, alone, loop, points):
    cluster = start_cluster(3, LIMIT, pause_at=points)
    job, saboteur = cluster.start(*program(loop)), Saboteur(cluster)
    saboteur.run(job, tuple(Fault("kill", point) for point in points), 0)
    unlimited = alone.start(*program(loop))
    assert job.rows() == unlimited.rows()
    assert job.errors.count("Resuming t from iteration") == len(points)
    assert [line["changed"] for line in job.stats()] == [
        line["changed"] for line in unlimited.stats()
    ]
    wait_until_idle(cluster, saboteur.unharmed)


@pytest.mark.parametrize(("loop", "workers"), [("deletions", 0), ("previous", 0), ("tolerance", 2)])
def test_a_spilled_relation_resumes_from_a_checkpoint(
    start_cluster, alone, tmp_path, loop, workers
):
    cluster = start_cluster(workers, LIMIT)
    arguments = [*program(loop), LIMIT, "--checkpoint", tmp_path / "saved"]
    assert "rex.max_iterations" in cluster.failure(*arguments, "--set=rex.max_iterations=2")
    job = cluster.start(*arguments)
    assert job.rows() == alone.rows(*program(loop))
    assert "Resuming t from iteration" in job.errors


def test_rows_between_workers_wait_on_disk(start_cluster, alone, tmp_path):
    # The relation and the index are small, but 20 MB change workers in each iteration.
    arguments = [
        SMALL_BATCHES,
        "--set=rex.optimizer.cluster_costs=false",
        "--set=rex.optimizer.join_order=false",
        "-c",
        """WITH t (id, level) AS (SELECT value, 0 FROM range(20000))
           UNION UNTIL FIXPOINT BY id KEEP MAX(level) OR AFTER 2 ITERATIONS (
             SELECT value, level + strpos(note, CAST(value % 10 AS TEXT))
             FROM (SELECT id * 7 % 500 AS k, level, repeat('x', 1000) || id AS note FROM t)
             JOIN range(500) ON value = k)
           SELECT sum(id * level) AS total FROM t""",
    ]
    assert start_cluster(2, LIMIT).rows(*arguments) == alone.rows(*arguments)
    # Without replicas, nothing else needs the disk.
    without_disk = start_cluster(2, LIMIT, environment={"TMPDIR": str(tmp_path / "absent")})
    assert "cannot spill to" in without_disk.failure("--set=rex.replication=1", *arguments)


def test_what_cannot_spill_fails_and_the_worker_goes_on(start_cluster):
    cluster = start_cluster(2, LIMIT)
    join = "SELECT count(*) AS n FROM range({0}) a JOIN range({0}) b USING (value)"
    loop = "WITH t (n) AS ({}) UNION UNTIL FIXPOINT (SELECT n FROM t)"
    message = cluster.failure("-c", loop.format(join.format(2_000_000)))
    assert "Resources exhausted" in message
    assert "Lost a worker" not in message
    wait_until_idle(cluster, cluster.workers)
    assert cluster.rows("-c", loop.format(join.format(20))) == [{"n": 20}]


def test_a_worker_that_cannot_spill_says_where(start_cluster, tmp_path):
    cluster = start_cluster(2, LIMIT, environment={"TMPDIR": str(tmp_path / "absent")})
    assert f"cannot spill to {tmp_path / 'absent'}" in cluster.failure(*program("tolerance"))

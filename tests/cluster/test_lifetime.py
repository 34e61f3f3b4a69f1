"""Several queries at once, and their state being freed however they end."""

import signal

import pytest

from answers import tuples
from heat import heat, levels, random_edges, table
from serving import NO_ITERATION_LIMIT, eventually

ENDLESS = """WITH t (k, n) AS (SELECT value, 0 FROM range(20000))
             UNION UNTIL FIXPOINT BY k (SELECT k, n + 1 FROM t WHERE k < 10)"""
BRIEF = ENDLESS.replace("BY k", "BY k OR AFTER 2 ITERATIONS") + " SELECT sum(n) AS n FROM t"


def loads(cluster) -> list[tuple[int, int]]:
    return tuples(cluster.rows("-c", "SELECT queries, memory FROM workers()"))


def is_idle(cluster) -> bool:
    return set(loads(cluster)) == {(0, 0)}


def start_endless(cluster, *arguments):
    job = cluster.start(*NO_ITERATION_LIMIT, *arguments, "-c", ENDLESS)
    job.wait_for_iteration(1)
    return job


def test_workers_are_listed(start_cluster):
    cluster = start_cluster(1, "--threads", 3)
    cluster.add().kill()
    up, down = cluster.addresses
    assert cluster.rows("-c", "SELECT * FROM workers()") == [
        {"address": up, "up": True, "threads": 3, "queries": 0, "memory": 0},
        {"address": down, "up": False, "threads": None, "queries": None, "memory": None},
    ]


def test_queries_run_side_by_side(cluster, tmp_path):
    endless = start_endless(cluster)
    graphs = [random_edges(seed=seed) for seed in range(3)]
    jobs = [
        cluster.start(table(tmp_path / f"{at}.csv", edges), "-c", heat(3))
        for at, edges in enumerate(graphs)
    ]
    assert [tuples(job.rows()) for job in jobs] == [levels(edges, 3) for edges in graphs]
    eventually(lambda: [queries for queries, _ in loads(cluster)] == [1, 1, 1])
    endless.wait_for_iteration(len(endless.stats()) + 1)
    endless.kill()
    eventually(lambda: is_idle(cluster))


@pytest.mark.parametrize(
    ("sent", "status"),
    [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)],
    ids=["int", "kill"],
)
def test_state_is_freed_when_the_requestor_ends(cluster, sent, status):
    job = start_endless(cluster)
    assert all(queries == 1 and memory > 50_000 for queries, memory in loads(cluster))
    job.process.send_signal(sent)
    assert job.wait() == status
    eventually(lambda: is_idle(cluster))


def test_state_is_freed_when_the_requestor_falls_silent(cluster):
    job = start_endless(cluster, "--set=rex.failure_timeout=1.5")
    job.freeze()
    eventually(lambda: is_idle(cluster))
    job.kill()


def test_an_error_in_a_step_reads_as_on_one_machine(cluster, alone):
    sql = ENDLESS.replace("n + 1", "n + 1 + 0 * (k / (n - 1))")
    assert cluster.failure("-c", sql) == alone.failure("-c", sql)
    eventually(lambda: is_idle(cluster))


def test_sigterm_ends_a_worker_cleanly(start_cluster):
    (worker,) = start_cluster(1).workers
    worker.process.terminate()
    assert worker.wait() == 0

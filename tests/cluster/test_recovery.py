"""Queries that lose workers. drill.py runs the same schedules at length."""

import os
import time
from contextlib import closing
from dataclasses import replace
from random import Random

import psutil
import pytest

from faults import Fault, wait_until_idle
from namespaces import why_no_namespaces
from networks import ProxiedCluster
from schedules import SCHEDULES
from serving import eventually
from trials import LONG_TIMEOUT, SHORT_TIMEOUT, Trial, Trials, are_same, in_order
from workloads import ITERATIONS, WORKLOADS, write_tables

PATHS = WORKLOADS["paths"].sql


@pytest.fixture(scope="module")
def trials(tmp_path_factory) -> Trials:
    return Trials(tmp_path_factory.mktemp("trials"))


@pytest.mark.parametrize("workload", WORKLOADS)
def test_an_undisturbed_run_is_that_of_one_machine(trials, workload):
    with_workers = trials.undisturbed(Trial(workload))
    alone = trials.undisturbed(Trial(workload, workers=0))
    assert are_same(with_workers.rows, alone.rows)
    assert with_workers.changes == alone.changes
    assert len(alone.changes) >= ITERATIONS
    assert (with_workers.repeated, with_workers.notices) == (0, "")


@pytest.mark.parametrize(
    ("kind", "workload"),
    [
        ("kill -9 during load", "paths"),
        ("kill -9 mid-stratum", "kmeans"),
        ("kill -9 between replication and commit", "pagerank"),
        ("kill -9 while results stream", "pagerank"),
        ("kill -9 during recovery from a kill", "handler"),
        ("kill -9 at random times", "pagerank"),
        ("SIGSTOP during load", "kmeans"),
        ("SIGSTOP between replication and commit", "handler"),
        ("SIGSTOP while results stream", "paths"),
        ("SIGSTOP during recovery from a kill", "paths"),
        ("five workers killed down to one", "handler"),
        ("frozen, wakes late, then a kill", "pagerank"),
        ("stalled proxy, mended, then a kill", "paths"),
        ("partition from all, mended, then a kill", "pagerank"),
        ("partition from peers, mended, then a kill", "handler"),
    ],
)
def test_a_loop_survives(trials, kind, workload):
    if kind.startswith("partition") and (reason := why_no_namespaces()):
        pytest.skip(reason)
    assert trials.check(SCHEDULES[kind](workload, Random(kind))).lost


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ("recovery=restart", "rex.recovery is 'restart'"),
        ("replication=1", "no copy of one of its partitions is left"),
    ],
)
def test_a_loop_without_copies_restarts(trials, setting, reason):
    trial = Trial("handler", (Fault("kill", "iteration:4"),))
    expected, outcome = trials.undisturbed(trial), trials.run(replace(trial, settings=(setting,)))
    assert f"Restarting heat, since {reason}" in outcome.notices
    assert outcome.changes == expected.changes[:3] + expected.changes
    assert outcome.rows == expected.rows


@pytest.mark.parametrize("point", ["closing", "closed"])
def test_rows_that_were_held_back_outlive_a_failure_at_the_end(trials, point):
    trial = Trial("pagerank", (Fault("kill", point),))
    outcome = trials.run(trial)
    assert are_same(outcome.rows, trials.undisturbed(trial).rows)
    assert (outcome.resumed_from, outcome.repeated) == ([ITERATIONS - 1], 1)


def paused_job(cluster, point, *arguments):
    job = cluster.start(*arguments)
    for worker in cluster.workers:
        worker.wait_until_paused(point)
    return job


def test_a_loop_restarts_when_all_copies_go_at_once(start_cluster, trials):
    cluster = start_cluster(4, pause_at=["iteration:4"])
    job = paused_job(cluster, "iteration:4", *trials.tables, "--set=rex.replication=2", "-c", PATHS)
    # The survivor has some partitions but not all, and the others get no time to copy theirs.
    for worker in cluster.workers[1:]:
        worker.freeze()
    for worker in cluster.workers[1:]:
        worker.kill()
    cluster.workers[0].resume()
    assert in_order(job.rows()) == trials.undisturbed(Trial("paths")).rows
    assert "Restarting sp, since no copy of one of its partitions is left" in job.errors


def test_workers_that_freeze_together_take_no_sound_one_with_them(start_cluster, trials):
    cluster = start_cluster(4, pause_at=["iteration:4"])
    timeout = f"--set=rex.failure_timeout={SHORT_TIMEOUT}"
    job = paused_job(cluster, "iteration:4", *trials.tables, timeout, "-c", PATHS)
    # Each of the others then misses most of its peers, as one that is cut off does.
    for worker in cluster.workers[:2]:
        worker.freeze()
    for worker in cluster.workers[2:]:
        worker.resume()
    # The requestor's patience now ends a little after theirs, so it hears their complaints first.
    job.freeze()
    time.sleep(SHORT_TIMEOUT / 8)
    job.thaw()
    assert in_order(job.rows()) == trials.undisturbed(Trial("paths")).rows
    assert job.errors.count("Lost a worker") == 2, job.errors
    assert "Resuming sp from iteration 3" in job.errors


def test_no_rows_are_given_when_the_last_worker_dies_amid_them(start_cluster, trials):
    cluster = start_cluster(1, pause_at=["result"])
    job = paused_job(cluster, "result", *trials.tables, "--set=rex.partitions=4", "-c", PATHS)
    cluster.workers[0].kill()
    assert "no worker is left to run the query" in job.failure()


def test_an_input_that_gives_other_rows_restarts_the_loop(start_cluster, tmp_path):
    cluster, path = start_cluster(2, pause_at=["iteration:3"]), tmp_path / "steps.csv"
    path.write_text("id,step\n" + "".join(f"{number},0.5\n" for number in range(20)))
    sql = """WITH t (id, total) AS (SELECT id, 0.0 FROM steps)
             UNION UNTIL FIXPOINT BY id OR AFTER 4 ITERATIONS (
               SELECT id, total + step FROM t JOIN steps USING (id))
             SELECT DISTINCT total FROM t"""
    job = paused_job(cluster, "iteration:3", "-t", f"steps={path}", "-c", sql)
    # With the same size and time, only the rows can tell.
    before = path.stat()
    path.write_text(path.read_text().replace("0.5", "1.5"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    cluster.workers[0].kill()
    cluster.workers[1].resume()
    assert job.rows() == [{"total": 6.0}]
    assert "Restarting t, since a query that it reads now gives other rows" in job.errors


@pytest.mark.parametrize("workers_read", [False, True])
def test_a_file_that_has_changed_is_not_mixed_in(start_cluster, tmp_path, workers_read):
    readable = ["--allow-read", tmp_path] if workers_read else []
    cluster = start_cluster(2, *readable, pause_at=["iteration:3"])
    job = paused_job(cluster, "iteration:3", *write_tables(tmp_path), "-c", PATHS)
    with (tmp_path / "edges.csv").open("a") as edges:
        edges.write("0,100,1\n")
    cluster.workers[0].kill()
    assert "edges.csv has changed" in job.failure()


def test_an_ordinary_query_is_run_again(tmp_path):
    sql = """SELECT count(*) AS groups, sum(n) AS total
             FROM (SELECT count(*) AS n FROM range(200000) GROUP BY value % 50000)"""
    with closing(ProxiedCluster(tmp_path)) as cluster:
        victim, *_ = [cluster.add("--threads", 2) for _ in range(3)]
        # Such a query has no points to pause at, so it is held amid its rows.
        proxy = cluster.proxies[victim]
        proxy.allowance = 100_000
        job = cluster.start(f"--set=rex.failure_timeout={LONG_TIMEOUT}", "-c", sql)
        eventually(lambda: not proxy.flowing.is_set())
        victim.kill()
        cluster.mend()
        assert job.rows() == [{"groups": 50_000, "total": 200_000}]
        assert f"Lost a worker: cannot reach {victim.address}" in job.errors


def test_a_query_begins_without_a_worker_that_is_down(start_cluster, trials):
    cluster = start_cluster(2)
    cluster.workers[0].kill()
    job = cluster.start(*trials.tables, "-c", PATHS)
    assert in_order(job.rows()) == trials.undisturbed(Trial("paths")).rows
    assert f"Going on without a worker: cannot reach {cluster.addresses[0]}" in job.errors


def processor_seconds(worker) -> float:
    return sum(psutil.Process(worker.process.pid).cpu_times()[:2])


def test_a_busy_worker_is_not_given_up(start_cluster):
    cluster = start_cluster(2)
    # One call that takes hours and never yields, on the only thread of the worker that has the row.
    sql = """WITH t (k, n) AS (SELECT 1, 2000000) UNION UNTIL FIXPOINT BY k (
               SELECT k, levenshtein(repeat('a', n), repeat('b', n)) FROM t)"""
    job = cluster.start(f"--set=rex.failure_timeout={SHORT_TIMEOUT}", "-c", sql)

    def has_outlasted_the_timeout() -> bool:
        return max(map(processor_seconds, cluster.workers)) > 2 * SHORT_TIMEOUT

    eventually(lambda: job.errors or has_outlasted_the_timeout())
    assert (job.is_running, job.errors) == (True, "")


def test_copies_do_not_grow_with_the_iterations(start_cluster):
    early, late = range(3, 7), range(21, 25)
    cluster = start_cluster(1)
    watched = cluster.add(pause_at=[f"copied:{number}" for number in (*early, *late)])
    sql = """WITH t (k, n) AS (SELECT value, 0 FROM range(4000))
             UNION UNTIL FIXPOINT BY k OR AFTER 24 ITERATIONS (SELECT k, n + 1 FROM t)
             SELECT min(n) AS n FROM t"""
    job = cluster.start("-c", sql)

    def memory_at(number: int) -> int:
        watched.wait_until_paused(f"copied:{number}")
        [state] = cluster.rows("-c", "SELECT memory FROM workers()", workers=[watched])
        watched.resume()
        return state["memory"]

    # A log fills and is emptied every few iterations, so the peaks of two stretches are compared.
    first, second = max(map(memory_at, early)), max(map(memory_at, late))
    assert 0 < second < 1.5 * first
    assert job.rows() == [{"n": 24}]


@pytest.mark.parametrize("action", ["kill", "freeze"])
def test_workers_free_the_state_of_a_lost_requestor(start_cluster, trials, action):
    cluster = start_cluster(2, pause_at=["copied:3"])
    timeout = f"--set=rex.failure_timeout={SHORT_TIMEOUT}"
    job = paused_job(cluster, "copied:3", *trials.tables, timeout, "-c", PATHS)
    held = cluster.rows("-c", "SELECT queries, memory > 0 AS holds FROM workers()")
    assert held == [{"queries": 1, "holds": True}] * 2
    getattr(job, action)()
    wait_until_idle(cluster, cluster.workers)

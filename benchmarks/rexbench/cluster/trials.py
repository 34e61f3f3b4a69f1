"""One run of a job, on fresh workers or in one process, and what it cost."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from rexbench import process
from rexbench.cluster.workers import Worker, started
from rexbench.jobs import Job
from rexbench.process import RunError
from rexbench.rex_runs import Iteration, inputs, read_stats

ONE_PROCESS_THREADS = 2
POLL_SECONDS = 0.005
WORKER_TOTAL = re.compile(r"\bbytes_sent\[([^\]]+)\]=([\d.]+) ?([KMBT]?)")
COUNT_UNITS = {"": 1, "K": 1e3, "M": 1e6, "B": 1e9, "T": 1e12}


@dataclass(frozen=True)
class Setup:
    job: Job
    # With none, the job runs in one process.
    workers: int = 0
    settings: tuple[str, ...] = ()
    failure_at: int | None = None
    # Of each worker, or of the one process.
    memory_limit: str | None = None

    @property
    def limits(self) -> list[str]:
        return [f"--memory-limit={self.memory_limit}"] if self.memory_limit else []

    def __str__(self) -> str:
        place = f"workers={self.workers}" if self.workers else "one process"
        failure = [f"failure in iteration {self.failure_at}"] if self.failure_at else []
        return ", ".join([self.job.name, place, *self.settings, *failure, *self.limits])


@dataclass(frozen=True)
class Usage:
    """What one worker used. Its load lasts until the first iteration has ended."""

    peak_bytes: int
    cpu_seconds: float
    load_cpu_seconds: float


@dataclass(frozen=True)
class Trial:
    requestor: process.Run
    iterations: list[Iteration]
    # Of the workers that survived.
    workers: list[Usage]

    @property
    def loop_bytes(self) -> int:
        return sum(iteration.bytes_sent for iteration in self.iterations)


def run(binary: Path, setup: Setup, answer: Path, timeout: float) -> Trial:
    stats = answer.with_name("stats.jsonl")
    stats.write_text("")
    arguments = ["--stats", str(stats), "-o", str(answer), str(setup.job.program)]
    with started(binary, setup.workers, _worker_options(setup), setup.failure_at) as workers:
        idle = [worker.cpu_seconds() for worker in workers]
        try:
            with _cpu_at_first_line(stats, workers) as loaded:
                requestor = _request(binary, setup, workers, arguments, timeout)
        except RunError as error:
            raise RunError(f"{error} ({len(read_stats(stats))} iterations had ended)") from error
        for worker in workers:
            worker.check_alive()
        if setup.failure_at and not workers[0].was_killed:
            raise RunError("the worker to be killed never reached that iteration")
        usages = [
            Usage(worker.peak_bytes(), worker.cpu_seconds() - before, load - before)
            for worker, before, load in zip(workers, idle, loaded, strict=True)
            if not worker.was_killed
        ]
    iterations = read_stats(stats)
    if not iterations or iterations[-1].workers != len(usages):
        raise RunError(f"the loop did not end on {len(usages)} workers")
    return Trial(requestor, iterations, usages)


def total_bytes(binary: Path, setup: Setup, timeout: float) -> float:
    """What all the workers send in a whole query, which `--stats` tells only of the loop."""
    statement = f"EXPLAIN ANALYZE\n{setup.job.program.read_text()}"
    with started(binary, setup.workers, _worker_options(setup)) as workers:
        plan = _request(binary, setup, workers, ["--format", "json", "-c", statement], timeout)
    totals = {at: float(n) * COUNT_UNITS[unit] for at, n, unit in WORKER_TOTAL.findall(plan.output)}
    if len(totals) != setup.workers:
        raise RunError("EXPLAIN ANALYZE did not show the bytes that each worker sent")
    return sum(totals.values())


def _worker_options(setup: Setup) -> list[str]:
    return [f"--allow-read={setup.job.dataset.folder()}", *setup.limits]


def _request(
    binary: Path, setup: Setup, workers: list[Worker], arguments: list[str], timeout: float
) -> process.Run:
    # A requestor that is given no --threads plans for as many as its workers have.
    addresses = ",".join(worker.address for worker in workers)
    place = f"--workers={addresses}" if workers else f"--threads={ONE_PROCESS_THREADS}"
    settings = [f"--set={setting}" for setting in setup.settings]
    command = [str(binary), place, *settings, *setup.limits, *inputs(setup.job), *arguments]
    return process.run(command, ONE_PROCESS_THREADS, timeout)


@contextmanager
def _cpu_at_first_line(stats: Path, workers: list[Worker]) -> Iterator[list[float]]:
    """Gives a list that is filled by the end of the block."""
    seconds: list[float] = []
    has_ended = threading.Event()

    def watch() -> None:
        while not stats.stat().st_size and not has_ended.wait(POLL_SECONDS):
            pass
        seconds.extend(worker.cpu_seconds() for worker in workers)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield seconds
    finally:
        has_ended.set()
        watcher.join()

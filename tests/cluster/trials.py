"""Runs a workload under faults, and holds the outcome against an undisturbed run."""

import math
import re
import time
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

from faults import Fault, Saboteur, wait_until_idle
from workers import Cluster
from workloads import WORKLOADS, write_tables

# Silence must be waited out, whereas a death is noticed at once however long the timeout is.
SHORT_TIMEOUT = 2
LONG_TIMEOUT = 600


@dataclass(frozen=True)
class Trial:
    workload: str
    faults: tuple[Fault, ...] = ()
    workers: int = 3
    threads: int = 1
    settings: tuple[str, ...] = ()
    # If not, the requestor sends them the tables.
    workers_read: bool = False
    network: type[Cluster] = Cluster


@dataclass
class Outcome:
    rows: list[dict]
    stats: list[dict]
    notices: str
    seconds: float
    # Each fault that was done before the job ended, with its victim's address.
    struck: list[tuple[Fault, str]] = field(default_factory=list)

    @property
    def changes(self) -> list[tuple[int, int]]:
        return [(line["iteration"], line["changed"]) for line in self.stats]

    @property
    def repeated(self) -> int:
        return sum(line["attempts"] - 1 for line in self.stats)

    @property
    def lost(self) -> list[str]:
        notice = r"^(?:Lost|Going on without) a worker: .*?([\d.]+:\d+)"
        return re.findall(notice, self.notices, re.MULTILINE)

    @property
    def resumed_from(self) -> list[int]:
        return [int(n) for n in re.findall(r"Resuming \w+ from iteration (\d+)", self.notices)]


def in_order(rows: list[dict]) -> list[dict]:
    return sorted(rows, key=lambda row: next(iter(row.values())))


def are_same(rows: list[dict], others: list[dict]) -> bool:
    """Sums that were built again may round differently, in their last bits."""

    def is_same(one, other) -> bool:
        return math.isclose(one, other, rel_tol=1e-12) if isinstance(one, float) else one == other

    return len(rows) == len(others) and all(
        is_same(row[column], other[column])
        for row, other in zip(rows, others, strict=True)
        for column in row
    )


class Trials:
    """Each trial gets workers of its own. Undisturbed runs are remembered."""

    def __init__(self, folder: Path):
        self.folder = folder
        self.tables = write_tables(folder)
        self.known: dict[Trial, Outcome] = {}

    def undisturbed(self, trial: Trial) -> Outcome:
        calm = replace(trial, faults=(), network=Cluster)
        if calm not in self.known:
            self.known[calm] = self.run(calm)
        return self.known[calm]

    def run(self, trial: Trial) -> Outcome:
        workload, faults = WORKLOADS[trial.workload], trial.faults
        is_timed = any(fault.time is not None for fault in faults)
        seconds = self.undisturbed(trial).seconds if is_timed else 0
        timeout = LONG_TIMEOUT if all(f.action == "kill" for f in faults) else SHORT_TIMEOUT
        settings = [f"--set=rex.{each}" for each in (f"failure_timeout={timeout}", *trial.settings)]
        readable = ["--allow-read", self.folder] if trial.workers_read else []
        with workload.binary(), closing(trial.network(self.folder)) as cluster:
            for _ in range(trial.workers):
                points = [fault.point for fault in faults]
                cluster.add("--threads", trial.threads, *readable, pause_at=points, data=None)
            saboteur, began = Saboteur(cluster), time.monotonic()
            job = cluster.start(*self.tables, *settings, "-c", workload.sql)
            saboteur.run(job, faults, seconds)
            outcome = Outcome(
                in_order(job.rows()), job.stats(), job.errors, time.monotonic() - began
            )
            outcome.struck = [(fault, worker.address) for fault, worker in saboteur.struck]
            if faults:
                wait_until_idle(cluster, saboteur.unharmed + saboteur.wake())
        return outcome

    def check(self, trial: Trial) -> Outcome:
        """Runs a trial from whose faults the loop must recover without starting again."""
        expected, outcome = self.undisturbed(trial), self.run(trial)
        story = f"{trial}\n{outcome.notices}"
        assert are_same(outcome.rows, expected.rows), f"the rows differ: {story}"
        assert outcome.changes == expected.changes, f"the iterations differ: {story}"
        assert "Restarting" not in outcome.notices, story
        assert outcome.repeated <= len(outcome.lost), f"too much was repeated: {story}"
        victims = [address for _, address in outcome.struck]
        assert set(outcome.lost) <= set(victims), f"a sound worker was given up: {story}"
        # A fault at a random time may come when its victim is no longer needed.
        if all(fault.time is None for fault in trial.faults):
            failures = [fault for fault in trial.faults if fault.action != "wake"]
            assert [fault for fault, _ in outcome.struck] == failures, f"not reached: {story}"
            assert outcome.lost == victims, f"a fault went unnoticed: {story}"
            assert outcome.resumed_from == last_commits(failures, len(expected.stats)), story
        return outcome


def last_commits(faults: list[Fault], iterations: int) -> list[int]:
    """The iterations from which a loop must resume after faults at these points."""
    commits = []
    for fault in faults:
        name, _, number = fault.point.partition(":")
        # A fault during loading has nothing to resume, and one during recovery only prolongs that.
        if name == "result":
            commits.append(iterations)
        elif number and int(number) > 0:
            commits.append(int(number) - 1)
    return commits

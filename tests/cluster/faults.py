"""Does faults to the workers of a running job, each at its point or time."""

import os
import time
from dataclasses import dataclass

from command import TIMEOUT
from workers import Cluster, Job, Worker

PATIENCE = 60


@dataclass(frozen=True)
class Fault:
    """`action` is kill, freeze, cut or cut_from_peers, or else wake, which undoes the last three.

    `victim` counts among the workers that are still unharmed. Without one, it is the first to reach
    `point`. With a `time`, as a share of an undisturbed run's, it strikes then if that is sooner.
    """

    action: str
    point: str
    victim: int | None = 0
    time: float | None = None


def wait_until_idle(cluster: Cluster, workers: list[Worker]) -> None:
    deadline, sql = time.monotonic() + PATIENCE, "SELECT up, queries, memory FROM workers()"
    idle = [{"up": True, "queries": 0, "memory": 0}] * len(workers)
    while (states := cluster.rows("-c", sql, workers=workers)) != idle:
        assert time.monotonic() < deadline, f"state is not freed: {states}"
        time.sleep(0.1)


class Saboteur:
    """Every worker must pause at all the faults' points. It lets those go that are not due."""

    def __init__(self, cluster: Cluster):
        self.cluster = cluster
        self.unharmed = list(cluster.workers)
        self.struck: list[tuple[Fault, Worker]] = []
        self.heard = dict.fromkeys(cluster.workers, 0)

    def run(self, job: Job, faults: tuple[Fault, ...], undisturbed_seconds: float) -> None:
        """Returns when the job has ended."""
        pending, began = list(faults), time.monotonic()
        while job.is_running:
            elapsed = time.monotonic() - began
            assert elapsed < TIMEOUT, f"the job hangs\n{job.errors}"
            for worker, point in self.new_pauses():
                if pending and self.is_due(pending[0], worker, point):
                    self.strike(pending.pop(0), worker)
                # One that is frozen finds the line when it wakes, and goes on with outdated work.
                if worker.is_running:
                    worker.resume()
            share = pending[0].time if pending else None
            if share is not None and elapsed >= share * undisturbed_seconds:
                fault = pending.pop(0)
                self.strike(fault, self.victim(fault))
            time.sleep(0.005)

    def new_pauses(self) -> list[tuple[Worker, str]]:
        pauses = []
        for worker, heard in self.heard.items():
            lines = worker.lines[heard:]
            self.heard[worker] += len(lines)
            pauses += [(worker, line.split()[-1]) for line in lines if line.startswith("Paused at")]
        return pauses

    def victim(self, fault: Fault) -> Worker:
        return self.unharmed[fault.victim % len(self.unharmed)]

    def is_due(self, fault: Fault, worker: Worker, point: str) -> bool:
        victims = self.unharmed if fault.victim is None else [self.victim(fault)]
        return point == fault.point and worker in victims

    def strike(self, fault: Fault, worker: Worker) -> None:
        match fault.action:
            case "wake":
                # The job waits meanwhile, so that all they still send reaches a live query.
                wait_until_idle(self.cluster, self.wake())
                return
            case "kill":
                worker.kill()
            case "freeze":
                worker.freeze()
                # Its threads run on for a moment, long enough to leave their pause and vote.
                os.waitpid(worker.process.pid, os.WUNTRACED)
            case "cut":
                self.cluster.cut(worker)
            case "cut_from_peers":
                self.cluster.cut_from_peers(worker)
            case other:
                raise ValueError(other)
        self.unharmed.remove(worker)
        self.struck.append((fault, worker))

    def wake(self) -> list[Worker]:
        """Brings back the victims that are not dead, and gives them."""
        if any(fault.action.startswith("cut") for fault, _ in self.struck):
            self.cluster.mend()
        woken = [worker for _, worker in self.struck if worker.is_running]
        for worker in woken:
            worker.thaw()
        return woken

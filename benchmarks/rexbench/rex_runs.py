"""Running the rex command."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from rexbench import process
from rexbench.jobs import Job

PHASES = ("read", "index", "base", "loop")
SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
PHASE_METRIC = re.compile(rf"\b({'|'.join(PHASES)})_time=([\d.]+)({'|'.join(SECONDS_PER_UNIT)})")


@dataclass(frozen=True)
class Iteration:
    number: int
    changed: int
    seconds: float
    bytes_sent: int
    workers: int


def read_stats(path: Path) -> list[Iteration]:
    return [
        Iteration(
            row["iteration"],
            row["changed"],
            row["seconds"],
            row["bytes_sent"],
            len(row.get("workers", ())),
        )
        for row in map(json.loads, path.read_text().splitlines())
    ]


def inputs(job: Job) -> list[str]:
    """The arguments that give the job's program its tables and parameters."""
    arguments = []
    for name, path in job.dataset.tables().items():
        arguments += ["-t", f"{name}={path}"]
    program = job.program.read_text()
    for name, value in job.dataset.parameters().items():
        if f"${name}" in program:
            arguments += ["-p", f"{name}={value}"]
    return arguments


@dataclass(frozen=True)
class Rex:
    binary: Path
    mode: str
    threads: int
    timeout: float

    def run(self, job: Job, answer: Path) -> process.Run:
        return self._start(job, "-o", str(answer), str(job.program))

    def phases(self, job: Job) -> dict[str, float]:
        """The seconds that the fixpoint spent in each phase, from a run of its own."""
        statement = f"EXPLAIN ANALYZE\n{job.program.read_text()}"
        output = self._start(job, "--format", "json", "-c", statement).output
        cells = (str(cell) for row in output.splitlines() for cell in json.loads(row).values())
        for line in "\n".join(cells).splitlines():
            if "FixpointExec" in line and (metrics := PHASE_METRIC.findall(line)):
                return {name: float(n) * SECONDS_PER_UNIT[unit] for name, n, unit in metrics}
        raise process.RunError("EXPLAIN ANALYZE showed no times for FixpointExec")

    def iterations(self, job: Job, scratch: Path) -> list[Iteration]:
        """Every iteration that ended before the timeout."""
        return self._traced(partial(self._start, job, str(job.program)), scratch)

    def bundled_iterations(self, scratch: Path, *arguments: str) -> list[Iteration]:
        """The same, of `rex run`."""
        command = [str(self.binary), "run", *arguments, "--threads", str(self.threads)]
        return self._traced(
            lambda *more: process.run([*command, *more], self.threads, self.timeout), scratch
        )

    def _traced(self, start: Callable[..., process.Run], scratch: Path) -> list[Iteration]:
        stats = scratch / "stats.jsonl"
        stats.write_text("")
        answer = scratch / "unchecked.parquet"
        with suppress(process.RunTimeoutError):
            start("--stats", str(stats), "-o", str(answer))
        return read_stats(stats)

    def _start(self, job: Job, *arguments: str) -> process.Run:
        command = [str(self.binary), "--threads", str(self.threads)]
        command += ["--set", f"rex.mode={self.mode}", *inputs(job)]
        return process.run([*command, *arguments], self.threads, self.timeout)

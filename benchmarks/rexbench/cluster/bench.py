"""Takes each setup's trials once, however many sections ask for them, and checks their answers."""

import logging
import statistics
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from rexbench import answers, plot
from rexbench.cluster import trials
from rexbench.cluster.trials import Setup, Trial
from rexbench.jobs import Job, catalogue
from rexbench.process import RunError

log = logging.getLogger(__name__)

NO_COPIES = "rex.replication=1"
NO_DELTA = "rex.mode=no_delta"
NO_DELTA_PATIENCE = 10
# A cluster may only add in another order. The job's own tolerance could hide a doubled delta.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Settings:
    rex: Path
    scale: int
    repeats: int
    timeout: float
    plots: Path


class Bench:
    def __init__(self, settings: Settings, scratch: Path) -> None:
        self.settings = settings
        self.pagerank = catalogue(settings.scale)["pagerank"]
        self._answer = scratch / "answer.parquet"
        self._references: dict[Job, pa.Table] = {}
        self._trials: dict[Setup, list[Trial]] = defaultdict(list)

    def repeated(self, *setups: Setup) -> list[list[Trial]]:
        """The setups take turns, so that a slow spell of the machine falls on them all."""
        for count in range(1, self.settings.repeats + 1):
            for setup in setups:
                if len(self._trials[setup]) < count:
                    self._take(setup)
        return [self._trials[setup] for setup in setups]

    def at_least_once(self, setup: Setup) -> list[Trial]:
        if not self._trials[setup]:
            self._take(setup)
        return self._trials[setup]

    def total_bytes(self, setup: Setup) -> float:
        log.info("%s, EXPLAIN ANALYZE", setup)
        return trials.total_bytes(self.settings.rex, setup, self.settings.timeout)

    def draw(self, name: str, description: str, panels: list[plot.Panel]) -> str:
        """Gives the Markdown that shows it, for a page in the same folder."""
        self.settings.plots.mkdir(parents=True, exist_ok=True)
        (self.settings.plots / name).write_text(plot.figure([panels]), encoding="utf-8")
        return f"![{description}]({name})\n\n"

    def _take(self, setup: Setup) -> None:
        job = setup.job
        if job not in self._references:
            # This run also brings the binary and the input into the page cache.
            self._references[job] = self._run(Setup(job))[1]
        trial, answer = self._run(setup)
        error = ROUNDING if job.problem.relative_error else 0.0
        problem = replace(job.problem, referee="one process", relative_error=error)
        if wrong := answers.difference(problem, answer, self._references[job]):
            raise RunError(f"{setup}: {wrong}")
        self._trials[setup].append(trial)

    def _run(self, setup: Setup) -> tuple[Trial, pa.Table]:
        log.info("%s", setup)
        timeout = self.settings.timeout * (NO_DELTA_PATIENCE if NO_DELTA in setup.settings else 1)
        self._answer.unlink(missing_ok=True)
        try:
            trial = trials.run(self.settings.rex, setup, self._answer, timeout)
        except RunError as error:
            raise RunError(f"{setup}: {error}") from error
        log.info("  %.3f s, %d iterations", trial.requestor.seconds, len(trial.iterations))
        return trial, pq.read_table(self._answer)


def median_seconds(runs: list[Trial]) -> float:
    return statistics.median(trial.requestor.seconds for trial in runs)

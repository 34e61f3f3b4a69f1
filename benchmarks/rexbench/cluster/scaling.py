"""Processor time on each worker as their number grows, after Figure 10 of the paper."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from statistics import fmean, median

from rexbench.cluster.bench import Bench, median_seconds
from rexbench.cluster.trials import Setup, Trial, Usage
from rexbench.markdown import ABSENT, Ratio, number, table
from rexbench.plot import Line, Panel

COUNTS = (1, 2, 4, 8)
# What counts as near-linear: this share of the ideal speed-up.
EFFICIENCY = 0.75

CPU = """\
CPU seconds of a worker in PageRank. The load lasts until the first iteration has ended, and the
loop is the rest, with sending the answer. The speed-up is that of the busiest worker. Replication
is the default, so one worker keeps no copies and two keep one each."""
TOTALS = """\
The same runs as a whole. The workers share this machine's cores, so elapsed time cannot fall as
on separate machines. The query's bytes are from one more run, under `EXPLAIN ANALYZE`."""


@dataclass(frozen=True)
class Cpu:
    mean: float
    busiest: float

    @classmethod
    def of(cls, runs: list[Trial], part: Callable[[Usage], float]) -> "Cpu":
        def over_runs(over_workers: Callable[[Iterable[float]], float]) -> float:
            return median(over_workers(map(part, trial.workers)) for trial in runs)

        return cls(over_runs(fmean), over_runs(max))


def report(bench: Bench) -> str:
    setups = [Setup(bench.pagerank, count) for count in COUNTS]
    runs = dict(zip(COUNTS, bench.repeated(*setups), strict=True))
    cpu = {count: Cpu.of(runs[count], lambda usage: usage.cpu_seconds) for count in COUNTS}
    return (
        table(CPU, [_per_worker(count, runs[count], cpu) for count in COUNTS])
        + table(TOTALS, [_total(bench, setup, runs[setup.workers]) for setup in setups])
        + bench.draw("cluster-scaling.svg", "CPU seconds of a worker, and speed-up", _panels(cpu))
    )


def _per_worker(count: int, runs: list[Trial], cpu: dict[int, Cpu]) -> dict[str, object]:
    load = Cpu.of(runs, lambda usage: usage.load_cpu_seconds)
    loop = Cpu.of(runs, lambda usage: usage.cpu_seconds - usage.load_cpu_seconds)
    speed_up, least = Ratio.of(cpu[1].busiest, cpu[count].busiest), EFFICIENCY * count
    return {
        "workers": count,
        "mean": number(cpu[count].mean),
        "max": number(cpu[count].busiest),
        "load mean": number(load.mean),
        "load max": number(load.busiest),
        "loop mean": number(loop.mean),
        "loop max": number(loop.busiest),
        "speed-up": speed_up,
        "target": f"at least {least:g}x: {speed_up.at_least(least)}" if count > 1 else ABSENT,
    }


def _total(bench: Bench, setup: Setup, runs: list[Trial]) -> dict[str, object]:
    peak = median(max(usage.peak_bytes for usage in trial.workers) for trial in runs)
    return {
        "workers": setup.workers,
        "elapsed seconds": number(median_seconds(runs)),
        "requestor CPU seconds": number(median(trial.requestor.cpu_seconds for trial in runs)),
        "largest worker MB": f"{peak / 1e6:.0f}",
        "loop MB sent": number(median(trial.loop_bytes for trial in runs) / 1e6),
        "query MB sent": number(bench.total_bytes(setup) / 1e6),
    }


def _panels(cpu: dict[int, Cpu]) -> list[Panel]:
    alone = cpu[1].mean
    seconds: dict[str, Line] = {
        "mean": [(count, cpu[count].mean) for count in COUNTS],
        "busiest": [(count, cpu[count].busiest) for count in COUNTS],
        "linear": [(count, alone / count) for count in COUNTS],
    }
    speed_ups = {
        name: [(count, alone / value) for count, value in line if value]
        for name, line in seconds.items()
    }
    return [
        Panel(f"pagerank: {title}", lines, "workers", is_logarithmic=False, has_dots=True)
        for title, lines in (("CPU seconds of a worker", seconds), ("speed-up", speed_ups))
    ]

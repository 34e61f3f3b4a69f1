"""What a cluster costs while nothing fails: time, memory, a stratum's overhead, and copies."""

import statistics

from rexbench import generators
from rexbench.cluster.bench import NO_COPIES, Bench, median_seconds
from rexbench.cluster.trials import Setup, Trial
from rexbench.datasets import generated
from rexbench.folders import QUERIES
from rexbench.jobs import BFS, Job
from rexbench.markdown import ABSENT, Ratio, number, table

SLOWDOWN = 2.0
MEMORY_SHARE = 0.4
STRATUM_MILLISECONDS = 15.0
REPLICATION_SLOWDOWN = 1.25

CHAIN = Job("chain", BFS, generated(generators.chain, 500), QUERIES / "bfs.rql")


def speed(bench: Bench) -> str:
    job = bench.pagerank
    alone, default, uncopied = bench.repeated(
        Setup(job), Setup(job, 2), Setup(job, 2, (NO_COPIES,))
    )
    rows = [
        _timed("one process, two threads", alone),
        _timed("two workers", default, (alone, SLOWDOWN)),
        _timed("two workers, `rex.replication = 1`", uncopied, (alone, SLOWDOWN)),
    ]
    return table("PageRank, from Parquet file to answer.", rows)


def replication(bench: Bench) -> str:
    uncopied, copied = bench.repeated(
        Setup(bench.pagerank, 3, (NO_COPIES,)), Setup(bench.pagerank, 3, ("rex.replication=3",))
    )
    rows = [
        _timed("`rex.replication = 1`", uncopied),
        _timed("`rex.replication = 3`", copied, (uncopied, REPLICATION_SLOWDOWN)),
    ]
    return table("PageRank on three workers, with no failure.", rows)


def memory(bench: Bench) -> str:
    alone, cluster = bench.repeated(Setup(bench.pagerank), Setup(bench.pagerank, 4))
    whole = statistics.median(trial.requestor.peak_bytes for trial in alone)

    def row(name: str, peak: float, has_target: bool = False) -> dict[str, object]:
        verdict = Ratio.of(peak, whole).at_most(MEMORY_SHARE)
        return {
            "process": name,
            "peak MB": f"{peak / 1e6:.0f}",
            "of one process": f"{peak / whole:.0%}",
            "target": f"at most {MEMORY_SHARE:.0%}: {verdict}" if has_target else ABSENT,
        }

    ranked = [sorted((one.peak_bytes for one in trial.workers), reverse=True) for trial in cluster]
    rows = [row("one process, two threads", whole)]
    for rank, peaks in enumerate(zip(*ranked, strict=True), start=1):
        rows.append(row(f"worker {rank}", statistics.median(peaks), has_target=True))
    rows.append(row("requestor", statistics.median(one.requestor.peak_bytes for one in cluster)))
    return table("Peak resident memory in PageRank on four workers, the largest first.", rows)


def stratum(bench: Bench) -> str:
    (runs,) = bench.repeated(Setup(CHAIN, 3))
    iterations = [iteration for trial in runs for iteration in trial.iterations]
    milliseconds = [1e3 * iteration.seconds for iteration in iterations]
    median = statistics.median(milliseconds)
    verdict = Ratio.of(median, STRATUM_MILLISECONDS).at_most(1)
    row: dict[str, object] = {
        "strata": f"{len(iterations):,}",
        "median ms": number(median),
        "p99 ms": number(statistics.quantiles(milliseconds, n=100)[98]),
        "median bytes sent": f"{statistics.median(one.bytes_sent for one in iterations):,.0f}",
        "target": f"at most {STRATUM_MILLISECONDS:g} ms: {verdict}",
    }
    return table("BFS along a chain on three workers: one row changes in each stratum.", [row])


def _timed(
    name: str, runs: list[Trial], target: tuple[list[Trial], float] | None = None
) -> dict[str, object]:
    """A target is the runs to compare with, and the most that the ratio may be."""
    seconds = [trial.requestor.seconds for trial in runs]
    loops = [sum(iteration.seconds for iteration in trial.iterations) for trial in runs]
    row: dict[str, object] = {
        "run": name,
        "seconds": number(median_seconds(runs)),
        "range": f"{number(min(seconds))} to {number(max(seconds))}",
        "in the loop": number(statistics.median(loops)),
        "loop MB sent": number(statistics.median(trial.loop_bytes for trial in runs) / 1e6),
    }
    if not target:
        return {**row, "ratio": ABSENT, "target": ABSENT}
    baseline, most = target
    ratio = Ratio.of(median_seconds(runs), median_seconds(baseline))
    return {**row, "ratio": ratio, "target": f"at most {most:g}x: {ratio.at_most(most)}"}

"""What a memory limit far below the graph's size costs, in one process and on workers."""

import statistics

from rexbench.cluster.bench import Bench, median_seconds
from rexbench.cluster.trials import Setup
from rexbench.jobs import catalogue
from rexbench.markdown import Ratio, number, table

LIMIT = "128M"
PEAK_MEBIBYTES = 328
SLOWDOWN = 5.0
WORKERS = 2


def report(bench: Bench) -> str:
    jobs = catalogue(bench.settings.scale)
    setups = [(name, count) for count in (0, WORKERS) for name in ("pagerank", "shortest_paths")]
    rows: list[dict[str, object]] = []
    for name, count in setups:
        free, limited = bench.repeated(
            Setup(jobs[name], count), Setup(jobs[name], count, memory_limit=LIMIT)
        )
        ratio = Ratio.of(median_seconds(limited), median_seconds(free))
        peak = statistics.median(
            max(one.peak_bytes for one in trial.workers) if count else trial.requestor.peak_bytes
            for trial in limited
        )
        fits = Ratio.of(peak / 2**20, PEAK_MEBIBYTES).at_most(1)
        rows.append(
            {
                "job": name,
                "on": f"{count} workers" if count else "one process",
                "no limit": number(median_seconds(free)),
                LIMIT: number(median_seconds(limited)),
                "ratio": ratio,
                "peak MiB": f"{peak / 2**20:.0f}",
                "targets": f"{SLOWDOWN:g}x: {ratio.at_most(SLOWDOWN)}; "
                f"{PEAK_MEBIBYTES} MiB: {fits}",
            }
        )
    return table(f"Seconds, and the largest process under `--memory-limit {LIMIT}`.", rows)

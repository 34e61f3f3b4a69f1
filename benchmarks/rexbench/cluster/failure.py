"""Total time against the iteration in which a worker is killed, after Figure 12 of the paper."""

from rexbench.cluster.bench import Bench, median_seconds
from rexbench.cluster.trials import Setup, Trial
from rexbench.markdown import ABSENT, Ratio, number, table
from rexbench.plot import Line, Panel
from rexbench.process import RunError

WORKERS = 4
# Incremental is the default, and as such shares its undisturbed runs with other sections.
RECOVERIES = {"incremental": (), "restart": ("rex.recovery=restart",)}
SHARE_OF_RESTART = 0.5

# By recovery, and then by the iteration of the failure, if any.
Seconds = dict[str, dict[int | None, float]]

TOTALS = f"""\
Seconds for PageRank on {WORKERS} workers, one of which gets SIGKILL. The rows with no failure and
with one half-way are medians, and the others single runs."""
ADDED = """\
Seconds added by the failure in iteration {half} of {last}, to the same setting's time with no
failure. Restart keeps no copies, so only incremental's time with no failure includes them."""


def report(bench: Bench) -> str:
    def setup(recovery: str, at: int | None) -> Setup:
        return Setup(bench.pagerank, WORKERS, RECOVERIES[recovery], at)

    last = len(bench.at_least_once(setup("incremental", None))[0].iterations)
    half, points = last // 2, sorted({max(1, last * quarter // 4) for quarter in range(5)})
    bench.repeated(*(setup(recovery, at) for at in (None, half) for recovery in RECOVERIES))
    seconds: Seconds = {recovery: {} for recovery in RECOVERIES}
    for at in (None, *points):
        for recovery in RECOVERIES:
            runs = bench.at_least_once(setup(recovery, at))
            for trial in runs:
                _check_recovery(recovery, at, trial)
            seconds[recovery][at] = median_seconds(runs)
    totals: list[dict[str, object]] = [
        {"failure in iteration": at or "none", **{r: number(seconds[r][at]) for r in RECOVERIES}}
        for at in (None, *points)
    ]
    panel = _panel(seconds, points)
    return (
        table(TOTALS, totals)
        + table(ADDED.format(half=half, last=last), [_added(seconds, half)])
        + bench.draw("recovery.svg", "Total time against the iteration of the failure", [panel])
    )


def _check_recovery(recovery: str, at: int | None, trial: Trial) -> None:
    """Incremental recovery may fall back to a restart, which gives the same answer."""
    repeated = len(trial.iterations) - trial.iterations[-1].number
    expected = at - 1 if at and recovery == "restart" else 0
    if repeated != expected:
        raise RunError(
            f"{recovery}, failure in iteration {at}: {repeated} finished iterations ran again, "
            f"where {expected} should"
        )


def _added(seconds: Seconds, at: int) -> dict[str, object]:
    added = {recovery: times[at] - times[None] for recovery, times in seconds.items()}
    ratio = Ratio.of(max(0.0, added["incremental"]), added["restart"])
    verdict = ratio.at_most(SHARE_OF_RESTART)
    return {
        **{recovery: number(value) for recovery, value in added.items()},
        "incremental / restart": ratio,
        "target": ABSENT if verdict == ABSENT else f"at most {SHARE_OF_RESTART:g}x: {verdict}",
    }


def _panel(seconds: Seconds, points: list[int]) -> Panel:
    lines: dict[str, Line] = {r: [(at, seconds[r][at]) for at in points] for r in RECOVERIES}
    lines["no failure"] = [(at, seconds["incremental"][None]) for at in (points[0], points[-1])]
    across = "iteration of the failure"
    return Panel("pagerank: total seconds", lines, across, is_logarithmic=False, has_dots=True)

"""Bytes sent in each iteration, with deltas and without, after Figure 11 of the paper."""

from rexbench.cluster.bench import NO_COPIES, NO_DELTA, Bench
from rexbench.cluster.trials import Setup, Trial
from rexbench.markdown import ABSENT, Ratio, number, table
from rexbench.plot import Panel

WORKERS = 4
FORMS = {"delta": (), "no_delta": (NO_DELTA,), "no copies": (NO_COPIES,)}
# What counts as falling with |Δ|.
FALL = 10.0

TOTALS = f"""\
One run each of PageRank on {WORKERS} workers. Bytes include the copies sent to replicas, except in
"no copies", which is delta with `rex.replication = 1`. A fall is the sum over the first tenth of
the iterations, divided by that over the last tenth."""


def report(bench: Bench) -> str:
    runs = {
        form: bench.at_least_once(Setup(bench.pagerank, WORKERS, settings))[0]
        for form, settings in FORMS.items()
    }
    changed = {
        form: [(one.number, float(one.changed)) for one in runs[form].iterations]
        for form in ("delta", "no_delta")
    }
    sent = {
        form: [(one.number, one.bytes_sent / 1e6) for one in trial.iterations]
        for form, trial in runs.items()
    }
    panels = [Panel("pagerank: rows changed, |Δ|", changed), Panel("pagerank: MB sent", sent)]
    return (
        table(TOTALS, [_total(form, trial, runs["delta"]) for form, trial in runs.items()])
        + table("Bytes sent in some of the iterations.", _samples(runs))
        + bench.draw("cluster-bytes.svg", "Rows changed and bytes sent in each iteration", panels)
    )


def _total(form: str, trial: Trial, delta: Trial) -> dict[str, object]:
    fall = _fall([one.bytes_sent for one in trial.iterations])
    target = f"bytes fall at least {FALL:g}x: {fall.at_least(FALL)}"
    return {
        "run": form,
        "seconds": number(trial.requestor.seconds),
        "iterations": len(trial.iterations),
        "loop MB sent": number(trial.loop_bytes / 1e6),
        "over delta": Ratio.of(trial.loop_bytes, delta.loop_bytes),
        "fall in rows changed": _fall([one.changed for one in trial.iterations]),
        "fall in bytes": fall,
        "target": target if form == "delta" else ABSENT,
    }


def _fall(values: list[int]) -> Ratio:
    tenth = max(1, len(values) // 10)
    return Ratio.of(sum(values[:tenth]), max(1, sum(values[-tenth:])))


def _samples(runs: dict[str, Trial]) -> list[dict[str, object]]:
    last = min(len(trial.iterations) for trial in runs.values()) - 1
    return [
        {
            "iteration": runs["delta"].iterations[at].number,
            "rows changed": f"{runs['delta'].iterations[at].changed:,}",
            **{form: f"{trial.iterations[at].bytes_sent:,}" for form, trial in runs.items()},
        }
        for at in sorted({last * tenth // 10 for tenth in range(11)})
    ]

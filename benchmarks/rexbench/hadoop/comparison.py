"""Takes the runs, checks their answers against Hadoop's, and makes the table."""

import logging
import statistics
from collections.abc import Callable
from dataclasses import replace

from rexbench import answers, markdown
from rexbench.hadoop.engines import Engines, Outcome
from rexbench.jobs import PAGERANK, RANK_ERROR
from rexbench.markdown import Ratio
from rexbench.process import RunError

log = logging.getLogger(__name__)

# The same classes may only add in another order. The RQL program also has a tolerance.
ERRORS = {"Hadoop": 1e-9, "wrap": 1e-9, "no_delta": RANK_ERROR, "delta": RANK_ERROR}
TARGETS = {"wrap": 2, "delta": 50}


def measure(engines: Engines, repeats: int) -> dict[str, list[Outcome]]:
    """The engines take turns, so that a slow spell of the machine falls on them all."""
    # These fill the page cache, and compile REX's Java host.
    iterations = engines.rql("delta").iterations
    engines.wrap(0)
    # As in the paper, the MapReduce jobs are spared a test for convergence.
    starts: dict[str, Callable[[], Outcome]] = {
        "Hadoop": lambda: engines.hadoop(iterations),
        "wrap": lambda: engines.wrap(iterations),
        "no_delta": lambda: engines.rql("no_delta"),
        "delta": lambda: engines.rql("delta"),
    }
    outcomes: dict[str, list[Outcome]] = {name: [] for name in starts}
    for _ in range(repeats):
        for name, start in starts.items():
            log.info("%s", name)
            outcome = start()
            log.info("  %.3f s, %d iterations", outcome.run.seconds, outcome.iterations)
            outcomes[name].append(outcome)
            problem = replace(PAGERANK, referee="Hadoop", relative_error=ERRORS[name])
            if wrong := answers.difference(problem, outcome.ranks, outcomes["Hadoop"][0].ranks):
                raise RunError(f"{name}: {wrong}")
    return outcomes


def report(outcomes: dict[str, list[Outcome]]) -> str:
    seconds = {
        name: statistics.median(outcome.run.seconds for outcome in runs)
        for name, runs in outcomes.items()
    }
    rows: list[dict[str, object]] = []
    for name, runs in outcomes.items():
        ratio, target = Ratio.of(seconds["Hadoop"], seconds[name]), TARGETS.get(name)
        rows.append(
            {
                "run": name,
                "iterations": runs[0].iterations,
                "seconds": markdown.number(seconds[name]),
                "against Hadoop": ratio,
                "target": f"{target}x: {ratio.at_least(target)}" if target else "",
            }
        )
    return markdown.table("PageRank, from a text file to a text file.", rows)

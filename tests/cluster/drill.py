"""The long fault drill. It prints a Markdown table, and fails if any trial does.

REX_BIN=target/debug/rex python tests/cluster/drill.py --faults 100 --seed 1
"""

import argparse
import itertools
import os
import sys
import tempfile
import traceback
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from random import Random

# As pytest.ini does for the tests.
sys.path += [str(Path(__file__).resolve().parents[1] / name) for name in ("python", "server")]

from namespaces import why_no_namespaces
from schedules import SCHEDULES, vary
from trials import Outcome, Trial, Trials
from workloads import WORKLOADS

COLUMNS = [
    "runs",
    "faults",
    "resumed",
    "started over",
    "no effect",
    "strata repeated",
    "failed runs",
]


def plan(kinds: list[str], seed: int) -> Iterator[tuple[str, Trial]]:
    """Every kind in turn. In as many rounds as there are workloads, each kind meets them all."""
    workloads = list(WORKLOADS)
    for turn in itertools.count():
        for kind in kinds:
            chance = Random(f"{seed} {turn} {kind}")
            workload = workloads[(seed + turn + list(SCHEDULES).index(kind)) % len(workloads)]
            yield kind, vary(SCHEDULES[kind](workload, chance), chance)


def count(outcome: Outcome) -> Counter:
    counts = Counter({"faults": len(outcome.struck), "strata repeated": outcome.repeated})
    for _, address in outcome.struck:
        if address not in outcome.lost:
            counts["no effect"] += 1
        elif "Resuming" in outcome.notices.partition(address)[2]:
            counts["resumed"] += 1
        else:
            counts["started over"] += 1
    return counts


def table(tallies: dict[str, Counter]) -> str:
    rows = [*tallies.items(), ("all", sum(tallies.values(), Counter()))]
    lines = [
        ["drill", *COLUMNS],
        ["---", *["--:"] * len(COLUMNS)],
        *([kind, *(str(counts[column]) for column in COLUMNS)] for kind, counts in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=100, help="stop after at least this many")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", metavar="TEXT", help="drills whose name has this")
    options = parser.parse_args()
    if "REX_BIN" not in os.environ:
        parser.error("REX_BIN must name the rex binary")
    kinds = [kind for kind in SCHEDULES if options.only in kind]
    if reason := why_no_namespaces():
        print(f"Leaving out partitions, since {reason}", file=sys.stderr)
        kinds = [kind for kind in kinds if not kind.startswith("partition")]
    if not kinds:
        parser.error(f"no drill's name has '{options.only}'")

    tallies, faults = defaultdict(Counter), 0
    with tempfile.TemporaryDirectory() as folder:
        trials = Trials(Path(folder))
        for kind, trial in plan(kinds, options.seed):
            if faults >= options.faults:
                break
            print(f"{faults}/{options.faults}: {trial.workload}, {kind}", file=sys.stderr)
            try:
                counts = count(trials.check(trial))
            except AssertionError:
                print(trial, traceback.format_exc(), sep="\n", file=sys.stderr)
                failures = sum(fault.action != "wake" for fault in trial.faults)
                counts = Counter({"faults": failures, "failed runs": 1})
            tallies[kind].update(counts, runs=1)
            faults += counts["faults"]
    print(table(tallies))
    return int(any(counts["failed runs"] for counts in tallies.values()))


if __name__ == "__main__":
    sys.exit(main())

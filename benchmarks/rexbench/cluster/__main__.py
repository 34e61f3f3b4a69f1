"""Runs the chosen sections. The report goes to stdout, and progress to stderr."""

import logging
import signal
import sys
import tempfile
from pathlib import Path

from rexbench import machine
from rexbench.cluster import options
from rexbench.cluster.bench import Bench
from rexbench.cluster.sections import SECTIONS
from rexbench.folders import CACHE
from rexbench.process import RunError


def main() -> int:
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    # The workers would outlive a process that ended without unwinding.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    settings, names = options.parse()
    CACHE.mkdir(parents=True, exist_ok=True)
    has_failed = False
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        bench = Bench(settings, Path(scratch))
        print(
            f"Machine: {machine.describe()}.\n"
            f"R-MAT scale {settings.scale}, {bench.pagerank.dataset.rows():,} edges, "
            f"median of {settings.repeats}. Each run has fresh workers, of one thread each.\n",
            flush=True,
        )
        for name in names:
            try:
                report = SECTIONS[name].report(bench)
            except RunError as error:
                report, has_failed = f"**Error** in {error}\n\n", True
            print(f"## {SECTIONS[name].title}\n\n{report}", end="", flush=True)
    if not has_failed:
        print("Every answer was the same as that of one process.")
    return 1 if has_failed else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)

"""Runs the comparison. The report goes to stdout, and progress to stderr."""

import logging
import sys
import tempfile
from pathlib import Path

import pyarrow.parquet as pq

from rexbench import machine
from rexbench.folders import CACHE
from rexbench.hadoop import comparison, options
from rexbench.hadoop.engines import Engines
from rexbench.jobs import LINKS, catalogue
from rexbench.process import RunError


def main() -> int:
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    settings = options.parse()
    graph = catalogue(settings.scale)["pagerank"].dataset
    edges = pq.read_table(graph.tables()["edges"], columns=list(LINKS))
    print(
        f"Machine: {machine.describe()}.\n"
        f"R-MAT scale {settings.scale}, {len(edges):,} edges, {settings.threads} threads, "
        f"median of {settings.repeats}.\n",
        flush=True,
    )
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        try:
            outcomes = comparison.measure(Engines(settings, edges, Path(scratch)), settings.repeats)
        except RunError as error:
            print(f"**Error** in {error}")
            return 1
    print(f"{comparison.report(outcomes)}Every answer agreed with Hadoop's.")
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)

"""Runs the chosen sections. The report goes to stdout, and progress to stderr."""

import logging
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from rexbench import machine, options
from rexbench.bench import Bench, Settings
from rexbench.folders import CACHE
from rexbench.jobs import catalogue
from rexbench.sections import SECTIONS

PEER_PACKAGES = ("duckdb", "scipy", "scikit-learn", "datafusion")


def main() -> int:
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    chosen = options.parse()
    if chosen.generate_only:
        _generate(chosen)
        return 0
    CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        bench = Bench(chosen.settings, Path(scratch))
        print(_preamble(chosen.settings), flush=True)
        for name, jobs in chosen.jobs_by_section.items():
            section = SECTIONS[name]
            print(f"## {section.title}\n\n{section.report(bench, jobs)}", end="", flush=True)
    if bench.reused:
        print(f"Saved by an earlier run: the figures for {', '.join(sorted(bench.reused))}.")
    for error in bench.errors:
        print(f"- **Error** in {error.splitlines()[0]}")
    if not bench.errors:
        print("Every run that finished gave the reference answer.")
    return 1 if bench.errors else 0


def _generate(chosen: options.Options) -> None:
    jobs = catalogue(chosen.settings.scale)
    names = [name for names in chosen.jobs_by_section.values() for name in names]
    for name in chosen.jobs_by_section.get("scale", []):
        names += [other for other in (f"{name}_large", f"{name}_quarter") if other in jobs]
    for dataset in {jobs[name].dataset.name: jobs[name].dataset for name in names}.values():
        print(f"{dataset.folder()}: {dataset.rows():,} rows, parameters {dataset.parameters()}")


def _preamble(settings: Settings) -> str:
    peers = ", ".join(f"{package} {version(package)}" for package in PEER_PACKAGES)
    return (
        f"Machine: {machine.describe()}.\n"
        f"Scale {settings.scale}, {settings.threads} threads, median of up to {settings.repeat}.\n"
        f"Peers: {peers}.\n"
        "The k-means points are drawn around places from GeoNames (CC BY).\n"
    )


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)

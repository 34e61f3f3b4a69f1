"""The command line."""

import argparse
import os
from pathlib import Path

from rexbench.cluster.bench import NO_DELTA_PATIENCE, Settings
from rexbench.cluster.sections import SECTIONS
from rexbench.folders import SOURCES
from rexbench.jobs import FULL_SCALE


def parse() -> tuple[Settings, list[str]]:
    """Gives the settings, and the names of the sections to run."""
    parser = _parser()
    given = parser.parse_args()
    if unknown := set(given.only) - set(SECTIONS):
        parser.error(f"no section is called {', '.join(sorted(unknown))}")
    if min(given.repeats, given.timeout) <= 0:
        parser.error("--repeats and --timeout must be above zero")
    if not 6 <= given.scale <= 24:
        parser.error("--scale must be from 6 to 24")
    if not (given.rex.is_file() and os.access(given.rex, os.X_OK)):
        parser.error(f"{given.rex} is not a program")
    settings = Settings(
        given.rex.absolute(), given.scale, given.repeats, given.timeout, given.plots
    )
    return settings, [name for name in SECTIONS if name in given.only or not given.only]


def _parser() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:<13}{section.title}" for name, section in SECTIONS.items())
    parser = argparse.ArgumentParser(
        prog="benchmarks/cluster",
        description="Prints Markdown tables of what REX costs on workers on this machine.\n"
        "Exits with 1 if a run fails or an answer is wrong; a missed target is only reported.",
        epilog=f"sections:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--rex", type=Path, default="rex", metavar="PATH", help="use this binary and build nothing")
    add(
        "--only",
        type=lambda text: text.split(","),
        action="extend",
        default=[],
        metavar="NAME,...",
        help="the sections to run",
    )
    add(
        "--scale",
        type=int,
        default=FULL_SCALE,
        metavar="N",
        help=f"R-MAT scale (default: {FULL_SCALE}; 10 is a quick check)",
    )
    add("--repeats", type=int, default=3, metavar="N", help="median of N runs (default: 3)")
    add(
        "--timeout",
        type=float,
        default=120,
        metavar="SECONDS",
        help=f"for a run; no_delta gets {NO_DELTA_PATIENCE} times as long (default: 120)",
    )
    add(
        "--plots",
        type=Path,
        default=SOURCES.parent / "docs",
        metavar="DIR",
        help="the folder for the SVG files (default: docs)",
    )
    return parser

"""The command line."""

import argparse
import os
from dataclasses import dataclass
from pathlib import Path

# Hadoop takes minutes even at this scale.
DEFAULT_SCALE = 17


@dataclass(frozen=True)
class Settings:
    rex: Path
    scale: int
    repeats: int
    threads: int
    timeout: float


def parse() -> Settings:
    parser = _parser()
    given = parser.parse_args()
    if min(given.repeats, given.threads, given.timeout) <= 0:
        parser.error("--repeats, --threads and --timeout must be above zero")
    if not 6 <= given.scale <= 24:
        parser.error("--scale must be from 6 to 24")
    if not (given.rex.is_file() and os.access(given.rex, os.X_OK)):
        parser.error(f"{given.rex} is not a program")
    return Settings(given.rex.absolute(), given.scale, given.repeats, given.threads, given.timeout)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="benchmarks/hadoop",
        description="Prints a Markdown table of PageRank on Hadoop's local runner, with the same\n"
        "classes in REX, and in RQL. It needs a JDK and Maven.\n"
        "Exits with 1 if a run fails or an answer is wrong; a missed target is only reported.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--rex", type=Path, default="rex", metavar="PATH", help="use this binary and build nothing")
    add(
        "--scale",
        type=int,
        default=DEFAULT_SCALE,
        metavar="N",
        help="R-MAT scale (default: %(default)s; 10 is a quick check)",
    )
    add("--repeats", type=int, default=3, metavar="N", help="median of N runs (default: 3)")
    add("--threads", type=int, default=os.cpu_count(), metavar="N", help="default: every core")
    add("--timeout", type=float, default=1800, metavar="SECONDS", help="for a run (default: 1800)")
    return parser

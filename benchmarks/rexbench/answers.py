"""Checks an engine's answer against the referee's."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rexbench import duckdb_tuning
from rexbench.folders import CACHE, cached_folder
from rexbench.jobs import Job, Problem
from rexbench.peer_runs import run_peer
from rexbench.process import NO_TIMEOUT

log = logging.getLogger(__name__)

VERTEX_COLUMNS = ("id", "via", "label")


def disagreement(job: Job, answer: Path, threads: int) -> str | None:
    """Says what is wrong with the answer, if anything."""
    actual = pq.read_table(answer)
    if job.dataset.coding and job.dataset.original:
        decode = job.dataset.coding.decode
        names = actual.column_names
        columns = [decode(actual[n]) if n in VERTEX_COLUMNS else actual[n] for n in names]
        actual = pa.table(columns, names=names)
        job = replace(job, dataset=job.dataset.original)

    if wrong := difference(job.problem, actual, pq.read_table(_reference(job, threads))):
        return wrong
    return _false_predecessors(job, actual) if "via" in actual.column_names else None


def difference(problem: Problem, actual: pa.Table, expected: pa.Table) -> str | None:
    """Says how the rows differ from the referee's, if they do."""
    if missing := set(expected.column_names) - set(actual.column_names):
        return f"no column {', '.join(sorted(missing))}"
    if len(actual) != len(expected):
        return f"{len(actual)} rows where {problem.referee} has {len(expected)}"
    ours, theirs = (_in_key_order(table, problem) for table in (actual, expected))
    for name in expected.column_names:
        error = 0.0 if name in problem.keys else problem.relative_error
        if wrong := _count_differences(ours[name], theirs[name], error):
            return f"{wrong} values of {name} differ from {problem.referee}'s"
    return None


def _reference(job: Job, threads: int) -> Path:
    """Kept between runs, so that REX is checked even when it runs alone."""
    referee = job.problem.referee

    def solve(folder: Path) -> None:
        log.info("  asking %s for the reference answer", referee)
        form = duckdb_tuning.forms(job)[0].stem if referee == "duckdb" else ""
        run_peer(referee, job, threads, NO_TIMEOUT, folder / "answer.parquet", form)

    folder = CACHE / "references" / f"{job.problem.name}-{job.dataset.name}"
    return cached_folder(folder, solve) / "answer.parquet"


def _in_key_order(table: pa.Table, problem: Problem) -> pa.Table:
    # Arrow cannot sort the string views that DataFusion writes.
    fields = [f.with_type(pa.string()) if f.type == pa.string_view() else f for f in table.schema]
    return table.cast(pa.schema(fields)).sort_by([(key, "ascending") for key in problem.keys])


def _count_differences(actual: pa.Array, expected: pa.Array, relative_error: float) -> int:
    ours, theirs = actual.to_numpy(), expected.to_numpy()
    agree = np.isclose(ours, theirs, rtol=relative_error) if relative_error else ours == theirs
    # NumPy has NULL as NaN.
    are_null = pc.and_(actual.is_null(), expected.is_null()).to_numpy(zero_copy_only=False)
    return int(np.count_nonzero(~(agree | are_null)))


def _false_predecessors(job: Job, paths: pa.Table) -> str | None:
    """Paths may tie, so any predecessor is right whose edge accounts for the distance."""
    paths = paths.select(["id", "via", "dist"])
    paths = paths.cast(pa.schema([(name, pa.int64()) for name in paths.column_names]))
    predecessors = pa.table({"via": paths["id"], "via_dist": paths["dist"]})
    claims = paths.join(predecessors, "via", join_type="inner")
    edges = pq.read_table(job.dataset.tables()["edges"])
    steps = edges.join(claims, ["src", "dst"], ["via", "id"], join_type="inner")
    tight = steps.filter(pc.field("via_dist") + pc.field("weight") == pc.field("dist"))
    # Only the source has no predecessor.
    wrong = len(paths) - 1 - len(tight)
    return f"{wrong} predecessors are on no shortest path" if wrong else None

"""Times queries with each part of the optimizer on and off, and checks that their rows are equal.

Run it with a Python that has the release wheel.
"""

import argparse
import itertools
import statistics
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

import rex
from rexbench.folders import QUERIES
from rexbench.markdown import Ratio, number, table

Row = dict[str, object]

RANDOM = np.random.default_rng(1)
PROGRAMS = ("pagerank", "shortest_paths", "kmeans")


class Total(rex.batch.AggregateHandler):
    """`sum`, over batches, for rows that are only ever added."""

    in_types = {"n": int}  # noqa: RUF012
    out_types = {"total": int}  # noqa: RUF012
    composable = True

    def start(self) -> dict[str, Any]:
        return {"sums": np.zeros(0, np.int64)}

    def update(self, state: dict[str, Any], deltas: rex.batch.Deltas) -> None:
        sums = np.pad(state["sums"], (0, deltas.group_count - len(state["sums"])))
        np.add.at(sums, np.asarray(deltas.groups), np.asarray(deltas.rows[0]))
        state["sums"] = sums

    def result(self, state: dict[str, Any], groups: pa.Array) -> rex.batch.Emitted:
        return groups, [state["sums"][np.asarray(groups)]]

    def multiply(self, row: tuple[int], count: int) -> tuple[int]:
        return (row[0] * count,)


class Bench:
    def __init__(self, repeats: int) -> None:
        self.repeats = repeats
        self.con = rex.connect(progress=False)
        self.calls = 0

    def table(self, name: str, rows: int, **bounds: int) -> None:
        """Each column has random integers below its bound."""
        self.con.register(name, {key: RANDOM.integers(0, top, rows) for key, top in bounds.items()})

    def run(self, query: str, setting: str, is_on: bool) -> tuple[float, pa.Table]:
        self.con.sql(f"SET rex.optimizer.{setting} = {is_on}")
        self.calls, started = 0, time.perf_counter()
        rows = self.con.sql(query).to_arrow()
        seconds = time.perf_counter() - started
        self.con.sql(f"RESET rex.optimizer.{setting}")
        return seconds, rows

    def off_and_on(self, query: str, setting: str) -> tuple[float, float]:
        """The median seconds of each. They take turns."""
        turns = [self.run(query, setting, on) for _ in range(self.repeats) for on in (False, True)]
        if any(rows != turns[0][1] for _, rows in turns):
            sys.exit(f"{setting} changes the rows of {query}")
        off, on = (statistics.median(seconds for seconds, _ in turns[at::2]) for at in (0, 1))
        return off, on

    def row(self, name: str, query: str, setting: str) -> Row:
        off, on = self.off_and_on(query, setting)
        return {"query": name, "off": number(off), "on": number(on), "gain": Ratio.of(off, on)}


def join_orders(bench: Bench) -> Iterator[Row]:
    bench.table("member", 1_000_000, person=100_000, club=20_000)
    bench.table("event", 200_000, club=20_000, topic=50_000)
    bench.table("speaker", 1_000, topic=50_000, person=100_000)
    links = ["t.id = member.person", "member.club = event.club", "event.topic = speaker.topic"]
    for order in itertools.permutations(["t", "member", "event", "speaker"]):
        joins = order[0]
        for at, name in enumerate(order[1:], start=1):
            on = [link for link in links if _joins(link, name, order[:at])]
            joins = f"{joins} JOIN {name} ON {on[0]}" if joins and on else ""
        # The first two may change places without changing the plan.
        if joins and order[0] > order[1]:
            query = f"""WITH t (id, n) AS (SELECT value, value FROM range(100000))
                UNION UNTIL FIXPOINT BY id OR AFTER 10 ITERATIONS (
                  SELECT speaker.person, sum(n) % 1000 FROM {joins} GROUP BY 1)
                SELECT sum(n) FROM t"""
            yield bench.row(", ".join(order), query, "join_order")


def _joins(link: str, name: str, earlier: tuple[str, ...]) -> bool:
    ends = {end.partition(".")[0] for end in link.split(" = ")}
    return name in ends and bool(ends & set(earlier))


def functions(bench: Bench) -> Iterator[Row]:
    def slow(numbers: pa.Array) -> list[int]:
        bench.calls += len(numbers)
        return [sum(range(n % 7 + 200)) for n in numbers.to_pylist()]

    def quick(numbers: pa.Array) -> pa.Array:
        bench.calls += len(numbers)
        return numbers

    for function in (slow, quick):
        bench.con.create_function(function.__name__, function, [int], int, deterministic=True)
    bench.table("t", 200_000, id=2**60, percent=100, kind=50)
    bench.table("large", 10_000_000, id=2**60)
    for name, query, setting in [
        (
            "a slow condition before a 1% one",
            "t WHERE slow(id) % 2 = 0 AND percent = 7",
            "predicate_order",
        ),
        ("50 distinct arguments", "t WHERE slow(kind) % 2 = 0", "function_cache"),
        ("no argument twice, slow", "t WHERE slow(id) % 2 = 0", "function_cache"),
        ("no argument twice, quick, 10M rows", "large WHERE quick(id) % 2 = 0", "function_cache"),
    ]:
        yield bench.row(name, f"SELECT count(*) FROM {query}", setting) | {"calls": bench.calls}


def aggregates(bench: Bench) -> Iterator[Row]:
    bench.con.register_handler(Total)
    for shape, rows, keys in [
        ("many to many", 200_000, 1_000),
        ("nearly unique", 2_000_000, 2_000_000),
    ]:
        bench.table("a", rows, k=keys, g=10)
        bench.table("b", rows, k=keys, n=1_000)
        for measure in ("sum", "Total"):
            query = f"SELECT g, {measure}(n) FROM a JOIN b USING (k) GROUP BY g ORDER BY g"
            yield bench.row(f"{measure}, {shape}", query, "pre_aggregation")


def planning(bench: Bench) -> Iterator[Row]:
    bench.table("edges", 1_000_000, src=100_000, dst=100_000, weight=255)
    points = {"id": np.arange(1_000_000), "x": RANDOM.random(1_000_000)}
    bench.con.register("points", points | {"y": RANDOM.random(1_000_000)})
    for name in PROGRAMS:
        text = (QUERIES.parents[1] / "examples" / f"{name}.rql").read_text()
        params = {key: 3 for key in ("source", "k") if f"${key}" in text}
        times = []
        for _ in range(5 * bench.repeats):
            started = time.perf_counter()
            bench.con.sql(f"EXPLAIN {text}", params).to_arrow()
            times.append(time.perf_counter() - started)
        yield {"program": name, "ms": number(1000 * statistics.median(times))}


SECTIONS = {
    join_orders: "Seconds of a step that joins four tables, as written and as ordered.",
    functions: "Seconds with Python functions, and the rows that those get with the optimizer on.",
    aggregates: "Seconds of a group-by over a join.",
    planning: "The whole of EXPLAIN.",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[section.__name__ for section in SECTIONS])
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    for section, caption in SECTIONS.items():
        if options.only in (None, section.__name__):
            print(table(caption, list(section(Bench(options.repeats)))), end="", flush=True)


if __name__ == "__main__":
    main()

"""The four ways to run PageRank. Each reads one text file of edges, and writes ranks as text."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
from pyarrow import csv

from rexbench import process
from rexbench.folders import QUERIES
from rexbench.hadoop import java
from rexbench.hadoop.options import Settings
from rexbench.rex_runs import read_stats

# Hadoop's sort buffer takes 33 bytes for a share of rank and 8 for a link, and spills when it is
# 80% full. Its first job writes two records for each edge.
SORT_BYTES_PER_EDGE = 100
LEAST_SORT_MEGABYTES, MOST_SORT_MEGABYTES = 4, 2047


@dataclass(frozen=True)
class Outcome:
    run: process.Run
    iterations: int
    ranks: pa.Table


class Engines:
    def __init__(self, settings: Settings, edges: pa.Table, scratch: Path) -> None:
        self._settings = settings
        self._edge_count = len(edges)
        self._edges = scratch / "edges.tsv"
        self._output = scratch / "output"
        self._stats = scratch / "stats.jsonl"
        self._classpath = java.build(scratch / "classes")
        csv.write_csv(edges, self._edges, csv.WriteOptions(include_header=False, delimiter="\t"))

    def hadoop(self, iterations: int) -> Outcome:
        threads = self._settings.threads
        wanted = SORT_BYTES_PER_EDGE * self._edge_count // threads >> 20
        tuning = {
            # A map task sorts once, and a reduce task keeps what it fetches in memory.
            "mapreduce.task.io.sort.mb": min(
                max(wanted, LEAST_SORT_MEGABYTES), MOST_SORT_MEGABYTES
            ),
            "mapreduce.reduce.input.buffer.percent": 1.0,
            "io.file.buffer.size": 1 << 17,
        }
        command = [java.tool("java"), "-XX:+UseParallelGC", "-cp", self._classpath]
        command += ["jobs.PageRankDriver", *(f"-D{name}={value}" for name, value in tuning.items())]
        command += map(str, (self._edges, self._output, iterations, threads))
        shutil.rmtree(self._output, ignore_errors=True)
        return Outcome(self._run(command), iterations, self._ranks())

    def wrap(self, iterations: int) -> Outcome:
        arguments = ["--classpath", self._classpath, "-p", f"iterations={iterations}"]
        arguments += ["-t", f"links={self._edges}", "--read", "links.format=lines"]
        return self._rex(java.EXAMPLE / "pagerank.rql", arguments)

    def rql(self, mode: str) -> Outcome:
        arguments = ["--set", f"rex.mode={mode}", "-t", f"edges(src,dst)={self._edges}"]
        return self._rex(QUERIES / "pagerank.rql", arguments)

    def _rex(self, program: Path, arguments: list[str]) -> Outcome:
        shutil.rmtree(self._output, ignore_errors=True)
        self._output.mkdir()
        self._stats.write_text("")
        command = [str(self._settings.rex), "--threads", str(self._settings.threads), *arguments]
        command += ["--stats", str(self._stats), "-o", str(self._output / "part-0.txt")]
        run = self._run([*command, str(program)])
        iterations = max((line.number for line in read_stats(self._stats)), default=0)
        return Outcome(run, iterations, self._ranks())

    def _run(self, command: list[str]) -> process.Run:
        return process.run(command, self._settings.threads, self._settings.timeout)

    def _ranks(self) -> pa.Table:
        names, tabs = csv.ReadOptions(column_names=["id", "rank"]), csv.ParseOptions(delimiter="\t")
        parts = self._output.glob("part-*")
        return pa.concat_tables(csv.read_csv(part, names, tabs) for part in parts)

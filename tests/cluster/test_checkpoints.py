"""`--checkpoint`, on one machine and on a cluster."""

import json
import os
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

import pytest

from answers import assert_same, tuples
from heat import HEAT, heat, levels, random_edges, table
from serving import eventually
from workers import Cluster, Job

EDGES = random_edges()
EXAMPLES = Path(__file__).parents[2] / "examples"


@dataclass
class Batch:
    """One command, which can be run again and again."""

    on: Cluster
    folder: Path
    arguments: list

    def start(self, *more, **options) -> Job:
        return self.on.start(*self.arguments, "--checkpoint", self.folder, *more, **options)

    def stop_at(self, *iterations: int) -> None:
        """Each run leaves at least one more part, since its first iteration is always saved."""
        for limit in iterations:
            assert "rex.max_iterations" in self.start(f"--set=rex.max_iterations={limit}").failure()

    def parts(self) -> list[Path]:
        return sorted(self.folder.glob("*.part"))


def iteration_of(part: Path) -> int:
    return int(part.stem.rpartition("-")[2])


def resumed_from(job: Job) -> int:
    """What it says, after checking that it did go on from there."""
    (said,) = re.findall(r"^Resuming \w+ from iteration (\d+), saved in ", job.errors, re.M)
    assert job.stats()[0]["iteration"] == int(said) + 1
    return int(said)


@pytest.fixture(params=["alone", "cluster"])
def batch(request, tmp_path) -> Batch:
    arguments = [table(tmp_path / "edges.csv", EDGES), "-c", HEAT, "-p", "n=3"]
    return Batch(request.getfixturevalue(request.param), tmp_path / "saved", arguments)


one_machine_only = pytest.mark.parametrize("batch", ["alone"], indirect=True)


def test_one_machine_resumes_after_kill(alone, tmp_path):
    batch = Batch(alone, tmp_path / "saved", [table(tmp_path / "e.csv", EDGES), "-c", heat(1000)])
    # Its statistics go to a pipe that nobody reads, so the loop cannot end before it is killed.
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)):
        alone.jobs.append(Job(*batch.arguments, "--checkpoint", batch.folder, stats=pipe))
        eventually(batch.parts)
        alone.jobs[-1].kill()
    last, job = iteration_of(batch.parts()[-1]), batch.start()
    assert tuples(job.rows()) == levels(EDGES, 1000)
    assert resumed_from(job) == last
    assert list(batch.folder.iterdir()) == []


@pytest.mark.parametrize("survivors", [3, 1])
def test_a_cluster_resumes_after_everything_is_killed(start_cluster, tmp_path, survivors):
    cluster = start_cluster(3, pause_at=["iteration:3"])
    batch = Batch(cluster, tmp_path / "saved", [table(tmp_path / "e.csv", EDGES), "-c", heat(3)])
    job = batch.start()
    cluster.workers[0].wait_until_paused("iteration:3")
    for process in (job, *cluster.workers):
        process.kill()
    for worker in cluster.workers[:survivors]:
        worker.restart()
    last, job = iteration_of(batch.parts()[-1]), batch.start()
    assert tuples(job.rows()) == levels(EDGES, 3)
    assert resumed_from(job) == last
    assert list(batch.folder.iterdir()) == []


@pytest.mark.parametrize(
    "arguments",
    [
        "run pagerank -p tolerance=2 -p iterations=3",
        "run sssp -p source=home",
        "listing1_pagerank.rql -p threshold=0.1",
        "listing3_kmeans.rql -p k=6",
        "kmeans.rql -p k=6 --set rex.mode=no_delta",
    ],
)
def test_an_algorithm_resumes_to_the_same_rows(batch, alone, monkeypatch, arguments):
    monkeypatch.chdir(EXAMPLES)
    name = "points=points.csv" if "kmeans" in arguments else "edges=links.csv"
    batch.arguments = [*arguments.split(), "-t", name]
    undisturbed = alone.start(*batch.arguments)
    batch.stop_at(1)
    job = batch.start()
    assert_same(job.rows(), undisturbed.rows())
    assert resumed_from(job) == 1
    assert job.stats()[-1]["iteration"] == undisturbed.stats()[-1]["iteration"]


def test_a_loop_that_had_ended_is_not_run_again(batch):
    first = heat(2).replace("heat", "early") + " SELECT * FROM early"
    batch.arguments = ["-c", f"CREATE TABLE kept AS {first}", *batch.arguments, "-c", "FROM kept"]
    batch.stop_at(2)
    job = batch.start()
    assert tuples(job.rows()) == sorted(levels(EDGES, 3) + levels(EDGES, 2))
    assert {line["fixpoint"] for line in job.stats()} == {"heat"}


def test_another_query_or_input_is_refused_by_name(batch, tmp_path):
    batch.stop_at(1)
    saved = {path: path.read_bytes() for path in batch.folder.iterdir()}
    for more, difference in [
        (["-c", "SELECT 42"], "did not have `SELECT 42`"),
        (["-p", "n=4"], "did not have `-p n=4`"),
        (["--set", "rex.mode=no_delta"], "did not have `--set rex.mode=no_delta`"),
    ]:
        message = batch.start(*more).failure()
        assert f"the checkpoint in {batch.folder} is of another query: it {difference}" in message
    table(tmp_path / "edges.csv", EDGES[1:])
    assert f"{tmp_path / 'edges.csv'} has changed" in batch.start().failure()
    assert {path: path.read_bytes() for path in batch.folder.iterdir()} == saved


def test_a_change_that_keeps_a_files_size_and_time_is_refused(batch, tmp_path):
    batch.stop_at(1)
    path = tmp_path / "edges.csv"
    before = path.stat()
    table(path, [(dst, src) for src, dst in EDGES])
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "is of other inputs" in batch.start().failure()


def test_a_replaced_stored_table_is_refused_by_name(cluster, tmp_path):
    edges = table(tmp_path / "e.csv", EDGES).replace("edges=", "file=")
    store = [edges, "-c", "CREATE OR REPLACE TABLE edges PARTITIONED BY (src) AS FROM file"]
    batch = Batch(cluster, tmp_path / "saved", ["-c", heat(3)])
    cluster.rows(*store)
    batch.stop_at(1, 2)
    assert iteration_of(batch.parts()[-1]) == 2
    cluster.rows(*store)
    message = batch.start().failure()
    cluster.rows("-c", "DROP TABLE edges")
    assert re.search("is of other inputs: .*edges.* has changed", message)


@one_machine_only
def test_a_checkpoint_of_one_machine_is_refused_on_a_cluster(batch, cluster):
    batch.stop_at(1)
    batch.on = cluster
    assert "was written on one machine, not on a cluster" in batch.start().failure()


def tear(data: bytes) -> bytes:
    return data[: len(data) // 2]


def flip(data: bytes) -> bytes:
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize("damage", [tear, flip])
def test_a_damaged_part_falls_back_to_the_one_before(batch, damage):
    batch.stop_at(1, 2)
    *_, good, bad = batch.parts()
    bad.write_bytes(damage(bad.read_bytes()))
    job = batch.start()
    assert tuples(job.rows()) == levels(EDGES, 3)
    assert f"{bad.name} in {batch.folder} is damaged" in job.errors
    assert resumed_from(job) == iteration_of(good)


def test_with_no_good_part_the_loop_begins_again(batch):
    batch.stop_at(1)
    for part in batch.parts():
        part.write_bytes(b"")
    job = batch.start()
    assert tuples(job.rows()) == levels(EDGES, 3)
    assert "No checkpoint of heat is whole" in job.errors
    assert len(job.stats()) == 3


def test_a_part_holds_only_changes_and_needs_the_one_before(batch):
    sql = """WITH t (k, n) AS (SELECT value, 0 FROM range(5000))
             UNION UNTIL FIXPOINT BY k OR AFTER 2 ITERATIONS (
               SELECT k + 1, 1 FROM t WHERE k = 0 OR n = 1)
             SELECT count(*) AS rows, sum(n) AS n FROM t"""
    # A loop's last iteration is always saved, and the failure after it keeps the files.
    batch.arguments = ["-c", sql, "-c", "SELECT error('stop')"]

    def notices() -> str:
        finished = batch.start().finished()
        assert json.loads(finished.stdout) == {"rows": 5000, "n": 2}
        return finished.stderr

    assert "Resuming" not in notices()
    whole, changes = batch.parts()
    assert changes.stat().st_size < whole.stat().st_size / 5
    assert "Resuming t from iteration 2" in notices()
    whole.unlink()
    assert "No checkpoint of t is whole" in notices()


@one_machine_only
@pytest.mark.parametrize("pattern", ["rex-job.json", "rex-loop-1.json", "*.part"])
def test_a_later_format_version_is_refused(batch, pattern):
    batch.stop_at(1)
    (path,) = batch.folder.glob(pattern)
    if path.suffix == ".json":
        path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 2}))
    else:
        data = b"REXC" + (2).to_bytes(4, "little") + path.read_bytes()[8:-4]
        path.write_bytes(data + zlib.crc32(data).to_bytes(4, "little"))
    assert "has format version 2, and this release reads version 1" in batch.start().failure()


@one_machine_only
def test_success_removes_only_the_checkpoints_files(batch):
    batch.folder.mkdir()
    (own := batch.folder / "notes.part").write_text("mine")
    assert tuples(batch.start().rows()) == levels(EDGES, 3)
    assert list(batch.folder.iterdir()) == [own]


@one_machine_only
def test_an_unusable_folder_is_refused_before_the_run(batch):
    batch.folder.write_text("a file")
    job = batch.start()
    assert f"cannot use {batch.folder} for checkpoints" in job.failure()
    assert job.stats() == []

"""Tables and checkpoints in S3."""

import io
from contextlib import closing

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from answers import operators, plan, tuples
from heat import as_csv, heat, levels, random_edges
from s3 import S3

EDGES = random_edges()


@pytest.fixture(scope="module")
def s3():
    with closing(S3()) as s3:
        yield s3


def parquet(edges) -> bytes:
    pq.write_table(pa.table(list(zip(*edges, strict=True)), ["src", "dst"]), file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_workers_read_a_folder_with_their_own_credentials(s3, start_cluster, kind):
    for at in range(6):
        part = EDGES[at::6]
        s3.put(
            f"{kind}/part {at}.{kind}",
            parquet(part) if kind == "parquet" else as_csv(part).encode(),
        )
    s3.put(f"{kind}/_SUCCESS", b"done")
    cluster, names = start_cluster(0), {"first", "second", "third"}
    for name in names:
        cluster.add("--allow-read", f"s3://data/{kind}", environment=s3.environment(name))
    edges, options = (
        f"--table=edges=s3://data/{kind}/",
        {"environment": s3.environment("requestor")},
    )
    assert tuples(cluster.rows(edges, "-c", heat(1), **options)) == levels(EDGES, 1)
    assert s3.readers(f"{kind}/") >= names
    assert not operators(plan(cluster, heat(1), edges, **options), "UploadExec")


@pytest.mark.parametrize(
    ("caller", "allowed", "reason"),
    [
        ("worker", "s3://data/priv", "has no --allow-read for it"),
        ("worker", "s3://other", "has no --allow-read for it"),
        ("stranger", "s3://data", "cannot read it"),
    ],
)
def test_the_requestor_sends_what_a_worker_cannot_read(s3, start_cluster, caller, allowed, reason):
    s3.put("private/edges.csv", as_csv(EDGES).encode())
    cluster = start_cluster(2, "--allow-read", allowed, environment=s3.environment(caller))
    edges = "--table=edges=s3://data/private/edges.csv"
    options = {"environment": s3.environment("requestor")}
    assert tuples(cluster.rows(edges, "-c", heat(1), **options)) == levels(EDGES, 1)
    assert s3.readers("private/") == {"requestor"}
    assert reason in operators(plan(cluster, heat(1), edges, **options), "UploadExec")[0]


@pytest.mark.parametrize("place", ["alone", "cluster"])
def test_a_job_resumes_from_a_bucket(s3, request, place):
    s3.put("job/edges.csv", as_csv(EDGES).encode())
    command = [
        "-t",
        "edges=s3://data/job/edges.csv",
        "-c",
        heat(2),
        f"--checkpoint=s3://data/{place}",
    ]

    def start(*more):
        on = request.getfixturevalue(place)
        return on.start(*command, *more, environment=s3.environment("requestor"))

    assert "rex.max_iterations" in start("--set=rex.max_iterations=1").failure()
    assert f"{place}/rex-loop-1-0000000001.part" in s3.keys(place)
    job = start()
    assert tuples(job.rows()) == levels(EDGES, 2)
    assert f"Resuming heat from iteration 1, saved in s3://data/{place}" in job.errors
    assert s3.keys(place) == []

    assert "rex.max_iterations" in start("--set=rex.max_iterations=1").failure()
    s3.put("job/edges.csv", as_csv(EDGES[1:]).encode())
    assert "s3://data/job/edges.csv has changed" in start().failure()


@pytest.mark.parametrize(
    ("caller", "option", "message"),
    [
        ("requestor", "--table=t=s3://data/absent.csv", "no such file or folder"),
        ("stranger", "--table=t=s3://data/absent.csv", "403"),
        ("requestor", "--checkpoint=s3://absent/saved", "checkpoint in s3://absent/saved"),
        ("stranger", "--checkpoint=s3://data/saved", "checkpoint in s3://data/saved"),
    ],
)
def test_a_place_that_cannot_be_used_is_named(s3, alone, caller, option, message):
    assert message in alone.failure(option, "-c", "SELECT 1", environment=s3.environment(caller))


def test_results_are_written_to_a_bucket_whole_or_not_at_all(s3, alone):
    options = {"environment": s3.environment("requestor")}
    failing = "SELECT 1 / (50000 - value) AS n FROM range(60000)"
    for url in ("s3://data/out/a.parquet", "s3://data/out/a.csv"):
        for write in (
            lambda sql, url=url: ["-c", sql, "-o", url],
            lambda sql, url=url: ["-c", f"COPY ({sql}) TO '{url}'"],
        ):
            s3.put(url.removeprefix("s3://data/"), b"n\n1\n")
            assert "Divide by zero" in alone.failure(*write(failing), **options)
            read = [f"--table=t={url}", "-c", "SELECT n FROM t"]
            assert alone.rows(*read, **options) == [{"n": 1}]
            alone.rows(*write("SELECT 7 AS n"), **options)
            assert alone.rows(*read, **options) == [{"n": 7}]
    assert s3.keys("out") == ["out/a.csv", "out/a.parquet"]
    assert not s3.client.list_multipart_uploads(Bucket="data").get("Uploads")


def test_a_bucket_has_globs_hive_folders_and_untidy_text(s3, cluster):
    s3.put("hive/day=1/a.csv", "Title\n\nname;x\nZoë;0,5\n".encode("utf-16"))
    s3.put("hive/day=2/a.csv", b"name,x\nAl,2\n")
    s3.put("hive/day=2/notes.md", b"# Notes")
    command = ["--table=t=s3://data/hive/*/*.csv", "-c", "SELECT * FROM t"]
    rows = cluster.rows(*command, environment=s3.environment("requestor"))
    assert tuples(rows) == [("Al", 2.0, 2), ("Zoë", 0.5, 1)]


def test_a_name_that_ends_as_a_local_draft_does_is_read(s3, alone):
    s3.put("runs/first/a.csv", b"n\n1\n")
    s3.put("runs/run#2/a.csv", b"n\n2\n")
    command = ["--table=t=s3://data/runs/", "-c", "SELECT n FROM t"]
    assert tuples(alone.rows(*command, environment=s3.environment("requestor"))) == [(1,), (2,)]

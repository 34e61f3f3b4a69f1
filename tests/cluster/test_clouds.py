"""Tables, results and checkpoints in Google Cloud Storage and Azure Blob Storage."""

import io
import os
from contextlib import closing

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from answers import operators, plan, tuples
from clouds import Azure, Google
from heat import as_csv, heat, levels, random_edges

EDGES = random_edges()


@pytest.fixture(params=[Google, Azure])
def cloud(request, monkeypatch):
    """Every command inherits the mock's variables, and none that could lead to a real cloud."""
    for name in list(os.environ):
        if name.startswith(("GOOGLE_", "AZURE_")) or name == "SERVICE_ACCOUNT":
            monkeypatch.delenv(name)
    with closing(request.param()) as cloud:
        for name, value in {**cloud.environment(), "NO_PROXY": "127.0.0.1"}.items():
            monkeypatch.setenv(name, value)
        yield cloud


def parquet(edges) -> bytes:
    pq.write_table(pa.table(list(zip(*edges, strict=True)), ["src", "dst"]), file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("path", ["edges.parquet", "edges.csv", "parts", "parts/*/*.parquet"])
def test_a_file_a_folder_or_a_glob_is_a_table(cloud, alone, path):
    cloud.put("edges.parquet", parquet(EDGES))
    cloud.put("edges.csv", as_csv(EDGES).encode())
    cloud.put("parts/_SUCCESS", b"done")
    for at in range(5):
        cloud.put(f"parts/{at % 2}/Zoë & {at}.parquet", parquet(EDGES[at::5]))
    if "*" in path:
        cloud.put("parts/unmatched.parquet", parquet(EDGES))
    rows = alone.rows("-t", f"t={cloud.url}/{path}", "-c", "SELECT * FROM t")
    assert tuples(rows) == sorted(EDGES)


def test_workers_read_a_folder_themselves(cloud, start_cluster):
    for at in range(3):
        cloud.put(f"parts/{at}.parquet", parquet(EDGES[at::3]))
    cluster = start_cluster(2, "--allow-read", f"{cloud.url}/parts")
    edges = f"--table=edges={cloud.url}/parts/"
    assert tuples(cluster.rows(edges, "-c", heat(1))) == levels(EDGES, 1)
    assert not operators(plan(cluster, heat(1), edges), "UploadExec")


def test_an_external_table_is_read(cloud, alone):
    cloud.put("parts/a.parquet", parquet(EDGES))
    create = f"CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{cloud.url}/parts/'"
    assert tuples(alone.rows("-c", f"{create}; SELECT * FROM t")) == sorted(EDGES)


@pytest.fixture(params=["-o", "COPY"])
def write(request, cloud):
    """Gives the arguments that write a query's result to an object."""

    def arguments(sql: str, key: str) -> list[str]:
        url = f"{cloud.url}/{key}"
        if request.param == "-o":
            return ["-c", sql, "-o", url]
        return ["-c", f"COPY ({sql}) TO '{url}'"]

    return arguments


def test_a_result_is_written_whole_or_not_at_all(cloud, alone, write):
    cloud.put("out/a.parquet", b"old")
    failing = "SELECT 1 / (50000 - value) AS n FROM range(60000)"
    assert "Divide by zero" in alone.failure(*write(failing, "out/a.parquet"))
    assert cloud.objects == {"out/a.parquet": b"old"}
    alone.rows(*write("SELECT 7 AS n", "out/a.parquet"))
    assert pq.read_table(io.BytesIO(cloud.objects["out/a.parquet"])).to_pylist() == [{"n": 7}]
    assert (cloud.keys(), cloud.uploads) == (["out/a.parquet"], {})


def test_a_large_result_is_written_in_parts(cloud, alone, write):
    sql = "SELECT value AS n, repeat('x', 1000) AS x FROM range(17000) ORDER BY n"
    alone.rows(*write(sql, "large.csv"))
    lines = cloud.objects["large.csv"].decode().splitlines()
    assert lines == ["n,x", *(f"{n},{'x' * 1000}" for n in range(17000))]
    assert cloud.part_counts["large.csv"] > 1


def test_an_empty_result_is_written(cloud, alone, write):
    alone.rows(*write("SELECT * FROM range(3) WHERE value > 5", "empty.json"))
    assert cloud.objects == {"empty.json": b""}


@pytest.mark.parametrize("cloud", [Azure], indirect=True)
def test_an_account_s_containers_are_told_apart(cloud, alone):
    cloud.put("a.csv", b"n\n1\n")
    # The host only names the account: requests go to the mock's endpoint.
    host = "test.dfs.core.windows.net"
    table = ["-t", f"t=abfss://data@{host}/a.csv", "-c"]
    assert "absent" in alone.failure(*table, f"COPY t TO 'abfss://absent@{host}/b.csv'")
    assert cloud.keys() == ["a.csv"]
    alone.rows(*table, f"COPY t TO 'abfss://data@{host}/b.csv'")
    assert cloud.objects["b.csv"] == b"n\n1\n"


def test_a_job_resumes_and_then_removes_its_checkpoint(cloud, alone):
    cloud.put("job/edges.csv", as_csv(EDGES).encode())
    place = f"{cloud.url}/job"
    command = ["-t", f"edges={place}/edges.csv", "-c", heat(2), f"--checkpoint={place}"]
    assert "rex.max_iterations" in alone.failure(*command, "--set=rex.max_iterations=1")
    assert "job/rex-loop-1-0000000001.part" in cloud.objects
    job = alone.start(*command)
    assert tuples(job.rows()) == levels(EDGES, 2)
    assert f"Resuming heat from iteration 1, saved in {place}" in job.errors
    assert cloud.keys() == ["job/edges.csv"]


def test_a_place_that_cannot_be_used_is_named(cloud, alone):
    url, saved = f"{cloud.url}/absent.csv", f"{cloud.scheme}://absent/saved"
    missing = alone.failure("-t", f"t={url}", "-c", "SELECT 1")
    assert url in missing
    assert "no such file or folder" in missing
    assert f"checkpoint in {saved}" in alone.failure(f"--checkpoint={saved}", "-c", "SELECT 1")
    cloud.is_locked = True
    refused = alone.failure("-t", f"t={url}", "-c", "SELECT 1")
    assert url in refused
    assert "403 Forbidden" in refused

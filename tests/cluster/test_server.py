"""`rex serve --workers`, through the ADBC driver."""

from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest

from answers import tuples
from heat import HEAT, heat, levels, random_edges, table
from serving import ENDLESS, FAILURE, NO_ITERATION_LIMIT, TIMEOUT, Server, eventually, refusal, rows

EDGES = random_edges()


@pytest.fixture
def serve(tmp_path):
    servers = []

    def started(cluster, *arguments) -> Server:
        workers = ["--workers", ",".join(cluster.addresses)]
        servers.append(Server(*workers, *NO_ITERATION_LIMIT, *arguments, cwd=tmp_path))
        return servers[-1]

    yield started
    for server in servers:
        server.stop()


@pytest.fixture
def server(serve, cluster, tmp_path) -> Server:
    return serve(cluster, table(tmp_path / "edges.csv", EDGES))


def loads(connection) -> set[tuple]:
    return set(rows(connection, "SELECT queries, memory > 0 FROM workers()"))


def test_clients_run_loops_at_once_and_leave_nothing(server):
    def answer(iterations: int) -> list[tuple]:
        with server.connect() as connection:
            return sorted(rows(connection, HEAT.replace("$n", "?"), (iterations,)))

    with ThreadPoolExecutor() as pool:
        assert list(pool.map(answer, range(1, 4))) == [levels(EDGES, n) for n in range(1, 4)]
    with server.connect() as connection:
        assert "ClusterExec" in rows(connection, f"EXPLAIN {heat(1)}")[-1][-1]
        eventually(lambda: loads(connection) == {(0, False)})


def test_a_cancelled_loop_is_freed_while_its_requestor_lives(server):
    with server.connect() as own, server.connect() as other, own.cursor() as cursor:
        with ThreadPoolExecutor() as pool:
            reading = pool.submit(lambda: cursor.execute(ENDLESS).fetchall())
            try:
                eventually(lambda: reading.done() or server.loops())
                assert {queries for queries, _ in loads(other)} == {1}
            finally:
                cursor.adbc_cancel()
            with pytest.raises(FAILURE):
                reading.result(TIMEOUT)
        eventually(lambda: loads(other) == {(0, False)})


def test_ingested_rows_reach_the_workers(serve, cluster):
    with serve(cluster).connect() as connection, connection.cursor() as cursor:
        cursor.adbc_ingest("edges", pa.table(list(zip(*EDGES, strict=True)), ["src", "dst"]))
        assert sorted(rows(connection, heat(1))) == levels(EDGES, 1)


def test_a_session_sees_the_tables_that_others_store_and_drop(server, cluster):
    with server.connect() as connection:
        assert "not found" in refusal(connection, "FROM theirs")
        cluster.rows("-c", "CREATE TABLE theirs PARTITIONED BY (k) AS SELECT 1 AS k")
        assert rows(connection, "FROM theirs") == [(1,)]
        listed = connection.adbc_get_objects(table_name_filter="theirs").read_all()
        assert "'table_name': 'theirs'" in str(listed.to_pylist())
        rows(connection, "CREATE OR REPLACE TABLE theirs PARTITIONED BY (src) AS FROM edges")
        assert tuples(cluster.rows("-c", "FROM theirs")) == sorted(EDGES)
        cluster.rows("-c", "DROP TABLE theirs")
        assert "not found" in refusal(connection, "FROM theirs")


def test_workers_do_not_widen_what_a_client_may_read(serve, start_cluster, tmp_path):
    table(tmp_path / "edges.csv", EDGES)
    cluster = start_cluster(1, "--allow-read", tmp_path)
    with serve(cluster).connect() as connection:
        external = "CREATE EXTERNAL TABLE e (a INT, b INT) STORED AS CSV LOCATION 'edges.csv'"
        assert "does not let clients" in refusal(connection, f"{external}; FROM e")


def test_a_server_uses_a_worker_again_after_its_restart(serve, start_cluster, tmp_path):
    cluster = start_cluster(2)
    with serve(cluster, table(tmp_path / "edges.csv", EDGES)).connect() as connection:

        def workers_up() -> int:
            assert sorted(rows(connection, heat(1))) == levels(EDGES, 1)
            return rows(connection, "SELECT count(*) FROM workers() WHERE up")[0][0]

        assert workers_up() == 2
        cluster.workers[0].kill()
        assert workers_up() == 1
        cluster.workers[0].restart()
        eventually(lambda: workers_up() == 2)

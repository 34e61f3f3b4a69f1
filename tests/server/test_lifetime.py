"""Cancellation, disconnection, expiry and shutdown."""

import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from pyarrow import flight

from protocol import connect, query, read
from serving import ENDLESS, FAILURE, NO_ITERATION_LIMIT, TIMEOUT, eventually, refusal, rows

# Its index has no key to spill by, and so holds half of the memory limit below while it runs.
HEAVY = """WITH t (k, n) AS (SELECT 0, 0) UNION UNTIL FIXPOINT BY k {} (
             SELECT k, n + 1 FROM t, range(90000) WHERE value <= k * n)
           SELECT max(n) FROM t"""

CLIENT = """import sys, adbc_driver_flightsql.dbapi as adbc
adbc.connect(sys.argv[1], autocommit=True).cursor().execute(sys.argv[2]).fetchall()"""


def is_idle(server) -> bool:
    return psutil.Process(server.process.pid).cpu_percent(interval=0.3) < 10


@pytest.mark.parametrize("sql", [ENDLESS, f"CREATE TABLE never AS {ENDLESS} SELECT * FROM t"])
def test_a_loop_can_be_watched_and_cancelled(server, connection, sql):
    with connection.cursor() as cursor, ThreadPoolExecutor() as pool:
        reading = pool.submit(lambda: cursor.execute(sql).fetchall())
        ((name, iteration),) = eventually(server.loops)
        assert name == "t"
        eventually(lambda: server.loops()[0][1] > iteration)
        cursor.adbc_cancel()
        with pytest.raises(FAILURE):
            reading.result(TIMEOUT)
    eventually(lambda: not server.loops() and is_idle(server))
    assert "not found" in refusal(connection, "SELECT * FROM never")


def test_a_client_that_dies_frees_its_loop_and_memory(serve):
    server = serve("--memory-limit=2M", "--threads=1", *NO_ITERATION_LIMIT)
    brief = HEAVY.format("OR AFTER 2 ITERATIONS")
    client = subprocess.Popen([sys.executable, "-c", CLIENT, server.uri, HEAVY.format("")])
    with server.connect() as connection:
        try:
            eventually(server.loops)
            assert "Resources exhausted" in refusal(connection, brief)
        finally:
            client.kill()
            client.wait()
        eventually(lambda: not server.loops() and is_idle(server))
        assert rows(connection, brief) == [(2,)]


def test_an_idle_session_expires_and_says_so(serve):
    server = serve("--idle-timeout=1")
    with server.connect() as idle, server.connect() as busy, busy.cursor() as unused:
        rows(idle, "SET rex.mode = 'no_delta'")
        unused.execute("SELECT ? + 1", (1,)).fetchall()
        for _ in range(25):
            assert rows(busy, "SELECT 1") == [(1,)]
            time.sleep(0.1)
        assert "session has expired" in refusal(idle, "SELECT 1")
        with pytest.raises(FAILURE, match="prepared statement has expired"):
            unused.execute("SELECT ? + 1", (2,))


def test_sigterm_lets_a_running_query_end(server):
    with connect(server) as client:
        # It cannot end before it is read, as no buffer holds so many rows.
        (endpoint,) = client.get_flight_info(query("SELECT value FROM range(20000000)")).endpoints
        reader = client.do_get(endpoint.ticket)
        server.process.send_signal(signal.SIGTERM)

        def is_refused():
            try:
                read(client, query("SELECT 1"))
            except flight.FlightUnavailableError as error:
                return "shutting down" in str(error)

        eventually(is_refused)
        assert sum(chunk.data.num_rows for chunk in reader) == 20_000_000
        assert server.process.wait(TIMEOUT) == 0


@pytest.mark.parametrize("signals", [1, 2])
def test_draining_ends_at_its_limit_or_a_second_signal(serve, signals):
    server = serve(f"--drain-timeout={0.2 if signals == 1 else 9999}", *NO_ITERATION_LIMIT)
    client = subprocess.Popen(
        [sys.executable, "-c", CLIENT, server.uri, ENDLESS], stderr=subprocess.PIPE, text=True
    )
    eventually(server.loops)
    for number in [signal.SIGTERM, signal.SIGINT][:signals]:
        server.process.send_signal(number)
    assert "shutting down" in client.communicate(timeout=TIMEOUT)[1]
    assert server.process.wait(TIMEOUT) == 0

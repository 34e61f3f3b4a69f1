"""Connections with workers, each of them a process of the wheel's command."""

import importlib
import logging
import os
import queue
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import cloudpickle
import networkx as nx
import pandas as pd
import pyarrow.compute as pc
import pytest

import rex
import test_handlers
from rex import _shipping
from samples import ENDLESS, HOPS, by_key, edge_table, only, rows
from test_handlers import BatchMedian, BatchPRAgg, BatchShorter, Median, PRAgg, Shorter

# Generous, because the module may be unoptimised and the machine busy.
TIMEOUT = 120

# The workers cannot import these.
cloudpickle.register_pickle_by_value(sys.modules[__name__])
cloudpickle.register_pickle_by_value(test_handlers)


class Worker:
    def __init__(self, process):
        self.process = process
        self._lines = queue.SimpleQueue()
        self.reader = threading.Thread(target=self._read)
        self.reader.start()

    def _read(self):
        for line in self.process.stderr:
            self._lines.put(line)
        self._lines.put(None)

    def expect(self, pattern):
        skipped = []
        while (line := self._lines.get(timeout=TIMEOUT)) is not None:
            if found := re.search(pattern, line):
                return found
            skipped.append(line)
        raise AssertionError(f"the worker ended without {pattern!r}:\n{''.join(skipped)}")


@contextmanager
def running_worker(*options, threads=2, **variables):
    command = ["rex", "worker", "--listen", "127.0.0.1:0", f"--threads={threads}", *options]
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | variables, text=True, **pipes) as process:
        worker = Worker(process)
        try:
            worker.address = worker.expect(r"Listening on grpc(?:\+tls)?://(\S+)")[1]
            yield worker
        finally:
            process.kill()
            worker.reader.join()


@pytest.fixture(scope="module", autouse=True)
def no_token():
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("REX_CLUSTER_TOKEN", raising=False)
        yield


@pytest.fixture
def start():
    """Starts a worker for one test."""
    with ExitStack() as stack:
        yield lambda *options, **env: stack.enter_context(running_worker(*options, **env))


@pytest.fixture(scope="module")
def workers():
    with running_worker("--allow-python") as one, running_worker("--allow-python") as other:
        yield [one, other]


def connect(workers, **options):
    return rex.connect([worker.address for worker in workers], **options)


@pytest.fixture
def cluster(workers, network):
    with connect(workers) as connection:
        connection.register("edges", edge_table(network).to_pandas())
        yield connection


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_idle(connection):
    return set(rows(connection.sql("SELECT queries, memory FROM workers()"))) == {(0, 0)}


def runs_a_loop(connection):
    return only(connection.sql("WITH t (n) AS (SELECT 1) UNION UNTIL FIXPOINT (FROM t)")) == 1


@dataclass
class Witness:
    """Tells which processes have called it."""

    folder: os.PathLike

    def __call__(self):
        (self.folder / str(os.getpid())).touch()

    def take(self):
        files = list(self.folder.iterdir())
        for file in files:
            file.unlink()
        return {int(file.name) for file in files}


@pytest.fixture
def witness(tmp_path):
    return Witness(tmp_path)


@pytest.fixture
def compare(graph_con, cluster, workers, witness):
    """Checks that a query gives the same rows on the workers, and that they do the calling."""

    def check(register, query):
        register(graph_con)
        expected = sorted(rows(graph_con.sql(query)))
        assert expected
        assert witness.take() == {os.getpid()}
        register(cluster)
        assert sorted(rows(cluster.sql(query))) == [pytest.approx(row) for row in expected]
        assert witness.take() == {worker.process.pid for worker in workers}

    return check


def calling(function):
    """A loop, which always runs on the workers, whose step calls `function`."""
    return f"""
        WITH t (id, n) AS (SELECT value, 0 FROM range(40))
        UNION UNTIL FIXPOINT BY id OR AFTER 2 ITERATIONS (SELECT id, {function}(id + n) FROM t)"""


def test_the_workers_are_listed(cluster, workers):
    listed = cluster.sql("SELECT address, up, threads FROM workers()")
    assert rows(listed) == [(worker.address, True, 2) for worker in workers]


def test_threads_are_the_workers_unless_given(start):
    worker = start(threads=5)
    setting = "SHOW datafusion.execution.target_partitions"
    assert rows(connect([worker]).sql(setting))[0][1] == "5"
    assert rows(connect([worker], threads=3).sql(setting))[0][1] == "3"


def test_a_loop_reads_a_data_frame(cluster, network):
    hops = cluster.sql(HOPS, {"source": 0})
    assert by_key(hops) == nx.single_source_shortest_path_length(network, 0)
    assert sum(hops.iterations["changed"].to_pylist()) == len(by_key(hops)) - 1
    assert "ClusterExec" in repr(cluster.sql(f"EXPLAIN {HOPS}", {"source": 0}))


def test_data_frames_are_joined_and_grouped(cluster):
    sales = pd.DataFrame({"item": [n % 9000 for n in range(30_000)], "amount": range(30_000)})
    items = pd.DataFrame({"item": range(9000), "kind": [f"kind {n % 7}" for n in range(9000)]})
    cluster.register("sales", sales)
    cluster.register("items", items)
    query = "SELECT kind, sum(amount) FROM sales JOIN items USING (item) GROUP BY kind"
    expected = sales.merge(items).groupby("kind")["amount"].sum().to_dict()
    assert by_key(cluster.sql(query)) == expected
    assert "ClusterExec" in repr(cluster.sql(f"EXPLAIN {query}"))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pagerank", {"iterations": 3}),
        ("sssp", {"source": 0}),
        ("kmeans", {"k": 3, "iterations": 2, "coordinates": ["src", "dst"]}),
    ],
)
def test_a_bundled_algorithm_gives_the_same_rows(cluster, network, name, options):
    algorithm, edges = getattr(rex, name), edge_table(network)
    expected = algorithm(edges, **options).to_pandas()
    found = algorithm(edges, connection=cluster, **options).to_pandas()
    key = expected.columns[0]
    pd.testing.assert_frame_equal(
        found.sort_values(key, ignore_index=True), expected.sort_values(key, ignore_index=True)
    )


def test_a_scalar_function_is_sent_with_its_defaults(compare, witness):
    def scaled(values, factor=3):
        witness()
        return pc.multiply(values, factor)

    compare(lambda con: con.create_function("scaled", scaled, [int, int], int), calling("scaled"))


def test_a_table_function_is_sent(compare, witness):
    def halves(n):
        witness()
        yield from (n // 2, n - n // 2)

    compare(
        lambda con: con.create_table_function("halves", halves, [int], {"half": int}),
        """WITH t (n) AS (SELECT value FROM range(1000, 1040))
           UNION UNTIL FIXPOINT OR AFTER 2 ITERATIONS (SELECT halves(n).{half} FROM t)""",
    )


SMOOTHED = """
WITH t (id, x) AS (SELECT DISTINCT src, src * 1.0 FROM edges)
UNION UNTIL FIXPOINT BY id OR AFTER 3 ITERATIONS (
  SELECT e.src, h(t.x) FROM edges e JOIN t ON t.id = e.dst GROUP BY e.src)"""

RANKS = """
WITH t (src, pr) AS (SELECT src, 0.15 FROM edges)
UNION UNTIL FIXPOINT BY src OR AFTER 4 ITERATIONS (
  SELECT nbr, 0.15 + 0.85 * sum(prDiff)
  FROM (SELECT h(src, pr).{nbr, prDiff} FROM edges, t WHERE edges.src = t.src GROUP BY src)
  GROUP BY nbr)"""

PATHS = """
WITH t (id, dist) AS (SELECT 0, 0) UNION UNTIL FIXPOINT BY id USING h(12) OR AFTER 4 ITERATIONS (
  SELECT e.dst, t.dist + e.weight FROM t JOIN edges e ON e.src = t.id)"""


@pytest.mark.parametrize(
    ("handler", "query"),
    [
        (Median, SMOOTHED),
        (BatchMedian, SMOOTHED),
        (PRAgg, RANKS),
        (BatchPRAgg, RANKS),
        (Shorter, PATHS),
        (BatchShorter, PATHS),
    ],
    ids=["aggregate", "batch", "join", "batch_join", "while", "batch_while"],
)
def test_a_handler_is_sent(compare, witness, handler, query):
    class Watched(handler):
        def update(self, *arguments):
            witness()
            return super().update(*arguments)

    compare(lambda con: con.register_handler(Watched, "h"), query)


def test_an_aggregate_handler_outside_a_loop_stays_on_the_requestor(cluster):
    cluster.register_handler(BatchMedian, "h")
    query = "SELECT value % 2, h(value) FROM (SELECT DISTINCT value FROM range(10000)) GROUP BY 1"
    assert by_key(cluster.sql(query)) == {0: 4999, 1: 5000}
    assert re.search(r"RequestorExec.*\n *HandlerAggregate", repr(cluster.sql(f"EXPLAIN {query}")))


def test_a_function_outside_a_loop_follows_its_rows(compare, witness):
    def negated(values):
        witness()
        return pc.negate(values)

    compare(
        lambda con: con.create_function("negated", negated, [int], int),
        """SELECT negated(total) FROM (
             SELECT sum(value) AS total FROM range(10000) GROUP BY value % 50)""",
    )


def test_each_query_sends_a_function_as_it_is_then(cluster):
    answer = 1
    cluster.create_function("f", lambda values: [answer] * len(values), [int], int)
    assert set(by_key(cluster.sql(calling("f"))).values()) == {1}
    answer = 2
    assert set(by_key(cluster.sql(calling("f"))).values()) == {2}


def test_threads_share_the_workers_but_not_their_functions(workers):
    def run(answer):
        con = connect(workers)
        con.create_function("f", lambda values: [answer] * len(values), [int], int)
        return set(by_key(con.sql(calling("f"))).values())

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(4))) == [{0}, {1}, {2}, {3}]


def test_a_worker_runs_python_only_if_allowed(start, workers):
    strict = start()
    con = connect([workers[0], strict])
    con.create_function("same", lambda values: values, [int], int)
    message = f"{strict.address} refuses: same is written in Python.*--allow-python"
    for query in (calling("same"), "SELECT same(value) FROM range(3)"):
        with pytest.raises(rex.QueryError, match=message):
            con.sql(query).to_arrow()
    assert runs_a_loop(con)


def test_another_version_of_python_is_refused(cluster, monkeypatch):
    message = f"cannot load same: .*runs {_shipping.PYTHON}, and the requestor runs CPython 3.2$"
    monkeypatch.setattr(_shipping, "PYTHON", "CPython 3.2")
    cluster.create_function("same", lambda values: values, [int], int)
    with pytest.raises(rex.QueryError, match=message):
        cluster.sql(calling("same")).to_arrow()


def test_a_function_that_cannot_be_pickled_is_named(cluster):
    lock = threading.Lock()
    cluster.create_function("locked", lambda values: lock and values, [int], int)
    with pytest.raises(rex.HandlerError, match=r"locked cannot be sent to the workers: .*lock"):
        cluster.sql(calling("locked")).to_arrow()


def test_a_module_that_workers_lack_is_named_and_can_be_sent(cluster, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def seven(values): return [7] * len(values)")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("only_here")
    cluster.create_function("f", module.seven, [int], int)
    with pytest.raises(rex.QueryError, match=r"cannot load f: .*'only_here'.*pickle_by_value"):
        cluster.sql(calling("f")).to_arrow()
    cloudpickle.register_pickle_by_value(module)
    assert set(by_key(cluster.sql(calling("f"))).values()) == {7}


@pytest.mark.parametrize(
    ("exception", "message"),
    [
        (ValueError("no good"), "ValueError: no good"),
        (ValueError("long " * 100_000), "ValueError: long long"),
        (SystemExit(3), "SystemExit"),
    ],
    ids=["plain", "long", "exit"],
)
def test_an_exception_on_a_worker_fails_only_its_query(cluster, exception, message):
    def broken(values):
        raise exception

    cluster.create_function("broken", broken, [int], int)
    with pytest.raises(rex.HandlerError, match=f"^broken failed: {message}"):
        cluster.sql(calling("broken")).to_arrow()
    wait_until(lambda: is_idle(cluster))
    assert runs_a_loop(cluster)


def test_a_handler_that_fails_on_a_worker_is_named(cluster):
    cluster.register_handler(type("Wrong", (Median,), {"result": lambda *_: [1 / 0]}), "h")
    with pytest.raises(rex.HandlerError, match=r"^h failed: ZeroDivisionError"):
        cluster.sql(SMOOTHED).to_arrow()


SCRIPT = """
import sys, rex
query, mark, *workers = sys.argv[1:]
con = rex.connect(workers)
def same(values):
    open(mark, "w").close()
    return values
con.create_function("same", same, [int], int)
try:
    con.sql(query).to_arrow()
except KeyboardInterrupt:
    print("interrupted", flush=True)
    sys.stdin.read()
    print(con.sql("WITH t (n) AS (SELECT 1) UNION UNTIL FIXPOINT (FROM t)").to_arrow()[0][0])
"""


@contextmanager
def endless_requestor(workers, witness):
    """Gives its process, once a worker is calling its function."""
    query, mark = ENDLESS.replace("n + 1", "same(n) + 1"), witness.folder / "1"
    command = [sys.executable, "-c", SCRIPT, query, mark, *(worker.address for worker in workers)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as run:
        try:
            wait_until(witness.take)
            yield run
        finally:
            run.kill()


def test_ctrl_c_frees_the_workers_and_spares_the_connection(cluster, workers, witness):
    with endless_requestor(workers, witness) as requestor:
        assert only(cluster.sql("SELECT min(queries) FROM workers()")) >= 1
        requestor.send_signal(signal.SIGINT)
        assert requestor.stdout.readline() == "interrupted\n"
        wait_until(lambda: is_idle(cluster))
        assert requestor.communicate(timeout=TIMEOUT)[0] == "1\n"
        assert requestor.returncode == 0


def test_the_end_of_a_query_interrupts_its_functions(cluster, tmp_path):
    entered, left = tmp_path / "entered", tmp_path / "left"

    def spin_or_fail(values):
        try:
            entered.touch(exist_ok=False)
        except FileExistsError:
            while not entered.read_text():
                time.sleep(0.01)
            raise ValueError("no good") from None
        try:
            entered.write_text("spinning")
            while True:
                pass
        finally:
            left.touch()

    cluster.create_function("f", spin_or_fail, [int], int)
    with pytest.raises(rex.HandlerError, match="no good"):
        cluster.sql(calling("f")).to_arrow()
    wait_until(left.exists)
    wait_until(lambda: is_idle(cluster))


def test_the_death_of_the_requestor_frees_the_workers(cluster, workers, witness):
    with endless_requestor(workers, witness):
        assert not is_idle(cluster)
    wait_until(lambda: is_idle(cluster))


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_worker_stops_cleanly_in_the_middle_of_a_function(start, witness, stop):
    def busy(values):
        witness()
        while True:
            pc.add(values, 1)

    worker = start("--allow-python")
    con = connect([worker])
    con.create_function("busy", busy, [int], int)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(con.sql(calling("busy")).to_arrow)
        try:
            wait_until(witness.take)
            worker.process.send_signal(stop)
            assert worker.process.wait(TIMEOUT) == 0
        finally:
            worker.process.kill()
        with pytest.raises(rex.ExecutionError, match="no worker is left"):
            running.result(TIMEOUT)


def test_a_worker_shows_the_traceback_and_then_stops_cleanly(start):
    def divide(values):
        return 1 / 0

    worker = start("--allow-python")
    con = connect([worker])
    con.create_function("f", divide, [int], int)
    with pytest.raises(rex.HandlerError):
        con.sql(calling("f")).to_arrow()
    worker.expect(r"line \d+, in divide")
    worker.process.terminate()
    assert worker.process.wait(TIMEOUT) == 0


@dataclass
class Sent:
    """A class that a worker has under no name, as with one from a script."""

    rank: float = 0.0


class Share(PRAgg):
    def start(self):
        return Sent()

    def update(self, sent, bucket, delta):
        change, sent.rank = delta.row[1] - sent.rank, delta.row[1]
        return [rex.Delta.adjust(nbr, change / len(bucket)) for (nbr,) in bucket]


def test_the_state_of_a_handler_outlives_its_worker(start, workers, graph_con, network, caplog):
    """Lost state would send each rank a second time."""
    graph_con.register_handler(Share, "h")
    expected = graph_con.sql(RANKS)
    doomed = start("--allow-python", REX_PAUSE_AT="iteration:3")
    con = connect([*workers, doomed])
    con.register("edges", edge_table(network))
    con.register_handler(Share, "h")
    ranks = con.sql(RANKS)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(by_key, ranks)
        try:
            doomed.expect("Paused at iteration:3")
        finally:
            doomed.process.kill()
        assert running.result(TIMEOUT) == pytest.approx(by_key(expected))
    assert ranks.iterations["iteration"] == expected.iterations["iteration"]
    assert {record[:2] for record in caplog.record_tuples} == {("rex", logging.WARNING)}
    lost, resumed = caplog.messages
    assert re.match(f"Lost a worker: .*{doomed.address}", lost)
    assert resumed == "Resuming t from iteration 2"


@pytest.fixture
def nobody():
    """An address that is taken, but where nothing listens."""
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{taken.getsockname()[1]}"


def test_one_worker_must_answer(workers, nobody, caplog):
    with pytest.raises(rex.ExecutionError, match=f"cannot reach {nobody}"):
        rex.connect([nobody])
    con = rex.connect([nobody, workers[0].address])
    for _ in range(2):
        assert runs_a_loop(con)
    (warning,) = caplog.messages
    assert warning.startswith(f"Going on without a worker: cannot reach {nobody}")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster_token": ""}, "cluster_token is empty"),
        ({"cluster_token": b"secret"}, "cluster_token must be a str"),
        ({"cluster_token": "two words"}, "ASCII without spaces"),
        ({"cluster_ca": "nonesuch.pem"}, "cannot read cluster_ca: .*nonesuch.pem"),
        ({"cluster_ca": b"-----BEGIN"}, "the path of a PEM file"),
    ],
)
def test_wrong_credentials_are_usage_errors(workers, options, message):
    with pytest.raises(rex.UsageError, match=message):
        connect(workers, **options)


def test_a_token_is_an_argument_or_a_variable(start, monkeypatch):
    guarded = [start(REX_CLUSTER_TOKEN="secret")]
    with pytest.raises(rex.UsageError, match="token is missing or wrong"):
        connect(guarded)
    monkeypatch.setenv("REX_CLUSTER_TOKEN", "secret")
    assert runs_a_loop(connect(guarded))
    with pytest.raises(rex.UsageError, match="token is missing or wrong"):
        connect(guarded, cluster_token="other")
    monkeypatch.setenv("REX_CLUSTER_TOKEN", "other")
    assert runs_a_loop(connect(guarded, cluster_token="secret\n"))


def test_a_certificate_turns_tls_on(start, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    make = """openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=rex
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"""
    files = ["-keyout", key, "-out", certificate]
    subprocess.run([*make.split(), *files], check=True, capture_output=True)
    secured = [start("--tls-cert", certificate, "--tls-key", key) for _ in range(2)]
    assert runs_a_loop(connect(secured, cluster_ca=certificate))
    with pytest.raises(rex.Error, match=secured[0].address):
        connect(secured)

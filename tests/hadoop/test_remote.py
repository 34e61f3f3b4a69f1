"""Servers and workers run only their operator's classes."""

from contextlib import closing

import pytest

from answers import assert_same, tuples
from drivers import INT_SUM, LIBRARY, PAGERANK, TOKENS, WORDS, Client, job, mapped, pairs
from loops import COMMONEST, COUNT_UP
from serving import Server
from trials import LONG_TIMEOUT
from workers import Cluster

ONE = pairs("'a', 'b'")
CHAIN = f"{LIBRARY}.chain.ChainMapper"
COUNT = job(TOKENS, INT_SUM, "lines", None, {"combiner": INT_SUM})


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (mapped(CHAIN, ONE), f"a remote client cannot run {CHAIN}"),
        (
            job(TOKENS, INT_SUM, ONE, None, {"combiner": f"{LIBRARY}.chain.ChainReducer"}),
            "a remote client cannot run",
        ),
        (mapped(TOKENS, ONE, {"mapreduce.job.jar": "my.jar"}), "cannot set mapreduce.job.jar"),
        (mapped(TOKENS, ONE, {" fs.defaultFS": "file:///"}), "cannot set fs.defaultFS"),
    ],
    ids=["class", "combiner", "jar", "padded name"],
)
def test_a_client_cannot_choose_other_code(client, query, message):
    assert message in client.refusal(query)


def test_a_client_cannot_add_to_the_classpath(classpath):
    server = Server(environment={"CLASSPATH": classpath})
    try:
        with server.connect() as connection:
            message = Client(connection).refusal(mapped(TOKENS, ONE, {"classpath": classpath}))
    finally:
        server.stop()
    assert "MapWrap needs --classpath" in message


def test_a_setting_does_not_show_the_servers_environment(client):
    query = mapped("jobs.Samples.Prefix", ONE, {"prefix.text": "${env.PATH}"})
    assert client.rows(query) == [("a", "${env.PATH}b")]


def test_the_owner_may_use_any_setting(alone, classpath):
    query = mapped(TOKENS, ONE, {"mapreduce.job.name": "mine"})
    assert tuples(alone.rows("--classpath", classpath, "-c", query)) == [("b", 1)]


@pytest.fixture(scope="module")
def cluster(classpath, data, tmp_path_factory):
    with closing(Cluster(tmp_path_factory.getbasetemp())) as cluster:
        for _ in range(2):
            cluster.add("--classpath", classpath, "--allow-read", data)
        yield cluster


@pytest.fixture
def arguments(classpath, tables) -> list[str]:
    return ["--classpath", classpath, *tables]


def test_workers_count_words(cluster, arguments):
    assert tuples(cluster.rows(*arguments, "-c", COUNT)) == WORDS


def test_workers_run_pagerank(cluster, arguments, client):
    query = PAGERANK.replace("$iterations", "3")
    expected = [{"k": k, "v": v} for k, v in client.rows(query)]
    assert_same(cluster.rows(*arguments, "-c", query), expected)


@pytest.mark.parametrize("reloads", ["false", "true"])
def test_workers_reduce_again_the_groups_that_changed(cluster, arguments, reloads):
    rows = cluster.rows(*arguments, "--set", f"rex.reload_handlers={reloads}", "-c", COUNT_UP)
    assert tuples(rows) == [("a", 3), ("z", 5)]


def test_on_workers_a_reducer_that_writes_in_cleanup_needs_no_delta(cluster, arguments, client):
    message = cluster.failure(*arguments, "--set", "rex.reload_handlers=true", "-c", COMMONEST)
    assert "it writes in setup or cleanup" in message
    rows = cluster.rows(*arguments, "--set", "rex.mode=no_delta", "-c", COMMONEST)
    assert tuples(rows) == client.rows(COMMONEST)


def test_a_worker_does_not_take_the_requestors_classpath(alone, arguments):
    alone.add()
    message = alone.failure(*arguments, "-p", "iterations=1", "-c", PAGERANK)
    assert "needs --classpath on each rex serve and rex worker" in message
    assert "worker 127.0.0.1:" in message


RECORDS = "FROM hadoop_counters() WHERE name IN ('MAP_INPUT_RECORDS', 'MAP_OUTPUT_RECORDS')"


@pytest.mark.parametrize(
    "reading",
    [
        f"SELECT name, value {RECORDS}",
        f"""WITH t (name, value) AS (SELECT '', 0) UNION UNTIL FIXPOINT (
              SELECT c.name, c.value FROM t, LATERAL (SELECT * {RECORDS}) c)
            SELECT * FROM t WHERE value > 0""",
    ],
    ids=["plain", "in a step"],
)
def test_a_requestor_has_the_counters_of_its_own_tasks_on_workers(
    cluster, alone, arguments, reading
):
    loop = PAGERANK.replace("$iterations", "2")
    statements = [*arguments, "-c", COUNT, "-c", loop, "-c", f"{reading} ORDER BY name"]
    counted = cluster.rows(*statements)[-2:]
    assert [row["name"] for row in counted] == ["MAP_INPUT_RECORDS", "MAP_OUTPUT_RECORDS"]
    assert counted == alone.rows(*statements)[-2:]


def test_the_loss_of_a_worker_keeps_the_rows_and_warns_of_the_counters(
    cluster, alone, arguments, classpath, data
):
    notice = "The counters lack a lost worker's tasks, and count repeated ones"
    # So that a busy machine cannot pass for a loss. A death is noticed at once regardless.
    patient = f"--set=rex.failure_timeout={LONG_TIMEOUT}"
    statement = [*arguments, patient, "-p", "iterations=4", "-c", PAGERANK]
    undisturbed = cluster.start(*statement)
    expected = undisturbed.rows()
    assert notice not in undisturbed.errors

    victim = alone.add("--classpath", classpath, "--allow-read", data, pause_at=["iteration:3"])
    disturbed = alone.start(*statement, workers=[cluster.workers[0], victim])
    victim.wait_until_paused("iteration:3")
    victim.kill()
    assert_same(disturbed.rows(), expected)
    assert "Resuming pages from iteration 2" in disturbed.errors
    assert disturbed.errors.count(notice) == 1, disturbed.errors

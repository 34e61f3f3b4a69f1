"""What goes wrong gives a clear error or does no harm, and leaves no process behind."""

import signal
from contextlib import suppress
from functools import partial

import psutil
import pytest

from answers import tuples
from drivers import INT_SUM, LONG_SUM, SAME_MAPPER, TOKENS, WORDS, Client, job, mapped, pairs
from serving import Server, eventually

ONE = pairs("'a', 'b'")
COUNT = job(TOKENS, INT_SUM, "lines")


def has_ended(pid: int) -> bool:
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        # Its first thread is a zombie while the others are still ending.
        return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() <= 1
    return True


def last_number(line: str) -> int:
    return int(line.split()[-1])


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (mapped("jobs.Absent", ONE), "class jobs.Absent is not on the classpath"),
        (mapped("", ONE), "is not on the classpath"),
        (mapped("java.lang.String", ONE), "java.lang.String is not a Hadoop Mapper"),
        (mapped(INT_SUM, ONE), "IntSumReducer is a Reducer, not a Mapper"),
        (job(TOKENS, TOKENS, ONE), "TokenCounterMapper is a Mapper, not a Reducer"),
        (mapped("jobs.Faults.Fault", ONE), "jobs.Faults$Fault is abstract"),
        (mapped("jobs.Faults.NeedsArgument", ONE), "has no constructor without arguments"),
        (mapped("jobs.Faults.NotWritable", ONE), "java.lang.String, is not a Writable"),
        (job(SAME_MAPPER, "jobs.Faults.NotComparable", ONE), "is not a WritableComparable"),
        (mapped(TOKENS, ONE, {"combiner": INT_SUM}), "give it to the job's ReduceWrap"),
        (job(TOKENS, INT_SUM, ONE, None, {"combiner": "No"}), "class No is not on the classpath"),
        (
            job(TOKENS, INT_SUM, ONE, None, {"combiner": LONG_SUM}),
            "must take and write the (Text, IntWritable)",
        ),
        (f"SELECT MapWrap(k, k, v).k FROM {ONE}", "needs a name in quotes first"),
        (f"SELECT MapWrap('{TOKENS}', k).k FROM {ONE}", "needs v"),
        (f"SELECT MapWrap('{TOKENS}', k, v, size => v).k FROM {ONE}", "size only as a literal"),
    ],
    ids=lambda text: "" if text.startswith("SELECT") else text,
)
def test_a_wrong_call_is_refused_when_it_is_planned(client, query, message):
    assert message in client.refusal(f"EXPLAIN {query}")


@pytest.mark.parametrize(
    ("query", "parts"),
    [
        (
            mapped("jobs.Faults.Throws", ONE),
            ["IOException: bad record", "Faults$Throws.act(Faults.java:", "the root cause"],
        ),
        (job(SAME_MAPPER, "jobs.Faults.ThrowsInReduce", ONE), ["ReduceWrap", "bad key a"]),
        (
            mapped("jobs.Faults.WrongClass", pairs("1, 2")),
            ["wrote a value of class org.apache.hadoop.io.IntWritable"],
        ),
        (
            mapped("jobs.Faults.Exits", ONE),
            ["jobs.Faults.Exits", "the JVM ended before it answered (exit status: 3)"],
        ),
    ],
    ids=["mapper", "reducer", "wrong class", "exit"],
)
def test_a_task_that_fails_says_why_and_the_session_goes_on(client, query, parts):
    message = client.refusal(query)
    assert [part for part in parts if part not in message] == [], message
    assert client.rows(COUNT) == WORDS


def test_a_jvm_that_died_while_idle_is_replaced(client):
    ((_, pid),) = client.rows(mapped("jobs.Samples.Where", ONE))
    psutil.Process(pid).kill()
    eventually(lambda: has_ended(pid))
    assert client.rows(COUNT) == WORDS


def test_without_a_classpath_the_option_is_named(alone):
    assert "MapWrap needs --classpath" in alone.failure("-c", mapped(TOKENS, ONE))


@pytest.mark.parametrize("is_compiled", [False, True])
def test_without_java_only_the_wrappers_fail(alone, client, classpath, tmp_path, is_compiled):
    # This has the host compiled into the usual cache.
    assert client.rows(COUNT) == WORDS
    environment = {"PATH": str(tmp_path), "JAVA_HOME": ""}
    environment |= {} if is_compiled else {"XDG_CACHE_HOME": str(tmp_path)}
    script = ["-c", "SELECT 1 AS one", "-c", mapped(TOKENS, ONE)]
    finished = alone.start("--classpath", classpath, *script, environment=environment).finished()
    assert (finished.returncode, finished.stdout) == (1, '{"one":1}\n')
    assert f"cannot start {'java' if is_compiled else 'javac'}:" in finished.stderr
    assert "need a JDK" in finished.stderr


def test_a_mistyped_folder_of_jars_is_named(alone, classes, tmp_path):
    message = alone.failure(
        "--classpath", f"{classes}:{tmp_path}/jras/*", "-c", mapped(TOKENS, ONE)
    )
    assert "Hadoop's MapReduce jars are not on the classpath" in message
    assert "jras/* does not exist" in message


def test_what_a_class_prints_or_starts_does_no_harm(alone, classpath):
    printed = mapped("jobs.Faults.Prints", f"({mapped('jobs.Faults.Lingers', ONE)})")
    command = alone.start(
        "--classpath", classpath, "-c", mapped("jobs.Samples.Where", f"({printed})")
    )
    ((key, jvm),) = tuples(command.rows())
    assert key == "a"
    assert "printed to System.out\nprinted to descriptor 1\n" in command.errors
    child = last_number(command.wait_for("started "))
    eventually(lambda: has_ended(jvm) and has_ended(child))


def test_a_full_heap_is_an_error(alone, classpath):
    query, small = mapped("jobs.Faults.Hoards", ONE), {"JDK_JAVA_OPTIONS": "-Xmx64m"}
    message = alone.failure("--classpath", classpath, "-c", query, environment=small)
    assert "OutOfMemoryError" in message


@pytest.fixture
def spinning(alone, classpath):
    """A command whose mapper never returns, and the id of its JVM."""
    command = alone.start("--classpath", classpath, "-c", mapped("jobs.Faults.Spins", ONE))
    return command, last_number(command.wait_for("spinning in "))


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_the_jvm_ends_with_the_command(spinning, sent, status):
    command, jvm = spinning
    command.process.send_signal(sent)
    assert command.wait() == status
    eventually(lambda: has_ended(jvm))


def test_a_jvm_that_is_killed_fails_its_query(spinning):
    command, jvm = spinning
    psutil.Process(jvm).kill()
    assert "the JVM ended before it answered (signal: 9" in command.failure()


def test_a_timeout_ends_the_task_and_its_jvm(classpath):
    server = Server("--classpath", classpath, "--threads", 1, "--query-timeout", 1)

    def leaves_no_jvm(client, query) -> bool:
        assert "timeout" in client.refusal(query)
        jvms = psutil.Process(server.process.pid).children()
        return not psutil.wait_procs(jvms, timeout=2)[1]

    try:
        with server.connect() as connection:
            for query in (
                mapped("jobs.Faults.Spins", ONE),
                job(SAME_MAPPER, "jobs.Faults.SpinsInReduce", ONE),
            ):
                # On a busy machine the time can be up before the task begins, and the JVM is kept.
                eventually(partial(leaves_no_jvm, Client(connection), query))
    finally:
        server.stop()

"""REX_BIN names the binary under test, and REX_HADOOP a folder of Hadoop's jars.

A JVM takes a second to start, so most tests share one `rex serve`.
"""

import os
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from drivers import EXAMPLE, LINES, Client
from graphs import Graph, generate
from serving import Server
from workers import Cluster


@pytest.fixture(scope="session")
def jars() -> Path:
    folder = Path(os.environ.get("REX_HADOOP", ""))
    if not any(folder.glob("hadoop-*.jar")):
        pytest.exit("set REX_HADOOP to the folder of Hadoop's jars", pytest.ExitCode.USAGE_ERROR)
    return folder.resolve()


@pytest.fixture(scope="session")
def classes(jars, tmp_path_factory) -> Path:
    folder = tmp_path_factory.mktemp("classes")
    sources = [*Path(__file__).parent.glob("java/*.java"), *EXAMPLE.glob("*.java")]
    options = ["-J-XX:TieredStopAtLevel=1", "-proc:none", "-cp", jars / "*", "-d", folder]
    subprocess.run(["javac", *options, *sources], check=True)
    return folder


@pytest.fixture(scope="session")
def classpath(classes, jars) -> str:
    return f"{classes}:{jars}/*"


@pytest.fixture(scope="session")
def java(classpath):
    """Runs a main class of the fixtures."""

    def run(name: str, *arguments) -> None:
        command = ["java", "-XX:TieredStopAtLevel=1", "-cp", classpath, f"jobs.{name}", *arguments]
        subprocess.run(list(map(str, command)), check=True)

    return run


@pytest.fixture(scope="session")
def data(tmp_path_factory) -> Path:
    return tmp_path_factory.mktemp("data")


@pytest.fixture(scope="session")
def graph(data) -> Graph:
    graph = generate("fragmented", data)
    (data / "links.txt").write_text("".join(f"{s}\t{d}\n" for s, d in graph.network.edges))
    return graph


@pytest.fixture(scope="session")
def tables(data, graph) -> list[str]:
    """The arguments for `lines(k, v)` of text, and the graph as `edges` and as `links(k, v)`."""
    (data / "lines.txt").write_text("\n".join(LINES) + "\n", encoding="utf-8")
    arguments = ["-t", graph.table]
    for name in ("lines", "links"):
        arguments += ["-t", f"{name}={data / name}.txt", "--read", f"{name}.format=lines"]
    return arguments


@pytest.fixture(scope="session")
def server(classpath, tables):
    server = Server("--classpath", classpath, "--threads", 2, *tables)
    yield server
    server.stop()


@pytest.fixture
def client(server):
    with server.connect() as connection:
        yield Client(connection)


@pytest.fixture
def alone(tmp_path):
    """Runs the command on one machine, until a test adds workers."""
    with closing(Cluster(tmp_path)) as cluster:
        yield cluster

"""The manual's links resolve, and its examples run and print what it shows."""

import gzip
import os
import re
import shlex
import subprocess
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest

from command import TIMEOUT

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# A block without a language, straight after another, is that one's output.
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n(?:```\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
INLINE_EXAMPLE = re.compile(r"`(rex [^`]*-t [^`]*|SELECT \* FROM pagerank[^`]*)`")
ADDRESS = re.compile(r"127\.0\.0\.1:\d+")

# tests/hadoop and tests/command.rs run these pages. Rust blocks are doctests, and tests/package
# runs the Python that imports rex.
RUN_ELSEWHERE = {"hadoop.md", "language.md", "python.md"}
# Commands that build, test or measure.
LEFT_OUT = re.compile(r"cargo |tests/run|benchmarks/|python benchmarks/|REX_BIN=")

DEFAULT_ADDRESSES = {"serve": "127.0.0.1:50051", "worker": "127.0.0.1:50061"}
SQL_INPUTS = "-t edges=examples/links.csv -t points=examples/points.csv -t words=train.parquet"


def prose(page: Path) -> str:
    return BLOCK.sub("", page.read_text())


def anchors(page: Path) -> set[str]:
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def examples(page: Path) -> list[tuple[str, str, str]]:
    """The language, text and shown output of each."""
    if page.name in RUN_ELSEWHERE:
        return []
    found = []
    for language, text, shown in BLOCK.findall(page.read_text()):
        if language == "sh":
            lines = text.replace("\\\n", "").replace("cargo run -- ", "rex ").splitlines()
            found += [("sh", line, "") for line in lines if not LEFT_OUT.match(line)]
        elif language == "sql" or (language == "python" and "import rex" not in text):
            found.append((language, text, shown))
    inline = INLINE_EXAMPLE.findall(prose(page))
    return found + [("sh" if text.startswith("rex") else "sql", text, "") for text in inline]


class Reader:
    """Follows one page. Its servers get free ports, in the place of those that it names."""

    def __init__(self, binary: Path):
        self.binary = binary
        self.servers: list[subprocess.Popen] = []
        self.addresses: dict[str, str] = {}

    def localised(self, text: str) -> str:
        rest = ADDRESS.sub("", text.replace("grpc://", ""))
        assert not re.search(r"://|\w:\d{4}", rest), f"it names another host: {text}"
        return ADDRESS.sub(lambda named: self.addresses[named[0]], text).replace("/var/tmp/", "")

    def start(self, kind: str, *options: str) -> str:
        command = [self.binary, kind, *options, "--listen=127.0.0.1:0"]
        self.servers.append(subprocess.Popen(command, stderr=subprocess.PIPE, encoding="utf-8"))
        line = self.servers[-1].stderr.readline()
        assert line.startswith("Listening on "), line
        return ADDRESS.search(line)[0]

    def run(self, *arguments: str) -> str:
        finished = subprocess.run(
            [self.binary, *map(self.localised, arguments)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            timeout=TIMEOUT,
            check=False,
        )
        assert finished.returncode == 0, (arguments, finished.stderr)
        return finished.stdout

    def shell(self, line: str) -> None:
        program, *arguments = shlex.split(line.removesuffix("&"), comments=True)
        assert program == "rex", line
        if named := DEFAULT_ADDRESSES.get(arguments[0]):
            if "--listen" in arguments:
                at = arguments.index("--listen")
                named = arguments[at + 1]
                del arguments[at : at + 2]
            self.addresses[named] = self.start(*arguments)
        elif "-o" in arguments:
            self.run(*arguments)
            assert os.path.getsize(arguments[arguments.index("-o") + 1]), line
        else:
            assert self.run(*arguments), line

    def sql(self, text: str, shown: str) -> None:
        options = [*SQL_INPUTS.split(), "--format=csv"]
        if "$source" in text:
            options += ["-p", "source=home"]
        if "PARTITIONED BY" in text:
            self.addresses["127.0.0.1:0"] = self.start("worker", "--data=data")
            options.append("--workers=127.0.0.1:0")
        printed = self.run(*options, f"-c={text}")
        assert len(printed.splitlines()) > 1, text
        if shown and not shown.endswith("...\n"):
            assert printed == shown


@pytest.fixture
def reader(binary, tmp_path, monkeypatch):
    """In a folder with the samples, and with stand-ins for the files that a reader brings."""
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(ROOT / "examples")
    Path("query.rql").write_text("SELECT * FROM edges")
    Path("links.txt").write_text("1 2\n2 3\n")
    Path("wiki-Vote.txt.gz").write_bytes(gzip.compress(b"# FromNodeId\tToNodeId\n1\t2\n2\t3\n"))
    pa.parquet.write_table(pa.csv.read_csv("examples/links.csv"), "graph.parquet")
    tokens = {"sentence": [1, 1], "position": [1, 2], "word": ["dogs", "bark"]}
    tokens |= {"features": [["dogs"], ["bark"]], "label": ["noun", "verb"]}
    for name in ("train.parquet", "new.parquet"):
        pa.parquet.write_table(pa.table(tokens), name)
    following = Reader(binary)
    yield following
    for server in following.servers:
        server.kill()
        server.communicate()


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_hold(page, reader):
    for language, text, shown in examples(page):
        if language == "sh":
            reader.shell(text)
        elif language == "sql":
            reader.sql(text, shown)
        else:
            exec(reader.localised(text), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[\w+\]\(docs/(\w+\.md)\)", prose(PAGES[0]), re.MULTILINE)
    assert sorted(listed) == [page.name for page in PAGES[1:]]

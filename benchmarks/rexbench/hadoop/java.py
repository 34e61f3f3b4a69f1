"""Hadoop's jars, and the compiled PageRank job."""

import hashlib
import logging
import os
import subprocess
from pathlib import Path

from rexbench.folders import CACHE, SOURCES, cached_folder
from rexbench.process import RunError

log = logging.getLogger(__name__)

EXAMPLE = SOURCES.parent / "examples" / "hadoop"
POM = EXAMPLE / "pom.xml"


def tool(name: str) -> str:
    """From the JDK that REX uses too."""
    home = os.environ.get("JAVA_HOME")
    return str(Path(home, "bin", name)) if home else name


def build(classes: Path) -> str:
    """Compiles the job into a folder, and gives its classpath."""
    fingerprint = hashlib.sha256(POM.read_bytes()).hexdigest()[:12]
    jars = cached_folder(CACHE / f"hadoop-jars-{fingerprint}", _fetch) / "*"
    _call(tool("javac"), "-proc:none", "-cp", jars, "-d", classes, *EXAMPLE.glob("*.java"))
    return f"{classes}{os.pathsep}{jars}"


def _fetch(folder: Path) -> None:
    log.info("fetching Hadoop's jars")
    _call("mvn", "-q", "-B", "-f", POM, "dependency:copy", f"-DoutputDirectory={folder}")


def _call(*command: str | Path) -> None:
    try:
        finished = subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
    except OSError as error:
        raise RunError(f"{command[0]}: {error.strerror}; a JDK and Maven are needed") from error
    if finished.returncode != 0:
        raise RunError(f"{command[0]}: {finished.stdout}{finished.stderr}")

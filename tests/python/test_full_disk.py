"""A write that the disk refuses half-way. A limit on the size of files stands in for a full one."""

import os
import resource
import signal
import subprocess

import pytest

ROWS = "SELECT value, md5(CAST(value AS TEXT)) AS text FROM range(20000)"


def with_little_room() -> None:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))


@pytest.mark.parametrize("extension", ["csv", "parquet", "json", "arrow"])
@pytest.mark.parametrize("way", ["-o", "COPY"])
def test_the_old_file_stays(tmp_path, way, extension):
    path = tmp_path / f"out.{extension}"
    path.write_text("old")
    arguments = ["-c", ROWS, "-o", path] if way == "-o" else ["-c", f"COPY ({ROWS}) TO '{path}'"]
    command = [os.environ["REX_BIN"], *arguments]
    ran = subprocess.run(command, preexec_fn=with_little_room, capture_output=True, text=True)
    assert ran.returncode == 1
    assert "File too large" in ran.stderr
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")

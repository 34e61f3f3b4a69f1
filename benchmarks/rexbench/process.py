"""One measured run, in a process of its own."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass

from rexbench import stopwatch

NO_TIMEOUT = 0.0

# These hold OpenBLAS to one processor model, which may be slower than the one it would detect.
BLAS_OVERRIDES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "TOKIO_WORKER_THREADS")


class RunError(Exception):
    """The run gave no answer."""


class RunTimeoutError(RunError):
    """The run was stopped at its time limit."""


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_bytes: int
    output: str = ""
    cpu_seconds: float = 0.0


def run(command: list[str], threads: int, timeout: float) -> Run:
    environment = {name: value for name, value in os.environ.items() if name not in BLAS_OVERRIDES}
    environment.update(dict.fromkeys(THREAD_LIMITS, str(threads)))
    with tempfile.NamedTemporaryFile("r") as report:
        finished = subprocess.run(
            [sys.executable, "-I", "-S", stopwatch.__file__, report.name, str(timeout), *command],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            check=False,
        )
        if finished.returncode != 0:
            raise RunError(finished.stderr.strip())
        status, seconds, peak_bytes, cpu_seconds = json.load(report)
    if status == -signal.SIGKILL and NO_TIMEOUT < timeout <= seconds:
        raise RunTimeoutError(f"stopped after {timeout:g} s")
    if status != 0:
        raise RunError(f"exit status {status}: {finished.stderr.strip()}")
    return Run(seconds, peak_bytes, finished.stdout, cpu_seconds)

"""Single-threaded workers on loopback ports, which live for one run."""

import os
import re
import subprocess
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

from rexbench.process import RunError

SECONDS_TO_START = 30


class Worker:
    def __init__(self, binary: Path, options: list[str], killed_at: int | None) -> None:
        self.address = ""
        self.was_killed = False
        self._said: list[str] = []
        self._has_started = threading.Event()
        command = [str(binary), "worker", "--listen=127.0.0.1:0", "--threads=1"]
        self._process = subprocess.Popen(
            [*command, *options],
            env={**os.environ, "REX_PAUSE_AT": f"iteration:{killed_at}" if killed_at else ""},
            # A pause lasts only while standard input is open and silent.
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            encoding="utf-8",
        )
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def wait_for_address(self) -> None:
        self._has_started.wait(SECONDS_TO_START)
        if not self.address:
            raise RunError(f"a worker did not start: {''.join(self._said).strip()}")

    def check_alive(self) -> None:
        """The requestor would recover from a crash, and so hide it."""
        if not self.was_killed and (status := self._process.poll()) is not None:
            raise RunError(f"a worker ended with status {status}: {''.join(self._said).strip()}")

    def cpu_seconds(self) -> float:
        times = psutil.Process(self._process.pid).cpu_times()
        return float(times.user + times.system)

    def peak_bytes(self) -> int:
        status = Path(f"/proc/{self._process.pid}/status").read_text()
        (kibibytes,) = re.findall(r"VmHWM:\s*(\d+) kB", status)
        return 1024 * int(kibibytes)

    def stop(self) -> None:
        with self._process:
            self._process.kill()
            self._listener.join()

    def _listen(self) -> None:
        for line in self._process.stderr or ():
            if line.startswith("Listening on "):
                self.address = line.split("://")[-1].strip()
                self._has_started.set()
            elif line.startswith("Paused at "):
                self.was_killed = True
                self._process.kill()
            else:
                self._said.append(line)
        self._has_started.set()


@contextmanager
def started(
    binary: Path, count: int, options: list[str], failure_at: int | None = None
) -> Iterator[list[Worker]]:
    """The first of them gets SIGKILL in the iteration `failure_at`."""
    with ExitStack() as stack:
        workers: list[Worker] = []
        for _ in range(count):
            workers.append(Worker(binary, options, None if workers else failure_at))
            stack.callback(workers[-1].stop)
        for worker in workers:
            worker.wait_for_address()
        yield workers

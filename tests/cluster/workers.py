"""Real `rex worker` processes on loopback ports, and the `rex` command as their requestor."""

import json
import os
import signal
import subprocess
import tempfile
import threading
from pathlib import Path

from command import TIMEOUT
from serving import eventually


class Process:
    """A `rex` in the background, whose standard error can be waited for as it comes."""

    def __init__(self, *arguments, environment=None, cwd=None, prefix=(), stdout=None):
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("REX_", "AWS_"))}
        # A file, since a pipe that nobody reads would stall the command.
        self.output = tempfile.TemporaryFile("w+", encoding="utf-8")  # noqa: SIM115
        self.process = subprocess.Popen(
            [*prefix, Path(os.environ["REX_BIN"]).resolve(), *map(str, arguments)],
            env=inherited | (environment or {}),
            cwd=cwd,
            stdin=subprocess.PIPE,
            stdout=stdout or self.output,
            stderr=subprocess.PIPE,
            encoding="utf-8",
        )
        self.lines: list[str] = []
        self.reader = threading.Thread(target=self.read, daemon=True)
        self.reader.start()

    def read(self) -> None:
        with self.process.stderr as lines:
            for line in lines:
                self.lines.append(line)

    @property
    def errors(self) -> str:
        return "".join(self.lines)

    @property
    def is_running(self) -> bool:
        return self.process.poll() is None

    def wait_for(self, text: str) -> str:
        """The first line of standard error that has `text`."""
        eventually(lambda: not self.reader.is_alive() or text in self.errors)
        assert text in self.errors, self.errors
        return next(line for line in self.lines if text in line)

    def wait(self) -> int:
        status = self.process.wait(TIMEOUT)
        self.reader.join()
        self.process.stdin.close()
        assert "panicked" not in self.errors, self.errors
        return status

    def kill(self) -> None:
        self.process.kill()
        self.wait()

    def freeze(self) -> None:
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.process.send_signal(signal.SIGCONT)


class Worker(Process):
    """`pause_at` lists points of rex-flight/src/worker/drill.rs, such as `iteration:3`."""

    def __init__(self, *arguments, listen="127.0.0.1:0", data=None, pause_at=(), **options):
        self.arguments, self.data, self.options = arguments, data, options
        environment = {"REX_PAUSE_AT": ",".join(pause_at), **(options.get("environment") or {})}
        threads = [] if "--threads" in arguments else ["--threads", 1]
        stored = ["--data", data] if data else []
        command = ["worker", "--listen", listen, *threads, *stored, *arguments]
        super().__init__(*command, **options | {"environment": environment})
        self.uri = self.wait_for("Listening on ").split()[-1]
        self.address = self.uri.partition("://")[2]

    def restart(self, pause_at=()) -> None:
        """On the same port and data. It is killed first if it still runs."""
        self.close()
        again = {"listen": self.address, "data": self.data, "pause_at": pause_at}
        self.__init__(*self.arguments, **again, **self.options)

    def wait_until_paused(self, point: str) -> None:
        self.wait_for(f"Paused at {point}\n")

    def resume(self) -> None:
        self.process.stdin.write("\n")
        self.process.stdin.flush()

    def close(self) -> None:
        self.kill()
        self.output.close()


class Job(Process):
    """A requestor, or a run on one machine, that prints JSON and writes `--stats`."""

    def __init__(self, *arguments, stats: Path, **options):
        self.stats_path = stats
        super().__init__(*arguments, "--format", "json", "--stats", stats, **options)

    def stats(self) -> list[dict]:
        """The iterations that have ended so far."""
        text = self.stats_path.read_text() if self.stats_path.exists() else ""
        return [json.loads(line) for line in text.split("\n")[:-1]]

    def wait_for_iteration(self, iteration: int) -> None:
        def is_reached() -> bool:
            return any(line["iteration"] >= iteration for line in self.stats())

        eventually(lambda: not self.is_running or is_reached())
        assert is_reached(), self.errors

    def finished(self) -> subprocess.CompletedProcess[str]:
        status = self.wait()
        self.output.seek(0)
        printed = self.output.read()
        return subprocess.CompletedProcess(self.process.args, status, printed, self.errors)

    def rows(self) -> list[dict]:
        finished = self.finished()
        assert finished.returncode == 0, finished.stderr
        return [json.loads(line) for line in finished.stdout.splitlines()]

    def failure(self) -> str:
        finished = self.finished()
        assert (finished.returncode, finished.stdout) == (1, ""), finished.stderr
        return finished.stderr


class Cluster:
    """Workers and the commands that use them. With no workers, commands run on one machine."""

    def __init__(self, folder: Path):
        self.folder = Path(tempfile.mkdtemp(prefix="cluster", dir=folder))
        self.workers: list[Worker] = []
        self.jobs: list[Job] = []

    def add(self, *arguments, **options) -> Worker:
        options.setdefault("data", self.folder / f"worker{len(self.workers)}")
        self.workers.append(Worker(*arguments, **options))
        return self.workers[-1]

    @property
    def addresses(self) -> list[str]:
        return [worker.address for worker in self.workers]

    def start(self, *arguments, workers=None, **options) -> Job:
        """`workers` lists those that the requestor is told of, if not all."""
        addresses = [worker.address for worker in (self.workers if workers is None else workers)]
        named = ["--workers", ",".join(addresses)] if addresses else []
        stats = self.folder / f"stats{len(self.jobs)}.json"
        self.jobs.append(Job(*arguments, *named, stats=stats, **options))
        return self.jobs[-1]

    def rows(self, *arguments, **options) -> list[dict]:
        return self.start(*arguments, **options).rows()

    def failure(self, *arguments, **options) -> str:
        return self.start(*arguments, **options).failure()

    def close(self) -> None:
        processes = [*self.jobs, *self.workers]
        # All are ended before any is checked for a panic.
        for each in processes:
            each.process.kill()
        for each in processes:
            each.wait()
            each.output.close()

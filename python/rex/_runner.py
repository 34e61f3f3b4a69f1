"""Where Python's threads and the engine's meet: waiting, Ctrl-C, and the interpreter's exit."""

import atexit
import ctypes
import logging
import threading
import time
import weakref
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from typing import Any, TypeVar

from rex import _native
from rex._errors import Error, ExecutionError
from rex._progress import Progress

T = TypeVar("T")

POLL_SECONDS = 0.05
# An engine thread that is on its way into a handler when a query is cancelled gets there by then.
STRAGGLER_SECONDS = 0.1
EXIT_SECONDS = 3.0

_log = logging.getLogger("rex")
_runners: "weakref.WeakSet[Runner]" = weakref.WeakSet()
_is_stopping = False
_has_stopped = False


class Runner:
    """Waits for one connection's tasks, and keeps track of the Python code that they call."""

    def __init__(self, progress: bool | None) -> None:
        self._progress = progress
        self._in_handlers: set[int] = set()
        self._waiting: set[int] = set()
        _runners.add(self)

    def __reduce__(self) -> tuple[type["Runner"], tuple[()]]:
        """Code that is sent to a worker gets a runner of its own there."""
        return WorkerRunner, ()

    def items(self, task: _native.Task) -> Generator[Any, None, None]:
        """What the task gives. Closing the generator cancels the task."""
        try:
            while (item := self._next(task)) is not None:
                yield item
        finally:
            task.cancel()

    def call(self, code: Callable[..., T], *arguments: object) -> T:
        """Runs a user's code on an engine thread, in such a way that Ctrl-C can stop it."""
        if _is_stopping:
            raise SystemExit
        thread = threading.get_ident()
        self._in_handlers.add(thread)
        try:
            return code(*arguments)
        finally:
            self._in_handlers.discard(thread)

    def _next(self, task: _native.Task) -> Any:
        thread = threading.get_ident()
        if thread not in self._in_handlers:
            self._waiting.add(thread)
        try:
            with closing(Progress(task, self._progress)) as progress:
                while (item := _poll_and_log(task, progress)) is None:
                    progress.show()
                return item
        except StopIteration:
            return None
        except Error:
            raise
        except BaseException:
            task.cancel()
            self._stop_handlers_of(thread)
            raise
        finally:
            self._waiting.discard(thread)

    def _stop_handlers_of(self, waiter: int) -> None:
        """A call does not say which query made it, so none is stopped while another query runs."""
        deadline = time.monotonic() + (STRAGGLER_SECONDS if self._in_handlers else 0)
        while self._waiting == {waiter} and time.monotonic() < deadline:
            self.stop_handlers()
            time.sleep(STRAGGLER_SECONDS / 10)

    def stop_handlers(self) -> None:
        """Raises KeyboardInterrupt in each running handler, when it is next in Python code."""
        raise_in_thread = ctypes.pythonapi.PyThreadState_SetAsyncExc
        with suppress(KeyError):
            while True:
                thread = ctypes.c_ulong(self._in_handlers.pop())
                raise_in_thread(thread, ctypes.py_object(KeyboardInterrupt))


class WorkerRunner(Runner):
    """Calls one function for one query, on a worker."""

    def __init__(self) -> None:
        super().__init__(progress=False)
        self._has_ended = False
        self._stopping = threading.Lock()

    def call(self, code: Callable[..., T], *arguments: object) -> T:
        try:
            return super().call(lambda: self._unless_ended(code, arguments))
        except Exception:
            # Only the exception's text reaches the requestor.
            _log.exception("A Python function failed")
            raise
        finally:
            # An interrupt that is on its way must not find this thread in another query's code.
            with self._stopping:
                pass

    def stop_handlers(self) -> None:
        with self._stopping:
            self._has_ended = True
            super().stop_handlers()

    def _unless_ended(self, code: Callable[..., T], arguments: tuple[object, ...]) -> T:
        if self._has_ended:
            raise KeyboardInterrupt
        return code(*arguments)


def _poll_and_log(task: _native.Task, progress: Progress) -> Any:
    try:
        return _poll(task)
    finally:
        for notice in task.notices():
            progress.close()
            _log.warning("%s", notice)


def _poll(task: _native.Task) -> Any:
    _end_daemon_at_exit()
    try:
        return task.poll(POLL_SECONDS)
    except Error:
        _end_daemon_at_exit()
        raise
    except EOFError:
        _end_daemon_at_exit()
    raise ExecutionError(
        "the query ended without an answer. Unless it was started before a fork or an exit, "
        "this is an internal error; please report it"
    )


def _end_daemon_at_exit() -> None:
    """SystemExit ends a thread without a word. Later exit hooks may still run queries."""
    if _has_stopped and threading.current_thread() is not threading.main_thread():
        raise SystemExit


@atexit.register
def _stop_engine() -> None:
    """An engine thread that wants the GIL while the interpreter is torn down would abort it."""
    global _is_stopping, _has_stopped
    _is_stopping = _has_stopped = True
    for runner in list(_runners):
        runner.stop_handlers()
    _native.shut_down(EXIT_SECONDS)
    _is_stopping = False

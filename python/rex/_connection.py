"""Connections: tables, functions and statements."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pyarrow as pa

from rex import _by_key, _definitions, _native
from rex._declaration import Declaration
from rex._definitions import ArgumentTypes, Definition
from rex._errors import DataError, Error, QueryError, UsageError
from rex._handlers import Rows
from rex._result import Result
from rex._runner import Runner
from rex._tables import TableLike, compacted, to_table
from rex._types import TypeLike, to_value

Params: TypeAlias = Mapping[str, object] | Sequence[object]
Classpath: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

MOST_THREADS = 65_535
TOKEN_VARIABLE = "REX_CLUSTER_TOKEN"
SIZE = re.compile(r"\s*(\d+\.?\d*)\s*(|K|M|G|T)I?B?\s*", re.IGNORECASE)


def connect(
    workers: Sequence[str] | None = None,
    *,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
    cluster_token: str | None = None,
    cluster_ca: str | os.PathLike[str] | None = None,
    classpath: Classpath | None = None,
) -> Connection:
    """Opens a connection to an engine in this process, with no tables.

    Args:
        workers: The `"HOST:PORT"` of each `rex worker` to run queries on. One at least must answer.
            The loss of one is a warning of the logger `"rex"`.
        threads: How many a query uses; by default, one for each core, or as many as a worker has.
        memory_limit: For queries' state in this process, in bytes or as text such as `"2G"`.
        progress: Whether long runs show a live line; by default, in a terminal or notebook.
        cluster_token: The workers' token; by default, the variable `REX_CLUSTER_TOKEN`.
        cluster_ca: Turns TLS on: the PEM file that the workers' certificates are checked against.
        classpath: Where `MapWrap` and `ReduceWrap` find classes and Hadoop's jars: text in Java's
            syntax, or a list of its entries.
    """
    if workers is None and (cluster_token is not None or cluster_ca is not None):
        raise UsageError("cluster_token and cluster_ca are for a connection with workers")
    if threads is not None and not (isinstance(threads, int) and 0 < threads <= MOST_THREADS):
        raise UsageError(f"threads is a whole number from 1 to {MOST_THREADS}, not {threads!r}")
    limit = None if memory_limit is None else _to_bytes(memory_limit)
    entries = None if classpath is None else _joined(classpath)
    session, runner = _native.Session(threads, limit, entries), Runner(progress)
    if workers is not None:
        cluster = _addresses(workers), _token(cluster_token), _authority(cluster_ca)
        try:
            list(runner.items(session.attach(*cluster, keeps_threads=threads is not None)))
        except QueryError as error:
            # There is no statement yet: an address, the token or the certificate is at fault.
            raise UsageError(str(error)) from None
    return Connection(session, runner, limit is not None)


def _addresses(workers: Sequence[str]) -> list[str]:
    is_list = isinstance(workers, Sequence) and not isinstance(workers, str)
    if not (is_list and all(isinstance(worker, str) for worker in workers)):
        raise UsageError(f"workers is a list such as ['a:50061', 'b:50061'], not {workers!r}")
    return list(workers)


def _token(given: str | None) -> str | None:
    token = os.environ.get(TOKEN_VARIABLE) if given is None else given
    if token is None:
        return None
    source = TOKEN_VARIABLE if given is None else "cluster_token"
    _check_text(token, source)
    # As the command does, so that the text of a worker's token file will do.
    token = token.lstrip("\ufeff").rstrip("\r\n")
    if not token:
        raise UsageError(f"{source} is empty")
    return token


def _authority(path: str | os.PathLike[str] | None) -> bytes | None:
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"cluster_ca is the path of a PEM file, not a {type(path).__name__}")
    try:
        return Path(os.path.expanduser(path)).read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read cluster_ca: {error}") from None


def _joined(classpath: Classpath) -> str:
    entries = classpath if isinstance(classpath, list | tuple) else [classpath]
    paths = [os.path.expanduser(path) for path in entries if isinstance(path, str | os.PathLike)]
    if len(paths) < len(entries) or not any(path.strip(os.pathsep) for path in paths):
        raise UsageError(f"classpath is a path or a list of paths, not {classpath!r}")
    return os.pathsep.join(paths)


def _to_bytes(size: int | str) -> int:
    if match := SIZE.fullmatch(str(size)):
        count = int(float(match[1]) * 1024 ** ["", "K", "M", "G", "T"].index(match[2].upper()))
        if 0 < count < 2**63:
            return count
    raise UsageError(f"memory_limit is a size such as '512M' or '2G', not {size!r}")


def _values(params: Params | None) -> dict[str, pa.Array]:
    if params is None:
        return {}
    if isinstance(params, Mapping):
        named = {str(name).removeprefix("$"): value for name, value in params.items()}
    elif isinstance(params, list | tuple):
        named = {str(number): value for number, value in enumerate(params, start=1)}
    else:
        raise UsageError(f"params is a dict or a list, not a {type(params).__name__}")
    return {name: to_value(value, f"the parameter ${name}") for name, value in named.items()}


def _check_text(value: object, what: str) -> None:
    if not isinstance(value, str):
        raise UsageError(f"{what} must be a str, not a {type(value).__name__}")


class Connection:
    """Tables, functions and settings, and the statements that use them. `connect` makes one.

    Threads may share it. As a context manager, it closes itself.
    """

    def __init__(self, session: _native.Session, runner: Runner, limits_memory: bool) -> None:
        self._open_session: _native.Session | None = session
        self._runner = runner
        self._limits_memory = limits_memory

    def register(
        self,
        name: str,
        table: TableLike,
        *,
        columns: Sequence[str] = (),
        options: Mapping[str, str | int | bool] | None = None,
    ) -> None:
        """Makes `table` the table `name`, in place of any other of that name.

        Args:
            table: The path of a file, folder or glob; a pandas, Polars or PyArrow table; a dict
                of columns; a NumPy matrix; or anything with `__arrow_c_stream__`, which is read
                to its end now. Memory is shared where Arrow allows, so do not change it in place
                afterwards. Categoricals become their values.
            columns: New names for its leading columns.
            options: How to read a file, in the place of guesses, as in `{"header": False}`.
                A guess that could be wrong is a warning on the `rex` logger.
        """
        _check_text(name, "a table's name")
        if options and not (isinstance(options, Mapping) and isinstance(table, str | os.PathLike)):
            raise UsageError("options is a dict, and only for a file, as in {'header': False}")
        if isinstance(columns, str) or not all(isinstance(column, str) for column in columns):
            raise UsageError("columns is a list of names, as in ['src', 'dst']")
        if not isinstance(table, str | os.PathLike):
            session, rows = self._session, to_table(table, columns)
            session.register_table(name, compacted(rows) if self._limits_memory else rows)
            return
        path = os.path.expanduser(os.fsdecode(table))
        pairs = [(str(key), str(value)) for key, value in (options or {}).items()]
        task = self._session.register_path(name, path, list(columns), pairs)
        try:
            list(self._runner.items(task))
        except Error as error:
            raise DataError(str(error)) from None

    def unregister(self, name: str) -> None:
        """Forgets a table or view. Results that have been planned can still read it."""
        _check_text(name, "a table's name")
        if not self._session.deregister(name):
            raise UsageError(f"there is no table named {name}")

    def sql(self, text: str, params: Params | None = None) -> Result:
        """Runs the statements of `text`, and gives the last one's result.

        If the last is a query, it is checked now, and runs when its result is read.

        Args:
            params: A dict for `$name`, or a list for `?` and `$1`. Values are never read as SQL.
        """
        _check_text(text, "a statement")
        planning = self._session.plan(text, _values(params))
        (query,) = self._runner.items(planning)
        result = Result(query, planning, self._runner)
        if not query.gives_rows:
            result.to_arrow()
        return result

    def create_function(
        self,
        name: str,
        function: Callable[..., Any],
        argument_types: ArgumentTypes,
        return_type: TypeLike,
        deterministic: bool = False,
        *,
        cost: _definitions.Cost = None,
        selectivity: float | None = None,
    ) -> None:
        """Adds a scalar function, which is called with a PyArrow array for each argument.

        Args:
            function: Gives as many values as it gets: an Arrow or NumPy array, a Series or a
                list. Its parameters' names and defaults hold in SQL too.
            argument_types: Such as `[float, pyarrow.int32(), "VARCHAR", list[float]]`.
            deterministic: A promise that the same arguments give the same value, which lets a
                step call it only on rows that changed, and the optimizer cache and move its calls.
            cost: A hint: the seconds for a row. Or a function that is called like `function`, and
                gives numbers to which that time is proportional.
            selectivity: A hint: the share of rows that pass a condition which calls it.
        """
        _check_text(name, "a function's name")
        declared = _definitions.declare(
            function, argument_types, {name: return_type}, deterministic
        )
        scalar = _definitions.define(name, "scalar", declared, function, self._runner)
        self._add(_definitions.hinted(scalar, cost, selectivity, self._runner))

    def create_table_function(
        self,
        name: str,
        function: Callable[..., Rows],
        argument_types: ArgumentTypes,
        out_types: Mapping[str, TypeLike],
        deterministic: bool = False,
    ) -> None:
        """Adds a function that yields any number of rows for each row, as `name(x).{a, b}`.

        Args:
            function: Is called with one row's Python values, and yields tuples. For whole
                batches, see `rex.batch.TableFunction`.
            argument_types: As for `create_function`.
            out_types: Its columns, such as `{"word": str, "n": int}`. With a last one named
                `_op`, it may yield `Delta`s.
            deterministic: As for `create_function`.
        """
        declared = _definitions.declare(function, argument_types, out_types, deterministic)
        by_row = _by_key.Table(function, _definitions.column_names(declared))
        self._add(_definitions.define(name, "table", declared, by_row, self._runner))

    def register_handler(
        self, handler: Declaration | type[Declaration], name: str | None = None
    ) -> None:
        """Adds a delta handler, in place of any other of that name.

        Args:
            handler: A subclass of `AggregateHandler`, `JoinHandler`, `WhileHandler` or a class in
                `rex.batch`, or an instance of one.
            name: Its name in SQL; by default, that of its class.
        """
        self._add(_definitions.of_handler(name, handler, self._runner))

    def close(self) -> None:
        """Lets go of the tables and functions. Results that have been planned stay readable."""
        self._open_session = None

    def __enter__(self) -> Connection:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def _session(self) -> _native.Session:
        if self._open_session is None:
            raise UsageError("the connection is closed")
        return self._open_session

    def _add(self, definition: Definition) -> None:
        session = self._session
        try:
            session.register_handler(definition)
        except Error as error:
            raise UsageError(str(error)) from None

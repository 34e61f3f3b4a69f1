"""A function for each bundled algorithm, made from its declarations."""

import ast
import keyword
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from inspect import Parameter, Signature
from typing import Any, NamedTuple
from uuid import uuid4

from rex import _native
from rex._connection import Connection, connect
from rex._errors import QueryError, UsageError
from rex._result import Result

PLACE = re.compile(r"\n  at line .*\n.*\n.*")
WORDS = {"NULL": None, "TRUE": True, "FALSE": False}
ANNOTATIONS = {"DOUBLE": float, "BIGINT": int, "BOOLEAN": bool, "VARCHAR": str}


class Declared(NamedTuple):
    """A column or a parameter. Its type and default are SQL."""

    name: str
    about: str
    data_type: str | None
    default: str | None

    @property
    def is_list(self) -> bool:
        return (self.data_type or "").endswith("[]")


@dataclass(frozen=True)
class Table:
    name: str
    about: str
    is_optional: bool
    columns: Mapping[str, Declared]
    """By the keyword that says which of the user's columns it is."""


class Algorithm:
    def __init__(
        self, name: str, summary: str, tables: list[Any], parameters: list[tuple[Any, ...]]
    ) -> None:
        self.name = name
        self._summary = summary
        self._parameters = {_keyword(one[0]): Declared(*one) for one in parameters}
        self._tables: dict[str, Table] = {}
        taken = {"connection", *self._parameters, *(table[0] for table in tables)}
        for table, about, is_optional, columns in sorted(tables, key=lambda table: table[2]):
            by_keyword = {}
            for column in map(Declared._make, columns):
                word = _keyword(column.name)
                by_keyword[f"{table}_{column.name}" if word in taken else word] = column
            taken.update(by_keyword)
            self._tables[_keyword(table)] = Table(table, about, is_optional, by_keyword)

    def function(self) -> Callable[..., Result]:
        signature = Signature(list(self._signature()), return_annotation=Result)

        def function(*arguments: Any, **keywords: Any) -> Result:
            try:
                given = signature.bind(*arguments, **keywords).arguments
            except TypeError as error:
                raise UsageError(f"{self.name}(): {error}") from None
            return self._run(given)

        function.__name__ = function.__qualname__ = self.name
        function.__module__ = "rex"
        function.__doc__ = "\n".join(self._documentation())
        function.__signature__ = signature  # type: ignore[attr-defined]
        return function

    def _signature(self) -> Iterator[Parameter]:
        for word, table in self._tables.items():
            default = None if table.is_optional else Parameter.empty
            yield Parameter(word, Parameter.POSITIONAL_OR_KEYWORD, default=default)
        for word, declared in self._parameters.items():
            annotation: Any = ANNOTATIONS.get(declared.data_type or "", Parameter.empty)
            value = _literal(declared.default)
            if value is None and annotation is not Parameter.empty:
                annotation |= None
            yield Parameter(word, Parameter.KEYWORD_ONLY, default=value, annotation=annotation)
        for table in self._tables.values():
            for word, column in table.columns.items():
                yield Parameter(word, Parameter.KEYWORD_ONLY, default=column.name)
        yield Parameter("connection", Parameter.KEYWORD_ONLY, default=None)

    def _documentation(self) -> Iterator[str]:
        yield f"{self._summary}\n\nA table is anything that `Connection.register` takes.\n\nArgs:"
        for word, table in self._tables.items():
            names = ", ".join(column.name for column in table.columns.values())
            yield f"    {word}: A table ({names}). {_sentence(table.about)}".rstrip()
        for word, declared in self._parameters.items():
            yield f"    {word}: {_sentence(declared.about)}".rstrip()
        for table in self._tables.values():
            for word, column in table.columns.items():
                several = ", or list of them," if column.is_list else ""
                absent = f" If absent or None: {column.default}." if column.default else ""
                which = f"Which column of {table.name}{several} is {column.name}."
                yield f"    {word}: {which}{absent}"
        yield "    connection: Whose workers, threads, memory limit and settings to use."

    def _run(self, given: Mapping[str, Any]) -> Result:
        connection = given.get("connection") or connect()
        if not isinstance(connection, Connection):
            raise UsageError(f"connection must come from rex.connect(), not be {connection!r}")
        values = {one.name: given[word] for word, one in self._parameters.items() if word in given}
        arguments = []
        with ExitStack() as registered:
            for word, table in self._tables.items():
                if table.is_optional and given.get(word) is None:
                    continue
                name = f"{table.name}_{uuid4().hex}"
                connection.register(name, given[word])
                registered.callback(connection.unregister, name)
                present = connection.sql(f"SELECT * FROM {name}").schema.names
                selected = ", ".join(_select(table, present, given))
                arguments.append(f"{table.name} => (SELECT {selected} FROM {name})")
            arguments += [f"{name} => ${name}" for name in values]
            call = f"SELECT * FROM {self.name}({', '.join(arguments)})"
            try:
                result = connection.sql(call, values)
            except QueryError as error:
                # The user did not write the call, so a place in it would only confuse.
                raise UsageError(PLACE.sub("", str(error))) from None
        result.to_arrow()
        return result


def functions() -> dict[str, Callable[..., Result]]:
    algorithms = (Algorithm(*declarations) for declarations in _native.algorithms())
    return {algorithm.name: algorithm.function() for algorithm in algorithms}


def _keyword(name: str) -> str:
    return f"{name}_" if keyword.iskeyword(name) else name


def _sentence(about: str) -> str:
    return about and f"{about[0].upper()}{about[1:].rstrip('.')}."


def _literal(sql: str | None) -> object:
    if sql is None:
        return Parameter.empty
    if sql.startswith("'"):
        return sql[1:-1].replace("''", "'")
    with suppress(SyntaxError, ValueError):
        return ast.literal_eval(sql)
    return WORDS.get(sql.upper(), sql)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _select(table: Table, present: list[str], given: Mapping[str, Any]) -> list[str]:
    """A SELECT list that gives the user's columns their declared names, and keeps the others."""
    selected, used = [], set()
    for word, column in table.columns.items():
        wanted = given.get(word, column.name)
        if wanted is None and column.default is not None:
            continue
        is_several = column.is_list and isinstance(wanted, list | tuple) and len(wanted) > 0
        sources = [_find(one, present) for one in (wanted if is_several else [wanted])]
        found = [source for source in sources if source is not None]
        if len(found) < len(sources):
            if word not in given and column.default is not None:
                continue
            missing = wanted[sources.index(None)] if is_several else wanted
            raise UsageError(
                f"{table.name} has no column {missing!r}; with {word}=..., "
                f"say which of {', '.join(map(repr, present))} is the {column.name}"
            )
        used.update(found)
        listed = ", ".join(map(_quoted, found))
        selected.append(f"{f'[{listed}]' if is_several else listed} AS {_quoted(column.name)}")
    declared = {column.name.lower() for column in table.columns.values()}
    others = (name for name in present if name not in used and name.lower() not in declared)
    return [*selected, *map(_quoted, others)]


def _find(wanted: object, present: list[str]) -> str | None:
    """A column by its name, failing that in another letter case, or by its position."""
    if str(wanted) in present:
        return str(wanted)
    if type(wanted) is int:
        return present[wanted] if 0 <= wanted < len(present) else None
    alike = [name for name in present if name.lower() == str(wanted).lower()]
    if len(alike) > 1:
        raise UsageError(f"the column {wanted!r} could be {' or '.join(map(repr, alike))}")
    return alike[0] if alike else None

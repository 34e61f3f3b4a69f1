"""Reads users' functions and handler classes into what the native module registers."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import pyarrow as pa

from rex import _by_key, _handlers, _shipping, batch
from rex._bridge import Code
from rex._declaration import Declaration
from rex._errors import UsageError
from rex._runner import Runner
from rex._types import TypeLike, to_schema, to_value

ArgumentTypes: TypeAlias = Sequence[TypeLike] | Mapping[str, TypeLike]
Cost: TypeAlias = float | Callable[..., Any] | None

_KINDS = {
    "table": (batch.TableFunction,),
    "aggregate": (batch.AggregateHandler, _handlers.AggregateHandler),
    "join": (batch.JoinHandler, _handlers.JoinHandler),
    "while": (batch.WhileHandler, _handlers.WhileHandler),
}


@dataclass(frozen=True)
class Definition:
    name: str
    kind: str
    arguments: pa.Schema
    bucket: pa.Schema
    outputs: pa.Schema
    defaults: dict[str, pa.Array]
    is_deterministic: bool
    code: Code
    seconds: float | None = None
    selectivity: float | None = None
    parts: tuple["Definition", ...] = ()

    def pack(self) -> bytes:
        """Called for each query on workers, so that they see the code's variables as of then."""
        return _shipping.pack(self.name, self)

    def stop(self) -> None:
        """Called on a worker when the query ends, to interrupt the calls that still run."""
        self.code.stop()


class _Function(Declaration):
    deterministic = False


def declare(
    function: Callable[..., Any],
    argument_types: ArgumentTypes,
    out_types: Mapping[str, TypeLike],
    deterministic: bool,
) -> Declaration:
    """What a class would declare, for a plain function."""
    declared = _Function()
    declared.in_types, declared.defaults = _arguments(function, argument_types)
    declared.out_types, declared.deterministic = out_types, deterministic
    return declared


def hinted(scalar: Definition, cost: Cost, selectivity: float | None, runner: Runner) -> Definition:
    if not (selectivity is None or _is_number(selectivity, 1)):
        raise UsageError(f"a selectivity is a share from 0 to 1, not {selectivity!r}")
    scalar = replace(scalar, selectivity=selectivity)
    if not callable(cost):
        if not (cost is None or _is_number(cost, 1e9)):
            raise UsageError(f"a cost is the seconds for a row, or a function, not {cost!r}")
        return replace(scalar, seconds=cost)
    _positional_parameters(cost, len(scalar.arguments))
    outputs = pa.schema({"cost": pa.float64()})
    shape = replace(scalar, outputs=outputs, code=Code(runner, cost, scalar.arguments, outputs))
    return replace(scalar, parts=(shape,))


def _is_number(given: object, most: float) -> bool:
    return isinstance(given, int | float) and 0 <= given <= most


def of_handler(name: str | None, given: Any, runner: Runner) -> Definition:
    whole, handler = _of_handler(name, given, runner)
    composable = getattr(handler, "composable", False)
    if whole.kind != "aggregate" or composable is False:
        return whole
    given_parts = (handler, handler) if composable is True else composable
    if not (isinstance(given_parts, tuple) and len(given_parts) == 2):
        raise UsageError(f"composable is True, or (partial, merge), not {composable!r}")
    parts = [_of_handler(whole.name, part, runner)[0] for part in given_parts]
    if callable(multiply := getattr(handler, "multiply", None)):
        parts.append(_multiplying(parts[0], multiply, runner))
    return replace(whole, parts=tuple(parts))


def _multiplying(partial: Definition, multiply: Callable[..., Any], runner: Runner) -> Definition:
    def one_row(*values: Any) -> list[Any]:
        return [multiply(values[:-1], values[-1])]

    arguments = partial.outputs.append(pa.field("#count", pa.int64()))
    code = Code(runner, _by_key.Table(one_row, partial.outputs.names), arguments, partial.outputs)
    return replace(
        partial, kind="table", arguments=arguments, defaults={}, is_deterministic=True, code=code
    )


def _of_handler(name: str | None, given: Any, runner: Runner) -> tuple[Definition, Declaration]:
    handler_class = given if isinstance(given, type) else type(given)
    name = handler_class.__name__ if name is None else name
    kind = next((kind for kind, bases in _KINDS.items() if issubclass(handler_class, bases)), None)
    if kind is None:
        raise UsageError(
            f"{handler_class.__name__} is not a handler; derive it from rex.AggregateHandler, "
            "rex.JoinHandler, rex.WhileHandler or a class in rex.batch"
        )
    if missing := getattr(handler_class, "__abstractmethods__", None):
        raise UsageError(f"{handler_class.__name__} must define {' and '.join(sorted(missing))}")
    handler = code = given() if given is handler_class else given
    if isinstance(handler, _handlers.AggregateHandler):
        code = _by_key.Aggregate(handler, column_names(handler))
    elif isinstance(handler, _handlers.JoinHandler):
        code = _by_key.Join(handler, column_names(handler))
    elif isinstance(handler, _handlers.WhileHandler):
        code = _by_key.While(handler)
    return define(name, kind, handler, code, runner), handler


def column_names(declared: Declaration) -> list[str]:
    return [name for name in to_schema(declared.out_types, "out_types").names if name != "_op"]


def define(name: str, kind: str, declared: Declaration, code: Any, runner: Runner) -> Definition:
    if not (isinstance(name, str) and name):
        raise UsageError(f"a function's name is text, not {name!r}")
    arguments = to_schema(declared.in_types, "in_types")
    outputs = to_schema(declared.out_types, "out_types")
    return Definition(
        name,
        kind,
        arguments,
        to_schema(getattr(declared, "bucket_types", {}), "bucket_types"),
        outputs,
        {key: to_value(value, f"the default of {key}") for key, value in declared.defaults.items()},
        bool(getattr(declared, "deterministic", False)),
        Code(runner, code, arguments, outputs),
    )


def _arguments(
    function: Callable[..., Any], types: ArgumentTypes
) -> tuple[dict[str, TypeLike], dict[str, object]]:
    """The arguments' types and defaults. Unless `types` names them, the function itself does."""
    if not callable(function):
        raise UsageError(f"a {type(function).__name__} is not a function")
    if isinstance(types, str) or not isinstance(types, Sequence | Mapping):
        raise UsageError("the argument types must be a list, as in [int, float]")
    parameters = _positional_parameters(function, len(types))
    if isinstance(types, Mapping):
        in_types = dict(types)
    else:
        names = [parameter.name for parameter in parameters]
        names += [f"argument_{at + 1}" for at in range(len(names), len(types))]
        in_types = dict(zip(names, types, strict=True))
    pairs = zip(in_types, parameters, strict=False)
    return in_types, {
        key: given.default for key, given in pairs if given.default is not given.empty
    }


def _positional_parameters(function: Callable[..., Any], count: int) -> list[inspect.Parameter]:
    try:
        signature = inspect.signature(function)
    except ValueError:
        # Many functions written in C have none.
        return []
    try:
        signature.bind(*range(count))
    except TypeError as error:
        raise UsageError(f"the function does not take {count} arguments: {error}") from None
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return [one for one in signature.parameters.values() if one.kind in positional][:count]

"""What the native module calls: it converts arguments, and holds results to their types."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import pyarrow as pa

from rex import batch
from rex._runner import Runner
from rex._types import ANY, conformed, plain_schema, to_column, without_views

Columns: TypeAlias = tuple[pa.Array, list[pa.Array]] | None
GROUPS = pa.field("the groups", pa.uint32())


def _plain(rows: pa.RecordBatch) -> pa.RecordBatch:
    return conformed(rows, plain_schema(rows.schema))


def _deltas(fields: tuple[Any, ...]) -> batch.Deltas:
    op, rows, old, groups, group_count = fields
    return batch.Deltas(op, _plain(rows), None if old is None else _plain(old), groups, group_count)


def _columns(emitted: batch.Emitted, outputs: Sequence[pa.Field]) -> Columns:
    if emitted is None:
        return None
    if not (isinstance(emitted, tuple) and len(emitted) == 2):
        raise TypeError(f"it gave a {type(emitted).__name__}, not None or (groups, columns)")
    groups, columns = emitted
    fields = [field.with_type(_built_as(field.type)) for field in outputs]
    fields += [pa.field("_op", pa.string()), pa.field("_old", pa.struct(fields))]
    if len(columns) > len(fields):
        raise ValueError(f"it gave {len(columns)} columns, but declares {len(outputs)}")
    return to_column(groups, GROUPS), list(map(to_column, columns, fields))


def _built_as(declared: pa.DataType) -> pa.DataType:
    """A layout that PyArrow can build. The engine changes it to the one declared."""
    return without_views(declared.value_type if pa.types.is_dictionary(declared) else declared)


class _Bridge:
    def __init__(self, runner: Runner, handler: Any) -> None:
        self._runner = runner
        self._handler = handler

    def __call__(self, method: str, arguments: tuple[Any, ...]) -> Any:
        return self._runner.call(getattr(self, method), *arguments)


class Code(_Bridge):
    """A scalar function, or a handler in its batch form."""

    def __init__(self, runner: Runner, handler: Any, arguments: pa.Schema, outputs: pa.Schema):
        super().__init__(runner, handler)
        self._open_arguments = [at for at, field in enumerate(arguments) if field.type == ANY]
        self._outputs = [field for field in outputs if field.name != "_op"]

    def scalar(self, arguments: pa.RecordBatch) -> pa.Array:
        function: Callable[..., Any] = self._handler
        if arguments.num_columns:
            values = function(*_plain(arguments).columns)
        else:
            values = [function() for _ in range(arguments.num_rows)]
        (output,) = self._outputs_for(arguments)
        return to_column(values, output.with_type(_built_as(output.type)))

    def table(self, fields: tuple[Any, ...]) -> Columns:
        deltas = _deltas(fields)
        return _columns(self._handler.call(deltas), self._outputs_for(deltas.rows))

    def merge(self, stored: pa.StructArray, all_fields: list[tuple[Any, ...]]) -> Columns:
        stored = stored.cast(without_views(stored.type))
        emitted = self._handler.update(stored, list(map(_deltas, all_fields)))
        return _columns(emitted, list(stored.type))

    def start(self, outputs: pa.Schema) -> "Partition":
        return Partition(self._runner, self._handler, list(outputs))

    def stop(self) -> None:
        self._runner.stop_handlers()

    def _outputs_for(self, arguments: pa.RecordBatch) -> list[pa.Field]:
        actual = next((arguments.schema.field(at).type for at in self._open_arguments), ANY)
        return [field.with_type(actual) if field.type == ANY else field for field in self._outputs]


class Partition(_Bridge):
    """A state of an aggregate or join handler. A call that changes it also gives its size."""

    def __init__(self, runner: Runner, handler: Any, outputs: list[pa.Field]) -> None:
        super().__init__(runner, handler)
        self._outputs = outputs
        self._state = handler.start()

    def aggregate(self, fields: tuple[Any, ...]) -> tuple[Columns, int]:
        return self._with_size(self._handler.update(self._state, _deltas(fields)))

    def result(self, groups: pa.Array) -> tuple[Columns, int]:
        return self._with_size(self._handler.result(self._state, groups))

    def join(self, side: str, fields: tuple[Any, ...]) -> tuple[Columns, int]:
        return self._with_size(self._handler.update(self._state, side, _deltas(fields)))

    def finish(self) -> tuple[Columns, int]:
        return self._with_size(self._handler.finish(self._state))

    def save(self) -> bytes:
        return bytes(self._handler.save(self._state))

    def restore(self, saved: bytes) -> int:
        self._state = self._handler.restore(saved)
        return int(self._handler.size(self._state))

    def _with_size(self, emitted: batch.Emitted) -> tuple[Columns, int]:
        return _columns(emitted, self._outputs), int(self._handler.size(self._state))

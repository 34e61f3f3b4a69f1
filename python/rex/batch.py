"""Handlers that are called with whole Arrow batches.

They are faster than the per-key classes in `rex`, and declare their types in the same way. The
engine splits a handler's groups into partitions, and `start` makes the state of each. A method
gives `None` for no rows, or `(groups, columns)`: the group of each row, and an array or list for
each of `out_types`. If those end with `_op`, its column may be left out for inserts, and may be
followed by `_old`, a struct of the rows that a `'replace'` replaces.
"""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import cloudpickle
import pyarrow as pa

from rex._declaration import AggregateDeclaration, Declaration, JoinDeclaration, Op
from rex._size import estimate_size

__all__ = ["AggregateHandler", "Deltas", "Emitted", "JoinHandler", "TableFunction", "WhileHandler"]

Emitted: TypeAlias = tuple[Any, Sequence[Any]] | None


@dataclass(frozen=True)
class Deltas:
    """Rows on their way into a handler, all with one annotation."""

    op: Op
    rows: pa.RecordBatch
    """The declared columns."""
    old: pa.RecordBatch | None
    """For a `'replace'`, the rows replaced, where they are known."""
    groups: pa.Array
    """The number of each row's group, which stays the same for the life of a state."""
    group_count: int
    """More than any number in `groups`."""


class _Stateful(ABC):
    @abstractmethod
    def start(self) -> Any:
        """The empty state of one partition. One thread uses it at a time."""

    def save(self, state: Any) -> bytes:
        """The state as bytes; by default, pickled."""
        try:
            return pickle.dumps(state, pickle.HIGHEST_PROTOCOL)
        except (pickle.PicklingError, AttributeError):
            # On a worker, a class from the requestor's script cannot be found by its name.
            return bytes(cloudpickle.dumps(state))

    def restore(self, saved: bytes) -> Any:
        """The state that `save` was given."""
        return pickle.loads(saved)

    def size(self, state: Any) -> int:
        """The bytes to charge to the memory limit; by default, estimated from a sample."""
        return estimate_size(state)


class TableFunction(Declaration, ABC):
    """Gives any number of rows for each row of its arguments."""

    deterministic: bool = False
    """Whether the same arguments always give the same rows, so that a step may skip calls."""

    @abstractmethod
    def call(self, deltas: Deltas) -> Emitted:
        """A row's group is the position of the row that it comes from."""


class AggregateHandler(AggregateDeclaration, _Stateful):
    """The aggregate state and aggregate result handlers of a `GROUP BY`."""

    @abstractmethod
    def update(self, state: Any, deltas: Deltas) -> Emitted:
        """Revises the groups' state. Any rows that it gives are partial results."""

    @abstractmethod
    def result(self, state: Any, groups: pa.Array) -> Emitted:
        """The rows of these groups. Without `GROUP BY`, group 0 may have had no row."""


class JoinHandler(JoinDeclaration, _Stateful):
    """The join state handler. Its groups are the values of the join's key."""

    @abstractmethod
    def update(self, state: Any, side: Literal["arguments", "bucket"], deltas: Deltas) -> Emitted:
        """Takes in deltas of either side, and gives what they add to the join's output."""

    def finish(self, state: Any) -> Emitted:
        """Called once both sides have given all of an iteration's deltas, if there were any."""
        return None


class WhileHandler(Declaration, ABC):
    """The while state handler, for `USING`. `out_types` are the columns outside the key."""

    @abstractmethod
    def update(self, stored: pa.StructArray, deltas: Sequence[Deltas]) -> Emitted:
        """Gives at most one row for each group: its new columns, or a `'delete'`.

        `stored[g]` has the columns of group `g`, or is NULL if its key is not in the relation.
        `deltas` are all of the groups' candidates: their columns, then the call's arguments.
        """

"""The paper's delta handlers, written for one key and one row at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

from rex._declaration import AggregateDeclaration, Declaration, JoinDeclaration, Op

Row: TypeAlias = tuple[Any, ...]
Rows: TypeAlias = Iterable[Any] | None


@dataclass(slots=True)
class Delta:
    """A row, with what is to be done with it.

    Handlers are given these. They yield plain tuples, which are inserts, or, if their `out_types`
    end with `_op`, deltas such as `Delta.adjust(page, 0.25)`.
    """

    op: Op
    row: Row
    old: Row | None = None
    """The row that a `'replace'` replaces, where it is known."""

    @classmethod
    def delete(cls, *row: Any) -> Delta:
        """Takes back a row."""
        return cls("delete", row)

    @classmethod
    def replace(cls, old: Row, new: Row) -> Delta:
        """Puts one row in the place of another."""
        return cls("replace", new, old)

    @classmethod
    def adjust(cls, *row: Any) -> Delta:
        """A row that the next stateful operator interprets: `sum`, for one, adds it for good."""
        return cls("adjust", row)

    def apply_to(self, rows: list[Row]) -> None:
        """Does to a list of rows what `op` says. An `'adjust'` is kept like an insert."""
        gone = self.row if self.op == "delete" else self.old
        if gone is not None:
            _remove(rows, gone)
        if self.op != "delete":
            rows.append(self.row)


def _remove(rows: list[Row], gone: Row) -> None:
    try:
        rows.remove(gone)
    except ValueError:
        # To SQL, unlike Python, NaN equals NaN.
        with suppress(ValueError):
            del rows[list(map(repr, rows)).index(repr(gone))]


class _Keyed:
    def start(self) -> Any:
        """The state of a new key; by default, an empty dict. It is saved with `pickle`."""
        return {}


class AggregateHandler(AggregateDeclaration, _Keyed, ABC):
    """The aggregate state and aggregate result handlers of a `GROUP BY`."""

    @abstractmethod
    def update(self, state: Any, delta: Delta) -> Rows:
        """Changes a group's state in place. Any rows that it yields are partial results."""

    @abstractmethod
    def result(self, state: Any) -> Rows:
        """Yields the group's rows, after each iteration that changed it.

        They take the place of its earlier ones, unless `out_types` end with `_op`.
        """


class JoinHandler(JoinDeclaration, _Keyed, ABC):
    """The join state handler, for a join in which the bucket's table does not change."""

    @abstractmethod
    def update(self, state: Any, bucket: list[Row], delta: Delta) -> Rows:
        """Yields what a delta of the call's arguments adds to the join's output.

        `state` is the handler's own for this join key, and `bucket` has the other table's rows
        for it. It may change both in place.
        """


class WhileHandler(Declaration, ABC):
    """The while state handler, for `USING`. `out_types` are the columns outside the key."""

    @abstractmethod
    def update(self, stored: Row | None, delta: Delta) -> Rows:
        """Yields the key's new columns, `Delta.delete()` to remove it, or nothing to leave it.

        `stored` has its columns now, or is `None` if the key is not in the relation. `delta.row`
        has a candidate's columns, then the call's arguments.
        """

"""What all handler classes declare."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Literal, TypeAlias

from rex._types import TypeLike

Op: TypeAlias = Literal["insert", "delete", "replace", "adjust"]
NOTHING: Mapping[str, TypeLike] = MappingProxyType({})


class Declaration:
    in_types: Mapping[str, TypeLike] = NOTHING
    """The call's arguments and their types, as in `{"id": typing.Any, "rank": float}`."""

    out_types: Mapping[str, TypeLike] = NOTHING
    """The columns that it gives. A last one named `_op` says that it annotates its rows."""

    defaults: Mapping[str, object] = NOTHING
    """Values for the arguments that a call may leave out."""


class JoinDeclaration(Declaration):
    bucket_types: Mapping[str, TypeLike] = NOTHING
    """The columns that it needs from the table that its arguments do not come from."""


class AggregateDeclaration(Declaration):
    composable: bool | tuple[object, object] = False
    """A promise that it can be computed in parts: by the aggregates `(partial, merge)`, or with
    `True` by itself, twice. If it also has a method `multiply(row, count)`, which gives the partial
    row for `count` copies of each input row, both sides of a join can be grouped."""

    deterministic: bool = False
    """A promise that it may be computed for groups that a join then drops."""

"""Comparing rows whose order is open, and reading plans."""

import pytest


def assert_same(rows: list[dict], expected: list[dict], tolerance: float = 1e-9) -> None:
    """Rows are paired by their columns that are not floats."""

    def exact_part(row: dict) -> str:
        return repr([value for value in row.values() if not isinstance(value, float | list)])

    assert len(rows) == len(expected) > 0
    for row, other in zip(
        *(sorted(side, key=exact_part) for side in (rows, expected)), strict=True
    ):
        assert (list(row), exact_part(row)) == (list(other), exact_part(other))
        for name in (name for name in other if isinstance(other[name], float | list)):
            assert row[name] == pytest.approx(other[name], tolerance, tolerance), (row, other)


def tuples(rows: list[dict]) -> list[tuple]:
    return sorted(tuple(row.values()) for row in rows)


def plan(cluster, sql: str, *arguments, explain="EXPLAIN", **options) -> str:
    return cluster.rows(*arguments, "-c", f"{explain} {sql}", **options)[-1]["plan"]


def operators(text: str, name: str) -> list[str]:
    """The lines of a plan whose operator's name has `name`."""
    return [line.strip() for line in text.splitlines() if name in line.partition(":")[0]]

"""Tables and their cells."""

from dataclasses import dataclass

from rexbench.results import Measurement

ABSENT = "-"


@dataclass(frozen=True)
class Ratio:
    """What is known of a quotient. A timeout on one side leaves only a bound."""

    low: float = 0.0
    high: float = float("inf")

    @classmethod
    def of(cls, top: float, bottom: float) -> "Ratio":
        return cls(top / bottom, top / bottom) if bottom > 0 else cls()

    def __str__(self) -> str:
        if self.low == self.high:
            return f"{number(self.low)}x"
        if self.low > 0:
            return f"> {number(self.low)}x"
        return ABSENT if self.high == float("inf") else f"< {number(self.high)}x"

    def at_least(self, target: float) -> str:
        return "met" if self.low >= target else "**missed**" if self.high < target else ABSENT

    def at_most(self, target: float) -> str:
        return "met" if self.high <= target else "**missed**" if self.low > target else ABSENT


def time_ratio(top: Measurement | None, bottom: Measurement | None) -> Ratio:
    if top and bottom:
        if top.seconds and bottom.seconds:
            return Ratio(top.seconds / bottom.seconds, top.seconds / bottom.seconds)
        if top.timed_out_after and bottom.seconds:
            return Ratio(low=top.timed_out_after / bottom.seconds)
        if top.seconds and bottom.timed_out_after:
            return Ratio(high=top.seconds / bottom.timed_out_after)
    return Ratio()


def memory_ratio(top: Measurement | None, bottom: Measurement | None) -> Ratio:
    if top and bottom and top.seconds and bottom.seconds and bottom.peak_bytes:
        return Ratio(top.peak_bytes / bottom.peak_bytes, top.peak_bytes / bottom.peak_bytes)
    return Ratio()


def number(value: float) -> str:
    return f"{value:.{3 if value < 0.1 else 2 if value < 10 else 1}f}"


def seconds(measurement: Measurement | None) -> str:
    if not measurement:
        return ABSENT
    if measurement.seconds:
        return number(measurement.seconds)
    if measurement.timed_out_after:
        return f"> {measurement.timed_out_after:g} s"
    return "**failed**" if measurement.failure else "**wrong**"


def megabytes(measurement: Measurement | None) -> str:
    return f"{measurement.peak_bytes / 1e6:.0f}" if measurement and measurement.seconds else ABSENT


def table(caption: str, rows: list[dict[str, object]]) -> str:
    """The first row's keys are the headings. With no rows there is no table."""
    if not rows:
        return ""
    lines = [list(rows[0]), *([str(cell) for cell in row.values()] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    body = "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)
    return f"{caption}\n\n{body}\n"

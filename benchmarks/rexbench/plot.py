"""SVG line charts, and the one of |Δ| and time by iteration."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from rexbench.rex_runs import Iteration

Line = list[tuple[int, float]]

PANEL_WIDTH, PANEL_HEIGHT = 420, 260
LEFT, RIGHT, TOP, BOTTOM = 75, 400, 50, 215
# Lines may coincide, so the later ones are dashed to let the first show through.
COLOURS = ("#0072b2", "#d55e00", "#666")
DASHES = ("", ' stroke-dasharray="5 4"', ' stroke-dasharray="2 3"')


@dataclass(frozen=True)
class Panel:
    title: str
    lines: dict[str, Line]
    across: str = "iteration"
    is_logarithmic: bool = True
    has_dots: bool = False


def draw(traces: dict[str, dict[str, list[Iteration]]]) -> str:
    """A row for each job, and a line for each mode."""
    rows = []
    for job, modes in traces.items():
        changed = {mode: [(i.number, float(i.changed)) for i in modes[mode]] for mode in modes}
        seconds = {mode: [(i.number, i.seconds) for i in modes[mode]] for mode in modes}
        rows.append(
            [Panel(f"{job}: rows changed, |Δ|", changed), Panel(f"{job}: seconds", seconds)]
        )
    return figure(rows)


def figure(rows: list[list[Panel]]) -> str:
    width, height = max(map(len, rows)) * PANEL_WIDTH, len(rows) * PANEL_HEIGHT
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"'
        ' font-family="sans-serif" font-size="12">',
        f'<rect width="{width}" height="{height}" fill="white"/>',
    ]
    for row, panels in enumerate(rows):
        for column, panel in enumerate(panels):
            parts.append(f'<g transform="translate({column * PANEL_WIDTH} {row * PANEL_HEIGHT})">')
            parts.extend(_panel(panel))
            parts.append("</g>")
    return "\n".join([*parts, "</svg>\n"])


def _panel(panel: Panel) -> Iterator[str]:
    yield f'<text x="{LEFT}" y="20" font-weight="bold">{panel.title}</text>'
    # A logarithmic scale has no place for the last iteration's zero.
    lines = {
        name: [point for point in line if point[1] > 0 or not panel.is_logarithmic]
        for name, line in panel.lines.items()
    }
    values = [value for line in lines.values() for _, value in line]
    if not any(values):
        return
    last = max(1, *(place for line in lines.values() for place, _ in line))
    levels = _powers(values) if panel.is_logarithmic else _multiples(values)

    def scaled(value: float) -> float:
        return math.log10(value) if panel.is_logarithmic else value

    def x(place: int) -> float:
        return round(LEFT + (RIGHT - LEFT) * place / last, 1)

    def y(value: float) -> float:
        lowest, highest = scaled(levels[0]), scaled(levels[-1])
        return round(BOTTOM - (BOTTOM - TOP) * (scaled(value) - lowest) / (highest - lowest), 1)

    for level in levels:
        label = f"{level:,.9f}".rstrip("0").rstrip(".")
        yield f'<path d="M{LEFT} {y(level)}H{RIGHT}" stroke="#ddd"/>'
        yield f'<text x="{LEFT - 4}" y="{y(level) + 4}" text-anchor="end">{label}</text>'
    for place in range(0, last + 1, math.ceil(_tick_step(last))):
        yield f'<text x="{x(place)}" y="{BOTTOM + 16}" text-anchor="middle">{place}</text>'
    middle = (LEFT + RIGHT) / 2
    yield f'<text x="{middle}" y="{BOTTOM + 34}" text-anchor="middle">{panel.across}</text>'
    legend = LEFT
    for position, (name, line) in enumerate(lines.items()):
        colour = COLOURS[position]
        stroke = f'stroke="{colour}" stroke-width="2"{DASHES[position]}'
        corners = " ".join(f"{x(place)},{y(value)}" for place, value in line)
        yield f'<polyline points="{corners}" fill="none" {stroke}/>'
        for place, value in line if panel.has_dots else []:
            yield f'<circle cx="{x(place)}" cy="{y(value)}" r="3" fill="{colour}"/>'
        yield f'<path d="M{legend} 35h24" {stroke}/>'
        yield f'<text x="{legend + 30}" y="39">{name}</text>'
        legend += 45 + 7 * len(name)


def _powers(values: list[float]) -> list[float]:
    lowest, highest = (math.floor(math.log10(value)) for value in (min(values), max(values)))
    return [10.0**power for power in range(lowest, highest + 2)]


def _multiples(values: list[float]) -> list[float]:
    step = _tick_step(max(values))
    return [step * count for count in range(math.ceil(max(values) / step) + 1)]


def _tick_step(last: float) -> float:
    steps = (digit * 10.0**power for power in range(-6, 12) for digit in (1, 2, 5))
    return next(step for step in steps if last <= 8 * step)

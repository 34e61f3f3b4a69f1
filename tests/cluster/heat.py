"""A loop that never settles, in which any lost or repeated change shows, and the same in Python."""

import random
from collections import Counter
from pathlib import Path

HEAT = """WITH heat (id, level) AS (SELECT DISTINCT src, src FROM edges)
          UNION UNTIL FIXPOINT BY id OR AFTER $n ITERATIONS (
            SELECT e.dst, (sum(heat.level) + 1) % 1009
            FROM heat JOIN edges e ON e.src = heat.id GROUP BY e.dst)"""

Edges = list[tuple[int, int]]


def random_edges(vertices: int = 60, seed: int = 0) -> Edges:
    rng = random.Random(seed)
    return [(src, rng.randrange(vertices)) for src in range(vertices) for _ in range(3)]


def as_csv(edges: Edges) -> str:
    return "src,dst\n" + "".join(f"{src},{dst}\n" for src, dst in edges)


def table(path: Path, edges: Edges) -> str:
    """Writes the file, and gives the option that makes it the table `edges`."""
    path.write_text(as_csv(edges))
    return f"--table=edges={path}"


def heat(iterations: int) -> str:
    return HEAT.replace("$n", str(iterations))


def levels(edges: Edges, iterations: int) -> list[tuple[int, int]]:
    level = {src: src for src, _ in edges}
    for _ in range(iterations):
        sums = Counter()
        for src, dst in edges:
            sums[dst] += level[src]
        level |= {dst: (total + 1) % 1009 for dst, total in sums.items()}
    return sorted(level.items())

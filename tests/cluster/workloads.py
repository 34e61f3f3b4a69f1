"""The programs that fault drills disturb, and their inputs."""

import os
import random
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

VERTICES = 200
POINTS = 300


@dataclass(frozen=True)
class Workload:
    sql: str
    needs_handler: bool = False

    def binary(self) -> AbstractContextManager:
        """Within it, REX_BIN is a command that can run the program."""
        binary = Path(os.environ["REX_BIN"])
        if self.needs_handler:
            binary = binary.parent / "examples" / "worker"
            assert binary.exists(), f"no {binary}; run cargo build --example worker"
        return mock.patch.dict(os.environ, REX_BIN=str(binary))


# Each runs for at least this many iterations, and gives rows in every partition.
ITERATIONS = 6

WORKLOADS = {
    # A delta that is lost or doubled stays in the sums. The tolerance holds some rows back.
    "pagerank": Workload(f"""
        WITH degree AS (SELECT src, count(*) AS n FROM edges GROUP BY src),
        pr (id, rank) AS (SELECT DISTINCT src, 0.15 FROM edges)
        UNION UNTIL FIXPOINT BY id TOLERANCE 0.07 OR AFTER {ITERATIONS} ITERATIONS (
          SELECT e.dst, 0.15 + 0.85 * sum(pr.rank / d.n)
          FROM pr JOIN degree d ON d.src = pr.id JOIN edges e ON e.src = pr.id
          GROUP BY e.dst)"""),
    "paths": Workload("""
        WITH sp (id, via, dist) AS (SELECT 0, NULL, 0)
        UNION UNTIL FIXPOINT BY id KEEP MIN(dist) (
          SELECT e.dst, sp.id, sp.dist + e.weight FROM sp JOIN edges e ON e.src = sp.id)"""),
    # It is stopped early, since a run that went astray could still settle on the same centres.
    "kmeans": Workload(f"""
        WITH km (cid, x, y) AS (SELECT id, x, y FROM points WHERE id < 32)
        UNION UNTIL FIXPOINT BY cid OR AFTER {ITERATIONS} ITERATIONS (
          SELECT cid, avg(x), avg(y)
          FROM (SELECT p.x, p.y, arg_min(c.cid, (p.x-c.x)*(p.x-c.x) + (p.y-c.y)*(p.y-c.y)) AS cid
                FROM points p CROSS JOIN km c GROUP BY p.id, p.x, p.y)
          GROUP BY cid)"""),
    # The handler's state is the sum of all its inputs so far, so it cannot be worked out again.
    "handler": Workload(
        f"""
        WITH heat (id, level) AS (SELECT DISTINCT src, 1 FROM edges)
        UNION UNTIL FIXPOINT BY id OR AFTER {ITERATIONS} ITERATIONS (
          SELECT e.dst, lifetime_sum(heat.level) % 1009
          FROM heat JOIN edges e ON e.src = heat.id GROUP BY e.dst)""",
        needs_handler=True,
    ),
}


def write_tables(folder: Path) -> list[str]:
    """Gives the arguments that name them."""
    chance = random.Random(0)
    # The ring leads from any vertex to all others.
    edges = [
        (src, (src + hop) % VERTICES, chance.randint(1, 9))
        for src in range(VERTICES)
        for hop in (1, *chance.sample(range(2, 100), 3))
    ]
    # The first centres crowd in one corner, and take long to spread.
    points = [
        (number, *(chance.uniform(0, 30 if number < 32 else 100) for _ in "xy"))
        for number in range(POINTS)
    ]
    arguments = []
    for name, header, rows in (("edges", "src,dst,weight", edges), ("points", "id,x,y", points)):
        path = folder / f"{name}.csv"
        path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
        arguments += ["-t", f"{name}={path}"]
    return arguments

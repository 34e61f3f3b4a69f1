"""The two ways in which a join under sums is spread, against one machine."""

import random

import pytest

from answers import assert_same, operators, plan

VERTICES = 300

DEGREES = "(SELECT src, count(*) AS n FROM edges GROUP BY src)"
RANKS = f"""WITH pr (id, rank) AS (SELECT DISTINCT src, 0.15 FROM edges)
            UNION UNTIL FIXPOINT BY id TOLERANCE 0.01 (
              SELECT e.dst, 0.15 + 0.5 * sum(pr.rank / d.n * e.weight)
              FROM pr JOIN {DEGREES} d ON d.src = pr.id JOIN edges e ON e.src = pr.id
              GROUP BY e.dst)"""


def write_edges(path, null_at=None) -> str:
    """Most edges lead to the first vertices, which go on changing after the others have settled."""
    chance = random.Random(0)
    pairs = [
        (src, int(VERTICES * chance.random() ** 4)) for src in range(VERTICES) for _ in range(40)
    ]
    lines = [f"{src},{dst},{'' if at == null_at else 1.0}\n" for at, (src, dst) in enumerate(pairs)]
    path.write_text("src,dst,weight\n" + "".join(lines))
    return f"--table=edges={path}"


def how(text: str) -> str:
    if operators(text, "DeltaCombineExec"):
        return "partial sums"
    assert operators(text, "DeltaExchangeExec") == ["DeltaExchangeExec: broadcast"], text
    assert any("partitioned by [dst" in line for line in operators(text, "DeliverExec"))
    return "broadcast"


@pytest.mark.parametrize(
    ("sql", "settings", "expected"),
    [
        (RANKS, [], "broadcast"),
        (RANKS, ["--set=rex.reload_handlers=true"], "broadcast"),
        (RANKS.replace("GROUP BY e.dst", "WHERE pr.rank < 1 GROUP BY e.dst"), [], "broadcast"),
        (RANKS.replace("sum(", "avg("), [], "broadcast"),
        (RANKS, ["--set=rex.partitions=9"], "partial sums"),
        (RANKS.replace("pr.rank / d.n", "sqrt(pr.rank) / d.n"), [], "partial sums"),
        (RANKS.replace("GROUP BY src)", "GROUP BY src, dst % 2)"), [], "partial sums"),
    ],
    ids=["plain", "restored", "filter", "avg", "many shards", "may fail", "may repeat"],
)
def test_both_ways_give_the_rows_of_one_machine(cluster, alone, tmp_path, sql, settings, expected):
    arguments = [write_edges(tmp_path / "edges.csv"), *settings]
    sql = sql.replace("0.01 (", "0.01 OR AFTER 4 ITERATIONS (")
    assert how(plan(cluster, sql, *arguments)) == expected
    assert_same(cluster.rows(*arguments, "-c", sql), alone.rows(*arguments, "-c", sql))


@pytest.mark.parametrize("restores", ["false", "true"])
def test_one_shard_may_do_without_the_kernel(cluster, alone, tmp_path, restores):
    edges = write_edges(tmp_path / "edges.csv", null_at=7)
    arguments = [edges, f"--set=rex.reload_handlers={restores}", "-c", RANKS]
    assert_same(cluster.rows(*arguments), alone.rows(*arguments))


def test_stored_edges_stay_where_they_are(cluster, alone, tmp_path):
    edges = write_edges(tmp_path / "edges.csv")
    expected = alone.rows(edges, "-c", RANKS)
    for key, way in [("src", "partial sums"), ("dst", "broadcast")]:
        store = f"CREATE OR REPLACE TABLE links PARTITIONED BY ({key}) AS SELECT * FROM edges"
        cluster.rows(edges, "-c", store)
        sql = RANKS.replace("edges", "links")
        assert how(plan(cluster, sql)) == way
        assert_same(cluster.rows("-c", sql), expected)


def test_bytes_follow_the_changes_although_every_sum_moves(cluster, tmp_path):
    path = tmp_path / "star.csv"
    path.write_text("src,dst\n" + "".join(f"0,{dst}\n" for dst in range(20_000)))
    sql = """WITH t (id, x) AS (SELECT dst, CASE WHEN dst = 0 THEN 1.0 ELSE 0.0 END FROM edges)
             UNION UNTIL FIXPOINT BY id TOLERANCE 0.5 OR AFTER 4 ITERATIONS (
               SELECT dst, sum(x) * CASE WHEN dst = 0 THEN 2 ELSE 0.01 END
               FROM t JOIN edges ON src = id GROUP BY dst)
             SELECT min(x) AS x FROM t"""
    job = cluster.start(f"--table=edges={path}", "-c", sql)
    assert job.rows() == [{"x": 0.08}]
    _, *thin, closing = (line["bytes_sent"] for line in job.stats())
    # Only the last iteration copies the rows that the tolerance holds back.
    assert max(thin) < 20_000 < closing / 16

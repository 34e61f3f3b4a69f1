"""What EXPLAIN, EXPLAIN ANALYZE and --stats tell about a cluster."""

import re
from pathlib import Path

import pytest

from answers import operators, plan, tuples
from heat import heat, random_edges, table

EXAMPLES = Path(__file__).parents[2] / "examples"

# The number of rows that change falls to a quarter in each iteration.
DWINDLING = """WITH t (k, n) AS (SELECT value, value FROM range(1, 8192))
             UNION UNTIL FIXPOINT BY k OR AFTER 4 ITERATIONS (
               SELECT k + 8192, n / 4 FROM t WHERE n % 4 = 0)
             SELECT count(*) AS rows FROM t"""


@pytest.fixture
def edges(tmp_path) -> str:
    return table(tmp_path / "edges.csv", random_edges())


def exchanges(text: str) -> list[str]:
    return operators(text, "DeltaExchangeExec") + operators(text, "DeltaCombineExec")


def test_only_the_sums_of_a_graph_loop_move(cluster, edges):
    text = plan(cluster, heat(3), edges)
    assert operators(text, "ClusterExec") == ["ClusterExec: workers=3, partitions=3"]
    (exchange,) = exchanges(text)
    assert "rehash by [dst" in exchange
    lines = [line.strip() for line in text.splitlines()]
    assert "sum" in lines[lines.index(exchange) + 1]
    assert any("partitioned by [src" in line for line in operators(text, "DeliverExec"))


def test_a_step_that_keeps_its_key_moves_nothing(cluster, edges):
    sql = """WITH t (id, n) AS (SELECT DISTINCT src, 0 FROM edges)
             UNION UNTIL FIXPOINT BY id OR AFTER 2 ITERATIONS (
               SELECT id, sum(n + 1) FROM t JOIN edges ON src = id GROUP BY id)"""
    assert exchanges(plan(cluster, sql, edges)) == []
    assert tuples(cluster.rows(edges, "-c", sql)) == [(at, 3 + 9) for at in range(60)]


def test_centroids_are_broadcast_and_points_are_not(cluster):
    arguments = ["-t", f"points={EXAMPLES / 'points.csv'}", "-p", "k=3"]
    text = plan(cluster, (EXAMPLES / "kmeans.rql").read_text(), *arguments)
    assert "DeltaExchangeExec: broadcast" in exchanges(text)
    assert all("partitioned by" in line for line in operators(text, "DeliverExec"))
    assert not operators(text, "OneWorkerExec")


@pytest.mark.parametrize(
    ("sql", "line"),
    [
        (
            """WITH t (k, n) AS (SELECT DISTINCT src, src FROM edges)
               UNION UNTIL FIXPOINT BY k OR AFTER 2 ITERATIONS (
                 SELECT coalesce(dst, -1), count(k)
                 FROM t FULL JOIN edges ON n < src GROUP BY 1)""",
            "OneWorkerExec: a full join without an equality compares all rows with one another",
        ),
        (
            """WITH t (k, n) AS (SELECT DISTINCT src, src FROM edges)
               UNION UNTIL FIXPOINT BY k OR AFTER 2 ITERATIONS (SELECT 0, sum(n) FROM t)""",
            "OneWorkerExec: an aggregate without GROUP BY gives one row",
        ),
    ],
    ids=["full join", "one group"],
)
def test_a_step_that_cannot_be_partitioned_says_why_and_runs(cluster, alone, edges, sql, line):
    assert operators(plan(cluster, sql, edges), "OneWorkerExec") == [line]
    assert tuples(cluster.rows(edges, "-c", sql)) == tuples(alone.rows(edges, "-c", sql))


def test_what_stays_on_the_requestor_says_why(cluster, edges):
    sql = """WITH RECURSIVE few (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM few WHERE n < 3),
             t (k) AS (SELECT n FROM few) UNION UNTIL FIXPOINT (SELECT k * 3 FROM t WHERE k < 4)
             SELECT * FROM t"""
    (line,) = operators(plan(cluster, sql), "RequestorExec")
    assert line == "RequestorExec: WITH RECURSIVE is not partitioned"
    assert tuples(cluster.rows("-c", sql)) == [(1,), (2,), (3,), (6,), (9,)]


def test_stats_add_up_and_count_what_one_machine_does(cluster, alone, edges):
    spread, single = (on.start(edges, "-c", heat(3)) for on in (cluster, alone))
    assert tuples(spread.rows()) == tuples(single.rows())
    assert len(spread.stats()) == 3
    for line, own in zip(spread.stats(), single.stats(), strict=True):
        assert all(line[key] == own[key] for key in ("fixpoint", "iteration", "changed"))
        assert (line["attempts"], own["bytes_sent"]) == (1, 0)
        shares = line["workers"]
        assert [share["address"] for share in shares] == cluster.addresses
        assert all(share["bytes_sent"] > 0 and share["seconds"] > 0 for share in shares)
        assert line["bytes_sent"] == sum(share["bytes_sent"] for share in shares)


def test_explain_analyze_shows_each_iteration_on_each_worker(cluster, edges):
    job = cluster.start(edges, "-c", f"EXPLAIN ANALYZE {heat(3)}")
    text = "\n".join(row["plan"] for row in job.rows())
    expected = []
    for line in job.stats():
        expected.append((f"heat iteration {line['iteration']}", str(line["bytes_sent"])))
        expected += [(share["address"], str(share["bytes_sent"])) for share in line["workers"]]
    assert len(expected) == 3 * 4
    assert (
        re.findall(r"^ *(heat .*|[\d.:]+): .*time=\S+s, bytes_sent=(\d+)$", text, re.M) == expected
    )
    (whole,) = operators(text, "ClusterExec")
    assert all(address in whole for address in cluster.addresses)


def bytes_sent(cluster, *settings) -> list[int]:
    job = cluster.start(*(f"--set=rex.{setting}" for setting in settings), "-c", DWINDLING)
    assert job.rows() == [{"rows": 8191 + 2047 + 511 + 127 + 31}]
    return [line["bytes_sent"] for line in job.stats()]


def test_bytes_fall_with_the_changes(cluster):
    delta, no_delta = (
        bytes_sent(cluster, "replication=1", f"mode={mode}") for mode in ("delta", "no_delta")
    )
    assert delta[0] > delta[1] > delta[2] > delta[3]
    assert delta[-1] < delta[0] / 5
    assert no_delta[-1] > no_delta[0]
    assert sum(bytes_sent(cluster, "replication=3")) > sum(delta)

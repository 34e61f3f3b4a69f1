"""An iterative job is a fixpoint."""

import pytest

from drivers import PAGERANK, ROOT, mapped
from loops import COMMONEST, COUNT_UP

IN_RQL = (ROOT / "benchmarks" / "queries" / "pagerank.rql").read_text()


def ranks(client, query: str) -> dict:
    return dict(client.rows(query))


@pytest.mark.parametrize("mode", ["delta", "no_delta"])
def test_pagerank_gives_the_ranks_of_the_rql_program(client, graph, mode):
    client.set("rex.mode", mode)
    with client.counting() as counted:
        wrapped = ranks(client, PAGERANK.replace("$iterations", "6"))
    expected = ranks(client, IN_RQL.replace("TOLERANCE 1e-4", "OR AFTER 6 ITERATIONS"))
    assert wrapped == pytest.approx(expected, rel=1e-9)
    # The first job writes two pairs for an edge. A step writes one, and one for each page.
    edges = graph.network.number_of_edges()
    in_steps = 6 * (edges + len(wrapped)) if mode == "delta" else 0
    assert counted["TaskCounter", "COMBINE_INPUT_RECORDS"] == 2 * edges + in_steps


def test_pagerank_ends_when_the_reducer_changes_nothing(client):
    query = PAGERANK.replace("OR AFTER $iterations ITERATIONS", "")
    query = query.replace("Combine'", "Combine', 'pagerank.tolerance' => 1e-4")
    assert ranks(client, query) == pytest.approx(ranks(client, IN_RQL), rel=2e-3)


def test_pagerank_gives_the_ranks_that_hadoop_writes(client, java, alone, data, tmp_path):
    java("PageRankDriver", data / "links.txt", tmp_path / "ranks", 1, 2)
    table = ["-t", f"ranks={tmp_path / 'ranks'}", "--read", "ranks.format=keyvalue"]
    written = {int(row["k"]): float(row["v"]) for row in alone.rows(*table, "-c", "FROM ranks")}
    assert ranks(client, PAGERANK.replace("$iterations", "1")) == pytest.approx(written, rel=1e-12)


def test_the_jvms_stay_up_across_iterations(client):
    query = f"""WITH seen (k, v) AS (SELECT 0, 0)
                UNION UNTIL FIXPOINT OR AFTER 12 ITERATIONS (
                  SELECT k + 1, v FROM ({mapped("jobs.Samples.Where", "seen")}))
                SELECT max(k), count(DISTINCT v) FROM seen WHERE k > 0"""
    ((iterations, processes),) = client.rows(query)
    assert iterations == 12
    assert processes <= 3


def test_a_reducer_follows_rows_that_come_change_and_go(client):
    assert client.rows(COUNT_UP) == [("a", 3), ("z", 5)]


def test_a_reducer_that_writes_in_cleanup_sees_every_key_in_each_iteration(client):
    assert client.rows(COMMONEST) == [(11, "common"), (12, "common"), (13, "common")]

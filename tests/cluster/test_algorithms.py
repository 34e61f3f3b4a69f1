"""The bundled algorithms and the examples give on three workers what they give on one machine."""

import random
from pathlib import Path

import pytest

from answers import assert_same
from learning import Learner, as_table
from library import busiest, tables_of, untidy_graph
from test_library_crf import make_sentences, tokens_of

ROOT = Path(__file__).parents[2]


def graph_inputs(text_ids: bool) -> dict[str, dict]:
    network = untidy_graph(seed=1, text_ids=text_ids, size=20)
    tables, source = tables_of(network), busiest(network)
    seeds = [("id", "label"), *zip(network, "abca", strict=False)]
    return {
        "adsorption": {"edges": tables["edges"], "seeds": seeds, "iterations": 3},
        "bfs": {**tables, "source": source},
        "cdlp": {**tables, "iterations": 3},
        "hits": {**tables, "iterations": 3},
        "kcore": tables,
        "pagerank": {**tables, "iterations": 3},
        "sssp": {**tables, "source": source, "predecessor": True},
        "transitive_closure": {"edges": tables["edges"]},
        "wcc": tables,
    }


def points(count: int = 300) -> list[tuple]:
    rng = random.Random(0)
    return [("id", "x", "y"), *((at, rng.gauss(at % 4, 0.4), rng.random()) for at in range(count))]


INPUTS = graph_inputs(text_ids=False) | {"kmeans": {"points": points(), "k": 4, "iterations": 3}}


def agreed_rows(cluster, alone, folder, name, inputs, *options) -> list[dict]:
    arguments = Learner(cluster, folder, options=options).arguments(name, inputs)
    spread, single = cluster.start(*arguments), alone.start(*arguments)
    assert_same(spread.rows(), single.rows(), 1e-6)
    assert len(spread.stats()) == len(single.stats())
    assert all(len(line["workers"]) == 3 for line in spread.stats())
    return single.rows()


def test_no_algorithm_is_left_out():
    bundled = {path.stem for path in (ROOT / "algorithms").glob("*.rql")}
    assert bundled == {*INPUTS, "crf", "crf_tag"}


@pytest.mark.parametrize("name", INPUTS)
def test_an_algorithm(cluster, alone, tmp_path, name):
    agreed_rows(cluster, alone, tmp_path, name, INPUTS[name])


@pytest.mark.parametrize("name", ["pagerank", "sssp"])
def test_text_ids_in_more_partitions_than_workers(cluster, alone, tmp_path, name):
    options = ["--set=rex.partitions=5", "--threads=2"]
    agreed_rows(cluster, alone, tmp_path, name, graph_inputs(text_ids=True)[name], *options)


@pytest.mark.parametrize("name", ["pagerank", "kmeans"])
def test_no_delta(cluster, alone, tmp_path, name):
    agreed_rows(cluster, alone, tmp_path, name, INPUTS[name], "--set=rex.mode=no_delta")


def test_a_crf_is_trained_and_used(cluster, alone, tmp_path):
    tokens = tokens_of(make_sentences(12, seed=1))
    weights = agreed_rows(cluster, alone, tmp_path, "crf", {"tokens": tokens, "iterations": 3})
    inputs = {"tokens": tokens, "weights": as_table(weights)}
    assert len(agreed_rows(cluster, alone, tmp_path, "crf_tag", inputs)) == len(tokens) - 1


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.rql")), ids=lambda path: path.stem)
def test_an_example(cluster, alone, tmp_path, example):
    # Without a cycle, ranks settle in a few iterations.
    (tmp_path / "links.csv").write_text("src,dst,weight\nhome,a,1\nhome,b,5\na,b,2\nc,a,1\nd,e,1\n")
    tables = [f"--table=edges={tmp_path / 'links.csv'}", "--table=points=points.csv"]
    arguments = [example, *tables, "--param=k=3", "--param=source=home", "--param=startNode=home"]
    spread, single = (on.start(*arguments, cwd=example.parent) for on in (cluster, alone))
    assert_same(spread.rows(), single.rows())
    assert len(spread.stats()[0]["workers"]) == 3


def test_an_algorithm_refuses_bad_input_in_the_same_words(cluster, alone, tmp_path):
    inputs = INPUTS["sssp"] | {"source": 12345}
    spread, single = (Learner(on, tmp_path).failure("sssp", **inputs) for on in (cluster, alone))
    assert "the source 12345 is not in the graph" in spread
    assert spread == single

"""What earlier releases have stored must open. The folders of `stored/` are never written again."""

import shutil
from pathlib import Path

import pytest

from answers import tuples

STORED = Path(__file__).parent / "stored"

HALVES = """WITH t (k, x) AS (SELECT 'k' || value, CAST(value AS DOUBLE) FROM range(9))
UNION UNTIL FIXPOINT BY k TOLERANCE 0.3 (SELECT k, x / 2 FROM t)"""


def halved(x: float) -> float:
    return halved(x / 2) if x / 2 > 0.3 else x / 2


@pytest.mark.parametrize("place", ["alone", "cluster"])
def test_a_checkpoint_of_format_1_resumes(request, tmp_path, place):
    name = f"checkpoint-1-{place}"
    folder = shutil.copytree(STORED / name, tmp_path / "saved")
    job = request.getfixturevalue(place).start("--threads=2", "--checkpoint", folder, "-c", HALVES)
    assert tuples(job.rows()) == [(f"k{value}", halved(value)) for value in range(9)]
    assert job.stats()[0]["iteration"] == len(list((STORED / name).glob("*.part"))) + 1


def test_a_table_of_format_1_is_read_and_joined_on_its_key(start_cluster, tmp_path):
    cluster = start_cluster(0)
    for folder in sorted((STORED / "table-1").iterdir()):
        cluster.add(data=shutil.copytree(folder, tmp_path / folder.name))
    sql = """WITH t (k, n) AS (SELECT 'k' || value, 0 FROM range(9))
             UNION UNTIL FIXPOINT BY k (SELECT k, square FROM t JOIN squares USING (k))"""
    assert tuples(cluster.rows("-c", sql)) == [(f"k{value}", value**2) for value in range(9)]

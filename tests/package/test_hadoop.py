"""`connect(classpath=...)`. REX_HADOOP names a folder of Hadoop's jars."""

import os
from pathlib import Path

import psutil
import pytest

import rex

LIBRARY = "org.apache.hadoop.mapreduce.lib"
WORDS = f"MapWrap('{LIBRARY}.map.TokenCounterMapper', k, v)"
COUNT = f"""SELECT ReduceWrap('{LIBRARY}.reduce.IntSumReducer', {WORDS}.{{k, v}}).{{k, v}}
            FROM (SELECT 0 AS k, 'b a b' AS v) GROUP BY {WORDS}.k ORDER BY k"""


@pytest.mark.parametrize("is_list", [False, True])
def test_a_job_runs_and_its_jvms_end_with_the_connection(is_list):
    jars = Path(os.environ["REX_HADOOP"])
    before = set(psutil.Process().children())
    with rex.connect(classpath=list(jars.glob("*.jar")) if is_list else f"{jars}/*") as con:
        assert con.sql(COUNT).to_arrow().to_pydict() == {"k": ["a", "b"], "v": [1, 2]}
        jvms = set(psutil.Process().children()) - before
    _, alive = psutil.wait_procs(jvms, timeout=20)
    assert jvms
    assert not alive


@pytest.mark.parametrize("classpath", ["", [], [3]])
def test_a_classpath_must_have_paths(classpath):
    with pytest.raises(rex.UsageError, match="classpath is a path or a list of paths"):
        rex.connect(classpath=classpath)

"""The manual's examples give the output that it shows."""

import os
import re
import subprocess
from pathlib import Path

from command import TIMEOUT
from drivers import ROOT

EXAMPLES = re.compile(r"```sh\n(.*?)```\n(?:```\n(.*?)```)?", re.DOTALL)
# tests/run has fetched the jars with that same command, and the benchmark takes minutes.
LEFT_OUT = re.compile(r"^(mvn|benchmarks/hadoop) .*", re.MULTILINE)


def test_the_examples_of_the_manual_hold(jars, tmp_path):
    (tmp_path / "jars").symlink_to(jars)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "rex").symlink_to(Path(os.environ["REX_BIN"]).resolve())
    examples = EXAMPLES.findall((ROOT / "docs" / "hadoop.md").read_text())
    assert any(shown for _, shown in examples)
    for script, shown in examples:
        finished = subprocess.run(
            ["bash", "-e", "-c", LEFT_OUT.sub("", script)],
            cwd=tmp_path,
            env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            timeout=TIMEOUT,
            check=False,
        )
        assert (finished.returncode, finished.stdout) == (0, shown), finished.stderr

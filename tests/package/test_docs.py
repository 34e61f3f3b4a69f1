"""The manual's examples run, and the package documents itself."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import rex

DOCS = Path(__file__).parents[2] / "docs"


def python_of(page: Path) -> str:
    """A block that needs other machines is marked `py`, and so left out."""
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


PAGES = [page.name for page in sorted(DOCS.glob("*.md")) if "import rex" in python_of(page)]


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_of_the_manual_hold(page):
    names = {}
    exec(python_of(DOCS / page), names)
    assert names["rex"] is rex


def test_the_example_of_the_package_holds():
    (example,) = doctest.DocTestFinder(recurse=False).find(rex)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted
    assert not outcome.failed


@pytest.mark.parametrize("module", [rex, rex.batch])
def test_every_public_name_has_a_docstring(module):
    for name in set(module.__all__) - {"Emitted"}:
        value = getattr(module, name)
        assert value.__doc__, name
        for member, method in inspect.getmembers(value, inspect.isfunction):
            assert member.startswith("_") or method.__doc__, f"{name}.{member}"

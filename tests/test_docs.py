"""The manual's code runs, and its reference covers every public name."""

import doctest
import re
from pathlib import Path

import jax
import pytest

import dgjax

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(?!--8<--)(.*?)^```", re.MULTILINE | re.DOTALL)
MANUAL = [page for page in sorted(ROOT.glob("docs/*.md")) if BLOCK.search(page.read_text())]
PAGES = [ROOT / "README.md", *(pytest.param(page, marks=pytest.mark.slow) for page in MANUAL)]
MODULES = dgjax, dgjax.adapters, dgjax.methods, dgjax.plots, dgjax.problems
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
DOCUMENTED = {name: value for name, value in PUBLIC.items() if callable(value)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, x64 = {"__name__": "__main__"}, jax.config.jax_enable_x64
    try:
        for block in BLOCK.findall(page.read_text()):
            exec(compile(block, page.name, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", x64)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_public_function_and_class_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tests = [test for test in doctest.DocTestFinder().find(DOCUMENTED[name]) if test.examples]
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in tests:
        test.globs = {}  # An example imports what it needs.
    assert tests
    assert not any(runner.run(test).failed for test in tests)


def test_every_public_name_is_in_the_reference():
    listed = set(re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE))
    assert PUBLIC.keys() - listed == {"dgjax.__version__", *(m.__name__ for m in MODULES[1:])}


def test_the_citation_has_the_current_version():
    assert f"version: {dgjax.__version__}\n" in (ROOT / "CITATION.cff").read_text()

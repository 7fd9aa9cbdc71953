"""The manual's code runs, and its reference covers every public name."""

import re
from pathlib import Path

import jax
import pytest

import dgjax

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(?!--8<--)(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(p.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, x64 = {"__name__": "__main__"}, jax.config.jax_enable_x64
    try:
        for block in BLOCK.findall(page.read_text()):
            exec(compile(block, page.name, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", x64)


def test_every_public_name_is_in_the_reference():
    listed = set(re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE))
    modules = dgjax, dgjax.adapters, dgjax.methods, dgjax.plots, dgjax.problems
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert public - listed == {"dgjax.__version__", *(module.__name__ for module in modules[1:])}


def test_the_citation_has_the_current_version():
    assert f"version: {dgjax.__version__}\n" in (ROOT / "CITATION.cff").read_text()

"""The Python blocks of each page run, in order, as one script."""

import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x64 = jax.config.jax_enable_x64
    try:
        with jax.numpy_rank_promotion("allow"):  # as a user has it
            exec(compile(code_of(page), str(page), "exec"), {"__name__": "__main__"})
    finally:
        jax.config.update("jax_enable_x64", x64)
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(
        r"\]\((?!https?:|#)([^)#\s]+)", page.read_text("utf-8").replace(code_of(page), "")
    )
    assert [t for t in targets if "." in t and not (page.parent / t).exists()] == []

"""The Python blocks of each page run, in order, as one script."""

import re
import runpy
import shutil
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), ROOT / "CONTRIBUTING.md"]
STORIES = runpy.run_path(str(ROOT / "docs" / "stories.py"))


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, request):
    for name in STORIES["unshipped_files"](code_of(page)):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(request.getfixturevalue("data_dir") / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    x64 = jax.config.jax_enable_x64
    try:
        with jax.numpy_rank_promotion("allow"):  # as a user has it
            exec(compile(code_of(page), str(page), "exec"), {"__name__": "__main__"})
    finally:
        jax.config.update("jax_enable_x64", x64)
        plt.close("all")


def test_a_story_gets_the_outputs_of_its_blocks(tmp_path):
    with_outputs = STORIES["with_outputs"]
    first = "```python\nimport matplotlib.pyplot as plt\nn = 2\n```\n\nText.\n\n"
    second = "```python\nprint(n + 1)\nplt.plot([0, n])\n```\n\n<!-- output: a-line -->\n"
    page = with_outputs(f"{first}{second}old\n<!-- end -->\n\nMore.\n", tmp_path)
    shown = "\n```text\n3\n```\n\n![a line](../figures/a-line.png)\n\n"
    assert page == f"{first}{second}{shown}<!-- end -->\n\nMore.\n" == with_outputs(page, tmp_path)
    assert (tmp_path / "a-line.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_block_of_results_is_empty(page):
    assert re.findall(r"<!-- \w+: (\S+) -->\s*<!-- end -->", page.read_text("utf-8")) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(
        r"\]\((?!https?:|#)([^)#\s]+)", page.read_text("utf-8").replace(code_of(page), "")
    )
    assert [t for t in targets if "." in t and not (page.parent / t).exists()] == []

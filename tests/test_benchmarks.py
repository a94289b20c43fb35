"""The benchmark command, and how measured tables reach the docs."""

import ast
import sys

import numpy as np
import pytest

from benchmarks import __main__ as runner
from benchmarks import choosing, common, defaults, one_series, records
from benchmarks.epidemics import __main__ as epidemics
from benchmarks.filtering import wide

PAGE = "Before.\n\n<!-- table: speed -->\nold\n<!-- end -->\n\nAfter.\n"
ROWS = [{"N": 1, "ms": r"\1"}, {"N": 2}]


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "DOCS", tmp_path)
    monkeypatch.setattr(records, "RESULTS", tmp_path / "results")
    monkeypatch.setattr(sys, "argv", ["benchmark"])
    monkeypatch.setenv("XMCJAX_WRITE", "1")
    (tmp_path / "page.md").write_text(PAGE)
    return tmp_path / "page.md"


def test_writing_replaces_the_block_alone(page):
    for _ in range(2):
        common.print_table(ROWS, name="speed")
    table = "| N | ms |\n| --- | --- |\n| 1 | \\1 |\n| 2 | |"
    block = f"{table}\n\nMeasured by `{records.command()}` on {common.machine()}."
    assert page.read_text("utf-8") == PAGE.replace("old", f"\n{block}\n")
    assert (records.RESULTS / "speed.md").read_text("utf-8") == block + "\n"


@pytest.mark.parametrize("case", ["quick", "incomplete", "not asked"])
def test_the_docs_are_otherwise_left_alone(page, monkeypatch, case):
    if case == "quick":
        sys.argv += ["--quick", "--write"]
    if case == "not asked":
        monkeypatch.delenv("XMCJAX_WRITE")
    common.print_table(ROWS, name="speed", complete=case != "incomplete")
    assert page.read_text() == PAGE
    assert (records.folder() / "speed.md").exists()
    assert common.figure_path("a.png").is_relative_to(records.RESULTS) == (case != "incomplete")


@pytest.mark.parametrize(
    "text", ["", PAGE * 2, "<!-- table: speed -->\n" + PAGE.replace("speed", "b")]
)
def test_a_lost_or_repeated_block_is_an_error_that_keeps_the_result(page, text):
    page.write_text(text)
    with pytest.raises(LookupError, match="needs one"):
        common.print_table(ROWS, name="speed")
    assert page.read_text() == text
    assert (records.RESULTS / "speed.md").exists()


def test_a_nan_is_an_error_that_keeps_the_page_and_the_result(page):
    with pytest.raises(ValueError, match="holds a NaN"):
        common.print_table([{"excess": f"{np.nan:.1%}"}], name="speed")
    assert page.read_text() == PAGE
    assert (records.RESULTS / "speed.md").exists()


@pytest.mark.slow
def test_the_quasi_filter_baseline_takes_a_zero_return_as_missing():
    model, y = wide.volatility_model(3), np.random.default_rng(0).normal(size=(2, 5, 3))
    y[1, 2, 0] = 0
    expected = [model.quasi_filter(series).mean for series in y]
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(wide.quasi_means(model, y), expected, atol=1e-4)


def test_the_command_finds_benchmarks_and_reports_a_crash(tmp_path, monkeypatch, capfd):
    (folder := tmp_path / "benchmarks").mkdir()
    guard = 'import os, sys\nif __name__ == "__main__":\n    '
    (folder / "good.py").write_text(guard + 'print(sys.argv[1:], os.getenv("XMCJAX_WRITE"))')
    (folder / "bad.py").write_text(guard + "1 / 0")
    (folder / "__init__.py").touch()
    (folder / "helper.py").touch()
    monkeypatch.setattr(records, "ROOT", tmp_path)
    monkeypatch.delenv("XMCJAX_WRITE", raising=False)
    assert runner.find_benchmarks() == ["bad", "good"]
    assert runner.main(["--quick"]) == 1
    assert runner.main(["--write", "--only", "good"]) == 0
    shown = capfd.readouterr().out
    assert all(part in shown for part in ("['--quick'] None", "[] 1", "bad: FAILED", "good: done"))


def test_every_named_table_has_its_block():
    names = [
        keyword.value.value
        for path in (records.ROOT / "benchmarks").rglob("*.py")
        for call in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(call, ast.Call) and ast.unparse(call.func).endswith("print_table")
        for keyword in call.keywords
        if keyword.arg == "name" and isinstance(keyword.value, ast.Constant)
    ]
    assert names
    for name in names:
        records.find_block(name)


def test_slow_draws_and_a_race_with_no_peer_miss_the_target():
    def misses(**peers):
        results = {"XMC": (1, 0.01, 10)}
        results |= {f"`{peer}`": (seconds, 0.02, 0) for peer, seconds in peers.items()}
        return one_series.misses_of("a", {who: one_series.Result(*r) for who, r in results.items()})

    assert misses(particles=2.5) == []
    assert "a peer: a gain of 1.50×" in misses(particles=9, cuthbert=1.5)[0]
    assert "a peer: a gain of 0.00×" in misses()[0]


def test_a_default_that_is_slower_than_xmc_or_inaccurate_misses_the_target():
    good, xmc = {"error": 0.02, "spread": 0.02, "seconds": 5.0}, {"seconds": 20.0}
    assert defaults.misses_of("tracking", good, xmc) == []
    assert len(defaults.misses_of("tracking", good | {"error": 0.07, "seconds": 21.0}, xmc)) == 2


def test_the_epidemics_miss_their_targets_without_their_data(tmp_path, monkeypatch, capsys):
    parts = ["likelihoods", "smoothing", "maxima", "race"]
    monkeypatch.setenv("XMCJAX_DATA", str(tmp_path))
    monkeypatch.setattr(sys, "argv", ["epidemics", "--only", *parts])
    assert epidemics.main() == records.MISSED
    assert capsys.readouterr().out.count("was not measured") == len(parts)


def test_one_fit_that_is_not_repaid_misses_the_target():
    counts = dict.fromkeys(choosing.MODELS, 100)
    assert choosing.misses_of(counts, 0.05) == []
    assert "Nile is not repaid" in choosing.misses_of(counts | {"Nile": np.inf}, 0.05)[0]
    assert "error on Kitagawa" in choosing.misses_of(counts, np.nan)[0]

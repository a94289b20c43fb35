import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pandas as pd
import pytest

import xmcjax as xj
from xmcjax.cli import main

pytestmark = pytest.mark.slow

DATES = pd.date_range("2024-01-28", periods=11, name="Date")
RETURNS = np.array([1.0, 2.0, 3.0, 1.5, 0.0, -1.0, -0.5, 1.0, 2.5, 2.0])
MODEL = xj.models.LocalLevel(sigma_x=1.0, sigma_y=1.0, initial_var=1.0)
SERIES = "prices.csv --column close --log-returns"
LEVEL = f"{SERIES} --model local-level --param sigma_x=1 sigma_y=1 --param initial_var=1"
KALMAN = f"{LEVEL} --method kalman"
XMC = "--option estimator=linear num_paths=20000"
PAGE = Path(__file__).parents[2] / "docs" / "how-to" / "files.md"
OWN = """import xmcjax as xj

def level(noise=1.0):
    return xj.models.LocalLevel(1.0, noise, initial_var=1.0)

class Level(xj.models.LocalLevel):
    pass

fixed = level()

class Broken(xj.StateSpaceModel):
    def initial(self):
        return nothing
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    prices = 50 * np.exp(np.append(0, RETURNS).cumsum() / 100)
    frame = pd.DataFrame({"Close": prices, "Change": np.append(0, RETURNS)}, DATES)
    frame[::-1].to_csv("prices.csv", sep=";", decimal=",", date_format="%d.%m.%Y")
    Path("own.py").write_text(OWN)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(command, status=0):
        code = main(shlex.split(command))
        output = capsys.readouterr()
        assert code == status, output.err
        return output

    return run


def table(text):
    return pd.read_csv(io.StringIO(text), index_col=0)


def assert_normal(frame, exact, atol, dates=DATES[1:]):
    mean, sd = np.asarray(exact.mean[:, 0]), np.sqrt(exact.cov[:, 0, 0])
    assert list(frame.index) == list(dates.astype(str))
    for name, z in {"mean": 0, "10%": -1.28155, "50%": 0, "90%": 1.28155}.items():
        np.testing.assert_allclose((frame[name] - mean) / sd, z, atol=atol)


@pytest.mark.quick
def test_a_file_goes_to_bands_and_a_plot(run):
    output = run(f"smooth {KALMAN} --out bands.csv --plot bands.png")
    assert output.out == "" and "10 steps from 2024-01-29 to 2024-02-07" in output.err
    # The standard error of a decile of 10,000 draws is 0.017 sd.
    assert_normal(table(Path("bands.csv").read_text()), xj.kalman_smoother(MODEL, RETURNS), 0.07)
    assert matplotlib.image.imread("bands.png").std() > 0
    assert xj.read_series("bands.csv", "90%").index.equals(DATES[1:])


@pytest.mark.parametrize("method", ["spdk", "ffbs", "grid --reweight --draws 5000 --float64"])
def test_the_other_smoothers_agree_with_the_exact_one(run, method):
    frame = table(run(f"smooth {LEVEL} --drop-missing --method {method}").out)
    assert_normal(frame, xj.kalman_smoother(MODEL, RETURNS), 0.15)


def manuals_commands():
    text = PAGE.read_text("utf-8").replace("\\\n", "")
    return re.findall(r"^xmcjax (.*)", "".join(re.findall(r"```sh(.*?)```", text, re.S)), re.M)


def test_the_manuals_commands_run_as_written(run):
    shutil.copy("prices.csv", "BTC-USD.csv")
    pd.Series(RETURNS, DATES[1:], name="return").to_csv("returns.csv")
    xj.datasets.nile().to_csv("nile.csv")
    commands = manuals_commands()
    assert len(commands) >= 6
    for command in commands:
        outputs = [Path(name) for name in re.findall(r"--(?:out|plot|save-\w+) (\S+)", command)]
        for path in outputs:
            path.unlink(missing_ok=True)
        assert "warning" not in run(command).err.lower()
        assert outputs and all(path.stat().st_size for path in outputs)


def test_the_manuals_first_command_runs_on_two_sites_files(run, data_dir):
    """With a particle smoother in place of a fit of half a minute."""
    command, means = manuals_commands()[0] + " --method ffbs", []
    for file, column in (("yahoo_BTC-USD", "Close"), ("investing_bitcoin", "Price")):
        shutil.copy(data_dir / "messy" / f"{file}.csv", "BTC-USD.csv")
        run(command.replace("Close", column))
        means.append(xj.read_series("bands.csv", "mean"))
    assert len(means[0]) == 202 and (means[0] - means[1]).abs().max() < 0.2
    assert matplotlib.image.imread("bands.png").std() > 0


def test_the_seed_fixes_the_draws(run):
    first, again, other = (run(f"smooth {KALMAN} --quiet --seed {seed}") for seed in (1, 1, 2))
    assert first.out == again.out != other.out and first.err == ""


@pytest.mark.parametrize(("method", "atol"), [("kalman", 1e-4), ("grid", 0.02), ("particle", 0.15)])
def test_filters_agree_with_the_exact_one(run, method, atol):
    frame = table(run(f"filter {LEVEL} --method {method}").out)
    assert_normal(frame, xj.kalman_filter(MODEL, RETURNS), atol)


def test_a_filter_goes_on_from_its_state_and_a_longer_file(run):
    run(f"filter {LEVEL} --end 2024-02-04 --quantiles 0.25 0.75 --save-state level.xmc")
    output = run(f"filter {LEVEL} --resume level.xmc --save-state level.xmc")
    assert "filtered by Kalman, which ran the last 3" in output.err
    exact = xj.kalman_filter(MODEL, RETURNS).to_frame(quantiles=[0.25, 0.75])
    np.testing.assert_allclose(table(output.out), exact, rtol=1e-5)
    other = LEVEL.replace("sigma_x=1", "sigma_x=2")
    assert (
        "sigma_x is 2, not 1"
        in run(f"filter {other} --resume level.xmc --save-state level.xmc", 1).err
    )
    assert len(xj.load("level.xmc").mean) == len(RETURNS)


def test_the_first_return_falls_on_the_start(run):
    exact = "--model local-level --param sigma_x=1 sigma_y=0 --method kalman"
    frame = table(run(f"filter {SERIES} {exact} --start 2024-01-30 --end 2024-01").out)
    assert list(frame.index) == ["2024-01-30", "2024-01-31"]
    np.testing.assert_allclose(frame["mean"], RETURNS[1:3], rtol=1e-5)


def test_a_forecast_is_on_the_next_dates(run):
    output = run(f"forecast {LEVEL} --horizon 2 --plot next.svg")
    frame, exact = table(output.out), xj.kalman_forecast(MODEL, RETURNS, horizon=2).observations
    assert "by Kalman" in output.err
    assert_normal(frame, exact, 0.07, DATES[-2:] + pd.Timedelta(days=2))
    assert "<svg" in Path("next.svg").read_text("utf-8")


def test_a_forecast_names_the_flag_for_an_absent_input(run):
    counts = "counts.csv --no-dates --model structural-poisson --param exposure=[1,2,3]"
    Path("counts.csv").write_text("cases\n1\n2\n3\n")
    assert "Pass --input exposure=..." in run(f"forecast {counts} --horizon 1", 1).err
    wrong = run(f"forecast {counts} --horizon 1 --input exposure=many", 1)
    assert "--input exposure must hold numbers" in wrong.err
    assert "with --method" in run(f"forecast {counts} --horizon 1 --option linear=true", 1).err


def test_several_series_and_a_vector_state(run):
    fields = ("initial_cov", "transition_matrix", "transition_cov", "observation_matrix")
    matrices = " ".join(f"{name}=[[1,0],[0,1]]" for name in (*fields, "observation_cov"))
    command = "filter prices.csv --column Change --column Close --start 2024-01-29 --method kalman"
    frame = table(run(f"{command} --model LinearGaussian --param {matrices} --plot x.svg").out)
    assert_normal(
        frame.rename(columns=lambda c: c.removeprefix("x0 ")),
        xj.kalman_filter(MODEL, RETURNS),
        1e-4,
    )
    assert frame["x1 mean"].iloc[-1] > 50 and "<svg" in Path("x.svg").read_text("utf-8")


@pytest.mark.parametrize(
    "model", ["level --param noise=1", "fixed", "Level --param sigma_x=1 sigma_y=1 initial_var=1"]
)
def test_a_model_from_a_file(run, model):
    frame = table(run(f"filter {SERIES} --method kalman --model own.py:{model}").out)
    assert_normal(frame, xj.kalman_filter(MODEL, RETURNS), 1e-4)


def test_estimates_are_kept_for_the_next_command(run):
    frame = table(run(f"estimate {LEVEL} --free sigma_x --save-params level.json").out)
    saved = json.loads(Path("level.json").read_text())
    sigma = frame.loc["sigma_x", "estimate"]
    assert saved == {"sigma_x": pytest.approx(sigma), "sigma_y": 1, "initial_var": 1}
    results = [xj.kalman_filter(MODEL.replace(sigma_x=sigma * c), RETURNS) for c in (0.95, 1, 1.05)]
    assert np.argmax([result.log_likelihood for result in results]) == 1
    output = run(f"filter {SERIES} --model local-level --load-params level.json --method kalman")
    assert_normal(table(output.out), results[1], 1e-4)


@pytest.mark.parametrize(("command", "other"), [("smooth", "filter"), ("filter", "smooth")])
def test_an_xmc_fit_is_saved_and_reused(run, command, other):
    first = run(f"{command} {LEVEL} {XMC} --save-fit fit.xmc")
    assert "Fitting XMC" in first.err
    exact = xj.kalman_smoother if command == "smooth" else xj.kalman_filter
    assert_normal(table(first.out), exact(MODEL, RETURNS), 0.15)
    for arguments in (SERIES, LEVEL):
        again = run(f"{command} {arguments} --load-fit fit.xmc")
        assert again.out == first.out and "Fitting" not in again.err
    changed = LEVEL.replace("sigma_y=1", "sigma_y=2")
    assert "sigma_y" in run(f"{command} {changed} --load-fit fit.xmc", 1).err
    assert "another task" in run(f"{other} {SERIES} --load-fit fit.xmc", 1).err


@pytest.mark.filterwarnings("default::xmcjax.ReliabilityWarning")
def test_a_kept_fit_that_does_not_suit_is_explained_in_flags(run):
    run(f"smooth {LEVEL} {XMC} focus=true --save-fit fit.xmc")
    reuse = f"smooth {SERIES} --load-fit fit.xmc"
    assert run(f"{reuse} --end 2024-02-05", 1).err.endswith("Fit one for this length.\n")
    lines = Path("prices.csv").read_text().splitlines()
    date = lines[3].partition(";")[0]
    Path("prices.csv").write_text("\n".join([*lines[:3], f"{date};54,5;0", *lines[4:]]))
    assert "for any series with --any-series" in run(reuse, status=1).err
    Path("prices.csv").write_text("\n".join([*lines[:3], f"{date};;", *lines[4:]]))
    assert "without --load-fit, or for any gaps with --option missing_rate=" in run(reuse, 1).err


@pytest.mark.filterwarnings("default::xmcjax.ReliabilityWarning")
def test_an_unfinished_search_names_its_flag(run):
    command = f"estimate {LEVEL} --free sigma_x sigma_y --max-iterations 2"
    assert "Raise --max-iterations" in run(command).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (KALMAN.replace("prices", "absent"), "absent.csv: No such file"),
        (KALMAN.replace("close", "last"), "Set --column to one of 'Date', 'Close', 'Change'"),
        (KALMAN.replace("close", "change"), "Change is 0 at 2024-01-28, which has no logarithm"),
        (f"{KALMAN} --decimal .", "or change --decimal"),
        (f"{KALMAN} --start 2025", "runs from 2024-01-28 to 2024-02-07"),
        (f"{KALMAN} --end 01/02/2024", "--end must be a date such as"),
        (SERIES, "Name a model"),
        (f"{SERIES} --model level", "no model 'level'. Use arma, "),
        (f"{SERIES} --model stable-sv --param alpha=2 mu=0", "needs --param beta=... phi=..."),
        (f"{SERIES} --model kitagawa --param sigma_x=0,5", "must be a number"),
        (f"{SERIES} --model kitagawa --param sigma_x=-1", "sigma_x must be above 0"),
        (f"{SERIES} --model kitagawa --method kalman", "--method "),
        (KALMAN.replace("sigma_x=1", "sigma_x=1e200"), "does not explode, rescale the model."),
        (f"{KALMAN} --param rho=1", "no --param rho. It takes sigma_x, "),
        (f"{KALMAN} --param sigma_x=2", "sigma_x twice"),
        (f"{KALMAN} --option window=2", "no --option window"),
        (f"{KALMAN} --option parallel=no", "parallel must be true or false; got 'no'"),
        (f"{LEVEL} --option memory_budget=2GB", "memory_budget must be a number such as"),
        (f"{SERIES} --model own.py:Absent", "Its models: Level, fixed, Broken"),
        (f"{SERIES} --model own.py:Broken", "own.py, line 13: NameError"),
        (f"{SERIES} --load-fit own.py", "was not written by"),
        (f"{KALMAN} --save-fit fit.xmc", "is for --method xmc"),
        (f"{KALMAN} --plot absent/bands.png", "does not exist"),
        (f"{KALMAN} --plot bands.txt", "picture format"),
        (f"{LEVEL} --save-fit ./prices.csv", "are the same file"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_no_file(run, arguments, message):
    Path("bands.csv").write_text("kept")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    output = run(f"smooth {arguments} --out bands.csv", 1)
    assert message in output.err and output.err.count("\n") == 1 and output.out == ""
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"estimate {SERIES} --model own.py:level --free sigma_y --save-params a", "a function"),
        (f"smooth {KALMAN} --out -", "Without --out"),
        ("smooth gaps.csv --model kitagawa --any-series", "Add --option missing_rate="),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_before_the_work(run, command, message):
    Path("gaps.csv").write_text("y\n1\nNA\n2\n")
    error = run(command, 1).err
    assert message in error and error.count("\n") == 1


def test_a_band_that_is_not_central_is_named_by_its_ends(run):
    run(f"filter {KALMAN} --quantiles 0.5 0.99 --plot bands.svg")
    assert "50% to 99% band" in Path("bands.svg").read_text()


@pytest.mark.parametrize("arguments", ["", "smooth", f"smooth {KALMAN} --quantiles 10 90"])
def test_bad_usage_gets_one_line(run, arguments):
    assert run(arguments, 2).err.count("\n") == 1


def test_the_option_that_a_message_names_works_as_typed(run):
    Path("short.csv").write_text("=cmd(),y\n01/02/2024,1\n01/03/2024,2\n")
    command = "filter short.csv --model own.py:fixed --method kalman"
    assert 'Pass --date-order="dmy" if' in run(command, 1).err
    assert run(f'{command} --date-order="dmy"').out.startswith(
        "'=cmd(),mean,sd,10%,50%,90%\n2024-02-01,"
    )


def test_models_are_listed_with_their_parameters(run):
    assert "stable-sv\n" in (listed := run("models").out)
    assert "--param alpha beta mu phi sigma\n" in listed
    assert "--param [noise=1]" in run("models own.py:level").out


def test_help_imports_nothing_heavy():
    script = (
        "import contextlib, sys, xmcjax.cli\n"
        "for command in ([], ['smooth'], ['filter'], ['estimate'], ['models'], ['demo']):\n"
        "    with contextlib.suppress(SystemExit): xmcjax.cli.main([*command, '--help'])\n"
        "assert not {'jax', 'numpy', 'pandas'} & set(sys.modules)"
    )
    assert b"--log-returns" in subprocess.check_output([sys.executable, "-c", script])


def test_compiled_programs_are_kept_in_the_users_own_cache(tmp_path):
    (tmp_path / "y.csv").write_text("y\n1\n2\n3\n")
    own = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    own |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path)}
    words = f"filter {tmp_path / 'y.csv'} --model local-level --param sigma_x=1 sigma_y=1".split()
    script = "import sys, xmcjax.cli; sys.exit(xmcjax.cli.main())"
    subprocess.run([sys.executable, "-c", script, *words], env=own, check=True)
    (folder,) = tmp_path.rglob("xmcjax")
    assert folder.stat().st_mode & 0o077 == 0 and list(folder.glob("jit_*"))

"""EM for the switching futures model: section 4 of Nguyen, Le Corff and Moulines (2017).

    python -m benchmarks.switching_oil [simulated] [wti] [--quick] [--figure FILE]

The WTI part needs wti_F1_F4_F6_F13_daily_1995_2013.csv in the folder that XMCJAX_DATA names.
"""

import argparse

import jax
import numpy as np
import pandas as pd

import xmcjax as xj
from benchmarks.common import data_file, print_machine, print_table, timed
from xmcjax.models import SwitchingGibsonSchwartz

RATE = 0.0296
FREE = ["kappa", "alpha", "sigma", "eta", "rho", "noise_sd", "regime_transition"]


def table_2(initial_mean):
    return SwitchingGibsonSchwartz(
        kappa=2.6378,
        alpha=[0.0889, -0.0281],
        sigma=[0.3733, 0.3485],
        eta=[0.5892, 0.3814],
        rho=[0.8709, 0.6761],
        noise_sd=[2.3e-2, 1.0e-4, 3.0e-4, 2.3e-2],
        regime_transition=[[0.9917, 0.0083], [0.0120, 0.9880]],
        initial_probs=[0.5, 0.5],
        initial_mean=initial_mean,
        initial_cov=0.05 * np.eye(2),
        rate=RATE,
    )


def rough_start(model):
    return model.replace(
        kappa=2.0,
        alpha=[0.1, -0.05],
        sigma=[0.4, 0.4],
        eta=[0.5, 0.5],
        rho=[0.7, 0.7],
        noise_sd=[0.02] * 4,
        regime_transition=[[0.98, 0.02], [0.03, 0.97]],
    )


def ordered(model):
    return model.alpha[0] - model.alpha[1]


def fit(name, start, y, quick):
    method = xj.EM(num_particles=20 if quick else 100, constraint=ordered)
    key = jax.random.key(0)
    found, seconds = timed(lambda: xj.estimate(key, start, y, free=FREE, method=method))
    outcome = "converged" if found.converged else "did NOT converge"
    print(f"From {name}, EM {outcome} in {found.num_iterations} iterations and {seconds:.0f} s.")
    return found


def log_likelihood(model, y):
    """The mean of independent large filters, with its standard error."""
    runs = [
        xj.switching_filter(key, model, y, num_particles=1000).log_likelihood
        for key in jax.random.split(jax.random.key(1), 5)
    ]
    return f"{np.mean(runs):.2f} ± {np.std(runs, ddof=1) / np.sqrt(len(runs)):.2f}"


def compare(name, model, found, y):
    """Print the values of `model` beside the estimates and their standard errors."""
    columns = {
        name: found.replace(model=model).to_frame()["estimate"].map("{:.4g}".format),
        "estimate": [f"{value:.4g} ({sd:.2g})" for value, sd in found.to_frame().to_numpy()],
    }
    table = pd.DataFrame(columns).drop(["regime_transition[0, 1]", "regime_transition[1, 0]"])
    table.loc["log-likelihood"] = [log_likelihood(each, y) for each in (model, found.model)]
    print()
    print_table(table.reset_index(names="parameter").to_dict("records"))


def simulated(quick):
    truth = table_2([3.0, 0.0])
    y = np.asarray(xj.simulate(jax.random.key(2), truth, 984)[1][0])
    found = fit("the rough start", rough_start(truth), y, quick)
    compare("truth", truth, found, y)
    frame = found.to_frame()
    z = (frame["estimate"] - found.replace(model=truth).to_frame()["estimate"]) / frame.iloc[:, 1]
    print(f"The largest error is {z.abs().max():.1f} standard errors, in {z.abs().idxmax()}.\n")


def wti(quick, figure):
    if (path := data_file("wti_F1_F4_F6_F13_daily_1995_2013.csv")) is None:
        print("The WTI futures are not in XMCJAX_DATA; that part is skipped.")
        return
    prices = pd.read_csv(path, index_col="date", parse_dates=True)
    # A Wednesday without trading stays as a missing row, so that every step is one week.
    y = SwitchingGibsonSchwartz.log_prices(prices.loc["1995-01-11":"2013-11-13"].asfreq("W-WED"))
    print(f"{len(y)} Wednesdays; missing prices: {y.isna().sum().to_dict()}")
    first, fourth = y.iloc[0, :2]
    paper = table_2([first, RATE - (fourth - first) * 52 / 12])
    found = fit("the rough start", rough_start(paper), y, quick)
    compare("Table 2", paper, found, y)
    slope = (y["F4"] - y["F1"]).rename("slope, log(F4 / F1)")
    for name, model in (("Table 2", paper), ("our estimates", found.model)):
        smoothed = xj.switching_smoother(jax.random.key(3), model, y)
        first = np.asarray(smoothed.regime_probs[:, 0] > 0.5)[slope.notna()]
        print(
            f"At {name}, regime 0 is the likelier in {first.mean():.0%} of weeks, and matches "
            f"backwardation (F4 < F1) in {np.mean(first == (slope.dropna() < 0)):.0%}."
        )
    if figure:
        above, _ = smoothed.plot(data=slope, regime_names=["regime 0", "regime 1"])
        above.axhline(0, color="0.4", lw=0.6)
        above.figure.savefig(figure, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="simulated, wti; by default both")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--figure", help="where to save the regimes under the curve's slope")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"simulated", "wti"}:
        parser.error(f"no such part: {unknown.pop()}")
    print_machine()
    if "simulated" in (arguments.parts or ["simulated"]):
        simulated(arguments.quick)
    if "wti" in (arguments.parts or ["wti"]):
        wti(arguments.quick, arguments.figure)

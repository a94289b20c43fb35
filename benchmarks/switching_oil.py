"""EM for the switching futures model: section 4 of Nguyen, Le Corff and Moulines (2017).

    python -m benchmarks.switching_oil [--quick] [--write] [--only simulated|wti]

The WTI part needs wti_F1_F4_F6_F13_daily_1995_2013.csv in the folder that XMCJAX_DATA names.
"""

import functools

import jax
import numpy as np
import pandas as pd

import xmcjax as xj
from benchmarks import common
from benchmarks.common import data_file, print_table, signed, timed
from xmcjax.models import SwitchingGibsonSchwartz

RATE = 0.0296
FREE = ["kappa", "alpha", "sigma", "eta", "rho", "noise_sd", "regime_transition"]
SYMBOLS = {"kappa": "κ", "alpha": "α", "sigma": "σ", "eta": "η", "rho": "ρ", "noise_sd": "g"}
QUICK_WEEKS = 20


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


def fit(paper, y, quick):
    """EM from the rough start. A quick run takes one step in one parameter."""
    method = xj.EM(constraint=ordered, num_particles=8 if quick else 100)
    search = {"free": FREE[:1], "max_iterations": 1} if quick else {"free": FREE}
    found, seconds = timed(
        lambda: xj.estimate(jax.random.key(0), rough_start(paper), y, method=method, **search)
    )
    outcome = "converged" if found.converged else "did NOT converge"
    print(f"EM {outcome} in {found.num_iterations} iterations and {seconds:.0f} s.")
    return found


def log_likelihood(model, y, quick):
    """The mean of independent large filters."""
    method = xj.RaoBlackwell(num_particles=8 if quick else 1000)
    runs = [method.log_likelihood(k, model, y) for k in jax.random.split(jax.random.key(1), 5)]
    value, error = np.mean(runs), np.std(runs, ddof=1) / np.sqrt(len(runs))
    print(f"A log-likelihood of {value:.2f} has the standard error {error:.2f}.")
    return signed(value, ".2f")


def elements(fields):
    """The elements of some fields, by the paper's symbols, which count from 1."""
    named = {}
    for field, values in fields.items():
        if field == "regime_transition":
            named |= {f"Q({j}, {j})": value for j, value in enumerate(np.diagonal(values), 1)}
        elif np.ndim(values):
            named |= {SYMBOLS[field] + "₁₂₃₄"[i]: value for i, value in enumerate(values)}
        else:
            named[SYMBOLS[field]] = values
    return named


def values_of(model):
    return elements({field: getattr(model, field) for field in FREE})


def column(paper, found, y, quick):
    """Each estimate with its standard error to two digits, and the log-likelihoods."""
    cells, values = {}, values_of(found.model)
    for symbol, sd in elements(found.standard_errors).items():
        if sd > 0:
            spec = f".{max(1 - int(np.floor(np.log10(sd))), 0)}f"
            cells[symbol] = f"{signed(values[symbol], spec)} ({sd:{spec}})"
        else:
            value = round(float(values[symbol]), 4)
            cells[symbol] = f"{signed(value, 'g')} (none)" if value else "boundary, 0"
    models = {"the estimates": found.model, "Table 2": paper}
    return cells | {
        f"log-likelihood at {n}": log_likelihood(m, y, quick) for n, m in models.items()
    }


def simulated(quick):
    truth = table_2([3.0, 0.0])
    y = np.asarray(xj.simulate(jax.random.key(2), truth, QUICK_WEEKS if quick else 984)[1][0])
    found = fit(truth, y, quick)
    estimates, true = values_of(found.model), values_of(truth)
    errors = elements(found.standard_errors)
    z = pd.Series({s: abs(estimates[s] - true[s]) / sd for s, sd in errors.items() if sd > 0})
    if len(z):
        print(f"The largest error is {z.max():.1f} standard errors, in {z.idxmax()}.")
    return column(truth, found, y, quick)


def wti(quick):
    if (path := data_file("wti_F1_F4_F6_F13_daily_1995_2013.csv")) is None:
        print("The WTI futures are skipped: XMCJAX_DATA does not hold them.")
        return None
    prices = pd.read_csv(path, index_col="date", parse_dates=True)
    # A Wednesday without trading stays as a missing row, so that every step is one week.
    y = SwitchingGibsonSchwartz.log_prices(prices.loc["1995-01-11":"2013-11-13"].asfreq("W-WED"))
    first, fourth = y.iloc[0, :2]
    paper = table_2([first, RATE - (fourth - first) * 52 / 12])
    if quick:  # whole rows, as many as were simulated, share the programs of that fit
        y = y.dropna().iloc[:QUICK_WEEKS].reset_index(drop=True)
    print(f"{len(y)} Wednesdays; missing prices: {y.isna().sum().to_dict()}")
    found = fit(paper, y, quick)
    slope = y["F13"] - y["F1"]  # as in the paper
    smoother = functools.partial(xj.switching_smoother, num_particles=8 if quick else 100)
    for name, model in (("Table 2", paper), ("our estimates", found.model)):
        smoothed = smoother(jax.random.key(3), model, y)
        first = np.asarray(smoothed.regime_probs[:, 0] > 0.5)[slope.notna()]
        print(
            f"At {name}, regime 0 is the likelier in {first.mean():.0%} of weeks, and matches "
            f"backwardation (F13 < F1) in {np.mean(first == (slope.dropna() < 0)):.0%}."
        )
    shown = (y["F4"] - y["F1"]).rename("slope, log(F4 / F1)")  # which has no long gaps
    above, _ = smoothed.plot(data=shown, regime_names=["regime 0", "regime 1"])
    above.axhline(0, color="0.4", lw=0.6)
    above.figure.savefig(common.figure_path("wti_regimes.png"), dpi=100)
    return column(paper, found, y, quick)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=("simulated", "wti"))
    options = common.begin(parser)
    if options.quick:  # EM is in float64, so the rest then shares its programs
        jax.config.update("jax_enable_x64", True)
    parts = {"simulated from Table 2": simulated, "WTI": wti}
    columns = {
        heading: cells
        for heading, part in parts.items()
        if options.only in (None, part.__name__) and (cells := part(options.quick))
    }
    complete = len(columns) == len(parts)
    paper = {symbol: signed(value, ".4g") for symbol, value in values_of(table_2(None)).items()}
    table = pd.DataFrame({"Table 2": paper} | columns).fillna("").reset_index(names="parameter")
    print()
    print_table(table.to_dict("records"), name="futures-estimates", complete=complete)


if __name__ == "__main__":
    main()

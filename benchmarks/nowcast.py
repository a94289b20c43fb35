"""Factor models for nowcasts beside statsmodels' DynamicFactorMQ: agreement, and the speed of EM.

python -m benchmarks.nowcast [--only NAME ...] [--quick] [--write]
"""

import functools
import statistics
import sys
import warnings

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import xmcjax as xj
from benchmarks import common, nowcast_models
from benchmarks.common import data_file, median_seconds, print_table, signed
from xmcjax.tasks.comparing import timed

KEY = jax.random.key(0)
MAX_DIFFERENCE = 1e-7
SIMULATED = 130, 5, 3, 360  # series, of which quarterly, factors and months
FED_SPEEDUP, SIMULATED_SPEEDUP = 3, 10


def fed_cases(quick):
    """Each model of the New York Fed's panel, as its data and options; none without the data."""
    if (path := data_file("us_macro_spec.csv")) is None:
        print("The New York Fed panel is skipped: XMCJAX_DATA does not name its folder.\n")
        return {}
    y, quarterly, blocks = nowcast_models.new_york_fed(path.parent)
    models = {
        "1 factor": {},
        "2 factors, 2 lags": {"num_factors": 2, "lags": 2},
        "the Fed's 4 blocks": {"blocks": blocks},
    }
    if quick:  # in the shape of the simulated panel, so that both share a program
        quarterly, models = ["GDPC1"], {"1 factor": {}}
        y = y.iloc[-48:][[*y.columns[:7], *quarterly]]
    return {name: (y, {"quarterly": quarterly} | own) for name, own in models.items()}


def agreement(quick):
    rows, misses = [], []
    for name, case in fed_cases(quick).items():
        found = nowcast_models.differences_from_peer(*case, "GDPC1", "2017-03")
        rows.append({"model": name} | {n: f"{d:.0e}" if d else 0 for n, d in found.items()})
        misses += [f"{name}: {n} differs" for n, d in found.items() if not d < MAX_DIFFERENCE]
    if rows:
        print_table(rows, name="nowcast-agreement")
    return misses


def fed(quick):
    return race(fed_cases(quick), FED_SPEEDUP, 1 if quick else 5, "nowcast-fed")


def simulated_case(quick, missing):
    sizes = (8, 1, 1, 48) if quick else SIMULATED
    y, quarterly = nowcast_models.simulated_panel(np.random.default_rng(1), *sizes, missing)
    return y, {"quarterly": quarterly, "num_factors": sizes[2]}


def simulated(quick):
    shares = {"late starts and a ragged edge": 0.0} | ({} if quick else {"and 5% missing": 0.05})
    cases = {name: simulated_case(quick, share) for name, share in shares.items()}
    return race(cases, SIMULATED_SPEEDUP, 1, "nowcast-simulated")


def verbs(quick):
    y, options = simulated_case(quick, 0.05)
    model = xj.models.DynamicFactor.from_data(y, **options)
    before = nowcast_models.earlier_vintage(y)
    calls = {
        "`kalman_filter`": lambda: xj.kalman_filter(model, y),
        "`forecast`, 1,000 draws of 6 months": lambda: xj.forecast(KEY, model, y, horizon=6),
        "`impute`, 100 draws": lambda: xj.impute(KEY, model, y, num_draws=100),
        "`news`, with a release of each series": lambda: xj.news(model, before, y, target=0),
    }
    rows = [
        {
            "call": name,
            "first (s)": f"{timed(call)[1]:.1f}",
            "warm (s)": f"{median_seconds(call, 3):.2f}",
        }
        for name, call in list(calls.items())[: 1 if quick else None]
    ]
    print_table(rows, name="nowcast-verbs")
    return []


def ours(y, options):
    return xj.estimate(KEY, xj.models.DynamicFactor.from_data(y, **options), y, progress=False)


def theirs(y, options):
    """From the stationary start. One thread, and no last pass of the smoother, make it quickest."""
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        peer = nowcast_models.peer_model(y, **options)
        return peer, peer.fit_em(em_initialization=False, return_params=True)


def race(cases, target, repeats, table):
    """From the data to the estimates, in turns."""
    rows, misses = [], []
    for name, (y, options) in cases.items():
        runs = [functools.partial(side, y, options) for side in (ours, theirs)]
        first = timed(runs[0])[1]
        turns = [[timed(run) for run in runs] for _ in range(repeats)]
        (fit, _), ((peer, params), _) = turns[-1]
        own, other = (statistics.median(turn[i][1] for turn in turns) for i in (0, 1))
        gain = fit.log_likelihood - nowcast_models.in_own_units(peer.loglike(params), y)
        rows.append({
            "case": name,
            "statsmodels (s)": f"{other:.1f}",
            "warm (s)": f"{own:.2f}",
            "times as fast": f"{other / own:.1f}",
            "first call (s)": f"{first:.1f}",
            "iterations": fit.num_iterations,
            "log-likelihood above statsmodels'": signed(gain, ",.0f"),
        })  # fmt: skip
        misses += [f"{name}: EM is not {target} times as fast"] * (other < target * own)
        misses += [f"{name}: EM stops too low"] * (gain < 0 or not fit.converged)
    if rows:
        print_table(rows, name=table)
    return misses


def main():
    parts = {"agreement": agreement, "fed": fed, "simulated": simulated, "verbs": verbs}
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts)
    options = common.begin(parser, "statsmodels")
    chosen = [parts[name] for name in options.only or parts]
    return common.conclude([miss for part in chosen for miss in part(options.quick)])


if __name__ == "__main__":
    sys.exit(main())

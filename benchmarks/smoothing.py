"""The accuracy, fitting time, memory and drawing speed of the XMC simulation smoother.

    python -m benchmarks.smoothing [--quick] [--only NAME ...] [--keys 3] [--series 5]

Each fit runs in a new process, so that its time includes compilation and its peak memory is its
own. Bitcoin needs XMCJAX_DATA, and the race needs the peers; docs/benchmarks.md has both.
"""

import argparse
import concurrent.futures
import math
import multiprocessing
import sys
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import xmcjax as xj
from benchmarks import common, user_models
from benchmarks.peers import PARTICLE_PEERS, PeerMissingError, run_peer

DRAWS = 10_000
RACED = ("Bitcoin", "Kitagawa")


class Case(NamedTuple):
    model: Any
    series: list
    window: int  # of the plain form: the paper's where it gives one
    most_error: float
    least_ess: float


def make_cases(quick, num_series):
    def simulated(model, count):
        return list(np.asarray(xj.simulate(jax.random.key(0), model, 100, count)[1]))

    level, nile = xj.models.LocalLevel(38.329, 122.877), xj.datasets.nile().to_numpy()
    gaps = nile.copy()
    gaps[20:40] = gaps[60:80] = np.nan
    cases = {
        "Nile": Case(level, [nile], 16, 0.03, 0.9),
        "Nile with gaps": Case(level, [gaps], 50, 0.04, 0.8),
    }
    if (returns := common.bitcoin_returns()) is None:
        print("Bitcoin is left out: XMCJAX_DATA does not hold bitcoin_daily.csv.\n")
    else:
        stable = xj.models.StableSV(alpha=1.677, beta=-0.061, mu=1.910, phi=0.994, sigma=0.165)
        cases["Bitcoin"] = Case(stable, [returns.to_numpy()], 13, 0.06, 0.8)
    kitagawa = xj.models.Kitagawa()
    cases["Kitagawa"] = Case(kitagawa, simulated(kitagawa, 5)[:num_series], 8, 0.05, 0.5)
    for name, model in user_models.MODELS.items():
        cases[name] = Case(model, simulated(model, 1), 16, 0.08, 0.5)
    if quick:
        return {name: case._replace(series=[case.series[0][:6]]) for name, case in cases.items()}
    return cases


def reference(model, y):
    """The smoothed means and sds, and the log-likelihood."""
    if isinstance(model, xj.models.LocalLevel):
        exact = xj.kalman_smoother(model, y)
    elif hasattr(model, "reference"):
        return model.reference(y)
    else:
        exact = xj.Grid().smoother(model, y)
    return np.asarray(exact.mean), np.sqrt(exact.cov[:, 0]), float(exact.log_likelihood)


def references(case):
    return [reference(case.model, y) for y in case.series]


def measure(model, series, exact, method, seed):
    """One fit, for the first series, and its draws for each."""
    warnings.simplefilter("ignore", xj.ReliabilityWarning)  # the table shows collapsed weights
    fit_key, draw_key = jax.random.split(jax.random.key(seed))
    sampler, seconds = common.timed(
        lambda: xj.fit_sampler(fit_key, model, y=series[0], method=method)
    )
    return [
        assess(draw_key, model, y, known, sampler) | {"seconds": seconds}
        for y, known in zip(series, exact, strict=True)
    ]


def assess(draw_key, model, y, exact, sampler):
    paths = sampler.sample(draw_key, y, num_draws=DRAWS)
    weighted = xj.reweight(model, y, paths)
    return {
        "error": common.error(paths.mean(), *exact[:2]),
        "ess": float(weighted.ess) / DRAWS,
        "kl": exact[2] - float(np.mean(np.asarray(weighted.log_weights, float))),
        "memory": common.peak_gigabytes(),
        "sampler": jax.device_get(sampler),
    }


def in_new_process(function, *arguments):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def run(name, case, exact, method, num_keys):
    """Results by key and series. A fit that is not focused serves all the series."""
    results, size = [], len(exact) if method.focus is False else 1
    groups = [(case.series[i : i + size], exact[i : i + size]) for i in range(0, len(exact), size)]
    for seed in range(num_keys):
        fits = (in_new_process(measure, case.model, *group, method, seed) for group in groups)
        results.append([result for fit in fits for result in fit])
        for r in results[-1]:
            note = f"error {r['error']:.3f}, ESS {r['ess']:.1%}, {r['seconds']:.0f} s"
            print(f"{name}, key {seed}: {note}", file=sys.stderr, flush=True)
    return results


def table_row(name, form, results, case=None):
    """Each key counts by its median over the series."""

    def by_key(field):
        return np.median([[r[field] for r in row] for row in results], axis=1)

    error, ess, report = by_key("error"), by_key("ess"), results[0][0]["sampler"].report
    several, target = len(results) > 1, ""
    if case is not None:
        met = error.max() <= case.most_error and ess.min() >= case.least_ess
        target = f"≤ {case.most_error}, ≥ {case.least_ess:.0%}: {'met' if met else 'MISSED'}"
    return {
        "series": name,
        "form": f"{form} ({report.estimator})" if case else form,
        "error (worst)": f"{np.median(error):.3f}" + several * f" ({error.max():.3f})",
        "ESS (worst)": f"{np.median(ess):.1%}" + several * f" ({ess.min():.1%})",
        "KL": f"{np.median(by_key('kl')):.3g}",
        "fit, s": f"{np.median(by_key('seconds')):.0f}",
        "peak, GB": f"{max(r['memory'] for row in results for r in row):.1f}",
        "target, for the worst key": target,
    }


def loss_row(form, result):
    report = result["sampler"].report
    return {
        "form": form,
        "validation loss": f"{report.validation_loss:.3f}",
        "t_ss, from 1": "" if report.steady_step is None else report.steady_step + 1,
        "fits saved": f"{report.saving:.1%}",
        "error": f"{result['error']:.3f}",
        "ESS": f"{result['ess']:.1%}",
        "fit, s": f"{result['seconds']:.0f}",
    }


def race(name, case, exact, fits):
    """Drawing from fitted samplers against a particle filter with its backward pass."""
    model, y, key, peers = case.model, case.series[0], jax.random.key(0), {}
    for peer in PARTICLE_PEERS:
        try:
            peers[peer] = run_peer(peer, model, y, DRAWS, task="smoother", repeats=5)
        except PeerMissingError as missing:
            print(missing, "\n")
    fastest = min((seconds for seconds, _ in peers.values()), default=math.nan)

    def row(method, seconds, error, fit=None):
        repaid = fit and seconds < fastest and math.ceil(fit / (fastest - seconds))
        return {
            "series": name,
            "method": method,
            "ms": f"{1e3 * seconds:.1f}",
            "speed against the fastest peer": f"{fastest / seconds:.2f}×",
            "error": f"{error:.3f}",
            "fit, s": f"{fit:.0f}" if fit else "",
            "runs to repay the fit": repaid or "",
        }

    rows = [row(peer, s, common.error(mean, *exact[:2])) for peer, (s, mean) in peers.items()]
    for form, result in fits.items():
        sampler = result["sampler"]
        seconds = common.median_seconds(lambda s=sampler: s.sample(key, y, num_draws=DRAWS), 15)
        rows.append(row(form, seconds, result["error"], result["seconds"]))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="six steps, one key, small fits")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the series to run")
    parser.add_argument("--keys", type=int, default=3, help="for the default form")
    parser.add_argument("--series", type=int, default=5, help="of the five Kitagawa series")
    arguments = parser.parse_args()
    common.print_machine()
    cases = make_cases(arguments.quick, arguments.series)
    if unknown := set(arguments.only or ()) - set(cases):
        parser.error(f"no series {sorted(unknown)}; there are {list(cases)}")
    small = {"num_paths": 4000} if arguments.quick else {}
    table, losses, speeds = [], [], []
    for name in arguments.only or cases:
        case = cases[name]
        exact = in_new_process(references, case)
        default = run(name, case, exact, xj.XMC(**small), 1 if arguments.quick else arguments.keys)
        plain_form = {"window": case.window, **small}
        plain = run(f"{name}, plain", case, exact, xj.XMC.paper(**plain_form), 1)
        table += [table_row(name, "default", default, case), table_row(name, "plain", plain)]
        common.print_table(table[-2:], file=sys.stderr)
        if name not in RACED:
            continue
        first = case.model, case.series[:1], exact[:1]
        general = in_new_process(measure, *first, xj.XMC(focus=False, **small), 0)[0]
        fits = {"XMC for this series": default[0][0], "XMC for any series": general}
        speeds += race(name, case, exact[0], fits)
        if name == "Bitcoin":
            steady = in_new_process(measure, *first, xj.XMC.paper(c_ss=0.0, **plain_form), 0)[0]
            fits |= {"plain": plain[0][0], "plain, steady state with c_ss = 0": steady}
            losses = [loss_row(form, result) for form, result in fits.items()]
    common.print_table(table)
    if losses:
        print("Bitcoin; Moussa (2024) has -0.419, and -0.423 with t_ss = 199 and 93.5% saved.\n")
        common.print_table(losses)
    if speeds:
        print(f"{DRAWS:,} paths. The target is 2× the fastest peer, with as many particles.\n")
        common.print_table(speeds)


if __name__ == "__main__":
    main()

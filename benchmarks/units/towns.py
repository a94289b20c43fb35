"""Measles in twenty towns: their likelihood, and a search in a hundred parameters with travel."""

import time
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

import xmcjax as xj
from benchmarks import common
from benchmarks.units import models
from xmcjax.tasks.comparing import timed

MAX_GAP, MAX_RATIO, MAX_GIGABYTES = 30, 1.3, 4
FREE, TRAVEL = ["r0", "amplitude", "rho", "sigma_e", "travel"], 400.0
RECORD, MAX_MINUTES = -40_503.8, 60  # the best stored result of Ionides, Ning and Wheeler
SHOWN = "Bristol"


def likelihood(quick):
    """One filter of all towns, with no options, beside a filter for each."""
    found = common.in_new_process(_filters, quick)
    row = {
        "log-likelihood": common.signed(found["together"], ",.1f"),
        "of the single filters": common.signed(found["apart"], ",.1f"),
        "published": common.signed(found["published"], ",.1f"),
        "blocks found": found["blocks"],
        "seconds": f"{found['seconds']:.0f}",
        "over the single filters'": f"{found['ratio']:.2f}×",
        "GB": f"{found['gigabytes']:.1f}",
    }
    common.print_table([row])
    met = {
        "within 30": abs(found["together"] - found["published"]) <= MAX_GAP,
        "in 1.3× the time": found["ratio"] <= MAX_RATIO,
        "under 4 GB": not found["gigabytes"] > MAX_GIGABYTES,
    }
    return [f"The twenty towns are not filtered {name}." for name, ok in met.items() if not ok]


def travel(quick):
    """The real cases, and one town's smoothed susceptibles at the estimates."""
    model, y, _ = _towns(quick)
    fit, row = _search(model.replace(travel=model.travel + TRAVEL), y, quick)
    common.print_table([row | {"to beat": common.signed(RECORD, ",.1f")}])
    # Each filter leaves few ancestors in the early years, so the paths come from many.
    method = xj.FFBS(num_particles=32 if quick else 500, blocks=_by_town(model))
    with warnings.catch_warnings(action="ignore", category=xj.ReliabilityWarning):
        keys = jax.random.split(jax.random.key(2), 1 if quick else 12)
        runs = [xj.smooth(key, fit.model, y, method=method, num_draws=10) for key in keys]
    _plot(np.concatenate([run.states["S"] for run in runs]), y, y.columns[0] if quick else SHOWN)
    met = fit.log_likelihood > RECORD and row["minutes"] <= MAX_MINUTES
    return ["The search with travel does not beat the record within an hour."] * (not met)


def recovery(quick):
    """Cases that the model simulates, whose parameters are therefore known."""
    model = _towns(quick)[0]
    model = model.replace(travel=model.travel + TRAVEL)
    y = np.asarray(xj.simulate(jax.random.key(3), model, 6 if quick else 730)[1][0])
    fit, row = _search(model, y, quick)
    options = {"num_particles": 64 if quick else 2000, "num_runs": 2}
    with warnings.catch_warnings(action="ignore", category=xj.ReliabilityWarning):
        true = float(xj.particle_filter(jax.random.key(4), model, y, **options).log_likelihood)
    errors = {
        name: np.median(np.abs(getattr(fit.model, name) / getattr(model, name) - 1))
        for name in FREE
    }
    row |= {"at the true values": common.signed(true, ",.1f")}
    row |= {f"`{name}` is off by": f"{error:.1%}" for name, error in errors.items()}
    common.print_table([row])
    return ["The estimates fit worse than the true values."] * (fit.log_likelihood < true - MAX_GAP)


def _towns(quick, names=None):
    return models.made_up_towns(names) if quick else models.towns(names)


def _by_town(model):
    return [([f"{part}[{u}]" for part in "SEIC"], u) for u in range(len(model.r0))]


def _filters(quick):
    def run(model, y):
        with warnings.catch_warnings(action="ignore", category=xj.ReliabilityWarning):
            return timed(lambda: xj.particle_filter(jax.random.key(0), model, y, **options))

    options, (model, y, published) = {"num_particles": 64} if quick else {}, _towns(quick)
    run(model, y)
    run(*_towns(quick, y.columns[:1])[:2])
    together, seconds = run(model, y)
    apart = [run(*_towns(quick, [name])[:2]) for name in y.columns]
    return {
        "together": float(together.log_likelihood),
        "apart": sum(float(result.log_likelihood) for result, _ in apart),
        "published": published.sum(),
        "blocks": len(together.blocks or [None]),
        "seconds": seconds,
        "ratio": seconds / sum(own for _, own in apart),
        "gigabytes": common.peak_gigabytes(),
    }


def _search(model, y, quick):
    """From values that are each 10% too high or too low."""
    signs = np.random.default_rng(0).choice([-0.1, 0.1], (len(FREE), len(model.r0)))
    start = model.replace(**{n: getattr(model, n) * (1 + s) for n, s in zip(FREE, signs)})  # noqa: B905
    small = xj.IF2(num_particles=32, standard_errors=False, blocks=_by_town(model))
    options = {"method": small, "max_iterations": 1} if quick else {"progress": True}
    processor = time.process_time()
    fit, seconds = timed(lambda: xj.estimate(jax.random.key(1), start, y, free=FREE, **options))
    return fit, {
        "log-likelihood": common.signed(fit.log_likelihood, ",.1f"),
        "its error": f"{fit.log_likelihood_se:.1f}",
        "passes": fit.num_iterations,
        "minutes": round(seconds / 60),
        "of one core": round((time.process_time() - processor) / 60),
    }


def _plot(draws, y, town):
    susceptible, years = draws[..., list(y.columns).index(town)], 1950 + y.index * 7 / 365.25
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 4.2), layout="constrained")
    top.plot(years, y[town], linewidth=0.8, color="0.3")
    top.set(title=town, ylabel="reported cases a week")
    bottom.fill_between(years, *np.quantile(susceptible, [0.05, 0.95], axis=0), alpha=0.3)
    bottom.plot(years, susceptible.mean(axis=0), linewidth=0.8)
    bottom.set(ylabel="susceptible")
    figure.savefig(common.figure_path("towns.png"), dpi=90)

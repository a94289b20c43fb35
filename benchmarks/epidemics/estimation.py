"""Iterated filtering on Consett and Dhaka: the maxima that it reaches, and its speed."""

import statistics

import jax
import numpy as np

import xmcjax as xj
from benchmarks import common, peers
from benchmarks.epidemics import models
from xmcjax.core.series import check_inputs
from xmcjax.parameters.iterated.swarm import search

CONSETT_BOX = {"beta": (2.0, 12.0), "rho": (0.02, 0.3), "eta": (0.2, 0.9)}
DHAKA_FREE = ["gamma", "epsilon", "m", "sigma", "tau", "trend", "b", "w"]
LEAST = {"consett": -104.8, "dhaka": -3748.0}
RACE = {"num_particles": 2000, "num_starts": 2, "num_passes": 2, "repeats": 3}
MAX_GIGABYTES = 4


def fit(name, model, y, quick):
    """One row of the table, and the estimate's log-likelihood and peak memory."""
    if quick:
        free, method, origin = (
            ["beta"],
            xj.IF2(num_particles=50, num_starts=1, standard_errors=False),
            "one",
        )
    elif name == "consett":
        rng, free = np.random.default_rng(0), list(CONSETT_BOX)
        starts = {field: rng.uniform(*ends, 10) for field, ends in CONSETT_BOX.items()}
        method, origin = xj.IF2(starts=starts), "ten, dispersed"
    else:
        free, method, origin = (
            DHAKA_FREE,
            xj.IF2(num_starts=1),
            "the published values",
        )
    found = xj.estimate(jax.random.key(0), model, y, free=free, method=method)
    print(found, found.start_log_likelihoods, sep="\n")
    row = {
        "model": name,
        "parameters": found.num_parameters,
        "starts": origin,
        "log-likelihood (error)": f"{common.signed(found.log_likelihood, '.2f')} "
        f"({found.log_likelihood_se:.2f})",
        "peak GB": f"{(gigabytes := common.peak_gigabytes()):.1f}",
    }
    return row, found.log_likelihood, gigabytes


def maxima(quick):
    rows, misses = [], []
    for name, model, y in models.chosen(LEAST, quick):
        row, value, gigabytes = common.in_new_process(fit, name, model, y, quick)
        rows.append(row)
        misses += [f"{name} stays below {LEAST[name]}"] * (not value >= LEAST[name])
        misses += [f"{name} takes too much memory"] * (gigabytes > MAX_GIGABYTES)
    common.print_table(rows, name="iterated-maxima")
    return misses


def race(quick):
    """Warm seconds of the same passes through Dhaka, with the same parameters walking."""
    ((_, model, y),) = models.chosen(["dhaka"], quick)
    model, y, _ = check_inputs(model, y)
    size, free = (50, ["beta"]) if quick else (RACE["num_particles"], DHAKA_FREE)
    problem = xj.IF2(num_particles=size)._pose(model, y, free)
    starts = np.tile(problem.parameters.start, (RACE["num_starts"], 1))
    given = (
        jax.random.key(0),
        problem,
        starts,
        0.05 * abs(starts),
        RACE["num_passes"],
        lambda _: None,
    )
    ours = common.median_seconds(lambda: search(*given), RACE["repeats"])
    if quick:
        return []
    runs = peers.run_apart("pypomp", {"model": "dhaka", "task": "mif"} | RACE)["runs"]
    theirs, count = statistics.median(runs[1:]), RACE["num_starts"] * RACE["num_passes"]
    row = {"Dhaka, s a pass of 2,000 particles": "", "ours": f"{ours / count:.2f}"}
    row |= {"pypomp": f"{theirs / count:.2f}", "gain": f"{theirs / ours:.1f}×"}
    common.print_table([row], name="iterated-speed")
    return ["Iterated filtering is slower than pypomp's"] * (theirs < ours)

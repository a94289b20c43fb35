"""Iterated filtering on Consett and Dhaka: the maxima that it reaches, and its speed."""

import statistics

import jax
import numpy as np

import xmcjax as xj
from benchmarks import common, peers
from benchmarks.epidemics import models
from xmcjax.core.series import check_inputs
from xmcjax.parameters.iterated.swarm import search
from xmcjax.runtime.pytrees import take
from xmcjax.tasks.comparing import timed

CONSETT_BOX = {"beta": (2.0, 12.0), "rho": (0.02, 0.3), "eta": (0.2, 0.9)}
DHAKA_FREE = ["gamma", "epsilon", "m", "sigma", "tau", "trend", "b", "w"]
LEAST = {"consett": -104.8, "dhaka": -3748.0}
DHAKA_BOX = {
    "gamma": (10, 40),
    "m": (0.03, 0.6),
    "epsilon": (0.2, 30),
    "trend": (-0.01, 0),
    "sigma": (1, 5),
    "tau": (0.1, 0.5),
    "b": ([-4, 0, -4, 0, 0, 0], [4, 8, 4, 8, 8, 8]),
    "w": ([-10] * 6, 0),  # its logs
    "shares": ([0] * 5, 1),
}
LEAST_FROM_DISPERSED = -3745.0
# Sized to take as long as our search.
PEER_SEARCH = {"num_particles": 1000, "num_passes": 40, "num_steps": 200}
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


def dispersed(quick):
    """Dhaka from the starts of Tan, Hooker and Ionides (2024), with its initial state free too."""
    if quick:
        return []
    (model, y), rng = models.dhaka(), np.random.default_rng(0)
    starts = {name: rng.uniform(*ends, (8, *np.shape(ends[0]))) for name, ends in DHAKA_BOX.items()}
    method = xj.IF2(starts=starts | {"w": np.exp(starts["w"])}, standard_errors=False)
    key = jax.random.key(0)
    found, seconds = timed(lambda: xj.estimate(key, model, y, free=list(starts), method=method))
    print(found, found.start_log_likelihoods, sep="\n")
    job = {"model": "dhaka", "task": "gradients", "repeats": 0} | PEER_SEARCH
    job["starts"] = [_in_pypomp(take(starts, i)) for i in range(8)]
    results = {"`xj.IF2`": (found.log_likelihood, seconds)}
    results["pypomp"] = peers.run_apart("pypomp", job)["runs"][0]
    rows = [
        {"": name, "log-likelihood": common.signed(height, ".2f"), "minutes": f"{spent / 60:.0f}"}
        for name, (height, spent) in results.items()
    ]
    common.print_table(rows, name="iterated-dispersed")
    is_met = found.log_likelihood >= LEAST_FROM_DISPERSED and seconds <= 3600
    return [f"Dhaka does not reach {LEAST_FROM_DISPERSED} in an hour"] * (not is_met)


def _in_pypomp(start):
    own = {name: start[name] for name in ("gamma", "m", "epsilon", "sigma", "tau")}
    own |= dict(zip(("S_0", "I_0", "R1_0", "R2_0", "R3_0"), start["shares"], strict=True))
    for ours, theirs in {"b": "bs", "w": "omegas"}.items():
        own |= {f"{theirs}{i}": value for i, value in enumerate(start[ours], 1)}
    return own | {"beta_trend": start["trend"]}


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

"""Our particle filter, default particle smoother and SPDK likelihood, beside their peers.

    python -m benchmarks.particles [--quick] [--only particles | spdk]

benchmarks/peers says how to install the peers. The exit status is 1 if one is faster or missing.
"""

import argparse
import itertools
import sys
import warnings

import jax
import numpy as np

import xmcjax as xj
from benchmarks.common import (
    bitcoin_returns,
    error,
    median_seconds,
    print_machine,
    print_table,
    timed,
)
from benchmarks.peers import PARTICLE_PEERS, PeerMissingError, run_apart, run_peer

KEY = jax.random.key(0)
SPDK_DRAWS = 1000


def simulated(model, num_steps):
    return np.asarray(xj.simulate(jax.random.key(1), model, num_steps)[1][0], float)


def particle_problems():
    """Each problem's name, model and series, and a grid that is exact for it."""
    kitagawa = xj.models.Kitagawa()
    yield "Kitagawa", kitagawa, simulated(kitagawa, 100), xj.Grid(num_points=4000, bounds=(-25, 25))
    stable, returns = xj.models.StableSV(1.677, -0.061, 1.910, 0.994, 0.165), bitcoin_returns()
    name, y = ("Stable SV", simulated(stable, 200)) if returns is None else ("Bitcoin", returns)
    yield name, stable, np.asarray(y), xj.Grid(num_points=500, bounds=(-6, 10))


def run_ours(model, y, size, task, repeats):
    """As `run_peer`, and the seconds of the first call."""

    def call():
        if task == "filter":
            return xj.particle_filter(KEY, model, y, num_particles=size)
        return xj.smooth(KEY, model, y, num_draws=size, method=xj.FFBS(num_particles=size))

    result, first = timed(call)
    mean = result.mean if task == "filter" else result.mean()
    return median_seconds(call, repeats), mean, first


def race_particles(sizes, repeats):
    """Print the table, and return the ratios to the faster peer."""
    rows, ratios = [], []
    for (name, model, y, grid), task in itertools.product(
        particle_problems(), ("filter", "smoother")
    ):
        exact = getattr(grid, task)(model, y)
        for size in sizes:
            *ours, first = run_ours(model, y, size, task, repeats)
            runs = {"ours": ours} | {
                peer: run_peer(peer, model, y, size, task=task, repeats=repeats)
                for peer in PARTICLE_PEERS
            }
            ratios.append(min(runs[peer][0] for peer in PARTICLE_PEERS) / ours[0])
            cells = {
                who: f"{1e3 * seconds:.1f} ({error(mean, exact.mean, np.sqrt(exact.cov)):.3f})"
                for who, (seconds, mean) in runs.items()
            }
            ends = {"ratio": f"{ratios[-1]:.1f}", "our first call (s)": f"{first:.1f}"}
            rows.append({"series": name, "task": task, "N": size} | cells | ends)
    print("Milliseconds (error against the grid); the ratio is to the faster peer.\n")
    print_table(rows)
    return ratios


def spdk_problems():
    """Each problem's name, model and series, and the same model in `isssm`'s terms."""
    mu, phi, sigma = -0.918, 0.974, 0.170
    model = xj.models.StochasticVolatility(mu, phi, sigma)
    job = {
        "family": "volatility",
        "initial_cov": [[sigma**2 / (1 - phi**2)]],
        "transition": [[phi]],
        "selection": [[1.0]],
        "noise_cov": [[sigma**2]],
        "offset": [mu],
        "loadings": [[[1.0]]] * 945,
    }
    yield "volatility, T = 945", model, simulated(model, 945), job

    model = xj.models.StructuralPoisson(
        level_sd=0.025, period=12, regressors=np.arange(192) >= 169, initial_var=0.05, exposure=9
    )
    form = model.signal_form()
    job = {
        "family": "poisson",
        "initial_cov": np.asarray(form.initial_cov).tolist(),
        "transition": np.asarray(form.transition_matrix).tolist(),
        "selection": np.eye(13, 1).tolist(),
        "noise_cov": [[0.025**2]],
        "offset": [np.log(9)],
        "loadings": np.asarray(form.observation_matrix.values).tolist(),
    }
    yield "Poisson, 13 states, T = 192", model, simulated(model, 192), job


def race_spdk(repeats):
    """Print the table, and return the ratios to `isssm`."""
    rows, ratios, method = [], [], xj.SPDK(likelihood_draws=SPDK_DRAWS)
    for name, model, y, job in spdk_problems():

        def call(model=model, y=y):
            return method.log_likelihood(KEY, model, y)

        (value, first), seconds = timed(call), median_seconds(call, repeats)
        peer = run_apart(
            "isssm", job | {"y": y.tolist(), "num_draws": SPDK_DRAWS, "repeats": repeats}
        )
        ratios.append(peer["seconds"] / seconds)
        rows.append(
            {
                "model": name,
                "ours": f"{1e3 * seconds:.1f} ({value:.2f})",
                "isssm": f"{1e3 * peer['seconds']:.1f} ({peer['log_likelihood']:.2f})",
                "ratio": f"{ratios[-1]:.1f}",
                "our first call (s)": f"{first:.1f}",
            }
        )
    print(f"Milliseconds (log-likelihood) for the mode and {SPDK_DRAWS} draws, in float64.\n")
    print_table(rows)
    return ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="10³ particles only, one repeat")
    parser.add_argument("--only", choices=("particles", "spdk"))
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The particle weights", xj.ReliabilityWarning)
    print_machine()
    ratios = []
    try:
        if options.only != "spdk":
            ratios += race_particles(
                *(([10**3], 1) if options.quick else ([10**3, 10**4, 10**5], 3))
            )
        if options.only != "particles":
            with jax.enable_x64(True):
                ratios += race_spdk(1 if options.quick else 7)
    except PeerMissingError as missing:
        sys.exit(f"A peer is missing: {missing}")
    print(f"The smallest ratio is {min(ratios):.2f}; the target is at least 1.")
    sys.exit(min(ratios) < 1)


if __name__ == "__main__":
    main()

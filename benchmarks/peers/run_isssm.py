"""`isssm`'s importance-sampled log-likelihood, compiled whole, as a script from JSON to JSON."""

import json
import statistics
import sys
import time

import isssm.laplace_approximation
import jax
import jax.numpy as jnp
from isssm.estimation import pgnll
from isssm.laplace_approximation import laplace_approximation
from isssm.typing import PGSSM
from tensorflow_probability.substrates.jax import distributions as tfd

# The law of y given the signal and its offset, and the first guess of their sum. The offset goes
# in as the law's parameter: as the model's intercept it gave a wrong likelihood in isssm 0.2.0.
FAMILIES = {
    "volatility": (lambda s, d: tfd.Normal(0 * s, jnp.exp((s + d) / 2)), lambda y: jnp.log(y**2)),
    "poisson": (lambda s, d: tfd.Poisson(log_rate=s + d), jnp.log1p),
}


# isssm refines each first guess by BFGS, which takes time and returns NaN for the volatility model.
# The guesses above are those optima, or nearly.
isssm.laplace_approximation._initial_guess = lambda _, y, dist, link: link(y)


def run(job):
    law, guess = FAMILIES[job["family"]]
    y = jnp.array(job["y"])[:, None]

    def repeated(name, count):
        return jnp.broadcast_to(jnp.array(job[name]), (count, *jnp.array(job[name]).shape))

    loadings, moves = jnp.array(job["loadings"]), len(y) - 1
    selection = repeated("selection", moves)
    arrays = (
        jnp.zeros((len(y), loadings.shape[2])),
        repeated("transition", moves),
        selection,
        jnp.array(job["initial_cov"]),
        repeated("noise_cov", moves),
        jnp.zeros_like(y),
        loadings,
    )

    @jax.jit
    def log_likelihood(key, arrays, y):
        model = PGSSM(*arrays, law, repeated("offset", len(y)))
        proposal, _ = laplace_approximation(
            y, model, 100, link=lambda y: guess(y) - job["offset"][0]
        )
        # Each of its draws comes with three antithetics.
        return -pgnll(y, model, proposal.z, proposal.Omega, job["num_draws"] // 4, key)

    seconds = []
    for _ in range(job["repeats"] + 1):
        start = time.perf_counter()
        value = float(log_likelihood(jax.random.key(0), arrays, y))
        seconds.append(time.perf_counter() - start)
    return {"seconds": statistics.median(seconds[1:]), "log_likelihood": value}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(run(json.load(sys.stdin))))

"""The peer: NumPyro's NUTS on the non-centred stochastic volatility model."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS, init_to_median

from xmcjax.runtime.batching import map_tasks


def program(y):
    mu = numpyro.sample("mu", dist.Normal(0.0, 10**0.5))
    phi = 2 * numpyro.sample("beta", dist.Beta(20.0, 1.5)) - 1
    sigma = jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(2.5, 0.025)))
    shocks = sigma * numpyro.sample("shocks", dist.Normal().expand(y.shape))
    shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2))
    gaps = jax.lax.scan(lambda gap, shock: (phi * gap + shock,) * 2, 0.0, shocks)[1]
    numpyro.sample("y", dist.Normal(0.0, jnp.exp((mu + gaps) / 2)), obs=y)


def run_nuts(key, y, num_chains, num_steps, num_runs, length):
    """The warm-up's seconds; and of each run, the draws `(chains, length × num_steps)` and seconds.

    Each core takes a chain, so none waits for another's longer trajectory. One compiled program
    serves the warm-up and the sampling, so the runs hold no compilation.
    """
    kernel, y = NUTS(program, init_strategy=init_to_median), jnp.asarray(y)

    @jax.jit
    def advance(state):
        def step(state, _):
            state = kernel.sample(state, (y,), {})
            return state, jnp.stack([state.z[name] for name in ("mu", "beta", "variance")])

        return jax.lax.scan(step, state, length=num_steps)

    def go_on(state, calls):
        draws = []
        for _ in range(calls):
            state, more = advance(state)
            draws.append(more)
        return state, np.vstack(draws)

    def all_chains(states, calls):
        return zip(*map_tasks(lambda state: go_on(state, calls), states), strict=True)

    start = time.perf_counter()
    first = kernel.init(key, num_steps, model_args=(y,), model_kwargs={})
    # Types can settle in the first call, so one more is made before the clock starts.
    states, _ = all_chains(
        [first._replace(rng_key=k) for k in jax.random.split(key, num_chains)], 2
    )
    warm, runs = time.perf_counter() - start, []
    for _ in range(num_runs):
        start = time.perf_counter()
        states, chains = all_chains(states, length)
        mu, beta, variance = np.moveaxis(np.array(chains, float), 2, 0)
        draws = {"mu": mu, "phi": np.tanh(beta / 2), "sigma": np.exp(variance / 2)}
        runs.append((draws, time.perf_counter() - start))
    return warm, runs

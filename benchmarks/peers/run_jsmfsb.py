"""jsmfsb's particle MCMC on predators and prey, as a script from JSON to JSON."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import jsmfsb
from jax.scipy.stats import norm


def chain(job):
    """A random walk on the log rates, with the covariance that the job gives it."""
    centre, root = jnp.array(job["centre"]), jnp.array(job["root"])

    def step(key, x, start, length, log_rates):
        return jsmfsb.models.lv(jnp.exp(log_rates)).step_gillespie()(key, x, start, length)

    likelihood = jsmfsb.pf_marginal_ll(
        job["num_particles"],
        lambda key, *_: jax.random.poisson(key, jnp.array([50.0, 100.0])).astype(float),
        0,
        step,
        lambda x, t, y, _: norm.logpdf(y, x, 10.0).sum(),
        jnp.array(job["data"]),
    )
    return lambda key: jsmfsb.metropolis_hastings(
        key,
        centre,
        likelihood,
        lambda key, now: now + root @ jax.random.normal(key, (3,)),
        ldprior=lambda now: norm.logpdf(now, jnp.array(job["prior_mean"]), job["prior_sd"]).sum(),
        iters=job["num_steps"],
        thin=1,
        verb=False,
    )


if __name__ == "__main__":
    job = json.load(sys.stdin)
    key = jax.random.key(job["seed"])
    compiled, start = jax.jit(chain(job)).lower(key).compile(), time.perf_counter()
    draws = compiled(key).tolist()
    json.dump({"draws": draws, "seconds": time.perf_counter() - start}, sys.stdout)

"""Paths for draws of the parameters, where the chain itself had none."""

import dataclasses
import math
from typing import Any

import jax
from jax import Array

from xmcjax.core.panels.stack import Stack
from xmcjax.core.paths import flattened
from xmcjax.methods.attempts import draw_unweighted
from xmcjax.parameters.mcmc.likelihoods import ChainLikelihood

_DRAWS_PER_PATH = 16  # of a method whose chain used an approximate likelihood, and so drew none


@jax.jit
def draw_paths(
    key: Array,
    model: Any,
    data: Any,
    likelihood: ChainLikelihood,
    sampler: Any,
    params: dict,
) -> Array:
    """One for each draw; for a `Stack`, one of each series."""

    def of_series(key: Array, model: Any, y: Array, _: Any = None) -> Array:
        if sampler is not None:
            return flattened(sampler.sample(key, y, num_draws=1, model=model)).states[0]
        if likelihood.size is not None:
            return likelihood.replace(guide=None).estimate(key, model, y)[1]  # type: ignore[return-value]
        if (method := likelihood.method).offers("likelihood_and_path"):
            return method.likelihood_and_path(key, model, y, _DRAWS_PER_PATH, None)[1]
        return draw_unweighted(key, method.draw, model, y, 1).states[0]

    def draw(key: Array, values: dict[str, Array]) -> Array:
        own = dataclasses.replace(model, **values)
        return (
            data.map(of_series, key, own) if isinstance(data, Stack) else of_series(key, own, data)
        )

    keys = jax.random.split(key, count := len(jax.tree.leaves(params)[0]))
    # A batch that divides the count is compiled once.
    return jax.lax.map(lambda pair: draw(*pair), (keys, params), batch_size=math.gcd(count, 32))

"""For each draw of the parameters: a log-likelihood term for each step, and a replicated series."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.errors import UnsupportedModelError, warn
from xmcjax.core.model import StateSpaceModel, draw_observation
from xmcjax.core.panels.stack import Stack
from xmcjax.core.values.failures import cast
from xmcjax.methods.particle.forward import log_increments
from xmcjax.methods.protocol import Method, split_for_jit
from xmcjax.parameters.diffuse import count_diffuse
from xmcjax.parameters.learned import needs_learning
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.batching import map_tasks
from xmcjax.runtime.devices import widest_floats
from xmcjax.runtime.pytrees import cast_floats

_BATCH = 32  # draws of one call
_TRIAL_PARTICLES, _PARTICLES = 512, (128, 4096)
# The terms' Monte Carlo variance, added over the steps, is the bias that it gives to p_loo.
_NOISE, _MAX_NOISE = 0.5, 2.0


def log_terms(
    key: Array, method: Method, model: Any, data: Stack, params: dict
) -> tuple[np.ndarray, str]:
    """log p(y[t] | y[:t], θ) `(draws, series, T)` without the states, and their source."""
    rows = np.hstack([np.reshape(a, (len(a), -1)) for a in params.values()])
    first, inverse = np.unique(rows, axis=0, return_index=True, return_inverse=True)[1:]
    distinct = {name: draws[first] for name, draws in params.items()}  # a rejection repeats one
    approximation, size, noise = method.terms_approximation, None, 0.0
    if not method.offers("log_terms") or (approximation and not count_diffuse(model, data)):
        size, noise = _particles_needed(key, model, data, params)
    if approximation and (size is None or noise > _MAX_NOISE):
        with widest_floats():  # a diffuse start costs its filter half of the digits
            wide = cast_floats(jax.tree.map(np.asarray, (model, data, distinct)), float_dtype())
            terms = _in_batches(functools.partial(_terms, method, None, None), key, *wide)
        return terms[inverse.ravel()], approximation
    if noise > _MAX_NOISE:
        warn(
            f"Monte Carlo noise adds about {noise:.0f} to the effective number of parameters that "
            "these log-likelihood terms show, so comparisons by them are unreliable. Compare by "
            "posterior.log_marginal_likelihood."
        )
    chosen = (None, None) if size else split_for_jit(method)
    terms = _in_batches(
        functools.partial(_terms, chosen[0], size, chosen[1]), key, model, data, distinct
    )
    if not np.isfinite(terms).all():
        warn("Some log-likelihood terms are not finite, since a filter lost every particle there.")
    return terms[inverse.ravel()], f"{size:,} particles" if size else method.name


def replicates(key: Array, model: Any, data: Stack, params: dict, states: Any) -> np.ndarray:
    """Series `(draws, series, T, ...)`: new observations of each path, or else new simulations."""
    drawn = _in_batches(_replicate, key, model, data, (params, states))
    return np.where(np.isnan(data.y)[None], np.nan, drawn.reshape(-1, *data.y.shape))


def _particles_needed(key: Array, model: Any, data: Stack, params: dict) -> tuple[int, float]:
    """And the noise that they leave, as runs at one draw forecast it."""
    if not isinstance(model, StateSpaceModel) or needs_learning(model, data):
        raise UnsupportedModelError(
            "This posterior's method has no term for each observation, and its model has no "
            "particle filter. Call to_arviz() without a key."
        )
    same = {name: np.repeat(draws[-1:], _BATCH, axis=0) for name, draws in params.items()}
    terms = _terms(None, _TRIAL_PARTICLES, None, jax.random.fold_in(key, 2**30), model, data, same)
    with np.errstate(invalid="ignore"):
        unit = _TRIAL_PARTICLES * float(np.nan_to_num(np.var(terms, axis=0, ddof=1).sum(), nan=1e6))
    size = 2 ** round(math.log2(np.clip(unit / _NOISE, *_PARTICLES)))
    return size, unit / size


def _in_batches(function: Callable, key: Array, model: Any, data: Stack, draws: Any) -> np.ndarray:
    count = len(jax.tree.leaves(draws)[0])

    def batch(first: int) -> Array:
        rows = np.minimum(first + np.arange(_BATCH), count - 1)
        own = jax.tree.map(lambda a: a[rows], draws)
        return function(jax.random.fold_in(key, first), model, data, own)

    return np.concatenate(list(map_tasks(batch, range(0, count, _BATCH))))[:count]


@functools.partial(jax.jit, static_argnums=(0, 1))
@full_precision
def _terms(
    options: Any, size: int | None, fitted: Any, key: Array, model: Any, data: Stack, params: dict
) -> Array:
    def of_series(key: Array, model: Any, y: Array, length: Array) -> Array:
        if size is not None:
            return log_increments(key, model, y, length, size)
        return (options or fitted).log_terms(key, model, y)

    def of_draw(draw: tuple) -> Array:
        return data.map(of_series, draw[0], model.replace(**draw[1]), at_once=size is None)

    # Under vmap a particle filter would resample at every step.
    return jax.lax.map(
        of_draw, (jax.random.split(key, _BATCH), params), batch_size=None if size else 8
    )


@jax.jit
@full_precision
def _replicate(key: Array, model: Any, data: Stack, draws: tuple) -> Array:
    num_series, num_steps = data.y.shape[:2]

    def one(key: Array, values: dict, path: Array | None, series: Array) -> Array:
        own = data.model_of(model.replace(**values), series)
        if path is None:
            return cast(own.simulate_path(key, num_steps)[1], float_dtype())
        given = jax.random.split(key, num_steps), own, path, jnp.arange(num_steps)
        return cast(jax.vmap(draw_observation, (0, None, 0, 0))(*given), float_dtype())

    over_series = jax.vmap(one, (0, None, 0, 0))
    keys = jax.random.split(key, (_BATCH, num_series))
    return jax.vmap(over_series, (0, 0, 0, None))(keys, draws[0], draws[1], jnp.arange(num_series))

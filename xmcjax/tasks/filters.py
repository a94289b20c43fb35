"""The one-step predictive laws of each method, turned into residuals."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.core.density import require_densities
from xmcjax.core.errors import warn
from xmcjax.core.model import StateSpaceModel, draw_initial, draw_transition
from xmcjax.core.shapes import state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.methods.grid.method import Grid
from xmcjax.methods.grid.recursions import Masses, log_predicted, spacing
from xmcjax.methods.kalman.method import Kalman
from xmcjax.methods.particle.filter import _check_following, for_each_run, needed_laws
from xmcjax.methods.particle.forward import forward
from xmcjax.methods.particle.marginals import Signs, check_run, pool
from xmcjax.methods.particle.method import FFBS
from xmcjax.methods.particle.options import Options
from xmcjax.methods.quantile_residuals import OneStep, along_series
from xmcjax.methods.resampling import systematic
from xmcjax.methods.spdk.method import SPDK
from xmcjax.methods.spdk.prediction import predict_states
from xmcjax.methods.spdk.state import require_linear_state
from xmcjax.runtime.arrays import full_precision, is_concrete
from xmcjax.runtime.capacity import require_memory

_STRAYS = 4096  # simulated states, of which those that leave a grid stand for the mass beyond it
_LEAST_DRAWS, _LEAST_ESS = 2000, 20  # of SPDK


def by_kalman(key: Array, model: Any, y: Array, method: Kalman, labels: Labels) -> OneStep:
    values, terms = method._innovations(model, y)
    return OneStep(values, terms, jnp.full(len(y), jnp.inf), diffuse=jnp.isnan(values))


def by_grid(key: Array, model: Any, y: Array, method: Grid, labels: Labels) -> OneStep:
    model = method._check(model, y)[0]
    return _on_grid(key, model, y, method._masses(model, y, cover_filter=True))


def by_particles(key: Array, model: Any, y: Array, method: FFBS, labels: Labels) -> OneStep:
    model = require_densities(model, y, "xj.FFBS", needed_laws(model, method.kind))
    options = method._options(quadratic=False)
    options.require_room(state_spec(model, len(y)).size, len(y))
    result, filtered, signs = _with_particles(key, model, y, options)
    if check_run(filtered, signs, options.num_particles, labels) and is_concrete(filtered):
        _check_following(filtered, signs, options.num_particles, labels)
    return result


def by_spdk(key: Array, model: Any, y: Array, method: SPDK, labels: Labels) -> OneStep:
    model, count = require_linear_state(model, y), max(method.likelihood_draws, _LEAST_DRAWS)
    method.approximation(model, y)  # which says why, if there is no mode
    numbers = 3 * count * len(y) * state_spec(model, len(y)).size
    require_memory(numbers, f"{count:,} draws", "Use xj.FFBS(), or a shorter series.")
    result = _with_spdk(key, model, y, count, method.max_iterations)
    if is_concrete(result):
        ess = np.where(np.isnan(result.values).all(axis=1), np.inf, result.ess)
        if ess.min() < _LEAST_ESS:
            warn(
                f"The importance weights have collapsed at {labels.step(ess.argmin())}: {count} "
                f"draws are worth {ess.min():.1f}, so that residual is unreliable. Raise "
                "xj.SPDK(likelihood_draws=), or check that the model suits y."
            )
    return result


@jax.jit
@full_precision
def _on_grid(key: Array, model: StateSpaceModel, y: Array, masses: Masses) -> OneStep:
    points = masses.points.reshape(-1, *state_spec(model, len(y)).shape)
    low, high = masses.points[0], masses.points[-1]

    def predict(key: Array, t: Array) -> tuple[Array, Array]:
        key, choice_key = jax.random.split(key)
        parents = points[systematic(choice_key, masses.log_filtered[t - 1], _STRAYS)]
        x = _moved(key, model, parents, y, t)
        outside = jnp.maximum(low - x.ravel(), x.ravel() - high) > spacing(masses.points) / 2
        strays = jnp.where(outside, -math.log(_STRAYS), -jnp.inf)
        inside = log_predicted(model, y, masses, t)
        return jnp.concatenate([points, x]), jnp.concatenate([inside, strays])

    values, beyond = along_series(key, model, y, predict)
    return OneStep(values, masses.log_increments, jnp.full(len(y), jnp.inf), beyond)


@functools.partial(jax.jit, static_argnums=3)
@full_precision
def _with_particles(key: Array, model: StateSpaceModel, y: Array, options: Options) -> tuple:
    key, filter_key = jax.random.split(key)
    runs = for_each_run(lambda key: forward(key, model, y, options), filter_key, options.num_runs)

    def predict(key: Array, t: Array) -> tuple[Array, Array]:
        log_weights = jnp.where(t > 0, runs.parent_log_weights[:, t - 1], 0.0).ravel()
        if options.kind == "bootstrap":
            return jnp.concatenate(runs.particles[:, t]), log_weights
        # Guided particles have seen y[t], so their parents move once more, without it.
        return _moved(key, model, jnp.concatenate(runs.parents[:, t - 1]), y, t), log_weights

    values, beyond = along_series(key, model, y, predict)
    filtered = pool(runs.log_increments, runs.mean, runs.cov, runs.ess)
    terms = logsumexp(runs.log_increments, axis=0) - math.log(options.num_runs)
    signs = Signs(runs.num_failed, runs.overlap)
    return OneStep(values, terms, filtered.ess, beyond), filtered, signs


@functools.partial(jax.jit, static_argnums=(3, 4))
@full_precision
def _with_spdk(key: Array, model: StateSpaceModel, y: Array, count: int, limit: int) -> OneStep:
    key, draw_key = jax.random.split(key)
    found = predict_states(draw_key, model, y, count, limit)
    states = found.states.reshape(len(y), count, *state_spec(model, len(y)).shape)
    values, beyond = along_series(key, model, y, lambda _, t: (states[t], found.log_weights[t]))
    diffuse = jnp.broadcast_to(found.diffuse[:, None], values.shape)
    values = jnp.where(diffuse, jnp.nan, values)
    return OneStep(values, found.log_terms, found.ess, beyond & ~diffuse, diffuse)


def _moved(key: Array, model: StateSpaceModel, parents: Array, y: Array, t: Array) -> Array:
    """A draw of x[t] from each of the states before it; at step 0, from the initial law."""
    keys, before = jax.random.split(key, len(parents)), jnp.maximum(t - 1, 0)
    return jax.lax.cond(
        t == 0,
        lambda: jax.vmap(lambda key: draw_initial(key, model))(keys),
        lambda: jax.vmap(lambda k, x: draw_transition(k, model, x, before, y[before]))(
            keys, parents
        ),
    )

"""What the forward pass alone gives: one-step predictions, and draws of the last state."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.core.model import StateSpaceModel
from xmcjax.core.shapes import angles, state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.methods import accuracy
from xmcjax.methods.observations import pad_for_forecast
from xmcjax.methods.particle.blocks import Partition
from xmcjax.methods.particle.filter import check_filter, for_each_run
from xmcjax.methods.particle.forward import forward, forward_to
from xmcjax.methods.particle.marginals import FilterDiagnostics, ParticleMarginals, pool
from xmcjax.methods.particle.options import FilterOptions
from xmcjax.methods.protocol import OneStep
from xmcjax.methods.quantile_residuals import along_series, moved_once
from xmcjax.methods.resampling import shuffled_indices
from xmcjax.runtime.arrays import full_precision, is_concrete
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.padding import first_steps

_JUDGED_STEPS = 8  # at the end of the series; a few runs measure the error of one step poorly


def one_step(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    options: FilterOptions,
    labels: Labels,
    blocks: Partition | None,
) -> OneStep:
    """The quantile residuals under the filter's predictions."""
    options.require_room(state_spec(model, len(y)).size, len(y))
    result, filtered, signs = _one_step(key, model, y, options, blocks)
    check_filter(filtered, signs, options.num_particles, labels)
    return result


def draw_last(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    options: FilterOptions,
    num_draws: int,
    blocks: Partition | None,
) -> tuple[Array, float | None]:
    """Draws `(D, 1, ...)` of the last state, and their error if there are several runs."""
    options.require_room(state_spec(model, len(y)).size, 0)
    padded = pad_for_forecast(model, y)
    states, filtered, signs = _draw_last(key, model, padded, len(y) - 1, options, num_draws, blocks)
    if len(padded) > len(y):
        filtered = first_steps(jax.device_get(filtered), len(y), mean=0, cov=0, ess=0, run_means=1)
    check_filter(filtered, signs, options.num_particles, Labels())
    if options.num_runs == 1 or not is_concrete(filtered):
        return states, None
    means = np.asarray(filtered.run_means, np.float64)[:, -_JUDGED_STEPS:]
    total = np.diagonal(np.asarray(filtered.cov)[-_JUDGED_STEPS:], axis1=1, axis2=2)
    variances = accuracy.variances_of_runs(means, (total - means.var(axis=0))[None], math.inf)
    return states, accuracy.error_of_runs(variances, variances, len(means), len(means), math.inf)


@quick_jit(4, 5)
@full_precision
def _draw_last(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    stop: Array,
    options: FilterOptions,
    num_draws: int,
    blocks: Partition | None,
) -> tuple[Array, ParticleMarginals, FilterDiagnostics]:
    """Steps after `stop` are padding."""
    real = jnp.arange(len(y)) <= stop

    def one_run(key: Array) -> tuple:
        last, run = forward_to(key, model, y, options, stop, blocks)
        parts = run.log_increments, run.num_failed, run.overlap
        increments, *signs = (jnp.where(real, part, 0) for part in parts)
        return last, (increments, run.mean, run.cov, run.ess), signs

    key, choice_key = jax.random.split(key)
    last, summaries, signs = jax.lax.map(one_run, jax.random.split(key, options.num_runs))
    particles, log_weights = (part.reshape(-1, *part.shape[2:]) for part in last)
    states, filtered = (
        particles[shuffled_indices(choice_key, log_weights, num_draws)],
        pool(*summaries, circular=angles(model, len(y)).state),
    )
    if jnp.issubdtype(states.dtype, jnp.floating):
        states = jnp.where(filtered.failed_at < 0, states, jnp.nan)
    return options.devices.replicate((states[:, None], filtered, FilterDiagnostics(*signs)))


@quick_jit(3)
@full_precision
def _one_step(
    key: Array, model: StateSpaceModel, y: Array, options: FilterOptions, blocks: Partition | None
) -> tuple:
    key, filter_key = jax.random.split(key)
    runs = for_each_run(
        lambda key: forward(key, model, y, options, None, blocks), filter_key, options.num_runs
    )

    def predict(key: Array, t: Array) -> tuple[Array, Array]:
        log_weights = jnp.where(t > 0, runs.parent_log_weights[:, t - 1], 0.0).ravel()
        if options.kind == "bootstrap":
            return jnp.concatenate(runs.particles[:, t]), log_weights
        # Guided particles have seen y[t], so their parents move once more, without it.
        return moved_once(key, model, jnp.concatenate(runs.parents[:, t - 1]), y, t), log_weights

    values, beyond = along_series(key, model, y, predict)
    filtered = pool(runs.log_increments, runs.mean, runs.cov, runs.ess)
    terms = logsumexp(runs.log_increments, axis=0) - math.log(options.num_runs)
    signs = FilterDiagnostics(runs.num_failed, runs.overlap)
    found, *checked = options.devices.replicate(
        ((values, terms, filtered.ess, beyond), filtered, signs)
    )
    return OneStep(*found), *checked

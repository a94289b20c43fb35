"""What a linear Gaussian model expects of its states and series, and the weight of each value."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.methods.kalman.factors import method as factor_method
from xmcjax.methods.kalman.factors.layout import CollapsedLayout
from xmcjax.methods.kalman.filtering import forward
from xmcjax.methods.kalman.forms import check_result, has_factor_form, linear_system
from xmcjax.methods.kalman.smoother import smoothed_mean
from xmcjax.methods.kalman.system import System
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.padding import rounded_length


class Projection(NamedTuple):
    """Given the values that one vintage holds."""

    nowcast: float
    expected: np.ndarray  # of each value of y, `(T, dy)`
    weights: np.ndarray  # of each value of y in the nowcast


def project(model: Any, y: np.ndarray, step: int, element: int) -> Projection:
    """For an `element` at this step: of the state, or if it is negative, of y from its end."""
    layout, length = None, len(y)
    if has_factor_form(model):  # it has no inputs, so next week's vintage can share the program
        y = np.pad(y, ((0, rounded_length(length) - length), (0, 0)), constant_values=np.nan)
        layout = factor_method.collapsed_layout_of(model, y)
    nowcast, expected, weights, value = jax.device_get(_project(model, layout, y, step, element))
    check_result(model, value)
    return Projection(float(nowcast), expected[:length], weights[:length])


@jax.jit
@full_precision
def _project(
    model: Any, layout: CollapsedLayout | None, y: Array, step: Array, element: Array
) -> tuple[Array, ...]:
    """The smoothed mean is linear in the values of y, so its gradient holds their weights."""
    missing = jnp.isnan(y)

    def nowcast(values: Array) -> tuple[Array, tuple[Array, Array]]:
        data = jnp.where(missing, jnp.nan, values)
        if layout is not None:
            mean, value = factor_method.smoothed_mean(model.factor_form(), layout, data)
        else:
            system = linear_system(model, y)
            run = forward(system if has_factor_form(model) else _with_series(system, len(y)), data)
            mean, value = smoothed_mean(run)[0], run.log_likelihood[0]
        return mean[step, element], (mean[:, -y.shape[1] :], value)

    (found, (expected, value)), weights = jax.value_and_grad(nowcast, has_aux=True)(
        jnp.nan_to_num(y)
    )
    return found, expected, weights, value


def _with_series(system: System, num_steps: int) -> System:
    """With y[t] at the end of the state, where its noise may be correlated with anything."""
    size = system.observation_matrix.shape[-2]
    widen = functools.partial(jnp.pad, pad_width=(0, size))

    def joint(t: Array) -> tuple[Array, Array, Array]:
        step = system.at(t)
        cross, noise = step.noise_covs
        return (
            jnp.pad(jnp.vstack([step.F, step.loading]), ((0, 0), (0, size))),
            jnp.block([[step.Q, cross], [cross.T, noise]]),
            jnp.vstack([step.f, step.g + step.H @ step.f])[:, 0],
        )

    matrix, cov, offset = jax.vmap(joint)(jnp.arange(num_steps))
    return System(
        initial_mean=widen(system.initial_mean),
        initial_cov=widen(system.initial_cov),
        transition_matrix=matrix,
        transition_cov=cov,
        observation_matrix=jnp.eye(size, offset.shape[1], len(system.initial_mean)),
        observation_cov=jnp.zeros((size, size)),
        transition_offset=offset,
        observation_offset=jnp.zeros(size),
        presample=True,
        diffuse=system.diffuse,
    )

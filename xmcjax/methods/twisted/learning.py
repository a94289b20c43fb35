"""Which twist a model takes, and whether it is kept."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.laws import normal_parts
from xmcjax.core.model import StateSpaceModel, sees_y, transition_law
from xmcjax.core.shapes import inspect_laws, state_spec
from xmcjax.methods.particle.forward import forward, log_increments
from xmcjax.methods.particle.options import FilterOptions
from xmcjax.methods.twisted.normal import NormalTwist, learn_normal
from xmcjax.methods.twisted.resampling import ResamplingTwist, learn_resampling
from xmcjax.runtime.devices import ONE_DEVICE, Devices

Twist = NormalTwist | ResamplingTwist

_MIN_PILOT, _PILOT_SHARE = 256, 8  # particles; and those of the filter for each of the pilot's
_LANES = 64  # a CPU takes what is left over from whole vectors one particle at a time
# An unbiased estimate exceeds p(y) by a factor of e⁵ less than once in 148 times.
_MAX_SHORTFALL = 5.0


def has_normal_moves(model: StateSpaceModel, num_steps: int) -> bool:
    """Whether the proposals can be twisted. A transition that sees y is a mixture at a gap."""
    return not sees_y(model) and inspect_laws(_is_normal, model, num_steps)


def twisted_options(
    model: StateSpaceModel, num_steps: int, size: int, devices: Devices = ONE_DEVICE
) -> FilterOptions:
    """Where resampling is all that looks ahead, every step does it."""
    threshold = 0.5 if has_normal_moves(model, num_steps) else 1.0
    return FilterOptions(size, "bootstrap", "systematic", threshold, 1, devices)


def twisted_increments(
    key: Array, model: StateSpaceModel, y: Array, length: Any, size: int, twist: Twist | None
) -> Array:
    """As `log_increments`, which it is without a twist."""
    if twist is None:
        return log_increments(key, model, y, length, size)
    terms = forward(key, model, y, twisted_options(model, len(y), size), twist).log_increments
    return jnp.where(jnp.arange(len(y)) < length, terms, 0.0)


def learn_twist(key: Array, model: StateSpaceModel, y: Array, num_particles: int) -> Twist:
    """Under `jit`, for a filter of this size. It has no derivative."""
    model, y = jax.lax.stop_gradient((model, y))
    if not has_normal_moves(model, len(y)):
        size = max(_LANES * round(num_particles / _PILOT_SHARE / _LANES), _MIN_PILOT)
        pilot = forward(key, model, y, FilterOptions(size, "bootstrap", "systematic", 1.0, 1))
        return learn_resampling(pilot)
    key, pilot_key = jax.random.split(key)
    twist = learn_normal(key, model, state_spec(model, len(y)), y)
    options = twisted_options(model, len(y), num_particles)

    def log_likelihood(is_used: Array) -> Array:
        run = forward(pilot_key, model, y, options, twist.replace(is_used=is_used))
        return jnp.nan_to_num(run.log_increments.sum(), nan=-jnp.inf)

    # One quadratic sees one mode. Where it misses others, a plain filter finds more likelihood.
    plain, twisted = jax.lax.map(log_likelihood, jnp.array([False, True]))
    return twist.replace(is_used=twisted > plain - _MAX_SHORTFALL)


def _is_normal(model: Any, x: Array) -> bool:
    return normal_parts(transition_law(model, x, jnp.asarray(0), None)) is not None

"""The law of one standardised element: a mixture of normals with tails of any weight.

It is shifted, scaled and warped by an asinh. A value is a point of it, or an interval: the cell of
a whole number, or all that lies beyond a limit at which values are censored. One value may also
have a mass of its own, as an excess of zeros does.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from xmcjax.learning.mixture import LOG_ROOT_2PI, warp

SHIFT, LOG_SCALE, LOG_TAIL, ATOM = range(4)  # the first parameters; the components' follow
_NARROW = 0.05  # standard deviations, below which a cell's mass is its density times its width
FAR = 1e6  # stands for an interval's infinite end


class StandardisedValue(NamedTuple):
    """A standardised value. The last four are None for a law that has only points."""

    z: Array
    log_slope: Array  # from the value itself to z
    ends: tuple[Array, Array] | None = None
    point: Array | None = None  # whether it is no interval, which rounded ends would not tell
    has_atom: Array | None = None
    at_atom: Array | None = None


def initial_parameters(num_components: int) -> np.ndarray:
    """Components that differ, so that training can tell them apart."""
    spread = np.linspace(-0.6, 0.6, num_components)
    scales = -0.15 + 0.3 * np.cos(np.pi * np.arange(num_components))
    return np.concatenate([[0.0, 0.0, 1.5, -3.0], 0 * spread, spread, scales])


def log_prob(parameters: Array | None, value: StandardisedValue) -> Array:
    """The log density or mass. Parameters lie along the first axis; None is the standard normal."""
    if parameters is None:
        return value.log_slope - 0.5 * value.z**2 - LOG_ROOT_2PI
    logits, means, log_scales = jnp.split(parameters[ATOM + 1 :], 3)
    log_weights, log_scales = jax.nn.log_softmax(logits, axis=0), jnp.clip(log_scales, -6.0, 3.0)
    log_scale = jnp.clip(parameters[LOG_SCALE], -9.0, 9.0)
    tail = jnp.exp(jnp.clip(parameters[LOG_TAIL], -2.0, 3.0))

    def warped(z: Array) -> tuple[Array, Array]:
        return warp((z - parameters[SHIFT]) * jnp.exp(-log_scale), tail)

    (u, log_slope), terms = warped(value.z), []
    ends = None if value.ends is None else [warped(end)[0] for end in value.ends]
    point = value.point
    # A loop, since a CPU vectorises badly over so short an axis.
    for log_weight, mean, log_sd in zip(log_weights, means, log_scales, strict=True):
        precision = jnp.exp(-log_sd)
        term = -0.5 * ((u - mean) * precision) ** 2 - LOG_ROOT_2PI
        if value.ends is None:
            terms.append(log_weight + term - log_sd)
            continue
        assert ends is not None and point is not None
        low, high = ((end - mean) * precision for end in ends)
        density = term - log_sd + log_slope - log_scale
        width = jnp.log(jnp.where(point, 1.0, value.ends[1] - value.ends[0]))
        narrow = point | (high - low < _NARROW) & (value.ends[1] - value.ends[0] < FAR / 2)
        mass = _log_mass(low, jnp.where(narrow, low + 1, high))
        terms.append(log_weight + jnp.where(narrow, density + width, mass))
    largest = jax.lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    total = largest + jnp.log(sum(jnp.exp(term - largest) for term in terms))
    if value.ends is None:
        return total + log_slope - log_scale + value.log_slope
    assert point is not None and value.has_atom is not None and value.at_atom is not None
    total += jnp.where(point, value.log_slope, 0.0)
    own, rest = (jax.nn.log_sigmoid(sign * parameters[ATOM]) for sign in (1, -1))
    with_atom = jnp.where(point, own, jnp.logaddexp(own, rest + total))
    return jnp.where(value.has_atom, jnp.where(value.at_atom, with_atom, rest + total), total)


def _log_mass(low: Array, high: Array) -> Array:
    """Of the standard normal, from the tail in which the interval lies."""
    right = low + high > 0
    inner, outer = log_ndtr(jnp.where(right, -low, high)), log_ndtr(jnp.where(right, -high, low))
    return inner + jnp.log(-jnp.expm1(jnp.minimum(outer - inner, -1e-6)))

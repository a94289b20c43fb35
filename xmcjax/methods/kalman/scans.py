"""The recursions over time, one step after another or in logarithmic depth."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.kalman.start import noise_precision
from xmcjax.methods.kalman.step import Gain, advance_cov
from xmcjax.methods.kalman.system import System
from xmcjax.methods.linalg import diagonal, dot, factorise, sandwich, symmetric


def affine_scan(
    function: Callable[[Array, Any], tuple[Array, Any]],
    first: Array,
    inputs: Any,
    slopes: Array,
    *,
    parallel: bool,
    reverse: bool = False,
    two_sided: bool = False,
) -> Any:
    """The outputs of `lax.scan`, for a carry c that moves to slope c (slope′) + a constant."""
    if not parallel:
        return jax.lax.scan(function, first, inputs, reverse=reverse)[1]
    apply = sandwich if two_sided else dot

    def compose(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
        return dot(late[0], early[0]), apply(late[0], early[1]) + late[1]

    constants = jax.vmap(lambda x: function(jnp.zeros_like(first), x)[0])(inputs)
    if reverse:
        slopes, constants = slopes[::-1], constants[::-1]
    elements = _prepend((jnp.zeros_like(slopes[0]), first), (slopes, constants))
    _, carries = jax.lax.associative_scan(compose, elements)
    return jax.vmap(function)(carries[::-1] if reverse else carries, inputs)[1]


def covariance_pass(system: System, cov: Array, observed: Array, *, parallel: bool) -> Gain:
    """Every step's gain, from the initial covariance and the mask `(T, dy)` of observed values."""
    times = jnp.arange(len(observed))

    def advance(cov: Array, inputs: tuple[Array, Array]) -> tuple[Array, Gain]:
        gain = advance_cov(system.at(inputs[0]), cov, inputs[1])
        return gain.cov, gain

    if not parallel:
        return jax.lax.scan(advance, cov, (times, observed))[1]

    # Särkkä and García-Fernández (2021) condition each step on the state before it, which fails
    # if that state determines y. Their algebra also holds for deviations from any covariance.
    noise = jax.vmap(lambda t: system.at(t).noise_covs[1])(times[0 if system.presample else 1 :])
    precision = noise_precision(system)
    variances = jnp.where(precision > 0, 1 / precision, diagonal(jax.lax.stop_gradient(cov)))
    regular = len(noise) == 0 or factorise(jax.lax.stop_gradient(noise)).kept.all()
    centre = jnp.diag(jnp.where(regular, 0.0, variances))
    centres = jnp.where((times == 0)[:, None, None], cov[None], centre[None])
    _, gains = jax.vmap(advance)(centres, (times, observed))
    elements = gains.carry, gains.cov - centre[None], dot(gains.loading.mT, gains.loading)
    _, deviations, _ = jax.lax.associative_scan(_compose_riccati, elements)
    return jax.vmap(advance)(_prepend(cov, deviations + centre[None]), (times, observed))[1]


def _compose_riccati(early: tuple[Array, ...], late: tuple[Array, ...]) -> tuple[Array, ...]:
    """Compose two maps P ↦ A (I + P J)⁻¹ P A′ + C, each given as (A, C, J)."""
    (a1, c1, j1), (a2, c2, j2) = early, late
    size = a1.shape[-1]
    matrix, sides = jnp.eye(size)[None] + dot(c1, j2), jnp.concatenate([a1, c1], axis=-1)
    solved = sides / matrix if size == 1 else jnp.linalg.solve(matrix, sides)
    a, c = solved[..., :size], solved[..., size:]
    return dot(a2, a), symmetric(sandwich(a2, c)) + c2, symmetric(dot(a1.mT, j2, a)) + j1


def _prepend(first: Any, rest: Any) -> Any:
    """Shift sequences one step later, and put `first` in front."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first, rest)

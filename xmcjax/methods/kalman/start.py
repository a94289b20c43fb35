"""Wide and diffuse initial laws, by the augmented filter of de Jong (1991).

The initial state is written as mean + B δ + N(0, P). P is no wider than the model's noise, so the
recursions never subtract huge variances. The rest is in δ, whose elements are N(0, 1) or flat.
The filter carries the columns of B beside the mean, and δ is then a least-squares problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.methods.kalman.system import System
from xmcjax.methods.linalg import diagonal, dot, factorise, invert_upper, triangularise

_LEAST_NOISE = 1e-4  # of any step, as a share of the mean over the steps


class Start(NamedTuple):
    means: Array  # [B, mean]
    cov: Array  # P
    prior: Array  # δ's prior as rows of the least-squares problem


class Effects(NamedTuple):
    """The law of δ given y: δ = mean + root N(0, I), with one mean for each series."""

    mean: Array
    root: Array
    deviance: Array  # δ's share of −2 log p(y), with the squared innovations
    determined: Array


def split_start(system: System) -> Start:
    """Split the initial law. The split is arbitrary, so gradients need only pass through P."""
    flat = np.isin(np.arange(len(system.initial_mean)), system.diffuse)
    cov = jnp.where(flat[:, None] | flat[None], 0.0, system.initial_cov)
    fixed = jax.lax.stop_gradient(cov)
    precision = _narrow_precision(system)
    lower = factorise(fixed).lower
    share = 1 / jnp.maximum(dot(precision[None], lower**2), 1.0)
    narrow = dot(lower * share, lower.T) + (cov - fixed)
    columns = lower * jnp.sqrt(1 - share)
    if system.diffuse:
        # A flat law stays flat when noise is added, and with it y needs no noise of its own.
        narrow += jnp.diag(flat / jnp.where(precision > 0, precision, 1.0))
        columns += jnp.diag(flat.astype(cov.dtype))
    prior = jnp.asarray(np.eye(len(flat), len(flat) + 1) * ~flat[:, None], cov.dtype)
    return Start(jnp.hstack([columns, system.initial_mean[:, None]]), narrow, prior)


def _narrow_precision(system: System) -> Array:
    """For each element, the inverse of the most variance that P takes; 0 if y never sees it.

    A slope with as much variance as y gives the level t² times that, for as long as y cannot tell
    it from a slow wave. So an element takes only its own noise, where that is sure to leave y some
    variance given δ: in one series, whose transition is constant and whose noise never vanishes.
    """
    system = jax.lax.stop_gradient(system)
    state_noise, precision = _noise_scales(system)
    dy, dx = system.observation_matrix.shape[-2:]
    varies = system.transition_matrix.ndim > 2 or system.transition_cov.ndim > 2
    coupled = system.lagged_state_matrix is not None or system.cross_cov is not None
    if dy > 1 or dx == 1 or varies or coupled:
        return precision
    loaded = dot(system.observation_matrix**2, state_noise[:, None]).ravel()
    own = system.observation_cov.ravel()
    steady = loaded.min() + own.min() > _LEAST_NOISE * (loaded.mean() + own.mean())
    share = jnp.clip(precision * state_noise, jnp.finfo(precision.dtype).eps, 1.0)
    return precision / jnp.where(steady, share, 1.0)


def noise_precision(system: System) -> Array:
    """Roughly how precisely one step's observations measure each state element; 0 if not at all."""
    return _noise_scales(system)[1]


def _noise_scales(system: System) -> tuple[Array, Array]:
    """The variance of the noise that first reaches each element, and `noise_precision`."""
    system = jax.lax.stop_gradient(system)

    def typical(array: Array, rank: int) -> Array:
        return array.mean(0) if array.ndim > rank else array

    links = typical(system.transition_matrix**2, 2)
    loads = typical(system.observation_matrix**2, 2)
    if system.lagged_state_matrix is not None:
        loads += typical(system.lagged_state_matrix**2, 2)

    def spread(matrix: Array, values: Array) -> Array:
        """Give each zero the value that reaches it first through the transitions."""
        if len(values) == 1:
            return values
        return jax.lax.fori_loop(
            1, len(values), lambda _, v: jnp.where(v > 0, v, dot(matrix, v)), values
        )

    state_noise = spread(links, typical(diagonal(system.transition_cov), 1)[:, None])
    noise = jnp.atleast_2d(diagonal(system.observation_cov)) + dot(loads, state_noise).T
    weights = jnp.where(noise > 0, 1 / noise, 0.0).mean(0)
    return state_noise[:, 0], spread(links.T, dot(loads.T, weights[:, None]))[:, 0]


def solve_effects(start: Start, whitened: Array) -> Effects:
    """Condition δ on whitened innovations `(T, dy, dx + series)`, those of B first."""
    size = len(start.cov)
    rows = whitened.reshape(-1, whitened.shape[-1])
    prior = jnp.pad(start.prior[:, :size], ((0, 0), (0, rows.shape[1] - size)))
    return read_effects(start, *triangularise(jnp.vstack([rows, prior]), size))


def read_effects(start: Start, top: Array, squares: Array) -> Effects:
    """The law of δ from its triangularised least-squares problem."""
    upper, fitted = top[:, : len(top)], top[:, len(top) :]
    pivots = jnp.abs(diagonal(upper))
    lost = pivots <= rank_tolerance(top) * jnp.abs(upper).max(0)
    root = invert_upper(upper)
    determined = ~jnp.any(lost & (diagonal(start.prior[:, :-1]) == 0))
    return Effects(-dot(root, fitted), root, squares + 2 * jnp.log(pivots).sum(), determined)


def rank_tolerance(array: Array) -> float:
    """The relative singular value below which the data say nothing of a direction of δ."""
    return float(jnp.finfo(array.dtype).eps) ** 0.7

"""Where the grid lies and how fine it is."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.errors import MethodFailedError, fail_check
from xmcjax.core.model import StateSpaceModel
from xmcjax.core.simulate import simulate_paths
from xmcjax.methods.grid.recursions import Masses, forward_backward, moments
from xmcjax.runtime.arrays import float_dtype, is_concrete

_START, _TRACED, _MOST = 512, 2048, 8192  # numbers of points
_TOLERANCE = 0.01  # in standard deviations for means, and in log points for the likelihood
MAX_EDGE_MASS = 1e-7  # the most probability that an end point may hold
_ROUNDS = 16


def choose_points(
    model: StateSpaceModel,
    y: Array,
    num_points: int | None,
    bounds: tuple[float, float] | None,
    *,
    cover_filter: bool,
    complain: Callable[[str], None] = fail_check,
    for_scores: bool = False,
    keeps_all_modes: bool = False,
) -> tuple[Array, Masses | None]:
    """The points, adapted and checked unless traced, and their masses if those were computed.

    What the user left open is adapted: the bounds widen while the ends hold mass and close in
    while most of the grid is empty, and the points double until half of them give the same result.
    `for_scores` asks that only of the means, and in the root mean square that a score takes.
    `keeps_all_modes` complains of a grid that is too coarse to tell where it should close in.
    """
    low, high = _simulated_range(model, len(y)) if bounds is None else bounds
    if not is_concrete(model, y, jnp.asarray(low) + 0):
        return _spaced(low, high, num_points or _TRACED), None
    low, high, size = float(low), float(high), num_points or _START
    for remaining in reversed(range(_ROUNDS)):
        masses = forward_backward(model, y, _spaced(low, high, size))
        possible = np.isfinite(masses.log_increments)
        can_move, can_refine = bounds is None and remaining, num_points is None and size < _MOST
        if not possible.all():
            if not (can_refine and remaining):
                raise MethodFailedError(
                    f"On a grid from {low:g} to {high:g}, y has zero or infinite density at step "
                    f"{possible.argmin()}. Check that y is in the model's support and that no law "
                    "has zero variance, or set Grid(bounds=, num_points=)."
                )
            size *= 2
            continue
        peak = np.exp(np.max(masses.log_smoothed, axis=0))
        if cover_filter:
            peak = np.maximum(peak, np.exp(np.max(masses.log_filtered, axis=0)))
        width, cut = high - low, peak[[0, -1]] > MAX_EDGE_MASS
        if cut.any() and can_move:
            low, high = low - cut[0] * width / 2, high + cut[1] * width / 2
            continue
        first, last = np.flatnonzero(peak > MAX_EDGE_MASS * 1e-3)[[0, -1]]
        if last - first < size / 3 and can_move:
            # Between points that are wider apart than a mode is, another mode may lie unseen.
            if keeps_all_modes and _least_sd(masses) < width / (size - 1):
                complain(f"A grid from {low:g} to {high:g} is too coarse to show every mode.")
            margin = 0.1 * (last - first) + 4
            low, high = (low + i * width / (size - 1) for i in (first - margin, last + margin))
            continue
        coarse = forward_backward(model, y, _spaced(low, high, size // 2))
        change = _change(masses, coarse, for_scores)
        if change <= _TOLERANCE or cut.any() or not (can_refine and remaining):
            break
        size *= 2
    if cut.any():
        complain(
            f"The grid from {low:g} to {high:g} is too narrow: an end point has probability "
            f"{peak[[0, -1]].max():.1g}. Widen Grid(bounds=)."
        )
    elif not change <= _TOLERANCE:
        complain(
            f"The grid of {size} points from {low:g} to {high:g} may be too coarse: half as many "
            f"change a mean (in sd) or the log-likelihood by {change:.2g}. Raise Grid(num_points=)."
        )
    return masses.points, masses


def _simulated_range(model: StateSpaceModel, num_steps: int) -> tuple[Array, Array]:
    # A fixed key makes the grid a function of the model alone; the result does not depend on it.
    states = jax.lax.stop_gradient(simulate_paths(jax.random.key(0), model, num_steps, 256)[0])
    low, high = states.min(), states.max()
    return low - (high - low) / 4, high + (high - low) / 4


def _least_sd(masses: Masses) -> float:
    return float(jnp.sqrt(moments(masses.points, masses.log_smoothed)[1].min()))


def _spaced(low: float | Array, high: float | Array, size: int) -> Array:
    return jnp.linspace(low, high, size, dtype=float_dtype())


def _change(fine: Masses, coarse: Masses, for_scores: bool) -> float:
    mean, variance = moments(fine.points, fine.log_smoothed)
    shift = jnp.abs(moments(coarse.points, coarse.log_smoothed)[0] - mean) / jnp.sqrt(variance)
    likelihood = jnp.abs(jnp.sum(fine.log_increments - coarse.log_increments))
    change = jnp.sqrt(jnp.mean(shift**2)) if for_scores else jnp.maximum(shift.max(), likelihood)
    return float(jnp.nan_to_num(change, nan=jnp.inf))

"""Spending the simulations where the data are.

After each step the paths are resampled by how near their simulated observation is to the real
one. The choice depends on simulated observations alone. Those up to t are covariates, and the
one at t + 1 is independent of x[t] given the covariates, so p(x[t] | x[t + 1], y[:t + 1]) is
unchanged, and the estimator corrects for the distance that remains.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.errors import warn
from xmcjax.xmc.covariates import Design, Update, summarise

SAMPLE = 4096  # rows from which the noise and the bandwidth are judged
_FARTHEST = 6.0  # standard deviations between y and the kept paths
_ROW_BANDWIDTH = 1.0
_LEAST_SHARE = 0.025  # of the paths that stay effective at one step


def log_kernel(
    simulated: Array, repeated: Array, y: Array, bandwidth: float | Array
) -> tuple[Array, Array]:
    """Log weights for `simulated` `(series, N)` near `y`: for the paths, and for the last rows.

    The rows of the step before need only an x[t] that suits y[t], so their kernel is wider.

    The bandwidth is in units of the observation noise, which is judged from `repeated`, a second
    draw for `thin(simulated)`. It widens where too few paths would be left.
    """
    first = thin(simulated)
    differences = jnp.abs(first - repeated)
    noise = jnp.median(differences[:, ::8], axis=1) / 0.954  # the sd, if normal
    # Discrete or exact observations can leave the median at 0.
    noise = jnp.where(noise > 0, noise, differences.mean(axis=1))
    noise = jnp.maximum(noise, 1e-5 * jnp.abs(first - first[:, :1]).mean(axis=1) * (noise == 0))
    used = ~jnp.isnan(y) & (noise > 0)
    scaled = jnp.where(used[:, None], (simulated - y[:, None]) / noise[:, None], 0.0)
    distance = jnp.minimum(jnp.sum(scaled**2, axis=0), 1e30)
    sample = thin(distance)

    def halve(i: Array, log_width: Array) -> Array:
        trial = log_width - 16 * 0.5**i
        weights = jax.nn.softmax(-0.5 * sample * jnp.exp(-2 * trial))
        enough = 1 / jnp.sum(weights**2) >= _LEAST_SHARE * len(sample)
        return jnp.where(enough, trial, log_width)

    widest = jnp.asarray(jnp.log(bandwidth) + 32, simulated.dtype)
    width = jnp.exp(jax.lax.fori_loop(0, 12, halve, widest))
    return -0.5 * distance / width**2, -0.5 * distance / jnp.maximum(width, _ROW_BANDWIDTH) ** 2


def check_reached(design: Design, updates: Update | None, y: np.ndarray) -> None:
    """Warn if at some step even the paths nearest to `y` `(T, series)` stayed far from it."""
    if updates is None:
        return
    signals = summarise(design, updates, y[..., None], ~np.isnan(y[..., None])).signals
    distance = np.abs(np.asarray(signals)).max(axis=(1, 2))
    if distance.max() > _FARTHEST:
        warn(
            f"At step {distance.argmax()}, y is outside what the model simulates given the steps "
            f"before: {distance.max():.3g} sd from the nearest paths. Draws near that step are "
            "unreliable. Check that value and the model's parameters, or mark it as missing."
        )


def thin(values: Array, size: int = SAMPLE) -> Array:
    """`size` evenly spaced rows, or all of them if there are fewer."""
    return values[..., :: max(1, values.shape[-1] // size)][..., :size]

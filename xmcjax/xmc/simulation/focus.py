"""Spending the simulations where the data are.

After each step the paths are resampled by how near their simulated observation is to the real
one. The choice depends on simulated observations alone. Those up to t are covariates, and the
one at t + 1 is independent of x[t] given the covariates, so p(x[t] | x[t + 1], y[:t + 1]) is
unchanged, and the estimator corrects for the distance that remains.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.columns import draw_columns, draw_first
from xmcjax.core.errors import warn
from xmcjax.core.model import StateSpaceModel, draw_observation, draw_transition
from xmcjax.core.shapes import state_spec
from xmcjax.methods.particle import feynman_kac
from xmcjax.methods.particle.feynman_kac import FeynmanKac, Step, Weighed, equal_weights
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.xmc import defaults
from xmcjax.xmc.features.covariates import Design, Update, summarise

SAMPLE = 4096  # rows from which the noise and the bandwidth are judged
_POPULATION = 1024  # from which `focused_paths` draws one path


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
        enough = 1 / jnp.sum(weights**2) >= defaults.FOCUS_SHARE * len(sample)
        return jnp.where(enough, trial, log_width)

    widest = jnp.asarray(jnp.log(bandwidth) + 32, simulated.dtype)
    width = jnp.exp(jax.lax.fori_loop(0, 12, halve, widest))
    return -0.5 * distance / width**2, -0.5 * distance / jnp.maximum(
        width, defaults.ROW_BANDWIDTH
    ) ** 2


def check_reached(design: Design, updates: Update | None, y: np.ndarray) -> None:
    """Warn if at some step even the paths nearest to `y` `(T, series)` stayed far from it."""
    if updates is None:
        return
    signals = summarise(design, updates, y[..., None], ~np.isnan(y[..., None])).signals
    distance = np.abs(np.asarray(signals)).max(axis=(1, 2))
    if distance.max() > defaults.FOCUS_FARTHEST:
        warn(
            f"At step {distance.argmax()}, y is outside what the model simulates given the steps "
            f"before: {distance.max():.3g} sd from the nearest paths. Draws near that step are "
            "unreliable. Check that value and the model's parameters, or mark it as missing."
        )


def thin(values: Array, size: int = SAMPLE) -> Array:
    """`size` evenly spaced rows, or all of them if there are fewer."""
    return values[..., :: max(1, values.shape[-1] // size)][..., :size]


@jax.jit
@full_precision
def focused_paths(keys: Array, model: StateSpaceModel, y: Array, bandwidth: float) -> tuple:
    """For each key one path, as columns, chosen by its observations alone."""
    spec = state_spec(model, len(y))
    each = functools.partial(draw_columns, model, spec)

    def weigh(x: Array, inputs: tuple) -> Weighed:
        keys, value, t = inputs
        simulated, repeated = (each(draw_observation, key, x, t) for key in keys[1:3])
        return Weighed((x, simulated), log_kernel(simulated, repeated, value, bandwidth)[0])

    def move(step: Step, inputs: tuple) -> tuple[Array, float]:
        return each(draw_transition, inputs[0][3], step.parents[0], inputs[2], step.parents[1]), 0.0

    def trace(index: Array, stored: tuple) -> tuple[Array, tuple]:
        ancestors, (x, simulated) = stored
        return ancestors[index], (x[:, index], simulated[:, index])

    def one_path(key: Array) -> tuple:
        first_key, step_key, last_key = jax.random.split(key, 3)
        keys, times = jax.random.split(step_key, (len(y), 4)), jnp.arange(len(y))
        x = each(
            draw_first, first_key, jnp.zeros((spec.size, _POPULATION), float_dtype()), times[0]
        )
        _, stored = feynman_kac.run(
            keys[:, 0], FeynmanKac(weigh, move, axis=-1), x, equal_weights(_POPULATION, x.dtype),
            (keys, y, times), lambda step: (step.ancestors, step.parents),
        )  # fmt: skip
        last = jax.random.randint(last_key, (), 0, _POPULATION)
        return jax.lax.scan(trace, last, stored, reverse=True)[1]

    return tuple(jnp.moveaxis(part, 0, -1) for part in jax.lax.map(one_path, keys))

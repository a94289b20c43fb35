"""Fitting the shape of each element: one for all rows, or a network's for each row."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from xmcjax.densities import shape
from xmcjax.densities.density import Networks, perceptron, shape_parameters
from xmcjax.learning import training
from xmcjax.learning.regression import fit_scaler
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.noise import fold_in, uniform_index

_BINS = 256  # of a histogram, evenly spaced in asinh z
_SHAPE_COMPONENTS, _SHAPE_UPDATES, _SHAPE_RATE = 5, 1500, 0.03
_NETWORK_COMPONENTS, _NETWORK_RATE, _BATCH = 3, 0.003, 1024
_LEVELS = 1e-4, 1e-3, 0.01, 0.03, *np.arange(1, 10) / 10, 0.97, 0.99, 0.999, 0.9999
_GROUPS = 32  # of consecutive steps, in which a network's misfit is measured


def is_normal(z: np.ndarray) -> np.ndarray:
    """Whether each column of `z` is a standard normal sample, as far as so many rows can show."""
    return _have_quantiles(z, stats.norm.ppf(_LEVELS))


def _have_quantiles(z: np.ndarray, edges: np.ndarray) -> np.ndarray:
    expected = len(z) * np.diff([0, *_LEVELS, 1])
    counts = [np.bincount(np.searchsorted(edges, a), minlength=len(expected)) for a in z.T]
    misses = [np.sum((seen - expected) ** 2 / expected) for seen in counts]
    return stats.chi2.sf(misses, len(edges)) > 1e-5


def fit_shapes(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Parameters `(size, elements)` for the columns of `z`, and each one's Hellinger distance.

    Columns that look alike share one fit, which then sees far more of their tails.
    """
    if z.shape[1] > 1 and _have_quantiles(z, np.quantile(z, _LEVELS)).all():
        parameters, distance = fit_shapes(z.reshape(-1, 1))
        return np.repeat(parameters, z.shape[1], axis=1), distance
    points, shares, widths = np.zeros((3, z.shape[1], _BINS))
    for i, column in enumerate(z.T):
        counts, edges = np.histogram(np.arcsinh(2 * column), _BINS)
        points[i], widths[i] = (
            np.sinh((edges[1:] + edges[:-1]) / 2) / 2,
            np.diff(np.sinh(edges) / 2),
        )
        shares[i] = counts / len(z)
    fitted = _fit_histograms(*(a.astype(float_dtype()) for a in (points, shares)))
    parameters, log_density = jax.device_get(fitted)
    overlap = np.sum(np.sqrt(shares * np.exp(np.asarray(log_density, np.float64)) * widths), axis=1)
    return parameters, np.sqrt(np.maximum(1 - overlap - _BINS / (8 * len(z)), 0))


@quick_jit()
def _fit_histograms(points: Array, shares: Array) -> tuple[Array, Array]:
    def log_density(parameters: Array) -> Array:
        return shape.log_prob(parameters[..., None], shape.StandardisedValue(points, jnp.zeros(())))

    def update(i: Array, state: training.Training) -> training.Training:
        gradient = jax.grad(lambda p: -jnp.sum(shares * log_density(p)))(state.params)
        return training.descend(training.ADAM, state, gradient, _SHAPE_RATE, i / _SHAPE_UPDATES)

    first = np.repeat(shape.initial_parameters(_SHAPE_COMPONENTS)[:, None], len(points), axis=1)
    start = training.start(training.ADAM, jnp.asarray(first, points.dtype))
    parameters = jax.lax.fori_loop(0, _SHAPE_UPDATES, update, start).params
    return parameters, log_density(parameters)


@quick_jit(1, 2)
@full_precision
def fit_network(
    key: Array,
    hidden: tuple[int, ...],
    num_clocks: int,
    num_updates: int,
    common: tuple,
    rows: tuple,
) -> tuple[Networks, tuple[Array, Array]]:
    """One element's network, and its scores on the first tenth of the rows, which are held out.

    `common` holds the shared inputs and the steps. `rows` holds a mask of the shared inputs that
    this element may read, its own inputs, its `shape.Value`, and whether each row counts. The rows
    lie along the last axis, in random order.
    The scores are the slopes of each row's log density in a shift and in a log scale.
    """
    (shared, times), (mask, own, *targets) = common, rows
    rows, size = (shared, own, times, *targets), len(times)
    held, batch = size // 10, min(_BATCH, size // 2)
    inputs = jnp.concatenate([shared[:, : 2**14], own[:, : 2**14]])
    scaler = fit_scaler(inputs, robust=False)
    read = jnp.concatenate([mask, jnp.ones(len(own), bool)])
    spread = scaler.inverse_scale * jnp.abs(scaler.centre) < 1e5  # else it varies only by rounding
    scaler = scaler.replace(inverse_scale=jnp.where(read & spread, scaler.inverse_scale, 0.0))
    init_key, order_key = jax.random.split(key)

    def network(params: dict) -> Networks:
        clock = params["embedding"] if num_clocks > 1 else 0 * params["embedding"]
        return Networks(params["network"], scaler, clock, hidden, _NETWORK_COMPONENTS)

    def loss(params: dict, nudge: Array, start: Array) -> Array:
        shared, own, t, value, counts = jax.tree.map(
            lambda a: jax.lax.dynamic_slice_in_dim(a, start, batch, axis=-1), rows
        )
        parameters = shape_parameters(network(params), shared, own, t)
        parameters = parameters.at[:2].add(
            nudge
            * jnp.stack(
                [jax.lax.stop_gradient(jnp.exp(parameters[1])), jnp.ones_like(parameters[1])]
            )
        )
        return -jnp.where(counts, shape.log_prob(parameters, value), 0.0).mean()

    def update(i: Array, carry: tuple[training.Training, Array]) -> tuple[training.Training, Array]:
        # The last rounds only score the held-out rows, so that the gradient is compiled once.
        (state, scores), trains = carry, i < num_updates
        drawn = held + uniform_index(fold_in(order_key, i), (), size - batch + 1 - held)
        start = jnp.where(trains, drawn, (i - num_updates) * batch)
        gradient, slopes = jax.grad(loss, (0, 1))(
            state.params, jnp.zeros_like(scores[:, :batch]), start
        )
        done = jnp.minimum(i / num_updates, 1)  # at which the rate is 0
        state = training.descend(training.MUON, state, gradient, _NETWORK_RATE, done)
        return state, jax.lax.dynamic_update_slice_in_dim(scores, -batch * slopes, start, axis=1)

    params = {
        "network": perceptron(hidden, _NETWORK_COMPONENTS).initial(init_key, len(inputs)),
        "embedding": jnp.zeros((num_clocks, 3), own.dtype),
    }
    first = training.start(training.MUON, params), jnp.zeros((2, size), own.dtype)
    state, scores = jax.lax.fori_loop(0, num_updates - (-held // batch), update, first)
    return network(state.params), scores[:, :held]


def misfit(scores: np.ndarray, t: np.ndarray, location: np.ndarray) -> tuple[float, int]:
    """How far the scores' means are from 0, in their sds, and the step at which they are farthest.

    The means are over groups of steps, split by whether the location is low, middling or high.
    """
    scores, steps = np.nan_to_num(scores.astype(np.float64)), t.max() + 1
    thirds = np.searchsorted(np.quantile(location, [1 / 3, 2 / 3]), location)
    groups = t * min(_GROUPS, steps) // steps * 3 + thirds
    counts = np.maximum(np.bincount(groups), 1)
    squares = np.zeros(len(counts))
    for score in scores:
        means, powers = (np.bincount(groups, score**k) / counts for k in (1, 2))
        squares += (means**2 - powers / counts) / (powers + 0.1 * np.mean(score**2) + 1e-30)
    worst = groups == np.argmax(squares * (counts > 20))
    return float(np.sqrt(max(squares @ counts / counts.sum(), 0))), int(
        t[worst].min(initial=steps - 1)
    )

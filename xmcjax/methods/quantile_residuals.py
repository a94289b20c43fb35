"""Quantile residuals (Dunn and Smyth, 1996) under a predictive law that is a weighted mixture.

A column of y[t] is judged given the columns before it, as in Rosenblatt (1952).
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, logsumexp, ndtri

from xmcjax.core.laws import draw, has_density, normal_parts, observed_log_density
from xmcjax.core.model import (
    Model,
    StateSpaceModel,
    draw_initial,
    draw_transition,
    is_learned,
    observation_law,
)
from xmcjax.core.shapes import angles, inspect_laws
from xmcjax.core.values.failures import cast
from xmcjax.methods.linalg import diagonal, factorise
from xmcjax.methods.observations import dependent_groups
from xmcjax.methods.resampling import systematic

_SIMULATIONS = 2**15  # of y at each step, where its law is not normal
_FEW = 64  # simulations beyond y, below which the density measures that tail better
_TAIL_NODES, _UNIT_NODES = 256, 64  # for counts, the second are one apart


def along_series(
    key: Array, model: StateSpaceModel, y: Array, predict: Callable[[Array, Array], tuple]
) -> tuple[Array, Array]:
    """The residuals, and `beyond`. `predict(key, t)` gives states and log weights given y[:t]."""
    groups = inspect_laws(dependent_groups, model, len(y))
    apart = len(set(groups)) == len(groups)
    has_tails = apart and not is_learned(model) and not angles(model, len(y)).observation
    has_tails = has_tails and inspect_laws(_observes_with_density, model, len(y))

    def step(inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        keys, t, row = inputs
        x, log_weights = predict(keys[0], t)
        parts = jax.vmap(lambda x: normal_parts(observation_law(model, x, t)))(x)
        if parts is None:
            return _by_rank(keys[1], model, x, log_weights, row, t, apart, has_tails)
        means, roots = parts
        covs = roots**2 if roots.ndim == 2 else roots @ roots.mT
        values = of_normals(log_weights, means.reshape(len(x), -1), covs, row.ravel())
        return values, jnp.zeros(row.size, bool)

    times = jnp.arange(len(y), dtype=jnp.int32)
    return jax.lax.map(step, (jax.random.split(key, (len(y), 2)), times, y))


def moved_once(key: Array, model: StateSpaceModel, parents: Array, y: Array, t: Array) -> Array:
    """A draw of x[t] from each of the states before it; at step 0, from the initial law."""
    keys, before = jax.random.split(key, len(parents)), jnp.maximum(t - 1, 0)

    def move(key: Array, x: Array) -> Array:
        return draw_transition(key, model, x, before, y[before])

    return jax.lax.cond(
        t == 0,
        lambda: jax.vmap(lambda key: draw_initial(key, model))(keys),
        lambda: jax.vmap(move)(keys, parents),
    )


def has_joint_scores(model: Model, num_steps: int) -> bool:
    """Whether a column's law is known given the others; if not, it is judged given y[:t]."""
    groups = inspect_laws(dependent_groups, model, num_steps)
    return len(set(groups)) == len(groups)


def of_normals(log_weights: Array, means: Array, covs: Array, row: Array) -> Array:
    """For normal laws with `covs` `(N, columns, columns)`, or their diagonals."""
    seen = ~jnp.isnan(row)

    def standardise(mean: Array, cov: Array) -> tuple[Array, Array]:
        error = jnp.where(seen, row - mean, 0.0)
        if cov.ndim == 1:
            return error / jnp.sqrt(cov), jnp.sqrt(cov)
        factor = factorise(jnp.where(seen[:, None] & seen[None], cov, jnp.eye(len(row))))
        return factor.whitener @ error, diagonal(factor.lower)

    z, sd = jax.vmap(standardise)(means, covs)
    fits = jnp.where(seen[None], -(z**2) / 2 - jnp.log(sd), 0.0)
    before = jnp.pad(jnp.cumsum(fits[:, :-1], axis=1), ((0, 0), (1, 0)))
    log_weights = _normalised(jnp.where(jnp.isnan(z), jnp.nan, log_weights[:, None] + before))
    z = jnp.nan_to_num(z)
    # One evaluation serves both tails, and the smaller of them keeps its digits.
    small = log_ndtr(-jnp.abs(z))
    large = jnp.log1p(-jnp.exp(small))
    lower, upper = (
        logsumexp(log_weights + jnp.where(side, small, large), axis=0) for side in (z < 0, z >= 0)
    )
    size = _tail_score(jnp.minimum(lower, upper))
    return jnp.where(seen, jnp.where(lower < upper, -size, size), jnp.nan)


def _by_rank(
    key: Array,
    model: StateSpaceModel,
    x: Array,
    log_weights: Array,
    row: Array,
    t: Array,
    apart: bool,
    has_tails: bool,
) -> tuple[Array, Array]:
    """The rank of y among simulations, with the ties of atoms and counts broken at random.

    Columns that are `apart` are judged in turn. If their law `has_tails`, its density gives those
    that the simulations hardly reach.
    """
    choice_key, draw_key, tie_key = jax.random.split(key, 3)
    flat, order = row.ravel(), jnp.arange(row.size)

    def fit(x: Array, values: Array) -> Array:
        return observed_log_density(observation_law(model, x, t), values.reshape(row.shape))

    def fit_before(x: Array, i: Array) -> Array:
        return (
            fit(x, jnp.where(order < i, flat, jnp.nan)) if apart and row.size > 1 else jnp.zeros(())
        )

    def simulate(key: Array, x: Array) -> tuple[Array, Array]:
        drawn = cast(draw(key, observation_law(model, x, t)), row.dtype).ravel()
        return drawn, jax.vmap(fit_before, (None, 0))(x, order)

    chosen = x[systematic(choice_key, _normalised(log_weights), _SIMULATIONS)]
    drawn, fits = jax.vmap(simulate)(jax.random.split(draw_key, _SIMULATIONS), chosen)
    weights = jnp.exp(_normalised(jnp.where(jnp.isnan(drawn), jnp.nan, fits)))
    below, equal, above = (
        jnp.sum(weights * compare(drawn, flat[None]), axis=0)
        for compare in (jnp.less, jnp.equal, jnp.greater)
    )
    # y itself counts as one more draw, so that its rank is uniform, and its score finite.
    one = jnp.sum(weights**2, axis=0)
    share = jax.random.uniform(tie_key, flat.shape, minval=1e-6, maxval=1 - 1e-6)
    lower, upper = below + share * (equal + one), above + (1 - share) * (equal + one)
    size, side = -ndtri(jnp.minimum(lower, upper) / (lower + upper)), jnp.sign(lower - upper)
    seen, outer = ~jnp.isnan(flat), equal + jnp.minimum(below, above)

    def tail(i: Array) -> Array:
        log_shares = _normalised(log_weights + jax.vmap(fit_before, (0, None))(x, i))

        def log_density(value: Array) -> Array:
            fits = jax.vmap(fit, (0, None))(x, jnp.where(order == i, value, jnp.nan))
            return logsumexp(jnp.where(jnp.isnan(fits), -jnp.inf, log_shares + fits))

        scale = jnp.nanmean(jnp.abs(drawn[:, i] - flat[i]))
        own = jnp.where(side[i] > 0, 1 - share[i], share[i])
        return _log_tail(log_density, flat[i], side[i], scale, whole[i], own)

    if has_tails:
        whole = jnp.all((drawn == jnp.round(drawn)) | jnp.isnan(drawn), axis=0)
        far = seen & (outer < _FEW * one) & (whole | (equal == 0))  # an atom has no density
        tails = jax.lax.map(
            lambda i: jax.lax.cond(far[i], tail, lambda _: jnp.nan + flat[i], i), order
        )
        size = jnp.where(known := jnp.isfinite(tails) & (tails < -1), _tail_score(tails), size)
        outer += known
    return jnp.where(seen, side * size, jnp.nan), seen & (outer == 0)


def _log_tail(
    log_density: Callable, value: Array, side: Array, scale: Array, whole: Array, own_share: Array
) -> Array:
    """The log probability beyond `value` on this side, with a share of a count's own mass.

    The nodes lie ever farther apart, and the log density is taken as straight between them.
    """
    real = scale * jnp.append(0.0, jnp.geomspace(1e-7, 1e6, _TAIL_NODES - 1))
    far = jnp.geomspace(2.0, 1e3 * jnp.maximum(scale, 1.0), _TAIL_NODES - _UNIT_NODES)
    counts = jnp.arange(_TAIL_NODES) + jnp.pad(jnp.floor(far - 2), (_UNIT_NODES, 0))
    nodes = value + side * jnp.where(whole, counts, real)
    logs, widths = jax.lax.map(log_density, nodes), jnp.abs(jnp.diff(nodes))
    fall = jnp.clip(logs[:-1] - logs[1:], -30.0, 30.0)
    fall = jnp.where(jnp.abs(fall) > 1e-4, fall, 1e-4)
    sizes = -jnp.expm1(-fall) / jnp.where(whole, -jnp.expm1(-fall / widths), fall / widths)
    sizes = sizes.at[0].multiply(jnp.where(whole, own_share, 1.0))
    return logsumexp(jnp.where(jnp.isfinite(logs[:-1]), logs[:-1] + jnp.log(sizes), -jnp.inf))


def _observes_with_density(model: StateSpaceModel, x: Array) -> bool:
    return has_density(observation_law(model, x, jnp.asarray(0)))


def _normalised(log_weights: Array) -> Array:
    """Along the first axis. What is NaN gets no weight."""
    return jax.nn.log_softmax(jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights), axis=0)


def _tail_score(log_tail: Array) -> Array:
    """The z ≥ 0 with this log probability above it, even where the probability would underflow."""
    far = jnp.maximum(-2 * log_tail, 100.0)
    z = jnp.sqrt(far)
    for _ in range(3):  # of Mills's ratio, solved for z
        z = jnp.sqrt(far - jnp.log(2 * math.pi * z**2) - 2 / z**2)
    return jnp.where(log_tail > -50, -ndtri(jnp.exp(log_tail)), z)

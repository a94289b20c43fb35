"""The filter and smoother of a factor model with lags and quarterly series.

Differenced across its gaps, a monthly series depends on the factors alone, and has independent
noise. So it stays out of the state, and all such series collapse into one small information matrix,
as in Jungbacker and Koopman (2015). The cost is linear in their number.

The state holds the slots of the layout, then the quarterly series, then the monthly values behind
those. Only the first two parts are observed. Here all series have mean zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from xmcjax.methods.kalman.factors.form import NUM_MONTHS, Factors, linear_form
from xmcjax.methods.kalman.factors.gaps import fill_series, links
from xmcjax.methods.kalman.factors.layout import CollapsedLayout
from xmcjax.methods.kalman.step import LOG_2PI
from xmcjax.methods.linalg import diagonal, factorise, sandwich, symmetric


class Dynamics(NamedTuple):
    """The law of the state. The rows of `matrix` for the slots of gaps are left empty."""

    first_cov: Array
    matrix: Array
    cov: Array


class Differences(NamedTuple):
    """For each step and series, y[t] − decay × its previous value, and the variance of its noise.

    A quarterly series is not differenced, and has no noise: `var` is only its scale.
    """

    value: Array
    decay: Array
    var: Array
    observed: Array
    previous: Array  # the slot for that value

    @property
    def weight(self) -> Array:
        return self.observed * jax.lax.rsqrt(self.var)


class _Update(NamedTuple):
    """One step of the filter, where S is the covariance of the observed part of the state."""

    means: Array  # predicted, one to a column
    cov: Array  # predicted
    information: Array  # G, with which the observations take P G P from the covariance
    scores: Array  # u, with which they add P u to the means
    deviance: Array


def dynamics(model: Factors, layout: CollapsedLayout) -> Dynamics:
    """The quarterly series' own linear form, with one more lag and the slots of the gaps."""
    (rank, width), count = model.transition.shape, len(layout.quarterly)
    own = model.of_series(layout.quarterly)
    own = Factors.of(own.loadings, jnp.pad(own.transition, ((0, 0), (0, rank))), *own[2:-1])
    form = linear_form(own, tuple(range(count)))
    eye = np.eye(width + rank + (NUM_MONTHS + 1) * count)
    lags, months, series = np.split(eye, [width + rank, len(eye) - count])
    gaps = np.zeros((layout.sources.shape[1] * rank - len(lags), len(eye)))
    rows = np.vstack([lags, gaps, series, months])
    parts = form.initial_cov, form.transition_matrix, form.transition_cov
    return Dynamics._make(sandwich(jnp.asarray(rows), part) for part in parts)  # type: ignore[arg-type]


def regular_elements(model: Factors, layout: CollapsedLayout) -> np.ndarray:
    """All of the state but the slots of the gaps. Their covariance is regular, if ω_η is."""
    (rank, width), count = model.transition.shape, len(layout.quarterly)
    first = layout.sources.shape[1] * rank
    return np.r_[: width + rank, first : first + (NUM_MONTHS + 1) * count]


def differences(model: Factors, layout: CollapsedLayout, y: Array) -> Differences:
    """Of a panel `(T, N)`."""
    past, observed = links(model, y), ~jnp.isnan(y)
    decay = jnp.where(layout.previous >= 0, past.decay, 0.0)
    value = jnp.where(observed, y, 0.0) - decay * past.value
    return Differences(value, decay, past.var, observed, layout.previous)


def design(model: Factors, layout: CollapsedLayout, row: Differences) -> Array:
    """How one step's differences depend on the observed part of the state."""
    slots = np.arange(layout.sources.shape[1])[None]
    weights = (slots == 0) - row.decay[:, None] * (slots == row.previous[:, None])
    loadings = _is_monthly(model, layout)[:, None] * model.loadings
    on_slots = (weights[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
    return jnp.hstack([on_slots, np.eye(len(loadings), dtype=bool)[:, list(layout.quarterly)]])


def is_accurate(model: Factors) -> Array:
    """Whether the information matrix keeps half the digits: no series is almost free of noise."""
    model, rank = jax.lax.stop_gradient(model), len(model.cov)
    rows = model.loadings / jnp.sqrt(model.var)[:, None]
    condition = jnp.sum(rows @ model.stationary_cov[:rank, :rank] * rows)
    return condition < float(jnp.finfo(rows.dtype).eps) ** -0.5


def log_likelihood(model: Factors, layout: CollapsedLayout, y: Array) -> Array:
    """log p(y) for a panel `(T, N)`."""
    return _total(_filter(model, layout, dynamics(model, layout), y))


def smoothed_moments(
    model: Factors, layout: CollapsedLayout, y: Array
) -> tuple[Array, Array, Array]:
    """The means and covariances of the collapsed state given all of y, and log p(y)."""
    law = dynamics(model, layout)
    updates = _filter(model, layout, law, y)
    means, cov = _smooth(model, layout, law, updates, with_cov=True)
    return means[..., 0], cov, _total(updates)


def filtered_moments(
    model: Factors, layout: CollapsedLayout, y: Array
) -> tuple[Array, Array, Array]:
    """Those of the model's own state given y up to each step, for a layout `to_end`; log p(y)."""
    updates = _filter(model, layout, dynamics(model, layout), y)
    size = updates.information.shape[-1]
    rows = jnp.asarray(np.eye(updates.cov.shape[-1])[_own_elements(model, layout)])
    is_monthly = _is_monthly(model, layout)

    def moments(update: _Update, row: Differences, data: Array) -> tuple[Array, Array]:
        shared = update.cov[:, :size]
        series = jnp.where(row.observed[:, None], 0.0, design(model, layout, row))
        change = jnp.vstack([rows, jnp.pad(series, ((0, 0), (0, len(shared) - size)))])
        known = jnp.where(row.observed, data, -row.value)
        noise = jnp.where(row.observed | ~is_monthly, 0.0, row.var)
        mean = change @ (update.means + shared @ update.scores)[:, 0]
        cov = sandwich(change, update.cov - sandwich(shared, update.information))
        before = len(rows), 0
        return mean + jnp.pad(known, before), symmetric(cov) + jnp.diag(jnp.pad(noise, before))

    return *jax.vmap(moments)(updates, differences(model, layout, y), y), _total(updates)


def noise_shape(model: Factors, num_steps: int) -> tuple[int, int]:
    """Of the standard normals behind one draw. Its first rows serve the first state."""
    (size, rank), width = model.loadings.shape, model.transition.shape[1]
    return num_steps + max(width // rank, NUM_MONTHS), rank + size


def draw_states(
    model: Factors, layout: CollapsedLayout, y: Array, noise: Array
) -> tuple[Array, Array]:
    """Draws `(T, dx, D)` of the model's own state, from normals `(*noise_shape, D)`; log p(y).

    A draw is the smoothed mean of a model whose shocks and differences are perturbed by noise of
    their own laws.
    """
    law, rank, quarterly = dynamics(model, layout), len(model.cov), np.array(layout.quarterly, int)
    earlier, own = len(noise) - len(y), noise[-len(y) :, rank:]
    series = layout.sources.shape[1] * rank + np.arange(len(quarterly))
    # The factors and the quarterly series have shocks, which determine the rest of the state.
    rows, num_lags = noise[earlier::-1], model.transition.shape[1] // rank
    first = rows[: num_lags + 1, :rank], rows[: NUM_MONTHS + 1, rank + quarterly]
    start = _root(law.first_cov, regular_elements(model, layout)) @ jnp.vstack([*map(_flat, first)])
    later = jnp.roll(noise[earlier:, np.r_[:rank, rank + quarterly]], -1, axis=0)
    shocks = _root(law.cov, np.r_[:rank, series])[None] @ later
    on_differences = _is_monthly(model, layout)[None, :, None] * own

    updates = _filter(model, layout, law, y, (start, shocks, on_differences))
    states = _smooth(model, layout, law, updates, with_cov=False)[0][..., 1:]
    values = fill_series(model, y, states[:, :rank], own).at[:, quarterly].set(states[:, series])
    return jnp.concatenate([states[:, _own_elements(model, layout)], values], 1), _total(updates)


def _filter(
    model: Factors, layout: CollapsedLayout, law: Dynamics, y: Array, noise: tuple | None = None
) -> _Update:
    """Filter the data in column 0, and beside them the data perturbed by each draw's `noise`.

    With J the information in a step's rows, G = (I + J S)⁻¹ J. The rows of quarterly series have no
    noise, and so lack the 1 on that diagonal. Neither J nor S need be regular.
    """
    quarterly, num_noisy = np.array(layout.quarterly, int), layout.sources.shape[1] * len(model.cov)
    size = num_noisy + len(quarterly)
    # Rows of like size let the pivots be chosen well, whatever the units.
    sd = jnp.sqrt(jax.lax.stop_gradient(diagonal(law.first_cov)))
    sd = jnp.concatenate([jnp.resize(sd[: len(model.cov)], num_noisy), sd[num_noisy:size]])
    scale = jnp.where(sd > 0, sd, 1.0)

    def advance(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], _Update]:
        (means, cov), (row, weight, sources, shocks, errors) = carry, inputs
        rows = weight[:, None] * design(model, layout, row)
        errors = (weight * row.value)[:, None] + errors - rows @ means[:size]
        sides = scale[:, None] * (rows.T @ jnp.hstack([rows, errors]))
        noisy = jnp.concatenate([jnp.ones(num_noisy, bool), ~row.observed[quarterly]])
        factors = lu_factor(jnp.diag(noisy * scale) + sides[:, :size] @ cov[:size, :size])
        information, scores = jnp.split(lu_solve(factors, sides), [size], axis=1)
        moved = cov[:, :size] @ scores
        # Two sums of squares, of which neither cancels the other.
        deviance = jnp.sum((errors[:, :1] - rows @ moved[:size, :1]) ** 2)
        deviance += jnp.sum(scores[:, 0] * moved[:size, 0])
        deviance += jnp.log(jnp.abs(diagonal(factors[0])) / scale).sum()
        matrix = _transition(model, law, sources)
        updated = cov - cov[:, :size] @ information @ cov[:size]
        following = (
            matrix @ (means + moved) + shocks,
            symmetric(matrix @ updated @ matrix.T) + law.cov,
        )
        return following, _Update(means, cov, information, scores, deviance)

    rows, width = differences(model, layout, y), len(law.cov)
    shapes = (width, 0), (len(y), width, 0), (*y.shape, 0)
    start, shocks, errors = (
        jnp.pad(part, [(0, 0)] * (part.ndim - 1) + [(1, 0)])
        for part in noise or (jnp.zeros(shape, y.dtype) for shape in shapes)
    )
    inputs = rows, rows.weight, layout.sources, shocks, errors
    updates = jax.lax.scan(advance, (start, law.first_cov), inputs)[1]
    constant = jnp.sum(rows.observed * (jnp.log(rows.var) + LOG_2PI), axis=1)
    return updates._replace(deviance=updates.deviance + constant)


def _smooth(
    model: Factors, layout: CollapsedLayout, law: Dynamics, updates: _Update, *, with_cov: bool
) -> tuple[Array, Array]:
    """The backward pass of Durbin and Koopman (2012, section 4.4), for each column."""
    size, width = updates.information.shape[-1], len(law.cov)
    rest = 0, width - size

    def retreat(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], tuple]:
        (score, precision), (update, sources) = carry, inputs
        matrix = _transition(model, law, sources)
        matrix -= jnp.pad(matrix @ update.cov[:, :size] @ update.information, ((0, 0), rest))
        score = jnp.pad(update.scores, (rest, (0, 0))) + matrix.T @ score
        cov = None
        if with_cov:
            precision = jnp.pad(update.information, rest) + matrix.T @ precision @ matrix
            cov = update.cov - update.cov @ precision @ update.cov
        return (score, precision), (update.means + update.cov @ score, cov)

    last = jnp.zeros_like(updates.means[0]), jnp.zeros_like(law.cov)
    return jax.lax.scan(retreat, last, (updates, layout.sources), reverse=True)[1]


def _transition(model: Factors, law: Dynamics, sources: Array) -> Array:
    """The matrix of one step, with the copies into the slots of the gaps."""
    (rank, width), index = model.transition.shape, np.arange(len(law.cov))
    if len(sources) * rank == width + rank:
        return law.matrix
    copied = jnp.repeat(sources, rank) * rank + index[: len(sources) * rank] % rank
    copied = jnp.pad(copied, (0, len(index) - len(copied)), constant_values=-1)
    return jnp.where(copied[:, None] == index[None], 1.0, law.matrix)


def _own_elements(model: Factors, layout: CollapsedLayout) -> np.ndarray:
    """Where the factors, their lags and the monthly values of the model's own state stand."""
    (rank, width), count = model.transition.shape, len(layout.quarterly)
    first_month = layout.sources.shape[1] * rank + count
    return np.r_[:width, first_month : first_month + NUM_MONTHS * count]


def _is_monthly(model: Factors, layout: CollapsedLayout) -> Array:
    return jnp.asarray(~np.isin(np.arange(len(model.loadings)), layout.quarterly))


def _root(cov: Array, elements: np.ndarray) -> Array:
    """A square root of a covariance in which these elements determine the others."""
    return cov[:, elements] @ factorise(cov[np.ix_(elements, elements)]).whitener.T


def _flat(noise: Array) -> Array:
    return noise.reshape(-1, noise.shape[-1])


def _total(updates: _Update) -> Array:
    return -updates.deviance.sum() / 2

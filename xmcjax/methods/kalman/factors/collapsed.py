"""The filter and smoother of a factor model with lags and quarterly series.

Differenced across its gaps, a monthly series depends on the factors alone, and has independent
noise. So it stays out of the state, and all such series collapse into one small information matrix,
as in Jungbacker and Koopman (2015). The cost is linear in their number.

The state holds the slots of the layout, then the quarterly series, then the monthly values behind
those. Only the first two parts are observed. Here all series have mean zero.
"""

from typing import Any, NamedTuple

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


class _CollapsedStep(NamedTuple):
    """One step of the filter, where S is the covariance of the observed part of the state."""

    means: Array  # predicted, one to a column
    cov: Array  # predicted
    information: Array  # G, with which the observations take P G P from the covariance
    scores: Array  # u, with which they add P u to the means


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
    weights = _slot_weights(layout, row).T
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
    return _filter(model, layout, dynamics(model, layout), y)[1]


def smoothed_moments(
    model: Factors, layout: CollapsedLayout, y: Array
) -> tuple[Array, Array, Array]:
    """The means and covariances of the collapsed state given all of y, and log p(y)."""
    law = dynamics(model, layout)
    updates, value = _filter(model, layout, law, y)
    means, cov = _smooth(model, layout, law, updates, with_cov=True)
    return means[..., 0], cov, value


def filtered_moments(
    model: Factors, layout: CollapsedLayout, y: Array, steps: Any
) -> tuple[Array, Array, Array]:
    """Those of the model's own state at these steps, for a layout `to_end`; and log p(y)."""
    updates, value = _filter(model, layout, dynamics(model, layout), y)
    size = updates.information.shape[-1]
    rows = jnp.asarray(np.eye(updates.cov.shape[-1])[_own_elements(model, layout)])
    is_monthly = _is_monthly(model, layout)

    def moments(update: _CollapsedStep, row: Differences, data: Array) -> tuple[Array, Array]:
        shared = update.cov[:, :size]
        series = jnp.where(row.observed[:, None], 0.0, design(model, layout, row))
        change = jnp.vstack([rows, jnp.pad(series, ((0, 0), (0, len(shared) - size)))])
        known = jnp.where(row.observed, data, -row.value)
        noise = jnp.where(row.observed | ~is_monthly, 0.0, row.var)
        mean = change @ (update.means + shared @ update.scores)[:, 0]
        cov = sandwich(change, update.cov - sandwich(shared, update.information))
        before = len(rows), 0
        return mean + jnp.pad(known, before), symmetric(cov) + jnp.diag(jnp.pad(noise, before))

    given = jax.tree.map(lambda a: a[steps], (updates, differences(model, layout, y), y))
    return *jax.vmap(moments)(*given), value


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

    updates, value = _filter(model, layout, law, y, (start, shocks, on_differences))
    states = _smooth(model, layout, law, updates, with_cov=False)[0][..., 1:]
    values = fill_series(model, y, states[:, :rank], own).at[:, quarterly].set(states[:, series])
    return jnp.concatenate([states[:, _own_elements(model, layout)], values], 1), value


def _filter(
    model: Factors, layout: CollapsedLayout, law: Dynamics, y: Array, noise: tuple | None = None
) -> tuple[_CollapsedStep, Array]:
    """Filter the data in column 0, and beside them the data perturbed by each draw's `noise`.

    With J the information in a step's rows, G = (I + J S)⁻¹ J. The rows of quarterly series have no
    noise, and so lack the 1 on that diagonal. Neither J nor S need be regular. Also gives log p(y).
    """
    rows, rank = differences(model, layout, y), len(model.cov)
    information, scores = _collapse(model, layout, rows)
    size, num_noisy = scores.shape[1], layout.sources.shape[1] * rank
    noisy = ~rows.observed[:, np.array(layout.quarterly, int)]
    noisy = jnp.pad(noisy, ((0, 0), (num_noisy, 0)), constant_values=True)
    start, shocks, scores = jnp.zeros((len(law.cov), 1), y.dtype), None, scores[..., None]
    if noise is not None:
        start, shocks, errors = (jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(1, 0)]) for a in noise)
        designs = jax.vmap(lambda row: design(model, layout, row))(rows)
        scores += (designs * (rows.observed * jax.lax.rsqrt(rows.var))[..., None]).mT @ errors
    # Equations of like size let the pivots be chosen well, whatever the units.
    sd = jnp.sqrt(jax.lax.stop_gradient(diagonal(law.first_cov)))
    sd = jnp.concatenate([jnp.resize(sd[:rank], num_noisy), sd[num_noisy:size]])
    scale = jnp.where(sd > 0, sd, 1.0)[None]

    def advance(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], tuple]:
        (means, cov), (information, scores, noisy, sources, shocks) = carry, inputs
        factors = lu_factor(jnp.diag(noisy) + information @ cov[:size, :size])
        solved = lu_solve(factors, jnp.hstack([information, scores - information @ means[:size]]))
        gains, matrix = cov[:, :size] @ solved, _transition(model, law, sources)
        moved = matrix @ (means + gains[:, size:])
        following = symmetric(sandwich(matrix, cov - gains[:, :size] @ cov[:size])) + law.cov
        stored = (
            _CollapsedStep(means, cov, solved[:, :size], solved[:, size:]),
            diagonal(factors[0]),
        )
        return (moved if shocks is None else moved + shocks, following), stored

    inputs = scale[..., None] * information, scale[..., None] * scores, scale * noisy
    first = start, law.first_cov
    updates, pivots = jax.lax.scan(advance, first, (*inputs, layout.sources, shocks))[1]

    # Two sums of squares, of which neither cancels the other. Quarterly series leave no residual.
    moved = (updates.cov[:, :size, :size] @ updates.scores[..., :1])[..., 0]
    filtered = (updates.means[:, :size, 0] + moved)[:, :num_noisy].reshape(len(y), -1, rank)
    fitted = jnp.sum(_slot_weights(layout, rows) * (filtered @ model.loadings.T), axis=1)
    squares = _is_monthly(model, layout)[None] * (rows.value - fitted) ** 2 / rows.var
    deviance = jnp.sum(rows.observed * (squares + jnp.log(rows.var) + LOG_2PI))
    deviance += jnp.sum(updates.scores[..., 0] * moved + jnp.log(jnp.abs(pivots) / scale))
    return updates, -deviance / 2


def _collapse(model: Factors, layout: CollapsedLayout, rows: Differences) -> tuple[Array, Array]:
    """Each step's H′ V⁻¹ H and H′ V⁻¹ y, where H is its `design`, which is never formed."""
    (size, rank), quarterly = model.loadings.shape, np.array(layout.quarterly, int)
    precision, on_slots = rows.observed / rows.var, _slot_weights(layout, rows)
    weights = (_is_monthly(model, layout)[None] * precision)[:, None] * on_slots
    products = (model.loadings[:, :, None] * model.loadings[:, None]).reshape(size, -1)
    # A difference involves slot 0 and one other, so only these blocks are not zero.
    with_first, with_itself = (
        (part @ products).reshape(*part.shape[:2], rank, rank)
        for part in (weights, weights * on_slots)
    )
    slots = np.arange(on_slots.shape[1])
    row, column = slots[None, :, None, None, None], slots[None, None, None, :, None]
    blocks = jnp.where(column == 0, with_first[:, :, :, None], 0.0)
    blocks = jnp.where(row == 0, with_first.swapaxes(1, 2)[:, None], blocks)
    blocks = jnp.where(row == column, with_itself[:, :, :, None], blocks)
    scores = ((weights * rows.value[:, None]) @ model.loadings).reshape(len(weights), -1)
    own, width = precision[:, quarterly], scores.shape[1]
    information = jnp.pad(blocks.reshape(-1, width, width), [(0, 0)] + [(0, len(quarterly))] * 2)
    information += jax.vmap(jnp.diag)(jnp.pad(own, ((0, 0), (width, 0))))
    return information, jnp.hstack([scores, own * rows.value[:, quarterly]])


def _slot_weights(layout: CollapsedLayout, rows: Differences) -> Array:
    """`(…, slots, N)`: the weight of each slot's factors in each monthly series' difference."""
    slots = np.arange(layout.sources.shape[1]).reshape(*[1] * (rows.decay.ndim - 1), -1, 1)
    return (slots == 0) - rows.decay[..., None, :] * (slots == rows.previous[..., None, :])


def _smooth(
    model: Factors,
    layout: CollapsedLayout,
    law: Dynamics,
    updates: _CollapsedStep,
    *,
    with_cov: bool,
) -> tuple[Array, Array]:
    """The backward pass of Durbin and Koopman (2012, section 4.4), for each column."""
    size, width = updates.information.shape[-1], len(law.cov)
    rest = 0, width - size

    def retreat(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], tuple]:
        (score, precision), (update, sources) = carry, inputs
        back = _transition(model, law, sources).T
        back -= jnp.pad(update.information @ (update.cov[:size] @ back), (rest, (0, 0)))
        score = jnp.pad(update.scores, (rest, (0, 0))) + back @ score
        cov = None
        if with_cov:
            precision = jnp.pad(update.information, rest) + back @ precision @ back.T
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

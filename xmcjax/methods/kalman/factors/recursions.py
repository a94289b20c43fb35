"""The filter and simulation smoother of a factor model, with its structure used.

In each representation of Hauber, Schumacher and Zhang (2019, section 4), an element of the state or
of the observation depends on the factors, on one element of the previous state and on one
idiosyncratic shock. So no matrix of the model is formed, and prediction costs O(r) an element.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.kalman.factors.form import Factors
from xmcjax.methods.kalman.factors.layout import PanelLayout
from xmcjax.methods.kalman.innovations import Innovations
from xmcjax.methods.kalman.step import LOG_2PI
from xmcjax.methods.linalg import diagonal, factorise, symmetric, whiten


class _SparseRows(NamedTuple):
    """offset + carried × state[source] + lagged η₋ + shocked u_η + sd × the series' own shock."""

    series: Array
    source: Array
    offset: Array
    carried: Array
    lagged: Array
    shocked: Array
    sd: Array


class _FactorStep(NamedTuple):
    state: _SparseRows
    observation: _SparseRows  # less y, so that its value is minus the innovation
    factor_cov: Array


def log_likelihood(model: Factors, layout: PanelLayout, y: Array) -> Array:
    """log p(y) for a panel `(T, N)`."""
    return _filter(model, layout, y, None)[0].sum()


def innovations(model: Factors, layout: PanelLayout, y: Array) -> Innovations:
    """The standardised innovations of a panel `(T, N)`, and the terms of log p(y)."""
    terms, whitened = _filter(model, layout, y, None)
    columns = jnp.where(layout.seen < 0, y.shape[1], layout.seen)
    placed = jnp.full_like(y, jnp.nan).at[jnp.arange(len(y))[:, None], columns]
    return Innovations(placed.set(whitened, mode="drop"), terms)


def draw_states(model: Factors, layout: PanelLayout, y: Array, noise: Array) -> tuple[Array, Array]:
    """Draws `(T, r + N, D)` from standard normals of that shape, and log p(y); Algorithm 2.

    x⁺ + E(x | y) − E(x⁺ | y⁺) is the path that the shocks of x⁺ give once they are corrected by
    the same difference. Smoothing the shocks (Koopman, 1993) needs no filtered covariance.
    """
    rank, num_draws = len(model.cov), noise.shape[2]
    roots = factorise(jnp.stack([model.stationary_cov, model.cov])).lower
    times = jnp.arange(len(y))

    def shocks(t: Array, z: Array) -> tuple[Array, Array]:
        return roots[jnp.minimum(t, 1)] @ z[:rank], z[rank:]

    common, own = jax.vmap(shocks)(times, noise)
    terms, stored = _filter(model, layout, y, (common, own))
    zero = jnp.zeros((_state_size(model, layout), num_draws), y.dtype)

    def retreat(score: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        t, u, e, (gain, weights) = inputs
        step = _step(model, layout, y, t)
        transpose = jax.linear_transpose(functools.partial(_move, step), zero, u, e)
        score, on_common, on_own = transpose((score, weights - gain @ score))
        return score, (u + step.factor_cov @ on_common, e + on_own)

    _, corrected = jax.lax.scan(retreat, zero, (times, common, own, stored), reverse=True)

    def advance(state: Array, inputs: tuple) -> tuple[Array, Array]:
        t, (u, e) = inputs
        step = _step(model, layout, y, t)
        state = step.state.offset + _move(step, state, u, e)[0]
        series = state[len(state) - layout.held.shape[1] + layout.slots[t]]
        if layout.representation != "lagged_states":
            series += model.loadings @ state[:rank]
        row = y[t][:, None]
        return state, jnp.vstack([state[:rank], jnp.where(jnp.isnan(row), series, row)])

    return jax.lax.scan(advance, zero, (times, corrected))[1], terms.sum()


def _filter(
    model: Factors, layout: PanelLayout, y: Array, shocks: tuple | None
) -> tuple[Array, Any]:
    """Filter the data in column 0, and beside them the data perturbed by each draw's shocks.

    Gives the terms of log p(y), and what the smoother needs; without shocks, the innovations.
    """
    size, rank = model.loadings.shape

    def advance(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Any]:
        (means, cov), (t, drawn) = carry, inputs
        step = _step(model, layout, y, t)
        drawn = drawn or (jnp.zeros((rank, 0)), jnp.zeros((size, 0)))
        predicted, excess = _move(step, means, *(jnp.pad(a, ((0, 0), (1, 0))) for a in drawn))
        cov, whitener, shared = _advance_cov(step, cov)
        whitened = whitener @ (-step.observation.offset - excess)
        means = step.state.offset + predicted + shared.T @ whitened
        deviance = jnp.sum(whitened[:, 0] ** 2) - 2 * jnp.log(diagonal(whitener)).sum()
        if shocks is None:
            return (means, cov), (deviance, whitened[:, 0])
        return (means, cov), (deviance, (whitener.T @ shared, whitener.T @ whitened[:, 1:]))

    width, columns = _state_size(model, layout), 1 if shocks is None else 1 + shocks[0].shape[2]
    first = jnp.zeros((width, columns), y.dtype), jnp.zeros((width, width), y.dtype)
    _, (deviances, stored) = jax.lax.scan(advance, first, (jnp.arange(len(y)), shocks))
    return -0.5 * (deviances + LOG_2PI * jnp.sum(~jnp.isnan(y), axis=1, dtype=y.dtype)), stored


def _advance_cov(step: _FactorStep, cov: Array) -> tuple[Array, Array, Array]:
    """Equations (6)-(8) and (10): P[t | t], a triangle W with W′ W = D⁻¹, and W L′."""
    s, o, rank = step.state, step.observation, len(step.factor_cov)
    with_past = o.carried * cov[o.source] + o.lagged @ cov[:rank]
    common = jnp.hstack([with_past[:, :rank], o.shocked @ step.factor_cov])
    own = jnp.where(o.series < 0, 1.0, o.sd[:, 0] ** 2)
    innovation_cov = (
        o.carried * with_past.T[o.source]
        + jnp.hstack([o.lagged, o.shocked]) @ common.T
        + jnp.diag(own)
    )
    cross = with_past * s.carried.T + common @ jnp.hstack([s.lagged, s.shocked]).T
    cross += jnp.where(o.series[:, None] == s.series[None], o.sd * s.sd.T, 0.0)
    whitener = whiten(innovation_cov)
    shared = whitener @ cross

    half = s.carried * cov[:, :rank] + s.lagged @ cov[:rank, :rank] / 2
    left = jnp.hstack([half, s.lagged, s.shocked @ step.factor_cov, -shared.T])
    right = jnp.hstack([s.lagged, half, s.shocked, shared.T])
    cov = s.carried * cov * s.carried.T + left @ right.T + jnp.diag(s.sd[:, 0] ** 2)
    return symmetric(cov), whitener, shared


def _move(step: _FactorStep, state: Array, common: Array, own: Array) -> tuple[Array, Array]:
    """The next state and observation, without their offsets, for each column."""

    def apply(rows: _SparseRows) -> Array:
        moved = rows.carried * state[rows.source] + rows.lagged @ state[: len(common)]
        return moved + rows.shocked @ common + rows.sd * own[rows.series]

    return apply(step.state), apply(step.observation)


def _state_size(model: Factors, layout: PanelLayout) -> int:
    copies = 2 if layout.representation == "lagged_observations" else 1
    return copies * model.loadings.shape[1] + layout.held.shape[1]


def _step(model: Factors, layout: PanelLayout, y: Array, t: Array) -> _FactorStep:
    """Equations (38)-(39), (40)-(41) or (42)-(43). Step 0 draws from the stationary law."""
    rank, first = model.loadings.shape[1], t == 0
    head = _state_size(model, layout) - layout.held.shape[1]
    holds_values = layout.representation == "lagged_states"  # else, idiosyncratic components
    transition, ar = jnp.where(first, 0.0, model.transition), jnp.where(first, 0.0, model.ar)
    sd = jnp.sqrt(jnp.where(first, model.var / (1 - model.ar**2), model.var))
    before, last = layout.slots[jnp.maximum(t - 1, 0)], jnp.nan_to_num(y[jnp.maximum(t - 1, 0)])

    def rows(series: Array, with_factors: bool) -> _SparseRows:
        real, held = (series >= 0)[:, None], (before[series] >= 0)[:, None]
        loads = jnp.where(real, model.loadings[series], 0.0)
        psi = jnp.where(real, ar[series][:, None], 0.0)
        lagged = -jnp.where(held & (not holds_values), 0.0, psi) * loads
        return _SparseRows(
            series=series,
            source=head + jnp.maximum(before[series], 0),
            offset=jnp.where(held, 0.0, psi * last[series][:, None]),
            carried=jnp.where(held, psi, 0.0),
            lagged=lagged + loads @ transition if with_factors else lagged,
            shocked=loads if with_factors else jnp.zeros_like(loads),
            sd=jnp.where(real, sd[series][:, None], 0.0),
        )

    seen, zero = layout.seen[t], jnp.zeros((head, 1), y.dtype)
    observation = rows(seen, True)
    data = jnp.where(seen >= 0, jnp.nan_to_num(y[t])[seen], 0.0)[:, None]
    lags = jnp.vstack([transition, jnp.eye(rank)])[:head]
    index = jnp.arange(head, dtype=seen.dtype)
    factors = _SparseRows(-jnp.ones_like(index), index, zero, zero, lags, jnp.eye(head, rank), zero)
    state = jax.tree.map(lambda *a: jnp.concatenate(a), factors, rows(layout.held[t], holds_values))
    cov = jnp.where(first, model.stationary_cov, model.cov)
    return _FactorStep(state, observation._replace(offset=observation.offset - data), cov)

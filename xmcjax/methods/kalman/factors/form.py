"""A factor model's arrays, and the linear Gaussian model that they define.

The state holds the factors and their lags, the last four monthly values behind each quarterly
series, and the series themselves. Lags are stacked with the latest first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.methods.kalman.linear import LinearGaussian
from xmcjax.methods.linalg import dot, sandwich, stationary_cov

# A quarter's growth rate from those of the last five months (Mariano and Murasawa, 2003).
MONTH_WEIGHTS = 1.0, 2.0, 3.0, 2.0, 1.0
NUM_MONTHS = len(MONTH_WEIGHTS) - 1  # that the state holds


class Factors(NamedTuple):
    """The fields of a `DynamicFactor`, each in its full shape."""

    loadings: Array  # (N, r)
    transition: Array  # (r, r × lags)
    cov: Array
    ar: Array
    var: Array
    mean: Array
    stationary_cov: Array  # of the factors and their lags

    @classmethod
    def of(cls, loadings: Array, transition: Array, cov: Array, *others: Array) -> "Factors":
        """From all the fields but the last, which follows from them."""
        rank, width = transition.shape
        companion = jnp.vstack([transition, jnp.eye(width - rank, width)])
        first = stationary_cov(companion, jnp.pad(cov, (0, width - rank)))
        return cls._make([loadings, transition, cov, *others, first])

    def of_series(self, positions: tuple[int, ...]) -> "Factors":
        """The model of these series alone."""
        rows = np.array(positions, int)
        names = "loadings", "ar", "var", "mean"
        return self._replace(**{name: getattr(self, name)[rows] for name in names})


def monthly_positions(num_series: int, quarterly: tuple[int, ...]) -> np.ndarray:
    """For each series, where its latest monthly value stands after the factors in the state."""
    positions = NUM_MONTHS * len(quarterly) + np.arange(num_series)
    positions[list(quarterly)] = np.arange(len(quarterly))
    return positions


def state_mean(model: Factors, quarterly: tuple[int, ...]) -> Array:
    """The stationary mean of the state."""
    months = jnp.tile(model.mean[np.array(quarterly, int)] / sum(MONTH_WEIGHTS), NUM_MONTHS)
    return jnp.concatenate([jnp.zeros(model.transition.shape[1]), months, model.mean])


def linear_form(model: Factors, quarterly: tuple[int, ...]) -> LinearGaussian:
    """The model with the series at these positions quarterly, from its stationary law."""
    (size, rank), width, count = model.loadings.shape, model.transition.shape[1], len(quarterly)
    eye = np.eye(width + NUM_MONTHS * count + size)
    lags, months, series = np.split(eye, [width, len(eye) - size])
    latest, totals = eye[width + monthly_positions(size, quarterly)], series[list(quarterly)]
    # What a step only copies or adds up, and where it puts each series' new monthly value.
    shift = lags[rank:].T @ lags[:-rank] + months[count:].T @ months[: len(months) - count]
    shift += totals.T @ np.kron(MONTH_WEIGHTS[1:], np.eye(count)) @ months
    on_own = jnp.asarray(latest.T + MONTH_WEIGHTS[0] * totals.T @ months[:count] @ latest.T)
    on_common = dot(on_own, model.loadings) + lags[:rank].T
    idiosyncratic = latest - jnp.pad(model.loadings, ((0, 0), (0, len(eye) - rank)))
    matrix = dot(on_common, jnp.pad(model.transition, ((0, 0), (0, len(eye) - width)))) + shift
    matrix += dot(on_own, model.ar[:, None] * idiosyncratic)
    cov = sandwich(on_common, model.cov) + dot(on_own * model.var[None], on_own.T)

    first = sandwich(jnp.hstack([on_common, lags[rank:].T]), model.stationary_cov)
    first += dot(on_own * (model.var / (1 - model.ar**2))[None], on_own.T)
    if quarterly:  # these steps fill in the earlier months
        first = jax.lax.fori_loop(0, NUM_MONTHS, lambda _, p: sandwich(matrix, p) + cov, first)
    mean = state_mean(model, quarterly)
    return LinearGaussian(
        initial_mean=mean,
        initial_cov=first,
        transition_matrix=matrix,
        transition_cov=cov,
        transition_offset=mean - dot(matrix, mean[:, None])[:, 0],
        observation_matrix=jnp.asarray(series),
        observation_cov=jnp.zeros((size, size)),
    )

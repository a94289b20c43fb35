"""The closed-form moment estimator of the multivariate stochastic volatility model.

w = log y² is the state plus white noise, so its autocovariances are Γ(k) = Φᵏ P for k > 0 and
Γ(0) = P + Ξ, where P is the state's stationary covariance and Ξ that of log ε².
"""

import math
from typing import Any

import numpy as np

from xmcjax.core.checks import check_count
from xmcjax.core.errors import warn
from xmcjax.core.series import as_series
from xmcjax.core.skipped import fill_skipped

LOG_SQUARE_MEAN = -np.euler_gamma - math.log(2)  # of log ε², for a standard normal ε
_MAX_ROOT = 0.999
_FLOOR = 0.01  # the least eigenvalue of P, and of the correlation matrix
_FAR = 0.1  # a relative move beyond this gets a warning


def log_square_cov(correlation: Any) -> Any:
    """Ξ = 2 arcsin(R)², the covariance of log ε² for ε ~ N(0, R); a NumPy or JAX array."""
    xp = correlation.__array_namespace__()
    own = xp.eye(len(correlation), dtype=bool)  # arcsin has no derivative at 1
    return xp.where(own, math.pi**2 / 2, 2 * xp.arcsin(xp.where(own, 0.0, correlation)) ** 2)


def match_moments(y: Any, num_lags: int) -> tuple[np.ndarray, ...]:
    """μ, Φ, Σ and R from returns `(T, d)`."""
    num_lags = check_count("num_lags", num_lags)
    returns = _check_returns(y, num_lags)
    squares = 2 * np.log(np.abs(returns))
    mean = np.nanmean(squares, axis=0)
    covs = np.stack([_products(squares - mean[None], lag) for lag in range(num_lags + 2)])

    signed = np.sin(math.pi / 2 * _products(np.sign(returns), 0))
    correlation = _floor(signed)
    correlation /= np.sqrt(np.outer(np.diagonal(correlation), np.diagonal(correlation)))

    matrix = _transition(covs, np.isfinite(squares).sum(axis=0).mean())
    radius = np.abs(np.linalg.eigvals(matrix)).max()
    stable = matrix * _MAX_ROOT / max(radius, _MAX_ROOT)
    # Γ(0) − Ξ alone is P only if the errors are normal, so every lag gets the same weight.
    powers = sum(np.linalg.matrix_power(stable, lag) for lag in range(num_lags + 1))
    raw = np.linalg.solve(powers, covs[:-1].sum(axis=0) - log_square_cov(correlation))
    raw = (raw + raw.T) / 2
    state_cov = _floor(raw)

    # Φ is stable and Σ = P − Φ P Φ′ positive definite when Φ contracts in the norm that P gives.
    root = np.linalg.cholesky(state_cov)
    left, values, right = np.linalg.svd(np.linalg.solve(root, matrix @ root))
    contracted = root @ (left * np.minimum(values, _MAX_ROOT)[None]) @ right
    projected = np.linalg.solve(root.T, contracted.T).T
    _report(
        {
            "correlation matrix": (signed, correlation),
            "covariance of the log variances": (raw, state_cov),
            "autocovariance of the log variances": (matrix @ state_cov, projected @ state_cov),
        }
    )
    noise_cov = state_cov - contracted @ contracted.T
    return mean - LOG_SQUARE_MEAN, projected, (noise_cov + noise_cov.T) / 2, correlation


def _check_returns(y: Any, num_lags: int) -> np.ndarray:
    values, labels = fill_skipped(None, *as_series(y))
    if values.ndim > 2:
        raise ValueError(f"y has shape {values.shape}. Pass returns as (T, d), an asset a column.")
    returns = np.array(values, float).reshape(len(values), -1)
    returns[returns == 0] = np.nan
    names = labels.names or [f"column {i}" for i in range(returns.shape[1])]
    observed = np.isfinite(returns).astype(float)
    for lag in range(num_lags + 2):
        pairs = observed[lag:].T @ observed[: max(len(observed) - lag, 0)]
        if pairs.min() < 30:
            i, j = np.unravel_index(pairs.argmin(), pairs.shape)
            raise ValueError(
                f"{names[i]} and {names[j]} have {pairs.min():.0f} pairs of nonzero returns at lag "
                f"{lag}, too few for a moment. Drop the short series, or lower num_lags."
            )
    if (one_sided := ~(returns < 0).any(axis=0) | ~(returns > 0).any(axis=0)).any():
        raise ValueError(f"{names[one_sided.argmax()]} has one sign. Pass returns, not prices.")
    return returns


def _products(values: np.ndarray, lag: int) -> np.ndarray:
    """The mean of values[t + lag] values[t]′, each element over the steps that have it."""
    filled, observed = np.nan_to_num(values), np.isfinite(values).astype(float)
    end = len(values) - lag
    return filled[lag:].T @ filled[:end] / (observed[lag:].T @ observed[:end])


def _transition(covs: np.ndarray, count: float) -> np.ndarray:
    """Φ from Σ Γ(k + 1) = Φ Σ Γ(k), shrunk towards each asset's own persistence.

    With d² unknowns the plain solution is mostly noise. The ridge is that of empirical Bayes, and
    vanishes as the series grows.
    """
    sd = np.sqrt(np.diagonal(covs[0]))
    scaled, size, num_lags = covs / np.outer(sd, sd)[None], len(sd), len(covs) - 2
    before, after = scaled[1:-1].sum(axis=0), scaled[2:].sum(axis=0)
    own = np.clip(np.diagonal(after) / np.diagonal(before), -_MAX_ROOT, _MAX_ROOT)
    rest = after - own[:, None] * before
    noise = np.mean(1 + own**2 + (num_lags - 1) * (1 - own) ** 2) / count
    signal = max(np.sum(rest**2) - size * (size - 1) * noise, 0) / (size * np.sum(before**2))
    gram = signal * before @ before.T + noise * np.eye(size)
    matrix = np.diag(own) + signal * np.linalg.solve(gram, before @ rest.T).T
    return sd[:, None] * matrix / sd[None]


def _floor(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    floored = (vectors * np.maximum(values, _FLOOR)[None]) @ vectors.T
    return (floored + floored.T) / 2


def _report(moves: dict[str, tuple[np.ndarray, np.ndarray]]) -> None:
    shares = {n: np.linalg.norm(new - old) / np.linalg.norm(old) for n, (old, new) in moves.items()}
    if far := [f"the {name} by {share:.0%}" for name, share in shares.items() if share > _FAR]:
        warn(
            "The moments of y fit no stable, positive definite model. The nearest one moves "
            f"{' and '.join(far)}. Use a longer series, fewer assets or more lags."
        )

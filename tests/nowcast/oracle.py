"""A factor model's joint normal law, from its autocovariances and with no state space form."""

import numpy as np
import scipy.linalg

WEIGHTS, EARLY = np.array([1.0, 2, 3, 2, 1]), 6  # months before the first that the state may hold


def joint(model, num_steps):
    """The mean `(T, dx)` and covariance `(T dx, T dx)` of the documented state."""
    loadings, transition = np.asarray(model.loadings), np.asarray(model.factor_transition)
    (size, rank), width, total = loadings.shape, transition.shape[1], num_steps + EARLY
    companion = np.vstack([transition, np.eye(width - rank, width)])
    noise = np.pad(np.asarray(model.factor_cov), (0, width - rank))
    first = scipy.linalg.solve_discrete_lyapunov(companion, noise)
    ar, var = np.asarray(model.idiosyncratic_ar), np.asarray(model.idiosyncratic_var)
    by_lag = [
        scipy.linalg.block_diag(
            (np.linalg.matrix_power(companion, k) @ first)[:rank, :rank],
            np.diag(ar**k * var / (1 - ar**2)),
        )
        for k in range(total)
    ]
    steps = range(total)
    cov = np.block([[by_lag[t - s] if t >= s else by_lag[s - t].T for s in steps] for t in steps])
    basis = np.eye(len(cov)).reshape(total, rank + size, -1)
    factors, slow = basis[:, :rank], list(model.quarterly)
    monthly, rows = loadings[None] @ factors + basis[:, rank:], []
    for t in range(EARLY, total):
        series = monthly[t].copy()
        series[slow] = sum(w * monthly[t - k, slow] for k, w in enumerate(WEIGHTS))
        rows += [factors[t - k] for k in range(width // rank)]
        rows += [*(monthly[t - k, slow] for k in range(4)), series]
    rows, mean = np.vstack(rows), np.asarray(model.mean)
    mean = np.r_[np.zeros(width), np.tile(mean[slow] / 9, 4), mean]
    return np.tile(mean, (num_steps, 1)), rows @ cov @ rows.T


def condition(model, y):
    """The states' mean and joint covariance given y, and log p(y)."""
    mean, cov = joint(model, len(y))
    data = np.pad(y, ((0, 0), (mean.shape[1] - y.shape[1], 0)), constant_values=np.nan).ravel()
    seen = ~np.isnan(data)
    errors, inner = (data - mean.ravel())[seen], cov[np.ix_(seen, seen)]
    gain = np.linalg.solve(inner, cov[seen]).T
    deviance = np.linalg.slogdet(2 * np.pi * inner)[1] + errors @ np.linalg.solve(inner, errors)
    mean = np.where(seen, data, mean.ravel() + gain @ errors).reshape(mean.shape)
    return mean, np.outer(~seen, ~seen) * (cov - gain @ cov[seen]), -deviance / 2

"""The lag order of a model that is not Markov: how far back it is seen to depend on its past."""

import numpy as np
from scipy.linalg import solve_triangular

from xmcjax.xmc import defaults


def find_order(paths: np.ndarray) -> int:
    """The lags that a linear forecast of the last step of paths `(N, T, ·)` needs.

    Forecasts from ever more lags are fitted on half of the paths, and compared on the rest.
    """
    (size, num_steps, width), half = paths.shape, len(paths) // 2
    most = min(defaults.MAX_LAGS, num_steps - 1, half // (4 * width))
    if most < 2:
        return 0
    rows = paths[:, : -most - 2 : -1].astype(np.float64).reshape(size, -1)
    rows = np.nan_to_num(rows, posinf=0, neginf=0)
    rows -= rows[:half].mean(axis=0)
    rows /= np.maximum(rows[:half].std(axis=0), 1e-300)
    last, past = rows[:, :width], rows[:, width:]
    # Made orthonormal in the order of their lags, the covariates give all the fits at once.
    gram = past[:half].T @ past[:half] / half + 1e-10 * np.eye(past.shape[1])
    past = solve_triangular(np.linalg.cholesky(gram), past.T, lower=True).T
    weights = (past[:half].T @ last[:half] / half).reshape(most, width, width)
    terms = np.einsum("nli,lij->lnj", past[half:].reshape(-1, most, width), weights)
    losses = (last[None, half:] - terms.cumsum(axis=0)) ** 2 + 1e-9  # above rounding
    best = np.take_along_axis(losses, losses.mean(axis=1, keepdims=True).argmin(0)[None], 0)
    excess = losses - best
    needed = np.maximum(
        defaults.LAG_GAIN * best.mean(axis=1),
        defaults.LAG_ERRORS * excess.std(axis=1) / np.sqrt(half),
    )
    return int((excess.mean(axis=1) <= needed).argmax(axis=0).max()) + 1

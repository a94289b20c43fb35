"""R-hat and effective sample sizes; Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each takes the draws of one number, `(chains, steps)`.
"""

import numpy as np
import scipy.special
import scipy.stats
from numpyro import diagnostics

MAX_R_HAT, MIN_ESS = 1.05, 200


def r_hat(draws: np.ndarray) -> float:
    """The larger split R-hat of the ranks of the draws and of their distances from the median."""
    folded = np.abs(draws - np.median(draws))
    with np.errstate(all="ignore"):
        value = np.max([diagnostics.gelman_rubin(_scores(_halves(a))) for a in (draws, folded)])
    return float(np.nan_to_num(value, nan=np.inf, posinf=np.inf))


def bulk_ess(draws: np.ndarray) -> float:
    """The effective sample size of the ranks."""
    return _ess(_scores(_halves(draws)))


def tail_ess(draws: np.ndarray) -> float:
    """The smaller effective sample size of the 5% and the 95% quantile."""
    return min(_ess(_halves(draws <= q).astype(float)) for q in np.quantile(draws, [0.05, 0.95]))


def mean_error(draws: np.ndarray) -> float:
    """The Monte Carlo standard error of the mean."""
    return float(draws.std(ddof=1) / np.sqrt(_ess(_halves(draws))))


def need_more(draws: np.ndarray, room: int) -> bool:
    """Whether draws `(steps, chains, numbers)` fall short, and `room` times as many may do."""
    columns = [column for column in draws.T if np.ptp(column) > 0]
    ess = min(map(bulk_ess, columns), default=0.0)
    # Chains in separate modes are worth about their number, however long they run.
    if room * ess < MIN_ESS / 2:
        return False
    return ess < MIN_ESS or max(map(r_hat, columns)) > MAX_R_HAT


def _ess(draws: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        value = float(diagnostics.effective_sample_size(draws))
    # Chains that never move have no defined size, and short ones can have any.
    return min(value, draws.size * np.log10(draws.size)) if value > 0 else 1.0


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _scores(draws: np.ndarray) -> np.ndarray:
    ranks = scipy.stats.rankdata(draws).reshape(draws.shape)
    return scipy.special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))

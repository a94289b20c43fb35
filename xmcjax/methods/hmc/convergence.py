"""Whether many short chains have forgotten their starts.

Split R-hat asks every chain to be long. With many chains it is enough to ask whether the two halves
of a chain have anything in common, and whether all chains drift together (compare the nested R-hat
of Margossian et al., 2024).
"""

from typing import NamedTuple

import numpy as np


class Convergence(NamedTuple):
    """Errors of the mean in posterior standard deviations, as root mean squares over the steps."""

    noise: float
    drift: float  # between the halves of the run
    memory: float  # the share of the variance that stays with a chain throughout
    r_hat: float  # from that share, for the worst element
    worst_step: int

    def error(self, start_error: float = 1.0) -> float:
        """What the chains remember keeps the error of their starts."""
        return float(np.linalg.norm([self.noise, self.drift, self.memory * start_error]))


def measure(paths: np.ndarray) -> Convergence:
    """From the draws `(moves, T, elements, chains)`."""
    half, count = len(paths) // 2, paths.shape[-1]
    paths = paths - paths[-1, ..., :1]
    variance = paths.var(axis=(0, 3), dtype=np.float64)
    if not (np.isfinite(variance).all() and variance.any()):
        return Convergence(np.inf, np.inf, 1.0, np.inf, 0)
    scale = np.divide(1, np.sqrt(variance), np.zeros_like(variance), where=variance > 0)[..., None]
    early, late = (part.mean(axis=0) * scale for part in (paths[:half], paths[half:]))
    change = late - early
    drift = change.mean(axis=2) ** 2 - change.var(axis=2, ddof=1) / count
    early, late = (part - part.mean(axis=2, keepdims=True) for part in (early, late))
    products = early * late
    shared, noise = products.mean(axis=2), products.var(axis=2, ddof=1) / count
    sure = np.clip(shared - 2 * np.sqrt(noise), 0, 0.99)

    def root(squares: np.ndarray) -> float:
        return float(np.sqrt(max(squares[variance > 0].mean(), 0)))

    return Convergence(
        noise=root(((early + late) / 2).var(axis=2, ddof=1) / count),
        drift=root(drift),
        memory=root(shared**2 - noise),
        r_hat=float((1 - sure.max()) ** -0.5),
        worst_step=int(sure.max(axis=1).argmax()),
    )

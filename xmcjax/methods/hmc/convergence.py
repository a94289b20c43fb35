"""Whether many short chains have forgotten their starts.

Split R-hat asks every chain to be long. With many chains it is enough to ask whether the two halves
of a chain have anything in common, and whether all chains drift together (compare the nested R-hat
of Margossian et al., 2024).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.runtime.compiling import quick_jit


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


def measure(paths: Array) -> Convergence:
    """From the draws `(moves, T, elements, chains)`."""
    return judge(jax.device_get(halves([paths], 0)))


@quick_jit()
def halves(stages: Sequence[Array], first: int) -> Array:
    """What `judge` needs of the moves from `first` on: five numbers for each step and element."""
    paths = jnp.concatenate(stages)
    paths, moves, count = paths - paths[-1:, ..., :1], jnp.arange(len(paths)), paths.shape[-1]
    middle = (first + len(paths)) // 2
    parts = jnp.stack([moves >= first, (moves >= first) & (moves < middle), moves >= middle])

    def average(part: Array, values: Array) -> Array:
        return jnp.where(part[:, None, None, None], values, 0.0).sum(axis=0) / part.sum()

    whole, early, late = jax.vmap(average, (0, None))(parts, paths)
    variance = average(parts[0], (paths - whole.mean(axis=2, keepdims=True)[None]) ** 2).mean(2)
    scale = jnp.where(variance > 0, jax.lax.rsqrt(variance), 0.0)[..., None]
    change = (late - early) * scale
    early, late = ((part - part.mean(axis=2, keepdims=True)) * scale for part in (early, late))
    terms = jnp.stack([change, early * late, (early + late) / 2])
    means, noises = terms.mean(axis=3), terms.var(axis=3, ddof=1) / count
    return jnp.stack([variance, means[0] ** 2 - noises[0], means[1], noises[1], noises[2]])


def judge(statistics: np.ndarray) -> Convergence:
    """From the result of `halves`."""
    variance, drift, shared, shared_noise, noise = statistics.astype(np.float64)
    if not (np.isfinite(variance).all() and variance.any()):
        return Convergence(np.inf, np.inf, 1.0, np.inf, 0)
    sure = np.clip(shared - 2 * np.sqrt(shared_noise), 0, 0.99)

    def root(squares: np.ndarray) -> float:
        return float(np.sqrt(max(squares[variance > 0].mean(), 0)))

    return Convergence(
        noise=root(noise),
        drift=root(drift),
        memory=root(shared**2 - shared_noise),
        r_hat=float((1 - sure.max()) ** -0.5),
        worst_step=int(sure.max(axis=1).argmax()),
    )

"""Whether simulated paths are jointly normal, and whether their changes have heavy tails."""

import math
from typing import NamedTuple

import numpy as np

from xmcjax.runtime.arrays import float_dtype
from xmcjax.xmc import defaults


class Whitened(NamedTuple):
    """(x[t − 1], y[t − 1], x[t], y[t]) made orthonormal in that order, `(steps, ·, N)`."""

    z: np.ndarray
    state_size: int

    @property
    def gaussian(self) -> bool:
        """Third and fourth Hermite moments are tested at each step, and pooled over the steps."""
        z = self.z
        if not np.isfinite(z).all():
            return False
        size, free = z.shape[2], np.abs(z).max(axis=2, keepdims=True) > 0
        second = z * z
        square, cube = (second - 1) * free, (second - 3) * z
        own = [(cube, 6.0), (((second - 6) * second + 3) * free, 24.0)]
        moments = [part.mean(axis=2) / np.sqrt(variance / size) for part, variance in own]
        apart = ~np.eye(z.shape[1], dtype=bool)
        for left, right, variance in ((square, z, 2.0), (square, square, 4.0), (cube, z, 6.0)):
            moments.append((left @ right.transpose(0, 2, 1))[:, apart] / np.sqrt(variance * size))
        scores = np.concatenate(moments, axis=1)
        # Only the scores that involve a step's own innovations are independent over steps.
        new = np.arange(z.shape[1]) >= z.shape[1] // 2
        pairs = (new[:, None] | new[None])[apart]
        pooled = scores[:, np.concatenate([new, new, pairs, pairs, pairs])].mean(axis=0)
        # Fourth moments of a few hundred paths are skewed, hence the allowance.
        limit = defaults.NORMALITY_LIMIT * (1 + 20 / np.sqrt(size))
        return bool(max(np.abs(scores).max(), np.abs(pooled).max() * np.sqrt(len(z))) < limit)

    @property
    def state_changes(self) -> np.ndarray:
        return self.z[:, self.z.shape[1] // 2 :][:, : self.state_size]


def whiten_paths(
    states: np.ndarray, observations: np.ndarray, most_steps: int = defaults.NORMALITY_STEPS
) -> list[Whitened]:
    """Paths `(N, T, ·)` in groups of elements, since whitening too many would hide their law."""
    (size, num_steps, _), width = states.shape, states.shape[2] + observations.shape[2]
    count = math.ceil(4 * width / size)
    most = np.clip(defaults.NORMALITY_PAIRS * count // width**2, 4, most_steps)
    steps = np.unique(np.linspace(0, num_steps - 1, most).astype(int))
    pairs = (np.stack([part[:, steps - 1], part[:, steps]]) for part in (states, observations))
    groups = zip(*(np.array_split(pair, count, axis=3) for pair in pairs), strict=True)
    return [Whitened(_whiten(np.concatenate([x, y], axis=3)), x.shape[3]) for x, y in groups]


def _whiten(pairs: np.ndarray) -> np.ndarray:
    """From values `(2, N, steps, ·)` before and at some steps, the first of which is step 0."""
    earlier, later = pairs.astype(np.float64).transpose(0, 2, 3, 1)
    earlier[0] = 0
    with np.errstate(all="ignore"):
        z = np.concatenate([np.nan_to_num(earlier), later], axis=1)
        rounding = 4 * np.finfo(float_dtype()).eps * np.sqrt(np.mean(z**2, axis=2))
        z -= z.mean(axis=2, keepdims=True)
        for i in range(z.shape[1]):
            scale = z[:, i].std(axis=1)
            z[:, i] *= np.where(scale > rounding[:, : i + 1].max(axis=1), 1 / scale, 0)[:, None]
            z[:, i + 1 :] -= (z[:, i + 1 :] @ z[:, i, :, None] / z.shape[2]) * z[:, i, None]
    return z

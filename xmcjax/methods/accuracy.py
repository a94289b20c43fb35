"""Paths near y with their measured error, and what the methods that make them may spend.

An error is the root mean square, over steps and elements, of the distance from the exact mean in
posterior standard deviations. Paths are NumPy's `(T, elements, N)`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xmcjax.runtime.arrays import float_dtype
from xmcjax.xmc import defaults
from xmcjax.xmc.checkpoint import Checkpoint


class Sample(NamedTuple):
    """Paths in order of their independent runs or chains, so that the last can be held out."""

    paths: np.ndarray
    error: float
    source: str
    worst_step: int = 0
    num_failed: np.ndarray = np.zeros(1, int)  # particles that became NaN, at each step


@dataclasses.dataclass(frozen=True)
class Effort:
    """A method stops at the `target` error, or when it has spent its `operations`."""

    target: float
    operations: float
    num_paths: int  # the most that are kept
    memory: float  # in bytes
    checkpoint: Checkpoint = dataclasses.field(default_factory=Checkpoint)
    advance: Callable[[float], None] = lambda _: None


class Distance(NamedTuple):
    """Between two sets of paths, less what their numbers explain."""

    mean: float
    spread: float
    worst_step: int


def distance(paths: np.ndarray, reference: np.ndarray) -> Distance:
    """Of the means, and of the mean absolute deviations, which heavy tails leave usable."""
    moments = []
    for part in (paths, reference):
        centred = part - reference[..., :1].astype(
            np.float32 if part.dtype.kind != "f" else part.dtype
        )
        mean = centred.mean(axis=2, dtype=np.float64)
        centred -= mean[..., None].astype(centred.dtype)
        sizes = np.abs(centred).mean(axis=2, dtype=np.float64)
        moments.append((mean, sizes, centred.var(axis=2, dtype=np.float64)))
    (mean, size, variance), (true_mean, true_size, true_variance) = moments
    rounding = (8 * np.finfo(centred.dtype).eps * np.abs(reference[..., 0].astype(float))) ** 2
    unit = np.maximum(true_variance, variance / 100) + rounding
    if not np.isfinite(unit).all():
        return Distance(np.inf, np.inf, int(np.argmin(np.isfinite(unit).all(axis=1))))
    if not (varies := unit > 2 * rounding).any() and np.allclose(mean, true_mean):
        return Distance(0.0, 0.0, 0)
    varies |= (mean - true_mean) ** 2 > rounding
    unit = np.where(unit > 0, unit, (mean - true_mean) ** 2 / 100 + ~varies)
    noise = variance / paths.shape[2] + true_variance / reference.shape[2]
    shifts = ((mean - true_mean) ** 2 - noise) / unit
    widths = (np.pi / 2 * (size - true_size) ** 2 - noise / 2) / unit
    roots = (float(np.sqrt(max(part[varies].mean(), 0))) for part in (shifts, widths))
    return Distance(*roots, int((shifts + widths).sum(axis=1).argmax()))  # type: ignore[call-arg, arg-type]


def default_effort(path_size: int, memory_budget: float) -> Effort:
    """For paths of so many numbers."""
    wanted = min(defaults.KEPT_NUMBERS / path_size, room_for_paths(path_size, memory_budget))
    num_paths = 2 ** int(np.log2(np.clip(wanted, *defaults.KEPT_PATHS)))
    return Effort(defaults.TARGET_ERROR, defaults.OPERATIONS, num_paths, memory_budget * 0.6)


def room_for_paths(path_size: int, memory_budget: float) -> float:
    """How many the budget holds, with the copies that comparing them takes."""
    return memory_budget / 8 / float_dtype().itemsize / path_size

"""Samples of paths with a measured error, and what the methods that draw them may spend.

An error is the root mean square, over steps and elements, of the distance from the exact mean in
posterior standard deviations. Paths are NumPy's `(T, elements, N)`.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xmcjax.runtime.arrays import float_dtype

MAX_ERROR = 0.25  # beyond which a mean is visibly off within its own band
OPERATIONS = 1.5e11  # that each method may spend by default: some seconds on a CPU
MIN_RUNS = 4  # fewer independent runs measure their own error poorly
# A run's bias is about this many times its variance. Both fall as 1 / N with the particles, but
# averaging more runs removes only the variance.
_BIAS_PER_VARIANCE = 1.5


class PathSample(NamedTuple):
    """Paths in order of their independent runs or chains, so that the last can be held out.

    The `error` includes the noise of the paths themselves.
    """

    paths: np.ndarray
    error: float
    source: str
    worst_step: int = 0
    num_groups: int = 1  # of those runs or chains
    num_failed: np.ndarray = np.zeros(1, int)  # particles that became NaN, at each step
    ess: np.ndarray = np.full(1, np.inf)  # of a run's particles at each step, on average


@dataclasses.dataclass(frozen=True)
class Effort:
    """A method stops at the `target` error, or when it has spent its `operations`."""

    target: float
    operations: float
    num_paths: int  # the most that are kept
    memory: float  # in bytes
    min_paths: int = 0  # that are drawn, whatever they cost
    checkpoint: Any = None  # with `restore` and `keep`, for the runs that are finished
    advance: Callable[[float], None] = lambda _: None  # is told each share of the work that is done


def without_noise(error: float, num_paths: int) -> float:
    """The part of an error that so many perfect draws would not have."""
    return math.sqrt(max(error**2 - 1 / num_paths, 0.0))


def describe_error(error: float, sample: PathSample) -> str:
    """The warning for an error above `MAX_ERROR`."""
    return (
        f"The draws are off by about {error:.2f} posterior standard deviations, most near step "
        f"{sample.worst_step}, so they are unreliable. They rest on {sample.source}. Check y and "
        "the parameters near that step, or narrow the initial law."
    )


def posterior_variances(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """From the moments `(runs, T, elements)` of independent runs; infinite where all agree."""
    between, within = means.var(axis=0, ddof=1), variances.mean(axis=0)
    rounding = (4 * np.finfo(float_dtype()).eps * means[0]) ** 2
    # Runs that each kept one path still span the posterior, if their filters were sound.
    return np.where(between + within > rounding, within + between / 2, np.inf)


def variances_of_runs(means: np.ndarray, variances: np.ndarray, num_draws: float) -> np.ndarray:
    """The variance of one run's mean over the posterior variance, less the noise of its draws.

    Elements that are known exactly count as 0, and the rest are scaled up to make up for them.
    """
    total = posterior_variances(means, variances)
    if not (varies := np.isfinite(total)).any():
        return np.zeros_like(total)
    return np.where(varies, means.var(axis=0, ddof=1) / total - 1 / num_draws, 0.0) / varies.mean()


def error_of_runs(
    variances: np.ndarray, biases: np.ndarray, num_seen: int, num_runs: int, num_paths: float
) -> float:
    """The error of `num_runs` pooled runs, from the `variances` that `num_seen` runs have shown.

    `biases` are the parts of those variances that go with a bias.
    """
    noise = max(variances.mean(), 0) / num_runs + 1 / num_paths
    squares = np.mean(np.maximum(biases, 0) ** 2) * (num_seen - 1) / (num_seen + 1)
    return float(np.sqrt(noise + _BIAS_PER_VARIANCE**2 * squares))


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

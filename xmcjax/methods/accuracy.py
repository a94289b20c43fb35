"""Samples of paths with a measured error, and what the methods that draw them may spend.

An error is the root mean square, over steps and elements, of the distance from the exact mean in
posterior standard deviations. Paths are `(T, elements, N)`, and stay on their device.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.compiling import quick_jit

MAX_ERROR = 0.25  # beyond which a mean is visibly off within its own band
OPERATIONS = 1.5e11  # that each method may spend at an effort of 1: some seconds on a CPU
PARTICLE_SHARE = 0.6  # of a memory budget, for the particles of the runs that are under way
MIN_RUNS = 4  # fewer independent runs measure their own error poorly
# A run's bias is about this many times its variance. Both fall as 1 / N with the particles, but
# averaging more runs removes only the variance.
_BIAS_PER_VARIANCE = 1.5
# An error of half the draws' own noise adds only 12% to it. A few draws may be one call of many,
# whose errors would not average out, so they get the accuracy of this many.
_NOISE_SHARE, _MIN_DRAWS_FOR_TARGET = 0.5, 256


class PathSample(NamedTuple):
    """Paths in order of their independent runs or chains, so that the last can be held out.

    The `error` includes the noise of the paths themselves.
    """

    paths: Array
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
    chain_paths: int = 0  # that chains may keep if that is more, since theirs are dependent
    checkpoint: Any = None  # with `restore` and `keep`, for the runs that are finished
    advance: Callable[[float], None] = lambda _: None  # is told each share of the work that is done


def target_error(num_draws: int) -> float:
    """The error that so many draws hardly show beside their own noise."""
    return _NOISE_SHARE / math.sqrt(max(num_draws, _MIN_DRAWS_FOR_TARGET))


@quick_jit(1)
def thinned(paths: Array, count: int) -> Array:
    """So many of the paths, evenly spaced. Some come again if there are too few."""
    return paths[..., np.arange(count) * paths.shape[-1] // count]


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


def distance(paths: Array, reference: Array) -> Distance:
    """Of the means, and of the mean absolute deviations, which heavy tails leave usable."""
    fetched = jax.device_get(_moments(paths, reference))
    origin, own, true = jax.tree.map(lambda part: part.astype(np.float64), fetched)
    (mean, size, variance, size_noise), (true_mean, true_size, true_variance, true_noise) = (
        own,
        true,
    )
    rounding = (8 * np.finfo(fetched[0].dtype).eps * origin) ** 2
    unit = np.maximum(true_variance, variance / 100) + rounding
    if not np.isfinite(unit).all():
        return Distance(np.inf, np.inf, int(np.argmin(np.isfinite(unit).all(axis=1))))
    if not (varies := unit > 2 * rounding).any() and np.allclose(mean, true_mean):
        return Distance(0.0, 0.0, 0)
    varies |= (mean - true_mean) ** 2 > rounding
    unit = np.where(unit > 0, unit, (mean - true_mean) ** 2 / 100 + ~varies)
    noise = variance / paths.shape[2] + true_variance / reference.shape[2]
    shifts = ((mean - true_mean) ** 2 - noise) / unit
    widths = np.pi / 2 * ((size - true_size) ** 2 - size_noise - true_noise) / unit
    roots = (float(np.sqrt(max(part[varies].mean(), 0))) for part in (shifts, widths))
    return Distance(*roots, int((shifts + widths).sum(axis=1).argmax()))  # type: ignore[call-arg, arg-type]


@quick_jit()
def _moments(paths: Array, reference: Array) -> tuple:
    """About one path of the reference, so that a large level costs no digits."""
    origin = reference[..., :1].astype(float_dtype())

    def of(part: Array) -> tuple[Array, ...]:
        mean = jnp.mean(part - origin, axis=2, keepdims=True)
        centred = part - origin - mean
        # A deviation's own noise includes that of the mean, which matters for a rare level.
        influence = jnp.abs(centred) - jnp.sign(centred).mean(axis=2, keepdims=True) * centred
        size, power = influence.mean(axis=2), jnp.mean(influence**2, axis=2)
        return mean[..., 0], size, jnp.mean(centred**2, axis=2), (power - size**2) / part.shape[2]

    return origin[..., 0], of(paths), of(reference)

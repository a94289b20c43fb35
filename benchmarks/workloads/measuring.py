"""One measurement each, to be called in a fresh process."""

import sys
import warnings

import jax
import numpy as np

import xmcjax as xj
from benchmarks import common, records
from benchmarks.workloads.case import hide
from xmcjax.tasks.comparing import timed

NUM_DRAWS, NUM_PARTICLES = 4000, 20_000


def xmc(seed, model, y, reference, method, cache=None):
    """Fit from simulations alone, and draw: the scores, what the fit says of itself, the cost.

    Its programs are kept in the folder `cache`, and taken from it.
    """
    if cache is None or records.is_quick():
        _forget_compilations()
    else:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    def fit_and_draw():
        fit_key, draw_key = jax.random.split(jax.random.key(seed))
        sampler = xj.fit_sampler(fit_key, hide(model), y=y, method=method)
        return sampler.report, sampler.sample(draw_key, y, num_draws=NUM_DRAWS)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xj.ReliabilityWarning)
        (report, paths), seconds = timed(fit_and_draw)
    gigabytes = common.peak_gigabytes()  # before the scores' own arrays
    return scores(paths, reference) | {
        "estimate": None if report.error is None else float(report.error),
        "source": report.source,
        "warnings": [
            str(w.message) for w in caught if issubclass(w.category, xj.ReliabilityWarning)
        ],
        "seconds": seconds,
        "gigabytes": gigabytes,
    }


def smooth(seed, model, y, reference, method):
    """One call of `xj.smooth` on the model as it is: the scores, the method, and the cost."""
    _forget_compilations()
    key = jax.random.key(seed)
    paths, seconds = timed(lambda: xj.smooth(key, model, y, num_draws=NUM_DRAWS, method=method))
    estimate = None if paths.error is None else float(paths.error)
    return scores(paths, reference) | {
        "method": paths.method,
        "estimate": estimate,
        "seconds": seconds,
    }


def ffbs_errors(seeds, model, y, reference):
    """The errors of the particle smoother, given the true densities; infinite where it refuses."""

    def error(seed):
        try:
            return scores(_ffbs(seed, model, y), reference)["error"]
        except (ValueError, MemoryError) as refusal:
            print(f"FFBS, key {seed}: {refusal}", file=sys.stderr)
            return np.inf

    with warnings.catch_warnings(action="ignore", category=xj.ReliabilityWarning):
        return [error(seed) for seed in seeds]


def ffbs_seconds(model, y):
    _forget_compilations()
    with warnings.catch_warnings(action="ignore", category=xj.ReliabilityWarning):
        return timed(lambda: _ffbs(0, model, y))[1]


def scores(paths, reference):
    """The error of the unweighted draws' mean, and the RMS log ratio of their sd to the exact."""
    states = np.asarray(paths.states).reshape(-1, *reference.mean.shape)
    with np.errstate(divide="ignore"):
        ratios = np.log(states.std(axis=0, dtype=float) / reference.sd)
    error = common.error(states.mean(axis=0, dtype=float), reference.mean, reference.sd)
    both = {"error": error, "spread": float(np.sqrt(np.mean(ratios**2)))}
    # NaN would pass every comparison with a limit.
    return {name: np.inf if np.isnan(score) else score for name, score in both.items()}


def _ffbs(seed, model, y):
    method = xj.FFBS(num_particles=500 if records.is_quick() else NUM_PARTICLES, blocks=False)
    return xj.smooth(jax.random.key(seed), model, y, method=method, num_draws=NUM_DRAWS)


def _forget_compilations():
    if not records.is_quick():
        jax.config.update("jax_enable_compilation_cache", False)

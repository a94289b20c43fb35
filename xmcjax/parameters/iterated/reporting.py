"""The end of an iterated search: its estimate, the noise of its filters, or why they fail."""

import numpy as np
from jax import Array

from xmcjax.core.errors import (
    MethodFailedError,
    fail_check,
    warn,
)
from xmcjax.core.model import Model
from xmcjax.parameters.iterated.likelihood import LikelihoodEstimate, Simulated
from xmcjax.parameters.optimise import Maximum
from xmcjax.parameters.results import Estimate, at_maximum

FINAL_RUNS = 16
_MAX_ERROR, MAX_NOISE = 1.0, 3.0  # of the reported log-likelihood, and of one filter's


def noise_at(key: Array, problem: Simulated, point: np.ndarray, guess: float) -> float:
    """The sd of one filter's log-likelihood, measured better if it may be too large."""
    if guess < MAX_NOISE / 3:
        return guess
    (value,) = problem.values(key, point[None], FINAL_RUNS)
    return float(np.nan_to_num(value.run_sd, nan=MAX_NOISE))  # NaN if a filter has failed


def report(
    model: Model,
    problem: Simulated,
    point: np.ndarray,
    found: Maximum | None,
    converged: bool,
    final: LikelihoodEstimate,
    noise: float,
) -> Estimate:
    size = len(point)
    bare = Maximum(
        point, np.zeros((size, size)), np.zeros((size, 0)), np.zeros(size, bool), True, []
    )
    fit = at_maximum(model, problem.parameters, (found or bare)._replace(converged=converged))
    if found is None:
        fit = fit.replace(standard_errors=None, cov=None, intervals=None)
    elif converged and not found.converged and not found.undetermined.any():
        warn(
            "No quadratic fits the log-likelihood, even as near the estimates as its noise allows, "
            "so the standard errors are unreliable. The summary takes its intervals from profiles."
        )
    room = (problem.blocks.num_blocks if problem.blocks else 1) ** 0.5  # each block climbs alone
    if not (final.error < room * _MAX_ERROR and noise < room * MAX_NOISE):
        fail_check(
            f"With {problem.num_particles:,} particles the filter's log-likelihood varies by "
            f"{np.fmax(noise, final.run_sd):.1f} between runs, so the estimates are unreliable. "
            "Check that the model suits y, or raise num_particles."
        )
    return fit.replace(log_likelihood=float(final.log_likelihood), log_likelihood_se=final.error)


def failure(key: Array, problem: Simulated, point: np.ndarray) -> ValueError:
    series, step = problem.first_failure(key, point)
    where = f"step {step}" + f" of series {series}" * (len(problem.data.y) > 1)
    return MethodFailedError(
        f"Every particle fails at {where}, wherever the search went: none can produce that "
        "observation, or the model gives NaN there. Check that it is in the model's support, mark "
        "it as missing, start from other values, or raise num_particles."
    )

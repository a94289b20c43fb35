"""Least squares and linear quantile regression, which are exact for a linear Gaussian model."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.learning.regression import fit_regression
from xmcjax.runtime.pytrees import stack
from xmcjax.runtime.records import Record
from xmcjax.xmc import defaults
from xmcjax.xmc.approximations.conditionals import Conditionals
from xmcjax.xmc.approximations.heads import linear_losses
from xmcjax.xmc.approximations.regressor import Sample
from xmcjax.xmc.estimators.base import Estimator
from xmcjax.xmc.estimators.quantiles import fit_quantiles
from xmcjax.xmc.features.covariates import Design
from xmcjax.xmc.features.linear_start import Examples, LinearStart
from xmcjax.xmc.options import Options
from xmcjax.xmc.training.averaging import fit_in_chunks
from xmcjax.xmc.training.problem import Fit, Problem
from xmcjax.xmc.training.stepwise import StepFit, StepRows, fit_stepwise, split


@dataclasses.dataclass(frozen=True)
class Linear(Estimator):
    """One linear regression a step. In a sampler its residual is normal."""

    linear = traceable = True
    gains_from_focus = False

    def check_predictor(self, options: Options, amortised: bool) -> None:
        super().check_predictor(options, amortised)
        if amortised:
            raise ValueError(
                "Linear has the same weights for all parameters. Use a network or trees."
            )

    def sampler_window(self, summarised: bool, focused: bool) -> int:
        """Beside the Kalman filter's mean, which the summary tends to, no older y adds anything."""
        return 1 if summarised else super().sampler_window(summarised, focused)

    def predictor_window(
        self, *, summarised: bool, markov: bool, two_sided: bool, num_series: int
    ) -> tuple[int, int]:
        if not summarised:
            return super().predictor_window(
                summarised=False, markov=markov, two_sided=two_sided, num_series=num_series
            )
        ahead = max(defaults.LINEAR_AHEAD // num_series, defaults.FILTER_WINDOW)
        return 1 if markov else defaults.FILTER_WINDOW, ahead

    def fit(self, key: Array, problem: Problem) -> Fit:
        return fit_in_chunks(key, problem, problem.size(defaults.PATHS), _fit_chunk)

    def regress(
        self, key: Array, training: Sample, validation: Sample, levels: tuple[float | None, ...]
    ) -> "Planes":
        covariates, targets = training.covariates.T, training.targets.T
        mean = fit_regression(targets, covariates, robust=False, full_covariance=False)
        planes = {None: (mean.intercept, mean.coefficients)}
        if quantiles := tuple(level for level in levels if level is not None):
            fitted = fit_quantiles(targets, covariates, mean, quantiles)
            planes |= dict(zip(quantiles, zip(*fitted, strict=True), strict=True))  # type: ignore[arg-type]
        chosen = zip(*(planes[level] for level in levels), strict=True)  # type: ignore[index]
        return Planes(mean.centre, *map(jnp.stack, chosen))


class Planes(Record):
    """`intercepts` `(levels, k)` and `coefficients` `(levels, k, p)` about `centre`."""

    centre: Array
    intercepts: Array
    coefficients: Array

    def predict(self, covariates: Array) -> Array:
        centred = covariates - self.centre[None]
        return self.intercepts[None] + jnp.einsum("np,lkp->nlk", centred, self.coefficients)


def _fit_chunk(key: Array, problem: Problem, size: int) -> Fit:
    """Having nothing to stop early, it trains on every row."""

    def loss(fit: StepFit, examples: Examples) -> float:
        return float(
            _validation_loss(problem.design, problem.validation_share, fit.start, examples)
        )

    blocks = problem.blocks(size)
    score = functools.partial(_score_block, problem.design, problem.validation_share)
    source_key, step_key = jax.random.split(key)
    source = problem.source(source_key, size)
    fits, index, steady = fit_stepwise(step_key, problem, source, blocks, score, loss)
    starts = stack([fits[i].start for i in index])
    conditionals = Conditionals(problem.design, source.updates(), starts, jnp.arange(len(index)))
    losses = np.array([fits[i].loss for i in index])
    return Fit(conditionals, size, losses, np.empty(0), steady, len(fits))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _validation_loss(design: Design, share: float, start: LinearStart, examples: Examples) -> Array:
    return linear_losses(design, start, split(examples, share)[1]).mean()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _score_block(design: Design, share: float, steps: StepRows) -> StepFit:
    losses = jax.lax.map(lambda step: _validation_loss(design, share, *step), steps[1:])
    return StepFit(steps.start, None, losses, jnp.empty((len(losses), 0)))

"""Least squares with a normal residual, which is exact for a linear Gaussian model."""

import dataclasses
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.xmc.conditionals import Conditionals, make_mixture
from xmcjax.xmc.covariates import Design
from xmcjax.xmc.frame import Examples, Frame
from xmcjax.xmc.problem import Fit, Problem
from xmcjax.xmc.stepwise import StepFit, fit_stepwise, split
from xmcjax.xmc.trees import stack


@dataclasses.dataclass(frozen=True)
class Linear:
    """One linear regression a step. Having nothing to tune, it trains on every row."""

    def fit(self, key: Array, problem: Problem) -> Fit:
        share = problem.validation_share

        def loss(fit: StepFit, examples: Examples) -> float:
            return float(_validation_loss(problem.design, share, fit.frame, examples))

        def fit_examples(framed: Iterator[tuple[Frame, Examples]]) -> Iterator[StepFit]:
            for frame, examples in framed:
                fit = StepFit(frame, None, np.nan, np.empty(0))
                yield fit._replace(loss=loss(fit, examples))

        source_key, step_key = jax.random.split(key)
        size = problem.size(2**17)
        source = problem.source(source_key, size)
        fits, index, steady = fit_stepwise(step_key, problem, source, fit_examples, loss)
        frames = stack([fit.frame for fit in fits])
        conditionals = Conditionals(problem.design, source.updates(), frames, jnp.asarray(index))
        losses = np.array([fits[i].loss for i in index])
        return Fit(conditionals, size, losses, np.empty(0), steady, len(fits))


def linear_losses(design: Design, frame: Frame, examples: Examples) -> Array:
    """Each row's negative log density under the frame alone."""
    mixture, zero = make_mixture(design, 1), jnp.zeros((), examples.z.dtype)
    law = frame.target.free, frame.level_logits, zero
    log_prob = mixture.log_prob(
        jnp.full((mixture.size, 1), zero), examples.z, examples.levels, *law
    )
    return -log_prob - examples.log_jacobian


@functools.partial(jax.jit, static_argnums=(0, 1))
def _validation_loss(design: Design, share: float, frame: Frame, examples: Examples) -> Array:
    return linear_losses(design, frame, split(examples, share)[1]).mean()

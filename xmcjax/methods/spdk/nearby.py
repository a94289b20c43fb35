"""The approximating model at one step of a chain, and the one-step predictions that it gives.

Importance weights correct any Gaussian law, so a chain needs no exact mode. Its search starts from
the expansion at other parameters, and ends as soon as the rest would gain little.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.core.model import StateSpaceModel
from xmcjax.methods.spdk.approximation import Point, approximate, newton_step
from xmcjax.methods.spdk.mode import Expansion, Mode, ModeProblem, pose, prior_mean, search
from xmcjax.methods.spdk.sampling import sample_few
from xmcjax.methods.spdk.state import bends

# A last Newton step of this squared length adds a few hundredths to the weights' log variance.
_NEAR_ENOUGH = 1.0


class Nearby(NamedTuple):
    """A Gaussian law, and the quadratic in place of log p(y | x) that gives it."""

    problem: ModeProblem
    mode: Mode
    expansion: Expansion

    def log_weight(self, path: Array) -> Array:
        """Of a flat path, up to a constant. The state's own law cancels, so it may be singular."""
        gaps, (_, gradient, curvature) = path - self.expansion.path, self.expansion
        bent = jnp.sum(curvature * gaps[:, None], axis=2)
        terms = self.problem.along(self.problem.observe, path)
        terms -= self.problem.along(self.problem.observe, self.expansion.path)
        total = jnp.sum(terms - jnp.sum(gaps * (gradient - bent / 2), axis=1))
        return jnp.where(jnp.isnan(total), -jnp.inf, total)


def find_nearby(model: StateSpaceModel, y: Array, guide: Expansion | None, limit: int) -> Nearby:
    """It depends on the model, y and the `guide` alone, as a chain's proposal must."""
    problem = pose(model, y)
    if guide is None:
        start = prior_mean(problem.state)
    else:
        origin = Point(guide.path, jnp.zeros_like(guide.path))
        law = approximate(problem.state, origin, guide.gradient, guide.curvature)
        start = jax.tree.map(jnp.add, origin, newton_step(problem.state, law))
        usable = law.exists & jnp.isfinite(problem.log_joint(start)).all()
        # Any point serves that obeys the state equation; a wrong one only takes longer.
        start = jax.lax.cond(usable, lambda: start, lambda: prior_mean(problem.state))
    found = search(problem, start, limit, _NEAR_ENOUGH)
    sound = found.converged & ~bends(model, y, problem.state, found.mean.path)
    mode = Mode(found.mean, found.law, sound, found.num_iterations, found.point.path)
    return Nearby(problem, mode, found.expansion)


def estimate(
    key: Array, near: Nearby, num_draws: int, signs: tuple[int, ...]
) -> tuple[Array, Array]:
    """The log of an unbiased estimate of p(y), and a flat path that it weighs properly."""
    log_weights, chosen = sample_few(key, near.problem, near.mode, num_draws, signs)
    laplace = near.problem.log_joint(near.mode.point).sum() - near.mode.law.log_det / 2
    value = laplace + (logsumexp(log_weights) - math.log(num_draws))
    return jnp.where(near.mode.converged, value, jnp.nan), chosen


def predictive_terms(near: Nearby) -> Array:
    """log p(y[t] | y[:t]) by the approximating model's filter. They add up to Laplace's value."""
    state, (centres, gradients, curvatures) = near.problem.state, near.expansion
    eye, wide = jnp.eye(centres.shape[1]), jnp.finfo(centres.dtype).eps ** -0.5

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        (mean, cov), (state, centre, gradient, curvature) = carry, inputs
        flat = state.proper == 0  # a diffuse element is centred where the mode has it
        gap = jnp.where(flat, 0.0, state.offset + state.matrix @ mean - centre)
        noise = (state.root * jnp.where(flat, wide, 1.0)[None]) @ state.root.T
        cov = state.matrix @ cov @ state.matrix.T + noise
        factor, pull = eye + cov @ curvature, gradient - curvature @ gap
        cov = jnp.linalg.solve(factor, cov)
        term = (
            gap @ (gradient + pull) / 2 + pull @ cov @ pull / 2 - jnp.linalg.slogdet(factor)[1] / 2
        )
        term += flat.sum() * jnp.log(wide) / 2
        return (centre + gap + cov @ pull, (cov + cov.T) / 2), term

    terms = jax.lax.scan(step, (centres[0], 0 * eye), (state, centres, gradients, curvatures))[1]
    terms += near.problem.along(near.problem.observe, centres)
    return jnp.where(near.mode.converged, terms, jnp.nan)

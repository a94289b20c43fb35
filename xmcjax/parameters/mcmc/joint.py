"""The pseudo-marginal update of the parameters and the path together."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import check_key
from xmcjax.core.model import Model
from xmcjax.core.panels.stack import Stack, check_data
from xmcjax.core.priors import check_draws, check_prior
from xmcjax.methods.choosing import advising
from xmcjax.methods.protocol import POSTERIOR, Method, as_method
from xmcjax.parameters.mcmc.likelihoods import ChainLikelihood, as_likelihood
from xmcjax.parameters.mcmc.proposal import Proposal, fit_proposal
from xmcjax.parameters.mcmc.space import Space, positions_of, values_at
from xmcjax.parameters.objective import require_varying
from xmcjax.parameters.panel import aligned, longest
from xmcjax.runtime.arrays import full_precision, is_concrete
from xmcjax.runtime.pytrees import take
from xmcjax.runtime.records import Record


class JointState(NamedTuple):
    """One chain. `path` is None for a method whose likelihood needs no path."""

    position: Array  # the parameters, unconstrained
    log_prior: Array
    log_likelihood: Array  # the estimate that was accepted, which must not be made anew
    path: Array | None


class JointInfo(NamedTuple):
    """What one step proposed, and what came of it."""

    accepted: Array
    acceptance: Array  # its probability
    position: Array
    log_likelihood: Array  # NaN where the method failed
    log_weight: Array  # of the target over the independent proposal
    walked: Array  # a step of the random walk, and not an independent proposal
    outside: Array  # the probability of accepting parameters outside the trained region


class JointKernel(Record):
    """A pure step `(key, state) -> (state, info)`; `xj.mcmc.joint_kernel` makes one."""

    model: Any
    y: Any  # a series, or a `Stack`
    space: Space
    likelihood: ChainLikelihood
    proposal: Proposal

    def init(self, key: Array, params: Mapping[str, Any] | None = None) -> JointState:
        """A state at these values of the fields, or at the model's own.

        Args:
            key: a JAX random key.
            params: a value for each field that has a prior.

        Returns:
            The first state of a chain.
        """
        check_key(key)
        model = dataclasses.replace(self.model, **(params or {}))
        if is_concrete(model, self.space):
            self.space.start(model)
        state = _init(key, self, {name: getattr(model, name) for name in self.space.names})
        if is_concrete(state) and not np.isfinite(state.log_prior + state.log_likelihood):
            self.refuse_start(key, model)
        return state

    def params(self, state: JointState) -> dict[str, Array]:
        """The values of the fields that have a prior.

        Args:
            state: of a chain.

        Returns:
            A dict by the fields' names.
        """
        return self.space.values(state.position)

    @full_precision
    def __call__(self, key: Array, state: JointState) -> tuple[JointState, JointInfo]:
        proposal_key, estimate_key, accept_key = jax.random.split(key, 3)
        position, correction, walked = self.proposal.propose(proposal_key, state.position)
        proposed, covered = self.evaluate(estimate_key, position)
        estimate = proposed.log_likelihood
        target = proposed.log_prior + estimate
        target = jnp.where(jnp.isfinite(target), target, -jnp.inf)
        log_ratio = target - (state.log_prior + state.log_likelihood) + correction
        acceptance = jnp.exp(jnp.minimum(jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio), 0))
        outside = jnp.where(covered, 0.0, acceptance)
        if self.likelihood.approximate:  # nothing corrects its extrapolation
            acceptance, target = acceptance - outside, jnp.where(covered, target, -jnp.inf)
        accepted = jax.random.uniform(accept_key) < acceptance
        state = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, state)
        log_weight = target - self.proposal.log_density(position)
        return state, JointInfo(
            accepted, acceptance, position, estimate, log_weight, walked, outside
        )

    def evaluate(self, key: Array, position: Array) -> tuple[JointState, Array]:
        """A fresh state at a position, and whether the method was trained there."""
        model = dataclasses.replace(self.model, **self.space.values(position))
        estimate, path = self.likelihood.estimate(key, model, self.y)
        state = JointState(
            position, self.space.log_prior(position), estimate.astype(position.dtype), path
        )
        return state, self.likelihood.covers(model)

    def _proposing(self, proposal: Proposal) -> "JointKernel":
        """With this proposal, and the likelihood's guide at its mean."""
        likelihood = self.likelihood
        if likelihood.guide is not None:
            values = take(values_at(self.space, proposal.mean[None]), 0)
            likelihood = likelihood.guided(dataclasses.replace(self.model, **values), self.y)
        return self.replace(proposal=proposal, likelihood=likelihood)

    def refuse_start(self, key: Array, model: Model) -> None:
        """Raise the most exact error that can be found for a start of zero density."""
        if self.likelihood.approximate and not self.likelihood.covers(model):
            raise ValueError(
                "The model's own values, where the chains start, are outside the region that the "
                "likelihood was trained on. Start from values that are typical of the prior."
            )
        data, plain = Stack.of(self.y), self.likelihood.replace(guide=None)
        for i, y in enumerate(data.y):  # with concrete values it can name the cause
            plain.estimate(key, data.model_of(model, i), np.asarray(y))
        raise ValueError(
            "The posterior density is zero or undefined at the model's own values, where the "
            "chains start. Start from values that the prior allows and under which y is possible."
        )


def joint_kernel(
    model: Model,
    y: Any,
    *,
    prior: Mapping[str, Any],
    method: Any,
    num_draws: int | None = None,
    step_size: float = 0.1,
    around: Mapping[str, Any] | None = None,
) -> JointKernel:
    """Metropolis–Hastings on an unbiased estimate of p(y | θ) (Andrieu and Roberts, 2009).

    Args:
        model: a state space model.
        y: a series, or an `xj.Panel`, whose paths a state then holds on a first axis.
        prior: a NumPyro distribution for each unknown field.
        method: a fitted `xj.Sampler`, `xj.SPDK()`, `xj.FFBS()`, or any method with a
            `log_likelihood`, such as `xj.Kalman()`.
        num_draws: the importance draws or particles of one estimate.
        step_size: of the random walk, on the unconstrained scale.
        around: draws of the fields, such as `Posterior.params`. Most proposals then come from a
            mixture fitted to them, and the walk takes their covariance.

    Returns:
        The kernel, with `init(key)` and `params(state)`.
    """
    if not 0 < step_size < np.inf:
        raise ValueError(f"step_size must be positive; got {step_size}.")
    method, fields = as_method(method), prior if isinstance(prior, Mapping) else ()
    model, data, _ = check_data(model, aligned(y, method), fields)
    with advising(POSTERIOR, model, longest(data), method.name):
        return kernel_of(model, data, prior, method, num_draws, step_size, around)


def kernel_of(
    model: Model,
    y: Any,
    prior: Mapping[str, Any],
    method: Method,
    num_draws: int | None,
    step_size: float = 0.1,
    around: Mapping[str, Any] | None = None,
    *,
    guided: bool = True,
) -> JointKernel:
    """`joint_kernel`, for a checked model and a series or a `Stack`.

    Unless `guided`, the likelihood gets no guide, whose program serves only this length.
    """
    for series in Stack.of(y).y:
        likelihood = as_likelihood(method, model, series, num_draws)
    space = Space.of(check_prior(jax.random.key(0), model, prior, len(series)))
    start = space.start(model)
    require_varying(method, model, space.names)
    if around is None:
        unit = np.eye(len(start))
        proposal = Proposal.of([1.0], [start], [unit], unit).walking(1.0, step_size)
    else:
        draws = check_draws(model, around)
        points = np.asarray(positions_of(space, draws)) if set(draws) == set(prior) else None
        if points is None or not np.isfinite(points).all() or not np.ptp(points, axis=0).all():
            raise ValueError(
                f"around needs draws of {', '.join(prior)} that vary, inside the prior's support."
            )
        proposal = fit_proposal(points, np.ones(len(points)))
    likelihood = likelihood.guided(model, y) if guided else likelihood
    return JointKernel(model, y, space, likelihood, proposal)._proposing(proposal)


@jax.jit
@full_precision
def _init(key: Array, kernel: JointKernel, params: dict[str, Any]) -> JointState:
    state, covered = kernel.evaluate(key, kernel.space.position(params))
    usable = jnp.isfinite(state.log_likelihood) & (covered | (not kernel.likelihood.approximate))
    return state._replace(log_likelihood=jnp.where(usable, state.log_likelihood, -jnp.inf))

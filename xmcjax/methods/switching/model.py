"""Linear Gaussian models whose matrices switch with a hidden Markov chain."""

import jax.numpy as jnp
from jax import Array

from xmcjax.core import ranges
from xmcjax.core.laws import Law
from xmcjax.core.laws.normal import multivariate_normal_law
from xmcjax.core.model import StateSpaceModel
from xmcjax.methods.linalg import factorise
from xmcjax.methods.switching.checks import check_fields, full_fields
from xmcjax.methods.switching.laws import RegimeAndNormal, regime_of
from xmcjax.methods.switching.system import SwitchingSystem
from xmcjax.runtime.arrays import Real


class SwitchingModel(StateSpaceModel):
    """A model with parameters of its own that is linear and Gaussian given its regimes.

    Subclass it, declare the parameters as fields, and write `switching_form`. The state is one
    vector: the continuous state, then the number of the regime, counted from 0.
    """

    def switching_form(self) -> "SwitchingLinear":
        """The matrices that the parameters imply."""
        raise NotImplementedError(
            f"{type(self).__name__} has no method `switching_form(self)`. Add it, and return "
            "the xj.SwitchingLinear that the parameters imply."
        )

    def validate_form(self, num_steps: int) -> None:
        owner, form = type(self).__name__, self.switching_form()
        if not isinstance(form, SwitchingLinear):
            raise TypeError(
                f"{owner}.switching_form must return an xj.SwitchingLinear; got "
                f"{type(form).__name__}."
            )
        check_fields(form, owner)

    def initial(self) -> Law:
        s = system_of(self)
        means = jnp.broadcast_to(s.initial_mean, s.transition_offset.shape)
        covs = jnp.broadcast_to(s.initial_cov, s.transition_cov.shape)
        return RegimeAndNormal(s.initial_probs, means, covs)

    def transition(self, x: Array, t: Array) -> Law:
        s = system_of(self)
        probs = s.regime_transition[regime_of(x, len(s.initial_probs))]
        means = s.transition_offset + s.transition_matrix @ x[:-1]
        return RegimeAndNormal(probs, means, s.transition_cov)

    def observation(self, x: Array, t: Array) -> Law:
        s = system_of(self)
        j = regime_of(x, len(s.initial_probs))
        mean = s.observation_offset[j] + s.observation_matrix[j] @ x[:-1]
        return multivariate_normal_law(mean, factorise(s.observation_cov).lower[j])


class SwitchingLinear(SwitchingModel):
    """A conditionally linear Gaussian model; (1) and (2) of Nguyen, Le Corff and Moulines.

    With j the regime at time t, which follows a Markov chain on 0, ..., J − 1:

        x[t] = transition_offset[j] + transition_matrix[j] x[t − 1] + N(0, transition_cov[j])
        y[t] = observation_offset[j] + observation_matrix[j] x[t] + N(0, observation_cov[j])

    Attributes:
        initial_probs: π, `(J,)`.
        regime_transition: Q, `(J, J)`; row i holds the probabilities of what follows regime i.
        initial_mean, initial_cov: μ₁ `(m,)` and Σ₁ `(m, m)`, the law of x[0] in every regime.
        transition_matrix, transition_cov: T and H̄, `(J, m, m)`.
        observation_matrix, observation_cov: B `(J, p, m)` and Ḡ `(J, p, p)`.
        transition_offset, observation_offset: d `(J, m)` and c `(J, p)`; zero if left out.

    Where a regime's entry is a single number, its axes of length one may be left out.
    """

    initial_probs: Real
    regime_transition: Real
    initial_mean: Real
    initial_cov: Real
    transition_matrix: Real
    transition_cov: Real
    observation_matrix: Real
    observation_cov: Real
    transition_offset: Real | None = None
    observation_offset: Real | None = None

    constraints = {
        "initial_probs": ranges.probabilities,
        "regime_transition": ranges.probabilities,
        "initial_cov": ranges.covariance,
        "transition_cov": ranges.covariance,
        "observation_cov": ranges.covariance,
    }

    def switching_form(self) -> "SwitchingLinear":
        return self


def system_of(model: SwitchingModel) -> SwitchingSystem:
    """A model's matrices as JAX arrays of their full shapes."""
    fields = full_fields(model.switching_form(), type(model).__name__)
    return SwitchingSystem(**{name: jnp.asarray(value) for name, value in fields.items()})

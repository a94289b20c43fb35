"""A level, a slope, seasonals, a cycle and regressors, observed with normal noise."""

import dataclasses

from jax import Array
from numpyro.distributions import constraints

from xmcjax.core.laws import Law
from xmcjax.core.laws.normal import normal_law
from xmcjax.methods.kalman.fields import check_numbers
from xmcjax.methods.kalman.linear import LinearGaussian
from xmcjax.methods.spdk.structural import StructuralModel
from xmcjax.runtime.arrays import Real


class Structural(StructuralModel):
    """y[t] = level + seasonals + cycle + regression + N(0, noise_sd²), as in Harvey (1989).

    The model is linear and Gaussian, so `xj.Kalman` serves it exactly. `xj.StructuralModel` has the
    other fields.
    """

    _: dataclasses.KW_ONLY
    noise_sd: Real

    constraints = {"noise_sd": constraints.nonnegative}

    def response(self, signal: Array, t: Array) -> Law:
        return normal_law(signal[0], self.noise_sd)

    def linear_form(self) -> LinearGaussian:
        """The signal's form, with the noise."""
        return self.signal_form().replace(observation_cov=self.noise_sd**2)

    def validate(self) -> None:
        check_numbers(self, "noise_sd")
        super().validate()

"""A stationary ARMA process in the flexible form of Qian (2014)."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from xmcjax.core import ranges
from xmcjax.methods.kalman.fields import check_numbers, check_stable
from xmcjax.methods.kalman.flexible import FlexibleLinear, FlexibleModel
from xmcjax.runtime.arrays import Real, is_concrete


class ARMA(FlexibleModel):
    """y[t] − mean = Σ ar[i] (y[t − 1 − i] − mean) + e[t] + Σ ma[j] e[t − 1 − j], e ~ N(0, sigma²).

    The autoregression is an intercept that depends on past observations, and the presample has the
    stationary law, so the likelihood is exact. The state is `y[t]`, which fills the gaps of the
    series, and then the q latest shocks, `e[t]` first.
    """

    ar: Real | tuple = ()
    ma: Real | tuple = ()
    sigma: Real = 1.0
    mean: Real = 0.0

    constraints = {"ar": ranges.stationary, "ma": ranges.invertible, "sigma": constraints.positive}
    singular_paths: ClassVar = True

    def linear_form(self) -> FlexibleLinear:
        ar, ma = (jnp.atleast_1d(jnp.asarray(a, float)) for a in (self.ar, self.ma))
        size = 1 + len(ma)
        shocked = np.arange(size) < 2
        return FlexibleLinear(
            transition_matrix=jnp.eye(size, k=-1).at[1:2].set(0.0).at[0, 1:].set(ma),
            transition_cov=self.sigma**2 * np.outer(shocked, shocked),
            transition_offset=jnp.zeros(size).at[0].set(self.mean * (1 - ar.sum())),
            transition_feedback=jnp.zeros((size, len(ar))).at[0].set(ar) if len(ar) else None,
            observation_matrix=np.eye(1, size),
            observation_cov=0.0,
            stationary=True,
        )

    def simulate_path(self, key: Array, num_steps: int) -> tuple[Array, Array]:
        states, observations = super().simulate_path(key, num_steps)
        return states, observations[:, 0]

    def step_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (1 + np.size(self.ma),), ()

    def validate(self) -> None:
        check_numbers(self, "sigma", "mean")
        for name in ("ar", "ma"):
            value = getattr(self, name)
            if np.ndim(value) > 1 or (is_concrete(value) and not np.isfinite(value).all()):
                raise ValueError(f"ARMA.{name} must be a list of finite coefficients.")
        if is_concrete(self.ar) and (order := np.size(self.ar)):
            companion = np.vstack([np.ravel(self.ar), np.eye(order - 1, order)])
            check_stable("ARMA.ar", companion, "Change it, or difference the series.")

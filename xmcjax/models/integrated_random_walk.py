"""A smooth trend observed with noise."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from xmcjax.methods.kalman.fields import check_numbers
from xmcjax.methods.kalman.linear import LinearGaussian
from xmcjax.models.trend import NoisyTrend


class IntegratedRandomWalk(NoisyTrend):
    """A level whose slope is a random walk; the state is (level, slope).

    level[t + 1] = level[t] + slope[t], slope[t + 1] = slope[t] + N(0, sigma_x²) and
    y[t] = level[t] + N(0, sigma_y²), from N(initial_mean, initial_var I). If `diffuse` is true, the
    smoothed level is the Hodrick-Prescott trend with λ = sigma_y² / sigma_x².
    """

    singular_paths: ClassVar = True

    def linear_form(self) -> LinearGaussian:
        return LinearGaussian(
            initial_mean=self.initial_mean,
            initial_cov=1.0 * self.initial_var * jnp.eye(2),
            transition_matrix=np.array([[1.0, 1.0], [0.0, 1.0]]),
            transition_cov=self.sigma_x**2 * jnp.diag(np.array([0.0, 1.0])),
            observation_matrix=np.array([[1.0, 0.0]]),
            observation_cov=self.sigma_y**2,
            diffuse=self.diffuse,
        )

    def validate(self) -> None:
        check_numbers(self, "sigma_x", "sigma_y", "initial_var")
        if getattr(self.initial_mean, "shape", None) not in ((), (2,)):
            raise ValueError(
                "IntegratedRandomWalk.initial_mean must be one number, or a pair: (level, slope)."
            )

    def _mean_at(self, level: Any) -> Any:
        return level * np.array([1.0, 0.0])

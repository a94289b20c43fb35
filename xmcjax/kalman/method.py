"""The simulation smoother as a method of `xj.smooth` and `xj.estimate`."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from xmcjax.core.arrays import full_precision, is_concrete
from xmcjax.core.checks import model_shapes
from xmcjax.core.model import Model
from xmcjax.core.paths import Paths
from xmcjax.core.series import check_inputs
from xmcjax.kalman import filtering
from xmcjax.kalman.forms import check_result, is_complete, linear_system, require_linear
from xmcjax.kalman.sampling import draw_states


@dataclasses.dataclass(frozen=True, kw_only=True)
class Kalman:
    """Exact draws for linear Gaussian models; Algorithm 2 of Hauber, Schumacher and Zhang (2019).

    `Paths.log_density` is None if the smoothing law is singular, or +inf under `jit`.

    Attributes:
        antithetic: draws 2i and 2i + 1 mirror each other in the smoothed mean.
        parallel: run the recursions in logarithmic depth, for long series on an accelerator.
    """

    antithetic: bool = False
    parallel: bool = False

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        require_linear(model, y)
        states, log_density, log_likelihood = _draw(key, model, y, num_draws, is_complete(y), self)
        check_result(model, log_likelihood)
        if is_concrete(log_density) and np.asarray(log_density)[0] == np.inf:
            log_density = None
        return Paths(states, log_density, log_likelihood=log_likelihood)

    def log_likelihood(self, key: Array | None, model: Model, y: Any) -> Array:
        """The exact log p(y), in memory that holds no covariance of a past step.

        The key is not used. Under a diffuse start this is the diffuse log-likelihood of Durbin and
        Koopman (2012, section 7.2.2).
        """
        model, y, _ = check_inputs(model, y)
        require_linear(model, y)
        value = _log_likelihood(model, y, is_complete(y), self.parallel)
        check_result(model, value)
        return value


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
@full_precision
def _draw(
    key: Array, model: Model, y: Array, num_draws: int, complete: bool, method: Kalman
) -> tuple[Array, Array, Array]:
    y = y.reshape(len(y), -1)
    system = linear_system(model, y, complete)
    states, *rest = draw_states(
        key, system, y, num_draws, antithetic=method.antithetic, parallel=method.parallel
    )
    return states.reshape(num_draws, len(y), *model_shapes(model, len(y)).state.shape), *rest


@functools.partial(jax.jit, static_argnums=(2, 3))
@full_precision
def _log_likelihood(model: Model, y: Array, complete: bool, parallel: bool) -> Array:
    y = y.reshape(len(y), -1)
    return filtering.log_likelihood(linear_system(model, y, complete), y, parallel=parallel)

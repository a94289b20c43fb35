"""The basic multivariate stochastic volatility model, and its quasi-likelihood filter."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from xmcjax.core import ranges
from xmcjax.core.laws import Law
from xmcjax.core.laws.normal import multivariate_normal_law
from xmcjax.core.model import StateSpaceModel
from xmcjax.core.series import check_inputs
from xmcjax.methods.kalman import fields
from xmcjax.methods.kalman.linear import LinearGaussian
from xmcjax.methods.kalman.moments import Filtered, kalman_filter
from xmcjax.methods.linalg import dot, factorise, stationary_cov
from xmcjax.models.volatility_moments import LOG_SQUARE_MEAN, log_square_cov, match_moments
from xmcjax.runtime import noise
from xmcjax.runtime.arrays import Real, full_precision, is_concrete


class MultivariateSV(StateSpaceModel):
    """The model of Harvey, Ruiz and Shephard (1994), started from its stationary law.

    x[t + 1] = μ + Φ (x[t] − μ) + N(0, Σ) and y[t] = exp(x[t] / 2) ⊙ N(0, R), for d assets.

    Attributes:
        mu: μ, `(d,)` or one number for all assets.
        transition_matrix, transition_cov: Φ and Σ, `(d, d)`.
        correlation: R, `(d, d)`.
    """

    mu: Real
    transition_matrix: Real
    transition_cov: Real
    correlation: Real

    _by_column = {"mu": 1, "transition_matrix": 2, "transition_cov": 2, "correlation": 2}
    constraints = {
        "mu": constraints.real,
        "transition_matrix": ranges.stationary,
        "transition_cov": ranges.covariance,
    }

    @classmethod
    def from_moments(cls, y: Any, *, num_lags: int = 20) -> "MultivariateSV":
        """Estimate every field in closed form from returns `(T, d)`; zero and NaN are missing.

        The autocovariances of log y² are pooled over `num_lags` lags. A warning says when the
        result had to move far to be stable and positive definite.

        Args:
            y: the returns.
            num_lags: best near 1 / (1 − persistence).

        Returns:
            The model at its estimates.
        """
        return cls(*match_moments(y, num_lags))

    def initial(self) -> Law:
        return multivariate_normal_law(self._mean(), self._stationary_root())

    def transition(self, x: Array, t: Array) -> Law:
        mean = (
            self._mean()
            + dot(jnp.asarray(self.transition_matrix), (x - self._mean())[:, None]).T[0]
        )
        return multivariate_normal_law(mean, _root(self.transition_cov))

    def observation(self, x: Array, t: Array) -> Law:
        root = jnp.exp(x / 2)[:, None] * _root(self.correlation)
        return multivariate_normal_law(jnp.zeros_like(x), root)

    def simulate_path(self, key: Array, num_steps: int) -> tuple[Array, Array]:
        laws = "initial", "transition", "observation"
        if any(getattr(type(self), law) is not getattr(MultivariateSV, law) for law in laws):
            return super().simulate_path(key, num_steps)  # a subclass has replaced a law
        shape = num_steps, len(self._mean())
        moves, errors = (noise.normal(part, shape) for part in jax.random.split(key))
        shocks = moves @ _root(self.transition_cov).T
        shocks = shocks.at[0].set(self._stationary_root() @ moves[0])

        def step(gap: Array, shock: Array) -> tuple[Array, Array]:
            return (gap @ jnp.asarray(self.transition_matrix).T + shock,) * 2

        states = self._mean()[None] + jax.lax.scan(step, jnp.zeros_like(shocks[0]), shocks)[1]
        return states, jnp.exp(states / 2) * (errors @ _root(self.correlation).T)

    def quasi_filter(self, y: Any, *, complete: bool = False) -> Filtered:
        """The Kalman filter of log y², the best filter that is linear in it; zeros are missing.

        Args:
            y: the returns, `(T, d)`.
            complete: a promise that no return is zero or NaN, so that series under `vmap` share one
                recursion of the covariances. A series that breaks it there gets NaN.

        Returns:
            The `mean` and `cov` of the log variances, and the Gaussian quasi-likelihood of log y²
            as `log_likelihood`.
        """
        model, y, labels = check_inputs(self, y)
        if complete and is_concrete(y) and not (np.abs(y) > 0).all():
            raise ValueError("y holds a zero or a NaN, which count as missing. Drop complete=True.")
        return _quasi_filter(model, y, complete).replace(labels=labels)

    def validate(self) -> None:
        name, shape = type(self).__name__, np.shape(self.correlation)
        if len(shape) != 2 or shape[0] != shape[1] or 0 in shape:
            raise ValueError(f"{name}.correlation must be a square matrix, a row for each asset.")
        for field, wanted in (
            ("mu", shape[:1]),
            ("transition_matrix", shape),
            ("transition_cov", shape),
        ):
            found = np.shape(value := getattr(self, field))
            if found != wanted and (field != "mu" or found):
                raise ValueError(
                    f"{name}.{field} has shape {found}, but a correlation matrix of {shape[0]} "
                    f"assets calls for {wanted}."
                )
            if is_concrete(value) and not np.isfinite(value).all():
                raise ValueError(f"{name}.{field} must be finite.")
        if is_concrete(self.correlation) and not np.allclose(np.diag(self.correlation), 1, 1e-4):
            raise ValueError(f"{name}.correlation must have ones on its diagonal; mu sets scales.")
        for field in ("transition_cov", "correlation"):
            fields.check_cov(f"{name}.{field}", getattr(self, field))
        mend = "Bring its eigenvalues inside the unit circle."
        fields.check_stable(f"{name}.transition_matrix", self.transition_matrix, mend)

    def _mean(self) -> Array:
        return fields.as_array(self.mu, np.shape(self.correlation)[:1])

    def _stationary_root(self) -> Array:
        matrices = jnp.asarray(self.transition_matrix), jnp.asarray(self.transition_cov)
        return _root(stationary_cov(*matrices))


def _root(cov: Real) -> Array:
    return factorise(jnp.asarray(cov)).lower


@functools.partial(jax.jit, static_argnums=2)
@full_precision
def _quasi_filter(model: MultivariateSV, y: Array, complete: bool) -> Filtered:
    mean, matrix = model._mean(), jnp.asarray(model.transition_matrix)
    error_cov = log_square_cov(jnp.asarray(model.correlation))
    linear = LinearGaussian(
        transition_matrix=matrix,
        transition_cov=model.transition_cov,
        observation_matrix=jnp.eye(len(mean)),
        observation_cov=error_cov,
        stationary=True,
    )
    gaps = 2 * jnp.log(jnp.where(y == 0, jnp.nan, jnp.abs(y))) - LOG_SQUARE_MEAN - mean[None]
    run = kalman_filter(linear, jnp.zeros(y.shape) if complete else gaps)
    if not complete:
        return run.replace(mean=run.mean + mean[None])
    precision = jnp.linalg.inv(error_cov)

    def update(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Any]:
        predicted = previous @ matrix.T
        innovation = inputs[1] - predicted
        weighted = innovation @ precision
        change = weighted @ inputs[0]
        return predicted + change, (predicted + change, weighted @ (innovation - change))

    means, squares = jax.lax.scan(update, jnp.zeros_like(mean), (run.cov, gaps))[1]
    return Filtered(means + mean[None], run.cov, run.log_likelihood - squares.sum() / 2)

"""Maps from the real line onto the range of a parameter, for searches, chains and networks.

Every map is a NumPyro `Transform`, and most come from NumPyro's `biject_to`. Those that NumPyro
lacks are here. They have no Jacobian, since only a prior needs one, and a prior has its own maps.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.linalg
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions.transforms import AbsTransform, ParameterFreeTransform, Transform

_MAX_LOGIT = 14  # beyond it, float32 would round a value onto its bound


class BoundsTransform(Transform):
    """Onto the numbers between `low` and `high`, either of which may be infinite in any element.

    It is the logistic function between two bounds, and an exponential away from a single one.
    NumPyro has a map for each case, but must know the case before the bounds are traced.
    """

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high

    def __call__(self, u: Any) -> Any:
        """On the host, so that float64 draws keep their precision."""
        u, low, high = np.broadcast_arrays(u, self.low, self.high)
        has_low, has_high = np.isfinite(low), np.isfinite(high)
        with np.errstate(all="ignore"):
            between = low + (high - low) / (1 + np.exp(-np.clip(u, -_MAX_LOGIT, _MAX_LOGIT)))
            choices = [between, low + np.exp(u), high - np.exp(-u)]
        return np.select([has_low & has_high, has_low, has_high], choices, u)

    def _inverse(self, values: Any) -> Array:
        """A value on a bound, or beyond it, counts as just inside."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(has_low, self.low, 0.0), jnp.where(has_high, self.high, 0.0)
        tiny = jnp.finfo(low.dtype).eps * (jnp.abs(low) + jnp.abs(high)) + 1e-30
        above, below = (
            jnp.log(jnp.where(has, jnp.maximum(distance, tiny), 1.0))
            for has, distance in ((has_low, values - low), (has_high, high - values))
        )
        return jnp.where(has_low | has_high, above - below, values)

    def tree_flatten(self) -> tuple:
        return (self.low, self.high), (("low", "high"), {})


class CovarianceTransform(ParameterFreeTransform):
    """Onto covariance matrices, whose Cholesky factor is row scales times a unit triangle.

    Unlike in NumPyro's map, no coordinate has units, so a search is the same at any scale.
    """

    def __call__(self, u: Any) -> Array:
        size = math.isqrt(2 * len(u))
        triangle = jnp.eye(size).at[np.tril_indices(size, -1)].set(u[size:])
        lower = jnp.exp(u[:size, None]) * triangle
        return lower @ lower.T

    def _inverse(self, cov: Any) -> Any:
        lower = np.linalg.cholesky(cov)
        scales = np.diagonal(lower)
        triangle = (lower / scales[:, None])[np.tril_indices(len(cov), -1)]
        return np.concatenate([np.log(scales), triangle])

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (shape[0] * (shape[0] + 1) // 2,)


class StationaryTransform(ParameterFreeTransform):
    """Onto the coefficients of a stationary autoregression, by its partial autocorrelations.

    The recursion is that of Monahan (1984).
    """

    def __call__(self, u: Any) -> Array:
        coefficients = u[:0]
        for partial in u / jnp.sqrt(1 + u**2):
            coefficients = jnp.append(coefficients - partial * coefficients[::-1], partial)
        return coefficients

    def _inverse(self, coefficients: Any) -> Any:
        partials, v = np.zeros(len(coefficients)), np.asarray(coefficients)
        for k in reversed(range(len(v))):
            partials[k] = v[k]
            v = (v[:k] + v[k] * v[:k][::-1]) / (1 - v[k] ** 2)
        return partials / np.sqrt(1 - partials**2)


class StableMatrixTransform(ParameterFreeTransform):
    """Onto square matrices whose eigenvalues lie inside the unit circle.

    A maps to F = A L⁻¹, where L L′ = I + A A′ is the stationary covariance under unit noise.
    """

    def __call__(self, a: Any) -> Array:
        return solve_triangular(jnp.linalg.cholesky(jnp.eye(len(a)) + a @ a.T).T, a.T).T

    def _inverse(self, matrix: Any) -> Any:
        cov = scipy.linalg.solve_discrete_lyapunov(matrix, np.eye(len(matrix)))
        return matrix @ np.linalg.cholesky(cov)


def base_and_transforms(law: dist.Distribution) -> tuple[dist.Distribution, list[Transform]]:
    """A base law whose support is as declared, and the bijections that lead from it to `law`.

    A transformed law may declare a wider support than it has. So the map onto its true support is
    `biject_to` of the base's support, followed by these.
    """
    if isinstance(law, dist.Independent):
        return base_and_transforms(law.base_dist)
    if isinstance(law, dist.ExpandedDistribution):
        base, transforms = base_and_transforms(law.base_dist)
        shape = law.batch_shape + base.batch_shape[len(law.base_dist.batch_shape) :]
        return base.expand(shape), transforms
    if isinstance(law, dist.TransformedDistribution) and not any(
        isinstance(transform, AbsTransform) for transform in law.transforms
    ):
        base, transforms = base_and_transforms(law.base_dist)
        return base, [*transforms, *law.transforms]
    return law, []

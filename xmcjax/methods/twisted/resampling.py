"""The twist of a transition that can only be simulated, which changes the resampling alone.

ψ[t](x) stands for p(y[t + 1:] | x[t] = x). Going backwards through a pilot filter, each child's
density of y times its own ψ is regressed on its parent, with a log link.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.methods.linalg import whiten
from xmcjax.methods.particle.forward import History
from xmcjax.methods.particle.moves import Moves
from xmcjax.runtime.pytrees import take
from xmcjax.runtime.records import Record

_MAX_COUPLED = 6  # elements, up to which all their products are features
_NEAR_ZERO = 1 / 16  # of the mean of a positive element, above which its scale is a log's
_REACH = 3.5  # sds of the pilot's particles, beyond which ψ is held level
_NEWTON_STEPS, _STEP_SIZES = 4, (0.0, 1.0, 0.5, 0.2)
_RIDGE = 2.0  # in effective children that show no slope


class FeatureMap(NamedTuple):
    """Of each element: asinh(x / unit), standardised."""

    unit: Array
    centre: Array
    inverse_sd: Array

    @classmethod
    def of(cls, x: Array) -> "FeatureMap":
        """From particles `(elements, N)`."""
        unit = jnp.where(x.min(axis=1) >= 0, _NEAR_ZERO * x.mean(axis=1), x.std(axis=1))
        values = jnp.arcsinh(x / (unit := jnp.where(unit > 0, unit, 1.0))[:, None])
        centre, sd = values.mean(axis=1), values.std(axis=1)
        return cls(unit, centre, jnp.where(sd > 1e-5 * jnp.abs(centre), 1 / sd, 0.0))

    def features(self, x: Array) -> Array:
        """Of one flat state."""
        u = jnp.clip((jnp.arcsinh(x / self.unit) - self.centre) * self.inverse_sd, -_REACH, _REACH)
        if len(u) > _MAX_COUPLED:
            return jnp.concatenate([u, u**2 / 2])
        return jnp.stack(
            [*u, *(u[i] * u[j] / 2 for i, j in zip(*np.triu_indices(len(u)), strict=True))]
        )


class ResamplingTwist(Record):
    """For each step, log ψ is the `coefficients` times the features."""

    feature_map: FeatureMap
    coefficients: Array

    def refitted(self, model: Any, state: Any, y: Array) -> "ResamplingTwist":
        """A new pilot would cost more than it gains at nearby parameters."""
        return self

    def moves(self, model: Any, state: Any, plain: Moves) -> Moves:
        """Those of a bootstrap filter, with a look-ahead."""

        def lookahead(x: Array, y: Array, t: Array) -> Array:
            feature_map, coefficients = take((self.feature_map, self.coefficients), t)
            return jnp.sum(
                coefficients * feature_map.features(x.ravel().astype(coefficients.dtype))
            )

        return plain._replace(lookahead=lookahead)

    def log_ratio(self, model: Any, parent: Array | None, x: Array, t: Array) -> Array:
        """The model's own laws make the moves."""
        return jnp.zeros(())


def learn_resampling(pilot: History) -> ResamplingTwist:
    """From a bootstrap filter that resampled at every step."""
    dtype = pilot.log_weights.dtype

    def step(later: Array, given: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        particles, ancestors, log_weights = given
        x = particles.reshape(len(particles), -1).astype(dtype)
        x = jnp.where(jnp.isfinite(log_weights)[:, None], x, x[ancestors[:1]])
        feature_map = FeatureMap.of(x[ancestors].T)
        features = jax.vmap(feature_map.features)(x)
        coefficients = _fit_log_link(features[ancestors], jax.nn.softmax(later))
        return log_weights + features @ coefficients, (feature_map, coefficients)

    given = pilot.particles, pilot.ancestors, pilot.log_weights
    fitted = jax.lax.scan(step, jnp.zeros_like(pilot.log_weights[0]), given, reverse=True)[1]
    return ResamplingTwist(*fitted)


def _fit_log_link(features: Array, shares: Array) -> Array:
    """Poisson's quasi-likelihood, with the intercept taken out. It needs only the right mean."""
    features -= features.mean(axis=0, keepdims=True)
    wanted, ridge = shares @ features, _RIDGE * jnp.sum(shares**2)

    def improve(_: Array, coefficients: Array) -> Array:
        weights = jax.nn.softmax(features @ coefficients)
        gaps = features - (mean := weights @ features)[None]
        hessian = gaps.T @ (weights[:, None] * gaps) + ridge * jnp.eye(len(mean), dtype=mean.dtype)
        whitener = whiten(hessian)
        step = whitener.T @ (whitener @ (wanted - mean - ridge * coefficients))
        trials = coefficients[None] + jnp.asarray(_STEP_SIZES, step.dtype)[:, None] * step[None]
        fits = trials @ wanted - logsumexp(trials @ features.T, axis=1)
        fits -= ridge * jnp.sum(trials**2, axis=1) / 2
        return jnp.where(jnp.isfinite(fits).all(), trials[fits.argmax()], coefficients)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.zeros_like(wanted))

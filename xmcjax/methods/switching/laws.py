"""The law of a switching model's state: a regime, then a normal vector that depends on it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from xmcjax.methods.linalg import factorise
from xmcjax.methods.switching.system import safe_log


class RegimeAndNormal(dist.Distribution):
    """The vector (x, j), where j has probabilities `probs` and x ~ N(means[j], covs[j])."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("_probs", "_means", "_factors")

    def __init__(self, probs: Array, means: Array, covs: Array) -> None:
        self._probs, self._means = jnp.asarray(probs), jnp.asarray(means)
        self._factors = factorise(jnp.asarray(covs))
        super().__init__(event_shape=(self._means.shape[1] + 1,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        n = math.prod(sample_shape)
        regime_key, noise_key = jax.random.split(key)
        regimes = jax.random.categorical(regime_key, safe_log(self._probs), shape=(n,))
        noise = jax.random.normal(noise_key, (n, 1, self._means.shape[1]), self._means.dtype)
        x = self._means[regimes] + jnp.sum(self._factors.lower[regimes] * noise, axis=-1)
        states = jnp.concatenate([x, regimes[:, None].astype(x.dtype)], axis=1)
        return states.reshape(self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:  # type: ignore[override]
        factors, size = self._factors, self._means.shape[1]
        constants = safe_log(self._probs) - (factors.log_det + size * math.log(2 * math.pi)) / 2
        # Singular noise has no density. The methods that need one report the NaN.
        constants = jnp.where(factors.kept.all(), constants, jnp.nan)

        def one(state: Array) -> Array:
            j = regime_of(state, len(self._probs))
            noise = jnp.sum(factors.whitener[j] * (state[:-1] - self._means[j])[None], axis=1)
            log_density = constants[j] - jnp.sum(noise**2) / 2
            return jnp.where(state[-1] == j, log_density, -jnp.inf)

        return jnp.vectorize(one, signature="(d)->()")(value)


def regime_of(state: Array, num_regimes: int) -> Array:
    """The regime that a state's last element names."""
    return jnp.clip(jnp.round(state[-1]), 0, num_regimes - 1).astype(jnp.int32)

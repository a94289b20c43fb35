"""The stable law: draws by Chambers, Mallows and Stuck (1976)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.laws.stable_density import angles, sine, skew_shift, standard_log_density
from xmcjax.runtime.arrays import Real, float_dtype, is_concrete

try:  # as one of distrax's laws, it can be wrapped in the others
    from distrax import Distribution
except Exception:  # distrax loads TensorFlow Probability, which a new JAX can break in any way

    class Distribution:  # type: ignore[no-redef]
        """What `Stable` needs of distrax's base class."""

        def sample(self: Any, *, seed: Array, sample_shape: Any = ()) -> Array:
            shape = tuple(np.atleast_1d(sample_shape).astype(int))
            return self._sample_n(seed, math.prod(shape)).reshape(shape + self.batch_shape)


class Stable(Distribution):
    """The stable law in Nolan's S1 parameterisation; equation (15) of Moussa (2024).

    `alpha` in (0, 2] is the tail index and `beta` in [−1, 1] the skewness. With `alpha = 2` the
    law is normal with variance 2 `scale`². Draws beyond the floating point range are clipped to
    it. `log_prob` is numerical, and serves references and weights.
    """

    def __init__(self, alpha: Real, beta: Real = 0.0, loc: Real = 0.0, scale: Real = 1.0) -> None:
        super().__init__()
        check_shape_parameters(alpha, beta)
        _check("scale", scale, lambda s: s >= 0, "at least 0")
        self.alpha, self.beta, self.loc, self.scale = (
            jnp.asarray(value, float_dtype()) for value in (alpha, beta, loc, scale)
        )

    @property
    def event_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        parameters = self.alpha, self.beta, self.loc, self.scale
        return jnp.broadcast_shapes(*(p.shape for p in parameters))

    def _sample_n(self, key: Any, n: int) -> Array:
        dtype = self.scale.dtype
        # Half a grid step keeps the uniforms off 0 and 1, where the formula has its poles.
        shape, limits = (2, n, *self.batch_shape), jnp.finfo(dtype)
        u, v = jax.random.uniform(key, shape, dtype) + limits.eps / 2
        z = jnp.clip(_standard(self.alpha, self.beta, u, -jnp.log(v)), -limits.max, limits.max)
        return jnp.clip(self._location() + self.scale * z, -limits.max, limits.max)

    def log_prob(self, value: Any) -> Array:
        """The log density, from a table of Zolotarev's integral.

        Args:
            value: where to evaluate it.

        Returns:
            One number for each element.
        """
        z = (value - self._location()) / self.scale
        return standard_log_density(z, self.alpha, self.beta) - jnp.log(self.scale)

    def _location(self) -> Array:
        """At α = 1, scaling a standard draw also shifts it."""
        shift = 2 / math.pi * self.beta * jax.scipy.special.xlogy(self.scale, self.scale)
        return self.loc + jnp.where(self.alpha == 1, shift, 0.0)


def check_shape_parameters(alpha: Real, beta: Real) -> None:
    """Refuse an `alpha` or `beta` for which there is no stable law."""
    _check("alpha", alpha, lambda a: (a > 0) & (a <= 2), "above 0 and at most 2")
    _check("beta", beta, lambda b: np.abs(b) <= 1, "at least -1 and at most 1")


def _standard(alpha: Array, beta: Array, u: Array, w: Array) -> Array:
    """A standard draw from a uniform `u` and an exponential `w`, in logs so that no NaN arises."""
    is_one = alpha == 1
    alpha = jnp.where(is_one, 1.5, alpha)
    length, rest, gap = angles(alpha, beta)
    b, b_supplement = math.pi * u, math.pi * (1 - u)
    cos_theta = sine(b, b_supplement)
    a = jnp.where(u < 0.5, length - b, b_supplement - rest)
    # Reflecting β swaps the ends of the interval, so the negative side has the same form.
    other_gap = angles(alpha, -beta)[2]
    end, end_gap = jnp.where(a > 0, b, b_supplement), jnp.where(a > 0, gap, other_gap)
    first = sine(alpha * jnp.abs(a), end_gap + alpha * end)
    second = sine(alpha * jnp.abs(a) + end, end_gap + (alpha - 1) * end)
    log_norm = 0.5 * jnp.log1p(skew_shift(alpha, beta) ** 2)
    power = (log_norm - jnp.log(cos_theta) + (1 - alpha) * jnp.log(second / w)) / alpha
    general = jnp.sign(a) * first * jnp.exp(power)

    lever = math.pi / 2 * (1 - beta) + beta * b_supplement
    lever = jnp.maximum(lever, jnp.finfo(u.dtype).tiny)
    tan_theta = jnp.cos(b) / cos_theta
    at_one = 2 / math.pi * (lever * tan_theta - beta * jnp.log(math.pi / 2 * w * cos_theta / lever))
    return jnp.where(is_one, at_one, jnp.where(a == 0, 0.0, general))


def _check(name: str, value: Real, valid: Any, wanted: str) -> None:
    if is_concrete(value) and not np.all(valid(np.asarray(value))):
        raise ValueError(f"The stable law's {name} must be {wanted}; got {value}.")

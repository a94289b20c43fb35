"""What the simulated members show of the states that a model allows, and shifts that respect it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from xmcjax.runtime.noise import uniform

_TIED = 0.1  # of unrelated members are equal in an element that takes only a few values
_REACH = 0.9  # of the way to a bound


class Limits(NamedTuple):
    """Of each element: its least and greatest simulated value, and whether all were whole."""

    least: Array
    greatest: Array
    whole: Array

    @classmethod
    def of(cls, x: Array) -> "Limits":
        """From members `(elements, N)`."""
        whole = jnp.all(x == jnp.round(x), axis=1) & (jnp.abs(x).min(axis=1) < 2**22)
        return cls(x.min(axis=1), x.max(axis=1), whole)

    def widened(self, x: Array) -> "Limits":
        new = Limits.of(x)
        ends = jnp.minimum(self.least, new.least), jnp.maximum(self.greatest, new.greatest)
        return Limits(*ends, self.whole & new.whole)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """0 and ±1 count as bounds until a simulation crosses them."""
        least, greatest, xp = self.least, self.greatest, self.least.__array_namespace__()
        within = (least >= -1) & (greatest <= 1) & (greatest - least > 0.5) & ~self.whole
        low = xp.where(least >= 0, 0.0, xp.where(within, -1.0, -xp.inf))
        share = (least >= 0) & (greatest <= 1) & ~self.whole
        high = xp.where(greatest <= 0, 0.0, xp.where(within | share, 1.0, xp.inf))
        return low.astype(least.dtype), high.astype(least.dtype)

    def shift(self, key: Array, x: Array, shifts: Array) -> Array:
        """Shorten a member's whole shift to stay in bounds, so that totals stay conserved."""
        low, high = (bound[:, None] for bound in self.bounds)
        room = jnp.where(shifts < 0, x - low, high - x)
        shifts = jnp.where(room > 0, shifts, 0.0)
        allowed = jnp.where(shifts != 0, _REACH * room / jnp.abs(shifts), 1.0)
        shifts *= jnp.minimum(allowed.min(axis=0, keepdims=True), 1.0)
        rounded = jnp.floor(shifts + uniform(key, (1, x.shape[1])))
        return x + jnp.where(self.whole[:, None], rounded, shifts)


def takes_few_values(x: Array) -> Array:
    """Whether each element is a level, a small count or often at an atom, and so cannot move."""
    return jnp.mean(x == jnp.roll(x, x.shape[1] // 2, axis=1), axis=1) > _TIED

"""Which observations a fit may use: one fixed pattern, or random gaps besides."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.arrays import is_concrete

_LONGEST_RUN = 32


class Gaps(struct.PyTreeNode):
    """The pattern `observed` `(T, series)`, from which a share `rate` is dropped at random."""

    observed: np.ndarray
    rate: float = struct.field(pytree_node=False, default=0.0)

    @property
    def num_steps(self) -> int:
        return len(self.observed)

    def draw(self, key: Array, size: int) -> Array:
        """Masks `(T, series, size)`, or `(T, series, 1)` when all paths share the pattern.

        Each path has its own rate, up to twice `rate`, and its own length of runs. In half of
        the paths, whole rows go missing together.
        """
        observed = jnp.asarray(self.observed)[..., None]
        if not self.rate:
            return observed
        path_key, value_key = jax.random.split(key)
        share, length, together = jax.random.uniform(path_key, (3, 1, 1, size))
        run = (_LONGEST_RUN ** (length**2)).astype(int)
        u = jax.random.uniform(value_key, (*self.observed.shape, size))
        u = jnp.where(together < 0.5, u[:, :1], u)
        start = jnp.arange(self.num_steps)[:, None, None] // run * run
        u = jnp.take_along_axis(u, jnp.broadcast_to(start, u.shape), axis=0)
        return observed & (u >= 2 * self.rate * share)

    def check(self, y: Array) -> Array:
        """Refuse `y` `(..., T, series)` if it has gaps that were not fitted for.

        Under `jit` nothing can be raised, so the result marks each such series.
        """
        concrete = is_concrete(y, self.observed)
        xp = np if concrete else jnp
        missing = xp.isnan(y)
        differs = (missing == xp.broadcast_to(self.observed, y.shape)) & (not self.rate)
        if concrete and differs.any():
            place = tuple(np.argwhere(differs)[0])
            found, fitted = ("missing", "observed") if missing[place] else ("observed", "missing")
            raise ValueError(
                f"y is {found} at step {place[-2]}, which was {fitted} when this was fitted. Fit "
                "it again for these gaps with y=y, or for any gaps with missing_rate=."
            )
        return differs.any(axis=(-2, -1))

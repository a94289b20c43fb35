"""What the grid's filter and smoother return."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float

from xmcjax.core.angles import about_direction
from xmcjax.core.checks import check_levels
from xmcjax.core.marginals import Marginals
from xmcjax.core.values.frames import moments_frame
from xmcjax.core.values.labels import Labels
from xmcjax.methods.grid.recursions import Masses, moments, spacing
from xmcjax.runtime.precision import keeps_digits
from xmcjax.runtime.records import Record

if TYPE_CHECKING:
    import pandas as pd


@keeps_digits
class GridMarginals(Marginals, Record):
    """The law of each `x[t]`: its moments, and its density at the grid's points.

    It is `approximate` if the model's densities were learned.
    """

    mean: Float[Array, "steps 1"]
    cov: Float[Array, "steps 1 1"]
    log_likelihood: Float[Array, ""]
    points: Float[Array, " points"]
    density: Float[Array, "steps points"]
    labels: Labels = struct.field(pytree_node=False, repr=False)
    approximate: bool = struct.field(pytree_node=False, default=False)
    observations: Array | None = struct.field(default=None, repr=False)

    def quantile(self, q: Any) -> Array:
        """Quantiles of the state, `(*q.shape, T, 1)`.

        Args:
            q: a level from 0 to 1, or several.

        Returns:
            The quantiles, with the levels on the first axes.
        """
        check_levels(q)
        points = _each_steps_points(self.points, self.density, self.labels)
        return grid_quantiles(jnp.asarray(q, self.points.dtype), points, self.density)

    def to_frame(self, *, quantiles: Sequence[float] = (0.1, 0.5, 0.9)) -> "pd.DataFrame":
        """As `Paths.to_frame`.

        Args:
            quantiles: their levels, from 0 to 1.

        Returns:
            A frame with a row for each step.
        """
        return moments_frame(self, quantiles)


def marginals(masses: Masses, log_probs: Array, labels: Labels, approximate: bool) -> GridMarginals:
    density = jnp.exp(log_probs) / spacing(masses.points)
    mean, variance = moments(_each_steps_points(masses.points, density, labels), log_probs)
    log_likelihood = masses.log_increments.sum()
    return GridMarginals(
        mean[:, None], variance[:, None, None], log_likelihood, masses.points, density, labels,
        approximate,
    )  # fmt: skip


def _each_steps_points(points: Array, density: Array, labels: Labels) -> Array:
    """`(T, points)`. Those of an angle lie on the turn around that step's mean direction."""
    if not labels.angles:
        return jnp.broadcast_to(points, density.shape)
    return jax.vmap(lambda row: about_direction(points[:, None], row, (0,))[:, 0])(density)


@jax.jit
def grid_quantiles(q: Array, points: Array, density: Array) -> Array:
    """`(*q.shape, T, 1)`, from each step's points and its density there."""

    def scores(shares: Array) -> Array:
        """On the normal scale the distribution function is nearly straight between two points."""
        return ndtri(jnp.clip(shares, 1e-12, 1 - jnp.finfo(shares.dtype).eps))

    def at_step(points: Array, row: Array) -> Array:
        order = jnp.argsort(points)
        points, row = points[order], row[order]
        return jnp.interp(scores(q), scores((row.cumsum() - row / 2) / row.sum()), points)

    return jax.vmap(at_step, out_axes=-1)(points, density)[..., None]

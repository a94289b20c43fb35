"""What `xj.filter` returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from flax import struct
from jax import Array
from jaxtyping import Float

from xmcjax.core.checks import check_levels
from xmcjax.core.marginals import Marginals
from xmcjax.core.values.frames import make_frame, moments_frame, quantile_columns
from xmcjax.core.values.labels import Labels
from xmcjax.methods.kalman.moments import Normals
from xmcjax.methods.online import OnlineFilter, Steps
from xmcjax.runtime.arrays import is_concrete
from xmcjax.runtime.records import Record
from xmcjax.xmc.pipeline.identity import Identity

if TYPE_CHECKING:
    import pandas as pd


class FilterMemory(Record):
    """What a filter needs to go on.

    Attributes:
        states: the filter's own, after each number of steps in `stops`. The last is that of y.
        options: the method as it was typed, or with no options if it was a default.
        density: of the observation, if it was learned and holds at any state.
    """

    model: Identity
    states: tuple[Any, ...]
    stops: tuple[int, ...] = struct.field(pytree_node=False)
    options: str = struct.field(pytree_node=False)
    density: Any


class FilteredStates(Marginals, Record):
    """The law of each `x[t]` given y up to step t. `xj.save` and `xj.forecast` take it.

    Attributes:
        observations: the series.
        method: the name of the method that ran.
        approximate: whether it rests on a learned density, an ensemble or a fit.
        resumed_at: the first step that this call ran. The earlier ones are those of `resume=`.
    """

    steps: Steps
    observations: Array
    source: OnlineFilter
    memory: FilterMemory | None  # there is none under `jit`
    labels: Labels = struct.field(pytree_node=False)
    method: str = struct.field(pytree_node=False)
    approximate: bool = struct.field(pytree_node=False)
    resumed_at: int = struct.field(pytree_node=False)

    @property
    def mean(self) -> Float[Array, "steps state"]:
        """Of the flattened state."""
        return self.steps["mean"]

    @property
    def cov(self) -> Float[Array, "steps state state"] | None:
        """None under XMC and a large localised ensemble, which give only means and quantiles."""
        return self.steps.get("cov")

    @property
    def log_terms(self) -> Float[Array, " steps"] | None:
        """log p(y[t] | y[:t]) for each t. Under a diffuse start, only their sum is a density's."""
        return self.steps.get("log_term")

    @property
    def log_likelihood(self) -> Any:
        """log p(y), or the method's estimate of it; None under XMC."""
        if (terms := self.log_terms) is None:
            return None
        return np.asarray(terms, np.float64).sum() if is_concrete(terms) else terms.sum()

    def quantile(self, q: Any) -> Array:
        """Quantiles of each state element, `(*q.shape, T, dx)`.

        Args:
            q: one or several of the levels that `xj.filter` was given; under `Kalman`, any.

        Returns:
            The quantiles, with the levels on the first axes.
        """
        if self.source.is_normal:
            return Normals(self.mean, self.steps["cov"]).quantile(q)
        check_levels(q)
        found = np.isclose(np.asarray(q)[..., None], self.source.levels)
        if not found.any(axis=-1).all():
            raise ValueError(
                f"This filter kept only the quantiles at {list(self.source.levels)}. Filter with "
                f"quantiles={np.ravel(q).round(10).tolist()}."
            )
        return self.steps["quantiles"].swapaxes(0, 1)[found.argmax(axis=-1)]

    def to_frame(self, *, quantiles: Sequence[float] | None = None) -> "pd.DataFrame":
        """The mean, standard deviation and quantiles at each step, on the index of y.

        Args:
            quantiles: their levels; by default those that `xj.filter` was given.

        Returns:
            A frame with a row for each step.
        """
        levels = self.source.levels if quantiles is None else quantiles
        if self.cov is None:
            return make_frame({"mean": self.mean} | quantile_columns(self, levels), self.labels)
        return moments_frame(self, levels)

    def __repr__(self) -> str:
        shape, note = getattr(self.mean, "shape", None), ", approximate" * self.approximate
        return f"FilteredStates(mean of shape {shape}, by {self.method}{note})"

    def _has_quantiles(self) -> bool:
        return self.source.is_normal or len(self.source.levels) > 1 or self.cov is None

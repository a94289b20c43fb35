"""A fitted simulation smoother."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.arrays import float_dtype, is_concrete
from xmcjax.core.checks import check_count, check_key
from xmcjax.core.errors import UnsupportedModelError, warn
from xmcjax.core.paths import Paths
from xmcjax.core.series import Labels, as_series, conform
from xmcjax.xmc.gaps import Gaps
from xmcjax.xmc.report import Report
from xmcjax.xmc.typical import Typical


class Sampler(struct.PyTreeNode):
    """Draws smoothed paths without refitting. `xj.fit_sampler` makes one; `report` describes it.

    Its methods compose with `jit`, `vmap` and `scan`. Values cannot be checked there, so a series
    with gaps that it was not fitted for gives NaN in place of the error.
    """

    report: Report
    conditionals: Any
    gaps: Gaps
    typical: Typical
    focus_on: np.ndarray | None
    has_density: bool = struct.field(pytree_node=False)
    observation_shape: tuple[int, ...] = struct.field(pytree_node=False)
    whole_observations: bool = struct.field(pytree_node=False)

    def sample(self, key: Array, y: Any, *, num_draws: int = 1000) -> Paths:
        """Draw paths by backward sampling; Algorithm 1 of Moussa (2024)."""
        check_key(key)
        num_draws = check_count("num_draws", num_draws)
        values, labels, unfitted = self._check(y)
        states, log_density = self.conditionals.draw(key, values, num_draws)
        if not is_concrete(unfitted):
            log_density = jnp.where(unfitted, jnp.nan, log_density)
            if jnp.issubdtype(states.dtype, jnp.floating):
                states = jnp.where(unfitted, jnp.nan, states)
        if is_concrete(log_density) and not np.isfinite(log_density).all():
            raise ValueError(
                "Some draws overflowed. Check that y is in the model's unit and holds no stray "
                "value, or enable float64."
            )
        observations = values.reshape(len(values), *self.observation_shape)
        density = log_density if self.has_density else None
        return Paths(states, density, observations=observations, labels=labels)

    def log_prob(self, states: Any, y: Any) -> Array:
        """The log density under the sampler of paths `(D, T, *state_shape)`, or of one path."""
        coding = self.conditionals.design.coding
        if not self.has_density:
            raise UnsupportedModelError(
                "This sampler's paths have no density: an element of the state is fixed exactly "
                "by the others, or the estimator gives only draws."
            )
        if any(element.whole for element in coding.elements):
            raise UnsupportedModelError(
                "A state of counts is drawn by rounding, so its mass is not known in closed form. "
                "Use the log_density of the drawn paths, which gives valid importance weights."
            )
        values, _, unfitted = self._check(y)
        states, shape = jnp.asarray(states), (len(values), *coding.shape)
        if shape not in (states.shape, states.shape[1:]):
            raise ValueError(
                f"states has shape {states.shape}, but a path has shape {shape}. Pass one path, "
                "or several along a first axis."
            )
        total = self.conditionals.log_prob(states.reshape(-1, *shape), values).sum(axis=0)
        return jnp.where(unfitted, jnp.nan, total[0] if states.shape == shape else total)

    def __repr__(self) -> str:
        return f"Sampler(for {self.gaps.num_steps} steps)\n{self.report}"

    def _check(self, y: Any) -> tuple[Array, Labels, Array]:
        """`y` as `(T, series)`, its labels, and whether it has gaps that were not fitted for."""
        values, labels = as_series(y)
        if len(values) != self.gaps.num_steps:
            raise ValueError(
                f"y has {len(values)} steps, but the sampler was fitted for {self.gaps.num_steps}. "
                "Fit one for this length, or use jax.vmap for a batch of series."
            )
        dtype = jnp.int32 if self.whole_observations else float_dtype()
        values = conform(values, jax.ShapeDtypeStruct(self.observation_shape, dtype))
        values = values.reshape(len(values), math.prod(self.observation_shape))
        unfitted = self.gaps.check(values)
        if is_concrete(values, self.typical):
            if self.focus_on is None:
                self.typical.check(np.asarray(values))
            elif not np.allclose(values, self.focus_on, rtol=1e-5, atol=0, equal_nan=True):
                warn(
                    "The sampler was focused on another series, and is unreliable for this one. "
                    "Fit it with this y, or for any series with num_steps= in place of y=."
                )
        return values, labels, unfitted

"""The filter on a grid, one row at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.core.angles import about_direction
from xmcjax.core.errors import MethodFailedError
from xmcjax.core.shapes import angles, state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.methods.grid.marginals import grid_quantiles
from xmcjax.methods.grid.placement import MAX_EDGE_MASS
from xmcjax.methods.grid.recursions import filter_step, moments, spacing
from xmcjax.methods.online import OnlineFilter, Stepper, Steps
from xmcjax.methods.resampling import shuffled_indices

_MAX_LOST_MASS = 1e-3  # of a prediction, which leaves the grid or falls between its points


class GridFilter(OnlineFilter):
    """The state holds the log probability of each of the `points`."""

    points: Array

    def start(self, model: Any, y: Array) -> dict:
        return {"log_probs": np.zeros(len(self.points), y.dtype)}

    def stepper(self, key: Array, model: Any, y: Array, first: Array) -> Stepper:
        circular, width = angles(model, 1).state, spacing(self.points)

        def step(key: Array, state: dict, t: Array) -> tuple[dict, Steps]:
            rows = y[t - 1 - first], y[t - first]
            predicted, joint = filter_step(model, self.points, state["log_probs"], t, *rows)
            log_probs = joint - (term := logsumexp(joint))
            probs = jnp.exp(log_probs)
            points = about_direction(self.points[:, None], probs, circular).T
            mean, variance = moments(points, log_probs[None])
            levels = jnp.asarray(self.levels, probs.dtype)
            fits = (
                (jnp.abs(logsumexp(predicted)) < _MAX_LOST_MASS)
                & (jnp.maximum(probs[0], probs[-1]) <= MAX_EDGE_MASS)
                & (variance[0] > width**2)
            )
            report = {
                "mean": mean,
                "cov": variance[None],
                "quantiles": grid_quantiles(levels, points, probs[None])[:, 0],
                "log_term": term,
                "fits": fits,
            }
            return {"log_probs": log_probs}, report

        return step

    def check(self, model: Any, steps: Steps, labels: Labels, first_new: int) -> None:
        if (unfit := np.flatnonzero(~steps["fits"][first_new:])).size:
            raise MethodFailedError(
                f"At {labels.step(first_new + unfit[0])}, the grid from {self.points[0]:g} to "
                f"{self.points[-1]:g} is too narrow or too coarse. Set Grid(bounds=, num_points=)."
            )

    def draw(self, key: Array, model: Any, state: dict, count: int) -> Array:
        key, spread_key = jax.random.split(key)
        cells = shuffled_indices(key, state["log_probs"], count)
        # A cell beside one of no mass may reach beyond the state's support, so its draws stay put.
        possible = jnp.pad(jnp.isfinite(state["log_probs"]), 1)
        offsets = spacing(self.points) * (jax.random.uniform(spread_key, (count,)) - 0.5)
        drawn = self.points[cells] + (possible[:-2] & possible[2:])[cells] * offsets
        return drawn.reshape(count, *state_spec(model, 1).shape)

    def state_size(self, state: dict) -> int:
        return 1

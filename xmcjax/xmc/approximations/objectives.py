"""What the outputs of a predictor's network mean, and the loss that trains them."""

import dataclasses
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from xmcjax.xmc.approximations.task import Task

_LOG_LOSS_UNIT = 2.0  # expected losses span many orders of magnitude


class Objective(Protocol):
    """What a network's outputs mean. It is hashable, and its arrays have rows last."""

    @property
    def weighted(self) -> bool:
        """Whether the later half of the outputs only weigh the rows."""
        ...

    def initial_outputs(self, num_targets: int) -> tuple[float, ...]: ...

    def targets(self, key: Array, x: Array, y: Array) -> tuple[Array, Any]:
        """From paths `(T, ·, N)`: the numeric targets, and whatever else `losses` needs."""
        ...

    def losses(self, outputs: Array, z: Array, scale: Array, rest: Any) -> Array:
        """Each row's loss, for targets `z` in units of `scale`."""
        ...


@dataclasses.dataclass(frozen=True)
class Points:
    """Means and quantiles.

    If `weighted`, further outputs learn the log of each row's expected loss, by which its loss is
    divided. The weights depend on the covariates alone, so the best prediction is the same, but
    a few very uncertain rows no longer drown the others.
    """

    task: Task
    weighted: bool = False

    def initial_outputs(self, num_targets: int) -> tuple[float, ...]:
        starts = [ndtri(level or 0.5) / 2 for level in self.task.levels]
        return tuple(np.repeat(starts + [0.0] * len(starts) * self.weighted, num_targets).tolist())

    def targets(self, key: Array, x: Array, y: Array) -> tuple[Array, None]:
        return self.task.select(x), None

    def losses(self, outputs: Array, z: Array, scale: Array, rest: None) -> Array:
        outputs = outputs.reshape(-1, *z.shape)
        if not self.weighted:
            return self.task.losses((z[None] - outputs) * scale[None])
        estimates, log_losses = jnp.split(outputs, 2)
        log_losses = jnp.maximum(_LOG_LOSS_UNIT * log_losses, -20.0)
        losses = jnp.stack(self.task.each_loss(z[None] - estimates))
        power = 1 + self.task.levels.count(None) / len(self.task.levels)
        units = power * jnp.log(jnp.where(scale > 0, scale, 1.0)).mean(axis=0)
        return jnp.mean(losses * jnp.exp(-log_losses) + log_losses - 1, axis=(0, 1)) + units

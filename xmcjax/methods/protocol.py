"""What `xj.smooth` asks of a method."""

from typing import Protocol, runtime_checkable

from jax import Array

from xmcjax.core.model import Model
from xmcjax.core.paths import Paths


@runtime_checkable
class Method(Protocol):
    """A way to draw smoothed paths: a frozen dataclass of options with one verb."""

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        """Draw paths for a checked model and a checked series `(T, *observation_shape)`.

        Raises `UnsupportedModelError`, naming what is missing, for a model that it cannot serve.
        """
        ...

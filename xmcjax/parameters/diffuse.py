"""How many elements of a model's first state are diffuse."""

from typing import Any

import jax

from xmcjax.methods.kalman.forms import is_linear, linear_system
from xmcjax.parameters.panel import Stack, longest


def count_diffuse(model: Any, data: Any) -> int:
    """The elements of the first state that have a flat prior, over all series."""
    found: list[int] = []

    def look(model: Any, y: Any) -> None:
        if is_linear(model):
            found.extend(linear_system(model, y.reshape(len(y), -1)).diffuse)
        elif hasattr(model, "noiseless_form"):
            found.extend(model.noiseless_form().system().diffuse)

    jax.eval_shape(look, model, longest(data))
    return len(Stack.of(data).y) * len(found)

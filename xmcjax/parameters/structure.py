"""What a model's structure allows, by which estimation and MCMC choose their methods."""

from typing import Any

import jax

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.methods.kalman.forms import is_linear, linear_system
from xmcjax.parameters.panel import Stack, longest


def suits_spdk(model: Any, data: Any) -> bool:
    """Whether the state is linear and Gaussian, and every series has the densities it needs."""
    from xmcjax.methods.spdk.state import require_linear_state  # it is large

    try:
        for y in Stack.of(data).y:
            require_linear_state(model, y)
    except UnsupportedModelError:
        return False
    return True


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

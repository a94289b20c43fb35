"""How many elements of a model's first state are diffuse."""

import functools
from typing import Any

import jax

from xmcjax.core.panels.stack import Stack
from xmcjax.methods.kalman.forms import is_linear, linear_system
from xmcjax.parameters.panel import longest
from xmcjax.runtime.pytrees import leaf_spec


def count_diffuse(model: Any, data: Any) -> int:
    """The elements of the first state that have a flat prior, over all series."""
    leaves, structure = jax.tree.flatten((model, longest(data)))
    return len(Stack.of(data).y) * _count(structure, tuple(map(leaf_spec, leaves)))


@functools.lru_cache(maxsize=256)  # the trace takes as long as several steps of a search
def _count(structure: Any, specs: tuple) -> int:
    found: list[int] = []

    def look(model: Any, y: Any) -> None:
        if is_linear(model):
            found.extend(linear_system(model, y.reshape(len(y), -1)).diffuse)
        elif hasattr(model, "noiseless_form"):
            found.extend(model.noiseless_form().system().diffuse)

    jax.eval_shape(look, *structure.unflatten([jax.ShapeDtypeStruct(*spec) for spec in specs]))
    return len(found)

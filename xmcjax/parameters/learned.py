"""The one density that a particle filter needs, learned for parameters that are to vary."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from xmcjax.core.checks import check_model
from xmcjax.core.density import require_densities
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import LEARNED, StateSpaceModel, own_model
from xmcjax.core.panels.stack import Stack
from xmcjax.core.values.labels import Labels
from xmcjax.parameters.panel import longest
from xmcjax.parameters.roles import read_by
from xmcjax.runtime.arrays import float_dtype

_LAW = ("observation",)
_MAX_SERIES = 8  # of a panel, near which the density is learned


def needs_learning(model: StateSpaceModel, data: Any) -> bool:
    """Whether the observation lacks a density, or the marginal one that a gap calls for."""
    try:
        for y in Stack.of(data).y:
            require_densities(model, y, "", _LAW)
    except UnsupportedModelError:
        return True
    return False


def learn_observation(
    key: Array,
    model: StateSpaceModel,
    data: Any,
    draws: Mapping[str, Any],
    labels: Labels | None = None,
) -> StateSpaceModel:
    """Near the data at the model's own values, and over the `draws` of those fields that need it.

    A field that only shifts or scales the law needs none, and the density then holds for any value.
    """
    from xmcjax.densities.learning import learn_laws  # here, since it is large

    stack, y, labels = Stack.of(data), longest(data), labels or Labels()
    model = check_model(jax.device_get(own_model(model)), len(y))
    chosen = np.unique(np.linspace(0, len(stack.y) - 1, _MAX_SERIES).astype(int))
    others = [(stack.model_of(model, i), stack.y[i]) for i in chosen if len(stack.y) > 1]
    learned = learn_laws(key, model, y, labels, _LAW, {}, others)
    if not draws.keys().isdisjoint(getattr(learned, LEARNED)["ranges"]):
        # A network then gives the shape, and must be told of every field that the law reads.
        names = read_by("observation", model, [name for name in draws if "." not in name], len(y))
        held = {name: np.asarray(draws[name], float_dtype()) for name in draws if name in names}
        learned = learn_laws(key, model, y, labels, _LAW, held, others)
    if stack.inputs and getattr(learned, LEARNED)["densities"]["observation"].networks is not None:
        raise UnsupportedModelError(
            f"The series of this panel have their own {', '.join(stack.inputs)}, which one learned "
            f"density of {type(model).__name__}.observation cannot follow. Give that law a density."
        )
    return learned

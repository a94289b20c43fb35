"""A posterior's draws of the parameters, with its paths if they hold for this model and series."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from xmcjax.core.model import Model, StateSpaceModel, TimeVarying
from xmcjax.core.panels.stack import Stack
from xmcjax.core.paths import flattened
from xmcjax.methods.kalman.forms import is_linear
from xmcjax.parameters.panel import each_paths
from xmcjax.runtime.arrays import is_concrete, same_values
from xmcjax.runtime.precision import require_float64


class Draws(NamedTuple):
    """The fields that differ between draws, and the states that go with them, if any are known."""

    params: dict[str, Any]
    states: Array | None
    approximate: bool


def of_posterior(
    key: Array, posterior: Any, method: Any, model: Model, y: Array, count: int
) -> Draws:
    """Of which none comes twice before all have come.

    The posterior's paths are left out unless they were drawn for this very series and model.
    """
    if not all(hasattr(posterior, name) for name in ("params", "paths", "path_index")):
        raise TypeError(
            f"posterior must come from xj.sample_posterior; got {type(posterior).__name__}."
        )
    if method is not None:
        raise ValueError("A posterior brings its own paths, so method= would go unused. Drop it.")
    if hasattr(getattr(posterior, "_aside", None), "units"):
        raise ValueError(
            "The posterior has draws for each unit of a panel, so y must be an xj.Panel. For one "
            "unit alone, pass xj.Panel({name: series})."
        )
    if unknown := [name for name in posterior.params if name not in vars(model)]:
        raise ValueError(
            f"The posterior has draws of {unknown[0]}, which is no field of "
            f"{type(model).__name__}. Pass the model that it was drawn for."
        )
    if any(draws.dtype == np.float64 for draws in posterior.params.values()):
        require_float64()
    paths = _paths_for(posterior, model, y)
    usable, size = paths is not None, len(next(iter(posterior.params.values())))
    index = np.asarray(posterior.path_index) if usable else np.arange(size)
    chosen = np.asarray(jax.random.permutation(key, len(index)))[np.arange(count) % len(index)]
    params = {name: np.asarray(a)[index[chosen]] for name, a in posterior.params.items()}
    return Draws(params, paths and flattened(paths).states[chosen], posterior.approximate)


def _paths_for(posterior: Any, model: Model, y: Array) -> Any:
    """None if it has no paths for this series and model."""
    differences, own = [], getattr(getattr(posterior, "_aside", None), "member", None)
    for member, paths in enumerate(each_paths(posterior.paths)):
        if own in (None, member) and same_values(paths.observations, y):
            if (found := _model_difference(posterior, member, model, len(y))) is None:
                return paths
            differences.append(found)
    if differences and isinstance(model, StateSpaceModel) and not is_linear(model):
        raise ValueError(
            f"{differences[0]}, so its paths do not hold for this model. Pass the model that it "
            "was drawn for, or call xj.sample_posterior for this one."
        )
    return None  # those of a linear model are drawn anew, for each value of the parameters


def _model_difference(posterior: Any, member: int, model: Model, num_steps: int) -> str | None:
    """How `model` differs from that of one of the posterior's series, over its steps."""
    if (origin := getattr(getattr(posterior, "checkpoint", None), "origin", None)) is None:
        return None
    kept, inputs = origin.model.values, Stack.of(posterior._aside.data).inputs
    for name in (name for name in vars(model) if name in kept and name not in origin.free):
        field = getattr(model, name)
        if not is_concrete(field):
            return f"{type(model).__name__}.{name} is traced, and may differ from the posterior's"
        varying = isinstance(field, TimeVarying)
        values = field.values if varying else field
        has_rows = isinstance(values, np.ndarray | Array) and values.ndim and values.size
        if name in inputs and not np.ndim(values):  # a number of this unit's own
            if not same_values(values, inputs[name][member]):
                return f"{type(model).__name__}.{name} is not as it was in the posterior"
            model = model.replace(**{name: kept[name].reshape(())})
        if not has_rows or kept[name].size % values[0].size:
            continue
        # An input may go on beyond y, with other values there, and may differ within a panel.
        then = kept[name].reshape(-1, *values.shape[1:])
        own = jax.tree.leaves(inputs[name])[0][member] if name in inputs else then
        used = num_steps if varying or name in inputs else max(len(own), num_steps)
        used -= name in getattr(model, "between_steps", ())
        if same_values(values[:used], own[:used]):
            model = model.replace(**{name: TimeVarying(then) if varying else then})
        elif name in inputs:
            return f"{type(model).__name__}.{name} is not as it was in the posterior"
    return origin.model.difference(model, origin.free, "in the posterior")

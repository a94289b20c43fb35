"""Which laws read each field, and so what the elements of a field are called."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xmcjax.core.matching import _axes, is_of_y
from xmcjax.core.model import Model, StateSpaceModel, draw_observation, draw_transition
from xmcjax.core.panels.panel import Panel
from xmcjax.core.shapes import state_spec
from xmcjax.core.values.labels import names_of
from xmcjax.parameters.free import get, with_values
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.hoisting import used_arguments


def read_by(law: str, model: StateSpaceModel, names: Iterable[str], num_steps: int) -> set[str]:
    """Those of the named fields on which the "transition" or the "observation" may depend."""
    names, spec = list(names), state_spec(model, num_steps)

    def draw(*values: Any) -> Any:
        given = with_values(model, dict(zip(names, values, strict=True))), x, jnp.int32(0)
        key = jax.random.key(0)  # any key serves the trace
        if law == "observation":
            return draw_observation(key, *given)
        return draw_transition(key, *given, None)

    x = jnp.zeros(spec.shape, spec.dtype)
    used = used_arguments(draw, *(np.asarray(get(model, name), float_dtype()) for name in names))
    return {name for name, is_used in zip(names, used, strict=True) if is_used}


def axis_names(
    given: Model, checked: Model, name: str, columns: tuple[str, ...], num_steps: int
) -> list[tuple[str, ...]]:
    """For each axis of a field, its own labels, or the columns of y if it runs over them."""
    shape = np.shape(get(checked, name))
    if axes := _axes(getattr(given, name, None)):
        return [names_of(axis) for axis in axes]
    names: list[tuple[str, ...]] = [()] * len(shape)
    if len(columns := names_of(columns)) < 2 or shape[:1] != (len(columns),):
        return names
    if declared := getattr(checked, "_by_column", None):
        return [columns] * declared.get(name, 0) + names[declared.get(name, 0) :]
    of_y = is_of_y(name) or (
        isinstance(checked, StateSpaceModel)
        and not name.startswith(("initial", "transition"))
        and read_by("observation", checked, [name], num_steps)
        and not read_by("transition", checked, [name], num_steps)
    )
    if of_y:
        names[0] = columns
        if shape[1:] == shape[:1] and name.endswith(("cov", "correlation")):
            names[1] = columns
    return names


def unit_axis_names(panel: Any) -> list[tuple[str, ...]]:
    """Those of the axis that runs over a panel's units."""
    return [tuple(map(str, panel._names()))] if isinstance(panel, Panel) else []


def element_label(name: str, index: tuple[int, ...], axes: Any = None) -> str:
    """Such as `sigma`, `b[2]` or `loadings[gdp, 0]`."""
    axes = axes or [()] * len(index)
    parts = (str(names[i] if names else i) for i, names in zip(index, axes, strict=True))
    return f"{name}[{', '.join(parts)}]" if index else name

"""A model with learned densities: a subclass of the user's, under the same name."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.errors import warn
from xmcjax.core.laws import Law, Learned, draw
from xmcjax.core.model import LEARNED, StateSpaceModel, own_model, transition_law
from xmcjax.core.values.layout import flat
from xmcjax.densities import folding
from xmcjax.densities.density import Density, Given
from xmcjax.densities.rows import anchors, law_of
from xmcjax.runtime.arrays import float_dtype, full_precision, is_concrete
from xmcjax.runtime.pytrees import cast_floats


def with_densities(
    model: StateSpaceModel,
    densities: dict[str, Density],
    ranges: dict[str, Any] | None = None,
    prior: tuple[str, ...] = (),
) -> StateSpaceModel:
    """`model` with these densities for its laws.

    `ranges` hold the least and greatest values `(2, ...)` of the fields that the densities do not
    follow beyond them. `prior` names those that they read.
    """
    plain = own_model(model)
    learned = {"densities": densities, "ranges": ranges or {}, "prior": dict.fromkeys(prior)}
    cls: Any = type(plain)
    return _subclass(cls)(**_fields(plain), **{LEARNED: learned})


def require_free(model: Any, names: Iterable[str]) -> None:
    """Refuse to vary a field that a learned density holds for at one value alone."""
    learned = getattr(model, LEARNED, {"ranges": {}, "prior": {}})
    if fixed := [n for n in names if n in learned["ranges"] and n not in learned["prior"]]:
        raise ValueError(
            f"The densities of {type(model).__name__} were learned for one value of "
            f"{', '.join(fixed)}. Learn them with a prior= on every field that is to vary."
        )


def check_ranges(model: Any, values: Mapping[str, Any], most_outside: float = 0.0) -> None:
    """Warn of values of fields, or draws of them, for which the densities were not learned."""
    for name, (low, high) in getattr(model, LEARNED, {"ranges": {}})["ranges"].items():
        if name not in values or not is_concrete(values[name], low):
            continue
        draws = np.reshape(values[name], (-1, np.size(low)))
        inside = (draws >= np.ravel(low)) & (draws <= np.ravel(high))
        if np.mean(~inside.all(axis=1)) > most_outside:
            warn(
                f"The densities of {type(model).__name__} were not learned for this value of "
                f"{name}, and are unreliable there. Learn them with a prior= that covers it.",
                once=len(draws) == 1,
            )


def _fields(model: StateSpaceModel) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(model) if field.init)
    return {name: getattr(model, name) for name in names if name != LEARNED}


@functools.cache
def _subclass(cls: Any) -> Any:
    def validate(self: Any) -> None:
        cls.validate(self)
        check_ranges(self, _fields(self))

    members = {
        "__annotations__": {LEARNED: Any},
        LEARNED: dataclasses.field(default=None, kw_only=True, repr=False),
        "__module__": cls.__module__,
        "__qualname__": cls.__qualname__,
        "__doc__": cls.__doc__,
        "initial": lambda self: _law(self, "initial"),
        "transition": lambda self, x, t, y=None: _law(self, "transition", *_flat(self, x, t, y)),
        "observation": lambda self, x, t: _law(self, "observation", *_flat(self, x, t)),
        "_flat_law": _law,
        "validate": validate,
    }
    return type(cls.__name__, (cls,), members)


def _flat(model: StateSpaceModel, x: Any, t: Any, y: Any = None) -> tuple:
    layouts = model._layouts(0)
    return flat(x, layouts.state, 0), t, flat(y, layouts.observation, 0)


def _law(model: StateSpaceModel, name: str, x: Any = None, t: Any = 0, y: Any = None) -> Law:
    learned, plain = getattr(model, LEARNED), own_model(model)
    x, density = jnp.zeros(0) if x is None else x, learned["densities"].get(name)
    if density is None and name == "transition":
        return transition_law(plain, x, t, y)
    law = law_of(plain, name, x, t, y)
    if density is None:
        return law

    @full_precision
    def evaluate(function: Callable, value: Array, partly: bool) -> Array:
        dtype, drawn = float_dtype(), None
        own = cast_floats(jax.tree.map(jnp.asarray, density), dtype)
        if density.num_anchors:
            drawn = own.anchors(_anchors(plain, name, (x, t, y), density).astype(dtype)[..., None])
        fields = [jnp.ravel(getattr(model, field)) for field in sorted(learned["prior"])]
        x_column, field_column = (
            jnp.concatenate([jnp.zeros(0), *parts]).astype(dtype)[:, None]
            for parts in ([jnp.ravel(x)], fields)
        )
        row = jnp.ravel(value).astype(dtype)
        given = Given(x_column, field_column, jnp.reshape(t, 1), drawn)
        return function(own, ~jnp.isnan(row) if partly else None, (given, row[:, None]))[..., 0]

    shape = jax.eval_shape(lambda: draw(jax.random.key(0), law)).shape
    log_density, terms = (functools.partial(evaluate, f) for f in (folding.log_prob, folding.terms))
    return Learned(lambda key: draw(key, law), log_density, terms, shape)


def _anchors(model: StateSpaceModel, name: str, given: tuple, density: Density) -> Array:
    """In the precision of the fit, since another turns the same keys into other noise."""
    if density.dtype == float_dtype().name:
        return anchors(law_of(model, name, *given), density.num_anchors)
    with jax.enable_x64(density.dtype == "float64"):
        model, (x, t, y) = cast_floats(jax.tree.map(jnp.asarray, (model, given)), density.dtype)
        return anchors(law_of(model, name, x, t.astype(jnp.int32), y), density.num_anchors)

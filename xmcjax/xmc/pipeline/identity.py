"""Which model a fit or a run of chains belongs to."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.checks import check_model
from xmcjax.core.identity import laws_for_file, tracing_environment
from xmcjax.core.model import LEARNED, Model
from xmcjax.runtime.arrays import is_concrete, same_values
from xmcjax.runtime.pytrees import ordered_leaves
from xmcjax.runtime.records import Record

FIELD_ROUNDINGS = 2  # by which a field may differ, if another machine has computed it
_PLAIN = bool, int, float, str


class Identity(Record):
    """What a file keeps of a model, to tell it from any other.

    Attributes:
        name: of its class.
        static: its static fields that are plain values.
        values: each other field, as one flat array.
        laws: the hash of each law, which a ready-made model does not need. It is None in a file
            of a format that did not record them.
        environment, num_steps: where the laws were traced, and for which length.
    """

    name: str = struct.field(pytree_node=False)
    static: tuple[tuple[str, Any], ...] = struct.field(pytree_node=False)
    values: dict[str, np.ndarray]
    laws: tuple[tuple[str, str], ...] | None = struct.field(pytree_node=False)
    environment: str | None = struct.field(pytree_node=False)
    num_steps: int | None = struct.field(pytree_node=False)

    def check(self, model: Model, free: Collection[str] = ()) -> Model:
        """The checked `model`, unless it is seen to differ from this one outside `free`."""
        if hasattr(model, "_start_as_in") and self.name == type(model).__name__:
            model = model._start_as_in(self.values, free)  # type: ignore[attr-defined]
        model = check_model(model, 1)
        if type(model).__name__ != self.name:
            raise ValueError(
                f"This was fitted for a {self.name}, not a {type(model).__name__}. Fit it again "
                "for this model."
            )
        for name, values in flat_fields(model).items():
            if name in free and values.size != (size := np.size(self.values.get(name, ()))):
                raise ValueError(
                    f"{self.name}.{name} has {values.size} elements, but had {size} in the fit. "
                    "Pass one model of the same shape, or use jax.vmap for several."
                )
        if found := self.difference(model, free, "in the fit"):
            raise ValueError(
                f"{found}. Fit it again for this model. A fit serves other values of a real field "
                "only if it is named in prior=."
            )
        return model

    def difference(self, model: Model, free: Collection[str], where: str) -> str | None:
        """A sentence on the first way in which a checked model differs outside `free`, if any.

        `where` says what this identity belongs to, as "in the fit" does.
        """
        if type(model).__name__ != self.name:
            return f"The model is a {type(model).__name__}, not a {self.name} as {where}"
        static = dict(self.static)
        for name, value in _static_fields(model):
            if name in static and value != static[name]:
                return f"{self.name}.{name} is {value!r}, not {static[name]!r} as {where}"
            if name not in static and type(value) in _PLAIN:
                return f"{self.name}.{name} is {value!r}, which it was not {where}"
        fields = flat_fields(model)
        for name in (name for name in {**fields, **self.values} if name not in free):
            values, kept = fields.get(name, np.empty(0)), self.values.get(name, np.empty(0))
            if values.shape == kept.shape:
                if not is_concrete(values, kept) or same_values(
                    values, kept, roundings=FIELD_ROUNDINGS
                ):
                    continue
                if values.size == 1:
                    now, then = (_as_typed(a[0]) for a in (values, kept))
                    return f"{self.name}.{name} is {now}, not {then} as {where}"
            return f"{self.name}.{name} is not as it was {where}"
        if law := self._changed_law(model):
            return (
                f"{self.name}.{law} is not as it was {where}: its code, or a value outside the "
                "model that it reads, has changed"
            )
        return None

    def _changed_law(self, model: Model) -> str | None:
        if self.laws is None or self.num_steps is None:
            return None
        kept, laws = dict(self.laws), dict(laws_for_file(model, self.num_steps))
        if kept and laws and self.environment != tracing_environment():
            return None  # the same laws trace differently there, so the fields must decide
        return next((name for name in {**laws, **kept} if laws.get(name) != kept.get(name)), None)


def identify(model: Model, num_steps: int) -> Identity:
    """The identity of a checked model."""
    values = {name: np.array(value) for name, value in flat_fields(model).items()}
    traced = laws_for_file(model, num_steps), tracing_environment(), num_steps
    return Identity(type(model).__name__, _static_fields(model), values, *traced)


def _static_fields(model: Model) -> tuple[tuple[str, Any], ...]:
    """Flags, numbers, strings and tuples of them by their values, and functions by their names."""
    fields = (f for f in dataclasses.fields(model) if not f.metadata.get("pytree_node", True))
    values = ((f.name, getattr(model, f.name)) for f in fields)
    named = ((name, getattr(value, "__name__", value)) for name, value in values)
    return tuple(pair for pair in named if _is_plain(pair[1]))


def _as_typed(number: Any) -> str:
    """With the digits that tell it from its neighbours, and no more."""
    return f"{float(str(number)):.15g}" if number.dtype.kind == "f" else str(number)


def _is_plain(value: Any) -> bool:
    return (
        all(map(_is_plain, value))
        if type(value) is tuple
        else value is None or type(value) in _PLAIN
    )


def flat_fields(model: Model) -> dict[str, Array]:
    """Each field's numbers in one row; traced where the field is."""
    flat = {}
    for field in dataclasses.fields(model):
        leaves = ordered_leaves(getattr(model, field.name))
        if field.metadata.get("bulk"):  # a few stored paths tell one set from another
            leaves = [leaf[:4] for leaf in leaves]
        if field.metadata.get("pytree_node", True) and leaves and field.name != LEARNED:
            xp = np if is_concrete(leaves) else jnp
            flat[field.name] = xp.concatenate([xp.ravel(xp.asarray(leaf)) for leaf in leaves])
    return flat  # type: ignore[return-value]

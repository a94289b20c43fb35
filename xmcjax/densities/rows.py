"""The states at which a law is learned, and its simulations there."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.laws import Implicit, Law, draw
from xmcjax.core.model import (
    StateSpaceModel,
    draw_transition,
    initial_law,
    observation_law,
    sees_y,
    transition_law,
)
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.batching import Each, map_batched
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.pytrees import take

NUM_ANCHORS, NUM_RIGID_ANCHORS = 8, 4  # the fewer serve a law that only shifts and scales
CHUNK = 4096  # rows of one compiled call
_NUMBERS_PER_ELEMENT = 64  # that a simulator is taken to hold at once
_ANCHOR_KEYS = np.random.default_rng(0).integers(2**32, size=(NUM_ANCHORS, 2), dtype=np.uint32)


class LawRows(NamedTuple):
    """States `(R, elements)`, their steps, and the values `(R, ...)` of the fields of a prior."""

    x: np.ndarray
    t: np.ndarray
    fields: dict[str, np.ndarray]


def law_of(model: StateSpaceModel, name: str, x: Array, t: Array, y: Array | None) -> Law:
    """The law of this name. A transition that sees `y` draws what is missing of it."""
    if name == "initial":
        return initial_law(model)
    if name == "observation":
        return observation_law(model, x, t)
    if sees_y(model):
        return Implicit(lambda key: draw_transition(key, model, x, t, y))
    return transition_law(model, x, t, y)


def anchors(law: Law, count: int = NUM_ANCHORS) -> Array:
    """Flat draws `(count, elements)` with keys that never change.

    Where noise is only shifted and scaled, their mean and spread follow its location and scale
    exactly and smoothly, whatever the drift, the inputs and the time. Any keys serve.
    """
    return jax.vmap(lambda words: _flat_draw(words, law))(_ANCHOR_KEYS[:count])


class KeyedRows(NamedTuple):
    """Rows, and the words `(R, 2)` of the key for each."""

    rows: LawRows
    keys: np.ndarray

    @classmethod
    def independent(cls, rng: np.random.Generator, rows: LawRows) -> "KeyedRows":
        return cls(rows, rng.integers(2**32, size=(len(rows.t), 2), dtype=np.uint32))

    @classmethod
    def anchors(cls, rows: LawRows, count: int = NUM_ANCHORS) -> list["KeyedRows"]:
        return [cls(rows, np.broadcast_to(key, (len(rows.t), 2))) for key in _ANCHOR_KEYS[:count]]

    def at(self, **changes: Any) -> "KeyedRows":
        """The same noise, at other states or steps."""
        return self._replace(rows=self.rows._replace(**changes))


@dataclasses.dataclass(frozen=True)
class LawSimulator:
    """One law of a model, simulated on the host's rows. Results are float64, with rows first."""

    model: StateSpaceModel
    law: str
    state: jax.ShapeDtypeStruct
    y: Array | np.ndarray | None = None  # the series, for a transition that sees it

    @functools.cached_property
    def follows_keys(self) -> bool:
        """Whether a key fixes the noise of one row. Outside JAX, the rows share one generator."""

        def one(model: Any, x: Array, t: Array) -> Array:
            return draw(jax.random.key(0), law_of(model, self.law, x, t, None))

        # In the precision of the other programs, so that the law's own checks compile only once.
        return "callback" not in str(jax.make_jaxpr(full_precision(one))(self.model, self.state, 0))

    @property
    def name(self) -> str:
        return f"{type(self.model).__name__}.{self.law}"

    def draws(self, batches: Any) -> Any:
        """Draws `(R, elements)` for all `KeyedRows` in a pytree, in one fetch."""
        parts, tree = jax.tree.flatten(batches, lambda node: isinstance(node, KeyedRows))
        ends = np.cumsum([len(part.keys) for part in parts])
        padding = take(parts[0], np.zeros(-ends[-1] % CHUNK, int))
        folded = (ends[-1] - 1) // CHUNK + 1, CHUNK
        rows, keys = jax.tree.map(
            lambda *a: np.concatenate(a).reshape(*folded, *a[0].shape[1:]), *parts, padding
        )
        y = self.y if sees_y(self.model) else None
        given = self.model, self.law, self.state, Each(rows), Each(keys), y
        numbers = _NUMBERS_PER_ELEMENT * CHUNK * self.state.size
        chunks = list(map_batched(_draws, *given, static=(1, 2), numbers=numbers, fetch=False))
        drawn = np.concatenate(jax.device_get(chunks), dtype=np.float64)
        return jax.tree.unflatten(tree, np.split(drawn, ends)[:-1])


@quick_jit(1, 2)
@full_precision
def _draws(model: Any, law: str, state: Any, rows: LawRows, keys: Array, y: Array | None) -> Array:
    def one(row: LawRows, words: Array) -> Array:
        x = row.x if law == "initial" else row.x.reshape(state.shape).astype(state.dtype)
        seen = None if y is None else y[row.t]
        return _flat_draw(words, law_of(model.replace(**row.fields), law, x, row.t, seen))  # type: ignore[arg-type]

    return jax.vmap(one)(rows, keys)


def _flat_draw(words: Array, law: Law) -> Array:
    return jnp.ravel(draw(jax.random.wrap_key_data(words, impl="threefry2x32"), law))

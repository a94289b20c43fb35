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
from xmcjax.runtime.batching import (
    Each,
    map_batched,
)
from xmcjax.runtime.compiling import quick_jit

NUM_ANCHORS = 8
CHUNK = 4096  # rows of one compiled call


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
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), NUM_ANCHORS)[:count]
    return jax.vmap(lambda key: draw(key, law).reshape(-1))(keys)


@dataclasses.dataclass(frozen=True)
class LawSimulator:
    """One law of a model, simulated on the host's rows. Results are float64, with rows first."""

    model: StateSpaceModel
    law: str
    state: jax.ShapeDtypeStruct
    y: Array | None = None  # the series, for a transition that sees it

    @functools.cached_property
    def follows_keys(self) -> bool:
        """Whether a key fixes the noise of one row. Outside JAX, the rows share one generator."""

        def one(model: Any, x: Array, t: Array) -> Array:
            return draw(jax.random.key(0), law_of(model, self.law, x, t, None))

        return "callback" not in str(jax.make_jaxpr(one)(self.model, self.state, 0))

    @property
    def name(self) -> str:
        return f"{type(self.model).__name__}.{self.law}"

    def draws(self, key: Array, rows: LawRows) -> np.ndarray:
        """One independent draw a row, `(R, elements)`. The same key gives the same noise."""
        return self._in_chunks(_draws, rows, key)

    def anchors(self, rows: LawRows) -> np.ndarray:
        """`(R, NUM_ANCHORS, elements)`."""
        return self._in_chunks(_anchors, rows)

    def _in_chunks(self, program: Any, rows: LawRows, *key: Array) -> np.ndarray:
        size = len(rows.t)
        starts = np.arange(0, size, CHUNK, dtype=np.int32)
        chunks = jax.tree.map(lambda a: a[(starts[:, None] + np.arange(CHUNK)) % size], rows)
        y = np.asarray(self.y)[chunks.t] if sees_y(self.model) and self.y is not None else None
        given = self.model, self.law, self.state, Each((chunks, y)), Each(starts), *key
        drawn = map_batched(program, *given, static=(1, 2))
        return np.concatenate([np.asarray(part, np.float64) for part in drawn])[:size]


def _law_at(model: StateSpaceModel, law: str, state: Any, given: tuple) -> Law:
    row, y = given
    x = row.x if law == "initial" else row.x.reshape(state.shape).astype(state.dtype)
    return law_of(model.replace(**row.fields), law, x, row.t, y)  # type: ignore[arg-type]


@quick_jit(1, 2)
@full_precision
def _draws(model: Any, law: str, state: Any, rows: tuple, start: int, key: Array) -> Array:
    def one(key: Array, row: tuple) -> Array:
        return jnp.ravel(draw(key, _law_at(model, law, state, row)))

    return jax.vmap(one)(jax.random.split(jax.random.fold_in(key, start), CHUNK), rows)


@quick_jit(1, 2)
@full_precision
def _anchors(model: Any, law: str, state: Any, rows: tuple, start: int) -> Array:
    return jax.vmap(lambda row: anchors(_law_at(model, law, state, row)))(rows)

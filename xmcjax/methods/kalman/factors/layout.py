"""What a factor model's state and observation hold at each step.

The three representations in section 4 of Hauber, Schumacher and Zhang (2019) differ in this alone.
Sizes that change with the gaps are padded to the largest that the series needs.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.runtime.arrays import is_concrete
from xmcjax.runtime.records import Record

REPRESENTATIONS = ("fastest", "lagged_states", "lagged_observations", "time_invariant")


class PanelLayout(Record):
    """Index arrays with time first, in which −1 is padding.

    Attributes:
        held: the series in each slot of the state. A series keeps its slot while it is held.
        seen: the series in each row of the observation.
        slots: the slot of each series.
        bands: the bandwidth of the factors' precision, if working with that is cheaper; else 0.
    """

    held: Any
    seen: Any
    slots: Any
    representation: str = struct.field(pytree_node=False)
    bands: int = struct.field(pytree_node=False, default=0)


class CollapsedLayout(Record):
    """Which past steps' factors the collapsed state holds, each in a slot; −1 is padding.

    Slot j holds lag j, up to the model's last. The others keep the factors from before a longer
    gap until it ends, so a gap costs one slot however long it is, and however many series it hits.

    Attributes:
        sources: `(T, slots)`, the slot of this step from which each slot of the next is copied.
        previous: `(T, N)`, the slot for each monthly series' previous observation.
        quarterly: the positions of the quarterly series.
        unchecked: whether the model is traced, so that the program must test its accuracy.
    """

    sources: Any
    previous: Any
    quarterly: tuple[int, ...] = struct.field(pytree_node=False)
    unchecked: bool = struct.field(pytree_node=False, default=False)


def collapsed_layout(
    y: Any, num_lags: int, quarterly: tuple[int, ...], *, to_end: bool = False
) -> CollapsedLayout:
    """For a concrete y. With `to_end`, the gap after a series' last value has a slot too."""
    return _collapsed(np.isnan(y).tobytes(), y.shape, num_lags, quarterly, to_end)


@functools.lru_cache(maxsize=16)
def _collapsed(
    gaps: bytes, shape: tuple[int, int], num_lags: int, quarterly: tuple[int, ...], to_end: bool
) -> CollapsedLayout:
    steps = np.arange(shape[0])[:, None]
    times = np.where(np.frombuffer(gaps, bool).reshape(shape), -1, steps)
    times[:, list(quarterly)] = -1
    last = np.maximum.accumulate(np.pad(times, ((1, 0), (0, 0)), constant_values=-1))
    last = np.where(to_end | (steps <= last[-1]), last[:-1], -1)
    held = [
        [*range(t, t - num_lags - 1, -1), *np.unique(row[(row >= 0) & (row < t - num_lags)])]
        for t, row in enumerate(last)
    ]
    sources = np.full((shape[0], max(map(len, held))), -1, np.int32)
    previous = np.full(shape, -1, np.int32)
    for t, own in enumerate(held):
        slots = {time: slot for slot, time in enumerate(own)}
        previous[t] = np.where(last[t] < 0, -1, (last[t, :, None] == own).argmax(axis=1))
        for slot, time in enumerate(held[t + 1] if t + 1 < len(held) else ()):
            sources[t, slot] = slots.get(time, -1)
    return CollapsedLayout(sources, previous, quarterly)


def layout_for(y: Array, representation: str, num_factors: int) -> PanelLayout:
    """The layout for the gaps in y. If y is traced, every series needs a slot and a row."""
    fastest = representation == "fastest"
    representation = "lagged_states" if fastest else representation
    if is_concrete(y):
        layout = _packed(np.isnan(y).tobytes(), y.shape, representation)
        return layout if fastest and _banded_pays(layout, num_factors) else layout.replace(bands=0)
    missing = jnp.isnan(y)
    series = jnp.broadcast_to(jnp.arange(y.shape[1], dtype=jnp.int32), y.shape)
    held = jnp.where(_is_held(missing, representation, jnp), series, -1)
    return PanelLayout(held, jnp.where(missing, -1, series), held, representation)


def _banded_pays(layout: PanelLayout, rank: int) -> bool:
    """Compare the multiplications in a step, and allow for the cost of moving a matrix."""
    state, rows = rank + layout.held.shape[1], layout.seen.shape[1]
    return (layout.bands * rank) ** 2 * (rank + 8) < (state + rows) ** 2 * (rows + 3 * rank + 32)


def _is_held(missing: Any, representation: str, xp: Any) -> Any:
    if representation == "time_invariant":
        return xp.ones_like(missing)
    if representation == "lagged_observations":
        return missing | xp.pad(missing[:-1], ((1, 0), (0, 0)))
    return missing


@functools.lru_cache(maxsize=16)
def _packed(gaps: bytes, shape: tuple[int, int], representation: str) -> PanelLayout:
    missing = np.frombuffer(gaps, bool).reshape(shape)
    is_held = _is_held(missing, representation, np)
    held = np.full((shape[0], max(is_held.sum(1).max(), 1)), -1, np.int32)
    seen = np.full((shape[0], max((~missing).sum(1).max(), 1)), -1, np.int32)
    slots = np.full(shape, -1, np.int32)
    for t, now in enumerate(is_held):
        if t:
            slots[t] = np.where(now, slots[t - 1], -1)
        staying, arriving = np.flatnonzero(slots[t] >= 0), np.flatnonzero(now & (slots[t] < 0))
        held[t, slots[t, staying]] = staying
        slots[t, arriving] = np.flatnonzero(held[t] < 0)[: len(arriving)]
        held[t, slots[t, arriving]] = arriving
        observed = np.flatnonzero(~missing[t])
        seen[t, : len(observed)] = observed
    series, times = np.nonzero(~missing.T)
    bands = np.diff(times)[np.diff(series) == 0].max(initial=1)
    return PanelLayout(held, seen, slots, representation, int(bands))

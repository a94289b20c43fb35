"""Nodes on the real line, and densities that are linear between them.

A value's *position* is its fractional index among K increasing nodes. Each node but the outer two
carries a triangular hat of width 2 in positions. The outer two carry nothing: they set the scale
of an exponential tail, so that the positions from 0 to K − 1 cover the whole line.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.runtime.compiling import unfused
from xmcjax.runtime.pytrees import gather

HAT = 1 / 6  # the variance of a hat, in positions
_INTERVALS = 512  # of a sample, whose lengths estimate its density
_MARGIN = 0.02  # the nodes go as far beyond the sample as this quantile lies within it
_PASSES = 8  # that even out the gaps, since the density jumps where two differ
_STEEPEST = 100.0  # a jump is infinitely steep, and no number of nodes resolves it
_FARTHEST = 60.0  # cells into a tail, where the density is still a float32


class Place(NamedTuple):
    """Between the nodes `cell` and `cell + 1`, whose hats are `left` and `right` high there."""

    cell: Array
    left: Array
    right: Array
    slope: Array  # of the value in the position

    @property
    def position(self) -> Array:
        return self.cell + self.right


def choose_nodes(sample: np.ndarray, count: int) -> np.ndarray:
    """As dense as the root of the sample's density, so that rare values get nodes too."""
    ordered = np.sort(sample.astype(np.float64))
    ranks = np.unique(np.linspace(0, len(ordered) - 1, _INTERVALS + 1).round().astype(int))
    ranks = np.union1d(ranks, np.r_[0:8, len(ordered) - 8 : len(ordered)])
    low, high = 2 * ordered[[0, -1]] - np.quantile(ordered, [_MARGIN, 1 - _MARGIN])
    edges, first = np.unique(np.r_[low, ordered[ranks], high], return_index=True)
    counts = np.diff(np.r_[-2, ranks, len(ordered) + 1][first])  # of equal values, in one piece
    shares = np.cumsum(np.r_[0, np.sqrt(np.diff(edges) * counts)])
    return _spread(edges, shares, count)


def draw_closer(nodes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """As many nodes, but denser where a law moves by `shifts` of its sds from one to the next."""
    weights = (1 + np.clip(np.nan_to_num(shifts[1:-1]), 0, _STEEPEST) ** 2) ** 0.25
    return _spread(nodes[1:-1].astype(np.float64), np.cumsum(np.r_[0, weights]), len(nodes))


def _spread(edges: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    inner = np.interp(np.linspace(0, shares[-1], count - 2), shares, edges)
    for _ in range(_PASSES):
        inner[1:-1] = np.convolve(inner, [0.25, 0.5, 0.25], "valid")
    return np.r_[2 * inner[0] - inner[1], inner, 2 * inner[-1] - inner[-2]]


def look_up(values: Array, index: Array, offsets: tuple[int, ...]) -> list[Array]:
    """`values[index + offset]` for each offset; NaN if the first value is."""
    return unfused(lambda: [gather(values[offset:], index) for offset in offsets], values[0])


def locate(nodes: Array, values: Array) -> Place:
    """By bisection, for a number of nodes that is a power of 2."""

    def halve(level: Array, cell: Array) -> Array:
        step = (len(nodes) // 2) >> level
        return cell + step * (gather(nodes, cell + step) <= values)

    start = jnp.zeros(values.shape, jnp.int32)
    cell = jax.lax.fori_loop(0, len(nodes).bit_length() - 1, halve, start)
    cell = jnp.minimum(cell, len(nodes) - 2)
    low, high = look_up(nodes, cell, (0, 1))
    left, right = (high - values) / (high - low), (values - low) / (high - low)
    below, above = cell == 0, cell == len(nodes) - 2
    tail = jnp.exp(-jnp.clip(jnp.where(below, left, right), 0, _FARTHEST))
    left = jnp.where(above, tail, jnp.where(below, 1 - tail, left))
    right = jnp.where(below, tail, jnp.where(above, 1 - tail, right))
    return Place(cell, left, right, (high - low) / jnp.where(below | above, tail, 1.0))


def draw_from_hats(nodes: Array, index: Array, u: Array) -> tuple[Array, Place]:
    """The value at the quantile `u` of the hat of each node `index`, and its place."""
    height, before = jnp.sqrt(2 * jnp.minimum(u, 1 - u)), u < 0.5
    cell = index - before
    low, high = look_up(nodes, cell, (0, 1))
    in_tail = (cell == 0) | (cell == len(nodes) - 2)
    distance = (high - low) * jnp.where(in_tail, -jnp.log(height), 1 - height)
    left, right = jnp.where(before, 1 - height, height), jnp.where(before, height, 1 - height)
    place = Place(cell, left, right, (high - low) / jnp.where(in_tail, height, 1.0))
    return jnp.where(before, high - distance, low + distance), place


def inside(position: Array, count: int) -> Array:
    """A position in a tail counts as that of the last hat."""
    return jnp.clip(position, 1, count - 2)


def smoothed(table: Array, axis: int, variance: float) -> Array:
    """Masses on hats, with this much more variance in positions. Less sharpens them."""
    rows = jnp.moveaxis(table, axis, 0)[1:-1]
    beside = jnp.concatenate([rows[:1], rows[:-1]]) + jnp.concatenate([rows[1:], rows[-1:]])
    rows = jnp.maximum(rows + variance * (beside / 2 - rows), rows / 2)
    padding = [(1, 1, 0)] + [(0, 0, 0)] * (rows.ndim - 1)
    return jnp.moveaxis(jax.lax.pad(rows, jnp.zeros((), rows.dtype), padding), 0, axis)

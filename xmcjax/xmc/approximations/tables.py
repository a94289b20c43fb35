"""The backward conditionals of a scalar state, as tables over nodes.

p(x[t] | x[t + 1], y) is the filtering density times the transition's. On nodes both are arrays, as
in Kitagawa (1987), so a draw is a search in one column of their product, whatever its modes. The
law is bilinear between the nodes, for draws and densities alike, so importance weights are exact.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.columns import as_columns
from xmcjax.random.weighted import CHOICE_HAS_NO_GRADIENT
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.derivatives import refuse_derivative
from xmcjax.runtime.devices import ONE_DEVICE, Devices, on_cpu
from xmcjax.runtime.noise import Columns, Lanes, uniform_triple
from xmcjax.runtime.pytrees import cast_floats, gather
from xmcjax.runtime.records import Record
from xmcjax.xmc.approximations.nodes import Place, draw_from_hats, inside, locate, look_up
from xmcjax.xmc.approximations.pieces import draw_in_pieces
from xmcjax.xmc.features.covariates import Design

_LEAST = 1e-30  # of a hat's mass, so that every column has some
_WHOLE = 2**30  # a column's mass, as an integer


class Tables(Record):
    """Step t reads row `index[t]` of each array. States are in their coding's coordinates.

    Attributes:
        nodes: `(rows, K)`, of the state.
        moves: `(rows, K, K)`, the mass that goes from each node to each of the next step's.
        masses: `(K,)` of x[0]; or `(T, K)` in place of the filter's, in a saved fit for one series.
        y_nodes, emissions: `(rows, L)`, and the mass `(rows, L, K)` that each state gives them.
    """

    design: Design = struct.field(pytree_node=False)
    index: Array
    nodes: Array
    moves: Array
    masses: Array
    y_nodes: Array | None = None
    emissions: Array | None = None

    has_density = True

    def draw(
        self, key: Array, y: Array, num_draws: int, theta: Any = None, devices: Devices = ONE_DEVICE
    ) -> tuple[Array, Array]:
        """Paths `(D, T, *state_shape)` and their log densities."""
        return draw_in_pieces(Tables._draw, (self, key, y), num_draws, devices)

    @quick_jit(3)
    def _draw(
        self, key: Array, y: Array, num_draws: int, columns: Columns, devices: Devices
    ) -> tuple[Array, Array]:
        steps, size = self.steps(y), devices.round_up(num_draws)
        bits = functools.partial(_bits, key, size, columns.first)

        # The random bits come a step early, or XLA would make them anew for each look-up.
        def backward(carry: tuple, t: Array) -> tuple[tuple, Array]:
            x, position, log_density = steps.draw_given(carry[0], t, carry[1])
            return devices.split(((bits(t), position, carry[2] + log_density), x), axis=-1)

        start = bits(len(y)), *[jnp.zeros(size, y.dtype)] * 2
        (*_, total), states = jax.lax.scan(backward, start, jnp.arange(len(y)), reverse=True)
        return devices.trim((self.design.coding.restore(states), total), num_draws)

    @jax.jit
    def log_prob(self, states: Array, y: Array, theta: Any = None) -> Array:
        """The log density of each step of each path, `(T, D)`."""
        steps, x = self.steps(y), states.swapaxes(0, 1)
        inputs = jnp.arange(len(y)), x, jnp.roll(x, -1, axis=0)
        return jax.lax.map(lambda step: steps.log_prob(*step), inputs)

    @jax.jit
    @full_precision
    def steps(self, y: Array, theta: Any = None) -> "TableSteps":
        """With the filter's masses for `y` `(T, 1)`."""
        self = cast_floats(self, y.dtype)
        if (y_nodes := self.y_nodes) is None or (emissions := self.emissions) is None:
            return TableSteps(self, self.masses)

        def likelihood(row: Array, y: Array) -> Array:
            position = inside(locate(y_nodes[row], y).position, y_nodes.shape[1])
            cell = jnp.nan_to_num(position).astype(jnp.int32)
            low, high = emissions[row, cell], emissions[row, cell + 1]
            return jnp.where(jnp.isnan(y), 1.0, low + (position - cell) * (high - low))

        def forward(predicted: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            filtered = predicted * step[1] + _LEAST * (self.masses > 0)
            filtered /= filtered.sum()
            return filtered @ self.moves[step[0]], filtered

        inputs = self.index, jax.vmap(likelihood)(self.index, y[:, 0])
        return TableSteps(self, jax.lax.scan(forward, self.masses, inputs)[1])


class TableSteps(Record):
    """The conditionals given one series, with the methods of `conditionals.Steps`."""

    tables: Tables
    masses: Array

    def draw(self, key: Array, t: Array, following: Array) -> tuple[Array, Array]:
        """A draw of x[t] for each x[t + 1] in `following`, and its log density."""
        words = _bits(key, len(following), 0, 0)
        x, _, log_density = self.draw_given(words, t, self._position(t + 1, following))
        return self.tables.design.coding.restore(x[None])[:, 0], log_density

    def log_prob(self, t: Array, x: Array, following: Array) -> Array:
        """log q(x[t] = x | x[t + 1] = following, y). The last step ignores `following`."""
        coding, x = self.tables.design.coding, as_columns(x[:, None])[0]
        numeric, _, log_jacobian = coding.targets(x, jnp.asarray(False))
        table, column, share = self._table(t, self._position(t + 1, following))
        total = _log_density(table, column, share, locate(self._nodes(t), numeric[0]))
        return jnp.where(coding.contains(x), total + log_jacobian, -jnp.inf)

    def draw_given(
        self, words: Sequence[Array], t: Array, following: Array
    ) -> tuple[Array, Array, Array]:
        """Given positions of x[t + 1]: x[t] `(1, D)`, its position, and its log density."""
        table, column, share = self._table(t, following)
        refuse_derivative(CHOICE_HAS_NO_GRADIENT, table)
        search, spread, dither = uniform_triple(*words)
        node = _search(table, column + (dither < share), search)
        value, place = draw_from_hats(self._nodes(t), node, spread)
        no_levels, coding = jnp.zeros((0, len(value)), jnp.int32), self.tables.design.coding
        x, log_jacobian = coding.assemble(value[None], no_levels, value[None], jnp.asarray(False))
        return x, place.position, _log_density(table, column, share, place) + log_jacobian

    def _nodes(self, t: Array) -> Array:
        return self.tables.nodes[self.tables.index[jnp.minimum(t, len(self.masses) - 1)]]

    def _position(self, t: Array, x: Array) -> Array:
        features = self.tables.design.coding.features(as_columns(x[:, None])[0])
        return jnp.nan_to_num(locate(self._nodes(t), features[0]).position)

    def _table(self, t: Array, following: Array) -> tuple[Array, Array, Array]:
        """A law in each column; the column before each position, and the share of the next."""
        masses, row, size = self.masses[t], self.tables.index[t], len(following)
        position = inside(following, len(masses))
        left = jnp.minimum(position.astype(jnp.int32), len(masses) - 3)
        if 2 * size < len(masses):  # a few draws, as in an MCMC step, need only their own columns
            moves = self.tables.moves[row, :, jnp.stack([left, left + 1], axis=1).ravel()].T
            column = 2 * jnp.arange(size, dtype=jnp.int32)
        else:
            moves, column = self.tables.moves[row], left
        table = masses[:, None] * jnp.where(t < len(self.masses) - 1, moves, 1.0)
        table = (table + _LEAST) * np.pad(np.ones(len(masses) - 2, bool), 1)[:, None]
        return table / table.sum(axis=0, keepdims=True), column, position - left


def _bits(key: Array, size: int, first: Array | int, stream: Array | int) -> Sequence[Array]:
    counters = (first + jnp.arange(size)).astype(jnp.uint32)
    return Lanes.of(key, 1)._replace(counter=counters).words(stream)


def _search(table: Array, columns: Array, u: Array) -> Array:
    """The row at which each column's sum passes `u`, by bisection.

    The sums are integers, so that rounding cannot choose a row with no mass.
    """
    (height, width), counts = table.shape, (table * (_WHOLE + 1024)).astype(jnp.int32)
    if on_cpu():  # where this loop takes a seventh of the time
        sums = jax.lax.scan(lambda total, row: (total + row,) * 2, 0 * counts[0], counts)[1]
    else:
        sums = jnp.cumsum(counts, axis=0)
    sums, target = sums.ravel(), (u * _WHOLE).astype(jnp.int32)

    def halve(level: Array, place: Array) -> Array:
        step = (height * width // 2) >> level
        return place + step * (gather(sums, place + step - width) <= target)

    return jax.lax.fori_loop(0, height.bit_length() - 1, halve, columns) // width


def _log_density(table: Array, column: Array, share: Array, place: Place) -> Array:
    width = table.shape[1]
    corners = look_up(table.ravel(), place.cell * width + column, (0, width, 1, width + 1))
    first, second = (place.left * corners[i] + place.right * corners[i + 1] for i in (0, 2))
    return jnp.log(jnp.maximum((first + share * (second - first)) / place.slope, 1e-37))

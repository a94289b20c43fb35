"""A sampler for any series of a scalar state: each law is simulated from every node, and counted.

This approximates the model by a hidden Markov chain (Pagès and Pham, 2005). Nothing is trained, and
a rare state is learned as well as a common one, since the simulations start from it.
"""

import dataclasses
import functools
import logging
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.columns import as_columns
from xmcjax.core.model import StateSpaceModel, draw_observation, draw_transition
from xmcjax.core.shapes import state_spec
from xmcjax.learning.coding import Coding
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.batching import map_tasks
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.cost import count_operations
from xmcjax.runtime.devices import Devices
from xmcjax.runtime.noise import uniform
from xmcjax.xmc import defaults
from xmcjax.xmc.approximations.nodes import (
    HAT,
    choose_nodes,
    draw_closer,
    draw_from_hats,
    inside,
    locate,
    smoothed,
)
from xmcjax.xmc.approximations.tables import Tables
from xmcjax.xmc.training.problem import Fit, Problem

_LOG = logging.getLogger("xmcjax")
_MOVE = functools.partial(draw_transition, y=None)
_PLACING = 2**16  # values that place the nodes of a row
_PROBES = 32  # draws from each node, with shared keys, that show where the transition is steep
_GROUPS = 8  # of nodes, each with its own random numbers
_TAIL_DRAWS = 8  # that a row is given in exponential tails, so that chance rules no node out
_COPIES = 8  # of a round's draws, that are alive at once


class UnresolvedError(Exception):
    """The nodes are too far apart for these laws, or the tables too large for the budget."""


@dataclasses.dataclass(frozen=True)
class Tabulation:
    """`states` `(N, T, ...)` and `observations` `(N, T, 1)` are the pilot's."""

    effort: float
    states: np.ndarray = dataclasses.field(repr=False)
    observations: np.ndarray = dataclasses.field(repr=False)
    varies_in_time: bool

    def fit(self, key: Array, problem: Problem) -> Fit:
        """With the fewest nodes at which a blur costs little validation loss."""
        x = self.states[: min(defaults.TABLE_PATHS, len(self.states) // 4)]
        y = np.where(problem.gaps.observed, self.observations[: len(x)], np.nan)
        for count in defaults.NODES:
            tables, num_draws = self._tabulate(key, problem, count)
            losses, blurred = np.asarray(_losses(tables, x, y.astype(float_dtype())))
            _LOG.debug("%d nodes: a blur costs %.4f", count, cost := np.mean(blurred - losses))
            if cost < defaults.MAX_BLUR_LOSS:
                problem.advance(1.0)
                findings = {"source": f"each of {count} nodes"}
                return Fit(tables, num_draws, losses, np.empty(0), None, len(losses), findings)
            if not cost < 8 * defaults.MAX_BLUR_LOSS:  # more than twice the nodes could mend
                break
        raise UnresolvedError

    def _tabulate(self, key: Array, problem: Problem, count: int) -> tuple[Tables, int]:
        """The tables, and the draws from each node."""
        model, coding, steps = problem.model, problem.design.coding, np.arange(problem.num_steps)
        # Steps that are alike share a row, but for the first, whose law may be far narrower.
        index = steps if self.varies_in_time else np.minimum(steps, 1)
        x = np.asarray(_encoded(coding, self.states)).reshape(len(self.states), -1)
        budget = problem.memory_budget / x.itemsize
        if len(np.unique(index)) * count**2 * _COPIES > budget:
            raise UnresolvedError
        nodes, y_nodes = (
            np.array([choose_nodes(_some(a, index == row), n) for row in np.unique(index)], x.dtype)
            for a, n in ((x, count), (self.observations[..., 0], defaults.Y_NODES))
        )
        setting = model, coding, state_spec(model, len(steps))
        shifts = np.asarray(_shifts(jax.random.fold_in(key, 2), *setting, nodes))
        nodes = np.array([*map(draw_closer, nodes, shifts)], x.dtype)
        if not (np.all(np.diff(nodes) > 0) and np.all(np.diff(y_nodes) > 0)):
            raise UnresolvedError
        rounds = round(defaults.POOLED_ROUNDS * self.effort) if len(nodes) < len(steps) else 0
        times = np.r_[np.unique(index), np.ones(rounds, int)]
        size = self._round_size(problem, count * len(times), budget / (2 * _COPIES * count))
        ahead = nodes[index[np.minimum(np.unique(index) + 1, steps[-1])]]

        def count_law(law: tuple) -> Array:
            own, given = jax.random.fold_in(key, law[0]), (law[1], times, nodes, law[2])
            return _count(own, *setting, size, *given, problem.devices)

        laws = (0, _MOVE, ahead), (1, draw_observation, y_nodes)
        moves, emissions = map_tasks(count_law, laws)
        first = _first(nodes[0], x[:, 0])
        arrays = jax.device_put((index, nodes, moves, first, y_nodes, emissions.mT))
        return Tables(problem.design, *arrays), size * (1 + rounds)

    def _round_size(self, problem: Problem, starts: int, most: float) -> int:
        """The draws from a node in one round; fewer from a simulator that costs much."""
        model, spec = problem.model, state_spec(problem.model, problem.num_steps)

        def step(key: Array, x: Array) -> tuple:
            return _MOVE(key, model, x, jnp.int32(0)), draw_observation(key, model, x, jnp.int32(0))  # type: ignore[arg-type]

        states = jax.ShapeDtypeStruct((64, *spec.shape), spec.dtype)
        program = jax.make_jaxpr(jax.vmap(step, (None, 0)))(jax.random.key(0), states)
        affordable = defaults.TABLE_OPERATIONS / (starts * count_operations(program) / 64)
        size = min(defaults.NODE_DRAWS, max(affordable, defaults.NODE_DRAWS / 8))
        return 2 ** int(np.log2(min(size * max(self.effort, 1 / 8), most)))


def has_atom(paths: np.ndarray) -> bool:
    """Whether some step of `(N, T, ...)` repeats one value more often than rounding explains."""
    ordered = np.sort(paths.reshape(len(paths), -1), axis=0)
    least = min(max(defaults.ATOM_COUNT, int(defaults.ATOM_SHARE * len(paths))), len(paths) - 1)
    return bool(np.any(ordered[least:] == ordered[:-least]))


def _some(paths: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Enough of the values at each of these steps to place nodes by."""
    return paths[: max(_PLACING // steps.sum(), 16), steps].ravel()


@quick_jit(0)
def _encoded(coding: Coding, states: Array) -> Array:
    return coding.elements[0].encode(as_columns(states)[:, 0].T)


@quick_jit(2, 3)
@full_precision
def _shifts(
    key: Array, model: StateSpaceModel, coding: Coding, state: jax.ShapeDtypeStruct, nodes: Array
) -> Array:
    """How far the next state's law moves from each node to its neighbour, in its own widths."""
    element, keys = coding.elements[0], jax.random.split(key, _PROBES)

    def one_row(t: Array) -> Array:
        x = element.decode(nodes[t]).reshape(-1, *state.shape).astype(state.dtype)
        drawn = jax.vmap(lambda x: jax.vmap(lambda k: _MOVE(k, model, x, t))(keys))(x)
        drawn = element.encode(drawn.ravel()).reshape(len(x), -1)
        low, middle, high = jnp.quantile(drawn, jnp.array([0.16, 0.5, 0.84]), axis=1)
        return 4 * jnp.abs(jnp.diff(middle)) / ((high - low)[1:] + (high - low)[:-1])

    return jax.lax.map(one_row, jnp.arange(len(nodes)))


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
@full_precision
def _count(
    key: Array,
    model: StateSpaceModel,
    coding: Coding,
    state: jax.ShapeDtypeStruct,
    size: int,
    draw: Callable,
    times: Array,
    nodes: Array,
    targets: Array,
    devices: Devices,
) -> Array:
    """The share `(rows, K, L)` of the draws from each of `nodes` that falls on each of `targets`.

    A round draws `size` from every node, at one of `times`. Distant nodes share their random
    numbers, which then cost little, and near ones average their errors.
    """
    (_, count), width, element = nodes.shape, targets.shape[1], coding.elements[0]
    wide = _GROUPS * size
    starts = jnp.repeat(jnp.arange(count).reshape(-1, _GROUPS), size, axis=1)

    def one_round(totals: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        (spread_key, dither_key, draw_key), t = jax.random.split(inputs[0], 3), inputs[1]
        keys, spread = jax.random.split(draw_key, wide), uniform(spread_key, (1, wide))
        x = element.decode(draw_from_hats(nodes[t], inside(starts, count), spread)[0])
        x = devices.split(x.reshape(*starts.shape, *state.shape).astype(state.dtype))
        drawn = jax.vmap(jax.vmap(lambda k, x: draw(k, model, x, t)), (None, 0))(keys, x)
        drawn = devices.replicate(drawn)
        drawn = as_columns(drawn.reshape(-1, 1)).ravel()
        drawn = element.encode(drawn) if draw is _MOVE else drawn
        position = inside(locate(targets[t], drawn).position, width).reshape(starts.shape)
        node = (position + uniform(dither_key, (1, wide))).astype(jnp.int32)
        node = jnp.where(jnp.isnan(position), 0, jnp.minimum(node, width - 2))  # 0 has no mass
        cells = (starts * width + node).ravel()
        found = jnp.zeros(count * width, nodes.dtype).at[cells].add(1.0, mode="promise_in_bounds")
        return totals.at[t].add(found.reshape(count, width)), None

    empty = jnp.zeros((len(nodes), count, width), nodes.dtype)
    totals = jax.lax.scan(one_round, empty, (jax.random.split(key, len(times)), times))[0]
    # Undo the spread of the hats, from which draws start and on which they fall. A value of y is
    # looked up through hats again.
    shares = _with_tails(totals.at[..., 0].set(0.0))
    shares = smoothed(smoothed(shares, 1, -HAT), 2, -HAT * (1 if draw is _MOVE else 2))
    return shares / jnp.maximum(shares.sum(axis=2, keepdims=True), 1e-30)


def _with_tails(counts: Array) -> Array:
    """Shares, with tails as wide as the counts."""
    position = jnp.arange(counts.shape[-1]).reshape((1,) * (counts.ndim - 1) + (-1,))
    total = jnp.maximum(counts.sum(axis=-1, keepdims=True), 1)
    distance = jnp.abs(position - jnp.sum(counts * position, axis=-1, keepdims=True) / total)
    scale = 0.5 + jnp.sum(counts * distance, axis=-1, keepdims=True) / total
    return (counts + _TAIL_DRAWS * jnp.exp(-distance / scale) / (2 * scale) + 1e-20) / total


@quick_jit()
def _first(nodes: Array, x: Array) -> Array:
    position = inside(locate(nodes, x).position, len(nodes))
    hats = jnp.maximum(1 - jnp.abs(jnp.arange(len(nodes))[:, None] - position[None]), 0)
    return smoothed(_with_tails(hats.sum(axis=1)), 0, 2 * HAT)


@quick_jit()
def _losses(tables: Tables, states: Array, y: Array) -> Array:
    """Each step's mean loss on these paths, and the same with every table blurred."""

    def blurred(table: Array, variance: Array) -> Array:
        return smoothed(smoothed(table, 1, variance), 2, variance)  # type: ignore[arg-type]

    def losses(variance: Array) -> Array:
        assert tables.emissions is not None
        moves, emissions = (blurred(a, variance) for a in (tables.moves, tables.emissions))
        own = tables.replace(moves=moves, emissions=emissions)
        return -jax.vmap(own.log_prob)(states[:, None], y).mean(axis=(0, 2))

    return jax.lax.map(losses, jnp.array([0.0, 0.5], y.dtype))

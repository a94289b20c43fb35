"""Fitted backward conditionals that are mixtures, and Algorithm 1 of Moussa (2024) on them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from xmcjax.core.arrays import full_precision
from xmcjax.xmc import table
from xmcjax.xmc.coding import as_columns
from xmcjax.xmc.covariates import Design, Update, context_at, future_at, summarise
from xmcjax.xmc.frame import Frame
from xmcjax.xmc.memory import Memory
from xmcjax.xmc.mixture import Mixture
from xmcjax.xmc.networks import Perceptron
from xmcjax.xmc.trees import cast_floats, take


class Head(struct.PyTreeNode):
    """Networks that give a mixture's parameters, stacked, with the warp of each one's tails."""

    params: Any
    tail: Array
    hidden: tuple[int, ...] = struct.field(pytree_node=False)
    num_components: int = struct.field(pytree_node=False)


def make_mixture(design: Design, num_components: int) -> Mixture:
    return Mixture(num_components, len(design.coding.numeric), design.coding.level_counts)


def make_network(mixture: Mixture, hidden: tuple[int, ...]) -> Perceptron:
    return Perceptron(hidden, tuple(mixture.initial_outputs().tolist()))


class _Step(NamedTuple):
    """What one step's law needs besides the later states."""

    frame: Frame
    head: Head | None
    context: Array
    memory: Array
    has_next: Array


class Conditionals(struct.PyTreeNode):
    """Step t's law is `frames[frame_index[t]]`, refined by `heads[head_index[t]]` if any.

    Series come as `(T, series)`, with NaN where missing.
    """

    design: Design = struct.field(pytree_node=False)
    updates: Update | None
    frames: Frame
    frame_index: Array
    heads: Head | None = None
    head_index: Array | None = None
    memory: Memory | None = None

    @property
    def has_density(self) -> Array:
        """False if some element is a function of the rest, so that paths lie on a surface."""
        return jnp.all(self.frames.target.free)

    @functools.partial(jax.jit, static_argnums=3)
    @full_precision
    def draw(self, key: Array, y: Array, num_draws: int) -> tuple[Array, Array]:
        """Paths `(D, T, *state_shape)` and their log densities."""
        self = cast_floats(self, y.dtype)
        coding, dtype = self.design.coding, y.dtype

        def backward(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
            (future, following, total), (key, indices) = carry, inputs
            step = self._step(*indices)
            z, levels, log_density = self._draw_z(key, step, future)
            numeric = step.frame.colour(z, step.context, future)
            x, log_jacobian = coding.assemble(numeric, levels, following, step.has_next)
            total += log_density + log_jacobian - step.frame.target.log_scale
            future = jnp.concatenate([coding.features(x), future])[: len(future)]
            return (future, x, total), x

        sizes = self.design.states_ahead * coding.num_features, len(coding.elements)
        start = (
            *(jnp.zeros((size, num_draws), dtype) for size in sizes),
            jnp.zeros(num_draws, dtype),
        )
        inputs = jax.random.split(key, len(y)), self._prepare(y)
        (_, _, log_density), states = jax.lax.scan(backward, start, inputs, reverse=True)
        return coding.restore(states), log_density

    @jax.jit
    @full_precision
    def log_prob(self, states: Array, y: Array) -> Array:
        """The log density of each step of each path, `(T, D)`."""
        self = cast_floats(self, y.dtype)
        x, coding = as_columns(states), self.design.coding

        def one_step(inputs: tuple) -> Array:
            t, indices = inputs
            step, future = self._step(*indices), future_at(self.design, x, t)
            numeric, levels, log_jacobian = coding.targets(x[t], step.has_next)
            z = step.frame.whiten(numeric, step.context, future)
            log_density = self._log_prob_z(step, future, z, levels)
            total = log_density + log_jacobian - step.frame.target.log_scale
            return jnp.where(coding.contains(x[t]), total, -jnp.inf)

        return jax.lax.map(one_step, (jnp.arange(len(y)), self._prepare(y)))

    def _prepare(self, y: Array) -> tuple:
        """All that depends on y alone, computed once for all draws."""
        y, times = y[..., None], jnp.arange(len(y))
        series = summarise(self.design, self.updates, y, ~jnp.isnan(y))
        contexts = jax.vmap(lambda t: context_at(self.design, series, t))(times)
        memory = jnp.zeros((len(y), 0, 1), y.dtype)
        if self.memory is not None:
            memory = self.memory.read(self.design, series, y)
        return self.frame_index, self.head_index, contexts, memory, times < len(y) - 1

    def _step(self, frame_index: Array, head_index: Array | None, *rest: Array) -> _Step:
        return _Step(take(self.frames, frame_index), take(self.heads, head_index), *rest)

    @property
    def _mixture(self) -> Mixture:
        return make_mixture(self.design, 1 if self.heads is None else self.heads.num_components)

    @property
    def _tabulated(self) -> bool:
        one_number = self.design.coding.num_features == len(self.design.coding.numeric) == 1
        return self.heads is not None and one_number and self.design.states_ahead == 1

    def _outputs(self, step: _Step, future: Array) -> Array:
        if step.head is None:
            return jnp.zeros((self._mixture.size, 1), future.dtype)
        blocks = [step.memory, *step.frame.inputs(self.design, step.context, future)]
        network = make_network(self._mixture, step.head.hidden)
        return network.apply(step.head.params, blocks)  # type: ignore[return-value]

    def _law(self, step: _Step) -> tuple[Array, Array, Array]:
        tail = jnp.zeros((), step.context.dtype) if step.head is None else step.head.tail
        return step.frame.target.free, step.frame.level_logits, tail

    def _components(self, step: _Step, future: Array) -> table.Components:
        surprise = step.frame.surprise

        def at_knots(knots: Array) -> list[Array]:
            outputs = self._outputs(step, surprise.colour(knots[None], step.context))
            return self._mixture.split(outputs)

        return table.interpolate(at_knots, surprise.whiten(future, step.context)[0])

    def _draw_z(self, key: Array, step: _Step, future: Array) -> tuple[Array, Array, Array]:
        size, (free, _, tail) = future.shape[1], self._law(step)
        if self._tabulated:
            z, log_density = table.draw(key, self._components(step, future), tail)
            return z[None], jnp.zeros((0, size), jnp.int32), jnp.where(free[0], log_density, 0.0)
        outputs = self._outputs(step, future)
        z, levels = self._mixture.draw(key, outputs, size, *self._law(step))
        return z, levels, self._mixture.log_prob(outputs, z, levels, *self._law(step))

    def _log_prob_z(self, step: _Step, future: Array, z: Array, levels: Array) -> Array:
        free, _, tail = self._law(step)
        if self._tabulated:
            return jnp.where(free[0], table.log_prob(self._components(step, future), z[0], tail), 0)
        return self._mixture.log_prob(self._outputs(step, future), z, levels, *self._law(step))

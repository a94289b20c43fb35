"""Fitted backward conditionals, and Algorithm 1 of Moussa (2024) on them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from xmcjax.core.columns import as_columns
from xmcjax.learning.mixture import Mixture, Parts
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.devices import ONE_DEVICE, Devices
from xmcjax.runtime.noise import Columns
from xmcjax.runtime.pytrees import cast_floats, take
from xmcjax.runtime.records import Record
from xmcjax.xmc.approximations import knots
from xmcjax.xmc.approximations.heads import make_mixture
from xmcjax.xmc.approximations.pieces import draw_in_pieces
from xmcjax.xmc.features.covariates import Design, Update, context_at, future_at, summarise
from xmcjax.xmc.features.encoder import Encoder
from xmcjax.xmc.features.linear_start import LinearStart
from xmcjax.xmc.simulation.region import LocationScale, Theta


class _StepLaw(NamedTuple):
    """What one step's law needs besides the later states."""

    start: LinearStart
    head: Any  # see `heads`; None leaves the linear start
    context: Array
    encoded: Array
    has_next: Array


class Conditionals(Record):
    """Step t's law is `starts[start_index[t]]`, refined by `heads[head_index[t]]` if any.

    Series come as `(T, series)`, with NaN where missing. A fit for any parameters keeps what its
    training needs to go on: its `settings`, and the linear starts of the filter's densities.
    """

    design: Design = struct.field(pytree_node=False)
    updates: Update | None
    starts: LinearStart
    start_index: Array
    heads: Any = None
    head_index: Array | None = None
    encoder: Encoder | None = None
    filter_starts: LinearStart | None = None
    settings: Any = struct.field(pytree_node=False, default=None)

    @property
    def num_fitted(self) -> int:
        return len(self.starts.level_logits)

    @property
    def has_density(self) -> bool:
        """False if some element is a function of the rest, so that paths lie on a surface."""
        free = jax.device_get(self.starts.target).free
        return bool(free.all()) and (self.heads is None or self.heads.has_density)

    def draw(
        self, key: Array, y: Array, num_draws: int, theta: Theta | None = None,
        devices: Devices = ONE_DEVICE,
    ) -> tuple[Array, Array]:  # fmt: skip
        """Paths `(D, T, *state_shape)` and their log densities."""
        divisible = self.heads is None or self.heads.has_density
        return draw_in_pieces(
            Conditionals._draw, (self, key, y, theta), num_draws, devices, divisible
        )

    @quick_jit(4)
    @full_precision
    def _draw(
        self, key: Array, y: Array, theta: Theta | None, num_draws: int,
        columns: Columns, devices: Devices,
    ) -> tuple[Array, Array]:  # fmt: skip
        steps, coding = self.steps(y, theta), self.design.coding
        self = steps.conditionals

        def backward(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
            (future, following, total), (key, prepared) = carry, inputs
            x, log_density = self._draw_step(key, self._step(*prepared), future, following, columns)
            future = jnp.concatenate([coding.features(x), future])[: len(future)]
            return devices.split(((future, x, total + log_density), x), axis=-1)

        size = devices.round_up(num_draws)
        heights = self.design.states_ahead * coding.num_features, len(coding.elements)
        start = (
            *(jnp.zeros((height, size), y.dtype) for height in heights),
            jnp.zeros(size, y.dtype),
        )
        inputs = jax.random.split(key, len(y)), steps.prepared
        (_, _, log_density), states = jax.lax.scan(backward, start, inputs, reverse=True)
        drawn = steps.restore(states), log_density - len(y) * steps.log_scale
        return devices.trim(drawn, num_draws)

    @jax.jit
    @full_precision
    def log_prob(self, states: Array, y: Array, theta: Theta | None = None) -> Array:
        """The log density of each step of each path, `(T, D)`."""
        steps = self.steps(y, theta)
        self, x = steps.conditionals, steps.columns(states)

        def one_step(inputs: tuple) -> Array:
            t, prepared = inputs
            return self._log_prob_step(self._step(*prepared), future_at(self.design, x, t), x[t])

        return jax.lax.map(one_step, (jnp.arange(len(y)), steps.prepared)) - steps.log_scale

    @jax.jit
    @full_precision
    def steps(self, y: Array, theta: Theta | None = None) -> "Steps":
        """All that depends on y and the parameters alone, computed once for all draws."""
        self, coordinates = cast_floats(self, y.dtype), jnp.zeros(0, y.dtype)
        if theta is not None:
            y, coordinates = theta.observation.standardise(y, y.shape[1:]), theta.coordinates
        y, times = y[..., None], jnp.arange(len(y))
        contexts = encoded = jnp.zeros((len(y), 0, 1), y.dtype)
        if not self.design.near:
            series = summarise(self.design, self.updates, y, ~jnp.isnan(y))
            contexts = jax.vmap(lambda t: context_at(self.design, series, t))(times)
        if self.encoder is not None:
            encoded = self.encoder.read(self.design, series, y, coordinates[:, None])
        prepared = self.start_index, self.head_index, contexts, encoded, times < len(y) - 1
        return Steps(self, prepared, None if theta is None else theta.state)

    def _draw_step(
        self,
        key: Array,
        step: _StepLaw,
        future: Array,
        following: Array,
        columns: Columns | None = None,
    ) -> tuple[Array, Array]:
        z, levels, log_density = self._draw_z(key, step, future, columns)
        numeric = step.start.colour(z, step.context, future)
        x, log_jacobian = self.design.coding.assemble(numeric, levels, following, step.has_next)
        return x, log_density + log_jacobian - step.start.target.log_scale

    def _log_prob_step(self, step: _StepLaw, future: Array, x: Array) -> Array:
        numeric, levels, log_jacobian = self.design.coding.targets(x, step.has_next)
        z = step.start.whiten(numeric, step.context, future)
        total = self._log_prob_z(step, future, z, levels) + log_jacobian
        return jnp.where(
            self.design.coding.contains(x), total - step.start.target.log_scale, -jnp.inf
        )

    def _step(self, start_index: Array, head_index: Array | None, *rest: Array) -> _StepLaw:
        return _StepLaw(take(self.starts, start_index), take(self.heads, head_index), *rest)

    @property
    def _mixture(self) -> Mixture:
        return make_mixture(self.design, 1 if self.heads is None else self.heads.num_components)

    @property
    def _scalar(self) -> bool:
        """Whether the heads give one number given one."""
        one_number = self.design.coding.num_features == len(self.design.coding.numeric) == 1
        return self.heads is not None and one_number and self.design.states_ahead == 1

    def _outputs(self, step: _StepLaw, future: Array) -> Array | Parts:
        if step.head is None:
            return jnp.zeros((self._mixture.size, 1), future.dtype)
        return step.head.outputs(self._mixture, self._inputs(step, future), step.start.level_logits)

    def _inputs(self, step: _StepLaw, future: Array) -> list[Array]:
        encoded = [] if self.encoder is None else [step.encoded]
        return [*encoded, *step.start.inputs(self.design, step.context, future)]

    def _law(self, step: _StepLaw) -> tuple[Array, Array, Array]:
        tail = jnp.zeros((), step.context.dtype) if step.head is None else step.head.tail
        return step.start.target.free, step.start.level_logits, tail

    def _components(self, step: _StepLaw, future: Array) -> knots.Components:
        innovation = step.start.innovation

        def at_knots(places: Array) -> Parts:
            outputs = self._outputs(step, innovation.colour(places[None], step.context))
            return self._mixture.split(outputs)

        return knots.interpolate(at_knots, innovation.whiten(future, step.context)[0])

    def _draw_z(
        self, key: Array, step: _StepLaw, future: Array, columns: Columns | None
    ) -> tuple[Array, Array, Array]:
        size = future.shape[1]
        if step.head is not None and not step.head.has_density:
            blocks = self._inputs(step, future)
            inputs = jnp.concatenate([jnp.broadcast_to(b, (len(b), size)) for b in blocks])
            z, levels = step.head.draw(key, inputs, len(self.design.coding.numeric))
            return z, levels, jnp.zeros(size, future.dtype)
        free, _, tail = self._law(step)
        if self._scalar:
            if self.design.near:
                z, log_density = step.head.draw_scalar(
                    key, self._inputs(step, future)[0][0], columns
                )
            else:
                z, log_density = knots.draw(key, self._components(step, future), tail, columns)
            return z[None], jnp.zeros((0, size), jnp.int32), jnp.where(free[0], log_density, 0.0)
        outputs = self._outputs(step, future)
        z, levels = self._mixture.draw(key, outputs, size, *self._law(step), columns)
        return z, levels, self._mixture.log_prob(outputs, z, levels, *self._law(step))

    def _log_prob_z(self, step: _StepLaw, future: Array, z: Array, levels: Array) -> Array:
        free, _, tail = self._law(step)
        if self._scalar and not self.design.near:
            return jnp.where(free[0], knots.log_prob(self._components(step, future), z[0], tail), 0)
        return self._mixture.log_prob(self._outputs(step, future), z, levels, *self._law(step))


class Steps(Record):
    """The conditionals given one series and one parameter value. States are `(D, *state_shape)`."""

    conditionals: Conditionals
    prepared: tuple
    unit: LocationScale | None

    @full_precision
    def draw(self, key: Array, t: Array, following: Array) -> tuple[Array, Array]:
        """A draw of x[t] for each x[t + 1] in `following`, and its log density."""
        x, log_density = self.conditionals._draw_step(key, *self._given(t, following))
        return self.restore(x[None])[:, 0], log_density - self.log_scale

    @full_precision
    def log_prob(self, t: Array, x: Array, following: Array) -> Array:
        """log q(x[t] = x | x[t + 1] = following, y). The last step ignores `following`."""
        step, future, _ = self._given(t, following)
        log_density = self.conditionals._log_prob_step(step, future, self.columns(x[:, None])[0])
        return log_density - self.log_scale

    @property
    def log_scale(self) -> Array | float:
        return 0.0 if self.unit is None else self.unit.log_scale

    def columns(self, states: Array) -> Array:
        """From paths `(D, T, *state_shape)` to `(T, elements, D)` in the fit's units."""
        shape = self.conditionals.design.coding.shape
        return as_columns(states if self.unit is None else self.unit.standardise(states, shape))

    def restore(self, columns: Array) -> Array:
        coding = self.conditionals.design.coding
        states = coding.restore(columns)
        return states if self.unit is None else self.unit.restore(states, coding.shape)

    def _given(self, t: Array, following: Array) -> tuple[_StepLaw, Array, Array]:
        step = self.conditionals._step(*take(self.prepared, t))
        columns = self.columns(following[:, None])[0]
        features = self.conditionals.design.coding.features(columns)
        return step, jnp.where(step.has_next, features, 0.0), columns

"""A fitted filter, smoother or forecaster."""

import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.sharding import Mesh

from xmcjax.core.errors import one_call, warn
from xmcjax.core.matching import column_order
from xmcjax.core.model import Model
from xmcjax.core.series import as_series
from xmcjax.core.values.frames import make_frame
from xmcjax.core.values.labels import Labels, as_pandas, to_numbers, unmasked
from xmcjax.runtime.arrays import float_dtype, full_precision, is_concrete, is_tracing
from xmcjax.runtime.devices import Devices, to_host
from xmcjax.runtime.padding import with_padding
from xmcjax.runtime.pytrees import cast_floats
from xmcjax.runtime.records import Record
from xmcjax.xmc.approximations.objectives import Points
from xmcjax.xmc.approximations.task import Task, View
from xmcjax.xmc.options import Options
from xmcjax.xmc.pipeline.refining import refine
from xmcjax.xmc.pipeline.scope import Fitted
from xmcjax.xmc.simulation.region import Theta
from xmcjax.xmc.training.network import train_network

if TYPE_CHECKING:
    import pandas as pd

_FIRST_KEPT = 32


class Online(Record):
    """A predictor's memory of the `num_seen` observations so far. Its size is constant."""

    num_seen: Array
    spoilt: Array  # by a gap or a model that it was not fitted for, which `jit` could not refuse
    theta: Theta | None
    kept: Any
    first: Array  # observations, which tell whether the series is like the simulations


class Predictor(Fitted):
    """Predicts without refitting. `xj.fit_predictor` makes one; `report` describes it.

    Its methods compose with `jit`, `vmap` and `scan`. Values cannot be checked there, so a series
    with gaps that it was not fitted for gives NaN in place of the error.
    """

    rule: Any
    goal: Task = struct.field(pytree_node=False)
    most_steps: int | None = struct.field(pytree_node=False)
    trusted_steps: int | None = struct.field(pytree_node=False)

    @property
    def task(self) -> str:
        return self.goal.name

    @property
    def columns(self) -> tuple[str, ...]:
        """What is predicted: the mean, median or mode if there is a loss, then the quantiles."""
        return self.goal.columns

    @one_call
    def predict(self, y: Any, *, model: Model | None = None, mesh: Mesh | None = None) -> Array:
        """The prediction of every step, `(T, *target_shape)`; step 3 of Algorithm 1.

        Quantiles add a first axis, which `columns` names, and a batch of series adds one before
        that. A forecast never reads the last `horizon` values, so NaN there looks past the end.

        Args:
            y: a series, or a batch of them.
            model: other values of the fields that had a prior in the fit.
            mesh: the devices among which the work is divided.

        Returns:
            The predictions.
        """
        series, _, model = self.scope.read(y, model)
        values, single = self._as_batch(series, hasattr(y, "columns"))
        self._check_length(values.shape[1])
        self._warn_if_beyond(values.shape[1])
        unfitted = self.scope.gaps.check(values[:, : max(values.shape[1] - self.goal.horizon, 0)])
        fields = self.scope.values(model)
        theta, unfitted = self.scope.theta(fields), unfitted | self.scope.differs(fields)
        self.scope.check_in_range(values, theta)

        def run(values: Array) -> Array:
            arguments = self.rule, values, theta, unfitted, Devices.of(mesh)
            return self._call(_predict, self.goal, single, *arguments)

        if single and self.goal.lag == 0 and self.rule.traceable:  # what follows changes nothing
            result, padded = with_padding(
                (_predict, self.goal),
                lambda y: run(y[None]),
                values[0],
                lambda _: True,
            )
            steps = np.arange(values.shape[1]), int(bool(self.goal.quantiles))
            result = jax.device_put(np.take(result, *steps)) if padded else result
        else:
            result = run(values)
        _check_finite(result)
        return result

    @one_call
    def to_frame(self, y: Any, *, model: Model | None = None) -> "pd.DataFrame":
        """The predictions for one series, on its index. Several targets get two column levels.

        Args:
            y: the series, in which NaN means missing.
            model: other values of the fields that had a prior in the fit.

        Returns:
            A frame with a row for each step.
        """
        values, labels, _ = self.scope.read(y, model)
        if not self._as_batch(values, hasattr(y, "columns"))[1]:
            raise ValueError("to_frame takes one series. Use predict for a batch.")
        table = np.reshape(self.predict(y, model=model), (len(self.columns), len(values), -1))
        columns = dict(zip(self.columns, table, strict=True))
        return make_frame(columns, Labels(labels.index), self._target_names(labels))

    def start(self, *, model: Model | None = None) -> Online:
        """The state before the first observation, for `update`.

        Args:
            model: other values of the fields that had a prior in the fit.

        Returns:
            A pytree of fixed size.
        """
        if self.goal.lag is None:
            raise ValueError('A smoother needs the whole series. Fit task="smooth" with lag=.')
        fields = self.scope.values(model)
        theta, spoilt = self.scope.theta(fields), jnp.asarray(self.scope.differs(fields))
        kept = self._call(_start, self.rule, theta)
        first = np.full(
            (_FIRST_KEPT, math.prod(self.scope.observation_shape)), np.nan, float_dtype()
        )
        return Online(jnp.zeros((), jnp.int32), spoilt, theta, kept, jnp.asarray(first))

    def update(self, state: Online, value: Any) -> tuple[Online, Array]:
        """Take the next observation y[t], and predict step t, t + `horizon` or t − `lag`.

        It takes constant time and memory, and agrees with `predict`. Until a fixed-lag smoother has
        more than `lag` observations, there is no such step, and the prediction is NaN.

        Args:
            state: from `start`, or from the last update.
            value: y[t].

        Returns:
            The next state, and the prediction.
        """
        if (row := as_pandas(value)) is not None and row.ndim == 1:
            order = column_order(tuple(map(str, row.index)), self.scope.columns, "the fit")
            value = to_numbers(row)[order or slice(None)]
        batch = (np.asarray(unmasked(value)) if is_concrete(value) else jnp.asarray(value))[None]
        values = self.scope.flatten(as_series(batch)[0])
        seen: Any = int(state.num_seen) if is_concrete(state.num_seen) else state.num_seen
        unfitted = self.scope.gaps.check(values, seen)
        if is_concrete(seen) and seen == self.trusted_steps:
            self._warn_if_beyond(seen + 1)
        if self.most_steps is not None:
            unfitted |= seen + self.goal.horizon >= self.most_steps
            if is_concrete(seen):
                self._check_length(max(seen + self.goal.horizon + 1, self.rule.timing.num_steps))
        state, result = self._call(_update, self.goal, self.rule, state, values[0], unfitted)
        if is_concrete(state) and seen + 1 in self.scope.predictive_range.lengths(_FIRST_KEPT):
            first: Any = np.asarray(state.first)[: seen + 1]
            self.scope.check_in_range(first, state.theta)
        if is_concrete(result) and self.rule.timing.emitted(seen) >= 0 and not state.spoilt:
            _check_finite(result)
        return state, result

    def refine(
        self, key: Array, model: Model, draws: dict[str, Any], *, method: Options | None = None
    ) -> "Predictor":
        """Train further on parameters around `draws`, as `Sampler.refine` does.

        Args:
            key: a JAX random key.
            model: the one that was fitted.
            draws: an array of values for each field of the prior.
            method: the options, an `xj.XMC(...)`.

        Returns:
            A new predictor.
        """
        if self.goal.target == "function":
            raise ValueError("A predictor does not keep its target's function. Fit it anew.")
        view = View(None if self.goal.target == "state" else self.goal.target)
        points = Points(self.goal, getattr(self.rule, "weighted", False))
        retrain = functools.partial(train_network, points)
        rule, scope, report = refine(key, self, self.rule, model, draws, method, retrain, view)
        return self.replace(rule=rule, scope=scope, report=report)

    def __repr__(self) -> str:
        length = self.most_steps or self.trusted_steps or "any number of"
        return f"Predictor({self.task}: {', '.join(self.columns)}; {length} steps)\n{self.report}"

    def _call(self, function: Any, *arguments: Any) -> Any:
        if self.rule.traceable:
            return function(*arguments)
        if is_tracing():
            raise TypeError(
                "This predictor's regressor runs outside JAX, so it cannot be used under jit, vmap "
                "or scan. Call it outside; predict takes a batch."
            )
        return function.__wrapped__(*arguments)

    def _as_batch(self, values: Array, is_frame: bool) -> tuple[Array, bool]:
        """`(B, T, series)`, and whether `y` is one series."""
        shape = self.scope.observation_shape
        scalar = math.prod(shape) == 1
        if values.shape[1:] in ((), (1,)) if scalar else values.ndim <= len(shape) + 1:
            return self.scope.flatten(values)[None], True
        if is_frame or values.shape[2:] not in ((shape, (), (1,)) if scalar else (shape,)):
            wanted = ", ".join(["T", *map(str, shape)])
            raise ValueError(
                f"y has shape {values.shape}, but the model's observations call for ({wanted}), or "
                f"for an array (B, {wanted}) of B series."
            )
        flat = self.scope.flatten(values.reshape(-1, *values.shape[2:]))
        return flat.reshape(*values.shape[:2], -1), False

    def _check_length(self, length: int) -> None:
        fitted = self.rule.timing.num_steps
        if self.most_steps is not None and length > self.most_steps:
            raise ValueError(
                f"This calls for {length} steps, but the predictor was fitted for {fitted}. Fit it "
                "for more, or for any length with xj.XMC(steady_after=)."
            )
        if self.goal.lag != 0 and length < fitted:
            raise ValueError(
                f"y has {length} steps, but the smoother was fitted for {fitted}. "
                "Fit it for this length."
            )

    def _warn_if_beyond(self, length: int) -> None:
        if self.trusted_steps is not None and length > self.trusted_steps:
            warn(
                "On simulated series this steady state was seen to hold only for "
                f"{self.trusted_steps} steps, and {length} are asked for. Raise steady_after. If "
                "the state drifts or has a unit root, give its initial law the whole range that it "
                "will visit."
            )

    def _target_names(self, labels: Labels) -> list[str]:
        rows, target = self.goal.rows, self.goal.target
        if target == "observation" and len(labels.names) == len(rows):
            return list(labels.names)
        if target == "state" and labels.state is not None:
            return [labels.state.element_names[row] for row in rows]
        prefix = {"observation": "y", "function": "f"}.get(target)
        return [f"{prefix}{i}" if prefix else f"x{row}" for i, row in enumerate(rows)]


def _check_finite(result: Array) -> None:
    if is_concrete(result) and not np.isfinite(to_host(result)).all():
        raise ValueError(
            "Some predictions overflowed. Check that y is in the model's unit and holds no "
            "stray value, or enable float64."
        )


@functools.partial(jax.jit, static_argnums=(0, 1))
@full_precision
def _predict(
    task: Task,
    single: bool,
    rule: Any,
    y: Array,
    theta: Theta | None,
    unfitted: Array,
    devices: Devices,
) -> Array:
    rule, (count, length, _) = cast_floats(rule, y.dtype), y.shape
    y, constants = standardised(y, theta)

    def on_block(block: Array) -> Array:
        columns = devices.split(jnp.moveaxis(block, 0, -1), axis=-1)
        fixed = jnp.broadcast_to(constants, (len(constants), len(block)))
        return _finish(task, jnp.moveaxis(rule.estimate(columns, fixed), -1, 0), theta)

    if rule.traceable:
        blocks = math.ceil(count / (rule.block_size(length) * devices.count))
        size = devices.round_up(math.ceil(count / blocks))
        y = jnp.pad(y, ((0, blocks * size - count), (0, 0), (0, 0)), mode="edge")
        result = jax.lax.map(on_block, y.reshape(blocks, size, length, -1))
        result = devices.trim(result.reshape(-1, *result.shape[2:]), count)
    else:
        result = on_block(y)
    result = jnp.where(unfitted.reshape(-1, *[1] * (result.ndim - 1)), jnp.nan, result)
    return result[0] if single else result


@jax.jit
@full_precision
def _start(rule: Any, theta: Theta | None) -> Any:
    constants = jnp.zeros(0, float_dtype()) if theta is None else theta.coordinates
    return cast_floats(rule, constants.dtype).start(constants[:, None])


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _update(
    task: Task, rule: Any, state: Online, y: Array, unfitted: Array
) -> tuple[Online, Array]:
    state = state.replace(first=state.first.at[state.num_seen].set(y, mode="drop"))
    rule, (y, constants) = cast_floats(rule, y.dtype), standardised(jnp.asarray(y), state.theta)
    kept, estimates = rule.update(state.kept, state.num_seen, y[:, None], constants)
    result = _finish(task, estimates[None, None, ..., 0], state.theta)[0]
    result = result[:, 0] if task.quantiles else result[0]
    undefined = (spoilt := state.spoilt | unfitted) | (rule.timing.emitted(state.num_seen) < 0)
    state = state.replace(num_seen=state.num_seen + 1, spoilt=spoilt, kept=kept)
    return state, jnp.where(undefined, jnp.nan, result)


def standardised(y: Array, theta: Theta | None) -> tuple[Array, Array]:
    """`y` `(..., series)` in the fit's units, and the parameters' coordinates as a column."""
    if theta is None:
        return y, jnp.zeros((0, 1), y.dtype)
    return theta.observation.standardise(y, y.shape[-1:]), theta.coordinates[:, None]


def _finish(task: Task, estimates: Array, theta: Theta | None) -> Array:
    """From `(B, T, levels, targets)` to `(B, T, *shape)`, or with quantiles `(B, ·, T, *shape)`."""
    if theta is not None:
        unit = jax.tree.map(lambda part: part[np.array(task.rows)], theta.state)
        estimates = unit.restore(estimates, estimates.shape[-1:])
    columns = jnp.moveaxis(task.finish(jnp.moveaxis(estimates, 2, 0)), 0, 1)
    columns = columns.reshape(*columns.shape[:3], *task.shape)
    return columns if task.quantiles else columns[:, 0]

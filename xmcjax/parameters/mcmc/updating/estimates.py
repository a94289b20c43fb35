"""The likelihood at many parameters, by programs that outlast one length of y."""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.inputs import input_lengths, with_inputs
from xmcjax.core.matching import field_values
from xmcjax.core.model import own_model
from xmcjax.core.panels.stack import Stack
from xmcjax.core.shapes import state_spec, trace
from xmcjax.methods.online import OnlineFilter
from xmcjax.methods.protocol import Method
from xmcjax.parameters.mcmc.checkpoint import ChainCheckpoint
from xmcjax.parameters.mcmc.joint import JointKernel
from xmcjax.parameters.mcmc.origin import describe
from xmcjax.parameters.mcmc.proposal import Proposal
from xmcjax.parameters.mcmc.space import Space, values_at
from xmcjax.parameters.mcmc.updating.change import Change
from xmcjax.parameters.panel import longest
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.batching import Each, map_batched
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.padding import rounded_length
from xmcjax.runtime.pytrees import take
from xmcjax.xmc.pipeline.overlap import with_room

Members = dict[str, Any]  # as in `ParameterPopulation`

_BATCH = 32  # members of one call
_LEAST_ROWS = 256  # that a filter is handed; it runs only those that y fills
_MAX_FAILED = 0.02  # of the estimates on a padded series
_START_ROWS = 16  # from which a filter's start may take the level of y


@dataclasses.dataclass(frozen=True)
class Estimates:
    """Estimates on the whole series. A member's memory is its path, if the method gives one.

    Attributes:
        kernel: holds the model, y and the method.
        inputs: those that change from call to call.
        default_paths: the most that are kept by default.
    """

    kernel: JointKernel
    inputs: tuple[str, ...]

    default_paths: ClassVar[int] = sys.maxsize

    @property
    def source(self) -> str:
        likelihood = self.kernel.likelihood
        return f"{describe(likelihood.method)} of size {likelihood.size}"

    def sized(self, size: int) -> "Estimates":
        """With so many importance draws or particles."""
        kernel = self.kernel.replace(likelihood=self.kernel.likelihood.replace(size=size))
        return dataclasses.replace(self, kernel=kernel)

    def at(self, positions: np.ndarray, seeds: np.ndarray) -> Members:
        """New members at these positions."""
        model, y = self.padded()
        members = self._at(model, y, positions, seeds)
        if y is not self.kernel.y and np.isnan(members["log_likelihood"]).mean() > _MAX_FAILED:
            return self._at(self.kernel.model, self.kernel.y, positions, seeds)  # gaps may overflow
        return members

    def extended(self, members: Members, first: int) -> Members | None:
        """The same members after the rows from `first` on; None if that costs a whole estimate."""
        return None

    def paths(self, members: Members, seeds: np.ndarray) -> np.ndarray | None:
        """One for each member, which is exact jointly with it; None if the method gives none."""
        return members["memory"]

    def padded(self) -> tuple[Any, Any]:
        """The model and y for a program on the whole series, with gaps after y where they are safe.

        They change no unbiased estimate. But nothing here shows how a law reads a padded input.
        """
        model, y = self.kernel.model, self.kernel.y
        if self.kernel.likelihood.size is None or self.inputs or Stack.of(y).inputs:
            return model, y
        return self._with_gaps()

    def _at(self, model: Any, y: Any, positions: np.ndarray, seeds: np.ndarray) -> Members:
        space, likelihood = self.kernel.space, self.kernel.likelihood
        length = len(longest(self.kernel.y))
        path = len(Stack.of(y).y) * length * state_spec(self.kernel.model, length).size
        self._require_room(len(positions), path if likelihood.size else 0)
        centre = take(values_at(space, np.median(positions, axis=0, keepdims=True)), 0)
        guided = likelihood.guided(dataclasses.replace(model, **centre), y)
        kernel = JointKernel(model, y, space, guided, None)  # type: ignore[arg-type]
        members, numbers = {"position": positions, "seed": seeds}, 3 * path * (likelihood.size or 1)
        members = _in_batches(_estimate, (kernel,), members, numbers=numbers)
        steps = np.s_[:, :, :length] if isinstance(y, Stack) else np.s_[:, :length]
        return members | {"memory": take(members["memory"], steps)}

    def _with_gaps(self) -> tuple[Any, Any]:
        """Padded to one of few lengths, as far as the inputs that do not grow allow."""
        model, y, length = self.kernel.model, self.kernel.y, len(longest(self.kernel.y))
        fixed = [n for name, n in input_lengths(model, length).items() if name not in self.inputs]
        room, rows = max(min([rounded_length(length), *fixed]), length), {}
        for name in self.inputs:
            values = np.asarray(field_values(getattr(model, name)))
            rows[name] = _padded(values, rounded_length(max(room, len(values))), mode="edge")
        try:
            trace(own_model(longer := with_inputs(model, rows)), room)
        except (TypeError, ValueError):  # a law reads past the end of an input
            return model, y
        if isinstance(y, Stack):
            series = _padded(y.y.swapaxes(0, 1), room, constant_values=np.nan)
            return longer, y.replace(y=series.swapaxes(0, 1))
        return longer, _padded(y, room, constant_values=np.nan)

    def _require_room(self, count: int, numbers: int) -> None:
        # A move holds the members, their proposals, and the outcome.
        what = f"{count:,} draws that follow the data"
        require_memory(3 * count * numbers, what, "Lower num_samples or num_draws.")


@dataclasses.dataclass(frozen=True)
class FilterEstimates(Estimates):
    """Estimates by a filter that takes any rows of y. A member's memory is its last state."""

    online: OnlineFilter

    default_paths: ClassVar[int] = 400  # each costs a pass over the whole series

    @property
    def source(self) -> str:
        return f"the filter of {super().source}"

    def at(self, positions: np.ndarray, seeds: np.ndarray) -> Members:
        # A start may take its scale from all the rows of an input, so it gets no padding.
        kernel = self.kernel
        given = self._given()[0], kernel.model, kernel.space, kernel.y[:_START_ROWS]
        one = jax.eval_shape(_start, *given, {"position": positions[:_BATCH]})["memory"]
        self._require_room(len(positions), sum(a.size for a in jax.tree.leaves(one)) // _BATCH)
        members = _in_batches(_start, given, {"position": positions})
        return self.extended(members | {"seed": seeds}, 0)

    def extended(self, members: Members, first: int) -> Members:
        span = np.array([first, len(self.kernel.y)], np.int32)
        serial = self.kernel.likelihood.is_serial
        return _in_batches(_filter, (serial, *self._given(), span), members, static=(0,))

    def paths(self, members: Members, seeds: np.ndarray) -> np.ndarray | None:
        """Each filter runs again from its seed, since its history would be too large to keep."""
        if self.kernel.likelihood.size is None:
            return None
        own = {"position": members["position"], "seed": members["seed"], "path_seed": seeds}
        given = self.kernel.likelihood.is_serial, *self._given(), np.int32(len(self.kernel.y))
        history = len(given[4]) * sum(a[0].size for a in jax.tree.leaves(members["memory"]))
        return _in_batches(_replay, given, own, (0,), history)[:, : len(self.kernel.y)]

    def padded(self) -> tuple[Any, Any]:
        """Gaps would bend the paths on a grid, which must stay within it."""
        return self._with_gaps() if self.online.is_normal else (self.kernel.model, self.kernel.y)

    def _given(self) -> tuple[OnlineFilter, Any, Space, np.ndarray]:
        kernel, size = self.kernel, self.kernel.likelihood.size
        room = max(_LEAST_ROWS, 1 << len(kernel.y).bit_length())
        y = _padded(kernel.y, room, constant_values=np.nan)
        online = self.online if size is None else self.online.sized(size)
        assert online is not None
        return online, with_room(kernel.model, self.inputs), kernel.space, y


def estimates_after(
    key: Array, earlier: ChainCheckpoint, kernel: JointKernel, change: Change
) -> Estimates:
    """At the earlier size; and by the method's filter, if that can go on from row to row."""
    likelihood, inputs = kernel.likelihood, change.inputs
    if likelihood.size and likelihood.tunable and earlier.method in (None, likelihood.method.name):
        likelihood = likelihood.replace(size=earlier.num_draws or likelihood.size)
    kernel = kernel.replace(likelihood=likelihood)
    whole = Estimates(kernel, inputs)
    if isinstance(kernel.y, Stack) or not likelihood.method.offers("online_filter"):
        return whole
    try:
        model = with_room(kernel.model, inputs)
        online = _set_up(likelihood.method, key, model, kernel.y[:1])
        if online.reads_all_rows(model) or (likelihood.size and not online.sized(likelihood.size)):
            return whole
        found = FilterEstimates(kernel, inputs, online)
        return whole if inputs and _meets_padding(found, earlier) else found
    except (TypeError, ValueError):
        if not inputs:
            raise
        return whole  # the laws rest on the inputs' exact lengths


def _meets_padding(estimates: FilterEstimates, earlier: ChainCheckpoint) -> bool:
    """Whether a law reads an input as a whole, so that each new row changes the earlier steps."""
    if (population := earlier.population) is not None and population.source == estimates.source:
        # Any sound states will show it, and these spare the compilation of a start.
        trial = estimates.extended(take(population.members, population.resampled(_BATCH, 0.5)), 0)
    else:
        positions = np.tile(Proposal(**earlier.proposal).mean, (_BATCH, 1))
        trial = estimates.at(positions, np.arange(2 * _BATCH, dtype=np.uint32).reshape(-1, 2))
    return bool(np.isnan(trial["log_likelihood"]).all())


def _padded(values: np.ndarray, length: int, **how: Any) -> np.ndarray:
    return np.pad(values, [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1), **how)


def _in_batches(
    program: Callable, shared: tuple, members: Members, static: tuple = (), numbers: int = 0
) -> Any:
    """`program(*shared, batch)` over the members, each of which holds `numbers` as it runs."""
    count = len(members["position"])
    rows = np.resize(np.arange(count), (-(-count // _BATCH), _BATCH))
    batches = Each(take(members, rows))
    parts = list(map_batched(program, *shared, batches, static=static, numbers=_BATCH * numbers))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *jax.device_get(parts))


def _over(function: Callable, members: Members, serial: bool) -> Any:
    return jax.lax.map(function, members) if serial else jax.vmap(function)(members)


def _key(seed: Array) -> Array:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def _model_at(model: Any, space: Space, member: Members) -> Any:
    return dataclasses.replace(model, **space.values(member["position"]))


@functools.partial(jax.jit, static_argnums=0)
def _set_up(method: Method, key: Array, model: Any, y: Array) -> OnlineFilter:
    """Under `jit`, as in a chain, so that nothing is fitted to the model's own values."""
    return method.online_filter(key, model, y, (0.5,))


@jax.jit
@full_precision
def _estimate(kernel: JointKernel, members: Members) -> Members:
    def one(member: Members) -> Members:
        state = kernel.evaluate(_key(member["seed"]), member["position"])[0]._asdict()
        return member | {"memory": state.pop("path")} | state

    return _over(one, members, kernel.likelihood.is_serial)


@jax.jit
@full_precision
def _start(online: OnlineFilter, model: Any, space: Space, y: Array, members: Members) -> Members:
    def one(member: Members) -> Members:
        return member | {
            "log_prior": (log_prior := space.log_prior(member["position"])),
            "log_likelihood": jnp.zeros_like(log_prior),
            "memory": online.start(_model_at(model, space, member), y),
        }

    return jax.vmap(one)(members)


@quick_jit(0)
@full_precision
def _filter(
    serial: bool, online: OnlineFilter, model: Any, space: Space, y: Array, span: Array,
    members: Members,
) -> Members:  # fmt: skip
    def one(member: Members) -> Members:
        key = _key(member["seed"])
        step = online.stepper(key, _model_at(model, space, member), y, jnp.int32(0))

        def add(t: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            # The keys are those of `OnlineFilter.advance`, which `draw_path` repeats.
            state, report = step(jax.random.split(jax.random.fold_in(key, t))[0], carry[0], t)
            return state, carry[1] + report["log_term"].astype(carry[1].dtype)

        before = member["memory"], member["log_likelihood"]
        state, total = jax.lax.fori_loop(span[0], span[1], add, before)
        return member | {"memory": state, "log_likelihood": total}

    return _over(one, members, serial)


@quick_jit(0)
@full_precision
def _replay(
    serial: bool, online: OnlineFilter, model: Any, space: Space, y: Array, count: Array,
    members: Members,
) -> Array:  # fmt: skip
    def one(member: Members) -> Array:
        keys = _key(member["seed"]), _key(member["path_seed"])
        return online.draw_path(*keys, _model_at(model, space, member), y, count)

    return _over(one, members, serial)

"""Filters that take one row of y at a time, and so can stop and go on.

The steps run in blocks of one size, with a count that is data. So one compiled program serves a
whole series, and any rows that come later.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.sharding import Mesh

from xmcjax.core.model import StateSpaceModel
from xmcjax.core.values.labels import Labels
from xmcjax.runtime.arrays import full_precision, is_tracing
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.devices import Devices
from xmcjax.runtime.records import Record

# What a filter reports of a step: "mean", and where it has them "cov", "quantiles" `(levels, dx)`
# and "log_term", which is log p(y[t] | y[:t]). Other entries serve its own check.
Steps = dict[str, Any]
Stepper = Callable[[Array, Any, Array], tuple[Any, Steps]]  # of a key, the state and t

_MAX_BLOCK, _BLOCK_NUMBERS = 256, 2**17  # steps of a block, and what they may report in all


class OnlineFilter(Record):
    """A filter that is ready for one model. Its state is a dict of arrays of fixed shapes.

    Attributes:
        levels: of the quantiles that each step reports.
        mesh: the devices among which the state is divided. It is not saved.
        is_normal: whether the filtered laws are normal, so that no quantile need be reported.
        approximate: whether it has an error that no number of draws removes.
        needs_density: whether it takes a density that was learned for the observation.
    """

    levels: tuple[float, ...] = struct.field(pytree_node=False, default=(), kw_only=True)
    mesh: Mesh | None = struct.field(pytree_node=False, default=None, kw_only=True)

    is_normal: ClassVar[bool] = False
    approximate: ClassVar[bool] = False
    needs_density: ClassVar[bool] = False

    def start(self, model: Any, y: Array) -> Any:
        """The state before step 0."""
        raise NotImplementedError

    def stepper(self, key: Array, model: Any, y: Array, first: Array) -> Stepper:
        """Under `jit`, the function that takes step t. It finds y[t] in row t − `first` of `y`."""
        raise NotImplementedError

    def check(self, model: Any, steps: Steps, labels: Labels, first_new: int) -> None:
        """Raise or warn of a failure. The filter was set up without the rows from `first_new` on.

        After an `xj.MethodFailedError` a resumed filter is set up again for the whole series.
        """

    def draws_states(self, model: Any) -> bool:
        """Whether `draw` gives all that the later steps depend on."""
        return isinstance(model, StateSpaceModel)

    def draw(self, key: Array, model: Any, state: Any, count: int) -> Array:
        """Under `jit`, equally weighted draws of the last state that was filtered."""
        raise NotImplementedError

    @functools.partial(jax.jit, static_argnums=4)
    @full_precision
    def draw_last(self, key: Array, model: Any, state: Any, count: int) -> Array:
        """`draw` as paths of one step, outside `jit`."""
        return self.devices.replicate(self.draw(key, model, state, count)[:, None])

    def sized(self, size: int) -> Self | None:
        """The filter of `Method.likelihood_and_path` at this size; None without a `draw_path`."""
        return None

    def draw_path(self, key: Array, path_key: Array, model: Any, y: Array, count: Array) -> Array:
        """Under `jit`, a path over the first `count` rows of y, and a filler after them.

        It is properly weighted by the likelihood that `advance` estimates with `key`.
        """
        raise NotImplementedError

    def normal_forecast(self, model: Any, state: Any, t: Array, horizon: int) -> tuple:
        """If `is_normal`: the means and variances `(horizon, columns)` of y after step t."""
        raise NotImplementedError

    def reads_all_rows(self, model: Any) -> bool:
        """Whether a step needs more of y than its own row and the one before."""
        return False

    def advance(
        self, key: Array, model: Any, state: Any, y: Array, first: int, stop: int, more: Any = None
    ) -> tuple[Any, Steps]:
        """Take the steps from `first` up to `stop`. Their random numbers depend on t and the key.

        `more(filter, key, model, state, t, rows)` is a pytree that reports more of each step.
        It is shown y[t] and `more.horizon` later rows, and reports about `more.numbers` numbers.
        """
        traced, ahead = is_tracing(), 0 if more is None else more.horizon
        size = stop - first if traced else self._block_size(state, more)
        xp: Any = jnp if traced else np
        blocks = []
        for start in range(first, stop, size):
            offset, count = start - 1, min(size, stop - start)
            rows = y[max(offset, 0) : start + count + ahead]
            room = int(start == 0), 1 + size + ahead - len(rows) - (start == 0)
            rows = xp.concatenate([_gaps(y, room[0]), rows, _gaps(y, room[1])])
            if self.reads_all_rows(model):
                rows, offset = y, 0
            place = np.array([offset, start, count], np.int32)
            state, steps = _run_block(self, key, model, state, rows, place, more, size)
            blocks.append({name: xp.asarray(values)[:count] for name, values in steps.items()})
        return state, joined(blocks)

    def packed(self) -> Self:
        """As a file holds it."""
        return self.replace(mesh=None)

    @property
    def devices(self) -> Devices:
        return Devices.of(self.mesh)

    def state_size(self, state: Any) -> int:
        """The elements of the model's state."""
        raise NotImplementedError

    def _block_size(self, state: Any, more: Any) -> int:
        numbers = self.state_size(state) ** 2 + (0 if more is None else more.numbers)
        return max(min(_BLOCK_NUMBERS // numbers, _MAX_BLOCK), 1)


def joined(parts: list[Steps]) -> Steps:
    """The reports of consecutive steps as one."""
    if len(parts) == 1:
        return parts[0]
    xp: Any = jnp if is_tracing() else np
    return {name: xp.concatenate([part[name] for part in parts]) for name in parts[0]}


def _gaps(y: Array, count: int) -> np.ndarray:
    return np.full((count, *y.shape[1:]), np.nan, y.dtype)


@quick_jit(7)
@full_precision
def _run_block(
    own: OnlineFilter, key: Array, model: Any, state: Any, y: Array, place: Array, more: Any,
    size: int,
) -> tuple[Any, Steps]:  # fmt: skip
    offset, start, count = place
    stepper = own.stepper(key, model, y, offset)

    def step(state: Any, t: Array) -> tuple[Any, Steps]:
        step_key, more_key = jax.random.split(jax.random.fold_in(key, t))
        state, report = stepper(step_key, state, t)
        if more is not None:
            rows = jax.lax.dynamic_slice_in_dim(y, t - offset, 1 + more.horizon)
            report |= more(own, more_key, model, state, t, rows)
        return state, report

    def record(i: Array, carry: tuple[Any, Steps]) -> tuple[Any, Steps]:
        state, report = step(carry[0], start + i)
        return state, {name: carry[1][name].at[i].set(value) for name, value in report.items()}

    step = jax.jit(step)  # so that it is traced once
    shapes = jax.eval_shape(step, state, start)[1]
    empty = {name: jnp.zeros((size, *like.shape), like.dtype) for name, like in shapes.items()}
    state, steps = jax.lax.fori_loop(jnp.int32(0), count, record, (state, empty))
    return state, own.devices.replicate(steps)

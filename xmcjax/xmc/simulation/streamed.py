"""Rows from Markov paths that advance a step at a time, so that memory does not grow with T."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.columns import draw_columns, draw_first
from xmcjax.core.model import (
    StateSpaceModel,
    draw_observation,
    draw_transition,
)
from xmcjax.core.shapes import state_spec
from xmcjax.core.simulate import NO_WEIGHT, report_failed
from xmcjax.methods.particle import feynman_kac
from xmcjax.methods.particle.feynman_kac import FeynmanKac, Step, Weighed, equal_weights
from xmcjax.methods.resampling import systematic
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.devices import ONE_DEVICE, Devices, to_host
from xmcjax.runtime.pytrees import gather, take
from xmcjax.runtime.records import Record
from xmcjax.xmc.features.covariates import (
    Design,
    PastCovariates,
    Update,
    advance,
    empty_history,
    fit_update,
)
from xmcjax.xmc.features.gaps import Gaps
from xmcjax.xmc.features.linear_start import Rows
from xmcjax.xmc.simulation.focus import log_kernel, thin
from xmcjax.xmc.simulation.simulator import model_name, without_failed

_FIRST = np.int32(0)


class StreamedPaths:
    """Markov paths, advanced as their rows are asked for.

    With `y`, `population` paths are kept near it (see `focus`), and `size` of them give the rows.
    Steps must be taken in order. Given `updates` are used in place of new fits of the summary.
    """

    def __init__(
        self,
        key: Array,
        model: StateSpaceModel,
        design: Design,
        gaps: Gaps,
        size: int,
        *,
        y: np.ndarray | None = None,
        population: int = 0,
        bandwidth: float = 0.0,
        devices: Devices = ONE_DEVICE,
        updates: Update | None = None,
    ) -> None:
        self.stream = _StreamSetup(key, model, bandwidth, devices, design, size, gaps.num_steps)
        shape = len(design.coding.elements), max(size, population)
        self.given, state = updates is not None, jnp.zeros(shape, float_dtype())
        self.series = np.asarray(gaps.observed), y
        first = _Population(state, jnp.copy(state), empty_history(design, state))
        rows, update = jax.eval_shape(_step, self.stream, first, _FIRST, *take(self.series, 0))[1:3]
        self.rows_like, count = Rows(*rows), gaps.num_steps + 1
        if updates is None:
            updates = jax.tree.map(lambda a: np.zeros((count, *a.shape), a.dtype), update)
        parts = _FIRST, first, updates, np.zeros(count, np.int32)
        self.progress = _StreamPosition(*jax.tree.map(jnp.array, parts))  # copies, to be donated
        self.reached, self.length = -1, 1

    def rows(self, times: np.ndarray) -> Rows:
        assert times[0] > self.reached, "streamed steps are taken in order"
        self.reached, self.length = times[-1], len(times)
        empty = tuple((a.shape, a.dtype) for a in self.rows_like)
        self.progress, rows = _run(
            self.stream, self.progress, self.series, times, empty, self.given
        )
        return rows

    def updates(self) -> Update | None:
        last = self.stream.num_steps - 1
        if self.reached < last:
            self.rows(np.full(self.length, last, np.int32))
        failed, total = to_host(self.progress.failed)[:-1], self.progress.population.state.shape[1]
        fault = f"{model_name(self.stream.model)} simulates NaN or infinite values"
        report_failed(fault, min(failed.sum(), total), total, np.argmax(failed > 0), NO_WEIGHT)
        return jax.tree.map(lambda a: jnp.asarray(to_host(a)[: last + 1]), self.progress.updates)


class _Population(NamedTuple):
    state: Array
    previous: Array
    history: PastCovariates  # up to the previous step


class _StreamPosition(NamedTuple):
    t: Array  # the next step
    population: _Population
    updates: Update | None
    failed: Array  # the paths of each step


class _StreamSetup(Record):
    """What all steps of `StreamedPaths` share."""

    key: Array
    model: StateSpaceModel
    bandwidth: float
    devices: Devices
    design: Design = struct.field(pytree_node=False)
    size: int = struct.field(pytree_node=False)
    num_steps: int = struct.field(pytree_node=False)


@functools.partial(jax.jit, static_argnums=(4, 5), donate_argnums=1)
@full_precision
def _run(
    stream: _StreamSetup,
    progress: _StreamPosition,
    series: tuple,
    times: Array,
    shapes: tuple,
    given: bool,
) -> tuple[_StreamPosition, Rows]:
    """Advance past `times`, and keep their rows. A repeat of the last step gets zeros."""
    last = stream.num_steps - 1

    def one_step(carry: tuple[_StreamPosition, Rows]) -> tuple[_StreamPosition, Rows]:
        (t, population, updates, failed), block = carry
        observed, y = take(series, jnp.minimum(t, last))
        y = None if y is None else jnp.where(t > last, jnp.nan, y)
        known = [take(updates, jnp.minimum(t, last))] * given
        population, rows, update, count = _step(stream, population, t, observed, y, *known)
        if not given:
            updates = jax.tree.map(lambda every, own: every.at[t].set(own), updates, update)
        place = jnp.sum(times < t - 1)  # a step that is skipped is overwritten by the next
        block = jax.tree.map(lambda every, own: every.at[place].set(own), block, rows)
        return _StreamPosition(t + 1, population, updates, failed.at[t].set(count)), block

    block = Rows(*(jnp.zeros((len(times), *shape), dtype) for shape, dtype in shapes))
    return jax.lax.while_loop(lambda c: c[0].t <= times[-1] + 1, one_step, (progress, block))


@jax.jit
@full_precision
def _step(
    stream: _StreamSetup,
    population: _Population,
    t: Array,
    observed: Array,
    y: Array | None,
    update: Update | None = None,
) -> tuple[_Population, Rows, Update | None, Array]:
    """Observe the paths at step `t` and move them on; return the rows of step `t - 1`.

    There is no step T. Its only use is to yield the last rows.
    """
    design, size, last = stream.design, stream.size, stream.num_steps - 1
    first_key, observation_key, repeat_key, row_key, path_key, state_key = jax.random.split(
        jax.random.fold_in(stream.key, t), 6
    )
    spec, time = state_spec(stream.model, stream.num_steps), jnp.minimum(t, last)
    each = functools.partial(draw_columns, stream.model, spec, devices=stream.devices)

    def weigh(population: _Population, inputs: None) -> Weighed:
        simulated = each(draw_observation, observation_key, population.state, time)
        (rows, simulated), failed = without_failed(
            (population, simulated), population.state, simulated
        )
        (x, _, history), for_paths = rows, None
        if y is not None:
            repeated = each(draw_observation, repeat_key, thin(x), time)
            for_paths, for_rows = log_kernel(simulated, repeated, y, stream.bandwidth)
            # Systematic resampling keeps the order, so relatives stay neighbours.
            rows = gather(rows, systematic(row_key, for_rows, size), axis=-1)
        return Weighed((history, simulated, x), for_paths, (rows, failed.sum(dtype=jnp.int32)))

    def move(step: Step, _: None) -> tuple[Array, float]:
        _, simulated, x = step.parents
        moved = functools.partial(each, draw_transition, state_key, x, t, simulated)
        return jax.lax.cond(t < last, moved, lambda: x), 0

    x = population.state
    x = jax.lax.cond(t == 0, lambda: each(draw_first, first_key, x, t), lambda: x)
    (moved, _), step = feynman_kac.advance(
        path_key, FeynmanKac(weigh, move, axis=-1), population._replace(state=x),
        equal_weights(x.shape[1], x.dtype), None,
    )  # fmt: skip
    (history, simulated, x), (rows, failed) = step.parents, step.note
    if update is None:
        few = jax.tree.map(lambda a: thin(a, size), step.parents)
        update = fit_update(design, few[0], few[1], observed[:, None], few[2])
    following = _Population(
        moved, x, advance(design, update, history, simulated, observed[:, None])
    )
    future = jnp.where(t <= last, design.coding.features(rows.state), 0.0)
    return following, Rows(rows.history.flat(), future, rows.previous, t <= last), update, failed

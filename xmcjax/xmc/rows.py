"""Simulated rows for each step, streamed through time or cut from stored paths."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core import devices as backend
from xmcjax.core.arrays import float_dtype, full_precision
from xmcjax.core.checks import model_shapes
from xmcjax.core.devices import ONE_DEVICE, Devices
from xmcjax.core.model import (
    Model,
    StateSpaceModel,
    draw_initial,
    draw_observation,
    draw_transition,
)
from xmcjax.core.pytrees import gather, stack, take
from xmcjax.core.simulate import check_simulated
from xmcjax.particle.resampling import systematic
from xmcjax.xmc.covariates import (
    Design,
    History,
    Update,
    advance,
    context_at,
    empty_history,
    fit_update,
    future_at,
    summarise_and_fit,
)
from xmcjax.xmc.focus import log_kernel, thin
from xmcjax.xmc.frame import Rows
from xmcjax.xmc.gaps import Gaps
from xmcjax.xmc.simulator import model_name, simulate_columns

_CPU_BATCH = 4096


class Source(Protocol):
    """Gives each step's rows. Rows far apart in one step come from unrelated paths."""

    def rows(self, t: int) -> Rows: ...

    def updates(self) -> Update | None:
        """The summary's steps, once the last step's rows have been taken."""
        ...


class StoredPaths:
    """N whole paths, as in Algorithm 2 of Moussa (2024). Steps can be taken in any order."""

    def __init__(
        self,
        key: Array,
        model: Model,
        design: Design,
        gaps: Gaps,
        size: int,
        *,
        devices: Devices = ONE_DEVICE,
        updates: Update | None = None,
    ) -> None:
        path_key, gap_key = jax.random.split(key)
        x, y, self.parameters = simulate_columns(path_key, model, gaps.num_steps, size, devices)
        if not _finite(x, y):
            check_simulated(model_name(model), x.transpose(2, 0, 1), y.transpose(2, 0, 1))
        self.design, self.states = design, x
        self._updates, self.series = summarise_and_fit(
            design, updates, y, gaps.draw(gap_key, size), x
        )
        self._updates = jax.tree.map(backend.to_host, self._updates)

    def rows(self, t: int) -> Rows:
        return stored_rows(self.design, self.series, self.states, t)

    def updates(self) -> Update | None:
        return self._updates


class StreamedPaths:
    """Markov paths, advanced a step at a time so that memory does not grow with T.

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
        self.devices, self.given = devices, jax.tree.map(np.asarray, updates)
        self.key, self.model, self.design, self.gaps = key, model, design, gaps
        self.size, self.y, self.bandwidth = size, y, bandwidth
        state = jnp.zeros((len(design.coding.elements), max(size, population)), float_dtype())
        self.population = _Population(state, empty_history(design, state))
        self.steps: list[Update | None] = []
        self._advance()

    def rows(self, t: int) -> Rows:
        assert t >= len(self.steps) - 1, "streamed steps are taken in order"
        while t >= len(self.steps):
            self._advance()
        return self._advance()

    def updates(self) -> Update | None:
        while len(self.steps) < self.gaps.num_steps:
            self._advance()
        return stack(self.steps[: self.gaps.num_steps])

    def _advance(self) -> Rows:
        t, last = len(self.steps), self.gaps.num_steps - 1
        y = None if self.y is None else np.where(t > last, np.nan, self.y[min(t, last)])
        self.population, rows, update, finite = _step(
            self.key, self.model, self.design, self.size, last + 1, self.population, t,
            self.gaps.observed[min(t, last)], y, self.bandwidth, self.devices,
            take(self.given, min(t, last)),
        )  # fmt: skip
        if not finite:
            raise ValueError(
                f"{type(self.model).__name__} simulates NaN or infinite values at step {t}. Check "
                "that its parameters are in range and that its state does not explode."
            )
        self.steps.append(update)
        return rows


def draw_columns(
    model: StateSpaceModel,
    state: jax.ShapeDtypeStruct,
    draw: Callable,
    key: Array,
    x: Array,
    t: Array,
    devices: Devices = ONE_DEVICE,
) -> Array:
    """Apply `draw(key, model, state, t)` to each column of `x` `(elements, N)`."""

    def one(key: Array, column: Array) -> Array:
        value = draw(key, model, column.reshape(state.shape).astype(state.dtype), t)
        return value.reshape(-1).astype(x.dtype)

    # On a CPU, batches stay in the cache, and a rejection sampler waits for fewer stragglers.
    inputs = devices.split((jax.random.split(key, x.shape[1]), x.T))
    if devices.mesh is not None or not backend.on_cpu():
        return jax.vmap(one)(*inputs).T
    return jax.lax.map(lambda pair: one(*pair), inputs, batch_size=min(len(x.T), _CPU_BATCH)).T


def draw_first(key: Array, model: StateSpaceModel, *_: Array) -> Array:
    """`draw_initial` with the signature of the other draws."""
    return draw_initial(key, model)


class _Population(NamedTuple):
    state: Array
    history: History


@functools.partial(jax.jit, static_argnums=0)
def stored_rows(design: Design, series: History, states: Array, t: Array | int) -> Rows:
    """Step `t`'s rows from summarised series and their states `(T, elements, N)`."""
    t = jnp.asarray(t)
    context, future = context_at(design, series, t), future_at(design, states, t)
    return Rows(context, future, states[t], t < len(states) - 1)


@jax.jit
def _finite(x: Array, y: Array) -> Array:
    return jnp.isfinite(x).all() & ~jnp.isnan(y).any()


@functools.partial(jax.jit, static_argnums=(2, 3, 4), donate_argnums=5)
@full_precision
def _step(
    key: Array,
    model: StateSpaceModel,
    design: Design,
    size: int,
    num_steps: int,
    population: _Population,
    t: Array,
    observed: Array,
    y: Array | None,
    bandwidth: float,
    devices: Devices,
    update: Update | None,
) -> tuple[_Population, Rows, Update | None, Array]:
    """Move the paths to step `t`, and return the rows of step `t - 1`."""
    (previous, history), count = population, population.state.shape[1]
    state_key, observation_key, repeat_key, row_key, path_key = jax.random.split(
        jax.random.fold_in(key, t), 5
    )
    spec, has_next = model_shapes(model, num_steps).state, t < num_steps

    each = functools.partial(draw_columns, model, spec, devices=devices)
    x = jax.lax.switch(
        (t > 0).astype(int) + (t == num_steps),
        [
            lambda: each(draw_first, state_key, previous, t),
            lambda: each(draw_transition, state_key, previous, t - 1),
            lambda: previous,  # there is no step T; its only use is to yield the last rows
        ],
    )
    time = jnp.minimum(t, num_steps - 1)
    simulated = each(draw_observation, observation_key, x, time)
    finite = _finite(x, simulated)
    rows = previous, history, x
    if y is not None:
        repeated = each(draw_observation, repeat_key, thin(x), time)
        for_paths, for_rows = log_kernel(simulated, repeated, y, bandwidth)
        rows = _resample(row_key, rows, for_rows, size)
        history, x, simulated = _resample(path_key, (history, x, simulated), for_paths, count)
    future = jnp.where(has_next, design.coding.features(rows[2]), 0.0)
    if update is None:
        few = jax.tree.map(lambda a: thin(a, size), (history, simulated, x))
        update = fit_update(design, few[0], few[1], observed[:, None], few[2])
    following = _Population(x, advance(design, update, history, simulated, observed[:, None]))
    return following, Rows(rows[1].flat(), future, rows[0], has_next), update, finite


def _resample(key: Array, columns: tuple, log_weights: Array, size: int) -> tuple:
    """Systematic resampling keeps the order, so relatives stay neighbours."""
    return gather(columns, systematic(key, log_weights, size), axis=-1)

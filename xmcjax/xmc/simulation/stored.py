"""Rows cut from whole paths that are held in memory."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.model import (
    Model,
)
from xmcjax.core.simulate import NO_WEIGHT, check_simulated
from xmcjax.runtime import devices as backend
from xmcjax.runtime.devices import ONE_DEVICE, Devices
from xmcjax.xmc.features.covariates import (
    Design,
    PastCovariates,
    Update,
    context_at,
    future_at,
    summarise_and_fit,
)
from xmcjax.xmc.features.gaps import Gaps
from xmcjax.xmc.features.linear_start import Rows
from xmcjax.xmc.simulation.simulator import model_name, simulate_columns, without_failed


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
        if not _all_finite(x, y):
            by_path = x.transpose(2, 0, 1), y.transpose(2, 0, 1)
            check_simulated(model_name(model), *by_path, NO_WEIGHT)
            (x, y, self.parameters), _ = without_failed((x, y, self.parameters), x, y)
        self.design, self.states = design, x
        self._updates, self.series = summarise_and_fit(
            design, updates, y, gaps.draw(gap_key, size), x
        )
        self._updates = jax.tree.map(backend.to_host, self._updates)

    def rows(self, times: np.ndarray) -> Rows:
        return _block(self.design, self.series, self.states, times)

    def updates(self) -> Update | None:
        return self._updates


@functools.partial(jax.jit, static_argnums=0)
def stored_rows(design: Design, series: PastCovariates, states: Array, t: Array | int) -> Rows:
    """Step `t`'s rows from summarised series and their states `(T, elements, N)`."""
    t = jnp.asarray(t)
    context, future = context_at(design, series, t), future_at(design, states, t)
    return Rows(context, future, states[t], t < len(states) - 1)


@functools.partial(jax.jit, static_argnums=0)
def _block(design: Design, series: PastCovariates, states: Array, times: Array) -> Rows:
    return jax.lax.map(lambda t: stored_rows(design, series, states, t), times)


@jax.jit
def _all_finite(x: Array, y: Array) -> Array:
    return jnp.isfinite(x).all() & ~jnp.isnan(y).any()

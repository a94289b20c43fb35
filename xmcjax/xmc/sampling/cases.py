"""The series on which `xj.calibrate` checks a sampler: those that it was fitted to serve."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import check_model
from xmcjax.core.columns import as_columns
from xmcjax.core.model import Model, StateSpaceModel
from xmcjax.core.shapes import layouts, model_shapes
from xmcjax.core.simulate import simulate
from xmcjax.core.values.layout import flat
from xmcjax.methods.accuracy import thinned
from xmcjax.runtime.compiling import quick_jit
from xmcjax.xmc.options import Options
from xmcjax.xmc.planning.pilot import run_pilot
from xmcjax.xmc.sampling.reference import fresh_paths
from xmcjax.xmc.simulation.focus import focused_paths


def calibration_cases(
    keys: Any, sampler: Any, model: Model, num_steps: int | None, num_series: int, num_draws: int
) -> tuple[np.ndarray, Callable[[Array, int], Array]]:
    """True states `(T, elements, series)`, and `draw(key, i)` for each series."""
    if num_steps not in (None, sampler.scope.gaps.num_steps):
        raise ValueError(
            f"The sampler is for {sampler.scope.gaps.num_steps} steps. Drop num_steps."
        )
    num_steps, shape = sampler.scope.gaps.num_steps, sampler.conditionals.design.coding.shape
    model = check_model(model, num_steps)
    shapes = model_shapes(model, num_steps)
    if (shapes.state.shape, shapes.observation.shape) != (shape, sampler.scope.observation_shape):
        raise ValueError("The sampler was fitted for a model of other shapes. Pass that model.")
    path_key, gap_key = keys
    if sampler.focus_on is None or not isinstance(model, StateSpaceModel):
        x, y = simulate(path_key, model, num_steps, num_series)
        x, y = as_columns(flat(x, layouts(model, num_steps).state, 2)), as_columns(y)
    elif sampler.conditionals.design.near:
        x = _fresh_states(path_key, model, sampler, num_series)
        y = jnp.repeat(sampler.focus_on[..., None], num_series, axis=2)
    else:
        keys = jax.random.split(path_key, num_series)
        x, y = focused_paths(keys, model, sampler.focus_on, sampler.report.bandwidth)
    states, series = (
        np.asarray(x),
        np.where(sampler.scope.gaps.draw(gap_key, num_series), y, np.nan),
    )
    # A sampler with fixed parameters is checked against any model that it is given.
    theta = sampler.scope.theta(sampler.scope.values(model)) if sampler.scope.region else None

    def draw(key: Array, i: int) -> Array:
        if sampler.paths is None:
            return sampler.conditionals.draw(key, series[..., i], num_draws, theta)[0]
        return choose_paths(key, sampler.paths, num_draws)[0]

    return states, draw


def _fresh_states(key: Array, model: StateSpaceModel, sampler: Any, count: int) -> Any:
    assert sampler.focus_on is not None
    coding = sampler.conditionals.design.coding
    pilot_key, key = jax.random.split(key)
    pilot = run_pilot(pilot_key, model, len(sampler.focus_on))
    paths = fresh_paths(key, pilot, sampler.focus_on, coding, Options()).sample.paths
    return thinned(paths, count)


@quick_jit(2)
def choose_paths(key: Array, paths: Array, count: int) -> tuple[Array, Array]:
    """So many of the paths, and their positions. None comes again before all have come."""
    chosen = jnp.resize(jax.random.permutation(key, len(paths)), (count,))
    return paths[chosen], chosen

"""The error of a sampler that was fitted far from y, measured against paths near it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.columns import as_columns
from xmcjax.core.errors import UnsupportedModelError, warn
from xmcjax.core.model import StateSpaceModel
from xmcjax.core.shapes import observation_spec
from xmcjax.learning.coding import Coding
from xmcjax.methods.accuracy import MAX_ERROR, distance
from xmcjax.runtime.noise import subkeys
from xmcjax.xmc import defaults
from xmcjax.xmc.options import Options
from xmcjax.xmc.planning.pilot import Pilot
from xmcjax.xmc.simulation.near.effort import full_effort, room_for_paths
from xmcjax.xmc.simulation.near.laws import Laws
from xmcjax.xmc.simulation.near.paths import Near, paths_near


def _budget(options: Options) -> float:
    return max(options.memory_budget, 2e8)  # with less, the particles are too few to judge by


def _most_paths(path_size: int, options: Options) -> int:
    return int(np.clip(room_for_paths(path_size, _budget(options)), *defaults.REFERENCE_PATHS))


def fresh_paths(key: Array, pilot: Pilot, y: np.ndarray, coding: Coding, options: Options) -> Near:
    """Paths of the pilot's model near `y` `(T, series)`, good enough to judge a sampler by."""
    (law_key, near_key), model = subkeys(key), pilot.model
    assert isinstance(model, StateSpaceModel)
    path_size = len(y) * len(coding.elements)
    full = full_effort(path_size, _budget(options))
    operations = full.operations * defaults.REFERENCE_SHARE * options.effort
    num_paths = min(full.num_paths, _most_paths(path_size, options))
    # Chains keep more paths than such a budget holds, so they run only if nothing else can judge.
    cramped = num_paths < defaults.KEPT_PATHS[0]
    target = MAX_ERROR / 2 if cramped else defaults.REFERENCE_ERROR
    effort = dataclasses.replace(full, target=target, operations=operations, num_paths=num_paths)
    series = np.reshape(y, (len(y), *observation_spec(model, len(y)).shape))
    laws = Laws(law_key, model, series, pilot.states[:256], options.use_densities)
    return paths_near(near_key, laws, coding, effort)


def measure_error(
    key: Array, pilot: Pilot, sampler: Any, y: np.ndarray, options: Options, where: str
) -> float | None:
    """On `y`, which is called `where` in the warning. None where there is no reference."""
    (near_key, draw_key), scope = subkeys(key), sampler.scope
    try:
        near = fresh_paths(near_key, pilot, y, sampler.conditionals.design.coding, options)
    except UnsupportedModelError:
        return None
    theta = scope.theta(scope.values(None))
    count = min(defaults.CHECKED_DRAWS, _most_paths(len(y) * near.sample.paths.shape[1], options))
    drawn = sampler.conditionals.draw(draw_key, jnp.asarray(y), count, theta)[0]
    apart = distance(as_columns(drawn), near.sample.paths)
    error = float(np.sqrt(max(apart.mean**2 - near.error**2, (apart.mean / 2) ** 2, 1e-4)))
    if near.error > max(MAX_ERROR / 2, apart.mean / 2):
        return None
    if max(error, apart.spread - near.error) > MAX_ERROR:
        warn(
            f"On {where}, the means of this {sampler.report.estimator} sampler are off by about "
            f"{error:.2f} posterior standard deviations and its spreads by {apart.spread:.2f}, "
            f"most near step {apart.worst_step}, so its draws are unreliable. Fit near y, with "
            "y=y and plain xj.XMC(), or give it more paths, a wider window or a larger network."
        )
    return error

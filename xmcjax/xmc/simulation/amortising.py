"""From a prior, or from draws of a posterior, to the parameters that a fit trains on."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from xmcjax.core.laws.transforms import BoundsTransform
from xmcjax.core.model import Model
from xmcjax.core.priors import check_draws, check_prior, is_left_to_validate
from xmcjax.core.shapes import step_size
from xmcjax.core.simulate import NO_WEIGHT, check_simulated
from xmcjax.learning.coding import Element, infer_coding
from xmcjax.learning.regression import Scaler, compress
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.noise import numpy_generator
from xmcjax.xmc import defaults
from xmcjax.xmc.simulation.region import LocationScaleFit, Region, basis, fit_units
from xmcjax.xmc.simulation.simulator import Simulator, model_name

_MAX_NUMBERS = 2**22  # in the pool of parameter draws, and in the paths that set the units


def amortise(
    key: Array, simulator: Simulator, prior: Any, num_steps: int, support: Any = None
) -> Simulator:
    """`simulator` with parameters from `prior`: a distribution, or an array of draws, a field."""
    pool_key, path_key = jax.random.split(key)
    model = simulator.model
    entries = list(prior.values()) if isinstance(prior, Mapping) else []
    if entries and all(isinstance(e, list) or getattr(e, "ndim", 0) for e in entries):
        given = dict(sorted(check_draws(model, prior).items()))
        bounds = _bounds(model, dict.fromkeys(given))
        draws = widen(pool_key, model, given, bounds)
    else:
        laws = dict(sorted(check_prior(key, model, prior, num_steps).items()))
        bounds = _bounds(model, laws)
        keys = dict(zip(laws, jax.random.split(pool_key, len(laws)), strict=True))
        size = _pool_size(bounds.shape[1])
        draws = {name: np.asarray(law.sample(keys[name], (size,))) for name, law in laws.items()}
        draws = _within_range(model, draws)
    rows = _rows(draws)
    free = _unconstrain_rows(rows, bounds)
    low, middle, high = np.quantile(free, [0.16, 0.5, 0.84], axis=0)
    spread = np.where(high > low, (high - low) / 2, np.inf)
    scaler = Scaler(middle.astype(rows.dtype), (1 / spread).astype(rows.dtype))
    simulator = simulator.replace(draws=draws)
    units = _fit_units(path_key, simulator, scaler(free.T), num_steps, support)
    region = Region(tuple(draws), bounds, scaler, _extent(rows), *units)
    return simulator.replace(region=region)


def move_to(key: Array, simulator: Simulator, draws: Any) -> Simulator:
    """`simulator` with parameters from around `draws`, in the same coordinates and units."""
    region = simulator.region
    assert region is not None
    given = dict(sorted(check_draws(simulator.model, draws).items()))
    if tuple(given) != region.fields:
        raise ValueError(
            f"The draws are of {', '.join(given)}, but the fit is for any "
            f"{', '.join(region.fields)}. Give draws of exactly those fields."
        )
    pool = widen(key, simulator.model, given, np.asarray(region.bounds))
    return simulator.replace(draws=pool, region=region.replace(trained=_extent(_rows(pool))))


def widen(
    key: Array, model: Model, draws: dict[str, np.ndarray], bounds: np.ndarray
) -> dict[str, np.ndarray]:
    """A pool that is wider than `draws`: each of its values is one of them, plus Student noise.

    A field with a joint constraint, such as a covariance, takes the given draws as they are.
    """
    free = _unconstrain_rows(_rows(draws), bounds).astype(np.float64)
    rng, size = numpy_generator(key), _pool_size(len(free.T))
    chosen = rng.integers(len(free), size=size)
    # Random sums of the deviations have their covariance, whatever its rank.
    deviations = (free - free.mean(axis=0))[rng.permutation(len(free))[:256]]
    noise = rng.standard_normal((size, len(deviations))) @ deviations / np.sqrt(len(deviations))
    noise *= np.sqrt(
        (defaults.WIDENING**2 - 1)
        * defaults.WIDENING_DEGREES
        / rng.chisquare(defaults.WIDENING_DEGREES, (size, 1))
    )
    ends = np.cumsum([values[0].size for values in draws.values()])
    parts = np.split(BoundsTransform(*bounds)(free[chosen] + noise), ends[:-1], axis=1)
    limited = np.split(np.isfinite(bounds).any(axis=0), ends[:-1])
    pool, boxed = (
        {},
        {name: part.tolist() == [True] for name, part in zip(draws, limited, strict=True)},
    )
    for (name, values), part in zip(draws.items(), parts, strict=True):
        constraint = model.constraints.get(name, dist.constraints.real)
        joint = constraint.event_dim or (is_left_to_validate(constraint) and not boxed[name])
        pool[name] = values[chosen] if joint else part.reshape(size, *values.shape[1:])
    return _within_range(model, pool)


def _within_range(model: Model, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Replace the draws that rounding has put on a bound, by others."""
    draws = {name: values.astype(float_dtype()) for name, values in draws.items()}
    valid = np.isfinite(_rows(draws)).all(axis=1)
    for name in draws.keys() & model.constraints.keys():
        if not is_left_to_validate(constraint := model.constraints[name]):
            valid &= np.asarray(constraint(draws[name])).reshape(len(valid), -1).all(axis=1)
    if not valid.any():
        raise ValueError("No draw of the prior is finite and in range. Narrow the prior.")
    chosen = np.resize(np.flatnonzero(valid), len(valid))
    return {name: values[chosen] for name, values in draws.items()}


def _bounds(model: Model, laws: Mapping[str, Any]) -> np.ndarray:
    """The tighter of the prior's and the model's bounds on each element, `(2, k)`."""
    parts = []
    for name, law in laws.items():
        shape, low, high = np.shape(getattr(model, name)), -np.inf, np.inf
        for constraint in (model.constraints.get(name), getattr(law, "support", None)):
            constraint = getattr(constraint, "base_constraint", constraint)
            low = np.maximum(low, getattr(constraint, "lower_bound", -np.inf))
            high = np.minimum(high, getattr(constraint, "upper_bound", np.inf))
        parts.append([np.broadcast_to(end, shape).ravel() for end in (low, high)])
    return np.concatenate(parts, axis=1).astype(float_dtype())


def _fit_units(
    key: Array, simulator: Simulator, standardised: np.ndarray, num_steps: int, support: Any
) -> list[LocationScaleFit]:
    assert simulator.draws is not None
    steps = min(num_steps, 256)
    width = step_size(simulator, steps)
    size = int(np.clip(_MAX_NUMBERS // (steps * width), 1024, 4096))
    first = {name: values[:size] for name, values in simulator.draws.items()}
    x, y, terms = map(np.asarray, _paths_at(key, simulator, first, standardised[:, :size], steps))
    sound = ~check_simulated(model_name(simulator), x, y, NO_WEIGHT)
    x, y, terms = x[sound], np.nan_to_num(y[sound]), terms[:, sound]
    fits = [fit_units(part.reshape(*part.shape[:2], -1), terms) for part in (x, y)]
    # Where paths wander, x and y are tied by their level, and separate units would blur that tie.
    keep = max(wandering for _, wandering in fits) < defaults.MAX_WANDERING
    units = []
    for (fitted, _), part, bounds in zip(fits, (x, y), (support, None), strict=True):
        elements = infer_coding(part, bounds).elements
        copies = any(element.copy_of is not None for element in elements)
        plain = np.array([element == Element() for element in elements]) & (keep and not copies)
        units.append(jax.tree.map(lambda a, p=plain: (a * p[:, None]).astype(terms.dtype), fitted))
    return units


@functools.partial(jax.jit, static_argnums=4)
@full_precision
def _paths_at(
    key: Array, simulator: Simulator, values: dict, standardised: Array, num_steps: int
) -> tuple[Array, Array, Array]:
    keys = jax.random.split(key, standardised.shape[1])
    x, y = jax.vmap(lambda v, k: simulator.simulate_at(v, k, num_steps))(values, keys)
    return x, y, basis(compress(standardised))


def _pool_size(num_parameters: int) -> int:
    return int(np.clip(_MAX_NUMBERS // num_parameters, 4096, 2**15))


def _rows(draws: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([values.reshape(len(values), -1) for values in draws.values()], axis=1)


def _unconstrain_rows(rows: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return np.asarray(_unconstrain_all(jnp.asarray(rows, float_dtype()), bounds))


def _extent(rows: np.ndarray) -> np.ndarray:
    """The last few draws in each tail are too sparse to count as trained on."""
    return np.quantile(rows, [2e-4, 1 - 2e-4], axis=0).astype(rows.dtype)


@jax.jit
def _unconstrain_all(rows: Array, bounds: Array) -> Array:
    return BoundsTransform(*bounds[:, None]).inv(rows)

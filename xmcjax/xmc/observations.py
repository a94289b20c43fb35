"""Models that only simulate whole paths, for which XMC learns y as it learns a state."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy.special import ndtr

from xmcjax.core.model import PathModel
from xmcjax.core.shapes import model_shapes
from xmcjax.core.simulate import simulate_paths
from xmcjax.core.stored import Simulations
from xmcjax.core.values.failures import cast
from xmcjax.methods.observations import for_each_draw
from xmcjax.methods.protocol import OneStep
from xmcjax.runtime.arrays import float_dtype, is_tracing
from xmcjax.xmc.options import Options
from xmcjax.xmc.prediction.fitting import fit_predictor
from xmcjax.xmc.sampling.fitting import fit_sampler

_KNOTS = np.array([-2.4, -1.6, -0.8, 0.0, 0.8, 1.6, 2.4])  # the normal scores of fitted quantiles
_PILOT_PATHS, _MIN_ATOM = 256, 0.01


def draw_jointly(
    key: Array, model: Any, y: Array, method: Options, params: dict, count: int, horizon: int
) -> tuple[Array, Array]:
    """States and observations over the `horizon` after y; if that is 0, over y and its gaps."""
    _refuse_tracing()
    y = np.pad(y, [(0, horizon)] + [(0, 0)] * (y.ndim - 1), constant_values=np.nan)  # type: ignore[assignment]
    (state, observation), rows = model_shapes(model, len(y)), np.asarray(y).reshape(len(y), -1)

    def join(_: Array, x: Array, y: Array) -> tuple[Array, Array]:
        x, y = (cast(a, float_dtype()).reshape(len(a), -1) for a in (x, y))
        return jnp.hstack([x, y]), y

    joint = _derived(key, model, join, names=tuple(params))
    key, fit_key = jax.random.split(key)
    if params:
        flat = {"params": np.asarray(jax.vmap(lambda values: ravel_pytree(values)[0])(params))}
        sampler = fit_sampler(fit_key, joint, y=rows, prior=flat, method=method)
        drawn = for_each_draw(_sample, (), key, joint, flat, None, sampler, rows)
    else:
        sampler = fit_sampler(fit_key, joint, y=rows, method=method)
        drawn = sampler.sample(key, rows, num_draws=count, mesh=method.mesh).states
    states, filled = jnp.split(drawn, [state.size], axis=2)
    filled = _as_drawn(filled, observation.dtype).astype(y.dtype)
    filled = jnp.where(np.isnan(rows)[None], filled, rows[None]).reshape(count, *y.shape)
    states = _as_drawn(states.reshape(count, len(y), *state.shape), state.dtype)
    if horizon:
        return states[:, -horizon:], _as_drawn(filled[:, -horizon:], observation.dtype)
    return states, filled


def _as_drawn(values: Array, dtype: Any) -> Array:
    """Floats in the type that the model draws."""
    return (values if jnp.issubdtype(dtype, jnp.floating) else jnp.round(values)).astype(dtype)


def one_step(key: Array, model: Any, y: Array, method: Options) -> OneStep:
    """Residuals from the fitted quantiles of each value, given the values before it.

    The columns become steps of one series. Between the quantiles, and beyond them, the normal score
    is taken to be linear in y.
    """
    _refuse_tracing()
    pilot_key, store_key, fit_key, noise_key = jax.random.split(key, 4)
    rows, width = np.asarray(y).reshape(len(y), -1), y[0].size
    atoms = _Atoms.of(np.asarray(simulate_paths(pilot_key, model, len(y), _PILOT_PATHS)[1]), width)

    def unrolled(key: Array, _: Array, y: Array) -> tuple[Array, Array]:
        y = cast(y, float_dtype()).reshape(len(y), -1)
        return atoms.spread(y, jax.random.uniform(key, y.shape)).ravel(), y.ravel()

    series, levels = rows.ravel(), ndtr(_KNOTS).tolist()
    derived = _derived(store_key, model, unrolled, stretch=width)
    fit = fit_predictor(
        fit_key, derived, task="forecast", y=series, quantiles=levels, method=method
    )
    quantiles = np.sort(np.asarray(fit.predict(series), float).reshape(len(levels), -1), axis=0)

    def score(shares: Any) -> tuple[np.ndarray, np.ndarray]:
        """The normal scores of y, and their slopes."""
        values = np.asarray(atoms.spread(rows, shares), float).ravel()
        piece = np.clip((quantiles < values[None]).sum(axis=0) - 1, 0, len(levels) - 2)
        low, high = (quantiles[piece + i, np.arange(len(values))] for i in (0, 1))
        least = 0.02 * (quantiles[-1] - quantiles[0])  # where two fitted quantiles nearly cross
        slope = np.diff(_KNOTS)[piece] / np.maximum(high - low, least)
        return (_KNOTS[piece] + slope * (values - low)).reshape(rows.shape), slope.reshape(
            rows.shape
        )

    with np.errstate(divide="ignore", invalid="ignore"):
        scores, slopes = score(jax.random.uniform(noise_key, rows.shape))
        (low, _), (high, _) = score(0.0), score(1.0)
        mass = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
        density = np.log(slopes) - (scores**2 + math.log(2 * math.pi)) / 2
        terms = np.where(np.isnan(rows), 0.0, np.where(high > low, np.log(mass), density))
    values, log_terms = (jnp.asarray(a, y.dtype) for a in (scores, terms.sum(axis=1)))
    return OneStep(values, log_terms, jnp.full(len(y), jnp.inf), joint=True, approximate=True)


class _Atoms(NamedTuple):
    """For each column: whether it is whole, or else its commonest value and the room it gets."""

    whole: np.ndarray
    value: np.ndarray
    room: np.ndarray

    @classmethod
    def of(cls, simulated: np.ndarray, width: int) -> "_Atoms":
        found = []
        for column in simulated.reshape(-1, width).T:
            values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
            spread = np.subtract(*np.quantile(values, [0.75, 0.25]))
            common = counts.max() > _MIN_ATOM * len(column)
            found.append((np.all(values % 1 == 0), values[counts.argmax()], spread * common))
        return cls(*(np.array(part)[None] for part in zip(*found, strict=True)))

    def spread(self, y: Any, shares: Any) -> Array:
        """An increasing map of y that spreads each atom over an interval, by uniform `shares`."""
        room = self.room * jnp.where(y == self.value, shares, y > self.value)
        return y + jnp.where(self.whole, shares, room)


def _refuse_tracing() -> None:
    if is_tracing():
        raise TypeError("XMC cannot be fitted under jit, vmap or grad. Make this call outside.")


def _derived(
    key: Array, model: Any, transform: Callable, *, names: tuple = (), stretch: int = 1
) -> Any:
    """The model of `transform(key, x, y)`, which has `stretch` steps for each of this one's.

    Its `params` are the fields in `names`, as one vector.
    """
    if isinstance(model, Simulations):
        keys = jax.random.split(key, len(model))
        return Simulations(
            *map(np.asarray, jax.vmap(transform)(keys, model.states, model.observations))
        )
    start, unravel = ravel_pytree({name: getattr(model, name) for name in names})
    simulator = functools.partial(_simulate, model, transform, unravel, stretch)
    return PathModel(simulator, params=start if names else None)


def _simulate(
    model: Any,
    transform: Callable,
    unravel: Callable,
    stretch: int,
    key: Array,
    num_steps: int,
    params: Array | None = None,
) -> tuple[Array, Array]:
    model = model if params is None else dataclasses.replace(model, **unravel(params))
    key, own_key = jax.random.split(key)
    path = jax.tree.map(jnp.asarray, model).simulate_path(key, -(-num_steps // stretch))
    states, observations = transform(own_key, *path)
    return states[:num_steps], observations[:num_steps]


def _sample(key: Array, model: Any, _: None, sampler: Any, y: Array) -> Array:
    return sampler.sample(key, y, num_draws=1, model=model).states[0]

"""Checks of a switching model's shapes and values, whose errors name the place."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from xmcjax.core.model import TimeVarying
from xmcjax.methods.kalman.fields import check_cov
from xmcjax.runtime.arrays import float_dtype, is_concrete

# J counts the regimes, m the elements of the continuous state, and p those of an observation.
_AXES = {
    "initial_probs": "J",
    "regime_transition": "JJ",
    "initial_mean": "m",
    "initial_cov": "mm",
    "transition_matrix": "Jmm",
    "transition_cov": "Jmm",
    "transition_offset": "Jm",
    "observation_cov": "Jpp",
    "observation_matrix": "Jpm",
    "observation_offset": "Jp",
}
_ROUNDING = 1e-5  # covers probabilities that have passed through float32


def full_fields(linear: Any, owner: str) -> dict[str, Any]:
    """The fields of a `SwitchingLinear` in their full shapes, or an error for a wrong shape."""
    given = {name: _as_array(getattr(linear, name), f"{owner}.{name}") for name in _AXES}
    noise = np.shape(given["observation_cov"])
    sizes = {
        "J": max(np.size(given["initial_probs"]), 1),
        "m": max(np.size(given["initial_mean"]), 1),
        "p": max(noise[-1], 1) if len(noise) > 1 else 1,
    }
    fields = {}
    for name, axes in _AXES.items():
        value, shape = given[name], tuple(sizes[axis] for axis in axes)
        if value is None and name.endswith("offset"):
            value = np.zeros(shape, float_dtype())
        found = np.shape(value)
        if value is None or found + (1,) * (len(shape) - len(found)) != shape:
            raise ValueError(
                f"{owner}.{name} {'is None' if value is None else f'has shape {found}'}, but "
                f"needs ({', '.join(axes)}) = {shape}: initial_probs gives J = {sizes['J']} "
                f"regimes, initial_mean a state of size m = {sizes['m']}, and observation_cov "
                f"p = {sizes['p']} series. Repeat what the regimes share along the first axis."
            )
        fields[name] = value.reshape(shape)
    return fields


def check_fields(linear: Any, owner: str) -> None:
    """Check every shape, and every value that is concrete."""
    for name, value in full_fields(linear, owner).items():
        if not is_concrete(value):
            continue
        value, place = np.asarray(value, np.float64), f"{owner}.{name}"
        if not np.isfinite(value).all():
            index = tuple(np.argwhere(~np.isfinite(value))[0])
            mend = "; for a wide start use a large variance" if name == "initial_cov" else ""
            raise ValueError(f"{_at(place, index)} is {value[index]}. It must be finite{mend}.")
        if name in ("initial_probs", "regime_transition"):
            _check_probabilities(value, place)
        elif name.endswith("cov"):
            for index in np.ndindex(value.shape[:-2]):
                check_cov(_at(place, index), value[index])


def _as_array(value: Any, place: str) -> Any:
    if value is None:
        return None
    if isinstance(value, TimeVarying):
        raise ValueError(f"{place} cannot vary in time. Give it one value for each regime.")
    try:
        return (np if is_concrete(value) else jnp).asarray(value, float_dtype())
    except (TypeError, ValueError):
        raise ValueError(
            f"{place} cannot be read as an array. Give it numbers, in one shape for all regimes."
        ) from None


def _check_probabilities(probs: np.ndarray, place: str) -> None:
    if (probs < 0).any():
        index = tuple(np.argwhere(probs < 0)[0])
        raise ValueError(f"{_at(place, index)} is {probs[index]:g}. No probability is negative.")
    for index in np.ndindex(probs.shape[:-1]):
        if abs((total := probs[index].sum()) - 1) > _ROUNDING:
            row = " Row i holds the probabilities of the regime that follows i." if index else ""
            raise ValueError(f"{_at(place, index)} sums to {total:.6g}; it must sum to one.{row}")


def _at(place: str, index: tuple) -> str:
    return f"{place}[{', '.join(map(str, index))}]" if index else place

"""Elements that are angles. Their statistics are taken on the turn around their mean direction."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

_TURN = 2 * math.pi


def nearest_turn(values: Any, centre: Any) -> Any:
    """The angles, moved by whole turns to within π of `centre`."""
    return values - _TURN * ((values - centre + math.pi) // _TURN)


def about_direction(values: Any, weights: Any, positions: tuple[int, ...]) -> Any:
    """Draws `(D, ..., elements)`, with the angles at `positions` around their mean direction."""
    if not positions:
        return values
    weights = jnp.reshape(weights, (-1, *[1] * (values.ndim - 1)))
    sine, cosine = (
        jnp.sum(jnp.where(weights > 0, weights * part(values), 0.0), axis=0, keepdims=True)
        for part in (jnp.sin, jnp.cos)
    )
    return turned_to(values, jnp.arctan2(sine, cosine), positions)


def turned_to(values: Any, centre: Any, positions: tuple[int, ...]) -> Any:
    """With the angles at these positions of the last axis on the turn around `centre`."""
    return where_angle(positions, nearest_turn(values, centre), values) if positions else values


def where_angle(positions: tuple[int, ...], angles: Any, others: Any) -> Any:
    """`angles` at these positions of the last axis, and `others` elsewhere."""
    mask = np.broadcast_to(np.isin(np.arange(others.shape[-1]), positions), others.shape)
    return (np if isinstance(others, np.ndarray) else jnp).where(mask, angles, others)


def for_plot(centre: np.ndarray, positions: tuple[int, ...], *curves: np.ndarray) -> list:
    """`curves` `(..., T, elements)`, on the turns that make `centre` continuous in time."""
    turns = where_angle(positions, np.unwrap(centre, axis=0) - centre, np.zeros_like(centre))
    return [curve + turns for curve in curves]

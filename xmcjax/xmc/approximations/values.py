"""The values that targets can take, and predictions held to them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.learning.coding import Element, infer_coding


def infer_values(targets: np.ndarray) -> tuple[Element, ...]:
    """The bounds or the levels of simulated targets `(N, T, ·)`; nothing if all are free."""

    def plain(element: Element) -> Element:
        element = dataclasses.replace(element, softness=None, copy_of=None)
        if element.levels:
            return dataclasses.replace(element, low=element.levels[0], high=element.levels[-1])
        if not element.whole:
            return element
        low, high = (
            None if b is None else b + d for b, d in ((element.low, 0.5), (element.high, -0.5))
        )
        return dataclasses.replace(element, low=low, high=high)

    elements = tuple(map(plain, infer_coding(targets, None).elements))
    return elements if set(elements) != {Element()} else ()


def within_bounds(elements: tuple[Element, ...], values: Array) -> Array:
    """For `values` `(..., targets)`. Overflows stay, so that they are noticed."""
    if not elements:
        return values
    low = _row([-np.inf if e.low is None else e.low for e in elements], values)
    high = _row([np.inf if e.high is None else e.high for e in elements], values)
    return jnp.where(jnp.isfinite(values), jnp.clip(values, low, high), values)


def nearest_possible(elements: tuple[Element, ...], values: Array) -> Array:
    """Within the bounds, and on the levels or the whole numbers of a discrete target."""
    values = within_bounds(elements, values)
    for kind in dict.fromkeys(e for e in elements if e.whole or e.levels):
        nearest = jnp.round(values)
        if kind.levels:
            index = kind.level_index(values.ravel()).reshape(values.shape)
            nearest = jnp.asarray(kind.levels, values.dtype)[index]
        alike = _row([e == kind for e in elements], values) > 0
        values = jnp.where(alike & jnp.isfinite(values), nearest, values)
    return values


def _row(numbers: list, like: Array) -> np.ndarray:
    return np.asarray(numbers, like.dtype).reshape(*[1] * (like.ndim - 1), -1)

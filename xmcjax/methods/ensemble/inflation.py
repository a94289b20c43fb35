"""The inflation that an ensemble chooses for itself. Members are columns `(elements, N)`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from xmcjax.methods.ensemble.serial import Rounds
from xmcjax.runtime.records import Record

_FAR = 3.0  # standard deviations, beyond which a value of y counts as no farther
_SIGNIFICANT = 2.5  # standard errors, by which nearby squared errors must exceed their mean of 1
_MAX_SQUARE, _MAX_WIDENING = 25.0, 1.5  # of one standardised error, and of the spread in one step


class Inflation(Record):
    """Two remedies for the spread that sampling error takes from an ensemble.

    Attributes:
        factor: multiplies each element's spread after an update, but never beyond that of its
            forecast. So an element of which y says nothing cannot grow without bound.
        adaptive: whether a forecast is widened where y is too far from it.
    """

    factor: Any
    adaptive: Any

    def shifts(self, forecast: Array, x: Array, weights: Array | None = None) -> Array:
        """What to add to the updated members `x`."""
        weights = jnp.full(x.shape[1], 1 / x.shape[1], x.dtype) if weights is None else weights
        anomalies = x - (x @ weights)[:, None]
        variance = anomalies**2 @ weights
        room = jnp.where(variance > 0, forecast.var(axis=1) / variance, 1.0)
        return (jnp.clip(jnp.sqrt(room), 1.0, self.factor) - 1)[:, None] * anomalies

    def widen(
        self, x: Array, signal: Array, noise: Array, y: Array, tapers: Array | Rounds | None
    ) -> tuple[Array, Array, Array]:
        """The forecasts of the state and of y, and what to add to the variances of y's noise.

        The spread grows where the nearby errors are too large for it, as in Anderson (2009). A far
        value gets more noise, since a regression cannot be extrapolated to it (Minamide and Zhang,
        2017).
        """
        variance = signal.var(axis=1, ddof=1)
        seen = ~jnp.isnan(y) & (variance + noise > 0)
        squares = jnp.where(seen, (y - signal.mean(axis=1)) ** 2, 0.0)
        surprise = jnp.where(seen, jnp.minimum(squares / (variance + noise), _MAX_SQUARE), 0.0)

        def sums(values: Array, power: int = 1) -> Array:
            if isinstance(tapers, Rounds):
                return tapers.sums(values, power)
            if tapers is None:
                return jnp.full(len(x) + len(y), values.sum())
            near = tapers**power @ values
            return jnp.concatenate([near, near[jnp.argmax(tapers, axis=0)]])

        counted = seen.astype(x.dtype)
        limit = sums(counted) + _SIGNIFICANT * jnp.sqrt(2 * sums(counted, 2))
        excess = jnp.where(self.adaptive & (limit > 0), sums(surprise) / limit, 1.0)
        growth = jnp.clip(jnp.sqrt(excess), 1.0, _MAX_WIDENING)
        x, signal = (
            a + (g[:, None] - 1) * (a - a.mean(axis=1, keepdims=True))
            for a, g in ((x, growth[: len(x)]), (signal, growth[len(x) :]))
        )
        lacking = squares / _FAR**2 - variance * growth[len(x) :] ** 2 - noise
        return x, signal, jnp.where(self.adaptive, jnp.maximum(lacking, 0.0), 0.0)

"""How each element of the state is represented: continuous, bounded, whole or categorical."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Bounds = tuple[float | None, float | None]
_MAX_LEVELS = 12


@dataclasses.dataclass(frozen=True)
class Element:
    """One element of the state.

    With `levels` it is categorical. Otherwise it is mapped from (`low`, `high`) to the real
    line: by a logit between two bounds, and from one bound by a log, or by an inverse softplus
    that bends only within `softness` of it. `copy_of` is the element of `x[t + 1]` that it equals.
    """

    levels: tuple[float, ...] = ()
    whole: bool = False
    low: float | None = None
    high: float | None = None
    softness: float | None = None
    copy_of: int | None = None

    def encode(self, x: Array) -> Array:
        return Alike.of([self]).encode(x[None])[0]

    def decode(self, u: Array) -> Array:
        return Alike.of([self]).decode(u[None])[0]

    def level_index(self, x: Array) -> Array:
        levels = np.asarray(self.levels, x.dtype)
        return jnp.sum(x[None] > (levels[1:, None] + levels[:-1, None]) / 2, axis=0)


class Alike(NamedTuple):
    """Numeric elements with one kind of map, on the first axis of an array."""

    low: np.ndarray | None
    high: np.ndarray | None
    softness: np.ndarray | None

    @classmethod
    def of(cls, elements: Sequence[Element]) -> "Alike":
        columns = ([getattr(element, name) for element in elements] for name in cls._fields)
        return cls(*(None if column[0] is None else np.array(column) for column in columns))

    def encode(self, x: Array) -> Array:
        low, high, softness = self._like(x)
        above, below = (
            None if bound is None else jnp.maximum(sign * (x - bound), _margin(bound))
            for sign, bound in ((1, low), (-1, high))
        )
        if above is not None and below is not None:
            return jnp.log(above) - jnp.log(below)
        if (distance := below if above is None else above) is None:
            return x
        if softness is None:
            return jnp.log(distance)
        return distance / softness + jnp.log(-jnp.expm1(-distance / softness))

    def decode(self, u: Array) -> Array:
        low, high, softness = self._like(u)
        if low is None and high is None:
            return u
        distance = jnp.exp(u) if softness is None else softness * jax.nn.softplus(u)
        if low is not None and high is not None:
            x = low + (high - low) * jax.nn.sigmoid(u)
        else:
            x = high - distance if low is None else low + distance
        # Rounding must not put a draw on the bound itself.
        inner = [
            None if bound is None else bound + sign * _margin(bound)
            for sign, bound in ((1, low), (-1, high))
        ]
        return jnp.clip(x, *inner)

    def _like(self, x: Array) -> list[Any]:
        shape, dtype = (-1,) + (1,) * (x.ndim - 1), jnp.result_type(x.dtype, float)
        return [None if part is None else part.astype(dtype).reshape(shape) for part in self]


@dataclasses.dataclass(frozen=True)
class Coding:
    """The elements of a state, with its shape and type. States come as `(elements, rows)`."""

    elements: tuple[Element, ...]
    shape: tuple[int, ...]
    dtype: str  # "float", "bool" or an integer type

    @property
    def numeric(self) -> list[int]:
        return [i for i, element in enumerate(self.elements) if not element.levels]

    @property
    def categorical(self) -> list[int]:
        return [i for i, element in enumerate(self.elements) if element.levels]

    @property
    def continuous(self) -> bool:
        return not any(element.levels or element.whole for element in self.elements)

    @property
    def level_counts(self) -> tuple[int, ...]:
        return tuple(len(self.elements[i].levels) for i in self.categorical)

    @property
    def num_features(self) -> int:
        return len(self.numeric) + sum(count - 1 for count in self.level_counts)

    def features(self, x: Array) -> Array:
        """The state as covariates: numeric elements on the real line, then level indicators."""
        if all(element == Element() for element in self.elements):
            return x[: len(self.elements)]
        rows = [self._map(Alike.encode, _rows(x, self.numeric))]
        for i, count in zip(self.categorical, self.level_counts, strict=True):
            rows.append(self.elements[i].level_index(x[i])[None] == np.arange(1, count)[:, None])
        return jnp.concatenate(rows, dtype=x.dtype)

    def targets(self, x: Array, has_next: Array, key: Array | None = None) -> tuple[Array, ...]:
        """The numeric elements on the real line, the level indices, and the log Jacobian.

        With a key, whole numbers are spread over their unit cell. Copies of the next state
        become constants.
        """
        values, whole = _rows(x, self.numeric), self._column("whole")[self.numeric]
        if whole.any() and key is not None:
            varies = values.max(axis=1, keepdims=True) > values.min(axis=1, keepdims=True)
            values += (jax.random.uniform(key, values.shape, x.dtype) - 0.5) * (varies & whole)
        encode = functools.partial(self._map, Alike.encode)
        u, slope = jax.jvp(encode, (values,), (jnp.ones_like(values),))
        copied = has_next & (self._column("copy_of", -1)[self.numeric] >= 0)
        log_jacobian = jnp.where(copied, 0.0, jnp.log(jnp.abs(slope) + 1e-30)).sum(axis=0)
        levels = [
            jnp.where(has_next & (element.copy_of is not None), 0, element.level_index(x[i]))
            for i, element in enumerate(self.elements)
            if element.levels
        ]
        return jnp.where(copied, 0.0, u), _stack(levels, x, jnp.int32), log_jacobian

    def assemble(
        self, numeric: Array, levels: Array, following: Array, has_next: Array
    ) -> tuple[Array, Array]:
        """The inverse of `targets`: the state and the same log Jacobian."""
        rows = [self._map(Alike.decode, numeric)]
        for i, index in zip(self.categorical, levels, strict=True):
            rows.append(jnp.asarray(self.elements[i].levels, numeric.dtype)[index][None])
        x = _rows(jnp.concatenate(rows), np.argsort(self.numeric + self.categorical))
        log_jacobian = self.targets(x, has_next)[2]
        if (whole := self._column("whole")).any():
            x = jnp.where(whole, jnp.round(x), x)
        if (sources := self._column("copy_of", -1)).max() >= 0:
            x = jnp.where(has_next & (sources >= 0), following[sources[:, 0]], x)
        return x, log_jacobian

    def contains(self, x: Array) -> Array:
        """Whether each row lies within the bounds and on the levels."""
        return self.allows(x).all(axis=0)

    def allows(self, x: Array) -> Array:
        """The same for each element."""
        low, high = self._column("low", -np.inf), self._column("high", np.inf)
        free = np.isinf(low) & np.isinf(high)
        inside = free | (x >= low.astype(x.dtype)) & (x <= high.astype(x.dtype))
        for i in self.categorical:
            on_levels = jnp.isin(x[i], jnp.asarray(self.elements[i].levels, x.dtype))
            inside = inside.at[i].set(inside[i] & on_levels)
        return inside

    def restore(self, x: Array) -> Array:
        """From `(T, elements, D)` floats to `(D, T, *shape)` in the model's type."""
        states = jnp.moveaxis(x, -1, 0).reshape(x.shape[-1], len(x), *self.shape)
        return states if self.dtype == "float" else states.astype(self.dtype)

    def _column(self, name: str, unset: Any = None) -> np.ndarray:
        values = (getattr(element, name) for element in self.elements)
        return np.array([[unset if value is None else value] for value in values])

    def _map(self, function: Callable[[Alike, Array], Array], numeric: Array) -> Array:
        """On the numeric elements, with one call for each kind and not for each element."""
        kinds: dict[tuple, list[int]] = {}
        elements = [self.elements[i] for i in self.numeric]
        for row, element in enumerate(elements):
            kind = tuple(getattr(element, name) is None for name in Alike._fields)
            kinds.setdefault(kind, []).append(row)
        parts = [
            function(Alike.of([elements[i] for i in rows]), _rows(numeric, rows))
            for rows in kinds.values()
        ]
        order = np.argsort([row for rows in kinds.values() for row in rows])
        return _rows(jnp.concatenate(parts), order) if parts else numeric


def infer_coding(states: np.ndarray, support: Sequence[Bounds] | None) -> Coding:
    """Read the coding off simulated states `(N, T, *shape)`; `support` sets the bounds by hand."""
    x = states.reshape(*states.shape[:2], -1).astype(np.float64)
    size = x.shape[2]
    if support is not None and len(support) not in (1, size):
        raise ValueError(
            f"support has {len(support)} pairs of bounds, but the state has {size} elements. "
            "Give one pair for all of them, or one for each."
        )
    elements = []
    for i in range(size):
        element = _infer_element(x[..., i], support and support[i % len(support)], i)
        copies = (
            j
            for j in range(size if x.shape[1] > 1 else 0)
            if x[0, 0, i] == x[0, 1, j] and np.array_equal(x[:, :-1, i], x[:, 1:, j])
        )
        elements.append(dataclasses.replace(element, copy_of=next(copies, None)))
    dtype = "float" if states.dtype.kind == "f" else states.dtype.name
    return Coding(tuple(elements), states.shape[2:], dtype)


def _infer_element(x: np.ndarray, bounds: Sequence | None, i: int) -> Element:
    if not np.ptp(x, axis=0).any():
        return Element()  # a known path: the linear start reproduces it exactly
    if len(np.unique(x[:64])) <= _MAX_LEVELS:
        levels, counts = np.unique(x, return_counts=True)
        # A level seen once or twice suggests more beyond it, as in the tail of a count.
        if len(levels) <= _MAX_LEVELS and (counts.min() > 20 or len(levels) == 2):
            return Element(levels=tuple(levels.tolist()))
    whole = bool(np.all(x == np.round(x)) and np.median(np.abs(x)) < 2**20)
    low, high = bounds or _natural_bounds(x, whole)
    if (low is not None and x.min() < low) or (high is not None and x.max() > high):
        raise ValueError(
            f"Element {i} of the simulated state runs from {x.min():g} to {x.max():g}, outside "
            f"the support ({low}, {high}). Widen XMC(support=)."
        )
    if whole:
        low, high = (None if b is None else b + d for b, d in ((low, -0.5), (high, 0.5)))
    softness = None
    if (low is None) != (high is None):
        distance = np.abs(x - (high if low is None else low))[:, -64:]
        if _skewness(np.log(np.maximum(distance, 1e-300))) > _skewness(distance):
            # It is part of every program, so it is rounded for another key to find the same.
            near = float(np.quantile(distance, 0.01)) / 2
            softness = 4.0 ** round(np.log2(near) / 2) if near else None
    return Element(whole=whole, low=low, high=high, softness=softness)


def _natural_bounds(x: np.ndarray, whole: bool) -> Bounds:
    """0 and ±1 count as bounds when the simulations come near them and never cross."""
    # Steps at which the state is known may sit on a bound.
    x = x[:, np.ptp(x, axis=0) > 0]
    low, high, middle = x.min(), x.max(), np.median(x)

    def holds(bound: float, extreme: float) -> bool:
        inside = (extreme - bound) * (middle - bound)
        if whole:
            return bool(bound == 0 and extreme == 0 and (low == 0 or high == 0))
        atom = np.mean(x == bound) > 1e-3
        return bool(inside >= 0 and not atom and abs(extreme - bound) < abs(middle - bound) / 4)

    lower = next((b for b in (0.0, -1.0) if low >= b and holds(b, low)), None)
    upper = next((b for b in (0.0, 1.0) if high <= b and holds(b, high)), None)
    # A state that merely stays short of ±1 on one side is not bounded by it.
    if (lower is None and upper == 1) or (upper is None and lower == -1):
        return None, None
    return lower, upper


def _margin(bound: np.ndarray) -> np.ndarray:
    """The least distance from a bound that survives rounding."""
    return np.abs(bound) * np.finfo(bound.dtype).eps + bound.dtype.type(1e-30)


def _rows(x: Array, rows: Any) -> Array:
    """`x[rows]`, as a slice where it is one."""
    first = rows[0] if len(rows) else 0
    in_order = np.array_equal(rows, first + np.arange(len(rows)))
    return x[first : first + len(rows)] if in_order else x[np.asarray(rows)]


def _skewness(values: np.ndarray) -> float:
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
    return float(abs(low + high - 2 * middle) / max(high - low, 1e-300))


def _stack(rows: list[Array], like: Array, dtype: np.dtype | type) -> Array:
    if not rows:
        return jnp.zeros((0, like.shape[1]), dtype)
    return jnp.stack([row.astype(dtype) for row in rows])

"""What is predicted, from which observations, under which loss."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import check_count, find_elements
from xmcjax.core.shapes import Shapes
from xmcjax.core.values.frames import quantile_names
from xmcjax.core.values.layout import Layout, named
from xmcjax.learning.coding import Element
from xmcjax.runtime.arrays import float_dtype
from xmcjax.xmc.approximations.values import nearest_possible, within_bounds

_MODE_LEVELS = tuple((i + 0.5) / 31 for i in range(31))


@dataclasses.dataclass(frozen=True)
class Task:
    """The target of step t is `rows` of what is simulated, and it has `shape`."""

    name: str
    horizon: int  # y is known up to t − horizon
    lag: int | None  # or up to t + lag; None stands for all of it
    rows: tuple[int, ...]
    shape: tuple[int, ...]
    target: str  # "state", "observation" or "function"
    loss: str | None
    quantiles: tuple[float, ...]
    values: tuple[Element, ...] = ()  # that each target can take, if any is bounded or discrete

    @property
    def levels(self) -> tuple[float | None, ...]:
        """What the regressor estimates: the mean, as `None`, and then quantiles in order."""
        needed = {"absolute": (0.5,), "mode": _MODE_LEVELS}.get(self.loss or "", ())
        return (None,) * (self.loss == "squared") + tuple(sorted({*needed, *self.quantiles}))

    @property
    def columns(self) -> tuple[str, ...]:
        point = {"squared": ("mean",), "absolute": ("median",), "mode": ("mode",), None: ()}
        return (*point[self.loss], *quantile_names(self.quantiles))

    def select(self, x: Array) -> Array:
        """The targets among simulated rows `(..., elements, N)`."""
        first, last = self.rows[0], self.rows[-1]
        if self.rows == tuple(range(first, last + 1)):
            return x[..., first : last + 1, :]
        return x[..., np.array(self.rows), :]

    def losses(self, errors: Array) -> Array:
        """From targets minus estimates `(levels, targets, ...)`, the mean of L over both axes."""
        each = self.each_loss(errors)
        return sum(each).mean(axis=0) / len(each) * (2 if self.levels == (0.5,) else 1)  # type: ignore[union-attr]

    def each_loss(self, errors: Array) -> list[Array]:
        return [
            error**2 if level is None else jnp.maximum(level * error, (level - 1) * error)
            for level, error in zip(self.levels, errors, strict=True)
        ]

    def finish(self, estimates: Array) -> Array:
        """From estimates `(levels, ..., targets)` to `(columns, ..., targets)`.

        Sorting keeps quantiles from crossing (Chernozhukov, Fernández-Val and Galichon, 2010).
        """
        means = int(self.loss == "squared")
        levels = self.levels[means:]
        ordered = nearest_possible(self.values, _sorted(estimates[means:]))

        def at(wanted: tuple[float, ...]) -> Array:
            return ordered[np.array([levels.index(level) for level in wanted], int)]

        point = within_bounds(self.values, estimates[:means])
        if self.loss == "absolute":
            point = at((0.5,))
        elif self.loss == "mode":
            point = nearest_possible(self.values, _mode(at(_MODE_LEVELS)))[None]
        return jnp.concatenate([point, at(self.quantiles)])


@dataclasses.dataclass(frozen=True)
class View:
    """A path's states, flat, and beside them its observations or a function of its states."""

    target: str | Callable[[Array], Any] | None
    layout: Layout | None = None

    def __call__(self, states: Array, observations: Array) -> Array:
        parts = [states] if self.target is None else [states, self.extra(states, observations)]
        return jnp.concatenate([p.reshape(len(p), -1).astype(float_dtype()) for p in parts], axis=1)

    def extra(self, states: Array, observations: Array) -> Array:
        if not callable(self.target):
            return observations
        values = jnp.asarray(self.target(named(states, self.layout)))
        if values.shape[:1] == states.shape[:1]:
            return values
        return jnp.broadcast_to(values[None], (len(states), *values.shape))


def make_task(
    shapes: Shapes,
    num_steps: int,
    *,
    name: str,
    horizon: int | None,
    lag: int | None,
    target: Any,
    loss: str | None,
    quantiles: Any,
    steady: bool = False,
    layout: Layout | None = None,
) -> tuple[Task, View]:
    """Check the user's choices."""
    if name not in ("filter", "smooth", "forecast"):
        raise ValueError(f'task must be "filter", "smooth" or "forecast"; got {name!r}.')
    for option, value, suited in (("horizon", horizon, "forecast"), ("lag", lag, "smooth")):
        if value is not None and name != suited:
            raise ValueError(f'{option} goes with task="{suited}", not with task="{name}".')
    horizon = check_count("horizon", 1 if horizon is None else horizon) * (name == "forecast")
    lag = (None if name == "smooth" else 0) if lag is None else check_count("lag", lag, 0)
    if max(horizon, lag or 0) >= num_steps:
        raise ValueError(
            f"The {'horizon' if horizon else 'lag'} must be below the {num_steps} steps that are "
            "fitted. Raise num_steps."
        )
    if loss not in (None, "squared", "absolute", "mode"):
        raise ValueError(
            f'loss must be "squared", "absolute" or "mode"; got {loss!r}. For the tilted loss, '
            "give quantiles=."
        )
    levels = () if quantiles is None else tuple(np.asarray(quantiles, float).ravel().tolist())
    if quantiles is not None and not (levels and all(0 < level < 1 for level in levels)):
        raise ValueError(f"quantiles must lie strictly between 0 and 1; got {quantiles!r}.")
    view, rows, shape = _target(shapes, num_steps, target, layout)
    if steady and callable(target) and _is_of_whole_path(shapes, num_steps, view):
        raise ValueError(
            "The target is a function of the whole path, so it has no steady state. Leave "
            "steady_after and steady_tolerance unset."
        )
    kind = "function" if callable(view.target) else view.target or "state"
    loss = loss or (None if levels else "squared")
    return Task(name, horizon, lag, rows, shape, kind, loss, levels), view


def _target(
    shapes: Shapes, num_steps: int, target: Any, layout: Layout | None
) -> tuple[View, tuple, tuple]:
    size = shapes.state.size
    if isinstance(target, str) and target == "state":
        return View(None), tuple(range(size)), shapes.state.shape
    if callable(target) or (isinstance(target, str) and target == "observation"):
        view = View(target, layout)
        path = (jax.ShapeDtypeStruct((num_steps, *s.shape), s.dtype) for s in shapes)
        try:
            shape = jax.eval_shape(view.extra, *path).shape[1:]
        except (TypeError, ValueError, IndexError) as error:
            raise TypeError(
                f"target fails on a path of states of shape {(num_steps, *shapes.state.shape)}. "
                "Write it with jax.numpy, and let it return one array."
            ) from error
        return view, tuple(range(size, size + math.prod(shape))), shape
    chosen = np.asarray(target)
    if layout is not None and chosen.dtype.kind == "U":
        found = find_elements(target, layout.element_names)
        chosen = np.asarray(found if chosen.ndim or len(found) > 1 else found[0])
    if chosen.dtype.kind not in "iu" or chosen.ndim > 1 or not chosen.size:
        raise ValueError(
            'target must be "state", "observation", positions in the state, or a function of a '
            f"path of states; got {target!r}."
        )
    if chosen.min() < -size or chosen.max() >= size:
        raise ValueError(f"target must be positions from 0 to {size - 1}; got {target!r}.")
    return View(None), tuple((chosen.ravel() % size).tolist()), chosen.shape


def _is_of_whole_path(shapes: Shapes, num_steps: int, view: Any) -> bool:
    path = jax.ShapeDtypeStruct((num_steps, *shapes.state.shape), shapes.state.dtype)
    result = jax.eval_shape(lambda x: jnp.asarray(view.target(named(x, view.layout))), path)
    return result.shape[:1] != (num_steps,)


def _sorted(values: Array) -> Array:
    """Along the first axis. For a few rows, minima and maxima beat XLA's sort many times over."""
    if len(values) > 5:
        return jnp.sort(values, axis=0)
    rows = list(values)
    for end in range(len(rows) - 1, 0, -1):
        for i in range(end):
            rows[i : i + 2] = jnp.minimum(*rows[i : i + 2]), jnp.maximum(*rows[i : i + 2])
    return jnp.stack(rows) if rows else values


def _mode(quantiles: Array) -> Array:
    """The minimiser of a smoothed all-or-nothing loss, under the law of evenly spaced quantiles.

    The tolerance δ is half of the shortest interval that holds a quarter of the mass.
    """
    widths = quantiles[8:] - quantiles[:-8]
    width = 0.5 * widths.min(axis=0) + 1e-4 * (quantiles[-1] - quantiles[0]) + 1e-30

    def weights(centre: Array) -> Array:
        return jnp.exp(-0.5 * jnp.minimum(((quantiles - centre[None]) / width[None]) ** 2, 1e4))

    def shift(_: Array, centre: Array) -> Array:
        near = weights(centre)
        return centre + jnp.sum(near * (quantiles - centre[None]), axis=0) / near.sum(axis=0)

    best = jax.lax.map(lambda centre: weights(centre).sum(axis=0), quantiles).argmax(axis=0)
    return jax.lax.fori_loop(0, 10, shift, jnp.take_along_axis(quantiles, best[None], 0)[0])

"""A prior on shared fields, on hyperparameters, and on each unit's own fields given those."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.optimize
from flax import struct
from jax import Array
from numpyro.distributions.transforms import ComposeTransform

from xmcjax.core.laws.transforms import base_and_transforms
from xmcjax.core.model import PerUnit, per_unit_fields
from xmcjax.core.priors import check_law, check_prior, check_support, field_shape
from xmcjax.parameters.mcmc.space import Space
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.noise import numpy_generator
from xmcjax.runtime.pytrees import ordered_leaves
from xmcjax.runtime.records import Record

_promoting = jax.numpy_rank_promotion("allow")  # NumPyro's own code promotes ranks
_CANDIDATES = 64  # for the hyperparameters' start


class Hierarchy(Record):
    """`common` is a position of the shared fields and then the hyperparameters, and `own` has a row
    of coordinates for each unit.

    The map from those coordinates to a unit's fields never depends on the hyperparameters, so these
    can move without changing any likelihood.

    Attributes:
        fields, hyper: the spaces of the two parts of `common`; None for one that is empty.
        laws, functions: each per-unit field's distribution, or the function that gives it.
        maps, shapes: from each such field's coordinates, which have that shape in one unit.
        num_shared: the coordinates of `fields`.
        probe: the density at some points, by which compiled programs and checkpoints know it.
    """

    fields: Space | None
    hyper: Space | None
    laws: dict[str, Any]
    maps: dict[str, Any]
    functions: tuple[tuple[str, Any], ...] = struct.field(pytree_node=False)
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = struct.field(pytree_node=False)
    num_shared: int = struct.field(pytree_node=False)
    probe: str = struct.field(pytree_node=False, default="")

    def common_values(self, common: Array) -> dict[str, Array]:
        """The shared fields and the hyperparameters."""
        return {n: a for space, part in self._spaces(common) for n, a in space.values(part).items()}

    def common_log_prior(self, common: Array) -> Any:
        return sum(space.log_prior(part) for space, part in self._spaces(common))

    @_promoting
    def own_values(self, own: Array) -> dict[str, Array]:
        """The per-unit fields, with the units on their first axis."""
        return {n: self.maps[n](part).astype(float_dtype()) for n, part in self._split(own).items()}

    @_promoting
    def own_log_prior(self, common: Array, own: Array) -> Array:
        """For each unit, with the Jacobian."""
        total, laws = jnp.zeros(len(own), float_dtype()), self.laws_at(self.common_values(common))
        for name, part in self._split(own).items():
            law, value = laws[name], self.maps[name](part)
            density = jnp.where(law.support(value), law.log_prob(value), -jnp.inf)
            for term in (density, self.maps[name].log_abs_det_jacobian(part, value)):
                total += term.reshape(len(own), -1).sum(axis=1)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    @_promoting
    def laws_at(self, values: Mapping[str, Array]) -> dict[str, Any]:
        return self.laws | {name: function(values) for name, function in self.functions}

    def row_values(self, rows: Array) -> dict[str, Array]:
        """Every field for each row, which holds the shared fields' coordinates and a unit's own."""
        shared, own = jnp.split(rows, [self.num_shared], axis=1)
        values = {} if self.fields is None else jax.vmap(self.fields.values)(shared)
        return values | self.own_values(own)

    def values(self, position: Array, num_units: int) -> dict[str, Array]:
        """Everything that has a prior, from `common` and then the rows of `own`."""
        size = num_units * sum(math.prod(shape) for _, shape in self.shapes)
        common, own = jnp.split(position, [len(position) - size])
        return self.common_values(common) | self.own_values(own.reshape(num_units, -1))

    @_promoting
    def draw(self, key: Array, num_units: int) -> dict[str, Array]:
        """Every field for each unit, from the prior."""
        *keys, key = jax.random.split(key, len(self.shapes) + 1)
        common = self.common_values(self.draw_common(key))
        laws, names = self.laws_at(common), self.fields.names if self.fields else ()
        values = {n: jnp.broadcast_to(common[n], (num_units, *common[n].shape)) for n in names}
        for own_key, (name, shape) in zip(keys, self.shapes, strict=True):
            whole = self.maps[name].forward_shape((num_units, *shape))
            values[name] = (
                laws[name].expand(whole[: len(whole) - laws[name].event_dim]).sample(own_key)
            )
        return values

    def draw_common(self, key: Array) -> Array:
        pairs = zip((self.fields, self.hyper), jax.random.split(key), strict=True)
        return jnp.concatenate([jnp.zeros(0), *(space.draw(k) for space, k in pairs if space)])

    def _spaces(self, common: Array) -> list[tuple[Space, Array]]:
        pairs = zip((self.fields, self.hyper), jnp.split(common, [self.num_shared]), strict=True)
        return [(space, part) for space, part in pairs if space is not None]

    def _split(self, own: Array) -> dict[str, Array]:
        parts = jnp.split(own, np.cumsum([math.prod(s) for _, s in self.shapes])[:-1], axis=1)
        pairs = zip(self.shapes, parts, strict=True)
        return {name: part.reshape(len(own), *shape) for (name, shape), part in pairs}


def has_unit_prior(model: Any, prior: Any) -> bool:
    """Whether some field is to have a draw for each unit."""
    entries = prior.items() if isinstance(prior, Mapping) else ()
    return any(isinstance(law, PerUnit) or name in per_unit_fields(model) for name, law in entries)


class _Asked(dict):
    """The shared values as a prior's function sees them, with a record of those that it reads."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise ValueError(
                f"A function in the prior reads {name!r}, which is no hyperparameter or shared "
                f"field with a prior. Give it one. It may read: {', '.join(self) or 'nothing'}."
            )
        self.read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


def check_hierarchy(
    key: Array, checked: Any, starts: Mapping[str, np.ndarray], prior: Mapping, num_steps: int
) -> tuple[Hierarchy, np.ndarray, np.ndarray]:
    """With the `common` and `own` positions at which the chains start.

    `checked` is one unit's model, and `starts` has all units' values of the per-unit fields.
    """
    shared = {n: law for n, law in prior.items() if n not in starts and n in vars(checked)}
    hyper = {n: check_law(n, law) for n, law in prior.items() if n not in starts | shared}  # type: ignore[operator]
    fields = Space.of(check_prior(key, checked, shared, num_steps)) if shared else None
    first = np.zeros(0) if fields is None else fields.start(checked)
    given = {n: prior[n].values if isinstance(prior[n], PerUnit) else prior[n] for n in starts}
    functions = {
        n: f for n, f in given.items() if callable(f) and not isinstance(f, dist.Distribution)
    }
    laws = {n: check_law(n, law) for n, law in given.items() if n not in functions}
    spaces = fields, Space.of(hyper) if hyper else None
    found = Hierarchy(*spaces, laws, {}, tuple(functions.items()), (), len(first))
    common = np.append(first, _mode(found.hyper, hyper)).astype(float_dtype())
    asked = _Asked(found.common_values(jnp.asarray(common)))
    here, there = (
        found.laws_at(asked),
        found.laws_at(found.common_values(jnp.asarray(common + 0.1))),
    )
    for name in (name for name in hyper if name not in asked.read):
        raise ValueError(
            f"{name!r} is no field of {type(checked).__name__}, and no function in the prior reads "
            f"it as p[{name!r}]. Correct its name, or drop it."
        )
    maps, parts = {}, []
    for name, values in starts.items():
        _check_unit_law(key, checked, name, check_law(name, here[name]), len(values))
        maps[name] = _fixed_map(here[name], there[name], checked.constraints.get(name))
        parts.append(_coordinates(f"{type(checked).__name__}.{name}", maps[name], values))
    shapes = tuple((name, part.shape[1:]) for name, part in zip(starts, parts, strict=True))
    found = found.replace(maps=maps, shapes=shapes)
    own = np.hstack([part.reshape(len(part), -1) for part in parts]).astype(float_dtype())
    # Other hyperparameters may be needed, if they set the units' support.
    offsets = numpy_generator(key).normal(size=(_CANDIDATES, len(common)))
    offsets *= np.outer(np.linspace(0, 8, _CANDIDATES), np.arange(len(common)) >= len(first))
    candidates = (common + offsets * np.maximum(np.abs(common), 1)).astype(float_dtype())
    densities, probe = _densities(found, candidates, own)
    if not (allowed := np.isfinite(densities)).any():
        raise ValueError(
            f"The chains start from the model's own values of {', '.join(starts)}, which the prior "
            "rules out. Give the model values that it allows."
        )
    found = found.replace(probe=" ".join(f"{value:.5g}" for value in np.asarray(probe)))
    return found, candidates[np.argmax(allowed)], own


def _mode(space: Space | None, laws: Mapping[str, Any]) -> np.ndarray:
    """That of the positions, which is a sensible start even where a vague prior's median is not."""
    if space is None:
        return np.zeros(0)
    shapes = {name: jax.ShapeDtypeStruct(law.shape(), float_dtype()) for name, law in laws.items()}
    origin = np.zeros(jax.eval_shape(space.position, shapes).shape)

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = jax.device_get(_slope(space, position.astype(float_dtype())))
        return -float(value), -np.nan_to_num(slope).astype(float)

    with np.errstate(all="ignore"):
        found = scipy.optimize.minimize(loss, origin, jac=True, method="L-BFGS-B").x
    return found if np.isfinite(found).all() else origin


_slope = jax.jit(jax.value_and_grad(Space.log_prior, 1))


def _densities(prior: Hierarchy, candidates: np.ndarray, own: np.ndarray) -> list[np.ndarray]:
    """At each candidate, and at some points that no call changes.

    It is compiled anew at each call, since a function may read a value that has changed.
    """

    def density(common: Array, own: Array) -> Array:
        return prior.own_log_prior(common, own).sum() + prior.common_log_prior(common)

    fixed = np.cos(np.arange(4 * candidates.shape[1])).reshape(4, -1 if candidates.size else 0)
    owns = [own] * len(candidates) + [np.sin(np.arange(own.size)).reshape(own.shape)] * 4
    points = np.vstack([candidates, fixed]).astype(own.dtype), np.array(owns, own.dtype)
    return np.split(np.asarray(jax.jit(jax.vmap(density))(*points)), [len(candidates)])


def _check_unit_law(key: Array, checked: Any, name: str, law: Any, num_units: int) -> None:
    shape = field_shape(checked, name)
    try:
        fits = np.broadcast_shapes(law.shape(), (num_units, *shape)) == (num_units, *shape)
    except ValueError:
        fits = False
    if not fits or law.event_dim > len(shape):
        raise ValueError(
            f"The prior of {name} has shape {law.shape()}, but one unit's field has shape {shape}. "
            f"Give a distribution for one unit, or a batch of shape {(num_units, *shape)}."
        )
    if len(law.shape()) <= len(shape):
        check_support(
            key, checked, name, law.expand(shape[: len(shape) - law.event_dim]), by_draws=False
        )
    elif not getattr(checked.constraints.get(name), "left_to_validate", False):
        check_support(key, checked, name, law, by_draws=False)


@_promoting
def _fixed_map(here: Any, there: Any, constraint: Any) -> Any:
    """Onto the law's support, if that is the same at both values of the hyperparameters."""

    def maps(law: Any) -> list:
        base, transforms = base_and_transforms(law)
        return [
            ComposeTransform([dist.biject_to(base.support), *transforms]),
            dist.biject_to(law.support),
        ]

    for first, second in zip(maps(here), maps(there), strict=True):
        if all(map(np.array_equal, ordered_leaves(first), ordered_leaves(second))):
            return first
    is_plain = constraint is None or getattr(constraint, "left_to_validate", False)
    return dist.biject_to(dist.constraints.real if is_plain else constraint)


@_promoting
def _coordinates(place: str, onto: Any, values: np.ndarray) -> np.ndarray:
    coordinates = onto.inv(jnp.asarray(values, float_dtype()))
    back, nudged = (
        np.asarray(onto(u)) for u in (coordinates, coordinates + 0.5 + 1e-3 * abs(coordinates))
    )
    back, nudged, flat = (a.reshape(len(values), -1) for a in (back, nudged, values))
    # NumPyro clips a value on a bound, or beyond it, to a position that nothing could move.
    moved = np.abs(nudged - back).max(axis=1, keepdims=True)
    sound = (np.abs(back - flat) <= 1e-3 * (np.abs(flat) + moved)) & (
        moved > 1e-6 * np.abs(flat) + 1e-30
    )
    if not sound.all():
        raise ValueError(
            f"The chains start from {place} = {values[sound.all(axis=1).argmin()]}, which is not "
            "strictly inside its prior's support. Give the model a value that is."
        )
    return np.asarray(coordinates)

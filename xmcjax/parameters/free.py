"""A model's free parameters as one unconstrained vector."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions import constraints

from xmcjax.core.model import Model, PerUnit, TimeVarying
from xmcjax.parameters.free_elements import Piece, is_simplex, pieces_of
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.pytrees import cast_floats

# Field names, or a map from each to True, "diagonal", a boolean mask or a NumPyro constraint.
Free = Sequence[str] | Mapping[str, Any]


class Parameters:
    """The map between a checked model and the coordinates of its free fields.

    A dotted name reaches into a field that is itself a model. Equal instances are the same map, so
    one can be a static argument of `jit`.

    Attributes:
        start: the coordinates of the model's own values.
        bounded: whether each coordinate's range has a boundary.
        owners: the field of each coordinate.
        masks: each free field's free elements.
    """

    def __init__(self, model: Model, free: Free) -> None:
        self.masks: dict[str, np.ndarray] = {}
        self._pieces: list[tuple[str, Piece, slice]] = []
        starts: list[np.ndarray] = []
        identity = []
        for name, choice in free_fields(model, free).items():
            place, value = f"{type(model).__name__}.{name}", np.asarray(get(model, name), float)
            if isinstance(choice, constraints.Constraint):
                constraint, choice = choice, True
            else:
                owner, _, last = name.rpartition(".")
                constraint = getattr(get(model, owner), "constraints", {}).get(last)
            mask = free_mask(place, choice, value.shape)
            covered = np.zeros(value.size, bool)
            for piece in pieces_of(place, value, mask, constraint):
                start, offset = _start(place, piece), sum(map(len, starts))
                self._pieces.append((name, piece, slice(offset, offset + len(start))))
                covered[piece.positions] = True
                starts.append(start)
            if not covered.any():
                raise ValueError(f"{place} has no element that can vary. Leave it out of `free`.")
            self.masks[name] = covered.reshape(value.shape)
            # Only a simplex's map depends on the values: on the mass that its free elements share.
            fixed = value[~mask].tobytes() if is_simplex(constraint) else None
            layout = name, value.shape, mask.tobytes(), covered.tobytes()
            bounds = (np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(constraint))
            identity.append((*layout, type(constraint), repr(constraint), *bounds, fixed))
        self._identity = tuple(identity)
        self.start = np.concatenate(starts)
        self.bounded = np.concatenate(
            [[p.bounded] * (s.stop - s.start) for _, p, s in self._pieces]
        )
        self.owners = np.concatenate([[name] * (s.stop - s.start) for name, _, s in self._pieces])

    @property
    def own_coordinates(self) -> np.ndarray:
        """For each free element in order, the one coordinate that it rises or falls with, or −1."""
        found = {name: np.full(mask.size, -1) for name, mask in self.masks.items()}
        for name, piece, part in self._pieces:
            if piece.elementwise or part.stop - part.start == 1:
                found[name][piece.positions] = np.arange(part.start, part.stop)
        return np.concatenate([found[name][mask.ravel()] for name, mask in self.masks.items()])

    def elements(self, model: Model, coordinates: Array) -> Array:
        """The free elements in order."""
        values = self.values(model, coordinates)
        return jnp.concatenate([values[n].ravel()[m.ravel()] for n, m in self.masks.items()])

    def coordinates(self, model: Model) -> np.ndarray:
        """Those of another model's values, which have the same shapes."""
        starts = []
        for name, piece, _ in self._pieces:
            value = np.asarray(get(model, name), float)
            value = value if piece.elementwise else value.ravel()[piece.positions]
            own = piece._replace(value=value.reshape(piece.value.shape))
            starts.append(_start(f"{type(model).__name__}.{name}", own))
        return np.concatenate(starts)

    @full_precision
    def values(self, model: Model, coordinates: Array) -> dict[str, Array]:
        """The free fields at these coordinates; `model` gives their fixed elements."""
        flat = {name: jnp.asarray(get(model, name), float_dtype()).ravel() for name in self.masks}
        for name, piece, part in self._pieces:
            elements = piece.elements(jnp.asarray(coordinates, float_dtype())[part])
            whole = np.array_equal(piece.positions, np.arange(flat[name].size))
            flat[name] = elements if whole else flat[name].at[piece.positions].set(elements)
        return {name: flat[name].reshape(mask.shape) for name, mask in self.masks.items()}

    def model(self, model: Model, coordinates: Array) -> Any:
        """The model at these coordinates."""
        return with_values(model, self.values(model, coordinates))

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parameters) and self._identity == other._identity


def free_fields(model: Model, free: Free) -> dict[str, Any]:
    """`free` as a map, once each name is known to be a field that holds numbers."""
    free = [free] if isinstance(free, str) else free
    chosen = dict(free) if isinstance(free, Mapping) else dict.fromkeys(free, True)
    options = ", ".join(numeric_fields(model))
    if not chosen:
        raise ValueError(f"`free` is empty. Name the fields to estimate, from: {options}.")
    for name in chosen:
        if name not in options.split(", "):
            unset = isinstance(name, str) and getattr(model, name, 0) is None
            fault = "has no starting value for" if unset else "has no numeric field"
            raise ValueError(f"{type(model).__name__} {fault} {name!r}. Choose from: {options}.")
    return chosen


def without_coordinate(free: dict[str, Any], parameters: Parameters, held: int) -> dict[str, Any]:
    """`free` without the elements that one coordinate moves alone."""
    name, masks = str(parameters.owners[held]), parameters.masks
    owners = np.concatenate([[owner] * mask.sum() for owner, mask in masks.items()])
    mask = masks[name].copy()
    mask[masks[name]] = parameters.own_coordinates[owners == name] != held
    return {
        n: mask if n == name else choice for n, choice in free.items() if n != name or mask.any()
    }


def get(model: Any, name: str) -> Any:
    """The value of a field, by a name that may be dotted or empty. A tree's is one flat array."""
    for part in filter(None, name.split(".")):
        model = getattr(model, part)
    if is_tree(model):
        return ravel_pytree(model)[0]
    while isinstance(model, TimeVarying | PerUnit):
        model = model.values
    return model


def is_tree(value: Any) -> bool:
    """Whether a field is a container of real arrays, such as the weights of a network."""
    if not isinstance(value, Mapping | list | tuple) or not (leaves := jax.tree.leaves(value)):
        return False
    return all(jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in leaves)


def holds_tree(model: Any, names: Iterable[str]) -> bool:
    """Whether one of these fields `is_tree`."""
    return any(is_tree(functools.reduce(getattr, name.split("."), model)) for name in names)


def with_values(model: Any, values: Mapping[str, Any]) -> Any:
    """A copy of the model with these fields replaced."""
    for name, value in values.items():
        first, _, rest = name.partition(".")
        old = getattr(model, first)
        if rest:
            value = with_values(old, {rest: value})
        elif isinstance(old, TimeVarying):
            value = TimeVarying(value)
        elif is_tree(old) and not is_tree(value):
            value = ravel_pytree(cast_floats(jax.tree.map(jnp.asarray, old), float_dtype()))[1](
                value
            )
        model = dataclasses.replace(model, **{first: value})
    return model


def numeric_fields(model: Any) -> list[str]:
    names = []
    for field in dataclasses.fields(model):
        value = get(model, field.name)
        if not field.metadata.get("pytree_node", True):
            continue
        if dataclasses.is_dataclass(value):
            names += [f"{field.name}.{inner}" for inner in numeric_fields(value)]
        elif isinstance(value, int | float) or (hasattr(value, "dtype") and value.size):
            names.append(field.name)
    return names


def free_mask(place: str, choice: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The elements of a field that its entry in `free` names."""
    if isinstance(choice, str) and choice == "diagonal" and len(shape) != 1:
        return np.broadcast_to(np.eye(shape[-2], shape[-1], dtype=bool) if shape else True, shape)
    mask = np.asarray(choice)
    if (
        mask.shape not in ((), shape)
        or mask.dtype.kind not in "biuf"
        or (mask * mask != mask).any()
    ):
        raise ValueError(
            f'To free {place}, give True, a NumPyro constraint, "diagonal" for a matrix, or a '
            f"boolean mask of shape {shape}; got {choice!r}."
        )
    return np.broadcast_to(mask.astype(bool), shape)


def _start(place: str, piece: Piece) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            start = piece.start()
    except np.linalg.LinAlgError:
        start = np.asarray(np.nan)
    # NumPyro clips a value on the boundary to a coordinate so far out that nothing could move it.
    if not np.isfinite(start).all() or (piece.bounded and _on_boundary(piece, start)):
        raise ValueError(
            f"{place} starts on the boundary of its range, or outside it, where the search cannot "
            "move. Start it inside: a positive variance, a stable root. A mask in `free` keeps "
            "some of its elements fixed."
        )
    return start


def _on_boundary(piece: Piece, start: np.ndarray) -> bool:
    here, moved = (np.asarray(piece.elements(jnp.asarray(u))) for u in (start, start + 0.01))
    return np.allclose(here, moved, rtol=np.finfo(here.dtype).eps, atol=1e-300)

"""The fields that have a prior, as one unconstrained vector."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from flax import struct
from jax import Array
from numpyro.distributions.transforms import ComposeTransform

from xmcjax.core.laws.transforms import base_and_transforms
from xmcjax.core.model import Model
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.pytrees import ordered_leaves
from xmcjax.runtime.records import Record

# NumPyro's own code promotes ranks.
_promoting = jax.numpy_rank_promotion("allow")


class Space(Record):
    """Maps a position onto the priors' supports.

    The position is mapped onto the support of each prior's base law, where the density is taken,
    and then through the prior's own transforms.

    NumPyro orders a law's arrays by a set, so their order differs between processes, and so would
    every program that takes them, which JAX's disk cache could then not serve. The arrays are
    therefore held apart from their laws, in an order that every process shares.
    """

    arrays: tuple[Any, ...]
    structure: Any = struct.field(pytree_node=False)  # of the base laws and their transforms
    places: tuple[int, ...] = struct.field(pytree_node=False)  # in `arrays`, of each of its leaves
    names: tuple[str, ...] = struct.field(pytree_node=False)

    @classmethod
    def of(cls, prior: Mapping[str, dist.Distribution]) -> "Space":
        """The space of a checked prior."""
        bases, transforms = zip(*map(base_and_transforms, prior.values()), strict=True)
        return cls._holding(bases, transforms, tuple(prior))

    @classmethod
    def _holding(cls, bases: tuple, transforms: tuple, names: tuple[str, ...]) -> "Space":
        leaves, structure = jax.tree.flatten((bases, transforms))
        order = ordered_leaves(jax.tree.unflatten(structure, range(len(leaves))))
        places = tuple(order.index(i) for i in range(len(leaves)))
        return cls(tuple(leaves[i] for i in order), structure, places, names)

    def __reduce__(self) -> tuple:
        """Pickle the laws themselves, since `places` holds only in this process."""
        return self._holding, (*self._laws(), self.names)

    @property
    def bases(self) -> tuple[dist.Distribution, ...]:
        return self._laws()[0]

    @property
    def transforms(self) -> tuple[list, ...]:
        return self._laws()[1]

    @_promoting
    def values(self, position: Array) -> dict[str, Array]:
        """The fields at one position."""
        parts = zip(self.names, self._maps(), self._split(position), strict=True)
        return {name: forward(part).astype(float_dtype()) for name, forward, part in parts}

    @_promoting
    def position(self, values: Mapping[str, Any]) -> Array:
        """The inverse of `values`."""
        parts = zip(self.names, self._maps(), strict=True)
        flat = [jnp.ravel(f.inv(jnp.asarray(values[name], float_dtype()))) for name, f in parts]
        return jnp.concatenate(flat).astype(float_dtype())

    @_promoting
    def log_prior(self, position: Array) -> Array:
        """The prior density of a position, with the Jacobian."""
        total = jnp.zeros((), float_dtype())
        for base, part in zip(self.bases, self._split(position), strict=True):
            onto = dist.biject_to(base.support)
            value = onto(part)
            total += base.log_prob(value).sum() + onto.log_abs_det_jacobian(part, value).sum()
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    @_promoting
    def draw(self, key: Array) -> Array:
        """A position from the prior."""
        parts = zip(self.bases, jax.random.split(key, len(self.bases)), strict=True)
        return jnp.concatenate(
            [dist.biject_to(b.support).inv(b.sample(k)).ravel() for b, k in parts]
        )

    def start(self, model: Model) -> np.ndarray:
        """The position of the model's own values, which the prior must allow."""
        own = {name: getattr(model, name) for name in self.names}  # an input's length may change
        position, back, nudged = jax.device_get(_locate(self, own))
        for name in self.names:
            value = np.asarray(getattr(model, name))
            moved = np.abs(nudged[name] - back[name]).max()
            # NumPyro clips a value on a bound, or beyond it, to a position that nothing could move.
            kept = np.all(np.abs(back[name] - value) <= 1e-3 * (np.abs(value) + moved))
            if not (kept and moved > 1e-6 * np.abs(value).max() + 1e-30):
                raise ValueError(
                    f"The chains start from {type(model).__name__}.{name} = {value}, which is not "
                    "strictly inside its prior's support. Give the model a value that is."
                )
        return position

    def _laws(self) -> Any:
        return jax.tree.unflatten(self.structure, [self.arrays[i] for i in self.places])

    def _maps(self) -> list[ComposeTransform]:
        parts = zip(self.bases, self.transforms, strict=True)
        return [ComposeTransform([dist.biject_to(base.support), *rest]) for base, rest in parts]

    def _split(self, position: Array) -> list[Array]:
        shapes = [dist.biject_to(base.support).inverse_shape(base.shape()) for base in self.bases]
        parts = jnp.split(position, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


@jax.jit
def positions_of(space: Space, draws: Mapping[str, Any]) -> Array:
    """The positions of draws, which have one more axis than their fields."""
    return jax.vmap(space.position)(draws)


@jax.jit
def values_at(space: Space, positions: Array) -> dict[str, Array]:
    """The fields at each row of `positions`."""
    return jax.vmap(space.values)(positions)


@jax.jit
def _locate(space: Space, values: dict[str, Any]) -> tuple[Array, dict, dict]:
    position = space.position(values)
    nudged = position + 0.5 + 1e-3 * jnp.abs(position)
    return position, space.values(position), space.values(nudged)

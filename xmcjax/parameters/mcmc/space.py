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
from numpyro.distributions.transforms import AbsTransform, ComposeTransform

from xmcjax.core.model import Model
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.records import Record

# NumPyro's own code promotes ranks.
_promoting = jax.numpy_rank_promotion("allow")


class Space(Record):
    """Maps a position onto the priors' supports.

    A transformed prior may declare a wider support than it has, so the position is mapped onto the
    support of its base law, where the density is taken, and then through its own transforms.
    """

    bases: tuple[Any, ...]
    transforms: tuple[list, ...]
    names: tuple[str, ...] = struct.field(pytree_node=False)

    @classmethod
    def of(cls, prior: Mapping[str, dist.Distribution]) -> "Space":
        """The space of a checked prior."""
        bases, transforms = zip(*map(_peel, prior.values()), strict=True)
        return cls(bases, transforms, tuple(prior))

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
        position, back, nudged = jax.device_get(_locate(self, model))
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
def _locate(space: Space, model: Model) -> tuple[Array, dict, dict]:
    position = space.position({name: getattr(model, name) for name in space.names})
    nudged = position + 0.5 + 1e-3 * jnp.abs(position)
    return position, space.values(position), space.values(nudged)


def _peel(law: dist.Distribution) -> tuple[dist.Distribution, list]:
    """A base law whose support is as declared, and the bijections that lead from it to `law`."""
    if isinstance(law, dist.Independent):
        return _peel(law.base_dist)
    if isinstance(law, dist.ExpandedDistribution):
        base, transforms = _peel(law.base_dist)
        return base.expand(
            law.batch_shape + base.batch_shape[len(law.base_dist.batch_shape) :]
        ), transforms
    if isinstance(law, dist.TransformedDistribution) and not any(
        isinstance(transform, AbsTransform) for transform in law.transforms
    ):
        base, transforms = _peel(law.base_dist)
        return base, [*transforms, *law.transforms]
    return law, []

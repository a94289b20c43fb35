"""Laws that are known by their simulators, and what kind of law any other is."""

import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from xmcjax.core.values.layout import Layout
from xmcjax.runtime.arrays import float_dtype

Law = Any  # a distrax or NumPyro distribution, or Implicit


@dataclasses.dataclass(frozen=True)
class Implicit:
    """A law known only through its simulator, `key -> one draw`."""

    simulator: Callable[[Array], Any]


@dataclasses.dataclass(frozen=True)
class Learned(Implicit):
    """A simulator with a learned density, as `xj.learn_densities` gives.

    `density(value, partly)` is that of one value; if `partly`, of its elements that are not NaN.
    `terms` is the same, for each element given the earlier ones.
    """

    density: Callable[[Array, bool], Array]
    terms: Callable[[Array, bool], Array]
    event_shape: tuple[int, ...]

    def log_prob(self, value: Any) -> Array:
        """The approximate log density or mass of a value, or of each along leading axes."""
        value = jnp.asarray(value, float_dtype())
        batch = value.shape[: value.ndim - len(self.event_shape)]
        if not batch:
            return self.density(value, False)
        values = value.reshape(-1, *self.event_shape)
        return jax.vmap(lambda one: self.density(one, False))(values).reshape(batch)


@dataclasses.dataclass(frozen=True)
class Joint:
    """Independent laws, one for each part of `layout`, as one law of the flat value."""

    parts: tuple[Law, ...]
    layout: Layout

    def with_values(self, value: Array) -> Iterator[tuple[Law, Array]]:
        """Each law with its part of one value."""
        return zip(self.parts, self.layout.split(value).values(), strict=True)


def has_density(law: Law) -> bool:
    """Whether a law has a density, be it exact or learned."""
    if isinstance(law, Joint):
        return all(map(has_density, law.parts))
    return isinstance(law, Learned) or not isinstance(law, Implicit)


def is_law(law: Any) -> bool:
    return isinstance(law, Implicit | Joint) or (
        hasattr(law, "sample") and hasattr(law, "log_prob")
    )


def is_distrax(law: Law, *names: str) -> bool:
    """Whether it is of one of these classes. distrax is slow to load, so only its users load it."""
    distrax = sys.modules.get("distrax")
    return distrax is not None and isinstance(law, tuple(getattr(distrax, n) for n in names))


def inherits(law: Law, name: str, method: str) -> bool:
    """Whether it is of the distrax class `name`, with that class's own `method`."""
    own = getattr(type(law), method, None)
    return is_distrax(law, name) and own is getattr(getattr(sys.modules["distrax"], name), method)


def is_discrete(law: Law) -> bool:
    if isinstance(law, dist.Distribution):
        return bool(law.support.is_discrete)
    return is_distrax(law, "Distribution") and not jnp.issubdtype(law.dtype, jnp.floating)


def is_angle(law: Law) -> bool:
    """Whether its values are angles, of which every turn is the same."""
    law = unwrap(law)
    if isinstance(law, dist.Distribution):
        support = getattr(law.support, "base_constraint", law.support)
        return isinstance(support, type(dist.constraints.circular))
    if is_distrax(law, "MixtureSameFamily"):
        return is_angle(law.components_distribution)
    return is_distrax(law, "VonMises")


def unwrap(law: Law) -> Law:
    """Without the wrappers that only repeat a law, or only call its elements one event."""
    while True:
        if is_distrax(law, "Independent"):
            law = law.distribution
        elif isinstance(law, dist.Independent | dist.ExpandedDistribution):
            law = law.base_dist
        else:
            return law

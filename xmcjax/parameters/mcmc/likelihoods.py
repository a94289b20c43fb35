"""Every method as one thing: an estimate of p(y | θ), and the path that came with it."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from xmcjax.core.checks import check_count
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import Model
from xmcjax.core.panels.stack import Stack
from xmcjax.methods.protocol import ChainSizes, Method, is_value, split_for_jit
from xmcjax.runtime.devices import on_cpu
from xmcjax.runtime.records import Record


class ChainLikelihood(Record):
    """A method, with the effort of one estimate.

    Attributes:
        fitted, options: the method: in the first if it holds arrays, and else in the second.
        size: the draws or particles of an estimate that comes with a path; else None.
        tunable: whether the user left `size` open.
        sizes: those among which it is tuned.
        guide: work at some central parameters, which the estimates at others start from.
    """

    fitted: Any
    options: Any = struct.field(pytree_node=False)
    size: int | None = struct.field(pytree_node=False)
    tunable: bool = struct.field(pytree_node=False)
    sizes: ChainSizes | None = struct.field(pytree_node=False)
    guide: Any = None

    @property
    def method(self) -> Method:
        return self.options if self.fitted is None else self.fitted

    @property
    def approximate(self) -> bool:
        """Whether the chain's target is only near the posterior."""
        return self.method.approximate

    @property
    def is_serial(self) -> bool:
        """Whether estimates are made in turn, and not under vmap."""
        return on_cpu() and self.sizes is not None and self.sizes.serial

    def guided(self, model: Model, y: Any) -> "ChainLikelihood":
        """With its `guide` at this model."""
        if self.size is None or not self.method.offers("guide"):
            return self
        return self.replace(guide=_guide(self.method, model, y))

    def estimate(self, key: Array, model: Model, y: Any) -> tuple[Array, Array | None]:
        """The log of an unbiased estimate, and a path that is properly weighted by it."""
        method = self.method
        if isinstance(y, Stack):

            def of_series(key: Array, model: Model, y: Array, _: Array, guide: Any = None) -> tuple:
                return self.replace(guide=guide).estimate(key, model, y)

            values, paths = y.map(
                of_series, key, model, extra=self.guide, at_once=not self.is_serial
            )
            return values.sum(), paths
        if self.size is None:
            return method.log_likelihood(key, model, y), None
        return method.likelihood_and_path(key, model, y, self.size, self.guide)

    def covers(self, model: Model) -> Array:
        """Whether these parameters are among those that the method was fitted on, if any."""
        return jnp.asarray(self.method.trained_on(model))

    def tuned(self, variance: float) -> "ChainLikelihood":
        """The size that suits a log estimate of this variance at the present one.

        A variance near 1 is best where the cost is proportional to the size (Pitt, Silva, Giordani
        and Kohn, 2012).
        """
        if (
            not self.tunable
            or self.size is None
            or self.sizes is None
            or not math.isfinite(variance)
        ):
            return self
        unit, sizes = variance * self.size, self.sizes
        wanted = max(min(unit / sizes.cheap_variance, sizes.cheap), unit / 0.8, sizes.least)
        size = 2 ** round(math.log2(min(wanted, sizes.most)))
        return self.replace(size=size)


@functools.partial(jax.jit, static_argnums=0)
def _guide(method: Any, model: Model, y: Any) -> Any:
    if not isinstance(y, Stack):
        return method.guide(model, y)
    unused = jnp.arange(len(y.y))  # in place of keys
    return y.map_groups(lambda _, own, series, __: method.guide(own, series), unused, model)


def as_likelihood(method: Method, model: Model, y: Array, num_draws: int | None) -> ChainLikelihood:
    """Check that `method` can serve a chain on this model."""
    if not (method.offers("log_likelihood") or method.offers("likelihood_and_path")):
        raise UnsupportedModelError(f"{method.name} gives a chain no likelihood.")
    method.check(model, y)
    size = None if num_draws is None else check_count("num_draws", num_draws)
    options, fitted = split_for_jit(method)
    if fitted is None and not is_value(method):
        raise TypeError(f"{method.name} must be hashable. Make it a frozen dataclass.")
    if (sizes := method.chain_sizes(model, y)) is not None:
        size = size or sizes.chosen
        return ChainLikelihood(fitted, options, size or sizes.first, size is None, sizes)
    if size is not None:
        raise ValueError(
            f"{method.name} computes its likelihood without draws, so remove num_draws."
        )
    return ChainLikelihood(fitted, options, None, True, None)

"""Every method as one thing: an estimate of p(y | θ), and the path that came with it."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.core.checks import check_count
from xmcjax.core.density import joint_log_density, require_densities
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import Model
from xmcjax.core.paths import flattened
from xmcjax.methods.grid.method import Grid
from xmcjax.methods.particle.method import FFBS
from xmcjax.methods.spdk.method import SPDK
from xmcjax.methods.spdk.state import require_linear_state
from xmcjax.parameters.panel import Panel, Stack
from xmcjax.runtime.devices import on_cpu
from xmcjax.runtime.records import Record
from xmcjax.xmc.fitting.scope import Fitted, in_fitted_order
from xmcjax.xmc.sampling.sampler import Sampler


class _Effort(NamedTuple):
    """Sizes of an estimate. Up to `cheap` they cost little beside the work that they share."""

    first: int
    least: int
    cheap: int
    most: int
    cheap_variance: float  # of the log estimate, which is worth having while sizes are cheap


_EFFORTS = {
    Sampler: _Effort(8, 2, 8, 256, 0.1),
    SPDK: _Effort(16, 2, 16, 256, 0.02),
    FFBS: _Effort(256, 32, 128, 16_384, 0.1),
}


class ChainLikelihood(Record):
    """A method, with the effort of one estimate.

    Attributes:
        fitted, options: the method: in the first if it holds arrays, and else in the second.
        size: the draws or particles of an estimate that comes with a path; else None.
        tunable: whether the user left `size` open.
        guide: work at some central parameters, which the estimates at others start from.
    """

    fitted: Any
    options: Any = struct.field(pytree_node=False)
    size: int | None = struct.field(pytree_node=False)
    tunable: bool = struct.field(pytree_node=False)
    guide: Any = None

    @property
    def method(self) -> Any:
        return self.options if self.fitted is None else self.fitted

    @property
    def approximate(self) -> bool:
        """Whether the chain's target is only near the posterior."""
        return is_approximate(self.method)

    @property
    def is_serial(self) -> bool:
        """Whether a CPU does better without vmap.

        Under it a particle filter resamples at every step, and the loops of one scalar state are
        no longer small enough for XLA to compile each into one kernel.
        """
        scalar = self.guide is not None and self.guide.path.shape[-1] == 1
        return on_cpu() and (scalar or isinstance(self.method, FFBS))

    def guided(self, model: Model, y: Any) -> "ChainLikelihood":
        """With its `guide` at this model."""
        if self.size is None or not hasattr(self.method, "_guide"):
            return self
        return self.replace(guide=_guide(self.method, model, y))

    def estimate(self, key: Array, model: Model, y: Any) -> tuple[Array, Array | None]:
        """The log of an unbiased estimate, and a path that is properly weighted by it."""
        method = self.method
        if isinstance(y, Stack):

            def of_series(key: Array, model: Model, y: Array, _: Array, guide: Any) -> tuple:
                return self.replace(guide=guide).estimate(key, model, y)

            values, paths = y.map(of_series, key, model, self.guide, at_once=not self.is_serial)
            return values.sum(), paths
        if self.size is None:
            return method.log_likelihood(key, model, y), None
        if isinstance(method, FFBS):
            paths = dataclasses.replace(method, num_particles=self.size).draw(key, model, y, 1)
            return paths.log_likelihood, paths.states[0]  # type: ignore[return-value]
        if isinstance(method, SPDK):
            return method._estimate(key, model, y, self.size, self.guide)
        key, choice_key = jax.random.split(key)
        paths = method.sample(key, y, num_draws=self.size, model=given(method, model))
        paths = flattened(paths.proposals or paths)
        log_weights = joint_log_density(model, paths.states, y) - paths.log_density
        chosen = jax.random.categorical(choice_key, log_weights)
        return logsumexp(log_weights) - math.log(self.size), paths.states[chosen]

    def covers(self, model: Model) -> Array:
        """Whether these parameters are among those that the method was fitted on, if any."""
        return covers(self.method, model)

    def tuned(self, variance: float) -> "ChainLikelihood":
        """The size that suits a log estimate of this variance at the present one.

        A variance near 1 is best where the cost is proportional to the size (Pitt, Silva, Giordani
        and Kohn, 2012).
        """
        if not self.tunable or self.size is None or not math.isfinite(variance):
            return self
        unit, effort = variance * self.size, _effort(self.method)
        wanted = max(min(unit / effort.cheap_variance, effort.cheap), unit / 0.8, effort.least)
        size = 2 ** round(math.log2(min(wanted, effort.most)))
        return self.replace(size=size)


@functools.partial(jax.jit, static_argnums=0)
def _guide(method: Any, model: Model, y: Any) -> Any:
    if not isinstance(y, Stack):
        return method._guide(model, y)
    return jax.vmap(lambda i: method._guide(y.model_of(model, i), y.y[i]))(jnp.arange(len(y.y)))


def as_likelihood(method: Any, model: Model, y: Array, num_draws: int | None) -> ChainLikelihood:
    """Check that `method` can serve a chain on this model."""
    if isinstance(method, type):
        raise TypeError(f"Pass a method object, {method.__name__}(), not its class.")
    size, first = None if num_draws is None else check_count("num_draws", num_draws), None
    if isinstance(method, Sampler):
        require_densities(model, y, "An exact chain")
        require_path_density(method)
        first = _effort(method).first
    elif isinstance(method, SPDK) and method.likelihood_draws:
        asked = (
            method.likelihood_draws if method.likelihood_draws != SPDK.likelihood_draws else None
        )
        size, first = size or asked, _effort(method).first
        require_linear_state(model, y)
    elif isinstance(method, FFBS):
        if method.num_runs > 1:
            raise ValueError("A chain runs one particle filter a step. Leave num_runs at 1.")
        size, first = size or method.num_particles, _effort(method).first
    elif isinstance(method, Grid) and None in (method.bounds, method.num_points):
        raise ValueError(
            "A grid cannot adapt inside a chain. Give xj.Grid(bounds=, num_points=) that cover "
            "the states under every plausible parameter."
        )
    elif not hasattr(method, "log_likelihood"):
        raise UnsupportedModelError(
            f"{type(method).__name__} gives a chain no likelihood. Use xj.Kalman(), xj.SPDK(), "
            "xj.FFBS(), or what xj.fit_sampler or xj.fit_likelihood returns."
        )
    elif size is not None:
        raise ValueError(f"{type(method).__name__} draws nothing for num_draws to count. Drop it.")
    if not jax.tree_util.all_leaves([method]):
        return ChainLikelihood(method, None, size or first, size is None)
    if not isinstance(method, Hashable):
        raise TypeError(f"{type(method).__name__} must be hashable. Make it a frozen dataclass.")
    return ChainLikelihood(None, method, size or first, size is None)


def _effort(method: Any) -> _Effort:
    return next(effort for kind, effort in _EFFORTS.items() if isinstance(method, kind))


def is_approximate(method: Any) -> bool:
    """Whether a method's likelihood has an error that no number of draws removes."""
    laplace = isinstance(method, SPDK) and not method.likelihood_draws
    return laplace or getattr(method, "approximate", False)


def require_path_density(sampler: Sampler) -> None:
    """Refuse a sampler whose draws cannot be corrected."""
    if not sampler.has_density:
        raise UnsupportedModelError(
            "This sampler's paths have no density, so no chain can correct them: an element of the "
            "state is fixed exactly by the others, or the estimator gives only draws. Use another "
            "method, or xj.sample_posterior(..., exact=False)."
        )


def given(sampler: Sampler, model: Model) -> Model | None:
    """What to pass as `model=`. A sampler for fixed parameters proposes alike for all."""
    return None if sampler.scope.region is None else model


def require_amortised(fit: Any, model: Model, names: Iterable[str]) -> None:
    """Refuse an uncorrected fit, unless it serves this model at any value of these fields."""
    if isinstance(fit, Fitted):
        fit.check_model(model)
        fields = fit.scope.region.fields if fit.scope.region else ()
        if fixed := [name for name in names if name not in fields]:
            raise ValueError(
                f"This {type(fit).__name__} was fitted for one value of {', '.join(fixed)}. Fit it "
                "with a prior= on every field that is to vary."
            )


def as_fitted_for(y: Any, *fits: Any) -> Any:
    """A series, or each of a panel, with its columns in the order of those of `fits`."""
    if isinstance(y, Panel):
        return Panel(y._like(in_fitted_order(series, *fits) for _, series in y._items()))
    return in_fitted_order(y, *fits)


def covers(method: Any, model: Model) -> Array:
    """Whether the parameters lie in the method's trained region; true if it has none."""
    fixed = isinstance(method, Sampler) and given(method, model) is None
    return jnp.asarray(True if fixed or not hasattr(method, "covers") else method.covers(model))

"""`xj.Twisted`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from xmcjax.core.checks import check_count, check_key
from xmcjax.core.density import laws_lacking, require_densities
from xmcjax.core.errors import UnsupportedModelError, one_call
from xmcjax.core.model import Model, StateSpaceModel
from xmcjax.core.panels.verbs import adds_over_panel
from xmcjax.core.paths import Paths
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import state_spec
from xmcjax.methods.particle.gradients import summaries
from xmcjax.methods.particle.marginals import FilterDiagnostics, ParticleMarginals, check_run, pool
from xmcjax.methods.particle.method import conditional_particles, draw_checked
from xmcjax.methods.particle.options import FilterOptions
from xmcjax.methods.particle.path_move import ConditionalSMC
from xmcjax.methods.protocol import (
    ESTIMATE,
    FORECAST,
    IMPUTE,
    PATH_KERNEL,
    SMOOTH,
    ChainSizes,
    Method,
    Verb,
)
from xmcjax.methods.twisted.learning import (
    Twist,
    has_normal_moves,
    learn_twist,
    twisted_increments,
    twisted_options,
)
from xmcjax.runtime.arrays import full_precision, is_tracing
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.devices import Devices

_TWISTED_MOVES, _PLAIN_MOVES = 512, 5000  # the default particles, with and without normal moves
_TRIAL_RUNS, _TRIAL_PARTICLES = 12, 256
_COST = 3.0  # of a twisted particle, in plain ones


@dataclasses.dataclass(frozen=True, kw_only=True)
class Twisted(Method):
    """A particle filter that looks ahead to later y, by a twist that it learns by regression.

    A normal transition is twisted itself. Under any other, only the resampling is. The estimate of
    p(y) is unbiased however poor the twist.

    Attributes:
        num_particles: by default 512 for a normal transition, and otherwise 5,000.
        mesh: the devices among which the particles are divided.
    """

    num_particles: int | None = None
    mesh: Mesh | None = None

    simulates: ClassVar[bool] = True
    is_smooth: ClassVar[bool] = False
    # `IF2` takes a twist by itself where that pays, and `FFBS` sizes its runs to a target.
    unsuited_to: ClassVar[tuple[Verb, ...]] = SMOOTH, FORECAST, IMPUTE, ESTIMATE, PATH_KERNEL

    def __post_init__(self) -> None:
        Devices.of(self.mesh)
        if self.num_particles is not None:
            object.__setattr__(
                self, "num_particles", check_count("num_particles", self.num_particles, 2)
            )

    @property
    def needs_key(self) -> bool:
        return True

    def check(self, model: Any, y: Array) -> None:
        require_densities(model, y, "xj.Twisted", ("observation",))

    def as_default(self, verb: Verb, model: Any, series: Sequence[Array]) -> "Twisted":
        super().as_default(verb, model, series)
        if is_tracing() or not twisting_pays(model, series[0], _TRIAL_PARTICLES):
            raise UnsupportedModelError("A bootstrap filter is as precise for its cost.")
        return self

    @one_call
    @adds_over_panel
    def log_likelihood(self, key: Array, model: Model, y: Any) -> Array:
        """The log of an unbiased estimate of p(y). Its gradient is consistent for the score.

        Args:
            key: a JAX random key.
            model: a Markov model whose observation has a density.
            y: the series, in which NaN means missing.

        Returns:
            A scalar.
        """
        check_key(key)
        model, y, labels = check_inputs(model, y)
        self.check(model, y)
        options = self._options(model, y, 0)
        result, signs = _filter(key, model, y, options)
        check_run(result, signs, options.num_particles, labels)
        return result.log_likelihood

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        """Unweighted paths, by backward sampling if the transition has a density."""
        self.check(model, y)
        options, (key, twist_key) = self._options(model, y, len(y)), jax.random.split(key)
        backward = "ancestry" if "transition" in laws_lacking(model, y) else "mcmc"  # type: ignore[arg-type]
        twist = _learn(twist_key, model, y, options.num_particles)
        return draw_checked(key, model, y, num_draws, options, backward, 1, twist)

    def path_move(self, model: Any, y: Array, block_size: int, num_tries: int) -> ConditionalSMC:
        self.check(model, y)
        ancestors = "transition" not in laws_lacking(model, y)
        size = self.num_particles or conditional_particles(len(y), ancestors)
        return ConditionalSMC(Twisted(), size, ancestors, learn_twist)

    def chain_sizes(self, model: Any, y: Array) -> ChainSizes:
        first = 32 if has_normal_moves(model, len(y)) else 256
        return ChainSizes(first, 8, 32, 16_384, 0.1, self.num_particles, serial=True)

    def guide(self, model: Any, y: Array) -> Twist:
        # Any key serves: a chain is exact under every twist.
        return _learn(jax.random.key(0), model, y, self._options(model, y, 0).num_particles)

    def likelihood_and_path(
        self, key: Array, model: Any, y: Array, size: int, guide: Twist | None
    ) -> tuple[Array, Array]:
        guide = self.guide(model, y) if guide is None else guide
        twist = guide.refitted(model, state_spec(model, len(y)), y)
        options = dataclasses.replace(self, num_particles=size)._options(model, y, len(y))
        paths = draw_checked(key, model, y, 1, options, "ancestry", 1, twist)
        return paths.log_likelihood, paths.states[0]  # type: ignore[return-value]

    def _options(self, model: Any, y: Array, kept_steps: int) -> FilterOptions:
        size = _TWISTED_MOVES if has_normal_moves(model, len(y)) else _PLAIN_MOVES
        options = twisted_options(model, len(y), self.num_particles or size, Devices.of(self.mesh))
        options.require_room(state_spec(model, len(y)).size, kept_steps)
        return options


def twisting_pays(model: StateSpaceModel, y: Array, size: int) -> bool:
    """Whether a bootstrap filter of this size is noisy, and a twisted one better for its cost."""
    keys = jax.random.split(jax.random.key(0), _TRIAL_RUNS)  # any serve the comparison
    plain = np.array([_total(key, model, y, size, None) for key in keys], float)
    if np.isfinite(plain).all() and plain.var(ddof=1) < 1:
        return False
    twist = _learn(keys[0], model, y, _PLAIN_MOVES if not has_normal_moves(model, len(y)) else size)
    twisted = np.array([_total(key, model, y, size, twist) for key in keys], float)
    if not np.isfinite(twisted).all():
        return False
    # The mean of the logs falls short of log p(y) by about half their variance.
    is_quieter = _COST * twisted.var(ddof=1) < np.nan_to_num(plain.var(ddof=1), nan=np.inf)
    return bool(is_quieter and not twisted.mean() < plain.mean())


_learn = quick_jit(3)(full_precision(learn_twist))


@quick_jit(3)
@full_precision
def _total(key: Array, model: Any, y: Array, size: int, twist: Twist | None) -> Array:
    return twisted_increments(key, model, y, len(y), size, twist).sum()


@quick_jit(3)
@full_precision
def _filter(
    key: Array, model: Any, y: Array, options: FilterOptions
) -> tuple[ParticleMarginals, FilterDiagnostics]:
    key, twist_key = jax.random.split(key)
    twist = learn_twist(twist_key, model, y, options.num_particles)
    run = jax.tree.map(lambda a: a[None], summaries(key, model, y, options, twist))
    result = pool(run.log_increments, run.mean, jnp.zeros_like(run.cov), run.ess)
    return options.devices.replicate((result, FilterDiagnostics(run.num_failed, run.overlap)))

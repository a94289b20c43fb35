"""`xj.FFBS`: forward filtering and backward sampling."""

import dataclasses
import functools
import logging
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from xmcjax.core.checks import check_choice, check_count, check_key
from xmcjax.core.density import laws_lacking, require_densities, require_markov
from xmcjax.core.errors import (
    MethodFailedError,
    UnsupportedModelError,
    fail_check,
    holding_warnings,
    one_call,
    release_warnings,
)
from xmcjax.core.model import Model, StateSpaceModel, is_learned
from xmcjax.core.paths import Paths
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import angles, state_spec
from xmcjax.core.simulate import require_simulator
from xmcjax.core.values.labels import Labels
from xmcjax.methods import accuracy
from xmcjax.methods.attempts import Attempt, Request
from xmcjax.methods.particle import prediction
from xmcjax.methods.particle.backward import (
    descendants_log_weights,
    marginal_log_weights,
    sample_exact,
    sample_paths,
)
from xmcjax.methods.particle.blocks import Partition, check_groups
from xmcjax.methods.particle.filter import for_each_run, needed_laws
from xmcjax.methods.particle.forward import forward, summarise
from xmcjax.methods.particle.local_runs import LocalRuns
from xmcjax.methods.particle.localising import Localised, localise
from xmcjax.methods.particle.marginals import (
    FilterDiagnostics,
    ParticleMarginals,
    check_run,
    pool,
    with_particles,
)
from xmcjax.methods.particle.online import ParticleFilter
from xmcjax.methods.particle.options import FilterOptions
from xmcjax.methods.particle.path_move import ConditionalSMC
from xmcjax.methods.particle.runs import check_particles
from xmcjax.methods.protocol import IMPUTE, SMOOTH, ChainSizes, Method, OneStep, Verb
from xmcjax.runtime.arrays import full_precision, is_concrete
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.devices import Devices

_MAX_OVERLAP, _MIN_JUDGED = 0.25**2, 64  # fewer paths or particles than this overlap by chance
# Conditional SMC needs few particles if it samples ancestors. If not, they must grow with T for the
# early steps to move. Only a chain's first path needs a filter that succeeds by itself.
_CONDITIONAL_PARTICLES, _CONDITIONAL_PER_STEP, _FIRST_PATH_PARTICLES = 64, 8, 2048
# Of each run of a default forecast, and the most by which they are multiplied to reach its target.
_FORECAST_PARTICLES, _MAX_FORECAST_GROWTH = 4096, 64
_MAX_FORECAST_NUMBERS = 2**29  # particles × steps × elements in all: some seconds on a CPU


@dataclasses.dataclass(frozen=True, kw_only=True)
class FFBS(Method):
    """A particle filter, then a backward pass; or the ancestry, if the transition has no density.

    Attributes:
        num_particles: by default 10,000, or 1,000 where the cost is quadratic.
        backward: "mcmc" costs O(T (N + D)) for D draws. "exact" draws from the whole backward
            kernel, in O(T N D) time and O(T (N + D)) memory. "ancestry" follows each particle's
            parents and needs no density, but a long series' early steps rest on few of them.
        mcmc_steps: Metropolis steps at each time. More bring "mcmc" nearer to "exact".
        num_runs: independent filters of `num_particles` each, which share the draws between them.
            Standard errors need at least two.
        kind, resampling, ess_threshold, blocks: as in `xj.particle_filter`. Blocks go backwards by
            "mcmc" or "ancestry", and serve no chain, since that would not be exact.
        mesh: the devices among which each filter's particles are divided.
    """

    num_particles: int | None = None
    backward: str = "mcmc"
    mcmc_steps: int = 1
    kind: str = "bootstrap"
    resampling: str = "systematic"
    ess_threshold: float = 0.5
    num_runs: int = 1
    blocks: Any = None
    mesh: Mesh | None = None

    weighs_particles: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_choice("backward", self.backward, ("mcmc", "exact", "ancestry"))
        object.__setattr__(self, "mcmc_steps", check_count("mcmc_steps", self.mcmc_steps))
        object.__setattr__(self, "blocks", check_groups(self.blocks))
        self._options(quadratic=False)
        if self.backward == "exact":
            self._refuse_blocks('backward="exact"')

    def check(self, model: Any, y: Array) -> None:
        self._require(model, y)

    def as_default(self, verb: Verb, model: Any, series: Sequence[Array]) -> "FFBS":
        if verb.learns:
            require_simulator(require_markov(model, "xj.FFBS"), len(series[0]))
            return self
        super().as_default(verb, model, series)
        if verb in (SMOOTH, IMPUTE) and "transition" in laws_lacking(model, series[0]):
            raise UnsupportedModelError("Without a transition density, early steps get few paths.")
        return self

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        """Draw unweighted paths. They have no density, and those of one run are dependent."""
        model, backward = self._require(model, y)
        options = self._options(quadratic=backward == "exact")
        options.require_room(state_spec(model, len(y)).size, len(y))
        local = localise(model, y, options, backward != "exact" and self.blocks)
        given = num_draws, options, backward, self.mcmc_steps, None, local.blocks
        paths = draw_checked(key, model, y, *given)
        local.check()
        notes = [self._note(model)] * (backward == "ancestry") + [local.note(model, len(y))]
        approximate = paths.approximate or local.is_approximate
        return paths.replace(note=" ".join(filter(None, notes)), approximate=approximate)

    def attempt_draws(self, key: Array, model: Any, y: Array, request: Request) -> Attempt[Paths]:
        """With no options set, a pilot run shows how many particles and runs the target needs."""
        model, backward = self._require(model, y)
        sizes_itself = request.target is not None and self == FFBS()
        if request.last_step_only and sizes_itself:
            return _attempt_last_step(key, model, y, request)
        if request.last_step_only:
            options = self._options(quadratic=False, min_default=request.num_draws)
            return _draw_last(key, model, y, options, request.num_draws, self.blocks)
        if sizes_itself:
            return _attempt_paths(
                LocalRuns(key, model, y, backward == "ancestry", request.effort), request
            )
        return super().attempt_draws(key, model, y, request)

    def path_move(self, model: Any, y: Array, block_size: int, num_tries: int) -> ConditionalSMC:
        if (self.kind, self.num_runs) != ("bootstrap", 1):
            raise ValueError(
                "Conditional SMC is one bootstrap filter. Leave kind and num_runs unset."
            )
        self._refuse_blocks("Conditional SMC")
        ancestors = self._require(model, y)[1] != "ancestry"
        needed = conditional_particles(len(y), ancestors)
        size = check_count("num_particles", self.num_particles or needed, 2)
        first = dataclasses.replace(
            self, num_particles=max(size, _FIRST_PATH_PARTICLES), blocks=False
        )
        return ConditionalSMC(first, size, ancestors)

    def online_filter(self, key: Array, model: Any, y: Array, levels: tuple) -> ParticleFilter:
        self.check(model, y)
        options = self._options(quadratic=False)
        options.require_room(state_spec(model, len(y)).size, len(y).bit_length())
        settings = self.kind, self.resampling, float(self.ess_threshold), options.num_runs
        local = self._localise(model, y, options)
        return ParticleFilter(
            options.num_particles, *settings, local.groups, levels=levels, mesh=self.mesh
        )

    def one_step(self, key: Array, model: Any, y: Array, labels: Labels) -> OneStep:
        model = self._require(model, y)[0]
        options = self._options(quadratic=False)
        blocks = self._localise(model, y, options).blocks
        return prediction.one_step(key, model, y, options, labels, blocks)

    def chain_sizes(self, model: Any, y: Array) -> ChainSizes:
        if self.num_runs > 1:
            raise ValueError("A chain runs one particle filter a step. Leave num_runs at 1.")
        self._refuse_blocks("A chain")
        # Under vmap a particle filter would resample at every step.
        return ChainSizes(256, 32, 128, 16_384, 0.1, self.num_particles, serial=True)

    def likelihood_and_path(
        self, key: Array, model: Any, y: Array, size: int, guide: None
    ) -> tuple[Array, Array]:
        paths = dataclasses.replace(self, num_particles=size, blocks=False).draw(key, model, y, 1)
        return paths.log_likelihood, paths.states[0]  # type: ignore[return-value]

    @one_call
    def smoother(self, key: Array, model: Model, y: Any) -> ParticleMarginals:
        """The laws p(x[t] | y), by reweighting the filter's particles in O(T N²) time.

        By ancestry, each particle gets the weight of its descendants, in O(T N) time.

        Args:
            key: a JAX random key.
            model: a state space model.
            y: the series, in which NaN means missing.

        Returns:
            Each step's weighted particles, with their `mean` and `cov`.
        """
        check_key(key)
        self._refuse_blocks("The marginal smoother")
        model, values, labels = check_inputs(model, y)
        model, backward = self._require(model, values)
        by_ancestry = backward == "ancestry"
        options = self._options(quadratic=not by_ancestry)
        options.require_room(state_spec(model, len(values)).size, len(values))
        filtered, smoothed, signs = _smooth(key, model, values, options, by_ancestry)
        check_run(filtered, signs, options.num_particles, labels)
        if by_ancestry:
            self._note(model)
            _check_ancestry(
                jnp.where(_is_known(filtered), jnp.inf, smoothed.ess), options.num_particles
            )
        else:
            check_run(smoothed, signs, options.num_particles, labels)
        return smoothed.replace(labels=labels, observations=values, approximate=is_learned(model))

    def _options(self, quadratic: bool, min_default: int = 0) -> FilterOptions:
        default = max(1000 if quadratic else 10_000, min_default)
        size = default if self.num_particles is None else self.num_particles
        settings = self.kind, self.resampling, self.ess_threshold, self.num_runs
        return FilterOptions(size, *settings, Devices.of(self.mesh))

    def _localise(self, model: Any, y: Array, options: FilterOptions) -> Localised:
        (local := localise(model, y, options, self.blocks)).check()
        return local

    def _refuse_blocks(self, what: str) -> None:
        if self.blocks:
            raise ValueError(f"{what} takes the state as a whole. Leave blocks unset.")

    def _require(self, model: Model, y: Array) -> tuple[StateSpaceModel, str]:
        """The model, and the backward pass that it allows."""
        markov = require_densities(model, y, "xj.FFBS", needed_laws(model, self.kind))
        return markov, "ancestry" if "transition" in laws_lacking(markov, y) else self.backward

    def _note(self, model: Model) -> str:
        if self.backward == "ancestry":
            return ""
        note = (
            f"xj.FFBS follows the particles' ancestry, since {type(model).__name__}.transition has "
            "no density."
        )
        logging.getLogger("xmcjax").info(note)
        return note


def conditional_particles(num_steps: int, samples_ancestors: bool) -> int:
    """The default of conditional SMC."""
    return max(
        _CONDITIONAL_PARTICLES, 0 if samples_ancestors else _CONDITIONAL_PER_STEP * num_steps
    )


def draw_checked(
    key: Array,
    model: Any,
    y: Array,
    num_draws: int,
    options: FilterOptions,
    backward: str,
    steps: int,
    twist: Any = None,
    blocks: Partition | None = None,
) -> Paths:
    """Paths by a filter and a backward pass, with the checks of both."""
    paths, (filtered, signs), origins, overlap = _draw(
        key, model, y, num_draws, options, backward, steps, twist, blocks
    )
    check_run(filtered, signs, options.num_particles, Labels())
    possible = min(options.num_particles, num_draws)
    if backward == "ancestry":
        _check_ancestry(origins, possible)
    else:
        _check_diversity(origins, overlap, possible)
    return paths


def _attempt_paths(runs: LocalRuns, request: Request) -> Attempt[Paths]:
    """An offer to finish the runs, after their pilot."""

    def finish() -> Attempt[Paths]:
        sample, name = runs.finish(), type(runs.model).__name__
        if runs.failed_at is not None:
            raise MethodFailedError(
                f"At step {runs.failed_at}, {name} gives every particle a density that is zero or "
                "undefined. Check that y is in the model's support there, that no law has zero "
                "variance, and that the state does not explode."
            )
        check_particles(sample, name)
        return request.answer(sample, state_spec(runs.model, len(runs.y)))

    pilot = runs.pilot()
    forecast = accuracy.without_noise(runs.forecast(), runs.effort.num_paths)
    return Attempt(None, forecast, finish, pilot)


def _draw_last(
    key: Array, model: Any, y: Array, options: FilterOptions, num_draws: int, blocks: Any
) -> Attempt[Paths]:
    local = localise(model, y, options, blocks)
    states, error = prediction.draw_last(key, model, y, options, num_draws, local.blocks)
    local.check()
    return Attempt.of(Paths(states, error=error, approximate=local.is_approximate))


def _attempt_last_step(key: Array, model: Any, y: Array, request: Request) -> Attempt[Paths]:
    """Independent filters, and once more with as many particles as their error calls for."""
    assert request.target is not None

    def draw(key: Array, size: int) -> Attempt[Paths]:
        options = FFBS(num_particles=size, num_runs=accuracy.MIN_RUNS)._options(quadratic=False)
        return _draw_last(key, model, y, options, request.num_draws, None)

    size = max(_FORECAST_PARTICLES, request.num_draws)
    with holding_warnings() as held:
        error = (first := draw(key, size)).error or 0.0
    numbers = accuracy.MIN_RUNS * size * len(y) * state_spec(model, len(y)).size
    failed = any(warning.is_failed_check for warning in held)
    wanted = math.inf if failed else (error / request.target) ** 2
    growth = min(2 * wanted, _MAX_FORECAST_GROWTH, _MAX_FORECAST_NUMBERS / numbers)
    if wanted <= 1 or growth < 2:
        release_warnings(held)
        return first
    growth = 2 ** int(math.log2(growth))  # so that few sizes are ever compiled
    finish = functools.partial(draw, jax.random.fold_in(key, 1), size * growth)
    return Attempt(None, error / math.sqrt(growth), finish)


@quick_jit(3, 4, 5, 6)
@full_precision
def _draw(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    num_draws: int,
    options: FilterOptions,
    backward: str,
    steps: int,
    twist: Any,
    blocks: Partition | None,
) -> tuple[Paths, tuple[ParticleMarginals, FilterDiagnostics], Array, Array]:
    """The paths, the filter's run, the effective number of their starts, and their overlap.

    By ancestry, the third is the effective number of particles at each step.
    """
    share = -(-num_draws // options.num_runs)

    def one_run(key: Array) -> tuple:
        forward_key, key = jax.random.split(key)
        run = forward(forward_key, model, y, options, twist, blocks)
        summary = run.log_increments, run.mean, jnp.zeros_like(run.cov), run.ess, run.num_failed
        if backward == "ancestry":
            states, _, overlap = sample_paths(key, model, run, share, blocks, 0)
            diversity = jnp.where(_is_known(run), jnp.inf, 1 / overlap)
            return jnp.swapaxes(states, 0, 1), summary, diversity, jnp.zeros(())
        if backward == "exact":
            states, first, overlap = sample_exact(key, model, run, share)
        else:
            states, first, overlap = sample_paths(key, model, run, share, blocks, steps)
        shares = jnp.bincount(first, length=options.num_particles) / share
        return jnp.swapaxes(states, 0, 1), summary, 1 / jnp.sum(shares**2), overlap * (share > 1)

    states, summaries, origins, overlaps = for_each_run(one_run, key, options.num_runs)
    filtered, signs = pool(*summaries[:4]), FilterDiagnostics(summaries[4], overlaps)
    states = states.reshape(-1, *states.shape[2:])[:num_draws]
    if jnp.issubdtype(states.dtype, jnp.floating):
        states = jnp.where(filtered.failed_at < 0, states, jnp.nan)
    paths = Paths(
        states,
        log_likelihood=filtered.log_likelihood,
        log_likelihood_se=filtered.log_likelihood_se,
        group_size=share,
        approximate=is_learned(model),
    )
    diversity = origins.sum(axis=0), overlaps.mean() / options.num_runs
    return options.devices.replicate((paths, (filtered, signs), *diversity))


@quick_jit(3, 4)
@full_precision
def _smooth(
    key: Array, model: StateSpaceModel, y: Array, options: FilterOptions, by_ancestry: bool
) -> tuple[ParticleMarginals, ParticleMarginals, FilterDiagnostics]:
    circular = angles(model, len(y)).state

    def one_run(key: Array) -> tuple:
        run = forward(key, model, y, options)
        log_weights = (
            descendants_log_weights(run) if by_ancestry else marginal_log_weights(model, run)
        )
        moments = functools.partial(summarise, circular=circular)
        return run, log_weights, jax.vmap(moments)(run.particles, log_weights)

    runs, log_weights, (means, covs, ess) = for_each_run(one_run, key, options.num_runs)
    filtered = pool(runs.log_increments, runs.mean, runs.cov, runs.ess, circular=circular)
    means = jnp.where(filtered.failed_at < 0, means, jnp.nan)
    smoothed = pool(runs.log_increments, means, covs, ess, circular=circular)
    smoothed = with_particles(smoothed, runs.particles, log_weights)
    signs = FilterDiagnostics(runs.num_failed, runs.overlap)
    return options.devices.replicate((filtered, smoothed, signs))


def _check_diversity(origins: Array, overlap: Array, possible: int) -> None:
    """The root of the overlap is about the error of the mean, in posterior standard deviations."""
    if not is_concrete(origins):
        return
    if float(origins) < min(20, 0.01 * possible):
        fail_check(
            f"The paths start from effectively {float(origins):.1f} particles, so their early "
            "steps are unreliable. A wide initial law does this, or a transition with little noise "
            'in some direction. Use more particles, or kind="guided".'
        )
    elif possible >= _MIN_JUDGED and overlap > _MAX_OVERLAP:
        fail_check(
            f"At a typical step the paths pass through effectively {1 / float(overlap):.1f} "
            'particles, so they are unreliable. Use more particles, or kind="guided".'
        )


def _is_known(filtered: Any) -> Array:
    """The steps at which all particles agree, so that one ancestor is as good as many."""
    variances = jnp.diagonal(filtered.cov, axis1=1, axis2=2)
    return jnp.all(variances <= (1e-5 * filtered.mean) ** 2, axis=1)


def _check_ancestry(ancestors: Array, possible: int) -> None:
    """From the effective number of particles on which each step rests."""
    if not is_concrete(ancestors) or possible < _MIN_JUDGED:
        return
    if (few := np.flatnonzero(np.asarray(ancestors) < 1 / _MAX_OVERLAP)).size:
        fail_check(
            f"Up to step {few[-1]} the paths descend from few ancestors, at worst effectively "
            f"{float(ancestors.min()):.1f}, so the early steps are unreliable. They follow the "
            "particles' ancestry, with no transition density. Raise num_particles."
        )

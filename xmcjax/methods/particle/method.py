"""Forward filtering and backward sampling as a method of `xj.smooth`."""

import dataclasses
import functools
import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.angles import warn_if_wrapped
from xmcjax.core.checks import check_choice, check_count, check_key
from xmcjax.core.density import laws_lacking, require_densities
from xmcjax.core.errors import one_call, warn
from xmcjax.core.model import Model, StateSpaceModel, is_learned
from xmcjax.core.paths import Paths
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.methods.particle.backward import (
    descendants_log_weights,
    marginal_log_weights,
    sample_ancestry,
    sample_exact,
    sample_mcmc,
)
from xmcjax.methods.particle.filter import for_each_run, needed_laws
from xmcjax.methods.particle.forward import forward, summarise
from xmcjax.methods.particle.marginals import (
    ParticleMarginals,
    Signs,
    check_run,
    pool,
    with_particles,
)
from xmcjax.methods.particle.options import Options
from xmcjax.runtime.arrays import full_precision, is_concrete

_MOST_OVERLAP, _LEAST_JUDGED = 0.25**2, 64  # fewer paths or particles than this overlap by chance


@dataclasses.dataclass(frozen=True, kw_only=True)
class FFBS:
    """A particle filter, then a backward pass; or the ancestry, if the transition has no density.

    Attributes:
        num_particles: by default 10,000, or 1,000 where the cost is quadratic.
        backward: "mcmc" costs O(T (N + D)) for D draws. "exact" draws from the whole backward
            kernel, in O(T N D) time and O(T (N + D)) memory. "ancestry" follows each particle's
            parents and needs no density, but a long series' early steps rest on few of them.
        mcmc_steps: Metropolis steps at each time. More bring "mcmc" nearer to "exact".
        num_runs: independent filters of `num_particles` each, which share the draws between them.
            Standard errors need at least two.
        kind, resampling, ess_threshold: as in `xj.particle_filter`.
    """

    num_particles: int | None = None
    backward: str = "mcmc"
    mcmc_steps: int = 1
    kind: str = "bootstrap"
    resampling: str = "systematic"
    ess_threshold: float = 0.5
    num_runs: int = 1

    def __post_init__(self) -> None:
        check_choice("backward", self.backward, ("mcmc", "exact", "ancestry"))
        object.__setattr__(self, "mcmc_steps", check_count("mcmc_steps", self.mcmc_steps))
        self._options(quadratic=False)

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        """Draw unweighted paths. They have no density, and those of one run are dependent."""
        model, backward = self._require(model, y)
        options = self._options(quadratic=backward == "exact")
        options.require_room(state_spec(model, len(y)).size, len(y))
        paths, (filtered, signs), origins, overlap = _draw(
            key, model, y, num_draws, options, backward, self.mcmc_steps
        )
        check_run(filtered, signs, options.num_particles, Labels())
        possible = min(options.num_particles, num_draws)
        if backward != "ancestry":
            _check_diversity(origins, overlap, possible)
            return paths
        _check_ancestry(origins, possible)
        return paths.replace(note=self._note(model))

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
        warn_if_wrapped(model, smoothed)
        return smoothed.replace(labels=labels, observations=values, approximate=is_learned(model))

    def _options(self, quadratic: bool) -> Options:
        default = 1000 if quadratic else 10_000
        size = default if self.num_particles is None else self.num_particles
        return Options(size, self.kind, self.resampling, self.ess_threshold, self.num_runs)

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


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
@full_precision
def _draw(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    num_draws: int,
    options: Options,
    backward: str,
    steps: int,
) -> tuple[Paths, tuple[ParticleMarginals, Signs], Array, Array]:
    """The paths, the filter's run, the effective number of their starts, and their overlap.

    By ancestry, the third is the effective number of particles at each step.
    """
    share = -(-num_draws // options.num_runs)

    def one_run(key: Array) -> tuple:
        forward_key, key = jax.random.split(key)
        run = forward(forward_key, model, y, options)
        summary = run.log_increments, run.mean, jnp.zeros_like(run.cov), run.ess, run.num_failed
        if backward == "ancestry":
            states, _, overlap = sample_ancestry(key, run, share)
            diversity = jnp.where(_is_known(run), jnp.inf, 1 / overlap)
            return jnp.swapaxes(states, 0, 1), summary, diversity, jnp.zeros(())
        if backward == "exact":
            states, first, overlap = sample_exact(key, model, run, share)
        else:
            states, first, overlap = sample_mcmc(key, model, run, share, steps)
        shares = jnp.bincount(first, length=options.num_particles) / share
        return jnp.swapaxes(states, 0, 1), summary, 1 / jnp.sum(shares**2), overlap * (share > 1)

    states, summaries, origins, overlaps = for_each_run(one_run, key, options.num_runs)
    filtered, signs = pool(*summaries[:4]), Signs(summaries[4], overlaps)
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
    return paths, (filtered, signs), origins.sum(axis=0), overlaps.mean() / options.num_runs


@functools.partial(jax.jit, static_argnums=(3, 4))
@full_precision
def _smooth(
    key: Array, model: StateSpaceModel, y: Array, options: Options, by_ancestry: bool
) -> tuple[ParticleMarginals, ParticleMarginals, Signs]:
    def one_run(key: Array) -> tuple:
        run = forward(key, model, y, options)
        log_weights = (
            descendants_log_weights(run) if by_ancestry else marginal_log_weights(model, run)
        )
        return run, log_weights, jax.vmap(summarise)(run.particles, log_weights)

    runs, log_weights, (means, covs, ess) = for_each_run(one_run, key, options.num_runs)
    filtered = pool(runs.log_increments, runs.mean, runs.cov, runs.ess)
    means = jnp.where(filtered.failed_at < 0, means, jnp.nan)
    smoothed = pool(runs.log_increments, means, covs, ess)
    smoothed = with_particles(smoothed, runs.particles, log_weights)
    return filtered, smoothed, Signs(runs.num_failed, runs.overlap)


def _check_diversity(origins: Array, overlap: Array, possible: int) -> None:
    """The root of the overlap is about the error of the mean, in posterior standard deviations."""
    if not is_concrete(origins):
        return
    if float(origins) < min(20, 0.01 * possible):
        warn(
            f"The paths start from effectively {float(origins):.1f} particles, so their early "
            "steps are unreliable. A wide initial law does this, or a transition with little noise "
            'in some direction. Use more particles, kind="guided", or another method.'
        )
    elif possible >= _LEAST_JUDGED and overlap > _MOST_OVERLAP:
        warn(
            f"At a typical step the paths pass through effectively {1 / float(overlap):.1f} "
            'particles, so they are unreliable. Use more particles, kind="guided", or xj.HMC().'
        )


def _is_known(filtered: Any) -> Array:
    """The steps at which all particles agree, so that one ancestor is as good as many."""
    variances = jnp.diagonal(filtered.cov, axis1=1, axis2=2)
    return jnp.all(variances <= (1e-5 * filtered.mean) ** 2, axis=1)


def _check_ancestry(ancestors: Array, possible: int) -> None:
    """From the effective number of particles on which each step rests."""
    if not is_concrete(ancestors) or possible < _LEAST_JUDGED:
        return
    if (few := np.flatnonzero(np.asarray(ancestors) < 1 / _MOST_OVERLAP)).size:
        warn(
            f"Up to step {few[-1]} the paths descend from few ancestors, at worst effectively "
            f"{float(ancestors.min()):.1f}, so the early steps are unreliable. They follow the "
            "particles' ancestry, with no transition density. Raise num_particles, or use xj.XMC()."
        )

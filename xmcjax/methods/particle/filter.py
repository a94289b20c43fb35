"""`xj.particle_filter`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from xmcjax.core.checks import check_key
from xmcjax.core.density import require_densities
from xmcjax.core.errors import fail_check, one_call
from xmcjax.core.model import Model, StateSpaceModel, is_learned
from xmcjax.core.panels.verbs import takes_panel
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import angles, state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.methods.choosing import advising
from xmcjax.methods.particle.blocks import Partition, check_groups
from xmcjax.methods.particle.forward import STRETCH, forward
from xmcjax.methods.particle.gradients import summaries
from xmcjax.methods.particle.localising import localise
from xmcjax.methods.particle.marginals import (
    FilterDiagnostics,
    ParticleMarginals,
    check_run,
    pool,
    with_particles,
)
from xmcjax.methods.particle.options import FilterOptions
from xmcjax.methods.protocol import SMOOTH
from xmcjax.runtime.arrays import full_precision, is_concrete
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.devices import Devices
from xmcjax.runtime.padding import first_steps, with_padding

# A stretch fails with few ancestors, far fewer than its weights explain; or with all but one gone.
_MAX_OVERLAP, _MAX_EXCESS, _ONE_ANCESTOR, _HEALTHY = 0.25, 10, 0.9, 0.7


@takes_panel
@one_call
def particle_filter(
    key: Array,
    model: Model,
    y: Any,
    *,
    num_particles: int = 10_000,
    kind: str = "bootstrap",
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    num_runs: int = 1,
    keep_particles: bool = False,
    blocks: Any = None,
    mesh: Mesh | None = None,
) -> ParticleMarginals:
    """The laws p(x[t] | y[:t + 1]), and the log of an unbiased estimate of p(y).

    Args:
        key: a JAX random key.
        model: a Markov model whose observation has a density.
        y: the series, in which NaN means missing.
        num_particles: of each run.
        kind: "bootstrap" moves particles by the transition, which need only be simulated. "guided"
            moves them towards the next observation. "auxiliary" also resamples with it in view.
        resampling: "systematic", "stratified" or "multinomial".
        ess_threshold: resample when the effective sample size is below this share; 1 is always.
        num_runs: independent filters of `num_particles` each. The result is their average, and
            their spread gives its standard errors.
        keep_particles: store every step's particles, for quantiles and the Pareto tail index.
        blocks: pairs (state elements, columns of y) that are resampled apart, at every step; or
            False for none. By default, outside `jit`, they are found from simulations where they
            help. Blocks that interact bias the results, and no blocks have a derivative.
        mesh: the devices among which the particles are divided.

    Returns:
        Each step's `mean`, `cov` and `ess`, and the `log_likelihood`. Without `keep_particles`,
        their derivatives are consistent.
    """
    check_key(key)
    options = FilterOptions(
        num_particles, kind, resampling, ess_threshold, num_runs, Devices.of(mesh)
    )
    model, values, labels = check_inputs(model, y)
    advice = functools.partial(advising, SMOOTH, model, values, "FFBS")
    with advice():
        model = require_densities(model, values, "xj.particle_filter", needed_laws(model, kind))
    keep = bool(keep_particles)
    options.require_room(state_spec(model, len(values)).size, len(values) if keep else 0)
    local = localise(model, values, options, check_groups(blocks))
    (result, signs), padded = with_padding(
        (_filter, type(model)),
        lambda y: _filter(key, model, y, len(values), options, keep, local.blocks),
        values if mesh is None else jnp.asarray(values),  # which is never padded, and so fetched
        lambda found: found[0].failed_at < 0,
    )
    if padded:
        axes = dict.fromkeys(("mean", "cov", "ess", "particles", "log_weights"), 0)
        result = first_steps(result, len(values), run_means=1, **axes)
    with advice():
        check_filter(result, signs, options.num_particles, labels)
        local.check()
    approximate = is_learned(model) or local.is_approximate
    return result.replace(
        labels=labels, observations=values, approximate=approximate, blocks=local.groups
    )


def needed_laws(model: Model, kind: str) -> tuple[str, ...]:
    """The laws whose densities a filter evaluates."""
    proposals = {"initial": "initial_proposal", "transition": "proposal"}
    replaced = (law for law, name in proposals.items() if hasattr(model, name))
    return ("observation", *(() if kind == "bootstrap" else replaced))


def for_each_run(function: Callable[[Array], Any], key: Array, num_runs: int) -> Any:
    """Stack `function(key)` over independent keys."""
    if num_runs == 1:  # vmap would resample at every step, and discard what is not due
        return jax.tree.map(lambda a: a[None], function(key))
    return jax.vmap(function)(jax.random.split(key, num_runs))


@quick_jit(4, 5)
@full_precision
def _filter(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    length: int,
    options: FilterOptions,
    keep: bool,
    blocks: Partition | None,
) -> tuple[ParticleMarginals, FilterDiagnostics]:
    """Steps from `length` on are padding."""
    run = functools.partial(forward, blocks=blocks) if keep or blocks else summaries
    runs = for_each_run(lambda key: run(key, model, y, options, None), key, options.num_runs)
    real = (jnp.arange(len(y)) < length)[None]
    increments = jnp.where(real, runs.log_increments, 0.0)
    circular = angles(model, len(y)).state
    result = pool(increments, runs.mean, runs.cov, runs.ess, circular=circular)
    signs = FilterDiagnostics(jnp.where(real, runs.num_failed, 0), runs.overlap)
    result, signs = options.devices.replicate((result, signs))
    if keep:
        result = with_particles(
            result, runs.parents if blocks else runs.particles, runs.log_weights
        )
        kept = options.devices.split((result.particles, result.log_weights), axis=1)
        result = result.replace(particles=kept[0], log_weights=kept[1])
    return result, signs


def check_filter(
    result: ParticleMarginals, signs: FilterDiagnostics, size: int, labels: Labels
) -> None:
    """Report the step at which the particles failed, collapsed, or stopped following y."""
    if check_run(result, signs, size, labels) and is_concrete(result):
        _check_following(result, signs, size, labels)


def _check_following(
    result: ParticleMarginals, signs: FilterDiagnostics, size: int, labels: Labels
) -> None:
    """Weights that favour the same tail at every step look healthy one step at a time.

    If they were unrelated, the overlap of a stretch would be about the sum of 1 / ESS over it.
    """
    ess, overlap = np.asarray(result.ess) / len(signs.overlap), np.asarray(signs.overlap).mean(0)
    starts = np.arange(0, len(ess), STRETCH)
    found, expected = (
        np.add.reduceat(overlap, np.arange(0, len(overlap), STRETCH))[: len(starts)],
        np.add.reduceat(1 / ess, starts),
    )
    lost = (found > _MAX_OVERLAP) & (found > _MAX_EXCESS * expected)
    if (lost := lost | ((found > _ONE_ANCESTOR) & (expected < _HEALTHY))).any():
        stretch = int(lost.argmax())
        fail_check(
            f"From {labels.step(starts[stretch])} on, y keeps pulling the state into the tail of "
            f"the particles: {size} of them descend from effectively {1 / found[stretch]:.1f}, so "
            "they cannot follow, and the results are unreliable. Check that the model suits y."
        )

"""`xj.sample_posterior`."""

import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from xmcjax.core.checks import check_count, check_key
from xmcjax.core.errors import one_call
from xmcjax.core.matching import match_labels
from xmcjax.core.model import Model, is_learned
from xmcjax.core.panels.panel import Panel, unit_models, with_unit_names
from xmcjax.core.panels.stack import Stack, check_data
from xmcjax.core.paths import Paths
from xmcjax.core.shapes import state_spec
from xmcjax.densities.model import check_ranges
from xmcjax.methods.protocol import Method, as_method, split_for_jit
from xmcjax.parameters.mcmc.checkpoint import DEFAULT_CHAINS, ChainCheckpoint
from xmcjax.parameters.mcmc.origin import Origin
from xmcjax.parameters.mcmc.posterior import Posterior, check_posterior, named_paths
from xmcjax.parameters.mcmc.recording import (
    read_checkpoint,
    record,
    require_room_for_chains,
    require_sequel,
    writer,
)
from xmcjax.parameters.mcmc.running import PosteriorRun
from xmcjax.parameters.mcmc.space import values_at
from xmcjax.parameters.mcmc.units.hierarchy import has_unit_prior
from xmcjax.parameters.mcmc.units.running import UnitRequest, sample_units
from xmcjax.parameters.mcmc.updating.change import Change, find_change
from xmcjax.parameters.mcmc.updating.estimates import Estimates, estimates_after
from xmcjax.parameters.mcmc.warmup import plan_warmup, start_chains, start_keys, warm_up
from xmcjax.parameters.panel import aligned, each_paths, without_empty
from xmcjax.parameters.roles import axis_names
from xmcjax.runtime.arrays import is_concrete
from xmcjax.runtime.atomic import check_writable
from xmcjax.runtime.batching import takes_mesh
from xmcjax.runtime.progress import progress_bar
from xmcjax.runtime.pytrees import Aside
from xmcjax.xmc.method import XMC
from xmcjax.xmc.sampling.sampler import Sampler

_PATH_ELEMENTS = 2**25  # beyond this, the paths are thinned by default
_DEFAULT_SAMPLES, _MAX_DEFAULT_SAMPLES = 1000, 8000
_DEFAULT_UPDATE_DRAWS = 2000


@one_call
@takes_mesh("nothing was left to draw")
def sample_posterior(
    key: Array,
    model: Model,
    y: Any,
    *,
    prior: Mapping[str, Any],
    num_samples: int | None = None,
    method: Any = None,
    num_chains: int = DEFAULT_CHAINS,
    num_warmup: int | None = None,
    num_paths: int | None = None,
    num_draws: int | None = None,
    exact: bool | None = None,
    num_refinements: int | None = None,
    sampler: Sampler | None = None,
    resume: Posterior | ChainCheckpoint | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
) -> Posterior:
    """Draw the fields in `prior`, and the path, from their posterior; the others stay fixed.

    The chains start at and around the model's own values. With `resume=` and a y that has grown or
    was revised, the earlier posterior is updated instead: its draws are reweighted, and resampled
    and moved when that is due.

    Args:
        key: a JAX random key.
        model: a state space model.
        y: a series, or an `xj.Panel` of them.
        prior: a NumPyro distribution for each unknown field. For a panel, an `xj.PerUnit` of one,
            or of a function `p -> distribution`, gives each unit a value of its own. `p` holds the
            shared fields that have a prior, and the hyperparameters: the names that are no fields.
        num_samples: the draws of each chain. By default they are 1,000, and are doubled up to
            8,000 while the chains disagree or are worth too few independent draws. An update
            has 2,000 draws in all, or as many as the last one.
        num_warmup: the steps before those. The default suits the number of parameters and chains,
            and goes on while the chains have not found the posterior.
        method: by default the first of `xj.METHODS` that takes the model: `xj.Kalman()`,
            `xj.RaoBlackwell()`, `xj.SPDK()`, `xj.FFBS()`, for which the observation's density is
            learned if it has none, or `xj.XMC()`. Or a fitted sampler or likelihood, or any method
            with a `log_likelihood`.
        num_chains: they share one vectorised program.
        num_paths: keep about this many paths. By default, one for each draw, as memory allows;
            or 400, in an update by a filter.
        num_draws: the importance draws or particles of one estimate; by default, tuned.
        exact: True refuses what is approximate. False takes XMC's likelihood, from simulations.
        num_refinements: how often networks are refitted around the posterior in the warm-up. By
            default once if exact and twice if not; never if `method` is already fitted.
        sampler: draws the paths under a fitted likelihood. By default one is fitted.
        resume: an earlier result, or its `.checkpoint`. For the same y the new draws are added to
            it, and for new data it is updated.
        checkpoint: a file that keeps the chains and their draws. The same call goes on from it.
        progress: show a progress bar; by default, in terminals and notebooks.
        mesh: the devices among which the chains are divided.

    Returns:
        The draws with their diagnostics, the `method` that made them, and log p(y).
    """
    check_key(key)
    if not is_concrete(key, model, y):
        raise TypeError("xj.sample_posterior cannot run under jit or vmap; xj.mcmc's kernels can.")
    num_samples = None if num_samples is None else check_count("num_samples", num_samples, 4)
    num_chains = check_count("num_chains", num_chains)
    num_warmup, num_paths, num_refinements = (
        None if value is None else check_count(name, value, 0)
        for name, value in (
            ("num_warmup", num_warmup),
            ("num_paths", num_paths),
            ("num_refinements", num_refinements),
        )
    )
    earlier = resume.checkpoint if isinstance(resume, Posterior) else resume
    if not isinstance(earlier, ChainCheckpoint | None):
        raise TypeError(f"resume must be an earlier result or its .checkpoint; got {resume!r}.")
    method = None if method is None else as_method(method)
    if sampler is not None and not all(map(as_method(sampler).offers, ("draw", "refine"))):
        raise TypeError(f"sampler must come from xj.fit_sampler; got {sampler!r}.")
    if checkpoint is not None:
        check_writable(checkpoint)
    saved = read_checkpoint(checkpoint)
    if (begun := saved or earlier) is not None:
        begun.match_precision()
    if exact and is_learned(model):
        raise ValueError("exact=True was asked for, but this model's densities are learned.")
    if has_unit_prior(model, prior):
        request = UnitRequest(
            method, num_samples or _DEFAULT_SAMPLES, num_samples or _MAX_DEFAULT_SAMPLES,
            num_chains, num_warmup, num_paths, num_draws, exact, num_refinements, sampler, progress,
        )  # fmt: skip
        posterior, goes_on = sample_units(key, model, y, prior, request, earlier, saved, checkpoint)
        if isinstance(resume, Posterior) and goes_on:
            posterior = _extend(resume, posterior)
        check_posterior(posterior)
        return posterior
    model, y = with_unit_names(model, y), aligned(aligned(without_empty(y), method), sampler)
    checked, data, labels = check_data(model, y, prior if isinstance(prior, Mapping) else ())
    origin = Origin.of(
        key, checked, data, prior, earlier, num_chains, method=method, num_warmup=num_warmup,
        num_paths=num_paths, num_draws=num_draws, exact=exact, num_refinements=num_refinements,
        sampler=sampler,
    ).holding(y, data, labels)  # fmt: skip
    origin, change = _reconcile(origin, earlier, saved, checkpoint, model, checked, data)
    fit_key, start_key, warm_key, *path_keys = jax.random.split(key, 5)
    options: Any = method if method and method.offers("fit_for_chain") else XMC(progress=progress)
    run = PosteriorRun(checked, data, prior, options, sampler, num_refinements, progress)
    if method is None and (exact is False or num_refinements or sampler):
        method = options  # those options belong to XMC, and so ask for it
    if change is not None and earlier is not None:
        if method is None and earlier.fitted is not None:
            method, exact = options, not earlier.fitted.approximate if exact is None else exact
        if method is not None and _has_network(method):  # fitted for one y, so all starts anew
            earlier = change = resume = None
        elif num_samples is None:
            size = _DEFAULT_UPDATE_DRAWS if earlier.population is None else earlier.population.size
            num_samples = max(size // origin.num_chains, 4)
    num_samples, max_samples = num_samples or _DEFAULT_SAMPLES, num_samples or _MAX_DEFAULT_SAMPLES
    require_room_for_chains(origin, checked, data, num_samples, num_draws)
    begun, updating = saved or earlier, change is not None and saved is None
    kernel = run.make_kernel(fit_key, method, num_draws, exact, begun, updating)
    num_chains, (num_series, num_steps) = origin.num_chains, Stack.of(data).y.shape[:2]
    if begun is not None and change is not None:
        run.estimates = estimates_after(fit_key, begun, kernel, change)
    if num_paths is None:
        width = num_series * num_steps * state_spec(checked, num_steps).size
        num_paths = min(_PATH_ELEMENTS // width + 1, (run.estimates or Estimates).default_paths)
    done = None if saved is None else saved.draws
    if begun is None:
        size, refinements = len(kernel.proposal.walk_root), run.num_refinements or 0
        strides, steps = plan_warmup(num_warmup, size, num_chains, refinements)
        with run.clock("warm-up"), progress_bar(steps, "Warming up", progress) as bar:
            chains = start_chains(start_key, kernel, num_chains)
            warm_up(warm_key, chains, strides, refinements, run.refine, bar.update)
    elif change is not None and updating:
        chains, done = run.update(start_key, begun, change, (num_chains, num_samples), num_paths)
    else:
        chains = begun.chains(start_keys(start_key)[2] if resume is None else start_key, kernel)
        run.population = begun.population

    def snapshot() -> ChainCheckpoint:
        return ChainCheckpoint.of(chains, run.sampler, run.learning_plan, origin, run.population)

    kernel = chains.kernel
    with run.clock("sampling"):
        write = writer(checkpoint, snapshot)
        if write is not None and updating:
            write(done)
        draws = record(chains, num_samples, max_samples, num_paths, done, write, progress)
        kept, num_samples = draws.pop("path_steps"), len(draws["position"])
        draws = jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(-1, *a.shape[2:]), draws)
        params = jax.device_get(values_at(kernel.space, draws["position"]))
    params, paths = {name: params[name] for name in kernel.space.names}, None
    index = (num_samples * np.arange(num_chains)[:, None] + kept[None]).ravel()
    if len(index):
        states = draws["path"]
        if states is None:
            path_keys[1] = jax.random.fold_in(path_keys[1], chains.calls)
            states = run.draw_paths(path_keys, kernel, params, index)
        paths = named_paths(states, y, kernel.y, labels, len(kept), is_learned(kernel.model))
    if not kernel.likelihood.approximate:
        check_ranges(kernel.model, params, most_outside=0.02)
    first = unit_models(model, y._names())[0] if isinstance(y, Panel) else model
    matched, method = match_labels(first, labels[0])[0], kernel.likelihood.method
    aside = Aside(
        model=kernel.model, data=data, labels=labels, method=method, likelihood=kernel.likelihood,
        series=[name for name, _ in y._items()] if isinstance(y, Panel) else None,
        axes={n: axis_names(matched, checked, n, labels[0].names, num_steps) for n in params},
    )  # fmt: skip
    posterior = Posterior(
        params, paths, index, draws["stats"], snapshot(),
        run.seconds, num_chains, kernel.likelihood.approximate or is_learned(kernel.model),
        method.name, aside,
    )  # fmt: skip
    if isinstance(resume, Posterior) and change is None:
        posterior = _extend(resume, posterior)
    check_posterior(posterior)
    return posterior


def _reconcile(
    origin: Origin,
    earlier: ChainCheckpoint | None,
    saved: ChainCheckpoint | None,
    path: Any,
    given: Model,
    checked: Model,
    data: Any,
) -> tuple[Origin, Change | None]:
    """The call with its number of chains, and what is new since the `earlier` run, if anything.

    It is refused unless it can go on from that run, and made what is `saved` in its file.
    """
    change = None
    if earlier is not None and earlier.origin is not None:
        change = find_change(earlier.origin, origin, given, checked, data)
    if earlier is not None and change is None:
        origin = earlier.continued_by(origin, checked, whole_call=False)
        if saved is not None:
            require_sequel(path, saved, earlier)
    elif earlier is not None and origin.num_chains == DEFAULT_CHAINS:
        origin = origin.replace(num_chains=len(earlier.states["position"]))
    if saved is not None:
        origin = saved.continued_by(origin, checked, whole_call=True)
    return origin, change


def _has_network(method: Method) -> bool:
    return method.offers("fit_for_chain") or split_for_jit(method)[1] is not None


def _extend(old: Posterior, new: Posterior) -> Posterior:
    """The draws of a resumed run after those of the earlier one, chain by chain."""

    def join(*parts: Any) -> np.ndarray:
        joined = np.concatenate([old.by_chain(part) for part in parts], axis=1)
        return joined.reshape(-1, *joined.shape[2:])

    lengths = [len(run.stats["acceptance"]) // run.num_chains for run in (old, new)]
    kept: list[tuple[Any, int, int]] = [
        (run, n, at)
        for run, n, at in zip((old, new), lengths, (0, lengths[0]), strict=True)
        if run.paths
    ]
    paths, index = None, new.path_index
    if kept:
        index = join(
            *(run.path_index // n * sum(lengths) + run.path_index % n + at for run, n, at in kept)
        )
        joined = []
        for parts in zip(*(each_paths(run.paths) for run, _, _ in kept), strict=True):
            states = jax.tree.map(lambda *a: jnp.asarray(join(*a)), *(p.states for p in parts))
            joined.append(parts[-1].replace(states=states, group_size=len(index) // new.num_chains))
        paths = kept[-1][0].paths
        paths = joined[0] if isinstance(paths, Paths) else Panel(paths)._like(joined)
    return new.replace(
        params={name: join(old.params[name], draws) for name, draws in new.params.items()},
        paths=paths,
        path_index=index,
        stats=jax.tree.map(join, old.stats, new.stats),
        seconds={stage: old.seconds[stage] + spent for stage, spent in new.seconds.items()},
    )

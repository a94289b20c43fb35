"""`xj.sample_posterior`."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from xmcjax.core.checks import check_count, check_key
from xmcjax.core.errors import UnsupportedModelError, one_call, warn
from xmcjax.core.matching import match_labels
from xmcjax.core.model import Model, is_learned
from xmcjax.core.paths import Paths, with_labels
from xmcjax.core.priors import check_prior
from xmcjax.core.shapes import state_spec
from xmcjax.densities.model import check_ranges, with_densities
from xmcjax.methods.choosing import listed_methods, run_verb
from xmcjax.methods.protocol import POSTERIOR, Method, as_method, split_for_jit
from xmcjax.parameters.mcmc import learned
from xmcjax.parameters.mcmc.checkpoint import DEFAULT_CHAINS, ChainCheckpoint
from xmcjax.parameters.mcmc.drawing import draw_paths
from xmcjax.parameters.mcmc.joint import JointKernel, kernel_of
from xmcjax.parameters.mcmc.origin import Origin
from xmcjax.parameters.mcmc.population import Population
from xmcjax.parameters.mcmc.posterior import Posterior, check_posterior
from xmcjax.parameters.mcmc.proposal import Proposal
from xmcjax.parameters.mcmc.recording import (
    read_checkpoint,
    record,
    require_room_for_chains,
    require_sequel,
    writer,
)
from xmcjax.parameters.mcmc.space import Space, values_at
from xmcjax.parameters.mcmc.updating.change import Change, find_change
from xmcjax.parameters.mcmc.updating.draws import as_chains
from xmcjax.parameters.mcmc.updating.estimates import Estimates, estimates_after
from xmcjax.parameters.mcmc.updating.following import Update, population_size
from xmcjax.parameters.mcmc.warmup import plan_warmup, start_chains, start_keys, warm_up
from xmcjax.parameters.panel import (
    Panel,
    Stack,
    aligned,
    check_data,
    each_paths,
    each_series,
    longest,
    without_empty,
)
from xmcjax.parameters.roles import axis_names
from xmcjax.runtime.arrays import is_concrete
from xmcjax.runtime.atomic import check_writable
from xmcjax.runtime.batching import takes_mesh
from xmcjax.runtime.noise import numpy_generator
from xmcjax.runtime.progress import progress_bar
from xmcjax.runtime.pytrees import Aside
from xmcjax.xmc.method import XMC
from xmcjax.xmc.sampling.fitting import fit_sampler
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
        prior: a NumPyro distribution for each unknown field.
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
    y = aligned(aligned(without_empty(y), method), sampler)
    if (begun := saved or earlier) is not None:
        begun.match_precision()
    checked, data, labels = check_data(model, y, prior if isinstance(prior, Mapping) else ())
    if exact and is_learned(checked):
        raise ValueError("exact=True was asked for, but this model's densities are learned.")
    origin = Origin.of(
        key, checked, data, prior, earlier, num_chains, method=method, num_warmup=num_warmup,
        num_paths=num_paths, num_draws=num_draws, exact=exact, num_refinements=num_refinements,
        sampler=sampler,
    ).holding(y, data, labels)  # fmt: skip
    change = None
    if earlier is not None and earlier.origin is not None:
        change = find_change(earlier.origin, origin, model, checked, data)
    if earlier is not None and change is None:
        origin = earlier.continued_by(origin, checked, whole_call=False)
        if saved is not None:
            require_sequel(checkpoint, saved, earlier)
    elif earlier is not None and num_chains == DEFAULT_CHAINS:
        origin = origin.replace(num_chains=len(earlier.states["position"]))
    if saved is not None:
        origin = saved.continued_by(origin, checked, whole_call=True)
    num_chains = origin.num_chains
    fit_key, start_key, warm_key, *path_keys = jax.random.split(key, 5)
    options: Any = method if method and method.offers("fit_for_chain") else XMC(progress=progress)
    run = _PosteriorRun(checked, data, prior, options, sampler, num_refinements, progress)
    if method is None and (exact is False or num_refinements or sampler):
        method = options  # those options belong to XMC, and so ask for it
    if change is not None:
        assert earlier is not None
        if method is None and earlier.fitted is not None:
            method, exact = options, not earlier.fitted.approximate if exact is None else exact
        if method is not None and _has_network(method):  # it serves one length, so all starts anew
            earlier = change = resume = None
    if change is not None:
        num_samples = num_samples or _default_update_samples(earlier, num_chains)
    max_samples = num_samples or _MAX_DEFAULT_SAMPLES
    num_samples = num_samples or _DEFAULT_SAMPLES
    require_room_for_chains(origin, checked, data, num_samples, num_draws)
    begun, updating = saved or earlier, change is not None and saved is None
    kernel = run.make_kernel(fit_key, method, num_draws, exact, begun, updating)
    stack, population = Stack.of(data), None if begun is None else begun.population
    num_series, num_steps = stack.y.shape[:2]
    width = num_series * num_steps * state_spec(checked, num_steps).size
    most_paths = _PATH_ELEMENTS // width + 1
    done = None if saved is None else saved.draws
    if change is not None:
        assert begun is not None
        run.estimates = estimates_after(fit_key, begun, kernel, change)
        most_paths = min(most_paths, run.estimates.default_paths)
    num_paths = most_paths if num_paths is None else num_paths
    if begun is None:
        size, refinements = len(kernel.proposal.walk_root), run.num_refinements or 0
        strides, steps = plan_warmup(num_warmup, size, num_chains, refinements)
        with run.clock("warm-up"), progress_bar(steps, "Warming up", progress) as bar:
            chains = start_chains(start_key, kernel, num_chains)
            warm_up(warm_key, chains, strides, refinements, run.refine, bar.update)
    elif change is not None and updating:
        update, population = run.follow(warm_key, begun, change, num_chains * num_samples)
        with run.clock("paths"):
            shape = num_chains, num_samples
            chains, done = as_chains(start_key, update, population, shape, num_paths, begun.calls)
    else:
        chains = begun.chains(start_keys(start_key)[2] if resume is None else start_key, kernel)

    def snapshot() -> ChainCheckpoint:
        return ChainCheckpoint.of(chains, run.sampler, run.learning_plan, origin, population)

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
        paths = _named_paths(states, y, kernel, labels, len(kept))
    if not kernel.likelihood.approximate:
        check_ranges(kernel.model, params, most_outside=0.02)
    matched, method = match_labels(model, labels[0])[0], kernel.likelihood.method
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


@dataclasses.dataclass
class _PosteriorRun:
    """What one call fits or learns on its way, and where its time goes."""

    model: Model
    data: Any
    prior: Any
    options: XMC
    sampler: Sampler | None
    num_refinements: int | None
    progress: bool | None
    learning_plan: dict | None = None
    estimates: Estimates | None = None  # in an update
    seconds: dict[str, float] = dataclasses.field(
        default_factory=lambda: dict.fromkeys(("fitting", "warm-up", "sampling", "paths"), 0.0)
    )

    @contextlib.contextmanager
    def clock(self, stage: str) -> Iterator[None]:
        """The seconds of a stage inside another count for the inner one alone."""
        start = time.perf_counter() - sum(self.seconds.values())
        yield
        self.seconds[stage] += time.perf_counter() - sum(self.seconds.values()) - start

    def make_kernel(
        self,
        key: Array,
        method: Method | None,
        num_draws: Any,
        exact: bool | None,
        earlier: ChainCheckpoint | None,
        updating: bool,
    ) -> JointKernel:
        space = Space.of(check_prior(key, self.model, self.prior, len(longest(self.data))))
        space.start(self.model)  # a mistake should not have to wait for a fit
        if earlier is not None and earlier.fitted is not None:
            method, self.sampler = earlier.fitted, self.sampler or earlier.sampler
        named = method
        if method is None and earlier is not None and (updating or earlier.population is not None):
            # The default may differ for another y.
            named = next((m for m in listed_methods(POSTERIOR) if m.name == earlier.method), None)

        def prepare(chosen: Method) -> tuple[JointKernel, int]:
            """The kernel, and how often the warm-up is to refine what was fitted or learned."""
            model, refinements, self.learning_plan = self.model, 0, None
            if chosen.offers("fit_for_chain"):
                chosen = self._fit(key, chosen, exact)
                refinements = 1 + chosen.approximate
            elif method is None and chosen.weighs_particles:
                model = self._learn(key, space, exact, earlier, updating)
                refinements = 2 * bool(self.learning_plan and learned.is_local(model))
            size = num_draws if method or chosen.offers("likelihood_and_path") else None
            kernel = kernel_of(model, self.data, self.prior, chosen, size, guided=not updating)
            return kernel, refinements

        series = each_series(self.data)
        _, (kernel, refinements) = run_verb(POSTERIOR, named, self.model, series, prepare)
        _check_route(kernel, exact, self.num_refinements, self.sampler)
        self.num_refinements = refinements if self.num_refinements is None else self.num_refinements
        return kernel

    def follow(
        self, key: Array, earlier: ChainCheckpoint, change: Change, num_draws: int
    ) -> tuple[Update, Population]:
        """The population for the new data, of at least `num_draws`."""
        assert self.estimates is not None
        key, proposal = jax.random.fold_in(key, earlier.calls), Proposal(**earlier.proposal)
        kernel, size = self.estimates.kernel, population_size(num_draws, len(proposal.walk_root))
        is_local = self.learning_plan is not None and learned.is_local(kernel.model)
        with self.clock("sampling"), progress_bar(None, "Updating", self.progress) as bar:
            update = Update(numpy_generator(key), self.estimates, proposal, size, bar.update)
            population = update.run(None if is_local else earlier.population, change.first_new)
            for i in range((self.num_refinements or 0) * is_local):
                positions = population.members["position"][population.resampled(size, 0.5)]
                if learned.plan_covers(self.learning_plan, positions):
                    break
                kernel = self.refine(jax.random.fold_in(key, i), update.estimates.kernel, positions)
                update.estimates = dataclasses.replace(update.estimates, kernel=kernel)
                population = update.run(None, None)
        lasts = self.learning_plan is not None and not learned.is_local(kernel.model)
        return update, population.replace(density=learned.density(kernel.model) if lasts else None)

    def refine(self, key: Array, kernel: JointKernel, positions: np.ndarray) -> JointKernel:
        """With its network fitted anew around these positions."""
        with self.clock("fitting"):
            if self.learning_plan is not None:
                self.learning_plan = learned.learning_plan_around(key, positions)
                return kernel.replace(
                    model=learned.learn(self.model, self.data, kernel.space, self.learning_plan)
                )
            draws = jax.device_get(values_at(kernel.space, positions))
            refined = kernel.likelihood.fitted.refine(key, self.model, draws, method=self.options)
            return kernel.replace(likelihood=kernel.likelihood.replace(fitted=refined))

    def draw_paths(self, keys: list, kernel: JointKernel, params: dict, index: np.ndarray) -> Array:
        """For the draws at `index`, where the chain had none."""
        if not kernel.likelihood.method.offers("draw") and self.sampler is None:
            y, options = longest(self.data), self.options
            if isinstance(self.data, Stack):  # its shorter series end in gaps
                options = dataclasses.replace(
                    options, missing_rate=min(np.isnan(self.data.y).mean(), 0.5)
                )
            with self.clock("fitting"):
                self.sampler = fit_sampler(keys[0], self.model, y=y, prior=params, method=options)
        with self.clock("paths"):
            chosen = {name: draws[index] for name, draws in params.items()}
            if self.sampler is not None:
                _check_covered(self.sampler, self.model, chosen)
            given = kernel.likelihood, self.sampler, chosen
            if self.estimates is not None and not isinstance(kernel.y, Stack):
                paths = np.asarray(draw_paths(keys[1], *self.estimates.padded(), *given))
                if np.isfinite(paths := paths[:, : len(kernel.y)]).all():  # gaps may overflow
                    return paths  # type: ignore[return-value]
            return jax.block_until_ready(draw_paths(keys[1], kernel.model, kernel.y, *given))

    def _fit(self, key: Array, method: Method, exact: bool | None) -> Method:
        if isinstance(self.data, Stack):
            raise UnsupportedModelError(
                f"{method.name} is fitted for one series, not for a panel. Give the observation a "
                "density, or pass what xj.fit_likelihood returns for the longest series."
            )
        with self.clock("fitting"):
            return method.fit_for_chain(
                key, self.model, self.data, self.prior, exact, self.progress
            )

    def _learn(
        self, key: Array, space: Space, exact: bool | None, earlier: Any, updating: bool
    ) -> Model:
        self.learning_plan = learned.first_learning_plan(key, self.model, self.data, space, exact)
        if self.learning_plan is None:
            return self.model
        self.learning_plan = getattr(earlier, "learning_plan", None) or self.learning_plan
        if (kept := getattr(getattr(earlier, "population", None), "density", None)) is not None:
            return with_densities(self.model, {"observation": kept})  # type: ignore[arg-type]
        if updating:
            self.learning_plan = learned.learning_plan_from(key, Proposal(**earlier.proposal))
        with self.clock("fitting"):
            return learned.learn(self.model, self.data, space, self.learning_plan)


def _has_network(method: Method) -> bool:
    return method.offers("fit_for_chain") or split_for_jit(method)[1] is not None


def _default_update_samples(earlier: Any, num_chains: int) -> int:
    size = _DEFAULT_UPDATE_DRAWS if earlier.population is None else earlier.population.size
    return max(size // num_chains, 4)


def _named_paths(states: Any, y: Any, kernel: JointKernel, labels: list, group_size: int) -> Any:
    data, found = Stack.of(kernel.y), []
    states = states if isinstance(y, Panel) else states[:, None]
    for i, length in enumerate(data.lengths):
        paths = Paths(
            jax.device_put(states[:, i, :length]), observations=data.y[i, :length],
            group_size=group_size, approximate=is_learned(kernel.model),
        )  # fmt: skip
        found.append(with_labels(paths, labels[i]))
    return y._like(found) if isinstance(y, Panel) else found[0]


def _check_route(
    kernel: JointKernel, exact: bool | None, refinements: int | None, sampler: Any
) -> None:
    method = kernel.likelihood.method
    name = method.name
    if exact and kernel.likelihood.approximate:
        raise ValueError(f"exact=True was asked for, but this {name} is an approximation.")
    if refinements and not method.offers("refine"):
        raise ValueError(f"{name} has no network to refine. Drop num_refinements.")
    if sampler is not None and method.offers("draw"):
        raise ValueError(
            f"{name} draws its own paths, so sampler= would go unused. To propose from a sampler, "
            "pass it as method=."
        )
    if sampler is not None:
        sampler.check_varying(kernel.model, kernel.space.names)


def _check_covered(sampler: Sampler, model: Model, params: dict) -> None:
    inside = jax.jit(jax.vmap(lambda values: sampler.covers(model.replace(**values))))(params)
    if (share := 1 - float(inside.mean())) > 0.02:
        warn(
            f"{share:.0%} of the paths were drawn at parameters outside the region that sampler= "
            "was trained on, and are unreliable. Leave it out, and one is fitted to the draws."
        )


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

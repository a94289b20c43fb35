"""What one call of `xj.sample_posterior` fits, learns and updates, and where its time goes."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from xmcjax.core.errors import warn
from xmcjax.core.model import Model
from xmcjax.core.panels.stack import Stack
from xmcjax.core.priors import check_prior
from xmcjax.densities.model import with_densities
from xmcjax.methods.choosing import listed_methods, run_verb
from xmcjax.methods.protocol import POSTERIOR, Method
from xmcjax.parameters.mcmc import learned
from xmcjax.parameters.mcmc.chains import Chains
from xmcjax.parameters.mcmc.checkpoint import ChainCheckpoint
from xmcjax.parameters.mcmc.drawing import draw_paths
from xmcjax.parameters.mcmc.joint import JointKernel, kernel_of
from xmcjax.parameters.mcmc.population import ParameterPopulation
from xmcjax.parameters.mcmc.proposal import Proposal
from xmcjax.parameters.mcmc.space import Space, values_at
from xmcjax.parameters.mcmc.updating.change import Change
from xmcjax.parameters.mcmc.updating.draws import as_chains
from xmcjax.parameters.mcmc.updating.estimates import Estimates
from xmcjax.parameters.mcmc.updating.following import Updater, population_size
from xmcjax.parameters.panel import each_series, longest
from xmcjax.runtime.noise import numpy_generator
from xmcjax.runtime.progress import progress_bar
from xmcjax.xmc.method import XMC
from xmcjax.xmc.pipeline.panels import for_stack, with_unit_inputs
from xmcjax.xmc.sampling.fitting import fit_sampler
from xmcjax.xmc.sampling.sampler import Sampler


@dataclasses.dataclass
class PosteriorRun:
    """The stages of one call, which keep here what a later stage or the checkpoint needs."""

    model: Model
    data: Any
    prior: Any
    options: XMC
    sampler: Sampler | None
    num_refinements: int | None
    progress: bool | None
    learning_plan: dict | None = None
    estimates: Estimates | None = None  # in an update
    population: ParameterPopulation | None = None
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
        if earlier is not None and earlier.fitted is not None and not updating:
            method, self.sampler = earlier.fitted, self.sampler or earlier.sampler
        named = method
        if method is None and earlier is not None and (updating or earlier.population is not None):
            # The default may differ for another y.
            named = next((m for m in listed_methods(POSTERIOR) if m.name == earlier.method), None)

        def prepare(chosen: Method) -> tuple[JointKernel, int]:
            """The kernel, and how often the warm-up is to refine what was fitted or learned."""
            model, refinements, self.learning_plan = self.model, 0, None
            if chosen.offers("fit_for_chain"):
                chosen = self._fit(key, chosen, exact, self.prior)
                refinements = 1 + chosen.approximate
            elif method is None and chosen.weighs_particles:
                model = self._learn(key, space, exact, earlier, updating)
                refinements = 2 * bool(self.learning_plan and learned.is_local(model))
            size = num_draws if method or chosen.offers("likelihood_and_path") else None
            kernel = kernel_of(model, self.data, self.prior, chosen, size, guided=not updating)
            return kernel, refinements

        series = each_series(self.data)
        _, (kernel, refinements) = run_verb(POSTERIOR, named, self.model, series, prepare)
        check_route(kernel, kernel.space.names, exact, self.num_refinements, self.sampler)
        self.num_refinements = refinements if self.num_refinements is None else self.num_refinements
        return kernel

    def update(
        self,
        key: Array,
        earlier: ChainCheckpoint,
        change: Change,
        shape: tuple[int, int],
        num_paths: int,
    ) -> tuple[Chains, dict[str, Any]]:
        """The posterior for the new data, as `as_chains` gives it."""
        assert self.estimates is not None
        # The count of calls goes on, so the same key gives new numbers each week.
        rng = numpy_generator(key := jax.random.fold_in(key, earlier.calls))
        kernel, proposal = self.estimates.kernel, Proposal(**earlier.proposal)
        size = population_size(shape[0] * shape[1], len(proposal.mean))
        is_local = self.learning_plan is not None and learned.is_local(kernel.model)
        with self.clock("sampling"), progress_bar(None, "Updating", self.progress) as bar:
            update = Updater(rng, self.estimates, proposal, size, bar.update)
            population = update.run(None if is_local else earlier.population, change.first_new)
            for i in range((self.num_refinements or 0) * is_local):
                positions = population.members["position"][population.resampled(size, 0.5)]
                if learned.plan_covers(self.learning_plan, positions):
                    break
                kernel = self.refine(jax.random.fold_in(key, i), update.estimates.kernel, positions)
                update.estimates = dataclasses.replace(update.estimates, kernel=kernel)
                population = update.run(None, None)
        lasts = self.learning_plan is not None and not learned.is_local(kernel.model)
        self.population = population.replace(
            density=learned.density(kernel.model) if lasts else None
        )
        with self.clock("paths"):
            return as_chains(key, update, population, shape, num_paths, earlier.calls)

    def refine(self, key: Array, kernel: JointKernel, positions: np.ndarray) -> JointKernel:
        """With its network fitted anew around these positions."""
        with self.clock("fitting"):
            if self.learning_plan is not None:
                self.learning_plan = learned.learning_plan_around(key, positions)
                return kernel.replace(
                    model=learned.learn(self.model, self.data, kernel.space, self.learning_plan)
                )
            draws = jax.device_get(values_at(kernel.space, positions))
            draws = with_unit_inputs(draws, Stack.of(self.data))
            refined = kernel.likelihood.fitted.refine(key, self.model, draws, method=self.options)
            return kernel.replace(likelihood=kernel.likelihood.replace(fitted=refined))

    def draw_paths(self, keys: list, kernel: JointKernel, params: dict, index: np.ndarray) -> Array:
        """For the draws at `index`, where the chain had none."""
        if not kernel.likelihood.method.offers("draw") and self.sampler is None:
            self.fit_path_sampler(keys[0], params)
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

    def fit_path_sampler(self, key: Array, draws: dict) -> None:
        """For a likelihood that draws no paths."""
        given: dict[str, Any] = {
            "model": self.model,
            "y": self.data,
            "prior": draws,
            "method": self.options,
        }
        if isinstance(self.data, Stack):
            given = for_stack(key, self.model, self.data, draws, self.options)
        with self.clock("fitting"):
            self.sampler = fit_sampler(key, **given)

    def _fit(self, key: Array, method: Method, exact: bool | None, prior: Any) -> Method:
        with self.clock("fitting"):
            return method.fit_for_chain(key, self.model, self.data, prior, exact, self.progress)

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


def check_route(
    kernel: Any, names: Any, exact: bool | None, refinements: int | None, sampler: Any
) -> None:
    """Refuse options that the method of a kernel, which varies these fields, would not use."""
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
        sampler.check_varying(kernel.model, names)


def _check_covered(sampler: Sampler, model: Model, params: dict) -> None:
    inside = jax.jit(jax.vmap(lambda values: sampler.covers(model.replace(**values))))(params)
    if (share := 1 - float(inside.mean())) > 0.02:
        warn(
            f"{share:.0%} of the paths were drawn at parameters outside the region that sampler= "
            "was trained on, and are unreliable. Leave it out, and one is fitted to the draws."
        )

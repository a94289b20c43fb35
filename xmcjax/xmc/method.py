"""`xj.XMC`: the options of every fit, and a method of the verbs."""

import dataclasses
from typing import Any, ClassVar

from jax import Array

from xmcjax.core.density import require_densities
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import Model
from xmcjax.core.panels.stack import Stack
from xmcjax.core.paths import Paths, flattened
from xmcjax.core.shapes import state_spec
from xmcjax.core.simulate import require_simulator
from xmcjax.core.values.labels import Labels
from xmcjax.methods.accuracy import MAX_ERROR
from xmcjax.methods.attempts import Attempt, Request
from xmcjax.methods.protocol import Method, OneStep
from xmcjax.runtime.capacity import require_room
from xmcjax.runtime.noise import subkeys
from xmcjax.xmc import observations
from xmcjax.xmc.estimators.mdn import MDN
from xmcjax.xmc.likelihood.fitting import fit_likelihood
from xmcjax.xmc.options import Options
from xmcjax.xmc.pipeline.panels import for_stack
from xmcjax.xmc.prediction.fitting import fit_predictor
from xmcjax.xmc.prediction.online import PredictorFilter
from xmcjax.xmc.sampling.fitting import fit_for_request, fit_sampler
from xmcjax.xmc.sampling.sampler import Sampler


@dataclasses.dataclass(frozen=True, kw_only=True)
class XMC(Options, Method):
    """Extremum Monte Carlo: the options of a sampler (Moussa, 2024), a predictor or a likelihood.

    It needs only that the model can be simulated. An option left at `None` is chosen from a pilot
    simulation, and the fit's `report` says how. Given y, a sampler is fitted to paths near y,
    unless an option such as `estimator`, `window` or `focus` shapes a fit to plain simulations.

    Attributes:
        estimator: of the conditional densities or the predictions, from `xj.estimators`.
        window: W, the number of latest observations among the covariates.
        num_paths: N, the simulated rows of each step; near y, the most paths that are kept.
        linear_start: learn the residual of a least-squares fit, which also gives a linear summary
            of all the past.
        robust_scaling: scale by clipped moments, and compress far values.
        focus: spend the simulations near the given series. A number sets the kernel's bandwidth,
            in standard deviations of the observation noise.
        validation_share: c_val, the share of rows that decide when training stops.
        steady_tolerance: c_ss; run the steady state test with this relative tolerance.
        steady_after: fit on this many steps, and let the last serve all later ones.
        conditioning: what `x[t]` is conditioned on. "past" is `x[t + 1]` and y up to t, as in (5);
            "observations" adds later y, as in (4); "all" adds later states too, as in (3).
        support: `(low, high)` for every element of the state, or one such pair for each, with
            `None` for no bound. Bounds at 0 and ±1 are found without it.
        missing_rate: fit for any gaps, on series that miss about this share of their values.
        tuning_trials, tuning_seconds: tune the window and the estimator's settings, until either
            budget is spent.
        mesh: the devices to fit on.
        memory_budget: the bytes that simulated paths and their rows may take at one time. By
            default it is 2 GB on a CPU, and a quarter of an accelerator's memory.
        checkpoint: a file in which finished work is kept, and from which the fit resumes.
        progress: show a progress bar; by default, in terminals and notebooks.
        use_densities: let a sampler read the densities that the model has. If False it learns
            them all from simulations.
        effort: multiplies the work that a sampler may spend on paths near y, or on tables. By
            default it is 1 on a CPU, and grows with the size and number of accelerators.
        measure_error: compare a sampler that is not fitted near y with paths that are, to give
            `report.error` and a warning where that is large.
        blocks: for the particles that find paths near y, as in `xj.particle_filter`.
    """

    # Given densities, a fit learns from the paths of particles and chains, which were tried before
    # it. So as a default it comes in only where they failed, or did not apply.
    worth_trying_above: ClassVar[float] = MAX_ERROR

    @classmethod
    def paper(cls, **options: Any) -> "XMC":
        """The papers' plain form, on a window of y.

        Without an `estimator` it is the sampler of Moussa (2024) at that paper's million paths,
        with a network and a scaling, which the paper leaves open, that reach its loss.

        Args:
            options: any of `xj.XMC`'s, which replace the paper's.

        Returns:
            The method.
        """
        plain: dict[str, Any] = {
            "window": 16,
            "num_paths": 100_000,
            "linear_start": False,
            "robust_scaling": False,
            "focus": False,
            "use_densities": False,
        }
        if "estimator" not in options:
            network = MDN(hidden=(48, 16, 16), num_updates=(1000, 20_000))
            plain |= {"estimator": network, "num_paths": 10**6, "robust_scaling": True}
        return cls(**plain | options)

    @property
    def devices(self) -> Any:
        return self.mesh

    def check(self, model: Any, y: Array) -> None:
        require_simulator(model, len(y))

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        """Fit a sampler for `y`, and draw from it; all of Algorithm 2 in Moussa (2024)."""
        return self._draw(key, model, y, Request(num_draws))

    def attempt_draws(self, key: Array, model: Any, y: Array, request: Request) -> Attempt[Paths]:
        """The fit measures its own error."""
        return Attempt.of(self._draw(key, model, y, request._replace(earlier=None)))

    def _draw(self, key: Array, model: Model, y: Array, request: Request) -> Paths:
        (fit_key, draw_key), num_draws = subkeys(key), request.num_draws
        require_room(num_draws, len(y) * state_spec(model, len(y)).size, self.mesh)
        sampler = fit_for_request(fit_key, model, y, self, request)
        # The fit has looked at y already; a sampler that is focused on y does not look again.
        seen = sampler.replace(focus_on=sampler.scope.flatten(y))
        paths = flattened(seen.sample(draw_key, y, num_draws=num_draws, mesh=self.mesh))
        is_own = sampler.paths is not None  # so that what blocks do not conserve is told
        return paths.replace(note=f"They come from {sampler.report.source}.") if is_own else paths

    def draw_with_observations(
        self, key: Array, model: Any, y: Array, params: dict, num_draws: int, horizon: int
    ) -> tuple[Array, Array]:
        return observations.draw_jointly(key, model, y, self, params, num_draws, horizon)

    def online_filter(self, key: Array, model: Any, y: Array, levels: tuple) -> PredictorFilter:
        wanted: dict[str, Any] = {"task": "filter", "quantiles": levels or None, "loss": "squared"}
        return PredictorFilter(fit_predictor(key, model, y=y, method=self, **wanted), levels=levels)

    def forecasts_online(self, model: Any) -> bool:
        return False

    def one_step(self, key: Array, model: Any, y: Array, labels: Labels) -> OneStep:
        return observations.one_step(key, model, y, self)

    def fit_ahead(
        self,
        key: Array,
        model: Any,
        *,
        y: Any = None,
        num_steps: int | None = None,
        mesh: Any = None,
        measure_error: bool = True,
    ) -> Sampler:
        measures = self.measure_error and measure_error
        options = dataclasses.replace(self, mesh=self.mesh or mesh, measure_error=measures)
        return fit_sampler(key, model, y=y, num_steps=num_steps, method=options)

    def fit_for_chain(
        self,
        key: Array,
        model: Any,
        y: Array,
        prior: Any,
        exact: bool | None,
        progress: bool | None,
    ) -> Method:
        """A sampler, whose error the chain corrects; or without densities, a likelihood."""
        options = (
            self if self.progress is not None else dataclasses.replace(self, progress=progress)
        )
        given: dict[str, Any] = {"model": model, "y": y, "prior": prior, "method": options}
        if isinstance(y, Stack):
            given = for_stack(key, model, y, prior, options)
        if exact is not False:
            try:
                for series in Stack.of(y).y:
                    require_densities(model, series, "An exact chain")
            except UnsupportedModelError as error:
                if exact:
                    raise UnsupportedModelError(f"{error} Or drop exact=True.") from None
            else:
                given["method"] = dataclasses.replace(given["method"], measure_error=False)
                return fit_sampler(key, **given)
        return fit_likelihood(key, **given)

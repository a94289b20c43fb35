"""`xj.EM`, and its search for switching models; section 4.1 of Nguyen et al."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import check_choice, check_count
from xmcjax.core.errors import UnsupportedModelError, warn
from xmcjax.core.model import Model
from xmcjax.core.panels.stack import Stack
from xmcjax.core.series import check_inputs
from xmcjax.methods.protocol import Method
from xmcjax.methods.switching.inputs import require_switching
from xmcjax.methods.switching.selection import SELECTIONS, Selection
from xmcjax.parameters.em_factors import estimate_factors, is_factor_model
from xmcjax.parameters.em_problem import EMProblem
from xmcjax.parameters.em_steps import (
    Newton,
    carry_on,
    escape,
    invert,
    maximise_by_cma,
    maximise_by_gradients,
)
from xmcjax.parameters.free import Free, Parameters, without_coordinate
from xmcjax.parameters.optimise import MAX_RESTARTS, Maximum, after_stopping
from xmcjax.parameters.panel import longest
from xmcjax.parameters.panels.em import approach_by_em
from xmcjax.parameters.profiles.wald import find_skewed
from xmcjax.parameters.results import Estimate, at_maximum
from xmcjax.parameters.unbounded import require_bounded
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.devices import widest_floats
from xmcjax.runtime.progress import progress_bar
from xmcjax.runtime.pytrees import cast_floats

_M_STEPS = {"gradient": maximise_by_gradients, "cma": maximise_by_cma}
# Monte Carlo noise may keep the promised gain above the tolerance. The search then ends once the
# promise has not fallen for this many iterations, and is less than this.
_PATIENCE, _NOISY_GAIN = 5, 0.25
# A transformed coordinate with less information than this has run out to its boundary.
_FLAT = 0.1
_RUNS = 4
_PARTICLES = 100
_ITERATIONS = 200  # of one search
_UNIT_ITERATIONS = 20  # before Newton's method takes over, with parameters for each unit
_PROFILE_ITERATIONS = 30  # from a start that is near the ridge already
_CHECK_EVERY = 10  # iterations, for an unbounded likelihood


@dataclasses.dataclass(frozen=True, kw_only=True)
class EM(Method):
    """The EM algorithm, for switching models and for `xj.models.DynamicFactor`.

    The E-step of a switching model is the rejuvenated two-filter smoother. That of a factor model
    is exact (Bańbura and Modugno, 2014), and only `accelerate` and `tolerance` apply to it.

    Attributes:
        num_particles, selection: as in `xj.switching_smoother`. By default there are 100
            particles, and twice as many at each restart.
        m_step: "gradient", or "cma" for CMA-ES, which needs the package `cma`.
        constraint: a function of the model whose values must stay positive, such as
            `lambda model: model.alpha[0] - model.alpha[1]`.
        accelerate: whether to carry each M-step on towards Newton's step, as far as the likelihood
            allows. Plain EM barely moves when some noise is small.
        tolerance: the search has converged when Newton's step promises less log-likelihood.
    """

    num_particles: int | None = None
    selection: Selection = "kl"
    m_step: Literal["gradient", "cma"] = "gradient"
    constraint: Callable[[Any], Any] | None = None
    accelerate: bool = True
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        if self.num_particles is not None:
            count = check_count("num_particles", self.num_particles)
            object.__setattr__(self, "num_particles", count)
        check_choice("selection", self.selection, SELECTIONS)
        check_choice("m_step", self.m_step, _M_STEPS)
        if not self.tolerance > 0:
            raise ValueError(f"tolerance must be positive; got {self.tolerance}.")
        if self.constraint is not None and not callable(self.constraint):
            raise TypeError(
                "constraint must be a function of the model whose values are to stay positive, "
                f"such as lambda model: model.alpha[0] - model.alpha[1]; got {self.constraint!r}."
            )

    def check(self, model: Any, y: Array) -> None:
        if not is_factor_model(model):
            require_switching(model, "xj.EM")

    def estimate(
        self,
        key: Array,
        model: Model,
        y: Array,
        free: Free,
        max_iterations: int | None,
        progress: bool | None,
    ) -> Estimate:
        self.check(model, y)
        if is_factor_model(model):
            if self != EM(accelerate=self.accelerate, tolerance=self.tolerance):
                raise ValueError(
                    "For a factor model xj.EM takes only accelerate and tolerance. Leave its other "
                    "options out."
                )
            search = self.accelerate, self.tolerance, max_iterations, progress
            return estimate_factors(model, y, free, *search)
        # Residuals are divided by the noise's variance, which float32 cannot bear if that is small.
        with widest_floats():
            checked, y = _widened(model, y)
            options = self.constraint, self.num_particles or _PARTICLES, self.selection
            problem = EMProblem(key, checked, y, Parameters(checked, free), *options)  # type: ignore[arg-type]
            problem.check_start()
            restarts = 0 if max_iterations else MAX_RESTARTS
            problem, point, trace, converged = self._search(
                problem, max_iterations or _ITERATIONS, restarts, progress
            )
            if not converged:
                mend = after_stopping(max_iterations, "Free fewer fields, or raise num_particles.")
                warn(
                    f"EM stopped after {len(trace) - 1} iterations without reaching a "
                    f"maximum. {mend}"
                )
            return _report(problem, model, point, trace, converged)

    def unit_surface(
        self, key: Array, units: Any, max_iterations: int | None, progress: bool | None
    ) -> tuple[Any, Any, list[float]]:
        """Plain EM, until it begins to creep."""
        if is_factor_model(units.model):
            raise UnsupportedModelError("EM estimates no xj.PerUnit field of a factor model.")
        require_switching(units.model, "xj.EM")
        if self.constraint is not None or self.m_step != "gradient":
            raise ValueError(
                "With a free xj.PerUnit field, xj.EM takes no constraint or m_step. Drop them."
            )
        options = self.num_particles or _PARTICLES, self.selection
        EMProblem(key, units.model, units.data, units.parameters, None, *options).check_start()
        return approach_by_em(key, units, *options, max_iterations or _UNIT_ITERATIONS, progress)

    def profile_heights(
        self,
        key: Array,
        model: Model,
        y: Array,
        free: dict[str, Any],
        starts: np.ndarray,
        held: int,
        sds: np.ndarray,
        tick: Callable[[], Any],
    ) -> np.ndarray:
        """From each of `starts`, the greatest log-likelihood with one coordinate `held`."""
        parameters, heights = Parameters(model, free), []
        rest = without_coordinate(free, parameters, held)
        for start, own_key in zip(starts, jax.random.split(key, len(starts)), strict=True):
            moved, data = _widened(parameters.model(model, jnp.asarray(start)), y)
            options = self.constraint, self.num_particles or _PARTICLES, self.selection
            problem = EMProblem(own_key, moved, data, Parameters(moved, rest or free), *options)  # type: ignore[arg-type]
            point = problem.parameters.start
            if rest:  # one that still stops short adds to the profile's measured scatter
                problem, point, *_ = self._search(problem, _PROFILE_ITERATIONS, MAX_RESTARTS, False)
            heights.append(problem.log_likelihood(point, jax.random.fold_in(own_key, 7)))
            tick()
        return np.array(heights)

    def _search(
        self, problem: EMProblem, limit: int, restarts: int, progress: bool | None
    ) -> tuple[EMProblem, np.ndarray, list[float], bool]:
        """A restart goes on from the last point, with other random numbers and less noise."""
        point, trace, converged = self._climb(problem, problem.parameters.start, limit, progress)
        for restart in range(restarts):
            if converged:
                break
            problem = problem.replace(
                key=jax.random.fold_in(problem.key, 9 + restart),
                num_particles=self.num_particles or 2 * problem.num_particles,
            )
            point, more, converged = self._climb(problem, point, limit, progress)
            trace += more[1:]
        return problem, point, trace, converged

    def _climb(
        self, problem: EMProblem, point: np.ndarray, max_iterations: int, progress: bool | None
    ) -> tuple[np.ndarray, list[float], bool]:
        lasting = problem.lasting()
        newton = Newton(problem.parameters.bounded[lasting])
        trace, gains = [problem.log_likelihood(point)], []

        def check(stuck: bool = False) -> None:
            given = problem.y, problem.parameters, point, trace[-1] - trace[0]
            require_bounded(
                lambda y, u: problem.replace(y=y).log_likelihood(u), *given, stuck=stuck
            )

        with progress_bar(max_iterations, "EM", progress) as bar:
            while True:
                statistics = jax.device_put(problem.expect(point))
                following = _M_STEPS[self.m_step](problem, point, statistics)
                (before, score), (after, _) = jax.device_get(
                    [problem.objective_and_gradient(u, statistics) for u in (point, following)]
                )
                rows = np.vstack(problem.scores(point, problem.key))
                step = newton.step(point[lasting], score[lasting], rows[:, lasting])
                gains.append(gain := max(score[lasting] @ step / 2, after - before))
                stalled = min(gains[:-_PATIENCE], default=np.inf) <= min(gains)
                better = None
                if gain < self.tolerance or (stalled and gain < _NOISY_GAIN):
                    flat = lasting & problem.parameters.bounded & (np.sum(rows**2, 0) < _FLAT)
                    if (better := escape(problem, point, flat)) is None:
                        check()
                        return point, trace, True
                if len(trace) > max_iterations:
                    check(stuck=True)
                    return point, trace, False
                if len(trace) % _CHECK_EVERY == 0:
                    check()
                if better is not None:
                    following, gains = better, []
                elif self.accelerate:
                    target = following.copy()
                    target[lasting] = point[lasting] + step
                    following = carry_on(problem, following, target)
                point = following
                trace.append(problem.log_likelihood(point))
                bar.set_postfix_str(f"log-likelihood {trace[-1]:.2f}", refresh=False)
                bar.update()


def _widened(model: Any, y: Any) -> tuple[Any, Any]:
    """The model and its series or `Stack`, in the precision in use."""
    checked, values, _ = check_inputs(model, longest(y))
    if not isinstance(y, Stack):
        return checked, jnp.asarray(values)
    return checked, cast_floats(jax.tree.map(np.asarray, y), float_dtype())


def _report(
    problem: EMProblem, model: Model, point: np.ndarray, trace: list[float], converged: bool
) -> Estimate:
    parameters = problem.parameters
    # The square of one run's scores would count their Monte Carlo noise as information, and make
    # the standard errors too small. Products of independent runs do not.
    keys = jax.random.split(jax.random.fold_in(problem.key, 8), _RUNS)
    runs, barriers = zip(*jax.device_get([problem.scores(point, key) for key in keys]), strict=True)
    total = np.sum(runs, axis=0)
    information = (total.T @ total - sum(run.T @ run for run in runs)) / (_RUNS * (_RUNS - 1))
    flat = ~problem.lasting() | (parameters.bounded & (np.diagonal(information) < _FLAT))
    cov, level = invert(information * np.outer(~flat, ~flat) + np.diag(flat))
    walls = barriers[0] * ~flat
    if len(walls := walls[np.sum(walls @ cov * walls, axis=1) > 1]):
        # As on a boundary, the estimates can vary only along the constraint.
        cov = cov - cov @ walls.T @ np.linalg.pinv(walls @ cov @ walls.T) @ walls @ cov
        warn("The constraint binds at the estimates. The standard errors treat it as an equality.")
    found = Maximum(point, cov, level, flat, converged, trace)
    # Fresh keys, since the search has favoured points where its own key is lucky.
    values = [problem.log_likelihood(point, k) for k in (jax.random.fold_in(problem.key, 7), *keys)]
    noise = float(np.std(values, ddof=1))
    skewed = find_skewed(lambda points: [problem.log_likelihood(u) for u in points], found, noise)
    # A profile keeps to the constraint too, but cannot start on it.
    found = found._replace(skewed=skewed & (not len(walls)))
    return at_maximum(model, parameters, found, problem.model).replace(
        log_likelihood=values[0],
        log_likelihood_se=noise,
        num_iterations=len(trace) - 1,
        trace=np.asarray(trace),
    )

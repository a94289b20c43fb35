"""`xj.RaoBlackwell`."""

import dataclasses
from typing import Any, ClassVar

import jax
from jax import Array

from xmcjax.core.checks import check_choice, check_count, check_key
from xmcjax.core.errors import holding_warnings, one_call, release_warnings
from xmcjax.core.model import Model
from xmcjax.core.panels.verbs import adds_over_panel
from xmcjax.core.paths import Paths
from xmcjax.core.series import check_inputs
from xmcjax.core.values.labels import Labels
from xmcjax.methods.attempts import Attempt, Request, pool_runs
from xmcjax.methods.protocol import ESTIMATE, Method, OneStep, Verb
from xmcjax.methods.switching import prediction
from xmcjax.methods.switching.backward import REJUVENATIONS, Rejuvenation, draw_paths
from xmcjax.methods.switching.forward import draw_last, log_increments, run_forward
from xmcjax.methods.switching.inputs import check_finite, require_particles, require_switching
from xmcjax.methods.switching.online import RegimeFilter
from xmcjax.methods.switching.selection import SELECTIONS, Selection

_GROWTH = 4  # of the particles, in a default's second attempt


@dataclasses.dataclass(frozen=True, kw_only=True)
class RaoBlackwell(Method):
    """Regime paths by Rao-Blackwellised FFBS, and the continuous states exactly given them.

    A drawn state holds the continuous state and then the regime. The options are those of
    `xj.switching_smoother`.
    """

    num_particles: int = 100
    rejuvenate: Rejuvenation = True
    selection: Selection = "kl"
    mcmc_steps: int = 10

    # The selection of particles makes its likelihood jump, so that has no useful gradient.
    unsuited_to: ClassVar[tuple[Verb, ...]] = (ESTIMATE,)

    def __post_init__(self) -> None:
        for name in ("num_particles", "mcmc_steps"):
            object.__setattr__(self, name, check_count(name, getattr(self, name)))
        check_choice("rejuvenate", self.rejuvenate, REJUVENATIONS)
        check_choice("selection", self.selection, SELECTIONS)

    def check(self, model: Any, y: Array) -> None:
        require_switching(model, "xj.RaoBlackwell")

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        system = require_switching(model, "xj.RaoBlackwell")
        require_particles(system, self.num_particles, len(y))
        forward_key, backward_key = jax.random.split(key)
        forward = run_forward(forward_key, system, y, self.num_particles, self.selection)
        states = draw_paths(backward_key, forward, num_draws, self.rejuvenate, self.mcmc_steps)
        check_finite(forward.log_increments, states.swapaxes(0, 1))
        return Paths(states, log_likelihood=forward.log_increments.sum())

    def attempt_draws(self, key: Array, model: Any, y: Array, request: Request) -> Attempt[Paths]:
        """If its error is above the target, it tries again with more particles."""
        with holding_warnings() as held:
            first = self._attempt(key, model, y, request)
        if request.target is None or (first.error or 0.0) <= request.target:
            release_warnings(held)
            return first
        larger = dataclasses.replace(self, num_particles=_GROWTH * self.num_particles)
        return larger._attempt(jax.random.fold_in(key, 1), model, y, request)

    def online_filter(self, key: Array, model: Any, y: Array, levels: tuple) -> RegimeFilter:
        require_particles(require_switching(model, "xj.RaoBlackwell"), self.num_particles, 0)
        return RegimeFilter(self.num_particles, self.selection, levels=levels)

    def one_step(self, key: Array, model: Any, y: Array, labels: Labels) -> OneStep:
        system = require_switching(model, "xj.RaoBlackwell")
        require_particles(system, self.num_particles, len(y))
        result = prediction.one_step(key, system, y, self)
        check_finite(result.log_terms)
        return result

    @one_call
    @adds_over_panel
    def log_likelihood(self, key: Array, model: Model, y: Any) -> Array:
        """The log of the forward filter's unbiased estimate of p(y).

        Args:
            key: a JAX random key.
            model: a state space model.
            y: the series, in which NaN means missing.

        Returns:
            A scalar.
        """
        return self.log_terms(key, model, y).sum()

    @one_call
    def log_terms(self, key: Array, model: Model, y: Any) -> Array:
        check_key(key)
        model, y, _ = check_inputs(model, y)
        system = require_switching(model, "xj.RaoBlackwell")
        require_particles(system, self.num_particles, 0)
        increments = log_increments(key, system, y, self.num_particles, self.selection)
        check_finite(increments)
        return increments

    def _attempt(self, key: Array, model: Any, y: Array, request: Request) -> Attempt[Paths]:
        if not request.last_step_only:
            return Method.attempt_draws(self, key, model, y, request)
        system = require_switching(model, "xj.RaoBlackwell")
        require_particles(system, self.num_particles, 0)

        def draw(key: Array, count: int) -> Paths:
            states, increments = draw_last(
                key, system, y, self.num_particles, self.selection, count
            )
            check_finite(increments)
            return Paths(states)

        if request.target is None:
            return Attempt.of(draw(key, request.num_draws))
        return pool_runs(key, draw, request)

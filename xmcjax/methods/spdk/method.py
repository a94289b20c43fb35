"""`xj.SPDK`."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float

from xmcjax.core.checks import check_count, check_key
from xmcjax.core.diagnostics import log_mean_standard_error
from xmcjax.core.errors import MethodFailedError, UnsupportedModelError, fail_check, one_call
from xmcjax.core.laws import observed_log_density
from xmcjax.core.model import Model, StateSpaceModel
from xmcjax.core.panels.verbs import adds_over_panel
from xmcjax.core.paths import Paths
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import inspect_laws, state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.core.weights import check_weights
from xmcjax.methods.attempts import MIN_WEIGHTED_DRAWS, Attempt, Request
from xmcjax.methods.kalman.forms import is_linear
from xmcjax.methods.linalg import diagonal
from xmcjax.methods.observations import pad_for_forecast
from xmcjax.methods.protocol import ESTIMATE, FORECAST, POSTERIOR, ChainSizes, Method, OneStep, Verb
from xmcjax.methods.spdk import modes, nearby, prediction
from xmcjax.methods.spdk.mode import Expansion, Mode, ModeProblem, expand, find_mode
from xmcjax.methods.spdk.path_move import GaussianMove
from xmcjax.methods.spdk.sampling import sample
from xmcjax.methods.spdk.signal import SignalModel
from xmcjax.methods.spdk.state import (
    bends,
    declared_form,
    observes_linearly,
    refusal,
    require_linear_state,
)
from xmcjax.methods.spdk.unweighted import Resampled, resample_batches, resampling_error
from xmcjax.runtime.arrays import float_dtype, full_precision, is_concrete, is_tracing
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.padding import rounded_length
from xmcjax.runtime.records import Record

# Weights leave a bias that falls as 1 / draws, so fewer draws than this are resampled from more.
_MIN_DRAWS_FOR_WEIGHTS = 64
_MIN_DRAWS_FOR_SE = 4  # fewer hold at most one whole antithetic pair
_MIN_BATCH, _BATCH_NUMBERS = 256, 2**25  # the second bounds a batch whose last step alone is kept
_MAX_NUMBERS = 2**28  # that a default draws in all its batches: some seconds on a CPU
_MAX_FORECAST_NUMBERS = 2**22  # draws × steps of the least batch
_MIN_ESS = 50  # below which the ESS is itself too noisy to measure an error by
_RESIDUAL_DRAWS, _MIN_RESIDUAL_ESS = 2000, 20
_MEND = "The smoothing law is far from normal, or the series is long. More draws may help."


class Approximation(Record):
    """The linear Gaussian model that has the mode and the curvature of p(x | y).

    It observes z = signal + A gradient with noise of covariance A, the inverse of `curvature`. The
    signal of a model that is not an `xj.SignalModel` is its flattened state.

    Attributes:
        mode: the most probable path.
        signal, gradient, curvature: the signal there, and the first and minus the second derivative
            of log p(y[t] | signal[t]).
        log_likelihood: the Laplace approximation of log p(y).
        converged: outside `jit`, a failure to converge is an error.
    """

    mode: Float[Array, "steps *state"]
    signal: Float[Array, "steps signal"]
    gradient: Float[Array, "steps signal"]
    curvature: Float[Array, "steps signal signal"]
    log_likelihood: Float[Array, ""]
    converged: Array
    num_iterations: Array


class _Outcome(NamedTuple):
    converged: Array
    undefined_at: Array  # the first step whose density is not finite, or −1
    bends: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class SPDK(Method):
    """Importance sampling from the Gaussian law at the mode (Durbin and Koopman, 2012, chapter 11).

    It serves a linear Gaussian state whose observation density is twice differentiable. If the
    mode is not found, that is an error; under `jit` the results are NaN.

    Attributes:
        likelihood_draws: for `log_likelihood`, and so for `xj.estimate`; 0 gives the Laplace
            approximation.
        antithetic: draws 2i and 2i + 1 mirror each other in the mode.
        max_iterations: of the search for the mode.
    """

    likelihood_draws: int = 500
    antithetic: bool = True
    max_iterations: int = 100

    terms_approximation: ClassVar[str] = "the Laplace approximation"

    def __post_init__(self) -> None:
        for name, minimum in (("likelihood_draws", 0), ("max_iterations", 1)):
            object.__setattr__(self, name, check_count(name, getattr(self, name), minimum))

    @property
    def approximate(self) -> bool:
        return not self.likelihood_draws

    @property
    def needs_key(self) -> bool:
        return bool(self.likelihood_draws)

    def check(self, model: Any, y: Array) -> None:
        require_linear_state(model, y)

    def as_default(self, verb: Verb, model: Any, series: Sequence[Array]) -> "SPDK":
        """It sees only one mode, so it is a default only where there is no sign of another."""
        super().as_default(verb, model, series)
        form, y = declared_form(model), series[0]
        if form is not None and form.diffuse:  # no other method takes such a start
            return self
        if verb == FORECAST and _MIN_BATCH * len(y) > _MAX_FORECAST_NUMBERS:
            raise UnsupportedModelError("It draws whole paths, which cost far more than a filter.")
        y = pad_for_forecast(model, y) if verb == FORECAST else y
        if is_tracing():
            trusted = form is not None
        elif verb in (ESTIMATE, POSTERIOR):
            # A mode that is missed shifts a log-likelihood little, though it can move a mean far.
            trusted = modes.is_log_concave(model, y, None)
            trusted = trusted or not modes.particles_find_more(self, model, y)
        else:
            trusted = modes.is_log_concave(model, y, lambda: self.approximation(model, y).mode)
        if not trusted:
            raise UnsupportedModelError("The state may have several modes, and xj.SPDK sees one.")
        return self

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        """Weighted paths. `log_density` is None for a singular state, or +inf under `jit`."""
        if num_draws < _MIN_DRAWS_FOR_WEIGHTS and not _is_exact(require_linear_state(model, y), y):
            paths = self.attempt_draws(key, model, y, Request(num_draws)).value
            assert paths is not None and paths.log_likelihood is not None
            return paths.replace(log_weights=jnp.full(num_draws, paths.log_likelihood))
        paths, outcome = _draw(key, require_linear_state(model, y), y, num_draws, self)
        self._report(model, outcome)
        check_weights(paths.log_weights, _MEND)
        if is_concrete(paths.log_density) and np.isinf(paths.log_density).any():
            return paths.replace(log_density=None)
        return paths

    def attempt_draws(self, key: Array, model: Any, y: Array, request: Request) -> Attempt[Paths]:
        """One batch shows how many the target needs."""
        model, path_size = require_linear_state(model, y), len(y) * state_spec(model, len(y)).size
        size = max(request.num_draws, _MIN_BATCH)
        if request.last_step_only:
            longest = rounded_length(len(y)) * path_size // len(y)
            size = min(size, max(_BATCH_NUMBERS // longest, _MIN_BATCH))
        require_memory(3 * size * path_size, f"{size:,} draws", "Lower num_draws.")
        resample = functools.partial(self._resample, key, model, y, request, size)
        if request.target is None:
            return resample(-(-MIN_WEIGHTED_DRAWS // size))
        first = resample(1, checked=False)
        if (error := first.error or 0.0) <= request.target:
            return first
        # The ESS of one batch tends to be too high, hence the margin.
        needed = math.ceil(1.5 * (error / request.target) ** 2)
        count = min(needed, max(_MAX_NUMBERS // (size * path_size), 1))
        # A weight that dwarfs the rest says nothing of how many draws it would take to tame it.
        forecast = error if error > _MIN_ESS**-0.5 * 2 else error / math.sqrt(count)
        return Attempt(None, forecast, functools.partial(resample, count))

    def path_move(self, model: Any, y: Array, block_size: int, num_tries: int) -> GaussianMove:
        self.check(model, y)
        return GaussianMove(self, num_tries)

    def one_step(self, key: Array, model: Any, y: Array, labels: Labels) -> OneStep:
        model, count = require_linear_state(model, y), max(self.likelihood_draws, _RESIDUAL_DRAWS)
        self.approximation(model, y)  # which says why, if there is no mode
        numbers = 3 * count * len(y) * state_spec(model, len(y)).size
        require_memory(numbers, f"{count:,} draws", "Use a shorter series.")
        result = prediction.one_step(key, model, y, count, self.max_iterations)
        if is_concrete(result):
            ess = np.where(np.isnan(result.values).all(axis=1), np.inf, result.ess)
            if ess.min() < _MIN_RESIDUAL_ESS:
                fail_check(
                    f"The importance weights have collapsed at {labels.step(ess.argmin())}: "
                    f"{count} draws are worth {ess.min():.1f}, so that residual is unreliable. "
                    "Raise likelihood_draws, or check that the model suits y."
                )
        return result

    @one_call
    @adds_over_panel
    def log_likelihood(self, key: Array, model: Model, y: Any) -> Array:
        """The log of an unbiased estimate of p(y). For a fixed key it is smooth in the model.

        Args:
            key: a JAX random key.
            model: a state space model.
            y: the series, in which NaN means missing.

        Returns:
            A scalar.
        """
        check_key(key)
        if self.likelihood_draws == 0:
            return self.approximation(model, y).log_likelihood
        model, y, _ = check_inputs(model, y)
        numbers = 2 * self.likelihood_draws * len(y) * state_spec(model, len(y)).size
        require_memory(numbers, f"{self.likelihood_draws:,} draws", "Lower likelihood_draws.")
        value, _, log_weights, outcome = _log_likelihood(
            key, require_linear_state(model, y), y, self
        )
        self._report(model, outcome)
        check_weights(log_weights, _MEND)
        return value

    @one_call
    def approximation(self, model: Model, y: Any) -> Approximation:
        """The mode, the approximating model and the Laplace log-likelihood.

        Args:
            model: a state space model.
            y: the series, in which NaN means missing.

        Returns:
            The `mode`, with the `signal`, `gradient` and `curvature` there.
        """
        model, y, _ = check_inputs(model, y)
        result, outcome = _approximation(require_linear_state(model, y), y, self.max_iterations)
        self._report(model, outcome)
        return result

    def chain_sizes(self, model: Any, y: Array) -> ChainSizes | None:
        if not self.likelihood_draws:
            return None
        chosen = None if self.likelihood_draws == SPDK.likelihood_draws else self.likelihood_draws
        # Under vmap the loops of a scalar state are too large for XLA to make each one kernel.
        return ChainSizes(16, 2, 16, 256, 0.02, chosen, state_spec(model, len(y)).size == 1)

    def likelihood_and_path(
        self, key: Array, model: Model, y: Array, size: int, guide: Expansion | None
    ) -> tuple[Array, Array]:
        value, path = _estimate(key, require_linear_state(model, y), y, guide, size, self)
        if is_concrete(value) and np.isnan(value):
            self.approximation(model, y)  # it names the cause
        return value, path

    @full_precision
    def guide(self, model: Any, y: Array) -> Expansion:
        """The expansion from which the mode at nearby parameters is soon found."""
        return nearby.find_nearby(model, y, None, self.max_iterations).expansion

    @full_precision
    @one_call
    def log_terms(self, key: Array | None, model: Model, y: Any) -> Array:
        """log p(y[t] | y[:t]) for each t, under the Laplace approximation."""
        model, y, _ = check_inputs(model, y)
        near = nearby.find_nearby(
            require_linear_state(model, y), jnp.asarray(y), None, self.max_iterations
        )
        return nearby.predictive_terms(near)

    def log_likelihood_se(self, key: Array, model: Model, y: Array) -> float | None:
        if self.likelihood_draws < _MIN_DRAWS_FOR_SE:
            return None
        return float(_log_likelihood(key, *check_inputs(model, y)[:2], self)[1])

    def _resample(
        self,
        key: Array,
        model: StateSpaceModel,
        y: Array,
        request: Request,
        size: int,
        num_batches: int,
        checked: bool = True,
    ) -> Attempt[Paths]:
        last = len(y) - 1 if request.last_step_only else None
        y = pad_for_forecast(model, y) if last is not None and request.target else y
        sizes = request.num_draws, size
        found, laplace, outcome = _resample(key, model, y, num_batches, last, *sizes, self)
        self._report(model, outcome)
        total, error = size * num_batches, None
        if is_concrete(found):
            if not np.isfinite(ess := float(found.ess)):
                check_weights(found.log_total[None], _MEND)  # it names the fault
            error = resampling_error(ess, total, may_repeat=size < request.num_draws)
            if checked and ess < _MIN_ESS:
                fail_check(
                    f"The importance weights have collapsed: {total} draws are worth {ess:.1f}, so "
                    "the results are unreliable. The smoothing law is far from normal."
                )
        log_likelihood = laplace + (found.log_total - math.log(total))
        paths = Paths(found.states, log_likelihood=log_likelihood, origins=found.origins)
        return Attempt.of(paths.replace(error=error))

    def _report(self, model: Model, outcome: _Outcome) -> None:
        if not is_concrete(outcome):
            return
        outcome = jax.device_get(outcome)
        if outcome.bends:
            raise refusal(model, "transition has a mean that is not linear in x")
        if outcome.converged:
            return
        if outcome.undefined_at >= 0:
            cause = (
                f"The observation density is zero or undefined at step {outcome.undefined_at}. "
                "Check that y is in its support, that it has noise, and that the state's prior "
                "mean is of a plausible size."
            )
        else:
            wider = " enable float64," * (float_dtype() == np.float32)
            cause = (
                f"Raise max_iterations from {self.max_iterations},{wider} or check that the "
                "observation density is smooth, that y determines every diffuse element, and that "
                "no regressor repeats another piece."
            )
        raise MethodFailedError(f"xj.SPDK's search for the mode did not converge. {cause}")


def _is_exact(model: Any, y: Array) -> bool:
    """Whether y is normal about a linear function of the state, with a fixed variance."""
    return is_linear(model) or inspect_laws(observes_linearly, model, len(y))


def _solve(
    model: StateSpaceModel, y: Array, limit: int
) -> tuple[ModeProblem, Mode, Array, _Outcome]:
    """The mode, the Laplace log-likelihood (NaN on failure), and how the search went."""
    problem, mode = find_mode(model, y, limit)
    terms = problem.log_joint(mode.point)
    bent = mode.converged & bends(model, problem.y, problem.state, mode.point.path)
    converged = mode.converged & ~bent & jnp.isfinite(terms).all()
    undefined = ~jnp.isfinite(problem.along(problem.observe, mode.reached))
    first = jnp.where(undefined.any(), undefined.argmax(), -1)
    laplace = jnp.where(converged, terms.sum() - mode.law.log_det / 2, jnp.nan)
    return problem, mode, laplace, _Outcome(converged, first, bent)


@functools.partial(jax.jit, static_argnums=2)
@full_precision
def _approximation(model: StateSpaceModel, y: Array, limit: int) -> tuple[Approximation, _Outcome]:
    problem, mode, laplace, outcome = _solve(model, y, limit)
    path = jnp.where(outcome.converged, mode.point.path, jnp.nan)
    signal, density = path, problem.observe
    if isinstance(model, SignalModel):
        signal = model.signal(path)

        def density(signal: Array, value: Array, t: Array) -> Array:  # type: ignore[misc]
            return observed_log_density(model.response(signal, t), value)

    path = path.reshape(len(y), *state_spec(model, len(y)).shape)
    gradient, curvature = problem.along(expand(density), signal)
    search = outcome.converged, mode.num_iterations
    return Approximation(path, signal, gradient, curvature, laplace, *search), outcome


@functools.partial(jax.jit, static_argnums=(3, 4))
@full_precision
def _draw(
    key: Array, model: StateSpaceModel, y: Array, num_draws: int, method: SPDK
) -> tuple[Paths, _Outcome]:
    problem, mode, laplace, outcome = _solve(model, y, method.max_iterations)
    signs = (1, -1) if method.antithetic else (1,)
    states, log_weights, length = sample(key, problem, mode, num_draws, signs)
    volume = jnp.log(jnp.abs(diagonal(problem.state.root))).sum()
    constant = (mode.law.log_det - mode.point.path.size * math.log(2 * math.pi)) / 2 - volume
    shape = state_spec(model, len(y)).shape
    paths = Paths(
        states=jnp.where(outcome.converged, states, jnp.nan).reshape(num_draws, len(y), *shape),
        log_density=constant - length,
        log_weights=laplace + log_weights,
        log_likelihood=laplace + (logsumexp(log_weights) - math.log(num_draws)),
        log_likelihood_se=log_mean_standard_error(log_weights, len(signs)),
        group_size=len(signs),
        error=jnp.sqrt(jnp.maximum(jnp.sum(jax.nn.softmax(log_weights) ** 2) - 1 / num_draws, 0)),
    )
    return paths, outcome


@functools.partial(jax.jit, static_argnums=(5, 6, 7))
@full_precision
def _resample(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    num_batches: Array,
    only_step: Array | None,
    num_draws: int,
    batch_size: int,
    method: SPDK,
) -> tuple[Resampled, Array, _Outcome]:
    problem, mode, laplace, outcome = _solve(model, y, method.max_iterations)
    found = resample_batches(key, problem, mode, num_draws, batch_size, num_batches, only_step)
    states = found.states.reshape(num_draws, -1, *state_spec(model, len(y)).shape)
    return found._replace(states=jnp.where(outcome.converged, states, jnp.nan)), laplace, outcome


@functools.partial(jax.jit, static_argnums=(4, 5))
@full_precision
def _estimate(
    key: Array, model: StateSpaceModel, y: Array, guide: Any, num_draws: int, method: SPDK
) -> tuple[Array, Array]:
    near = nearby.find_nearby(model, y, guide, method.max_iterations)
    value, path = nearby.estimate(key, near, num_draws, (1, -1) if method.antithetic else (1,))
    return value, path.reshape(len(y), *state_spec(model, len(y)).shape)


@functools.partial(jax.jit, static_argnums=3)
def _log_likelihood(key: Array, model: StateSpaceModel, y: Array, method: SPDK) -> tuple:
    paths, outcome = _draw(key, model, y, method.likelihood_draws, method)
    return paths.log_likelihood, paths.log_likelihood_se, paths.log_weights, outcome

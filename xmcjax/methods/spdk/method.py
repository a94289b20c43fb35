"""SPDK as a method of `xj.smooth` and `xj.estimate`."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float

from xmcjax.core.checks import check_count, check_key
from xmcjax.core.diagnostics import log_mean_standard_error
from xmcjax.core.errors import warn
from xmcjax.core.laws import observed_log_density
from xmcjax.core.model import Model, StateSpaceModel
from xmcjax.core.paths import Paths
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import inspect_laws, state_spec
from xmcjax.core.weights import check_weights
from xmcjax.methods.kalman.forms import is_linear
from xmcjax.methods.linalg import diagonal
from xmcjax.methods.spdk import nearby
from xmcjax.methods.spdk.mode import Expansion, Mode, Problem, expand, find_mode
from xmcjax.methods.spdk.sampling import sample
from xmcjax.methods.spdk.signal import SignalModel
from xmcjax.methods.spdk.state import bends, observes_linearly, refusal, require_linear_state
from xmcjax.runtime.arrays import float_dtype, full_precision, is_concrete
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.records import Record

_FEWEST_WEIGHTED = 4  # fewer hold at most one whole antithetic pair, which has nothing to outweigh
_MEND = "The smoothing law is far from normal, or the series long: draw more, or use xj.FFBS()."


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
class SPDK:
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

    def __post_init__(self) -> None:
        for name, minimum in (("likelihood_draws", 0), ("max_iterations", 1)):
            object.__setattr__(self, name, check_count(name, getattr(self, name), minimum))

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        """Weighted paths. `log_density` is None for a singular state, or +inf under `jit`."""
        paths, outcome = _draw(key, require_linear_state(model, y), y, num_draws, self)
        self._report(model, outcome)
        check_weights(paths.log_weights, _MEND)
        if is_concrete(paths.log_density) and np.isinf(paths.log_density).any():
            return paths.replace(log_density=None)
        return paths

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

    def _estimate(
        self, key: Array, model: Model, y: Array, num_draws: int, guide: Expansion | None
    ) -> tuple[Array, Array]:
        """For a chain: the log of an unbiased estimate of p(y), and a path that goes with it."""
        value, path = _estimate(key, require_linear_state(model, y), y, guide, num_draws, self)
        if is_concrete(value) and np.isnan(value):
            self.approximation(model, y)  # it names the cause
        return value, path

    @full_precision
    def _guide(self, model: Any, y: Array) -> Expansion:
        """From which `_estimate` soon finds the mode at nearby parameters."""
        return nearby.find_nearby(model, y, None, self.max_iterations).expansion

    @full_precision
    def _log_terms(self, key: Array | None, model: Model, y: Any) -> Array:
        """log p(y[t] | y[:t]) for each t, under the Laplace approximation."""
        model, y, _ = check_inputs(model, y)
        near = nearby.find_nearby(
            require_linear_state(model, y), jnp.asarray(y), None, self.max_iterations
        )
        return nearby.predictive_terms(near)

    def _log_likelihood_se(self, key: Array, model: Model, y: Array) -> float | None:
        if self.likelihood_draws < _FEWEST_WEIGHTED:
            return None
        return float(_log_likelihood(key, *check_inputs(model, y)[:2], self)[1])

    def _check_draws(self, model: Model, y: Array, num_draws: int) -> None:
        """For `xj.smooth`. A chain corrects its few draws itself, and calls `draw` alone."""
        if num_draws < _FEWEST_WEIGHTED and not _is_exact(model, len(y)):
            warn(
                f"Weights cannot correct so few draws ({num_draws}), so these follow the Laplace "
                "approximation, not p(x | y). Draw more, and resample; or in a Gibbs loop use the "
                "exact kernel, xj.mcmc.path_kernel."
            )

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
        raise ValueError(f"xj.SPDK's search for the mode did not converge. {cause}")


def _is_exact(model: Any, num_steps: int) -> bool:
    """Whether y is normal about a linear function of the state, with a fixed variance."""
    return is_linear(model) or inspect_laws(observes_linearly, model, num_steps)


def _solve(model: StateSpaceModel, y: Array, limit: int) -> tuple[Problem, Mode, Array, _Outcome]:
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
    )
    return paths, outcome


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

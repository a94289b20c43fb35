"""`xj.Grid`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.checks import check_count
from xmcjax.core.density import require_densities
from xmcjax.core.errors import (
    MethodFailedError,
    UnsupportedModelError,
    holding_warnings,
    one_call,
    release_warnings,
)
from xmcjax.core.model import Model, StateSpaceModel, is_learned
from xmcjax.core.panels.verbs import adds_over_panel
from xmcjax.core.paths import Paths
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.methods.attempts import Attempt, Request
from xmcjax.methods.grid import prediction
from xmcjax.methods.grid.marginals import GridMarginals, marginals
from xmcjax.methods.grid.online import GridFilter
from xmcjax.methods.grid.placement import choose_points
from xmcjax.methods.grid.recursions import (
    Masses,
    backward_sample,
    forward,
    forward_backward,
    spread_over_cells,
)
from xmcjax.methods.observations import pad_for_forecast
from xmcjax.methods.protocol import FORECAST, POSTERIOR, Method, OneStep, Verb
from xmcjax.runtime.arrays import is_concrete, is_tracing
from xmcjax.runtime.capacity import require_memory

# A default grid has the larger number of points that keeps T × points² within the last number.
# Beyond it, a grid takes many times as long as a particle filter.
_DEFAULT_POINTS, _MAX_DEFAULT_WORK = (512, 256), 2**26
_MIN_SPREAD_DRAWS = 256  # from which the variance of a change is estimated


@dataclasses.dataclass(frozen=True, kw_only=True)
class Grid(Method):
    """Exact results for one continuous state with densities, by integration (Kitagawa, 1987).

    The cost is T × `num_points`². An option left at `None` is adapted until the result has
    converged; a grid that stays too coarse or too narrow gets a warning. Under `jit` or `grad`
    nothing is adapted or checked, so set both options there. Draws lie on the grid's points.
    """

    num_points: int | None = None
    bounds: tuple[float, float] | None = None

    exact: ClassVar[bool] = True
    unsuited_to: ClassVar[tuple[Verb, ...]] = (POSTERIOR,)  # a chain needs both options set

    def __post_init__(self) -> None:
        if self.num_points is not None:
            object.__setattr__(self, "num_points", check_count("num_points", self.num_points, 4))
        if self.bounds is not None:
            bounds = tuple(map(float, self.bounds))
            if len(bounds) != 2 or not -jnp.inf < bounds[0] < bounds[1] < jnp.inf:
                raise ValueError(f"bounds must be finite (low, high); got {self.bounds}.")
            object.__setattr__(self, "bounds", bounds)

    def check(self, model: Any, y: Array) -> None:
        state = state_spec(model, len(y))
        if state.size != 1 or not jnp.issubdtype(state.dtype, jnp.floating):
            raise UnsupportedModelError(
                f"xj.Grid needs one continuous state, and {type(model).__name__} has a state of "
                f"shape {state.shape} and type {state.dtype}."
            )
        if size := self.num_points:  # a step holds the density of every move, and a copy
            require_memory(size * (2 * size + 4 * len(y)), f"{size:,} points", "Lower num_points.")
        require_densities(model, y, "xj.Grid")

    def as_default(self, verb: Verb, model: Any, series: Sequence[Array]) -> "Grid":
        """A small grid that is seen to have converged for this model and series."""
        self.check(model, y := series[0])
        if verb.varies or is_tracing():
            raise UnsupportedModelError("A grid cannot adapt under jit, or as parameters change.")
        y = pad_for_forecast(model, y) if verb == FORECAST else y
        size = next((n for n in _DEFAULT_POINTS if len(y) * n**2 <= _MAX_DEFAULT_WORK), None)
        if size is None or is_learned(model):
            raise UnsupportedModelError("A grid would evaluate too many costly densities.")

        def refuse(fault: str) -> None:
            raise UnsupportedModelError(fault)

        try:
            points, _ = choose_points(
                model, y, size, None, cover_filter=True, complain=refuse, keeps_all_modes=True
            )
        except MethodFailedError as failure:  # as under a known start, which has no density
            raise UnsupportedModelError(str(failure)) from None
        return Grid(num_points=size, bounds=(float(points[0]), float(points[-1])))

    @one_call
    def filter(self, model: Model, y: Any) -> GridMarginals:
        """The laws p(x[t] | y[:t + 1]) and the log-likelihood.

        Args:
            model: a state space model.
            y: the series, in which NaN means missing.

        Returns:
            Each step's `density` at the `points`, and its moments.
        """
        markov, values, labels = self._check(model, y)
        masses = self._masses(markov, values, cover_filter=True)
        return _marginals(markov, masses, masses.log_filtered, labels).replace(observations=values)

    @one_call
    def smoother(self, model: Model, y: Any) -> GridMarginals:
        """The laws p(x[t] | y) and the log-likelihood.

        Args:
            model: a state space model.
            y: the series, in which NaN means missing.

        Returns:
            Each step's `density` at the `points`, and its moments.
        """
        markov, values, labels = self._check(model, y)
        masses = self._masses(markov, values)
        return _marginals(markov, masses, masses.log_smoothed, labels).replace(observations=values)

    @one_call
    @adds_over_panel
    def log_likelihood(self, key: Array, model: Model, y: Any) -> Array:
        """log p(y), differentiable in the model.

        Args:
            key: not used; it may be `None`.
            model: a state space model.
            y: the series, in which NaN means missing.

        Returns:
            A scalar.
        """
        return self._increments(*self._check(model, y)[:2]).sum()

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        """Draw paths by backward sampling."""
        return self._draw(key, model, y, num_draws)[0]

    def attempt_draws(self, key: Array, model: Any, y: Array, request: Request) -> Attempt[Paths]:
        """These draws do not lie on the points, so their quantiles are as good as their means."""
        key, spread_key = jax.random.split(key)
        last, is_default = len(y) - 1, request.target is not None
        y = pad_for_forecast(model, y) if request.last_step_only and is_default else y
        paths, masses = self._draw(key, model, y, max(request.num_draws, _MIN_SPREAD_DRAWS))
        states, error = spread_over_cells(spread_key, paths.states, masses)
        if request.last_step_only:
            states = jax.lax.dynamic_slice_in_dim(states, jnp.asarray(last), 1, axis=1)
        return Attempt(paths.replace(states=states[: request.num_draws], log_density=None), error)

    def online_filter(self, key: Array, model: Any, y: Array, levels: tuple) -> GridFilter:
        self.check(model, y)
        points, _ = choose_points(model, y, self.num_points, self.bounds, cover_filter=True)
        return GridFilter(points, levels=levels)

    def one_step(self, key: Array, model: Any, y: Array, labels: Labels) -> OneStep:
        self.check(model, y)
        return prediction.one_step(key, model, y, self._masses(model, y, cover_filter=True))

    def chain_sizes(self, model: Any, y: Array) -> None:
        if None in (self.bounds, self.num_points):
            raise ValueError(
                "A grid cannot adapt inside a chain. Give xj.Grid(bounds=, num_points=) that cover "
                "the states under every plausible parameter."
            )

    @one_call
    def log_terms(self, key: Array | None, model: Model, y: Any) -> Array:
        model, y, _ = self._check(model, y)
        terms = self._increments(model, y)
        # A gap's term is the mass that leaves the grid. It belongs to the next observation.
        seen, steps = ~jnp.isnan(y).reshape(len(y), -1).all(axis=1), jnp.arange(len(y))
        last = jnp.max(jnp.where(seen, steps, 0))
        owners = jax.lax.cummin(jnp.where(seen, steps, last), reverse=True)
        return jnp.zeros_like(terms).at[owners].add(terms)

    def _draw(self, key: Array, model: Any, y: Array, num_draws: int) -> tuple[Paths, Masses]:
        self.check(model, y)
        with holding_warnings() as faults:
            masses = self._masses(model, y)
        release_warnings(faults)
        states, log_density = backward_sample(key, model, y, masses, num_draws)
        error = 0.0 if is_concrete(masses) and not faults else None
        log_likelihood = masses.log_increments.sum()
        return Paths(states, log_density, log_likelihood=log_likelihood, error=error), masses

    def _increments(self, model: StateSpaceModel, y: Array) -> Array:
        points, masses = choose_points(model, y, self.num_points, self.bounds, cover_filter=False)
        return forward(model, y, points)[1] if masses is None else masses.log_increments

    def _check(self, model: Any, y: Any) -> tuple[StateSpaceModel, Array, Labels]:
        model, y, labels = check_inputs(model, y)
        self.check(model, y)
        return model, y, labels

    def _masses(self, model: StateSpaceModel, y: Array, cover_filter: bool = False) -> Masses:
        points, masses = choose_points(
            model, y, self.num_points, self.bounds, cover_filter=cover_filter
        )
        return forward_backward(model, y, points) if masses is None else masses


def scoring_smoother(model: Model, y: Any) -> GridMarginals:
    """Moments to score draws by. They settle on far fewer points than the likelihood does."""
    markov, values, labels = Grid()._check(model, y)
    masses = choose_points(markov, values, None, None, cover_filter=False, for_scores=True)[1]
    assert masses is not None
    return _marginals(markov, masses, masses.log_smoothed, labels)


def _marginals(model: Model, masses: Masses, log_masses: Array, labels: Labels) -> GridMarginals:
    return marginals(masses, log_masses, labels, is_learned(model))

"""The grid as a method of `xj.smooth`."""

import dataclasses
import logging
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.angles import warn_if_wrapped
from xmcjax.core.checks import check_count
from xmcjax.core.density import require_densities
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import Model, StateSpaceModel, is_learned
from xmcjax.core.paths import Paths
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.methods.grid.marginals import GridMarginals, marginals
from xmcjax.methods.grid.placement import choose_points
from xmcjax.methods.grid.recursions import (
    Masses,
    backward_sample,
    forward,
    forward_backward,
)
from xmcjax.runtime.capacity import require_memory


@dataclasses.dataclass(frozen=True, kw_only=True)
class Grid:
    """Exact results for one continuous state with densities, by integration (Kitagawa, 1987).

    The cost is T × `num_points`². An option left at `None` is adapted until the result has
    converged; a grid that stays too coarse or too narrow gets a warning. Under `jit` or `grad`
    nothing is adapted or checked, so set both options there. Draws lie on the grid's points.
    """

    num_points: int | None = None
    bounds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.num_points is not None:
            object.__setattr__(self, "num_points", check_count("num_points", self.num_points, 4))
        if self.bounds is not None:
            bounds = tuple(map(float, self.bounds))
            if len(bounds) != 2 or not -jnp.inf < bounds[0] < bounds[1] < jnp.inf:
                raise ValueError(f"bounds must be finite (low, high); got {self.bounds}.")
            object.__setattr__(self, "bounds", bounds)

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
        model, y, _ = self._check(model, y)
        masses = self._masses(model, y)
        states, log_density = backward_sample(key, model, y, masses, num_draws)
        return Paths(states, log_density, log_likelihood=masses.log_increments.sum())

    def _log_terms(self, key: Array | None, model: Model, y: Any) -> Array:
        """log p(y[t] | y[:t]) for each t."""
        model, y, _ = self._check(model, y)
        terms = self._increments(model, y)
        # A gap's term is the mass that leaves the grid. It belongs to the next observation.
        seen, steps = ~jnp.isnan(y).reshape(len(y), -1).all(axis=1), jnp.arange(len(y))
        last = jnp.max(jnp.where(seen, steps, 0))
        owners = jax.lax.cummin(jnp.where(seen, steps, last), reverse=True)
        return jnp.zeros_like(terms).at[owners].add(terms)

    def _increments(self, model: StateSpaceModel, y: Array) -> Array:
        points, masses = choose_points(model, y, self.num_points, self.bounds, cover_filter=False)
        return forward(model, y, points)[1] if masses is None else masses.log_increments

    def _check(self, model: Model, y: Any) -> tuple[StateSpaceModel, Array, Labels]:
        model, y, labels = check_inputs(model, y)
        state = state_spec(model, len(y))
        if state.size != 1 or not jnp.issubdtype(state.dtype, jnp.floating):
            raise UnsupportedModelError(
                f"xj.Grid needs one continuous state, and {type(model).__name__} has a state of "
                f"shape {state.shape} and type {state.dtype}. Use xj.FFBS() or xj.XMC()."
            )
        if size := self.num_points:  # a step holds the density of every move, and a copy
            require_memory(size * (2 * size + 4 * len(y)), f"{size:,} points", "Lower num_points.")
        return require_densities(model, y, "xj.Grid"), y, labels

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


def converged_grid(model: Model, y: Array, num_points: int) -> Grid | None:
    """A grid of so many points that is seen to serve this model and series, if there is one."""
    faults: list[str] = []
    try:
        markov = Grid()._check(model, y)[0]
        points, _ = choose_points(
            markov, y, num_points, None, cover_filter=True, complain=faults.append
        )
    except ValueError as error:  # the model lacks something, or y has no density on the points
        faults.append(str(error))
    if faults:
        logging.getLogger("xmcjax").debug("no grid of %d points serves: %s", num_points, faults[0])
        return None
    return Grid(num_points=num_points, bounds=(float(points[0]), float(points[-1])))


def _marginals(model: Model, masses: Masses, log_masses: Array, labels: Labels) -> GridMarginals:
    result = marginals(masses, log_masses, labels, is_learned(model))
    warn_if_wrapped(model, result)
    return result

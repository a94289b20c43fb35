"""A small first simulation, from which `xj.XMC()` learns what kind of model it has."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from xmcjax.core.errors import warn
from xmcjax.core.model import Model, StateSpaceModel, TimeVarying, draw_observation, draw_transition
from xmcjax.core.shapes import state_spec, step_size
from xmcjax.core.simulate import NO_WEIGHT, check_simulated, simulate_paths
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.compiling import quick_jit
from xmcjax.xmc import defaults
from xmcjax.xmc.planning.lag_order import find_order
from xmcjax.xmc.planning.normality import Whitened, whiten_paths
from xmcjax.xmc.simulation.simulator import Simulator, model_name, stored_paths


@dataclasses.dataclass(frozen=True)
class Pilot:
    """Simulated states `(N, T, *shape)` and observations `(N, T, series)`."""

    model: Model
    states: np.ndarray
    observations: np.ndarray

    @property
    def markov(self) -> StateSpaceModel | None:
        """The user's model, if it is known to be Markov."""
        model = self.model.model if isinstance(self.model, Simulator) else self.model
        return model if isinstance(model, StateSpaceModel) else None

    @property
    def amortised(self) -> bool:
        return isinstance(self.model, Simulator) and self.model.region is not None

    @property
    def num_summaries(self) -> int:
        """The newest linear summary holds all that the past says of a Markov state."""
        return 1 if self.markov is not None else defaults.SUMMARIES

    @functools.cached_property
    def gaussian(self) -> bool:
        """Whether neighbouring states and observations pass as jointly normal."""
        states = self.states.reshape(*self.states.shape[:2], -1)
        glance = whiten_paths(states, self.observations, most_steps=8)  # it rules most models out
        return all(g.gaussian for g in glance) and all(g.gaussian for g in self._whitened)

    @functools.cached_property
    def heavy_tails(self) -> bool:
        """Whether the state's changes have tails that a few normal components cannot cover."""
        changes = np.concatenate([group.state_changes for group in self._whitened], axis=1)
        return bool(np.mean(np.abs(changes) > defaults.FAR_OUT) > defaults.HEAVY_SHARE)

    @functools.cached_property
    def varies_in_time(self) -> bool:
        """Whether the model is Markov, with laws that are seen to depend on t."""
        return self._varies_within(self.states.shape[1])

    def warn_unless_steady(self, num_steps: int) -> None:
        """Warn if laws or inputs are seen to change within this many steps."""
        model = self.model.model if isinstance(self.model, Simulator) else self.model
        inputs = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, TimeVarying))
        if any(isinstance(leaf, TimeVarying) for leaf in inputs) or self._varies_within(num_steps):
            warn("The model changes with time, so a steady state does not suit it. Fit all steps.")

    def spreads(self, size: int) -> bool:
        """Whether some of the first `size` elements is still moving out at the last step."""
        x = self.states.reshape(*self.states.shape[:2], -1)[..., :size]
        early, late = (
            np.quantile(x[:, t], [0.1, 0.9], axis=0) for t in ((x.shape[1] - 1) // 2, -1)
        )
        allowed = defaults.SPREADING + 3 / np.sqrt(len(x))  # with the quantiles' own noise
        return bool(np.any(np.abs(late - early) > allowed * (early[1] - early[0])))

    def _varies_within(self, num_steps: int) -> bool:
        if (model := self.markov) is None or num_steps == 1:
            return False
        if draws := getattr(self.model, "draws", None):  # its own values may hide an input
            model = model.replace(**{name: values[0] for name, values in draws.items()})
        spec = state_spec(model, num_steps)
        x = self.states[:8, self.states.shape[1] // 2].reshape(8, -1)[:, : spec.size]
        return not _is_time_invariant(
            model, x.reshape(8, *spec.shape).astype(spec.dtype), num_steps
        )

    @functools.cached_property
    def settles_by(self) -> int | None:
        """A step by which a time-invariant Markov model has reached its stationary law."""
        states = self.states.reshape(*self.states.shape[:2], -1)
        step, last = defaults.SETTLING_STEPS, states.shape[1] - 1
        if self.markov is None or last < 2 * step or self.varies_in_time:
            return None
        early, late = (np.quantile(states[:, t], [0.1, 0.5, 0.9], axis=0) for t in (step, last))
        tolerance = 4 * (late[2] - late[0]) / np.sqrt(len(states))
        return step if np.all(np.abs(early - late) <= tolerance) else None

    def mostly_linear(self, size: int) -> bool:
        """Whether some of the first `size` elements spreads far wider than y leaves it uncertain.

        So it is under a diffuse start. A network cannot resolve that without a linear start.
        """
        spread, left, change = self._spreads(size)
        # Levels and counts often stay as they are, which says nothing of their scale.
        slow = (spread > defaults.SPREAD_OVER_CHANGE * change) & (change > 0)
        return bool(np.any((spread > defaults.SPREAD_OVER_RESIDUAL * left) | slow))

    def warn_if_too_diffuse(self, size: int) -> None:
        """With random gaps, one network serves rows that have seen some y, and rows with none."""
        spread, left, change = self._spreads(size)
        if np.any((spread > defaults.TOO_DIFFUSE * np.maximum(left, change)) & (change > 0)):
            warn(
                f"The state spreads over {defaults.TOO_DIFFUSE} times wider than y leaves it "
                "uncertain. With missing_rate, predictions may then be off by a standard deviation "
                "in the first steps. Narrow the initial law, or fit for known gaps with y= and no "
                "missing_rate."
            )

    def _spreads(self, size: int) -> tuple[np.ndarray, ...]:
        """Of each element that varies: its own, what the latest y leave of it, and its change's."""
        num_paths, num_steps, num_series = self.observations.shape
        x = self.states.reshape(num_paths, num_steps, -1)[..., :size].astype(np.float64)
        lags = int(np.clip(num_paths // (4 * num_series), 0, min(4, num_steps)))
        y = np.nan_to_num(self.observations[:, num_steps - lags :]).reshape(num_paths, -1)
        design = np.column_stack([np.ones(num_paths), y - np.median(y, axis=0)])
        residuals = x[:, -1] - design @ np.linalg.lstsq(design, x[:, -1])[0]
        spread = _spread(x[:256, :: max(1, num_steps // 64)].reshape(-1, size))
        change = _spread(x[:, -1] - x[:, -2]) if num_steps > 1 else spread
        varies = spread > 1e-6 * np.abs(x[:, -1]).max(axis=0)
        return spread[varies], _spread(residuals)[varies], change[varies]

    def order(self, size: int) -> int:
        """The lags of y and of the first `size` elements on which the next step depends."""
        if self.markov is not None or self.amortised:  # under a prior, every lag tells something
            return 1
        x = self.states.reshape(*self.states.shape[:2], -1)[..., :size]
        return find_order(np.concatenate([x, self.observations], axis=2))

    def forgets_within(self, lag: int) -> bool:
        """Whether the state's value and size explain next to nothing of those `lag` steps later."""
        x = self.states.reshape(*self.states.shape[:2], -1)
        if x.shape[1] <= lag:
            return True
        steps = np.unique(np.linspace(lag, x.shape[1] - 1, 16).astype(int))
        pairs = np.stack([x[:, steps - lag], x[:, steps]]).astype(np.float64)
        sizes = np.abs(pairs - np.median(pairs, axis=1, keepdims=True))
        ranks = stats.rankdata(np.concatenate([pairs, sizes], axis=3), axis=1)
        first, second = (ranks - ranks.mean(axis=1, keepdims=True)) / len(x) * np.sqrt(12)
        squares = np.mean((np.einsum("nti,ntj->tij", first, second) / len(x)) ** 2, axis=0)
        return self.markov is not None and bool(squares.max() - 1 / len(x) < defaults.FORGOTTEN)

    @functools.cached_property
    def _whitened(self) -> list[Whitened]:
        return whiten_paths(self.states.reshape(*self.states.shape[:2], -1), self.observations)


def run_pilot(key: Array, model: Model, num_steps: int) -> Pilot:
    """Simulate a few thousand paths, and refuse a model that often gives NaN."""
    width = step_size(model, num_steps)
    fewest, few, most = defaults.PILOT_PATHS
    least = np.clip(defaults.PILOT_MOST_NUMBERS // (num_steps * width), fewest, few)
    size = int(np.clip(defaults.PILOT_NUMBERS // (num_steps * width), least, most))
    if (stored := stored_paths(model)) is not None:
        size = min(size, len(stored))
    what = f"The pilot's {size} paths of {num_steps:,} steps, with their copies,"
    require_memory(6 * size * num_steps * width, what, "Fit fewer steps, or set steady_after.")
    states, observations = jax.device_get(_simulate(key, model, num_steps, size))
    sound = ~check_simulated(model_name(model), states, observations, NO_WEIGHT)
    return Pilot(model, states[sound], observations.reshape(size, num_steps, -1)[sound])


@quick_jit(2, 3)
def _simulate(key: Array, model: Model, num_steps: int, size: int) -> tuple[Array, Array]:
    return simulate_paths(key, model, num_steps, size)


def _spread(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [0.05, 0.95], axis=0)
    return high - low


@functools.partial(jax.jit, static_argnums=2)
def _is_time_invariant(model: StateSpaceModel, x: Array, num_steps: int) -> Array:
    """Whether the same random numbers move and observe some states alike at every step."""
    keys = jax.random.split(jax.random.key(0), len(x))  # any key serves the comparison
    same = jnp.asarray(True)
    move = functools.partial(draw_transition, y=None)
    for draw, length in ((move, num_steps - 1), (draw_observation, num_steps)):
        over_states = jax.vmap(draw, (0, None, 0, None))
        values = jax.vmap(over_states, (None, None, None, 0))(keys, model, x, jnp.arange(length))
        same &= jnp.allclose(values, values[:1], rtol=1e-5, atol=0)
    return same

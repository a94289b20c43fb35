"""Checking a sampler without densities, by simulation-based calibration (Talts et al., 2018)."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import stats

from xmcjax.core.checks import check_count, check_key, check_model
from xmcjax.core.columns import as_columns
from xmcjax.core.errors import one_call, warn
from xmcjax.core.model import Model
from xmcjax.core.paths import flattened
from xmcjax.core.shapes import layouts
from xmcjax.core.simulate import simulate
from xmcjax.core.values.layout import flat
from xmcjax.methods.attempts import Request
from xmcjax.methods.protocol import SMOOTH, Method, as_method, require_service
from xmcjax.plot.training import plot_ranks
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.records import Record

_LEVELS = (0.5, 0.8, 0.95)
_ALARM = 1e-3  # a p-value, so that a sound sampler seldom warns


class Calibration(Record):
    """Ranks of true states among the draws, on series simulated from the model.

    The ranks `(series, steps, elements)` are scaled to (0, 1), and are uniform for an exact
    sampler. `change_ranks` are those of x[t + 1] − x[t], which test the paths' dependence over
    time. Standard errors treat each series as one observation.
    """

    ranks: np.ndarray
    change_ranks: np.ndarray

    def coverage(self, level: float = 0.8) -> float:
        """The share of true states inside the central band of this level.

        Args:
            level: the band's probability.

        Returns:
            A share, which is near `level` for an exact sampler.
        """
        return float(np.mean(np.abs(self.ranks - 0.5) < level / 2))

    def histogram(self, num_bins: int = 10) -> np.ndarray:
        """The share of the ranks in each of equal bins.

        Args:
            num_bins: of the histogram.

        Returns:
            Shares that add up to 1.
        """
        return _bin_shares(self.ranks, num_bins)[0]

    @property
    def p_value(self) -> float:
        """Of the hypothesis that each element's ranks have the right centre and coverages."""
        scores = []
        for ranks in self._kinds.values():
            inside = [(np.abs(ranks - 0.5) < level / 2) - level for level in _LEVELS]
            for deviations in (ranks - 0.5, *inside):
                by_series = deviations.mean(axis=1)
                # Independent ranks bound the error from below, should all series agree by chance.
                error = np.maximum(stats.sem(by_series), np.sqrt(0.04 / deviations[..., 0].size))
                scores.extend(np.abs(by_series.mean(axis=0)) / error)
        return float(min(1.0, len(scores) * 2 * stats.t.sf(max(scores), len(self.ranks) - 1)))

    def plot(self, *, num_bins: int = 10, ax: Any = None) -> Any:
        """Plot the rank histograms.

        Args:
            num_bins: of the histogram.
            ax: the axes to draw into; by default new ones.

        Returns:
            The axes.
        """
        shares = {name: _bin_shares(ranks, num_bins) for name, ranks in self._kinds.items()}
        return plot_ranks(shares, ax=ax)

    def __repr__(self) -> str:
        bands = ", ".join(f"{level:.0%} covers {self.coverage(level):.1%}" for level in _LEVELS)
        return f"Calibration on {len(self.ranks)} series: {bands}; p = {self.p_value:.2g}"

    @property
    def _kinds(self) -> dict[str, np.ndarray]:
        kinds = {"states": self.ranks, "changes": self.change_ranks}
        return {name: ranks for name, ranks in kinds.items() if ranks.size}


@one_call
def calibrate(
    key: Array,
    model: Model,
    sampler: Any = None,
    *,
    num_series: int = 200,
    num_draws: int = 99,
    method: Any = None,
    num_steps: int | None = None,
) -> Calibration:
    """Smooth newly simulated series, and rank their true states among the draws.

    It warns when the ranks are not uniform. A sampler that was focused on one series is checked on
    series near that one. One that was fitted near y is checked on y itself, with fresh paths near y
    as the true states. Passing is necessary, not sufficient: a sampler that ignored y would pass
    too.

    Args:
        key: a JAX random key.
        model: a state space model.
        sampler, method: either takes a fitted sampler, or any method of `xj.smooth`.
        num_series: how many to simulate.
        num_draws: for each series.
        num_steps: of each series, for a method that is not yet fitted.

    Returns:
        The ranks, with their `coverage`, `p_value` and `plot`.
    """
    check_key(key)
    num_series = check_count("num_series", num_series, 10)
    num_draws = check_count("num_draws", num_draws)
    if (sampler is None) == (method is None):
        raise TypeError("Pass one fitted sampler or one method, such as method=xj.FFBS().")
    sampler = method if sampler is None else sampler
    method = as_method(sampler)
    require_service(method, SMOOTH)
    if method.offers("fit_ahead") and num_steps is not None:
        method = method.fit_ahead(jax.random.fold_in(key, 1), model, num_steps=num_steps)
    if method.offers("calibration_cases"):
        *keys, draw_key, tie_key = jax.random.split(key, 4)
        states, draw = method.calibration_cases(keys, model, num_steps, num_series, num_draws)
        mend = "Fit it with more paths or a larger network, and check that it is for this model."
    elif num_steps is None:
        raise TypeError("Pass a fitted sampler, or a method object together with num_steps=.")
    else:
        path_key, draw_key, tie_key = jax.random.split(key, 3)
        states, draw = _simulated_cases(path_key, model, method, num_steps, num_series, num_draws)
        mend = "Give it more effort, or use another method."
    return _ranked(draw_key, tie_key, states, draw, mend)


def _simulated_cases(
    key: Array, model: Model, method: Method, num_steps: int, num_series: int, num_draws: int
) -> tuple[np.ndarray, Callable]:
    x, y = simulate(key, model, num_steps, num_series)
    model, series = check_model(model, num_steps), np.asarray(y, float_dtype())

    def draw(key: Array, i: int) -> Array:
        paths = method.attempt_draws(key, model, series[i], Request(num_draws)).value
        return flattened(paths).states  # type: ignore[arg-type]

    return np.asarray(as_columns(flat(x, layouts(model, num_steps).state, 2))), draw


def _ranked(
    draw_key: Array, tie_key: Array, states: np.ndarray, draw: Callable, mend: str
) -> Calibration:
    """From the true states `(T, elements, series)`, and `draw(key, i)` for each series."""
    ties, ranks = (
        np.asarray(jax.random.uniform(tie_key, (states.shape[2], 2, *states.shape[:2]))),
        [],
    )
    for i, key in enumerate(jax.random.split(draw_key, states.shape[2])):
        draws = np.asarray(draw(key, i), states.dtype).reshape(-1, *states.shape[:2])
        truth = states[None, ..., i]
        changes = np.diff(truth, axis=1), np.diff(draws, axis=1)
        ranks.append((_rank(truth, draws, ties[i, 0]), _rank(*changes, ties[i, 1, 1:])))
    calibration = Calibration(*(np.stack(part) for part in zip(*ranks, strict=True)))
    if calibration.p_value < _ALARM:
        warn(f"The sampler is not calibrated ({calibration}). {mend}")
    return calibration


def _rank(truth: np.ndarray, draws: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Ties are broken at random, so that discrete and known states have uniform ranks too."""
    tied = np.abs(draws - truth) <= 1e-5 * np.abs(truth).max(axis=1, keepdims=True, initial=0)
    tied &= tied.all(axis=0) | (draws == truth)
    below = np.sum((draws < truth) & ~tied, axis=0)
    return (below + uniform * (tied.sum(axis=0) + 1)) / (len(draws) + 1)


def _bin_shares(ranks: np.ndarray, num_bins: int) -> tuple[np.ndarray, np.ndarray]:
    shares = [np.histogram(series, num_bins, (0, 1))[0] / series.size for series in ranks]
    return np.mean(shares, axis=0), stats.sem(shares)

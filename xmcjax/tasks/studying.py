"""A Monte Carlo study: several methods on many simulated series."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.sharding import Mesh

from xmcjax.core.angles import about_direction, turned_to
from xmcjax.core.checks import check_count, check_key, check_model
from xmcjax.core.errors import ReliabilityWarning, UnsupportedModelError, one_call, warn
from xmcjax.core.model import Model
from xmcjax.core.paths import flattened
from xmcjax.core.shapes import angles, layouts
from xmcjax.core.simulate import simulate
from xmcjax.core.values.failures import cast
from xmcjax.core.values.layout import flat
from xmcjax.methods.protocol import SMOOTH, require_service, split_for_jit
from xmcjax.plot.comparison import plot_costs
from xmcjax.runtime.arrays import float_dtype, full_precision, is_concrete
from xmcjax.runtime.batching import map_tasks
from xmcjax.runtime.capacity import require_room
from xmcjax.runtime.devices import Devices, on_cpu, to_host
from xmcjax.runtime.progress import progress_bar
from xmcjax.tasks.comparing import exact_smoother, name_methods, reference_moments, timed

_COLUMNS = (
    *("method", "num_draws", "error", "error_se", "spread", "coverage", "coverage_se"),
    *("fit_seconds", "compile_seconds", "draw_seconds", "note"),
)
_BAND = 0.8
_BATCH_NUMBERS = 2**26  # of the draws that an accelerator holds at once
_TRUTH = "the simulated states, since no exact smoother applies"


@dataclasses.dataclass(frozen=True)
class Study:
    """The result of `xj.study`.

    Attributes:
        table: one row for each `method` and `num_draws`. Times are for all the series together.
        reference: what `error` and `spread` are measured against.
    """

    table: pd.DataFrame
    reference: str

    def plot(self, *, ax: Any = None) -> Any:
        """Plot each method's error against its seconds to fit and draw.

        Args:
            ax: the axes to draw into; by default new ones.

        Returns:
            The axes.
        """
        if (ran := self.table.dropna(subset="error")).empty:
            raise ValueError("No method ran, so there is nothing to plot. See the table's notes.")
        lines = {
            name: (rows.fit_seconds + rows.draw_seconds, rows.error, rows.error_se, rows.num_draws)
            for name, rows in ran.groupby("method", sort=False)
        }
        return plot_costs(lines, ax=ax)

    def __repr__(self) -> str:
        shown = self.table.drop(columns="note").to_string(
            index=False, na_rep="-", float_format="{:.3g}".format
        )
        notes = dict.fromkeys(
            f"{row.method}: {row.note}" for row in self.table.itertuples() if row.note
        )
        return "\n".join([shown, f"Errors are measured against {self.reference}.", *notes])


class _SeriesMoments(NamedTuple):
    """Of each series, step and element. `rank` is that of the true state among the draws."""

    mean: Any
    sd: Any
    rank: Any = None


@one_call
def study(
    key: Array,
    model: Model,
    *,
    num_steps: int,
    num_series: int,
    methods: Mapping[str, Any] | Sequence[Any],
    num_draws: int | Sequence[int] = (1000,),
    reference: Callable[[Model, Any], Any] | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate series from the model, smooth each by every method, and score the draws.

    Args:
        key: a JAX random key.
        model: a state space model.
        num_steps: the length of a series.
        num_series: how many to simulate.
        methods: a map from labels to method objects or fitted samplers. An `xj.XMC()` is fitted
            once, for any series.
        num_draws: the numbers of draws to try.
        reference: an exact smoother `(model, y)`, whose result has `mean` and `cov` or is `Paths`.
            By default it is Kalman's, or a grid that is refined for each series.
        mesh: the devices among which the series are divided.
        progress: show a progress bar; by default, in terminals and notebooks.

    Returns:
        The study. Its `error` is the root mean square of the mean's distance from the exact one,
        in exact standard deviations, and `spread` that of the log ratio of the standard deviations.
        With no exact smoother, `error` is the distance from the simulated state in that state's
        overall standard deviations, and `spread` compares the draws' with it. `coverage` is that
        of the 80% band. Standard errors treat each series as one observation.
    """
    check_key(key)
    if not is_concrete(key, model):
        raise TypeError("xj.study measures time, so it cannot run under jit, vmap or grad.")
    num_series, named = check_count("num_series", num_series, 2), name_methods(methods)
    counts = [check_count("num_draws", count, 2) for count in np.atleast_1d(num_draws).tolist()]
    path_key, *keys = jax.random.split(key, 1 + len(named))
    states, series = simulate(path_key, model, num_steps, num_series)
    checked = check_model(model, num_steps)
    states = flat(states, layouts(checked, num_steps).state, 2).reshape(num_series, num_steps, -1)
    x, y = (to_host(cast(part, float_dtype())) for part in (states, series))
    sound = np.isfinite(x).all(axis=(1, 2)) & np.isfinite(y).reshape(len(y), -1).all(axis=1)
    x, y = x[sound], y[sound]  # `simulate` has counted the others
    require_room(max(counts), x[0].size, None)
    against, exact = _reference(checked, y, x.shape[1:], reference)
    if exact is not None:
        exact = exact._replace(mean=turned_to(exact.mean, x, angles(checked, num_steps).state))
    rows = []
    with progress_bar(len(named) * len(counts), "Study", progress) as bar:
        for (label, method), own_key in zip(named.items(), keys, strict=True):
            found = _try(
                own_key, checked, method, counts, x, y, exact, Devices.of(mesh), bar.update
            )
            rows += [
                {"method": label, "num_draws": n} | row
                for n, row in zip(counts, found, strict=True)
            ]
    return Study(pd.DataFrame(rows, columns=_COLUMNS), against or _TRUTH)


def _reference(
    model: Model, y: np.ndarray, shape: Any, given: Callable | None
) -> tuple[str | None, _SeriesMoments | None]:
    """A grid that cannot resolve some series is no reference, unless the user chose it."""

    def moments(smoother: Callable) -> _SeriesMoments:
        each = [reference_moments(smoother(model, series), shape) for series in y]
        return _SeriesMoments(*map(np.stack, zip(*each, strict=True)))

    if given is not None:
        return "the given smoother", moments(given)
    with warnings.catch_warnings(action="error", category=ReliabilityWarning):
        try:
            name, smoother, _ = exact_smoother(model, y[0])
            return name, None if smoother is None else moments(smoother)
        except (ReliabilityWarning, ValueError):
            return None, None


def _try(
    key: Array,
    model: Model,
    method: Any,
    counts: list[int],
    x: np.ndarray,
    y: np.ndarray,
    exact: _SeriesMoments | None,
    devices: Devices,
    tick: Callable,
) -> list[dict]:
    """One method's rows."""
    (fit_key, key), fit_seconds, rows = jax.random.split(key), 0.0, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReliabilityWarning)
        try:
            require_service(method, SMOOTH)
            if method.offers("fit_ahead"):  # the study itself measures the fit's error
                scope = {"num_steps": y.shape[1], "mesh": devices.mesh, "measure_error": False}
                method, fit_seconds = timed(lambda: method.fit_ahead(fit_key, model, **scope))
            if method.for_one_series:
                raise UnsupportedModelError("It was fitted for one series. Fit it with num_steps=.")
            for count in counts:
                drawn, seconds = _draw_all(
                    jax.random.fold_in(key, count), model, method, count, x, y, devices
                )
                rows.append(_scores(drawn, x, exact) | seconds | {"fit_seconds": fit_seconds})
                tick()
        except ValueError as error:
            verdict = "Does not apply" if isinstance(error, UnsupportedModelError) else "Failed"
            return [{"note": f"{verdict}. {error}"}] * len(counts)
    notes = dict.fromkeys(str(w.message) for w in caught if w.category is ReliabilityWarning)
    for note in notes:
        warn(note)
    return [row | {"note": " ".join(notes)} for row in rows]


def _draw_all(
    key: Array,
    model: Model,
    method: Any,
    count: int,
    x: np.ndarray,
    y: np.ndarray,
    devices: Devices,
) -> tuple[_SeriesMoments, dict[str, float]]:
    """A CPU takes a series a core: under vmap a particle filter would resample at every step."""
    wide = max(_BATCH_NUMBERS // (count * x[0].size), 1)
    size = devices.round_up(1 if on_cpu() else min(wide, len(y)))
    options, fitted = split_for_jit(method)
    program = jax.jit(functools.partial(_batch, options, count))
    fitted = jax.device_put(fitted) if devices.mesh is None else fitted

    def batch(first: int) -> _SeriesMoments:
        rows = np.minimum(first + np.arange(size), len(y) - 1)
        return jax.tree.map(to_host, program(key, model, fitted, (rows, x[rows], y[rows]), devices))

    cold, warm = (timed(lambda: batch(0))[1] for _ in range(2))
    parts, seconds = timed(lambda: list(map_tasks(batch, range(0, len(y), size), devices)))
    drawn = jax.tree.map(lambda *arrays: np.concatenate(arrays)[: len(y)].astype(float), *parts)
    return drawn, {"compile_seconds": max(cold - warm, 0.0), "draw_seconds": seconds}


@full_precision
def _batch(
    options: Any, count: int, key: Array, model: Model, fitted: Any, series: tuple, devices: Devices
) -> _SeriesMoments:
    def one(i: Array, x: Array, y: Array) -> _SeriesMoments:
        draw_key, tie_key = jax.random.split(jax.random.fold_in(key, i))
        method = options if fitted is None else fitted
        paths = flattened(method.draw(draw_key, model, y, count))
        paths = paths.replace(states=cast(paths.states, x.dtype).reshape(count, *x.shape))
        if circular := angles(model, len(y)).state:  # on the turn that holds the true state
            paths = paths.replace(states=about_direction(paths.states, paths.weights, circular))
            turns = turned_to(mean := paths.mean(), x, circular) - mean
            paths = paths.replace(states=paths.states + turns[None])
        mean, tie = paths.mean(), jax.random.uniform(tie_key, x.shape)
        variance, rank = paths.mean(
            lambda path: ((path - mean) ** 2, (path < x) + tie * (path == x))
        )
        return _SeriesMoments(mean, jnp.sqrt(variance), rank)

    if len(series[0]) == 1:
        return jax.tree.map(lambda a: a[None], one(*(part[0] for part in series)))
    return devices.split(jax.vmap(one)(*devices.split(series)))


def _scores(drawn: _SeriesMoments, x: np.ndarray, exact: _SeriesMoments | None) -> dict[str, float]:
    sound = np.isfinite(drawn.mean).all(axis=(1, 2))
    if sound.sum() < 2:
        raise ValueError("Its draws are not finite. Call xj.smooth on one series to see the cause.")
    if not sound.all():
        warn(f"Draws for {np.sum(~sound)} of {len(sound)} series failed, and are left out.")
    (mean, sd, rank), x = jax.tree.map(lambda a: a[sound], drawn), x[sound]
    with np.errstate(divide="ignore", invalid="ignore"):
        if exact is None:
            unit = x.std(axis=(0, 1), keepdims=True)
            errors = (mean - x) / np.where(unit > 0, unit, np.nan)
            ratios = np.sqrt(np.mean(sd**2, axis=(0, 1)) / np.mean((mean - x) ** 2, axis=(0, 1)))
        else:
            errors, ratios = (mean - exact.mean[sound]) / exact.sd[sound], sd / exact.sd[sound]
        squares = np.nanmean(errors**2, axis=(1, 2))
        error, spread = np.sqrt(squares.mean()), np.sqrt(np.nanmean(np.log(ratios) ** 2))
    covered = np.mean(np.abs(rank - 0.5) < _BAND / 2, axis=(1, 2))
    square_se, coverage_se = (a.std(ddof=1) / np.sqrt(len(a)) for a in (squares, covered))
    scores = {"error": error, "error_se": square_se / (2 * error) if error else 0.0}
    return scores | {"spread": spread, "coverage": covered.mean(), "coverage_se": coverage_se}

"""`xj.backtest`."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.angles import turned_to
from xmcjax.core.checks import band_levels, check_count, check_key
from xmcjax.core.errors import UnsupportedModelError, one_call
from xmcjax.core.inputs import reads_ahead
from xmcjax.core.marginals import column_panels
from xmcjax.core.model import Model, is_learned, own_model
from xmcjax.core.panels.panel import Panel, naming_unit, unit_models, with_unit_names
from xmcjax.core.panels.verbs import by_unit
from xmcjax.core.series import check_inputs
from xmcjax.core.values.labels import Labels
from xmcjax.methods.choosing import run_verb
from xmcjax.methods.online import Steps, joined
from xmcjax.methods.protocol import FILTER, Method, as_method, serves
from xmcjax.parameters.learned import learn_observation, needs_learning
from xmcjax.plot.predictions import plot_backtest
from xmcjax.runtime.arrays import is_tracing
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.noise import fold_in
from xmcjax.runtime.records import Record
from xmcjax.tasks import scores
from xmcjax.tasks.draws import without_failures
from xmcjax.tasks.forecasting import forecast
from xmcjax.tasks.inputs import find_inputs
from xmcjax.tasks.origins import Forecasts, as_known_at
from xmcjax.tasks.scores import Scores

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS_AT_ONCE = 2**22  # of the draws that are held before they are scored
_SCORES = "crps", "wis", "log_score", "covered"
# A fit for one series, and a filter with no draws, leave each origin to `xj.forecast`.
_ONE_PASS = FILTER._replace(purpose="filter that forecasts", falls_back=False)


class Backtest(Record):
    """Forecasts from each origin, and how they fared.

    Attributes:
        scores: arrays `(origins, horizon, columns)`, as `table` describes them.
        series: y.
        estimates: the model as it was estimated at each refit, by the step of that origin.
        first: the step of the first origin.
        level: the probability of the central interval.
        method: the name of the method that ran.
        approximate: whether the forecasts rest on a learned density, an ensemble or a fit.
    """

    scores: Scores
    series: Array
    estimates: dict[int, Model]
    first: int = struct.field(pytree_node=False)
    level: float = struct.field(pytree_node=False)
    labels: Labels = struct.field(pytree_node=False)
    method: str = struct.field(pytree_node=False)
    approximate: bool = struct.field(pytree_node=False)

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each `origin`, `horizon` and `column`.

        It has the `date` that was forecast and its `actual` value; the forecast's `mean` and `sd`,
        and the `lower` and `upper` end of its central interval; and the scores. `crps` and `wis`
        are losses in the unit of y. `log_score` is the log density, so higher is better. `covered`
        is 1 inside the interval and 0 outside it.
        """
        import pandas as pd

        origin, ahead, column = np.indices(self.scores.mean.shape).reshape(3, -1)
        index = pd.RangeIndex(len(self.series)) if self.labels.index is None else self.labels.index
        index, target = index.to_flat_index(), self.first + origin + ahead + 1
        keys = {"origin": index[self.first + origin], "horizon": ahead + 1}
        keys |= {"column": np.array(self._columns())[column], "date": index[target]}
        actual = np.reshape(self.series, (len(self.series), -1))[target, column]
        values = {name: np.ravel(array) for name, array in self.scores._asdict().items()}
        return pd.DataFrame(keys | {"actual": actual} | values)

    def summary(self) -> "pd.DataFrame":
        """The mean of each score over the origins, and the root mean squared error of the mean.

        Returns:
            A frame with a row for each column of y and each horizon.
        """
        table = self.table.assign(rmse=(self.table["actual"] - self.table["mean"]) ** 2)
        means = table.groupby(["column", "horizon"], sort=False)[[*_SCORES, "rmse"]].mean()
        return means.assign(rmse=means["rmse"] ** 0.5).reindex(self._columns(), level="column")

    def plot(self, column: Any = None, *, horizon: int | None = None, ax: Any = None) -> Any:
        """Plot y beside the forecasts of one horizon, and mark the values that they missed.

        Args:
            column: the names or positions of those that get a panel; by default the first six.
            horizon: how many steps before its date each forecast was made; by default the most.
            ax: axes to draw one panel into.

        Returns:
            The axes, or an array of them for several panels.
        """
        most, shown = self.scores.mean.shape[1], column_panels(column, self._columns(), ax)
        if (horizon := most if horizon is None else check_count("horizon", horizon)) > most:
            raise ValueError(f"This backtest has horizons up to {most}; got {horizon}.")
        bands = np.stack([self.scores.lower, self.scores.mean, self.scores.upper])
        return plot_backtest(
            bands[:, :, horizon - 1][..., shown],
            np.reshape(self.series, (len(self.series), -1))[:, shown],
            first=self.first + horizon,
            horizon=horizon,
            levels=band_levels(self.level),
            names=[self._columns()[i] for i in shown],
            index=self.labels.index,
            ax=ax,
        )

    def __repr__(self) -> str:
        note = ", approximate" * self.approximate
        return (
            f"Backtest({len(self.scores.mean)} origins, by {self.method}{note})\n{self.summary()}"
        )

    def _columns(self) -> tuple[str, ...]:
        return self.labels.of_columns(self.series[0].size).elements


@one_call
def backtest(
    key: Array,
    model: Model,
    y: Any,
    *,
    start: Any,
    horizon: int = 1,
    level: float = 0.8,
    num_draws: int = 1000,
    known: Sequence[str] | None = None,
    free: Any = None,
    refit_every: int | None = None,
    method: Any = None,
) -> Backtest:
    """Forecast y from each of its steps in turn, with nothing that came later, and score that.

    Args:
        key: a JAX random key.
        model: a state space model.
        y: the series, in which NaN means missing; or an `xj.Panel`, whose fields in `free` are
            estimated from all its series up to each date.
        start: the last date that the first forecast sees; its step, if y has no index. The last
            origin is `horizon` steps before the end of y.
        horizon: each origin forecasts from one up to this many steps ahead.
        level: the probability of the central interval that `covered` refers to.
        num_draws: of each forecast. `Kalman` needs none.
        known: the inputs that are known in advance, such as a calendar. Any other is held at its
            last value at the origin.
        free: the fields that `xj.estimate` estimates at the first origin, from y up to there.
        refit_every: estimate again after this many origins.
        method: any method of `xj.forecast`. One that filters gives all origins in one pass.

    Returns:
        The `table` of forecasts and scores, with its `summary()` and `plot()`. For a panel,
        one for each series that has an origin.
    """
    check_key(key)
    if is_tracing():
        raise TypeError("xj.backtest scores on the host. Call it outside jit and vmap.")
    horizon, count = check_count("horizon", horizon), check_count("num_draws", num_draws, 2)
    model, band = own_model(model), band_levels(level)  # a learned density has seen all of y
    every = None if refit_every is None else check_count("refit_every", refit_every)
    panel = y if isinstance(y, Panel) else None
    model, names = with_unit_names(model, y), [None] if panel is None else panel._names()

    def of_units(model: Model) -> list[Model]:
        return [model] if panel is None else unit_models(model, names)

    def naming(i: int) -> Any:
        return contextlib.nullcontext() if panel is None else naming_unit(names[i])

    experiments, series = [], [y] if panel is None else [one for _, one in panel._items()]
    for i, (own, one) in enumerate(zip(of_units(model), series, strict=True)):
        with naming(i):
            checked, values, labels = check_inputs(own, one)
            unknown = _unknown_inputs(checked, len(values), known)
        known = known if known is not None or not unknown else ()  # one warning serves all units
        experiments.append(_Experiment(values, labels, horizon, count, band, unknown))
    numbers = 4 * count * horizon * values[0].size
    require_memory(numbers, f"{count:,} draws of {horizon:,} steps", "Lower num_draws or horizon.")
    clock, places = _common_clock(experiments)
    length = max(int(own[-1]) for own in places) + 1
    first, stop = _first_origin(start, clock, length, horizon), length - horizon
    parts: list[list] = [[] for _ in names]
    estimates: list[dict] = [{} for _ in names]
    for origin in range(first, stop, every or stop):
        if refits := free is not None or every is not None:
            from xmcjax.parameters.estimate import estimate  # here, since it is large

            seen = [
                e.up_to(int(np.sum(p <= origin)) - 1)
                for e, p in zip(experiments, places, strict=True)
            ]
            data = seen[0] if panel is None else Panel(panel._like(seen))
            model = own_model(estimate(fold_in(key, origin), model, data, free=free).model)
        for i, (own, experiment) in enumerate(zip(of_units(model), experiments, strict=True)):
            steps = np.searchsorted(places[i][:-horizon], [origin, origin + (every or stop)])
            if origins := range(*steps.tolist()):
                own_key = key if panel is None else fold_in(key, stop + i)
                with naming(i):
                    parts[i].append((origins[0], *experiment.run(own_key, own, method, origins)))
                estimates[i] |= {origins[0]: own} if refits else {}
    results = {}
    for name, experiment, runs, fits in zip(names, experiments, parts, estimates, strict=True):
        if runs:  # a unit that ends too early has no origin
            firsts, found, methods, approximate = zip(*runs, strict=True)
            results[name] = Backtest(
                _joined(found), experiment.y, fits, firsts[0],
                level, experiment.labels, " and ".join(dict.fromkeys(methods)), any(approximate),
            )  # fmt: skip
    if panel is None:
        return results[None]
    if not results:
        raise ValueError(f"No series of the panel has an origin for a horizon of {horizon}.")
    return by_unit(panel if len(results) == len(panel) else Panel(results), results.values())


def _common_clock(experiments: list["_Experiment"]) -> tuple[Labels, list[np.ndarray]]:
    """The dates of all the series together, and where the steps of each stand among them."""
    indices = [experiment.labels.index for experiment in experiments]
    if len(indices) == 1 or all(index is None for index in indices):
        return experiments[0].labels, [np.arange(len(own.y)) for own in experiments]
    if any(index is None or index.dtype.kind != indices[0].dtype.kind for index in indices):
        raise ValueError(
            "A backtest of a panel needs one clock. Give all its series dates of one kind, or none."
        )
    clock = indices[0].append(indices[1:]).unique().sort_values()
    return Labels(clock), [clock.get_indexer(index) for index in indices]


def _first_origin(start: Any, labels: Labels, length: int, horizon: int) -> int:
    if length <= horizon:
        raise ValueError(
            f"y has {length} steps, which leaves no origin for a horizon of {horizon}."
        )
    index, last = labels.index, length - horizon - 1
    try:
        first = (
            check_count("start", start, 0) if index is None else index.slice_locs(end=start)[1] - 1
        )
    except (KeyError, TypeError, ValueError):
        first = -1
    if not 0 <= first <= last:
        ends = (0, last) if index is None else index.to_flat_index()[[0, last]].astype(str)
        raise ValueError(
            f"start must be {'a step' if index is None else 'a label'} of y from {ends[0]} to "
            f"{ends[1]}, the last origin that a horizon of {horizon} leaves; got {start!r}."
        )
    return int(first)


def _unknown_inputs(model: Any, length: int, known: Sequence[str] | None) -> tuple[str, ...]:
    inputs, owner = find_inputs(model, length), type(model).__name__
    names = [known] if isinstance(known, str) else list(known or ())
    if absent := [name for name in names if name not in vars(model)]:
        listed = f"Its inputs are {', '.join(inputs)}." if inputs else "It has no inputs."
        raise ValueError(f"known= names {absent[0]!r}, which is no field of {owner}. {listed}")
    unknown = tuple(name for name in inputs if name not in names)
    if early := [name for name in unknown if reads_ahead(model, name, length - 1)]:
        raise ValueError(
            f"{owner} reads {early[0]} ahead of its step, so a forecast would see later data. "
            f"Shift that input, or pass known={early} if it is known in advance."
        )
    if unknown and known is None:
        warnings.warn(
            f"No forecast may see later data, so each holds {' and '.join(unknown)} at the last "
            f"value that {owner} has at its origin. Pass known={list(unknown)} if that is known in "
            "advance, as a calendar is; or known=[] if it is not.",
            stacklevel=5,
        )
    return unknown


@dataclasses.dataclass(frozen=True)
class _Experiment:
    """What all origins share."""

    y: Array
    labels: Labels
    horizon: int
    count: int
    band: tuple[float, float]
    unknown: tuple[str, ...]

    def up_to(self, origin: int, *, padded: bool = False) -> Any:
        """y as it stood at an origin, with its labels; if `padded`, with gaps after it."""
        seen = np.array(self.y if padded else self.y[: origin + 1])
        seen[origin + 1 :] = np.nan
        if self.labels.index is None:
            return seen
        labels = dataclasses.replace(self.labels, index=self.labels.index[: len(seen)])
        return labels.on(seen if seen.ndim == 1 else seen.reshape(len(seen), self.y[0].size))

    def run(
        self, key: Array, given: Model, method: Any, origins: range
    ) -> tuple[Scores, str, bool]:
        """The scores, the name of the method, and whether it is approximate."""
        # What is set up or fitted from y, such as a default start, sees only the first origin's.
        model, seen, _ = check_inputs(given, self.up_to(origins[0], padded=True))
        if method is None or serves(as_method(method), _ONE_PASS):
            run = functools.partial(self._in_one_pass, key, model, seen, origins, method is None)
            try:
                chosen, (found, approximate) = run_verb(_ONE_PASS, method, model, [seen], run)
                return found, chosen.name, approximate
            except UnsupportedModelError:  # `xj.forecast` takes more, or says why not
                pass
        parts, names, approximate = [], list[str](), False
        for t in origins:
            options = {"horizon": self.horizon, "num_draws": self.count, "method": method}
            known = as_known_at(model, self.unknown, t)
            drawn = forecast(fold_in(key, t), known, self.up_to(t), **options)
            draws = np.asarray(drawn.observations).reshape(self.count, 1, self.horizon, -1)
            parts.append(self._of_draws(np.moveaxis(draws, 0, -1), range(t, t + 1)))
            names, approximate = [*names, drawn.method], approximate or drawn.approximate
        return _joined(parts), " and ".join(dict.fromkeys(names)), approximate

    def _in_one_pass(
        self, key: Array, model: Any, seen: Array, origins: range, learns: bool, method: Method
    ) -> tuple[Scores, bool]:
        if not method.forecasts_online(model):
            raise UnsupportedModelError(f"{method.name} gives no forecasts from its filter.")
        if learns and method.weighs_particles and needs_learning(model, self.y):
            if self.unknown:
                raise UnsupportedModelError("One density for all steps would see later inputs.")
            model = learn_observation(key, model, seen, {}, self.labels)
        source = method.online_filter(key, model, seen, ())
        count = 0 if source.is_normal else self.count
        more = Forecasts(np.int32(origins[0]), self.unknown, self.horizon, count, self.y[0].size)  # type: ignore[arg-type]
        size, state = max(_NUMBERS_AT_ONCE // more.numbers, 1), source.start(model, seen)
        parts, reports = [], list[Steps]()
        for first in range(0, origins.stop, size):
            stop = min(first + size, origins.stop)
            state, steps = source.advance(key, model, state, self.y, first, stop, more)
            reports.append({n: a for n, a in steps.items() if not n.startswith("forecast")})
            if not np.isfinite(steps["log_term"]).all():
                break  # and the check names the cause
            if own := range(max(first, origins[0]), stop):
                last = {name: values[-len(own) :] for name, values in steps.items()}
                parts.append(self._score(type(model).__name__, own, last))
        source.check(model, joined(reports), self.labels, origins[0] + 1)
        return _joined(parts), source.approximate or is_learned(model)

    def _score(self, name: str, origins: range, steps: Steps) -> Scores:
        if "forecast_mean" in steps:
            moments = (
                np.asarray(steps[f"forecast_{part}"], float) for part in ("mean", "variance")
            )
            return scores.of_normals(*moments, self._actual(origins), self.band)  # type: ignore[call-arg, arg-type]
        draws = np.moveaxis(steps["forecast_draws"], -1, 0)
        flat = draws.reshape(self.count, -1, draws.shape[-1])
        draws = without_failures(f"In the backtest, {name}", flat, flat)[1].reshape(draws.shape)
        density = steps.get("forecast_log_density"), steps.get("forecast_is_rough")
        return self._of_draws(np.moveaxis(np.asarray(draws), 0, -1), origins, *density)

    def _of_draws(self, draws: np.ndarray, origins: range, *density: Any) -> Scores:
        actual = self._actual(origins)
        if angles := self.labels.column_angles:  # on the turn around the mean direction
            centre = np.angle(np.exp(1j * draws).sum(axis=-1))
            draws = np.moveaxis(turned_to(np.moveaxis(draws, -1, 0), centre, angles), 0, -1)
            actual = turned_to(actual, centre, angles)
        return scores.of_draws(draws, actual, self.band, *density)

    def _actual(self, origins: range) -> np.ndarray:
        targets = np.add.outer(np.arange(origins.start, origins.stop), 1 + np.arange(self.horizon))
        return np.asarray(self.y, float).reshape(len(self.y), -1)[targets]


def _joined(parts: Sequence[Scores]) -> Scores:
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))

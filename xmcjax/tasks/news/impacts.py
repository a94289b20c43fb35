"""`xj.news`, and its result."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from flax import struct

from xmcjax.core.checks import check_count
from xmcjax.core.errors import UnsupportedModelError, one_call
from xmcjax.core.model import Model
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.methods.kalman.forms import require_linear
from xmcjax.plot.news import plot_news
from xmcjax.runtime.arrays import is_concrete
from xmcjax.runtime.devices import widest_floats
from xmcjax.runtime.records import Record
from xmcjax.tasks.news.vintages import align_vintages, find_step
from xmcjax.tasks.news.weights import project

if TYPE_CHECKING:
    import pandas as pd

KINDS = "release", "revision", "withdrawal"


class News(Record):
    """How new data moved a nowcast. The impacts in `table` add up to `after` − `before`.

    Attributes:
        before, after: the nowcast from each vintage.
        target, date: what it is of.
    """

    before: float
    after: float
    _cells: np.ndarray  # for each row: its step, its column and its kind
    _numbers: np.ndarray  # its forecast, actual value and weight
    target: str = struct.field(pytree_node=False)
    date: Any = struct.field(pytree_node=False)
    labels: Labels = struct.field(pytree_node=False)

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each value that changed, by date and series.

        `impact` is `weight` × (`actual` − `forecast`). For a release, `forecast` is what the model
        expected of the earlier data, as revised. For a revision, it is the earlier value. For a
        withdrawal it is that too, and `actual` is what the model expects in its place.
        """
        import pandas as pd

        (steps, columns, kinds), (forecast, actual, weight) = self._cells.T, self._numbers.T
        dates = steps if self.labels.index is None else self.labels.index.to_flat_index()[steps]
        series = np.array(self.labels.elements)[columns]
        cells = {"kind": np.array(KINDS)[kinds], "forecast": forecast, "actual": actual}
        cells |= {"weight": weight, "impact": weight * (actual - forecast)}
        index = pd.MultiIndex.from_arrays([dates, series], names=["date", "series"])
        return pd.DataFrame(cells, index)

    def plot(self, *, max_series: int = 12, ax: Any = None) -> Any:
        """Plot the way from the earlier nowcast to the later one, with a bar for each series.

        Args:
            max_series: how many bars at most; the smallest impacts share the last one.
            ax: axes to draw into.

        Returns:
            The axes.
        """
        count = check_count("max_series", max_series)
        impacts = self.table.groupby(["series", "kind"])["impact"].sum()
        impacts = impacts.iloc[np.argsort(-impacts.abs().to_numpy(), kind="stable")]
        bars = [(name, kind, impact) for (name, kind), impact in impacts.items()]
        if len(bars) > count:
            rest = impacts.iloc[count - 1 :]
            bars[count - 1 :] = [(f"{len(rest)} others", "", rest.sum())]
        return plot_news(self.before, bars, name=self._name(), ax=ax)

    def __repr__(self) -> str:
        if not isinstance(self._cells, np.ndarray):
            return "News(traced)"
        table = self.table if len(self._cells) else "The vintages are the same."
        return f"{self._name()}: from {self.before:.6g} to {self.after:.6g}\n{table}"

    def _name(self) -> str:
        return f"{self.target} at {str(self.date).removesuffix(' 00:00:00')}"


@one_call
def news(model: Model, before: Any, after: Any, *, target: Any = None, date: Any = None) -> News:
    """Split the change in a nowcast among the values that were released or revised.

    Revisions count first, on the values that both vintages hold. Releases then count together, each
    by its surprise (Bańbura and Modugno, 2014). The model's parameters stay as they are.

    Args:
        model: a linear Gaussian model.
        before, after: two vintages of y, in which NaN means missing. Those from pandas are matched
            by their labels; arrays must start at the same step.
        target: the name or position of a column of y, or the name of an element of the state. A
            single series needs none.
        date: a label of the rows, or a step if they have none; by default the last. It may lie
            after the data. A longer period, such as "2017Q1" among months, means its last step.

    Returns:
        The nowcasts `before` and `after`, the `table` of impacts, and `plot()`.
    """
    if not is_concrete(model, before, after):
        raise TypeError("xj.news cannot run under jit, vmap or grad. Call it in a plain loop.")
    # An impact is a small difference of large values.
    with widest_floats():
        before, after = align_vintages(before, after)
        _, new, labels = check_inputs(model, after)
        step, date = (len(new) - 1, None) if date is None else find_step(date, labels, len(new))
        horizon = max(step + 1 - len(new), 0)
        checked, new, _ = check_inputs(model, after, horizon)
        old = check_inputs(model, before, horizon)[1]
        _require_linear_in_y(checked, new)
        columns = labels.of_columns(new[0].size)
        states = labels.state_names(state_spec(checked, len(new)).size)
        name, element = _find_target(target, columns.elements, states)
        parts = _decompose(checked, old, new, step, element)
    if date is None:
        date = step if labels.index is None else labels.index[step]
    return News(*parts, name, date, columns)


def _decompose(
    model: Any, old: Any, new: Any, step: int, element: int
) -> tuple[float, float, np.ndarray, np.ndarray]:
    """Withdraw values, then revise those that stay, then release the new ones."""
    old, new = old.reshape(len(old), -1), new.reshape(len(new), -1)
    had, has = ~np.isnan(old), ~np.isnan(new)
    vintages = old, np.where(has, old, np.nan), np.where(had, new, np.nan), new
    found = [project(model, old, step, element)]
    for earlier, y in itertools.pairwise(vintages):
        same = np.array_equal(earlier, y, equal_nan=True)
        found.append(found[-1] if same else project(model, y, step, element))
    first, kept, revised, last = found
    kinds = [has & ~had, had & has & (old != new), had & ~has]
    forecast, actual = np.where(had, old, revised.expected), np.where(has, new, kept.expected)
    weight = np.select(kinds, [last.weights, revised.weights, first.weights])
    changed = np.any(kinds, axis=0)
    cells = np.column_stack([np.argwhere(changed), np.argmax(kinds, axis=0)[changed]])
    return first.nowcast, last.nowcast, cells, np.stack([forecast, actual, weight], -1)[changed]


def _require_linear_in_y(model: Any, y: Any) -> None:
    require_linear(model, y)
    if getattr(model.linear_form(), "has_intercepts", False):
        raise UnsupportedModelError(
            f"The intercepts of this {type(model).__name__} may be any function of y, so its "
            "values have no fixed weights. Write them as transition_feedback or "
            "observation_feedback."
        )


def _find_target(target: Any, columns: tuple[str, ...], states: list[str]) -> tuple[str, int]:
    """Its name, and its position in the state; or for a column, its position from the end."""
    if target is None and len(columns) == 1:
        target = 0
    if str(target) in columns:
        target = columns.index(str(target))
    if isinstance(target, int | np.integer) and 0 <= target < len(columns):
        return columns[target], int(target) - len(columns)
    if isinstance(target, str) and target in states:
        return target, states.index(target)
    others = ", ".join(name for name in states if name not in columns)
    raise ValueError(
        f"target must be a column of y or an element of the state; got {target!r}. The columns are "
        f"{', '.join(columns)}. The state has {others}."
    )

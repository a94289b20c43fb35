"""Several independent series that share a model's parameters."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import M
from xmcjax.core.errors import holding_warnings
from xmcjax.core.series import as_series, check_inputs, in_order
from xmcjax.core.values.labels import Labels, names_of
from xmcjax.methods.protocol import Method
from xmcjax.runtime.arrays import is_tracing
from xmcjax.runtime.pytrees import take
from xmcjax.runtime.records import Record


class Panel:
    """Independent series that share parameters, for `xj.estimate` and `xj.sample_posterior`.

    Each has a hidden path of its own, which starts from the initial law at its own step 0. A dated
    input of the model is matched to the dates of each.

    Args:
        series: a list of series of any lengths, or a dict from names to them.
    """

    def __init__(self, series: Iterable[Any] | Mapping[Any, Any]) -> None:
        if hasattr(series, "to_numpy") or not isinstance(series, Iterable):
            raise TypeError(
                f"xj.Panel takes a list or a dict of series; got a {type(series).__name__}. To "
                "make each column of a frame a series, pass dict(frame.items())."
            )
        self.series = dict(series) if isinstance(series, Mapping) else list(series)
        if not self.series:
            raise ValueError("xj.Panel got no series. Pass at least one.")

    def __len__(self) -> int:
        return len(self.series)

    def __repr__(self) -> str:
        return f"Panel(of {len(self)} series)"

    def _items(self) -> list[tuple[Any, Any]]:
        named = isinstance(self.series, dict)
        return list(self.series.items() if named else enumerate(self.series))  # type: ignore[union-attr]

    def _like(self, values: Iterable[Any]) -> Any:
        """One value for each series, in a list or a dict as they are."""
        named = isinstance(self.series, dict)
        return dict(zip(self.series, values, strict=True)) if named else list(values)


class Stack(Record):
    """Checked series `(K, T, ...)`, with missing steps after the shorter ones.

    `inputs` are the model's fields that differ between the series, stacked likewise.
    """

    y: Any
    lengths: np.ndarray
    inputs: dict[str, Any]

    @classmethod
    def of(cls, data: "Array | Stack") -> "Stack":
        return data if isinstance(data, Stack) else cls(data[None], np.array([len(data)]), {})

    def model_of(self, model: M, series: Any) -> M:
        """The model as one of the series has it."""
        return model.replace(**take(jax.tree.map(jnp.asarray, self.inputs), series))

    def map(
        self, function: Callable, key: Array, model: Any, *own: Any, at_once: bool = True
    ) -> Any:
        """Stack `function(key, model, y, length, *own)` over the series, each with its own key."""
        y, lengths = jnp.asarray(self.y), jnp.asarray(self.lengths)

        def one(i: Array) -> Any:
            return function(
                jax.random.fold_in(key, i),
                self.model_of(model, i),
                y[i],
                lengths[i],
                *take(jax.tree.map(jnp.asarray, own), i),
            )

        every = jnp.arange(len(y))
        return jax.vmap(one)(every) if at_once else jax.lax.map(one, every)


def log_likelihood_of(method: Any, key: Array, model: Any, data: Any) -> Array:
    """`method.log_likelihood`, of one series or added over a `Stack`."""
    if not isinstance(data, Stack):
        return method.log_likelihood(key, model, data)
    if is_tracing():
        return data.map(lambda *given: method.log_likelihood(*given[:3]), key, model).sum()
    # One at a time, a series can name its fault.
    keys = (jax.random.fold_in(key, i) for i in range(len(data.y)))
    models = (data.model_of(model, i) for i in range(len(data.y)))
    return sum(map(method.log_likelihood, keys, models, data.y))  # type: ignore[return-value]


def check_data(model: M, y: Any, free: Iterable[str] = ()) -> tuple[M, Any, list[Labels]]:
    """As `check_inputs`, but a `Panel` becomes a `Stack`. There are labels for each series."""
    if hasattr(model, "_with_fixed_start"):
        model = model._with_fixed_start(free)
    if not isinstance(y, Panel):
        model, values, labels = check_inputs(model, y)
        return model, values, [labels]
    checked: list[tuple] = []
    for name, series in y._items():
        try:
            own, values, labels = check_inputs(model, series)
            first = names_of(checked[0][2].names) if checked else ()
            checked.append((own, *in_order(values, labels, first, "the first series")))
        except ValueError as error:
            raise type(error)(f"In series {name!r} of the panel: {error}") from error
    models, series, all_labels = zip(*checked, strict=True)
    lengths, inputs = np.array([len(values) for values in series]), {}
    for name in vars(models[0]):
        fields = [getattr(own, name) for own in models]
        if any(_differ(field, fields[0]) for field in fields[1:]):
            inputs[name] = jax.tree.map(lambda *arrays: _padded(arrays, mode="edge"), *fields)
    if both := sorted(inputs.keys() & set(free)):
        raise ValueError(f"{both[0]} is an input on each series' own dates, so it cannot be free.")
    stack = Stack(_padded(series, constant_values=np.nan), lengths, inputs)
    return models[lengths.argmax()], stack, list(all_labels)


def without_empty(y: Any) -> Any:
    """A panel without the series that hold no value, and so add nothing to a likelihood."""
    if not isinstance(y, Panel):
        return y
    if not (kept := {name: series for name, series in y._items() if not _is_empty(series)}):
        raise ValueError("Every value of y is missing, so there is nothing to estimate from.")
    return y if len(kept) == len(y) else Panel(kept)


def aligned(y: Any, method: Method | None) -> Any:
    """The user's series, or each of a panel, with its columns in the order that a fit expects."""
    if method is None:
        return y
    if isinstance(y, Panel):
        return Panel(y._like(method.align(series) for _, series in y._items()))
    return method.align(y)


def each_series(data: Any) -> list[Array]:
    """Those of a checked series or a `Stack`, with the longest first."""
    stack = Stack.of(data)
    return [stack.y[i] for i in np.argsort(-stack.lengths, kind="stable")]


def longest(data: Any) -> Any:
    """The series that the checked model goes with."""
    return data.y[np.argmax(data.lengths)] if isinstance(data, Stack) else data


def each_paths(paths: Any) -> list[Any]:
    """A posterior's paths as a list: of one series, of each of a panel, or none."""
    if isinstance(paths, dict | list):
        return list(paths.values() if isinstance(paths, dict) else paths)
    return [] if paths is None else [paths]


def observed_steps(y: Any) -> np.ndarray:
    """Whether each step of a series holds a value."""
    return ~np.isnan(y).reshape(len(y), -1).all(axis=1)


def _is_empty(series: Any) -> bool:
    try:
        with holding_warnings():
            return not np.size(series) or not observed_steps(as_series(series)[0]).any()
    except ValueError:  # `check_data` names the series and its fault
        return False


def _differ(first: Any, second: Any) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return not all(a is b or np.array_equal(a, b) for a, b in pairs)


def _padded(arrays: Any, **how: Any) -> np.ndarray:
    if not all(map(np.ndim, arrays)):  # such as a default start, which suits each series
        return np.stack(np.broadcast_arrays(*arrays))
    size = max(map(len, arrays))
    return np.stack(
        [np.pad(a, [(0, size - len(a))] + [(0, 0)] * (a.ndim - 1), **how) for a in arrays]
    )

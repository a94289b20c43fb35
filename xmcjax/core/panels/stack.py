"""A checked panel as arrays, in groups of similar lengths."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.checks import M
from xmcjax.core.model import per_unit_fields
from xmcjax.core.panels.panel import Panel, naming_unit, unit_models
from xmcjax.core.series import check_inputs, in_order
from xmcjax.core.values.labels import Labels, names_of
from xmcjax.runtime.arrays import is_concrete, is_tracing
from xmcjax.runtime.pytrees import take
from xmcjax.runtime.records import Record

# Each group is compiled apart, so one more must spare this share of the real steps, and so many.
_GROUP_SHARE, _GROUP_STEPS = 0.15, 1000


class Stack(Record):
    """Checked series `(K, T, ...)`, with missing steps after the shorter ones.

    Attributes:
        inputs: the model's fields that differ between the series, stacked likewise.
        groups: how many series run together and for how many steps, from the longest down. It is
            empty if they all do.
        by_unit: the fields for which the model that is passed has a value for each series.
    """

    y: Any
    lengths: np.ndarray
    inputs: dict[str, Any]
    groups: tuple[tuple[int, int], ...] = struct.field(pytree_node=False, default=())
    by_unit: tuple[str, ...] = struct.field(pytree_node=False, default=())

    @classmethod
    def of(cls, data: "Array | Stack") -> "Stack":
        return data if isinstance(data, Stack) else cls(data[None], np.array([len(data)]), {})

    def model_of(self, model: M, series: Any) -> M:
        """The model as one of the series has it."""
        fields = self.inputs | {name: getattr(model, name) for name in self.by_unit}
        if not is_concrete(series):
            fields = jax.tree.map(jnp.asarray, fields)
        return model.replace(**take(fields, series))

    def parts(self) -> list[tuple[Any, int]]:
        """The positions of the series in each group, and its number of steps."""
        if not self.groups:
            return [(np.arange(len(self.y)), self.y.shape[1])]
        xp: Any = np if is_concrete(self.lengths) else jnp
        order, (counts, steps) = xp.argsort(-self.lengths, stable=True), np.transpose(self.groups)
        rows = xp.split(order, np.cumsum(counts)[:-1])
        return list(zip(rows, [self.y.shape[1], *steps[1:].tolist()], strict=True))

    def each(self) -> list[Array]:
        """The series, each with the steps of its group, so that few programs serve them all."""
        steps = {int(i): size for rows, size in self.parts() for i in rows}
        return [self.y[i, : steps[i]] for i in range(len(self.y))]

    def map_groups(
        self, function: Callable, keys: Array, model: Any, *own: Any, extra: Any = None,
        at_once: bool = True,
    ) -> list:  # fmt: skip
        """For each group, `function(key, model, y, length, *own)` stacked over its series.

        `extra` is an earlier result of this, whose rows become one more argument.
        """
        y, lengths, own = jax.tree.map(jnp.asarray, (self.y, self.lengths, own))
        results = []
        for group, (rows, steps) in enumerate(self.parts()):

            def one(given: tuple, steps: int = steps) -> Any:
                i, more = given
                series = y[i][:steps], lengths[i]
                return function(keys[i], self.model_of(model, i), *series, *take(own, i), *more)

            given = jnp.asarray(rows), () if extra is None else (extra[group],)
            results.append(jax.vmap(one)(given) if at_once else jax.lax.map(one, given))
        return results

    def joined(self, results: list) -> Any:
        """Those of `map_groups` in the order of the series, with zeros after a group's steps."""
        if not self.groups:
            return results[0]
        order = jnp.argsort(jnp.concatenate([rows for rows, _ in self.parts()]))

        def join(*arrays: Array) -> Array:
            room = [np.subtract(arrays[0].shape[1:], a.shape[1:]) for a in arrays]
            pads = [[(0, 0), *((0, int(n)) for n in own)] for own in room]
            return jnp.concatenate(list(map(jnp.pad, arrays, pads)))[order]

        return jax.tree.map(join, *results)

    def map(
        self, function: Callable, key: Array, model: Any, *own: Any, extra: Any = None,
        at_once: bool = True,
    ) -> Any:  # fmt: skip
        """Stack `function(key, model, y, length, *own)` over the series, each with its own key."""
        given: tuple = function, self.keys(key), model, *own
        return self.joined(self.map_groups(*given, extra=extra, at_once=at_once))

    def keys(self, key: Array) -> Array:
        """One for each series."""
        return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(self.y)))


def length_groups(lengths: np.ndarray) -> tuple[tuple[int, int], ...]:
    """The counts and lengths of the groups that waste least, with a price on each group."""
    sizes, counts = (a[::-1] for a in np.unique(lengths, return_counts=True))
    before, price = np.append(0, np.cumsum(counts)), max(_GROUP_SHARE * lengths.sum(), _GROUP_STEPS)
    least, firsts = np.zeros(len(sizes) + 1), np.zeros(len(sizes) + 1, int)
    for end in range(1, len(sizes) + 1):  # the cheapest groups for the `end` longest sizes
        costs = least[:end] + price + sizes[:end] * (before[end] - before[:end])
        least[end], firsts[end] = costs.min(), costs.argmin()
    groups, end = list[tuple[int, int]](), len(sizes)
    while end:
        groups.insert(0, (int(before[end] - before[firsts[end]]), int(sizes[firsts[end]])))
        end = firsts[end]
    return tuple(groups) if len(groups) > 1 else ()


def log_likelihood_of(method: Any, key: Array, model: Any, data: Any) -> Array:
    """`method.log_likelihood`, of one series or added over a `Stack`."""
    if not isinstance(data, Stack):
        return method.log_likelihood(key, model, data)
    if is_tracing() or not is_concrete(model, data):
        return data.map(lambda *given: method.log_likelihood(*given[:3]), key, model).sum()
    # One at a time, a series can name its fault.
    keys = (jax.random.fold_in(key, i) for i in range(len(data.y)))
    models = (data.model_of(model, i) for i in range(len(data.y)))
    return sum(map(method.log_likelihood, keys, models, data.each()))  # type: ignore[return-value]


def check_data(model: M, y: Any, free: Iterable[str] = ()) -> tuple[M, Any, list[Labels]]:
    """As `check_inputs`, but a `Panel` becomes a `Stack`. There are labels for each series."""

    def check(model: Any, series: Any) -> tuple[M, Array, Labels]:
        fixed = model._with_fixed_start(free) if hasattr(model, "_with_fixed_start") else model
        return check_inputs(fixed, series)

    if not isinstance(y, Panel):
        model, values, labels = check(model, y)
        return model, values, [labels]
    checked: list[tuple] = []
    for own, (name, series) in zip(unit_models(model, y._names()), y._items(), strict=True):
        with naming_unit(name):
            own, values, labels = check(own, series)
            first = names_of(checked[0][2].names) if checked else ()
            checked.append((own, *in_order(values, labels, first, "the first series")))
    models, series, all_labels = zip(*checked, strict=True)
    lengths, inputs = np.array([len(values) for values in series]), {}
    for name in vars(models[0]):
        fields = [getattr(own, name) for own in models]
        if any(_differ(field, fields[0]) for field in fields[1:]):
            inputs[name] = _stacked(f"{type(model).__name__}.{name}", fields)
    if both := sorted(inputs.keys() & set(free) - set(per_unit_fields(model))):
        raise ValueError(f"{both[0]} is an input on each series' own dates, so it cannot be free.")
    stack = Stack(_padded(series, constant_values=np.nan), lengths, inputs, length_groups(lengths))
    return models[lengths.argmax()], stack, list(all_labels)


def _differ(first: Any, second: Any) -> bool:
    """Traced values may differ, unless they are the same object."""
    leaves = jax.tree.leaves(first), jax.tree.leaves(second)
    return len(leaves[0]) != len(leaves[1]) or not all(
        a is b or (is_concrete(a, b) and np.array_equal(a, b)) for a, b in zip(*leaves, strict=True)
    )


def _stacked(place: str, fields: list) -> Any:
    try:
        return jax.tree.map(lambda *arrays: _padded(arrays, mode="edge"), *fields)
    except (TypeError, ValueError):
        raise ValueError(
            f"{place} has another shape or kind in some units than in others. Give it the same in "
            "all; only its number of steps may differ."
        ) from None


def _padded(arrays: Any, **how: Any) -> np.ndarray:
    xp: Any = np if is_concrete(arrays) else jnp
    if not all(map(np.ndim, arrays)):  # such as a default start, which suits each series
        return xp.stack(xp.broadcast_arrays(*arrays))
    size = max(map(len, arrays))
    return xp.stack(
        [xp.pad(a, [(0, size - len(a))] + [(0, 0)] * (a.ndim - 1), **how) for a in arrays]
    )

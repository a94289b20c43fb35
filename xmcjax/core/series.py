"""Observed series: from what the user passes to a checked array and its labels."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import M, check_digits, check_whole_parts, require_one_unit
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.laws.densities import independent_groups, wrap_angles
from xmcjax.core.matching import check_form_dates, check_on_series, column_order, match_labels
from xmcjax.core.model import draw_observation, observation_law, own_model, sees_y
from xmcjax.core.shapes import inspect_laws, trace
from xmcjax.core.skipped import fill_skipped
from xmcjax.core.values.gaps import find_gap_codes
from xmcjax.core.values.labels import Labels, as_pandas, names_of, to_numbers, unmasked
from xmcjax.core.values.layout import Layout
from xmcjax.core.values.times import check_order
from xmcjax.runtime.arrays import float_dtype, is_concrete
from xmcjax.runtime.devices import to_host

_CLEAR = 2e-4  # a relative change that float32 holds to three digits


def check_inputs(
    model: M, y: Any, horizon: int = 0, *, all_digits: bool = False
) -> tuple[M, Array, Labels]:
    """The checked model, `y` as floats `(T, *observation_shape)`, and the labels of `y`.

    Labels that both have are matched, and periods that y skips become missing steps. `horizon` adds
    more of those at the end, which the inputs must cover. With `all_digits`, a concrete y is
    float64 whatever the precision in use.
    """
    values, labels = as_series(y, all_digits=all_digits)
    require_one_unit(model)
    values, labels = fill_skipped(model, values, labels, horizon)
    model, names = match_labels(model, labels)
    values, labels = in_order(values, labels, names, type(model).__name__)
    length, checked = len(values) + horizon, check_on_series(model, values, horizon)
    if labels.index is not None:
        check_form_dates(checked, labels, length)
    shapes, angles, layouts = trace(checked, length)
    if layouts.observation is not None:
        values, labels = _on_columns(values, labels, layouts.observation, type(model).__name__)
    if layouts.state is not None:
        labels = dataclasses.replace(labels, state=layouts.state)
        check_whole_parts(checked, layouts.state)
    elif hasattr(model, "_state_names"):  # the checked model has lost the names of its inputs
        labels = dataclasses.replace(labels, elements=model._state_names())
    values = conform(values, shapes.observation)
    if sees_y(checked):
        _check_seen_gaps(checked, values, labels)
    if any(angles):
        labels = dataclasses.replace(labels, angles=angles.state, column_angles=angles.observation)
    if len(angles.observation) == shapes.observation.size:
        values = wrap_angles(values)
    if hasattr(model, "_start_for"):
        checked = model._start_for(checked, values)
    if horizon:
        padding = [(0, horizon)] + [(0, 0)] * (values.ndim - 1)
        values = (np if is_concrete(values) else jnp).pad(values, padding, constant_values=np.nan)
    return checked, values, labels


def in_order(values: Array, labels: Labels, names: tuple, owner: str) -> tuple[Array, Labels]:
    """A series with its columns in the order of `names`, if both have names."""
    if (order := column_order(labels.names, names, owner)) is None:
        return values, labels
    return values[:, order], dataclasses.replace(labels, names=names)


def _on_columns(values: Array, labels: Labels, layout: Layout, owner: str) -> tuple[Array, Labels]:
    """For an observation of named parts. Names are matched where each part is one column."""
    if not any(layout.shapes):
        values, labels = in_order(values, labels, layout.names, owner)
    if names_of(labels.names):
        return values, labels
    return values, dataclasses.replace(labels, names=tuple(layout.element_names))


def _check_seen_gaps(model: Any, y: Array, labels: Labels) -> None:
    """A transition sees draws in the gaps of y, which must not depend on the rest of the row."""
    if not is_concrete(y) or not (missing := np.isnan(y).reshape(len(y), -1)[:-1]).any():
        return
    groups = np.array(inspect_laws(_groups, own_model(model), len(y)))
    together = groups[:, None] == groups[None]
    if (parted := ((missing @ together) & ~missing).any(axis=1)).any():
        raise UnsupportedModelError(
            f"y is partly missing at {labels.step(parted.argmax())}, and "
            f"{type(model).__name__}.transition sees it, so its gaps must be drawn given the rest. "
            "Give the observation one law for each column, or mark the whole row as missing."
        )


def _groups(model: Any, x: Array) -> list[int]:
    t = jnp.asarray(0)
    shape = draw_observation(jax.random.key(0), model, x, t).shape
    return independent_groups(observation_law(model, x, t), shape)


def as_series(y: Any, *, all_digits: bool = False) -> tuple[Array, Labels]:
    """`y` as a float array with time first and NaN for missing values, and its labels.

    A concrete series comes back as a NumPy array, so that it can be inspected under `jit`.
    """
    if hasattr(y, "_items") and hasattr(y, "series"):
        raise TypeError("This takes one series, not an xj.Panel. Loop over panel.series.")
    if isinstance(y, Mapping):
        import pandas as pd

        y = pd.DataFrame(y)
    labels = series_labels(data := as_pandas(y))
    values = _as_floats(y, data, all_digits)
    if values.ndim == 0 or values.size == 0:
        raise ValueError(
            f"y is {'empty' if values.ndim else 'a single number'}. Pass a series with at least "
            "one step, with time on the first axis."
        )
    if is_concrete(values) and np.isinf(values).any():
        raise ValueError(
            f"y is infinite, or too large for {values.dtype}, at step "
            f"{np.argwhere(np.isinf(values))[0, 0]}. Correct it, or mark it as missing with NaN."
        )
    if is_concrete(values):
        _refuse_gap_codes(values, labels)
    return values, labels


def _refuse_gap_codes(values: np.ndarray, labels: Labels) -> None:
    """A number such as -999.99 that plainly marks a gap must not be used as data."""
    if not (values < -99.5).any():
        return
    columns = values.reshape(len(values), -1).T
    for column in columns[(columns < -99.5).any(axis=1)]:
        if codes := [code for code in find_gap_codes(column)[0] if -1e10 < code < -99.5]:
            raise ValueError(
                f"y is {codes[0]:.7g} at {labels.step((column == codes[0]).argmax())}, which is a "
                "common code for a missing value and is unlike the rest of y. Replace it with NaN."
            )


def series_labels(y: Any) -> Labels:
    """Those of a pandas or xarray object, whose times must ascend; else none."""
    if y is None or (data := as_pandas(y)) is None:
        return Labels()
    check_order(data.index)
    names = data.columns if data.ndim > 1 else [] if data.name is None else [data.name]
    return Labels(data.index, tuple(map(str, names)))


def conform(values: Array, observation: jax.ShapeDtypeStruct) -> Array:
    """Give a series the shape of the model's observations, or say why it cannot have it."""
    shape = values.shape[1:]
    scalar = shape in ((), (1,)) and observation.size == 1
    if shape != observation.shape and not scalar:
        wanted = ", ".join(["T", *map(str, observation.shape)]) if observation.shape else "T,"
        raise ValueError(
            f"y has shape {values.shape}, but the model's observations call for ({wanted}). "
            "Pass one series, with time on the first axis."
        )
    if is_concrete(values) and not jnp.issubdtype(observation.dtype, jnp.floating):
        fractional = np.argwhere(np.nan_to_num(values) % 1 != 0)
        if len(fractional):
            raise ValueError(
                f"The model observes whole numbers, but y is {values[tuple(fractional[0])]:g} at "
                f"step {fractional[0, 0]}. Pass the counts themselves."
            )
    return values.reshape(len(values), *observation.shape)


def _as_floats(y: Any, data: Any, all_digits: bool) -> Any:
    """`data` is `y` as a pandas object, if it is one."""
    if data is None and not isinstance(y, np.ndarray) and not is_concrete(y):
        return jnp.asarray(y, float_dtype())
    try:
        if data is not None:
            y = to_numbers(data)
        y = to_host(y) if isinstance(y, jax.Array) else np.asarray(unmasked(y))
        if y.dtype.kind in "mMc":
            raise TypeError("it holds dates or complex numbers")
        with np.errstate(over="ignore"):
            values = np.asarray(y, np.float64 if all_digits else float_dtype())
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"y cannot be read as real numbers ({error}). Pass numbers only, in rows of equal "
            "length, with NaN for a missing value."
        ) from None
    if values.dtype == np.float32 and values.size > 1 and not _clearly_varies(values):
        check_digits("y", y)
    return values


def _clearly_varies(values: np.ndarray) -> bool:
    """A glance at a few changes of each column, which spares most series a full look."""
    t = max(len(values) // 2, 1)
    if values.size == len(values):
        pairs = (values.item(t - 1), values.item(t)), (values.item(-2), values.item(-1))
        return all(abs(a - b) > _CLEAR * abs(a) for a, b in pairs)
    some = values[:: max(len(values) // 16, 1)][:17], values[1 :: max(len(values) // 16, 1)][:17]
    with np.errstate(invalid="ignore"):
        clear = np.abs(some[0][: len(some[1])] - some[1]) > _CLEAR * np.abs(some[1])
    return bool(np.all(2 * clear.sum(axis=0) >= len(clear)))

"""A period that a series skips is a missing value, unless the model is told each step's length."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from xmcjax.core.errors import warn
from xmcjax.core.matching import (
    check_on_series,
    field_values,
    fields_read,
    inputs_without_rows,
    is_of_y,
    match_labels,
    may_be_input,
    undated_inputs,
)
from xmcjax.core.model import Model, StateSpaceModel
from xmcjax.core.values.labels import Labels
from xmcjax.core.values.times import as_times, first_uneven, with_skipped
from xmcjax.runtime.arrays import is_concrete


def fill_skipped(
    model: Any, values: Array, labels: Labels, horizon: int = 0
) -> tuple[Array, Labels]:
    """The series with a row of NaN for each period that it skips. `model` may be None."""
    if (completed := with_skipped(labels.index)) is None:
        if first_uneven(labels.index) is not None:
            _check_uneven(model, labels.index)
        return values, labels
    index, skipped = completed
    short: tuple[str, ...] = ()
    if isinstance(model, Model):
        skips = np.diff(np.flatnonzero(~skipped)) > 1
        # An input without dates may go on for a forecast, so its length does not tell what it is.
        undated = undated_inputs(model, len(skips)).items()
        lengths = [name for name, rows in undated if _holds_step_lengths(rows, skips)]
        if lengths and _read_by_transition(model, values, labels, lengths):
            return values, labels
        short = inputs_without_rows(model, index, skipped, horizon)
        if short and (needed := _read_by_transition(model, values, labels, short)):
            # The values of a traced input are unknown, so it gets the benefit of the doubt.
            if any(not is_concrete(a) or _holds_step_lengths(a, skips) for a in needed.values()):
                return values, labels
            raise ValueError(
                f"y skips {index[skipped.argmax()]}, which counts as a missing value, so "
                f"{type(model).__name__}.{next(iter(needed))} needs a row for it too. Give that "
                "input a row for every period, or pass y.to_numpy() if each row of y is one step."
            )
    filled = np.full((len(index), *values.shape[1:]), np.nan, values.dtype)
    filled[~skipped] = values
    return filled, dataclasses.replace(labels, index=index, skipped=skipped, short_inputs=short)  # type: ignore[return-value]


def may_hold_step_lengths(sizes: dict[str, int], num_steps: int) -> bool:
    """Whether a field, by its name and its size, could tell the transition how long a step is."""
    return any(n >= max(num_steps - 1, 2) and not _only_observed(name) for name, n in sizes.items())


def _only_observed(name: str) -> bool:
    return is_of_y(name) or name in ("regressors", "exposure")


def _read_by_transition(
    model: Model, values: Array, labels: Labels, names: Sequence[str]
) -> dict[str, Any]:
    """Those of the named inputs that move the state, with their values on the rows of y."""
    model = match_labels(model, labels)[0]
    if isinstance(model, StateSpaceModel):
        read = fields_read(check_on_series(model, values), len(values)).transition
    elif any("feedback" in name and field is not None for name, field in vars(model).items()):
        read = frozenset(names)  # y acts on later steps, so its own inputs do too
    else:
        read = frozenset(name for name in names if not _only_observed(name))
    return {name: field_values(getattr(model, name)) for name in names if name in read}


def _holds_step_lengths(values: Any, skips: np.ndarray) -> bool:
    """Whether an input sets the moves that skip a period far apart from all the other moves."""
    if not is_concrete(values):
        return False
    if skips.all():
        return True
    for moves in _by_move(np.asarray(values, float).reshape(len(values), -1), len(skips)):
        long, usual = moves[skips], moves[~skips]
        distance = np.maximum(long.min(0) - usual.max(0), usual.min(0) - long.max(0))
        if (distance > 2 * np.ptp(usual, axis=0)).any():
            return True
    return False


def _by_move(rows: np.ndarray, num_moves: int) -> Iterator[np.ndarray]:
    """A move's length may stand in the row of its start or of its end, or follow from times."""
    yield rows[:num_moves]
    if len(rows) > num_moves:
        yield rows[1 : num_moves + 1]
        changes = np.diff(rows[: num_moves + 1], axis=0)
        yield changes[:, (changes > 0).all(axis=0)]


def _check_uneven(model: Any, index: Any) -> None:
    """Times that follow no calendar leave it open how many steps lie between two rows."""
    if isinstance(model, Model) and may_hold_step_lengths(_lengths(model), len(index)):
        return
    t, times = first_uneven(index), as_times(index)
    assert t is not None
    if times[t] == times[t + 1]:
        raise ValueError(
            f"y has {index[t]} twice. Keep one row for each period, or pass y.to_numpy() if each "
            "row is one step."
        )
    warn(
        f"The times of y follow no regular calendar, so each row counts as one step, even from "
        f"{index[t]} to {index[t + 1]}. Reindex y on a regular grid, or give the model the lengths "
        "of the steps as an input. If each row is one step, pass y.to_numpy().",
        once=True,
    )


def _lengths(model: Model) -> dict[str, int]:
    leaves = {name: jax.tree.leaves(field) for name, field in vars(model).items()}
    return {
        name: max((len(a) for a in parts if np.ndim(a)), default=0)
        for name, parts in leaves.items()
        if may_be_input(model, name)
    }

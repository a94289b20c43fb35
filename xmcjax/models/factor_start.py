"""A factor model's fields from its data: principal components, then regressions."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from xmcjax.core.checks import check_count
from xmcjax.core.errors import warn
from xmcjax.core.series import as_series
from xmcjax.core.skipped import fill_skipped
from xmcjax.core.values.labels import Labels, names_of
from xmcjax.core.values.times import as_times
from xmcjax.methods.kalman.factors.form import MONTH_WEIGHTS
from xmcjax.runtime.arrays import is_concrete

_MAX_AR = 0.95
_MIN_SHARE = 0.01  # of a series' variance that is its own at the start, so that EM can move
_NEGLIGIBLE = 1e-8  # a principal component's share of its block's size


def fields_from(
    y: Any, num_factors: Any, lags: int, quarterly: Sequence[Any], blocks: Any
) -> dict[str, Any]:
    """The arguments of `DynamicFactor`, for those of its `from_data`."""
    if not is_concrete(y):
        raise TypeError("DynamicFactor.from_data cannot run under jit, vmap or grad.")
    lags, (values, labels) = check_count("lags", lags), as_series(y, all_digits=True)
    values, labels = fill_skipped(None, values, labels)
    if values.ndim != 2:
        raise ValueError(f"y has shape {values.shape}. Pass a table with a column for each series.")
    names, size = names_of(labels.names), values.shape[1]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"y has two columns named {twice!r}. Rename or drop one.")
    shown = names or tuple(map(str, range(size)))
    slow = find_series(
        "quarterly", () if quarterly is None else quarterly, shown, by_name=bool(names)
    )
    members = _blocks(blocks, shown, by_name=bool(names))
    counts = _counts(num_factors, members)
    _check_series(np.asarray(values), labels, shown, slow, lags * max(counts.values()))

    mean, sd = np.nanmean(values, axis=0), np.nanstd(values, axis=0, ddof=1)
    standard = (values - mean) / sd
    parts = _principal_components(standard, members, counts, slow)
    loads_on = tuple(members[block] for block in members for _ in range(counts[block]))
    loadings, ar, var = _regress_series(standard, np.hstack(parts), loads_on, slow)
    transitions, covs = zip(*(_autoregress(part, lags) for part in parts), strict=True)
    by_lag = [scipy.linalg.block_diag(*same_lag) for same_lag in zip(*transitions, strict=True)]
    arrays = {
        "loadings": loadings * sd[:, None],
        "factor_transition": np.hstack(by_lag),
        "factor_cov": scipy.linalg.block_diag(*covs),
        "idiosyncratic_ar": ar,
        "idiosyncratic_var": var * sd**2,
        "mean": mean,
    }
    if names:
        factors = [name for block in members for name in factor_names(block, counts[block])]
        arrays = _with_names(arrays, names, factors, lags)
    return arrays | {"quarterly": slow, "blocks": None if blocks is None else loads_on}


def find_series(
    place: str, chosen: Any, names: Sequence[str], *, by_name: bool = False
) -> tuple[int, ...]:
    """The positions of one or several series. Unless `by_name`, a whole number is a position."""
    found: set[int] = set()
    items: Any = [chosen] if isinstance(chosen, str) or not np.iterable(chosen) else chosen
    for item in items:
        is_number = isinstance(item, int | np.integer) and not isinstance(item, bool)
        if is_number and not by_name and (not names or 0 <= item < len(names)):
            found.add(operator.index(item))
        elif str(item) in names:
            found.add(names.index(str(item)))
        else:
            known = f"Choose from: {', '.join(names)}." if names else "Give its position."
            raise ValueError(f"{place} names {item!r}, but no series has that name. {known}")
    return tuple(sorted(found))


def factor_names(block: str, count: int) -> tuple[str, ...]:
    return (block,) if count == 1 else tuple(f"{block} {i + 1}" for i in range(count))


def lagged_names(names: Sequence[str], lags: Iterable[int]) -> list[str]:
    return [f"{name} lag {lag}" if lag else name for lag in lags for name in names]


def _blocks(blocks: Any, names: tuple[str, ...], by_name: bool) -> dict[str, tuple[int, ...]]:
    """The positions of each block's series."""
    if blocks is None:
        return {"factor": tuple(range(len(names)))}
    if not isinstance(blocks, Mapping):
        blocks, by_name = _read_table(blocks, names), False
    members: dict[str, tuple[int, ...]] = {}
    for block, chosen in blocks.items():
        own = find_series(f"The block {block!r}", chosen, names, by_name=by_name)
        if same := [other for other in members if members[other] == own]:
            raise ValueError(
                f"The blocks {same[0]!r} and {block!r} have the same series. Make them one block, "
                "with more factors in num_factors."
            )
        members[f"{block} factor" if str(block) in names else str(block)] = own
    if absent := [n for i, n in enumerate(names) if not any(i in own for own in members.values())]:
        raise ValueError(
            f"No block has the series {', '.join(absent)}. Add a block of all the series, or drop "
            "these from y."
        )
    return members


def _read_table(table: Any, names: tuple[str, ...]) -> dict[Any, np.ndarray]:
    """A table with a row for each series. One from pandas may have rows for other series too."""
    headings = getattr(table, "columns", None)
    if headings is not None and (rows := names_of(table.index)) and names_of(names):
        if absent := [name for name in names if name not in rows]:
            raise ValueError(f"blocks has no row for {', '.join(absent)}. Add one for each series.")
        table = table.iloc[[rows.index(name) for name in names]]
    cells = np.asarray(table, object)
    if cells.ndim != 2 or len(cells) != len(names) or not np.isin(cells, (0, 1)).all():
        raise ValueError(
            'blocks must map each block to its series, as in {"real": ["gdp", "sales"]}, or be a '
            f"table of ones and zeros with a row for each of the {len(names)} series."
        )
    headings = factor_names("block", cells.shape[1]) if headings is None else headings
    return dict(zip(headings, map(np.flatnonzero, cells.T), strict=True))


def _counts(num_factors: Any, members: Mapping[str, tuple[int, ...]]) -> dict[str, int]:
    """How many factors each block has."""
    if not isinstance(num_factors, Mapping):
        num_factors = dict.fromkeys(members, num_factors)
    given = {
        str(name) if str(name) in members else f"{name} factor": check_count("num_factors", count)
        for name, count in num_factors.items()
    }
    if given.keys() != members.keys():
        raise ValueError(
            f"num_factors is for the blocks {list(num_factors)}, but there are {list(members)}. "
            "Give a number for each, or one for all."
        )
    for block, own in members.items():
        if len(own) < given[block]:
            raise ValueError(
                f"{given[block]} factors are too many for the {len(own)} series of the block "
                f"{block!r}. Lower num_factors, or add series."
            )
    return given


def _check_series(
    y: np.ndarray, labels: Labels, names: Sequence[str], quarterly: tuple[int, ...], width: int
) -> None:
    if len(y) <= 2 * width:
        raise ValueError(
            f"y has {len(y)} rows, which are too few for an autoregression of the factors with "
            f"{width} coefficients in each equation. Lower lags or num_factors."
        )
    times = as_times(labels.index)
    months = np.asarray(times.month) if hasattr(times, "month") else None
    if quarterly and months is not None and (np.diff(months) % 12 != 1).any():
        raise ValueError(
            "With quarterly series, y needs a row for each month. Put it on months, or leave "
            "`quarterly` out if all series have the same frequency."
        )
    for i, (name, column) in enumerate(zip(names, y.T, strict=True)):
        steps = np.flatnonzero(~np.isnan(column))
        if len(steps) < 3 or np.ptp(column[steps]) == 0:
            fault = "is constant" if len(steps) > 2 else f"has only {len(steps)} values"
            raise ValueError(f"The series {name} {fault}, so it has no loadings. Drop it from y.")
        if i not in quarterly:
            continue
        if (uneven := np.diff(steps) % 3 != 0).any():
            first, second = map(labels.step, steps[uneven.argmax() :][:2])
            raise ValueError(
                f"The quarterly series {name} has values at {first} and {second}. Keep one in the "
                "last month of each quarter, with NaN in the other two."
            )
        if months is not None and (early := -months[steps[0]] % 3):
            warn(
                f"The quarterly series {name} has a value at {labels.step(steps[0])}, so its "
                f"quarter is taken to end in that month. For calendar quarters, move its values "
                f"to their last months with .shift({early})."
            )


def _principal_components(
    y: np.ndarray,
    members: Mapping[str, tuple[int, ...]],
    counts: Mapping[str, int],
    quarterly: tuple[int, ...],
) -> list[np.ndarray]:
    """Each block's factors `(T, count)`, of unit variance, from what the larger blocks leave."""
    rest, observed, found = np.nan_to_num(y), ~np.isnan(y), {}
    for i in quarterly:  # they count only in a block that has too few monthly series
        steps = np.flatnonzero(observed[:, i])
        rest[:, i] = np.interp(np.arange(len(y)) + 2, steps, y[steps, i], left=0, right=0)
        observed[:, i] = True
    for block in sorted(members, key=lambda block: -len(members[block])):
        count, monthly = counts[block], [i for i in members[block] if i not in quarterly]
        columns = monthly if len(monthly) >= count else list(members[block])
        left, sizes, right = np.linalg.svd(rest[:, columns], full_matrices=False)
        if sizes[count - 1] < _NEGLIGIBLE * len(y) ** 0.5:
            raise ValueError(
                f"The series of the block {block!r} have fewer than {count} independent movements "
                "of their own. Lower num_factors, or drop series that repeat others."
            )
        # With most loadings positive, a factor rises with its series.
        factors = left[:, :count] * np.where(right[:count].sum(axis=1) < 0, -1, 1)
        own = list(members[block])
        rest[:, own] -= observed[:, own] * (factors @ (factors.T @ rest[:, own]))
        found[block] = factors * len(y) ** 0.5
    return [found[block] for block in members]


def _regress_series(
    y: np.ndarray, factors: np.ndarray, loads_on: Sequence[tuple], quarterly: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The loadings, and the autoregressions of what they leave."""
    loadings, (ar, var) = np.zeros((y.shape[1], len(loads_on))), np.zeros((2, y.shape[1]))
    summed = np.column_stack([np.convolve(f, MONTH_WEIGHTS)[: len(y)] for f in factors.T])
    for i, series in enumerate(y.T):
        own, seen = [k for k, block in enumerate(loads_on) if i in block], ~np.isnan(series)
        inputs = (summed if i in quarterly else factors)[:, own]
        # A ridge of one observation, since the components may vanish wherever a series is seen.
        squares = inputs[seen].T @ inputs[seen] + np.eye(len(own))
        loadings[i, own] = np.linalg.solve(squares, inputs[seen].T @ series[seen])
        rest = np.nan_to_num(series - inputs @ loadings[i, own])
        share = max(rest @ rest / seen.sum(), _MIN_SHARE)
        ar[i] = np.clip(rest[1:] @ rest[:-1] / (share * seen.sum()), -_MAX_AR, _MAX_AR)
        var[i] = (
            share * (1 - ar[i] ** 2) / (np.square(MONTH_WEIGHTS).sum() if i in quarterly else 1)
        )
    return loadings, ar, var


def _autoregress(factors: np.ndarray, lags: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Each lag's matrix and the noise's covariance, by Yule and Walker, and so stable."""
    shifted = np.hstack([np.pad(factors, ((k, lags - k), (0, 0))) for k in range(lags + 1)])
    present, past = np.hsplit(shifted, [factors.shape[1]])
    coefficients = np.linalg.lstsq(past, present)[0]
    errors = present - past @ coefficients
    return np.hsplit(coefficients.T, lags), errors.T @ errors / len(factors)


def _with_names(
    arrays: dict[str, Any], series: Sequence[str], factors: Sequence[str], lags: int
) -> dict[str, Any]:
    import pandas as pd

    axes = {
        "loadings": (series, factors),
        "factor_transition": (factors, lagged_names(factors, range(1, lags + 1))),
        "factor_cov": (factors, factors),
    }
    return {
        name: pd.DataFrame(a, *map(list, axes[name])) if name in axes else pd.Series(a, series)
        for name, a in arrays.items()
    }

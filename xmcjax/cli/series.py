"""The series that a command works on."""

import re
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import xmcjax as xj
from xmcjax.cli.parser import READING
from xmcjax.core.values.times import with_skipped


def load_series(options: Namespace) -> pd.DataFrame:
    """Read the columns, and take the returns and the dates that were asked for."""
    reading = {name: getattr(options, name) for name in READING}
    if reading["separator"] in ("tab", r"\t"):
        reading["separator"] = "\t"
    y = pd.DataFrame(xj.read_series(options.file, options.column, **reading))
    if options.drop_missing:
        y = y.dropna(how="all")
    start, end = (_bound(y.index, getattr(options, name), name) for name in ("start", "end"))
    first, stop = y.index.slice_locs(start, end)
    # The first return needs the price before it.
    chosen = y.iloc[max(first - options.log_returns, 0) : stop]
    if options.log_returns:
        chosen = _log_returns(chosen, spans_gaps=options.drop_missing)
    if chosen.isna().all(axis=None):
        raise ValueError(
            f"No {'return' if options.log_returns else 'value'} is left: {options.file} runs "
            f"{_span(y)}. Check --start and --end."
        )
    return chosen


def summary(y: pd.DataFrame) -> str:
    """What was read, so that a wrong column or date does not go unseen."""
    names = ", ".join(y.columns) if y.shape[1] <= 4 else f"{y.shape[1]} series"
    gaps = int(y.isna().sum().sum())
    skipped = len(on_calendar(y)) - len(y)
    facts = [f"{names}: {len(y):,} steps {_span(y)}"]
    facts += [f"{gaps:,} values missing"] * (gaps > 0)
    return ", ".join(facts + [f"{skipped:,} more periods have no row"] * (skipped > 0))


def on_calendar(y: pd.DataFrame) -> pd.DataFrame:
    """With a row of NaN for each period that the file skips."""
    completed = with_skipped(y.index)
    return y if completed is None else y.reindex(completed[0])


def _span(y: pd.DataFrame) -> str:
    return "from {} to {}".format(*y.index[[0, -1]].astype(str))


def _bound(index: pd.Index, text: str | None, name: str) -> Any:
    dated = isinstance(index, pd.DatetimeIndex)
    try:
        if text is None or not dated:
            return None if text is None else float(text)
        if re.fullmatch(r"\d{4}(-\d\d?){0,2}([ T][\d:]+)?", text) and pd.Timestamp(text):
            return text  # as a string, a month or a year is taken whole
    except ValueError:
        pass
    wanted = "a date such as 2021-07-08" if dated else f"a number such as {index[0]}"
    raise ValueError(f"--{name} must be {wanted}; got {text!r}.")


def _log_returns(prices: pd.DataFrame, *, spans_gaps: bool) -> pd.DataFrame:
    if len(bad := np.argwhere(prices.to_numpy() <= 0)):
        t, j = bad[0]
        raise ValueError(
            f"{prices.columns[j]} is {prices.iat[t, j]:g} at {prices.index.astype(str)[t]}, which "
            "has no logarithm. Leave out --log-returns if these are returns already, or avoid "
            "that row with --start, --end or --missing."
        )
    logs = np.log(prices if spans_gaps else on_calendar(prices))
    return (100 * logs.diff()).loc[prices.index[1:]].add_suffix(" return (%)")

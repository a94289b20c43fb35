"""The series that a command works on."""

import re
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import xmcjax as xj
from xmcjax.cli.parser import READING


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
        chosen = _log_returns(chosen)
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
    return f"{names}: {len(y):,} steps {_span(y)}" + f", {gaps:,} values missing" * (gaps > 0)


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


def _log_returns(prices: pd.DataFrame) -> pd.DataFrame:
    if len(bad := np.argwhere(prices.to_numpy() <= 0)):
        t, j = bad[0]
        raise ValueError(
            f"{prices.columns[j]} is {prices.iat[t, j]:g} at {prices.index.astype(str)[t]}, which "
            "has no logarithm. Leave out --log-returns if these are returns already, or avoid "
            "that row with --start, --end or --missing."
        )
    return (100 * np.log(prices).diff()).iloc[1:].add_suffix(" return (%)")

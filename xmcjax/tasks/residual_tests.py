"""Tests of residuals for autocorrelation, normality and constant variance (Harvey, 1989).

SciPy has no Ljung-Box test, and that of statsmodels takes no gaps.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.stats

from xmcjax.core.errors import warn

if TYPE_CHECKING:
    import pandas as pd

_MIN_RESIDUALS = 10


def table_of_tests(
    values: np.ndarray, names: Sequence[str], num_lags: int | None, num_fitted: int
) -> "pd.DataFrame":
    """A row for each test of each column of `values` `(T, m)`, which has NaN in its gaps."""
    import pandas as pd

    tables = {}
    for name, column in zip(names, values.T.astype(float), strict=True):
        if len(seen := column[np.isfinite(column)]) < _MIN_RESIDUALS or not np.ptp(seen):
            continue
        normality = scipy.stats.jarque_bera(seen)
        rows = {
            "autocorrelation": ("Ljung-Box", *_ljung_box(name, column, num_lags, num_fitted)),
            "normality": ("Jarque-Bera", normality.statistic, 2, normality.pvalue),
            "constant variance": ("Goldfeld-Quandt", *_variance_ratio(seen)),
        }
        tables[name] = pd.DataFrame(
            rows.values(), list(rows), ["test", "statistic", "df", "p_value"]
        )
    if untested := [name for name in names if name not in tables]:
        message = (
            f"The tests need at least {_MIN_RESIDUALS} residuals that vary, which "
            f"{', '.join(untested)} lacks. Gaps and the steps of a diffuse start have none."
        )
        if not tables:
            raise ValueError(f"{message} Use a longer series.")
        warn(f"{message} The table leaves that out.")
    return pd.concat(tables) if len(names) > 1 else tables[names[0]]


def autocorrelations(column: np.ndarray, num_lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Those at lags from 1, and their variances under independence. A gap keeps its place in time.

    A variance is in proportion to the pairs of residuals at its lag, and 0 if there are none.
    """
    seen, lags = np.isfinite(column), range(1, min(num_lags + 1, len(column)))
    if (count := seen.sum()) < 2 or not np.ptp(column[seen]):
        return np.zeros(len(lags)), np.zeros(len(lags))
    centred = np.where(seen, column - column[seen].mean(), 0.0)
    products = np.array([centred[lag:] @ centred[:-lag] for lag in lags])
    pairs = np.array([np.sum(seen[lag:] & seen[:-lag]) for lag in lags])
    return products / (centred @ centred), pairs / (count * (count + 2.0))


def _ljung_box(
    name: str, column: np.ndarray, num_lags: int | None, num_fitted: int
) -> tuple[float, int, float]:
    """Of Ljung and Box (1978). A quarterly series among monthly ones has its lags in quarters."""
    steps = np.flatnonzero(np.isfinite(column))
    column = column[steps[0] : steps[-1] + 1 : np.gcd.reduce(np.diff(steps))]
    if num_lags is not None and num_lags >= len(column):
        raise ValueError(
            f"num_lags must be below the {len(column)} steps that the residuals of {name} span; "
            f"got {num_lags}."
        )
    found, variances = autocorrelations(column, num_lags or min(10, len(steps) // 5) + num_fitted)
    used = variances > 0
    if (df := int(used.sum()) - num_fitted) < 1:
        raise ValueError(
            f"The residuals of {name} have pairs at {used.sum()} of the lags, and the test of "
            f"autocorrelation needs more than num_fitted={num_fitted}. Raise num_lags."
        )
    statistic = np.sum(found[used] ** 2 / variances[used])
    return statistic, df, scipy.stats.chi2.sf(statistic, df)


def _variance_ratio(seen: np.ndarray) -> tuple[float, int, float]:
    """The squares of the last third over those of the first, with a two-sided p-value."""
    count = round(len(seen) / 3)
    with np.errstate(divide="ignore"):
        ratio = np.sum(seen[-count:] ** 2) / np.sum(seen[:count] ** 2)
    law = scipy.stats.f(count, count)
    return ratio, count, 2 * min(law.cdf(ratio), law.sf(ratio))

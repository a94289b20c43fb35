"""What one more row costs a filter, and what a backtest costs beside one forecast.

python -m benchmarks.weekly [--quick] [--write]
"""

import statistics
import sys
import warnings

import jax
import numpy as np

import xmcjax as xj
from benchmarks import common
from xmcjax.tasks.comparing import timed

KEY, LENGTH, NEW_ROWS, ORIGINS, HORIZON = jax.random.key(0), 10_000, 15, 100, 4
MIN_GAIN, MAX_FORECASTS = 20, 3
LEVEL = xj.models.LocalLevel(38.3, 122.9)
VOLATILITY = xj.models.StochasticVolatility(0.0, 0.95, 0.2)
CHAOS = xj.models.Lorenz63()
FILTERS = {
    "local level": (LEVEL, xj.Kalman()),
    "volatility": (VOLATILITY, xj.FFBS()),
    "volatility, on a grid": (VOLATILITY, xj.Grid(num_points=256, bounds=(-6, 6))),
    "Lorenz-63": (CHAOS, xj.Ensemble(num_members=100)),
}
BACKTESTS = {"local level": LEVEL, "volatility": VOLATILITY, "Ricker": xj.models.Ricker()}


def series(model, length):
    return np.asarray(xj.simulate(KEY, model, length)[1][0], float)


def resuming(name, length):
    """Each timed row makes a length that the process has not met."""
    model, method = FILTERS[name]
    y = series(model, length + NEW_ROWS)

    def whole():
        return xj.filter(KEY, model, y[:length], method=method)

    result, seconds = whole(), []
    for stop in range(length + 1, len(y) + 1):
        result, spent = timed(lambda: xj.filter(KEY, model, y[:stop], resume=result))  # noqa: B023
        seconds.append(spent)
    total, one = statistics.median(timed(whole)[1] for _ in range(3)), statistics.median(seconds)
    row = {"model": name, "method": method.name, "all rows, ms": f"{1e3 * total:,.0f}"}
    row |= {"one more, ms": f"{1e3 * one:.2f}", "gain": f"{total / one:,.0f}×"}
    return row, [f"One more row of {name} costs 1/{total / one:.0f}"] * (total < MIN_GAIN * one)


def backtesting(name, origins):
    model = BACKTESTS[name]
    y = series(model, 2 * origins + HORIZON)

    def run():
        return xj.backtest(KEY, model, y, start=origins, horizon=HORIZON)

    own = common.median_seconds(run)
    one = common.median_seconds(lambda: xj.forecast(KEY, model, y, horizon=HORIZON))
    row = {"model": name, "method": run().method, "a forecast, ms": f"{1e3 * one:.1f}"}
    row |= {"the backtest, ms": f"{1e3 * own:.1f}", "in forecasts": f"{own / one:.1f}"}
    return row, [f"A backtest of {name} costs {own / one:.1f} forecasts"] * (
        own > MAX_FORECASTS * one
    )


def main():
    quick, misses = common.begin(common.parser(__doc__)).quick, []
    warnings.simplefilter("ignore", xj.ReliabilityWarning)  # so long a series has its outliers
    parts = {
        "resuming": (resuming, FILTERS, 20 if quick else LENGTH),
        "backtesting": (backtesting, BACKTESTS, 5 if quick else ORIGINS),
    }
    for table, (measure, cases, size) in parts.items():
        results = [measure(name, size) for name in list(cases)[: 1 if quick else None]]
        common.print_table([row for row, _ in results], name=table)
        misses += [miss for _, own in results for miss in own]
    return common.conclude(misses)


if __name__ == "__main__":
    sys.exit(main())

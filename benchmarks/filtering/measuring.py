"""One fit, and its row beside the paper's."""

import sys
from typing import Any, NamedTuple

import jax
import numpy as np

import xmcjax as xj
from benchmarks import common, records

KEY, TEST_KEY = jax.random.split(jax.random.key(0))


class Result(NamedTuple):
    predictor: Any
    fit_seconds: float
    predict_seconds: float
    loss: float


def rmse(predictions, states):
    return float(np.sqrt(np.mean((np.asarray(predictions, float) - states) ** 2)))


def mae(predictions, states):
    return float(np.mean(np.abs(np.asarray(predictions, float) - states)))


def cold_start():
    """Forget what has been compiled, so that the next fit's time includes its compilation."""
    if not records.is_quick():
        jax.clear_caches()


def measure(model, states, y, task="filter", *, method=None, **options):
    """Fit from a cold start, and predict the test series."""
    cold_start()
    predictor, seconds = common.timed(
        lambda: xj.fit_predictor(KEY, model, y.shape[1], task, method=method, **options)
    )
    predictions = predictor.predict(y)
    predicting = common.timed(lambda: predictor.predict(y))[1]
    if predicting < 0.2:
        predicting = common.median_seconds(lambda: predictor.predict(y))
    loss = (mae if options.get("loss") == "absolute" else rmse)(predictions, states)
    print(f"{loss:.4f} from {predictor}", file=sys.stderr, flush=True)
    return Result(predictor, seconds, predicting, loss)


def papers_method(estimator, num_paths, trials, **options):
    """Algorithm 1 as published: a window of raw observations, tuned with the rest."""
    return xj.XMC.paper(
        estimator=estimator, num_paths=num_paths, **{"window": None} | options, tuning_trials=trials
    )


def excess(loss, reference):
    return 100 * (loss / reference - 1)


def row(result, **cells):
    report = result.predictor.report
    return (
        {"regressor": report.estimator, "N": f"{report.num_paths:,}", "W": report.window}
        | cells
        | {
            "fit, s": f"{result.fit_seconds:.0f}",
            "predict, ms": f"{1e3 * result.predict_seconds:,.0f}",
        }
    )


def quick_method(estimator=None):
    return xj.XMC(estimator=estimator or xj.estimators.Linear(), num_paths=500, window=2)

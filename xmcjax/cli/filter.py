"""`xmcjax filter`."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtri

import xmcjax as xj
from xmcjax.cli.fits import check_fit_options, model_if_needed, obtain_fit
from xmcjax.cli.outputs import check_outputs, levels_of, note, write_bands
from xmcjax.cli.series import load_series, summary
from xmcjax.cli.settings import build_method, keywords_of, method_options, precision
from xmcjax.core.frames import quantile_names
from xmcjax.particle.frames import moments_frame


def run(options: Namespace) -> None:
    check_outputs(options)
    check_fit_options(options)
    levels, y = levels_of(options), load_series(options)
    with precision(options):
        model, key, facts = model_if_needed(options), jax.random.key(options.seed), summary(y)
        if options.method == "xmc":
            table = _by_xmc(key, model, y, levels, options)
        else:
            result, quantiles = _FILTERS[options.method](key, model, y, np.array(levels), options)
            columns = dict(zip(quantile_names(levels), quantiles, strict=True))
            table = moments_frame(result, y.index, columns, {})
            facts += f"; log-likelihood {float(result.log_likelihood):.2f}"
    note(options, facts)
    write_bands(options, table, y)


def _by_xmc(
    key: Array, model: Any, y: pd.DataFrame, levels: Sequence[float], options: Namespace
) -> pd.DataFrame:
    wanted = {"quantiles": levels, "loss": "squared", "method": build_method(options)}
    predictor = obtain_fit(
        options,
        model,
        y,
        lambda: xj.fit_predictor(key, model, len(y), task="filter", y=y, **wanted),
    )
    table = predictor.to_frame(y, model=model)
    fitted = [name for name in table.columns.unique(-1) if name.endswith("%")]
    if (options.quantiles and fitted != quantile_names(levels)) or (
        options.plot and len(fitted) < 2
    ):
        raise ValueError(
            f"The fit gives {', '.join(table.columns.unique(-1))}. For other --quantiles, fit "
            "again without --load-fit."
        )
    return table


def _kalman(key: Array, model: Any, y: Any, levels: np.ndarray, options: Namespace) -> tuple:
    result = xj.kalman_filter(model, y, **method_options(options, ["parallel"]))
    # Where a diffuse element's sd is still infinite, its median stays at the mean.
    gaps = [z * _sd(result) if z else 0.0 for z in ndtri(levels).tolist()]
    return result, [np.asarray(result.mean) + gap for gap in gaps]


def _particle(key: Array, model: Any, y: Any, levels: np.ndarray, options: Namespace) -> tuple:
    known = [n for n in list(keywords_of(xj.particle_filter))[3:] if n != "keep_particles"]
    result = xj.particle_filter(
        key, model, y, keep_particles=True, **method_options(options, known)
    )
    return result, result.quantile(levels)


def _grid(key: Array, model: Any, y: Any, levels: np.ndarray, options: Namespace) -> tuple:
    result = build_method(options).filter(model, y)
    points, density = np.asarray(result.points), np.asarray(result.density, float)
    below = (density.cumsum(axis=1) - density / 2) / density.sum(axis=1, keepdims=True)
    # On the normal scale the distribution function is nearly straight between two points.
    scores = ndtri(below.clip(1e-12, 1 - 1e-12))
    quantiles = np.array([np.interp(ndtri(levels), row, points) for row in scores], points.dtype)
    return result, quantiles.T[..., None]


_FILTERS = {"kalman": _kalman, "particle": _particle, "grid": _grid}


def _sd(result: Any) -> np.ndarray:
    return np.sqrt(np.diagonal(result.cov, axis1=1, axis2=2).clip(0))

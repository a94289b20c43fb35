"""Fitting a likelihood, as a forecaster whose outputs are a density."""

import dataclasses
import functools
import time
from typing import Any

import numpy as np
from jax import Array

from xmcjax.core.errors import one_call
from xmcjax.core.model import Model
from xmcjax.core.shapes import model_shapes
from xmcjax.xmc.approximations.task import make_task
from xmcjax.xmc.estimators.base import as_estimator
from xmcjax.xmc.estimators.recurrent import Recurrent
from xmcjax.xmc.likelihood.density import density_for
from xmcjax.xmc.likelihood.likelihood import Likelihood, check_whole_rows
from xmcjax.xmc.options import Options
from xmcjax.xmc.pipeline.panels import fits_panel
from xmcjax.xmc.pipeline.preparation import check_fit_inputs
from xmcjax.xmc.prediction.fitting import fit_rule


@one_call
@fits_panel
def fit_likelihood(
    key: Array,
    model: Model,
    *,
    y: Any = None,
    num_steps: int | None = None,
    prior: dict[str, Any] | None = None,
    method: Options | None = None,
) -> Likelihood:
    """Fit an approximate likelihood for series like `y`, at any values of the prior's fields.

    Args:
        key: a JAX random key.
        model: a state space model.
        y, num_steps: a series, or its length.
        prior: a NumPyro distribution or an array of draws for some fields. The fit then serves any
            values of them.
        method: the options, an `xj.XMC(...)`.

    Returns:
        An object with a differentiable `log_likelihood(key, model, y)`, which serves as a method of
        `xj.estimate` and `xj.sample_posterior`.
    """
    started = time.perf_counter()
    inputs = check_fit_inputs(key, model, y, num_steps, method)
    estimator = as_estimator(inputs.options.estimator or Recurrent()).for_likelihood()
    inputs = inputs._replace(options=dataclasses.replace(inputs.options, estimator=estimator))
    check_whole_rows(np.asarray(inputs.gaps.observed))
    steps = inputs.gaps.num_steps
    task, view = make_task(
        model_shapes(inputs.model, steps), max(steps, 2),
        name="forecast", horizon=1, lag=None, target="state", loss=None, quantiles=None,
    )  # fmt: skip
    make_density = functools.partial(density_for, estimator.num_components)
    fit = fit_rule(key, inputs, task, view, prior, started, make_density)
    report = fit.report.replace(reason="it is a likelihood")
    return Likelihood(report, fit.scope, fit.rule, fit.objective, fit.most_steps)

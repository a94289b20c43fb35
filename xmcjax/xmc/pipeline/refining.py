"""Training an amortised fit further, on the region that a posterior occupies."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from xmcjax.core.checks import check_key
from xmcjax.core.model import Model
from xmcjax.xmc.estimators.base import as_estimator
from xmcjax.xmc.options import Options
from xmcjax.xmc.pipeline.running import run_fit
from xmcjax.xmc.pipeline.scope import Fitted, Scope
from xmcjax.xmc.planning.plan import Plan
from xmcjax.xmc.report import Report
from xmcjax.xmc.simulation.amortising import move_to
from xmcjax.xmc.simulation.simulator import Simulator
from xmcjax.xmc.training.problem import Fit, Problem


def refine(
    key: Array,
    fit: Fitted,
    networks: Any,
    model: Model,
    draws: Any,
    method: Options | None,
    retrain: Callable[[Array, Any, Problem, Any], Fit],
    view: Callable[[Array, Array], Array] | None = None,
) -> tuple[Any, Scope, Report]:
    """`retrain(key, settings, problem, networks)` on parameters from around `draws`.

    The coordinates, units and linear start stay as they are, so the weights remain a good start.
    Of `method`, the options that say how long and where to train apply.
    """
    check_key(key)
    scope, options, started = fit.scope, method or Options(), time.perf_counter()
    if scope.region is None or getattr(networks, "settings", None) is None:
        raise ValueError(
            "Only networks that were fitted with prior= can be refined. Fit anew, with the draws "
            "as prior=."
        )
    model = scope.identity.check(model, scope.region.fields)
    pool_key, fit_key = jax.random.split(key)
    simulator = move_to(pool_key, Simulator(model, view, scope.region), draws)
    settings = networks.settings
    if as_estimator(options.estimator).shared:
        names = ("num_updates", "batch_size", "learning_rate")
        given = {name: getattr(options.estimator, name) for name in names}
        settings = dataclasses.replace(settings, **{k: v for k, v in given.items() if v})
    problem = Problem(
        simulator, networks.design, scope.gaps, options.num_paths, options.validation_share,
        None, networks.num_fitted, options.memory_budget,
    )  # fmt: skip
    plan = Plan(settings, problem, "it was refined", lambda k, p: retrain(k, settings, p, networks))
    options = dataclasses.replace(options, tuning_trials=None, tuning_seconds=None)
    evidence = simulator.draws, np.asarray(fit.report.curve)
    fitted, _, report = run_fit(
        fit_key, options, lambda _: plan, evidence=evidence, started=started
    )
    kept = {name: getattr(fit.report, name) for name in ("window", "steady_step", "saving")}
    return fitted, scope.replace(region=simulator.region), report.replace(**kept)

"""Simulate and fit: steps 1 and 2 of Algorithm 2 in Moussa (2024)."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

from jax import Array

from xmcjax.core.errors import fail_check, one_call
from xmcjax.core.model import Model
from xmcjax.densities.structure import UnlearnableError
from xmcjax.methods.attempts import Request
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.noise import fold_in, subkeys
from xmcjax.xmc.estimators.experts import NearFit
from xmcjax.xmc.estimators.tabulation import UnresolvedError
from xmcjax.xmc.options import Options
from xmcjax.xmc.pipeline.panels import fits_panel
from xmcjax.xmc.pipeline.preparation import FitInputs, check_fit_inputs, prepare
from xmcjax.xmc.pipeline.running import run_fit
from xmcjax.xmc.pipeline.scope import Scope
from xmcjax.xmc.planning.pilot import Pilot, run_pilot
from xmcjax.xmc.planning.sampler import make_plan, plan_near, plan_tables
from xmcjax.xmc.report import Report
from xmcjax.xmc.sampling.reference import measure_error
from xmcjax.xmc.sampling.sampler import Sampler
from xmcjax.xmc.simulation.focus import check_reached
from xmcjax.xmc.simulation.near.laws import NoPathsError
from xmcjax.xmc.training.problem import Problem


@one_call
@fits_panel
def fit_sampler(
    key: Array,
    model: Model,
    *,
    y: Any = None,
    num_steps: int | None = None,
    prior: dict[str, Any] | None = None,
    method: Options | None = None,
) -> Sampler:
    """Fit a simulation smoother for the series `y` and its gaps, or for any of `num_steps` steps.

    Args:
        key: a JAX random key.
        model: a state space model.
        y: the series, in which NaN means missing.
        num_steps: in place of `y`, the length of the series that it is to serve.
        prior: gives some fields a NumPyro distribution or an array of draws. The sampler then
            serves any values of those fields too.
        method: the options, an `xj.XMC(...)`.

    Returns:
        A sampler, whose `report` says what was chosen and estimates its error. The model need only
        be simulated: its densities are used where it has them, and learned where it has none.
    """
    return _fit(key, check_fit_inputs(key, model, y, num_steps, method), prior, None)


@one_call
def fit_for_request(
    key: Array, model: Model, y: Any, options: Options, request: Request
) -> Sampler:
    """A sampler that is to give the requested draws and nothing else."""
    return _fit(key, check_fit_inputs(key, model, y, None, options), None, request)


def _fit(key: Array, inputs: FitInputs, prior: Any, request: Request | None) -> Sampler:
    started = time.perf_counter()
    pilot_key, fit_key = subkeys(key)
    pilot, scope = prepare(pilot_key, inputs, prior)
    run = functools.partial(
        run_fit, fit_key, evidence=(pilot.states, pilot.observations, inputs.y), started=started
    )
    if plan := plan_near(inputs.options, pilot, inputs.y, inputs.gaps, request):
        try:
            return _fit_near(key, inputs, scope, *run(inputs.options, lambda _: plan))
        except (NoPathsError, UnlearnableError) as refusal:
            cause = refusal.cause if isinstance(refusal, UnlearnableError) else refusal
            fail_check(
                f"{cause} The sampler learns from paths that never saw y instead, so it may be "
                "unreliable, and its error is unknown."
            )
            options = dataclasses.replace(inputs.options, measure_error=False, checkpoint=None)
            inputs = inputs._replace(options=options)
    if inputs.options.steady_after is not None:
        pilot.warn_unless_steady(inputs.gaps.num_steps)
    conditionals, problem, report = _fit_far(run, inputs, pilot)
    if problem.focus_on is not None:
        check_reached(problem.design, conditionals.updates, problem.focus_on)
    sampler = Sampler(report, scope, conditionals, problem.focus_on, conditionals.has_density)
    error = _error(fold_in(fit_key, 2**31 - 1), inputs, pilot, sampler)
    sampler = sampler.replace(report=report.replace(error=error))
    return sampler if problem.focus_on is None else _with_fallback(key, inputs, sampler)


def _fit_far(run: Callable, inputs: FitInputs, pilot: Pilot) -> tuple[Any, Problem, Report]:
    """On simulations that never saw y: tables if their validation loss allows, else regressions."""
    if plan := plan_tables(inputs.options, pilot, inputs.gaps):
        with contextlib.suppress(UnresolvedError):
            return run(dataclasses.replace(inputs.options, checkpoint=None), lambda _: plan)
    return run(inputs.options, lambda options: make_plan(options, pilot, inputs.y, inputs.gaps))


def _fit_near(
    key: Array, inputs: FitInputs, scope: Scope, found: NearFit, problem: Problem, report: Report
) -> Sampler:
    fitted: Any = found.conditionals
    sampler = Sampler(report, scope, fitted, inputs.y, found.has_density, found.paths)
    return _with_fallback(key, inputs, sampler)


def _with_fallback(key: Array, inputs: FitInputs, sampler: Sampler) -> Sampler:
    options = dataclasses.replace(inputs.options, focus=False, checkpoint=None)
    return sampler.keep_fallback(
        functools.partial(fit_sampler, key, inputs.model, y=inputs.y, method=options)
    )


def _error(key: Array, inputs: FitInputs, pilot: Pilot, sampler: Sampler) -> float | None:
    design, report = sampler.conditionals.design, sampler.report
    whole_past = design.linear_start and pilot.markov is not None and report.steady_step is None
    if design.gaussian and whole_past:  # least squares then errs by its sampling noise alone
        return math.sqrt(2 * (design.num_covariates + 1) / report.num_paths)
    if not inputs.options.measure_error or pilot.markov is None or not sampler.covers(inputs.model):
        return None
    if pilot.amortised:  # its paths have parameters and units of their own
        pilot_key, key = subkeys(key)
        pilot = run_pilot(pilot_key, inputs.model, inputs.gaps.num_steps)
    if inputs.y is not None:
        return measure_error(key, pilot, sampler, inputs.y, inputs.options, "y")
    y = pilot.observations[-1].astype(float_dtype())
    return measure_error(key, pilot, sampler, y, inputs.options, "a simulated series")

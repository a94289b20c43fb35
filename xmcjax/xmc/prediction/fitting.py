"""Simulate and fit: steps 1 and 2 of Algorithm 1 in Moussa, Blasques and Koopman (2025)."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax import Array

from xmcjax.core.checks import check_model
from xmcjax.core.errors import one_call
from xmcjax.core.model import Model, PathModel
from xmcjax.core.shapes import layouts, model_shapes, state_spec
from xmcjax.runtime.pytrees import take
from xmcjax.xmc.approximations.objectives import Objective
from xmcjax.xmc.approximations.task import Task, View, make_task
from xmcjax.xmc.approximations.values import infer_values
from xmcjax.xmc.features.stability import stabilised
from xmcjax.xmc.options import Options
from xmcjax.xmc.pipeline.panels import fits_panel
from xmcjax.xmc.pipeline.predictive_range import fit_predictive_range
from xmcjax.xmc.pipeline.preparation import FitInputs, check_fit_inputs, prepare
from xmcjax.xmc.pipeline.running import run_fit
from xmcjax.xmc.pipeline.scope import Scope
from xmcjax.xmc.planning.pilot import Pilot
from xmcjax.xmc.planning.predictor import PredictorRequest, make_plan
from xmcjax.xmc.planning.sampler import steady_after
from xmcjax.xmc.prediction.extrapolation import can_simulate, trusted_steps
from xmcjax.xmc.prediction.predictor import Predictor
from xmcjax.xmc.report import Report


@one_call
@fits_panel
def fit_predictor(
    key: Array,
    model: Model,
    num_steps: int | None = None,
    task: Literal["filter", "smooth", "forecast"] = "filter",
    *,
    y: Any = None,
    horizon: int | None = None,
    lag: int | None = None,
    target: str | int | Sequence[int] | Callable[[Array], Any] = "state",
    loss: Literal["squared", "absolute", "mode"] | None = None,
    quantiles: Sequence[float] | None = None,
    prior: dict[str, Any] | None = None,
    method: Options | None = None,
) -> Predictor:
    """Fit a filter, smoother or forecaster by regression on simulated paths.

    Args:
        key: a JAX random key.
        model: a state space model.
        num_steps: the length of the series. `y` gives it too, together with its gaps.
        task: what step t knows of y: up to t ("filter"), all of it or up to t + `lag` ("smooth"),
            or up to t − `horizon` ("forecast"; the horizon is 1 by default).
        y: a series whose length and gaps the fit is for.
        horizon, lag: see `task`.
        target: "state", "observation", positions or names in the state, or a function of one
            path of states. A result without time on its first axis is the target of every step.
        loss: "squared" gives the mean, "absolute" the median, and "mode" the mode. The default is
            "squared", or none of them if there are `quantiles`.
        quantiles: levels to fit by the tilted loss.
        prior: a NumPyro distribution or an array of draws for some fields. The fit then serves any
            values of them.
        method: the options, an `xj.XMC(...)`.

    Returns:
        A predictor, whose `report` says what was chosen.
    """
    started = time.perf_counter()
    inputs = check_fit_inputs(key, model, y, num_steps, method)
    steps, options = inputs.gaps.num_steps, inputs.options
    checked, view = make_task(
        model_shapes(inputs.model, steps), steps,
        name=task, horizon=horizon, lag=lag, target=target, loss=loss, quantiles=quantiles,
        steady=options.steady_after is not None or options.steady_tolerance is not None,
        layout=layouts(inputs.model, steps).state,
    )  # fmt: skip
    if options.steady_after is not None:
        inputs = _for_steady_state(inputs, checked, options.steady_after)
    fit = fit_rule(key, inputs, checked, view, prior, started)
    pilot, trusted = fit.pilot, None
    if fit.most_steps is None:
        trial_key = jax.random.fold_in(key, 2)
        trusted = trusted_steps(trial_key, pilot.model, fit.scope.gaps, checked, fit.rule, steps)  # type: ignore[arg-type]
    # Under a prior, each simulated path has its own units. A normal law has no bounds.
    if not pilot.amortised and (values := infer_values(pilot.states[..., list(checked.rows)])):
        checked = dataclasses.replace(checked, values=() if pilot.gaussian else values)
    predictor = Predictor(fit.report, fit.scope, fit.rule, checked, fit.most_steps, trusted)
    predictor._warn_if_beyond(steps)
    return predictor


class FittedRule(NamedTuple):
    report: Report
    scope: Scope
    rule: Any
    most_steps: int | None  # of a series; a steady state has no limit
    pilot: Pilot
    objective: Any


def fit_rule(
    key: Array,
    inputs: FitInputs,
    task: Task,
    view: View,
    prior: Any,
    started: float,
    make_objective: Callable[[Pilot], Objective] | None = None,
) -> FittedRule:
    """Fit the rule of a predictor, or with another objective that of a likelihood."""
    options, asked = inputs.options, inputs.gaps.num_steps
    steps = _steps_to_simulate(inputs, task if make_objective is None else None)
    gaps = inputs.gaps.resized(steps)
    inputs = inputs._replace(gaps=gaps, y=None if inputs.y is None else inputs.y[:steps])
    pilot_key, fit_key = jax.random.split(key)
    pilot, scope = prepare(pilot_key, inputs, prior, view)
    steady = options.steady_after is not None
    if steady or options.steady_tolerance is not None:
        pilot.warn_unless_steady(max(asked, steps))
    elif options.window is None and task.target != "function" and (settled := pilot.settles_by):
        offset = max(task.horizon, task.lag or 0)
        if steady := gaps.settled_from < settled // 2 and offset < settled // 4:
            gaps = gaps.resized(settled)
    # Judge a user's series by simulations of its own length, not of the longer training paths.
    if (seen := min(asked, gaps.num_steps)) < steps:
        predictive_range = fit_predictive_range(
            pilot.observations[:, :seen], np.asarray(gaps.observed[:seen])
        )
        scope = scope.replace(predictive_range=predictive_range)
    state_size = state_spec(inputs.model, steps).size
    if gaps.rate and make_objective is None:
        pilot.warn_if_too_diffuse(state_size)
    summary_size = pilot.states.shape[2] if task.target == "function" else state_size
    objective = make_objective(pilot) if make_objective else None
    request = PredictorRequest(pilot, gaps, task, state_size, summary_size, steady, objective)
    rule, _, report = run_fit(
        fit_key,
        options,
        functools.partial(make_plan, request),
        evidence=(pilot.states, pilot.observations, repr(task)),
        started=started,
    )
    timing = rule.timing
    report = report.replace(
        window=timing.design.window + timing.design.observations_ahead,
        saving=1 - (1 - report.saving) * gaps.num_steps / max(asked, gaps.num_steps),
        steady_step=timing.pivot if steady and report.steady_step is None else report.steady_step,
    )
    most_steps = gaps.num_steps if report.steady_step is None else None
    if most_steps is None and rule.updates is not None:  # one more, for all the later steps
        last = take(stabilised(timing.design, rule.updates), slice(-1, None))
        rule = rule.replace(updates=jax.tree.map(lambda *a: np.concatenate(a), rule.updates, last))
    scope = scope.replace(gaps=gaps)
    return FittedRule(report, scope, rule, most_steps, pilot, objective)


def _for_steady_state(inputs: FitInputs, task: Task, steps: int) -> FitInputs:
    gaps = inputs.gaps
    if task.lag != 0 and gaps.num_steps < steps:
        raise ValueError(
            f"A smoother with steady_after={steps} serves series of at least that length, not of "
            f"{gaps.num_steps} steps. Lower steady_after, or leave it unset."
        )
    # A forecast never reads the last values, so gaps there do not unsettle the pattern.
    return inputs._replace(gaps=gaps.resized(gaps.num_steps - task.horizon).resized(gaps.num_steps))


def _steps_to_simulate(inputs: FitInputs, task: Task | None) -> int:
    """Those before a steady state that is fixed in advance; or all, and a forecast's horizon."""
    model, options, _, gaps = inputs[:4]
    if options.steady_after is not None:
        steady_after(options, None, gaps)  # refuses gaps in the steady state
        check_model(model, options.steady_after)
        return options.steady_after
    # The law of a whole path, or a function of one, may depend on its length.
    if task is None or task.target == "function" or isinstance(model, PathModel):
        return gaps.num_steps
    longer = gaps.num_steps + task.horizon
    return longer if task.horizon and can_simulate(model, longer) else gaps.num_steps

"""Simulate and fit: steps 1 and 2 of Algorithm 1 in Moussa, Blasques and Koopman (2025)."""

import time
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from xmcjax.core.checks import model_shapes
from xmcjax.core.errors import warn
from xmcjax.core.model import Model
from xmcjax.xmc.groundwork import Inputs, check_fit_inputs, lay_groundwork
from xmcjax.xmc.method import XMC
from xmcjax.xmc.pilot import Pilot
from xmcjax.xmc.plan import steady_after
from xmcjax.xmc.prediction.learning import Objective
from xmcjax.xmc.prediction.plan import make_plan
from xmcjax.xmc.prediction.predictor import Predictor
from xmcjax.xmc.prediction.task import Task, View, make_task
from xmcjax.xmc.report import Report
from xmcjax.xmc.running import run_fit
from xmcjax.xmc.scope import Scope
from xmcjax.xmc.stability import stabilised
from xmcjax.xmc.typical import fit_typical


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
    method: XMC | None = None,
) -> Predictor:
    """Fit a filter, smoother or forecaster by regression on simulated paths.

    Args:
        num_steps: the length of the series. `y` gives it too, together with its gaps.
        task: what step t knows of y: up to t ("filter"), all of it or up to t + `lag` ("smooth"),
            or up to t − `horizon` ("forecast"; the horizon is 1 by default).
        target: "state", "observation", positions in the state, or a function of one path of
            states. A result without time on its first axis is the target of every step.
        loss: "squared" gives the mean, "absolute" the median, and "mode" the mode. The default is
            "squared", or none of them if there are `quantiles`.
        quantiles: levels to fit by the tilted loss.
        prior: a NumPyro distribution or an array of draws for some fields. The fit then serves any
            values of them.
    """
    started = time.perf_counter()
    inputs = check_fit_inputs(key, model, y, num_steps, method)
    steps = _shorten(inputs).gaps.num_steps
    checked, view = make_task(
        model_shapes(inputs.model, steps), steps,
        name=task, horizon=horizon, lag=lag, target=target, loss=loss, quantiles=quantiles,
    )  # fmt: skip
    report, scope, rule, most_steps = fit_rule(key, inputs, checked, view, prior, started)
    return Predictor(report, scope, rule, checked, most_steps)


def _shorten(inputs: Inputs) -> Inputs:
    """With a steady state that is fixed in advance, no later step needs to be simulated."""
    steps = steady_after(inputs.options, None, inputs.gaps)
    gaps = inputs.gaps.replace(observed=inputs.gaps.observed[:steps])
    return inputs._replace(gaps=gaps, y=None if inputs.y is None else inputs.y[:steps])


def fit_rule(
    key: Array,
    inputs: Inputs,
    task: Task,
    view: View,
    prior: Any,
    started: float,
    make_objective: Callable[[Pilot], Objective] | None = None,
) -> tuple[Report, Scope, Any, int | None]:
    """The report, the scope, the fitted rule, and the longest series that it serves, if any."""
    asked, inputs = inputs.gaps.num_steps, _shorten(inputs)
    options, gaps = inputs.options, inputs.gaps
    pilot_key, fit_key = jax.random.split(key)
    pilot, scope = lay_groundwork(pilot_key, inputs, prior, view)
    steady = options.steady_after is not None
    if (steady or options.c_ss is not None) and pilot.varies_in_time:
        warn(
            "The model's laws change with time, so a steady state does not suit it. Fit all steps."
        )
    plain = options.window is None and options.c_ss is None and not callable(view.target)
    if not steady and plain and (steps := pilot.settles_by):
        steady = gaps.settled_from < steps // 2 and max(task.horizon, task.lag or 0) < steps // 4
    if steady and options.steady_after is None:
        gaps = gaps.replace(observed=gaps.observed[: pilot.settles_by])
        observed = np.asarray(gaps.observed)
        typical = fit_typical(pilot.observations[:, : len(observed)], observed)
        scope = scope.replace(gaps=gaps, typical=typical)
    state_size = model_shapes(inputs.model, inputs.gaps.num_steps).state.size
    choices: dict[str, Any] = {
        "state_size": state_size,
        "summary_size": pilot.states.shape[2] if callable(view.target) else state_size,
        "steady": steady,
        "objective": make_objective and make_objective(pilot),
    }
    rule, _, report = run_fit(
        fit_key,
        options,
        lambda options: make_plan(options, pilot, gaps, task, **choices),
        evidence=(pilot.states, pilot.observations, repr(task)),
        started=started,
    )
    timing = rule.timing
    report = report.replace(
        window=timing.design.window + timing.design.observations_ahead,
        saving=1 - (1 - report.saving) * gaps.num_steps / asked,
    )
    if steady and report.steady_step is None:
        report = report.replace(steady_step=timing.pivot)
    if report.steady_step is not None:
        return report, scope, rule.replace(updates=stabilised(timing.design, rule.updates)), None
    # If nothing changes with time, the last forecaster reaches its horizon past the end.
    alike = pilot.markov is not None and not pilot.varies_in_time
    alike &= gaps.settled_from == 0 or timing.first_whole(gaps.settled_from) <= timing.pivot
    return report, scope, rule, gaps.num_steps + task.horizon * alike

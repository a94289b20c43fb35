"""From the user's options and a pilot simulation to every choice of a predictor's fit."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xmcjax.learning.coding import Coding, Element
from xmcjax.xmc import defaults
from xmcjax.xmc.approximations.objectives import Objective, Points
from xmcjax.xmc.approximations.task import Task
from xmcjax.xmc.estimators.base import Estimator, Shared, as_estimator
from xmcjax.xmc.estimators.boosting import Boosting
from xmcjax.xmc.estimators.linear import Linear
from xmcjax.xmc.estimators.neural import Neural
from xmcjax.xmc.estimators.recurrent import Recurrent
from xmcjax.xmc.features.covariates import Design
from xmcjax.xmc.features.gaps import Gaps
from xmcjax.xmc.features.timing import Timing
from xmcjax.xmc.features.univariate import NUM_COLUMNS, fit_univariate
from xmcjax.xmc.options import Options
from xmcjax.xmc.planning.pilot import Pilot
from xmcjax.xmc.planning.plan import Plan
from xmcjax.xmc.training.network import Architecture, fit_network
from xmcjax.xmc.training.problem import Problem
from xmcjax.xmc.training.regressions import fit_regressions


class PredictorRequest(NamedTuple):
    """What is to be fitted, whatever the estimator and the window."""

    pilot: Pilot
    gaps: Gaps
    task: Task
    state_size: int  # the first so many simulated elements are the state
    summary_size: int  # and the first so many are summarised
    steady: bool
    objective: Objective | None  # of a likelihood


def make_plan(request: PredictorRequest, options: Options) -> Plan:
    """Settle what the options leave open."""
    pilot, gaps, task = request[:3]
    chosen, reason = _choose_estimator(request, options)
    estimator = as_estimator(chosen)
    estimator.check_predictor(options, pilot.amortised)
    for option in ("focus", "conditioning", "support"):
        if getattr(options, option):
            raise ValueError(f"{option} is an option of samplers. Leave it unset for a predictor.")
    linear_start = options.linear_start and not estimator.linear and _needs_linear_start(request)
    univariate = estimator.shared and not linear_start and _is_wide(request)
    num_series = NUM_COLUMNS + 1 if univariate else pilot.observations.shape[2]
    timing = _timing(request, options, estimator, linear_start, num_series)
    problem = Problem(
        pilot.model, timing.design, gaps, options.num_paths, options.validation_share,
        options.steady_tolerance, None, options.memory_budget,
    )  # fmt: skip
    if estimator.shared:
        fit = _network_fit(request, estimator, timing, linear_start, univariate)
    else:
        fit = functools.partial(fit_regressions, estimator, task, timing, linear_start)
    if univariate:
        reason += f"; y is wide, so each target gets {NUM_COLUMNS} columns and an index"
    plan = Plan(chosen, problem, reason, fit)
    if options.tuning_trials or options.tuning_seconds:
        return _for_tuning(plan, request, timing, estimator)
    return plan


def _choose_estimator(request: PredictorRequest, options: Options) -> tuple[Any, str]:
    pilot, window = request.pilot, defaults.FILTER_WINDOW
    if options.estimator is not None:
        return options.estimator, "it was asked for"
    if options.missing_rate:
        return Recurrent(), "the fit is for any gaps"
    if options.linear_start and not pilot.amortised and pilot.gaussian:
        return Linear(), "the simulations are jointly normal"
    if options.steady_tolerance is not None:
        return Boosting(), "the steady state test calls for one fit a step"
    if options.window is not None:
        return Neural(), "the window is set"
    of_one_step = request.summary_size == request.state_size
    if of_one_step and not pilot.amortised and pilot.forgets_within(window):
        return Neural(), f"the state is forgotten within {window} steps"
    return Recurrent(), "a long past may matter"


def _needs_linear_start(request: PredictorRequest) -> bool:
    pilot, size = request.pilot, request.state_size
    return pilot.mostly_linear(size) or (request.steady and pilot.spreads(size))


def _is_wide(request: PredictorRequest) -> bool:
    """Whether a network should take the targets one at a time."""
    few = len(request.task.rows) <= defaults.FEW_TARGETS
    most = defaults.MAX_COLUMNS_FOR_FEW if few else defaults.MAX_JOINT_COLUMNS
    return request.objective is None and request.pilot.observations.shape[2] > most


def _timing(
    request: PredictorRequest,
    options: Options,
    estimator: Estimator,
    linear_start: bool,
    num_series: int,
) -> Timing:
    """The covariates of each step."""
    pilot, gaps, task, _, size, steady, _ = request
    summarised = linear_start or (estimator.linear and options.linear_start)
    # A summary remembers for ever, so it has no place in a window that the user has set.
    summarised &= options.window is None or estimator.memory_size > 0
    design_with = functools.partial(
        Design,
        coding=Coding((Element(),) * size, (size,), "float"),
        num_series=num_series,
        summaries=pilot.num_summaries if summarised else 0,
        states_ahead=0,
        robust=options.robust_scaling,
        gaussian=estimator.linear,
        focused=False,
        steady=steady or options.steady_tolerance is not None,
    )
    past, ahead = _window(request, options.window, estimator, summarised)
    if estimator.shared or summarised:
        design = design_with(window=past, observations_ahead=ahead)
        timing = Timing(design, gaps.num_steps, task.horizon, 0, centred=False)
    else:
        design = design_with(window=min(past + ahead, gaps.num_steps), observations_ahead=0)
        timing = Timing(design, gaps.num_steps, task.horizon, ahead, centred=task.lag is None)
    if steady and timing.first_whole(gaps.settled_from) > timing.pivot:
        raise ValueError(
            f"A steady state needs a step with a whole window and no change of gaps in it, and "
            f"{gaps.num_steps} steps have none. Raise steady_after, lower window, or fit for any "
            "gaps with missing_rate=."
        )
    return timing


def _window(
    request: PredictorRequest, window: int | None, estimator: Estimator, summarised: bool
) -> tuple[int, int]:
    """How many observations a step takes up to its own, and after it."""
    pilot, task, num_steps = request.pilot, request.task, request.gaps.num_steps
    if window is not None:
        ahead = (window - 1) // 2 if task.lag is None else task.lag
        if window <= ahead:
            raise ValueError(
                f"The window must reach back to t, so it must exceed the lag, {ahead}."
            )
        return min(window - ahead, num_steps), min(ahead, num_steps - 1)
    past, ahead = estimator.predictor_window(
        summarised=summarised, markov=pilot.markov is not None, two_sided=task.lag is None,
        num_series=pilot.observations.shape[2],
    )  # fmt: skip
    if (order := pilot.order(request.state_size)) >= defaults.FILTER_WINDOW:
        past, ahead = max(past, order + 1), max(ahead, order)
    room = max((num_steps - task.horizon) // 2, 1) if request.steady else num_steps
    return min(past, room), min(ahead, room - 1) if task.lag is None else task.lag


def _network_fit(
    request: PredictorRequest,
    estimator: Shared,
    timing: Timing,
    linear_start: bool,
    univariate: bool,
) -> Callable:
    pilot, gaps, task = request[:3]
    has_gaps = bool(gaps.rate or not np.all(gaps.observed))
    alike = pilot.markov is not None and not (pilot.varies_in_time or linear_start or has_gaps)
    targets = pilot.states[..., list(task.rows)]
    # Where the linear start matters, a gap leaves a row far less certain than the others.
    weighted = bool(gaps.rate and linear_start) or (not pilot.amortised and _far_tail(targets))
    architecture = Architecture(
        objective=request.objective or Points(task, weighted),
        settings=estimator.for_predictor(smooths=task.lag != 0),
        timing=timing,
        linear_start=linear_start,
        steady=request.steady or (alike and gaps.num_steps > 2 * timing.first_whole(0)),
        two_way=estimator.memory_size > 0 and task.lag is None,
        flags_gaps=has_gaps or (timing.lookahead > 0 and not pilot.varies_in_time),
    )
    treatment = fit_univariate(targets, pilot.observations) if univariate else None
    return functools.partial(fit_network, architecture, treatment)


def _far_tail(targets: np.ndarray) -> bool:
    pooled = targets[:512].reshape(-1, targets.shape[2])
    least, low, median, high, most = np.quantile(pooled, [0.005, 0.25, 0.5, 0.75, 0.995], axis=0)
    far = np.maximum(most - median, median - least) > defaults.FAR_TAIL * (high - low)
    return bool(np.any(far & (high > low)))


def _for_tuning(
    plan: Plan, request: PredictorRequest, timing: Timing, estimator: Estimator
) -> Plan:
    """With the windows that trials may take, and the steps that judge them."""
    pilot, gaps, task = request[:3]
    room = gaps.num_steps
    if request.steady:
        room = (gaps.num_steps - task.horizon - gaps.settled_from) // 2
    affordable = defaults.MAX_TUNED_COVARIATES // timing.design.num_series
    most = min(defaults.MAX_TUNED_WINDOW, max(affordable, defaults.FILTER_WINDOW), room)
    least = (task.lag or 0) + 1
    # t* is the step with the most observations near it.
    middle = (gaps.num_steps - 1) // 2 if task.lag is None else timing.pivot
    plan = plan._replace(tuning_steps=(middle,), windows=range(least, max(most, least) + 1))
    if not pilot.varies_in_time:
        return plan
    many = tuple(range(middle + 1))[-defaults.CONFIRMING_STEPS :]
    if estimator.shared or len(many) <= defaults.TUNING_STEPS:
        return plan._replace(tuning_steps=many)
    return plan._replace(tuning_steps=many[-defaults.TUNING_STEPS :], confirming_steps=many)

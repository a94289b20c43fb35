"""From the user's options and a pilot simulation to every choice of a sampler's fit."""

import dataclasses
from typing import Any

import numpy as np

from xmcjax.core.model import sees_y
from xmcjax.learning.coding import infer_coding
from xmcjax.methods.attempts import Request
from xmcjax.xmc import defaults
from xmcjax.xmc.estimators.base import as_estimator
from xmcjax.xmc.estimators.experts import Experts
from xmcjax.xmc.estimators.linear import Linear
from xmcjax.xmc.estimators.mdn import MDN
from xmcjax.xmc.estimators.recurrent import Recurrent
from xmcjax.xmc.estimators.tabulation import Tabulation, has_atom
from xmcjax.xmc.features.covariates import Design
from xmcjax.xmc.features.gaps import Gaps
from xmcjax.xmc.options import Options
from xmcjax.xmc.planning.pilot import Pilot
from xmcjax.xmc.planning.plan import Plan
from xmcjax.xmc.training.experts import near_design
from xmcjax.xmc.training.problem import Problem


def plan_near(
    options: Options, pilot: Pilot, y: np.ndarray | None, gaps: Gaps, request: Request | None = None
) -> Plan | None:
    """The default given y, unless an option asks for a fit to the model's own simulations.

    Least squares on those is exact where they are jointly normal, and serves any series.
    """
    if options.focus is not None or _is_shaped(options):
        return None
    if _obstacle_to_focus(options, pilot, options.conditioning or "past", y):
        return None
    coding = infer_coding(pilot.states, options.support)  # type: ignore[arg-type]
    if coding.continuous and pilot.gaussian:  # large counts pass as normal, but keep their totals
        return None
    problem = Problem(
        pilot.model, near_design(coding, gaps.observed.shape[1]), gaps, options.num_paths,
        options.validation_share, None, None, options.memory_budget, focus_on=y,
    )  # fmt: skip
    estimator = Experts(
        options.use_densities, options.effort, pilot.states, request, options.blocks
    )
    return Plan(estimator, problem, "y is given, and the simulations are not normal", estimator.fit)


def plan_tables(options: Options, pilot: Pilot, gaps: Gaps) -> Plan | None:
    """The default for any series of one column, from a Markov state that is one real number."""
    (_, num_steps, num_series), model = pilot.observations.shape, pilot.markov
    if options.focus or options.num_paths or _is_shaped(options) or model is None or sees_y(model):
        return None
    obstacle = _obstacle_to_focus(options, pilot, options.conditioning or "past", gaps.observed)
    if obstacle or num_series > 1 or pilot.states[0, 0].size > 1 or pilot.gaussian:
        return None
    coding = infer_coding(pilot.states, options.support)  # type: ignore[arg-type]
    whole = np.all(pilot.observations == np.round(pilot.observations))
    if not coding.continuous or has_atom(pilot.states) or (has_atom(pilot.observations) > whole):
        return None  # a hat would share an atom's mass with the values beside it
    if pilot.varies_in_time and num_steps > defaults.MAX_SEPARATE_STEPS:
        return None
    design = dataclasses.replace(near_design(coding, 1), focused=False, near=False)
    problem = Problem(
        model, design, gaps, None, options.validation_share, None, None, options.memory_budget
    )
    estimator = Tabulation(options.effort, pilot.states, pilot.observations, pilot.varies_in_time)
    return Plan(
        estimator,
        problem,
        "the state is scalar, and a grid of points is fine enough",
        estimator.fit,
    )


def _is_shaped(options: Options) -> bool:
    """Whether the options speak of a regression on the model's own simulations."""
    by_hand = options.estimator, options.window, options.tuning_trials, options.tuning_seconds
    plain = options.linear_start and options.robust_scaling
    return not plain or any(option is not None for option in by_hand)


def make_plan(options: Options, pilot: Pilot, y: np.ndarray | None, gaps: Gaps) -> Plan:
    """Settle what the options leave open. `y` is `(T, series)`, if the fit is for one series."""
    num_steps, num_series = gaps.observed.shape
    markov = pilot.markov is not None
    conditioning = options.conditioning or ("past" if markov else "all")
    obstacle = _obstacle_to_focus(options, pilot, conditioning, y)
    if options.focus and obstacle:
        raise ValueError(f"XMC cannot focus, since {obstacle}. Leave focus unset.")
    chosen, reason = _choose_estimator(options, pilot, obstacle)
    estimator = as_estimator(chosen)
    estimator.check_sampler(options, pilot.amortised)
    focused = estimator.gains_from_focus and not obstacle
    focused = focused if options.focus is None else bool(options.focus)
    window = estimator.sampler_window(markov and options.linear_start, focused)
    if options.window is None and (order := pilot.order(pilot.states[0, 0].size)) > window:
        window = order + 1
    window = min(options.window or window, num_steps)
    ahead = min(window, num_steps - 1)
    steps = steady_after(options, pilot, gaps) if estimator.shared else None
    design = Design(
        coding=infer_coding(pilot.states, options.support),  # type: ignore[arg-type]
        num_series=num_series,
        window=window,
        summaries=pilot.num_summaries if options.linear_start else 0,
        observations_ahead=0 if conditioning == "past" else ahead,
        states_ahead=max(ahead, 1) if conditioning == "all" else 1,
        robust=options.robust_scaling,
        gaussian=estimator.linear and pilot.gaussian,
        focused=focused,
        steady=steps is not None,
    )
    problem = Problem(
        model=pilot.model,
        design=design,
        gaps=gaps,
        num_paths=options.num_paths,
        validation_share=options.validation_share,
        steady_tolerance=options.steady_tolerance,
        steady_after=steps,
        memory_budget=options.memory_budget,
        heavy_tails=options.robust_scaling and pilot.heavy_tails,
        focus_on=y if focused else None,
        bandwidth=defaults.BANDWIDTH
        if options.focus is True
        else options.focus or defaults.BANDWIDTH,
    )
    last_two = tuple(range(num_steps))[-2:]
    windows = range(1, min(num_steps, defaults.MAX_TUNED_WINDOW) + 1)
    # Only its window tells the last step of the past, unless a summary does.
    plain = not (options.linear_start or estimator.shared) and conditioning == "past"
    if plain and options.window is None and num_steps > 1:
        return Plan(chosen, problem, reason, estimator.fit, last_two[:1], windows, last_apart=True)
    return Plan(chosen, problem, reason, estimator.fit, last_two, windows)


def _obstacle_to_focus(
    options: Options, pilot: Pilot, conditioning: str, y: np.ndarray | None
) -> str | None:
    obstacles = {
        "the fit is for any parameters": pilot.amortised,
        "the fit is for any series": y is None,
        "the fit is for any gaps": options.missing_rate > 0,
        "the model is not known to be Markov": pilot.markov is None or conditioning != "past",
        "a steady state lets steps share a fit": options.steady_tolerance is not None
        or options.steady_after,
    }
    return next((text for text, holds in obstacles.items() if holds), None)


def _choose_estimator(options: Options, pilot: Pilot, obstacle: str | None) -> tuple[Any, str]:
    _, num_steps, num_series = pilot.observations.shape
    if options.estimator is not None:
        return options.estimator, "it was asked for"
    if options.missing_rate or options.steady_after or pilot.amortised:
        return Recurrent(), obstacle or ""
    if options.linear_start and pilot.gaussian:
        return Linear(), "the simulations are jointly normal"
    if options.focus or options.steady_tolerance is not None:
        return MDN(), "the options call for one fit a step"
    if num_steps > defaults.MAX_SEPARATE_STEPS:
        return Recurrent(), "the series is long"
    if num_series > 1:  # few paths come near in several columns at once, so sharing does better
        return Recurrent(), "y has several columns"
    if not obstacle and options.focus is None:
        return MDN(), "the simulations are not normal, and can be focused on y"
    if pilot.varies_in_time:  # shared networks can be far off when the steps have little in common
        return MDN(), "the model's laws change with time"
    return Recurrent(), obstacle or "the focus is switched off"


def steady_after(options: Options, pilot: Pilot | None, gaps: Gaps) -> int | None:
    """The steps to fit, if the user or the pilot finds that fewer than all will do."""
    steps = options.steady_after or (pilot.settles_by if pilot else None)
    if steps is None or steps >= gaps.num_steps:
        return None
    if gaps.settled_from <= steps - 2:
        return steps
    if options.steady_after:
        raise ValueError(
            f"y has gaps after step {steps - 2}, where the steady state begins. Raise "
            "steady_after beyond the last gap. For gaps that keep coming, as at mixed frequencies, "
            "leave it unset, or fit for any gaps with missing_rate=."
        )
    return None

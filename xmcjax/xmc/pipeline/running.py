"""Running a fit: tuning, checkpoints, progress and the report."""

import dataclasses
import logging
import re
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from xmcjax.runtime.batching import spreading
from xmcjax.runtime.devices import Devices
from xmcjax.runtime.progress import progress_bar
from xmcjax.xmc.checkpoint import Checkpoint, check_place
from xmcjax.xmc.options import Options
from xmcjax.xmc.pipeline.identity import identify
from xmcjax.xmc.planning.plan import Plan
from xmcjax.xmc.planning.tuning import tune_plan
from xmcjax.xmc.report import Report
from xmcjax.xmc.simulation.simulator import Simulator
from xmcjax.xmc.training.problem import Problem

_LOG = logging.getLogger("xmcjax")
_TUNING_SHARE = 0.5  # of the progress bar


def run_fit(
    key: Array,
    options: Options,
    make_plan: Callable[[Options], Plan],
    *,
    evidence: Any,
    started: float,
) -> tuple[Any, Problem, Report]:
    """What was fitted, its problem and its report. `evidence` tells this fit from any other."""
    plan, devices, lock = make_plan(options), Devices.of(options.mesh), threading.Lock()
    with progress_bar(1, "Fitting XMC", options.progress) as bar:

        def advance(share: float) -> None:
            with lock:
                bar.update(min(share, 1 - bar.n))

        share = 1.0
        if options.tuning_trials or options.tuning_seconds:
            if options.checkpoint is not None:  # before the tuning's time is spent
                check_place(options.checkpoint)
            bar.set_postfix_str("tuning")
            share -= _TUNING_SHARE
            plan = tune_plan(
                key, options, plan, make_plan, lambda part: advance(part * _TUNING_SHARE)
            )
        bar.set_postfix_str(type(plan.estimator).__name__)
        settings = dataclasses.replace(options, progress=None, checkpoint=None, mesh=None)
        text = repr((settings, plan.estimator, getattr(plan.estimator, "__dict__", None)))
        described = re.sub(r" at 0x\w+", "", text), repr(plan.problem.design), plan.problem.gaps
        words = jax.random.key_data(key)
        model = options.checkpoint and _describe_model(plan.problem)
        named = {"key": words, "model": model, "method": described[0]}
        checkpoint = Checkpoint(options.checkpoint, words, described, evidence, **named)
        problem = dataclasses.replace(
            plan.problem, devices=devices, checkpoint=checkpoint, advance=advance
        )
        try:
            with spreading(options.mesh):
                fit = plan.fit(key, problem.share(share))
        finally:  # an interrupt loses nothing that was finished
            if checkpoint.parts:
                checkpoint.write()
    if not np.isfinite(fit.validation_losses).all():
        raise ValueError(
            f"The fit of step {np.argmin(np.isfinite(fit.validation_losses))} has no finite loss. "
            "The model's simulations may overflow: rescale it, or enable float64."
        )
    sizes = {"effort": options.effort, "memory_budget": options.memory_budget}
    report = Report(
        validation_losses=fit.validation_losses,
        curve=fit.curve,
        seconds=time.perf_counter() - started,
        estimator=type(plan.estimator).__name__,
        setting_pairs=tuple(
            (name, value)
            for name, value in (getattr(plan.estimator, "__dict__", {}) | sizes).items()
            if isinstance(value, int | float) or (name == "hidden" and isinstance(value, tuple))
        ),
        reason=plan.reason,
        window=problem.window,
        num_paths=fit.num_paths,
        linear_start=problem.design.linear_start,
        bandwidth=problem.bandwidth if problem.design.focused and not problem.design.near else None,
        steady_step=fit.steady_step,
        saving=1 - fit.num_fits / len(fit.validation_losses),
    )
    report = report.replace(**fit.findings or {})
    _LOG.info("%s", report)
    return fit.fitted, problem, report


def _describe_model(problem: Problem) -> tuple:
    """The pilot's paths do not show a density, or an event that is rare."""
    model = problem.model.model if isinstance(problem.model, Simulator) else problem.model
    identity = identify(model, problem.gaps.num_steps)
    return identity.static, identity.values, identity.laws

"""The regularisation step of both XMC algorithms, by TPE (Bergstra, Yamins and Cox, 2013)."""

import contextlib
import dataclasses
import functools
import logging
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from xmcjax.runtime.devices import Devices
from xmcjax.runtime.extras import import_extra
from xmcjax.runtime.noise import seed_from
from xmcjax.xmc.options import Options
from xmcjax.xmc.planning.plan import Plan


class Choice(NamedTuple):
    estimator: Any
    window: int | None  # None leaves it to the defaults


@dataclasses.dataclass(frozen=True)
class Budget:
    """Tuning stops at whichever limit comes first."""

    trials: int | None
    seconds: float | None

    def used(self, trials: int, seconds: float) -> float:
        return max(trials / (self.trials or np.inf), seconds / (self.seconds or np.inf))


def tune_plan(
    key: Array,
    options: Options,
    plan: Plan,
    make_plan: Callable[[Options], Plan],
    advance: Callable[[float], None],
) -> Plan:
    """Every trial has the same key, so that its rows are the same."""
    if options.tuning_seconds and jax.process_count() > 1:
        raise ValueError("Processes would disagree on when the time is up. Use tuning_trials.")

    def plan_for(choice: Choice) -> Plan:
        return make_plan(dataclasses.replace(options, **choice._asdict()))

    def loss(choice: Choice, steps: tuple[int, ...] = plan.tuning_steps) -> float:
        trial, devices = plan_for(choice), Devices.of(options.mesh)
        problem = dataclasses.replace(trial.problem, only_steps=steps, devices=devices)
        return float(np.sum(trial.fit(key, problem).validation_losses))

    windows = plan.windows if options.window is None else None
    budget = Budget(options.tuning_trials, options.tuning_seconds)
    start, steps = Choice(plan.estimator, options.window), plan.confirming_steps
    best, trials = tune(key, start, windows, loss, budget, advance)
    if steps and best != start and not loss(best, steps) < loss(start, steps):
        best = start
    tuned, reason = plan_for(best), f"{plan.reason}; {trials} trials chose {best.estimator}"
    if plan.last_apart and windows is not None:
        own, last = tuned.problem.design.window, (tuned.problem.num_steps - 1,)
        longest = _doubled(own, windows[-1], lambda w: loss(best._replace(window=w), last))
        tuned = plan_for(best._replace(window=longest))
        tuned = tuned._replace(problem=dataclasses.replace(tuned.problem, earlier_window=own))
        reason += f", and a window of {longest} for the last step"
    return tuned._replace(reason=reason)


def _doubled(window: int, most: int, loss: Callable[[int], float]) -> int:
    """The window, doubled while its loss falls and its rows fit in memory."""
    loss = functools.cache(loss)
    with contextlib.suppress(MemoryError):
        while window < most and loss(longer := min(2 * window, most)) < loss(window):
            window = longer
    return window


def tune(
    key: Array,
    start: Choice,
    windows: range | None,
    loss: Callable[[Choice], float],
    budget: Budget,
    advance: Callable[[float], None],
) -> tuple[Choice, int]:
    """The choice of least `loss`, and the number of trials. The first trial is `start`.

    An estimator takes part by a method `suggest(trial)`, which returns it with other settings.
    """
    optuna = import_extra("optuna", "optuna", "Tuning")
    logger = logging.getLogger("optuna")
    level, started = logger.level, time.perf_counter()
    logger.setLevel(logging.WARNING)
    try:
        random = min(10, max(2, (budget.trials or 15) // 3))
        sampler = optuna.samplers.TPESampler(seed=seed_from(key), n_startup_trials=random)
        study, losses, used = optuna.create_study(sampler=sampler), [(loss(start), start)], 0.0
        searchable = windows is not None or hasattr(start.estimator, "suggest")
        while searchable and (now := budget.used(len(losses), time.perf_counter() - started)) < 1:
            advance(now - used)
            trial, used, (estimator, window) = study.ask(), now, start
            if windows is not None:
                window = trial.suggest_int("window", windows[0], windows[-1], log=True)
            if hasattr(estimator, "suggest"):
                estimator = estimator.suggest(trial)
            choice = Choice(estimator, window)
            known = [value for value, tried in losses if tried == choice]
            try:
                value = known[0] if known else loss(choice)
            except MemoryError:  # a longer window may not fit, where the first trial did
                value = np.inf
            study.tell(trial, value if np.isfinite(value) else np.inf)
            losses.append((value, choice))
    finally:
        logger.setLevel(level)
    best = min(losses, key=lambda pair: pair[0] if np.isfinite(pair[0]) else np.inf)
    return best[1], len(losses)

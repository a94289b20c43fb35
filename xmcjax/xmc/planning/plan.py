"""A fit with every choice settled."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from xmcjax.xmc.training.problem import Fit, Problem


class Plan(NamedTuple):
    """Every choice of a fit, and `fit(key, problem)`, which carries them out."""

    estimator: Any
    problem: Problem
    reason: str  # for the choice of estimator
    fit: Callable[[Array, Problem], Fit]
    tuning_steps: tuple[int, ...] = ()
    windows: range | None = None  # that tuning may try
    confirming_steps: tuple[int, ...] = ()  # on which the tuned choice must beat the untuned one
    last_apart: bool = False  # the last step may have a longer window than the tuning steps

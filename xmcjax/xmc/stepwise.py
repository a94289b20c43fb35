"""The loop that every estimator with one fit a step shares."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from xmcjax.xmc.frame import Examples, Frame, express, fit_frame
from xmcjax.xmc.problem import Problem
from xmcjax.xmc.rows import Source
from xmcjax.xmc.steady import fit_until_steady


class StepFit(NamedTuple):
    """One step's frame, what was fitted in it, and its validation losses."""

    frame: Frame
    fitted: Any
    loss: float
    curve: np.ndarray


def fit_stepwise(
    key: Array,
    problem: Problem,
    source: Source,
    fit_examples: Callable[[Iterator[tuple[Frame, Examples]]], Iterator[StepFit]],
    loss: Callable[[StepFit, Examples], float],
) -> tuple[list[StepFit], np.ndarray, int | None]:
    """Step 2(c) of Algorithm 2 in Moussa (2024), with the steady state test if it was asked for.

    Returns the fits, each step's position among them, and the steady step if there is one.
    """
    design, num_steps = problem.design, problem.num_steps

    def fit_steps(steps: Iterable[int]) -> Iterator[StepFit]:
        framed = (fit_frame(jax.random.fold_in(key, t), design, source.rows(t)) for t in steps)
        for fit in fit_examples(framed):
            problem.advance(1 / num_steps)
            yield fit

    def loss_at(fit: StepFit, t: int) -> float:
        return loss(fit, _express(jax.random.fold_in(key, t), design, fit.frame, source.rows(t)))

    # Covariates are translations of each other only with whole windows and no gaps in them.
    gaps = np.flatnonzero(~np.asarray(problem.gaps.observed).all(axis=1))
    ahead = max(design.states_ahead, design.observations_ahead)
    last, far = num_steps - 1 - ahead, design.window - 1
    if len(gaps):
        far = gaps[-1] + design.window
    candidates = range(0) if problem.c_ss is None else range(last, far, -1)
    return fit_until_steady(fit_steps, loss_at, candidates, far, num_steps, problem.c_ss or 0.0)


def split(examples: Examples, validation_share: float) -> tuple[Examples, Examples]:
    """Training and validation rows; step 2(a) of Algorithm 2."""
    size = examples.z.shape[-1]
    cut = size - int(np.ceil(validation_share * size))
    return (
        jax.tree.map(lambda a: a[..., :cut], examples),
        jax.tree.map(lambda a: a[..., cut:], examples),
    )


_express = jax.jit(express, static_argnums=1)

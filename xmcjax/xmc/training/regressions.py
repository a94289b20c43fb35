"""One regression a step: Algorithm 1 of Moussa, Blasques and Koopman (2025)."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.learning.blocks import Blocks
from xmcjax.learning.regression import fit_regression, fit_scaler
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.batching import map_tasks
from xmcjax.runtime.devices import to_host
from xmcjax.runtime.pytrees import stack
from xmcjax.xmc import defaults
from xmcjax.xmc.approximations.regressions import (
    Regressions,
    Scaling,
    covariates_at,
    estimate_with,
    is_arrays,
)
from xmcjax.xmc.approximations.regressor import Regressor, Sample
from xmcjax.xmc.approximations.task import Task
from xmcjax.xmc.features.covariates import Design, PastCovariates, jittered
from xmcjax.xmc.features.timing import Timing
from xmcjax.xmc.simulation.stored import StoredPaths
from xmcjax.xmc.training.averaging import fit_in_chunks
from xmcjax.xmc.training.problem import Fit, Problem
from xmcjax.xmc.training.stepwise import StepFit, fit_steps, split


class _RegressionRows(NamedTuple):
    key: Array
    covariates: Array
    targets: Array


def fit_regressions(
    regressor: Regressor,
    task: Task,
    timing: Timing,
    linear_start: bool,
    key: Array,
    problem: Problem,
) -> Fit:
    """The fits of a `linear` regressor can be averaged, so its paths need not fit in memory."""
    fit_chunk = functools.partial(_fit_chunk, regressor, task, timing, linear_start)
    if not regressor.linear:
        return fit_chunk(key, problem, problem.whole(defaults.FEW_PATHS))
    enough = max(problem.size(defaults.PATHS), defaults.AMPLE_ROWS * problem.design.num_covariates)
    return fit_in_chunks(key, problem, problem.num_paths or enough, fit_chunk)


def _fit_chunk(
    regressor: Regressor,
    task: Task,
    timing: Timing,
    linear_start: bool,
    key: Array,
    problem: Problem,
    size: int,
) -> Fit:
    source_key, step_key = jax.random.split(key)
    design, share, devices = problem.design, problem.validation_share, problem.devices
    paths = StoredPaths(source_key, problem.model, design, problem.gaps, size, devices=devices)
    anchors, settings = timing.anchors(problem.num_steps), (regressor, task, linear_start, share)

    arrays, blocks = (paths.series, paths.parameters, paths.states), problem.blocks(size)

    def rows(t: int) -> _RegressionRows:
        return _rows(design, task, step_key, *arrays, t, anchors[t])

    def work(steps: Iterable[int]) -> Iterator[StepFit]:
        if regressor.traceable:
            return blocks.map(
                steps,
                lambda times: _block_rows(design, task, step_key, arrays, times, anchors),
                functools.partial(_fit_block, *settings, blocks),
            )
        on_host = (step._replace(**_fetched(step)) for step in map(rows, steps))
        return map_tasks(functools.partial(_fit_step, *settings), on_host, devices)

    def loss_at(fit: StepFit, t: int) -> float:
        return float(
            _loss(task, fit.start, fit.fitted, *split(tuple(_fetched(rows(t)).values()), share)[1])
        )

    candidates = range(timing.first_whole(problem.gaps.settled_from), timing.pivot)
    fits, index, steady = fit_steps(problem, work, loss_at, candidates, timing.pivot)
    losses, count = np.array([fits[i].loss for i in index], float), len(fits)
    if regressor.linear:  # chunks may settle at different steps, yet must line up
        fits, index = [fits[i] for i in index], np.arange(len(index))
    fitted = [fit.fitted for fit in fits]
    parts = (stack(fitted), None) if is_arrays(fitted[0]) else (None, tuple(fitted))
    scalings = stack([fit.start for fit in fits])
    rule = Regressions(timing, paths.updates(), jnp.asarray(index), scalings, *parts)
    return Fit(rule, size, losses, np.empty(0), steady, count)


def _fetched(rows: _RegressionRows) -> dict[str, Any]:
    return {"covariates": to_host(rows.covariates), "targets": to_host(rows.targets)}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _rows(
    design: Design,
    task: Task,
    key: Array,
    series: PastCovariates,
    constants: Array,
    x: Array,
    t: int,
    anchor: int,
) -> _RegressionRows:
    covariates = jittered(design, covariates_at(design, series, constants, anchor))
    return _RegressionRows(jax.random.fold_in(key, t), covariates, task.select(x[t]))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _block_rows(
    design: Design, task: Task, key: Array, arrays: tuple, times: Array, anchors: Array
) -> _RegressionRows:
    return jax.lax.map(lambda t: _rows(design, task, key, *arrays, t, anchors[t]), times)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3, 4))
@full_precision
def _fit_block(
    regressor: Regressor,
    task: Task,
    linear_start: bool,
    share: float,
    blocks: Blocks,
    block: _RegressionRows,
) -> StepFit:
    fit_step = functools.partial(_fit_step, regressor, task, linear_start, share)
    return blocks.scan(fit_step, block)


def _fit_step(
    regressor: Regressor, task: Task, linear_start: bool, share: float, rows: _RegressionRows
) -> StepFit:
    train, validation = split(rows[1:], share)
    scaling, *samples = _scale(linear_start, train, validation)
    if not regressor.traceable:
        samples = jax.tree.map(np.array, samples)
    fitted = regressor.regress(rows.key, *samples, task.levels)  # type: ignore[call-arg, arg-type]
    return StepFit(scaling, fitted, _loss(task, scaling, fitted, *validation), np.empty(0))


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _scale(linear_start: bool, train: tuple, validation: tuple) -> tuple[Scaling, Sample, Sample]:
    covariates, targets = train
    used = covariates if linear_start else covariates[:0]
    start = fit_regression(targets, used, robust=False, full_covariance=False)
    scaling = Scaling(fit_scaler(covariates, robust=False), start)
    return scaling, scaling.sample(*train), scaling.sample(*validation)


def _loss(task: Task, scaling: Scaling, fitted: Any, covariates: Array, targets: Array) -> Array:
    if is_arrays(fitted):
        fitted = getattr(fitted, "padded", lambda: fitted)()
        return _traced_loss(task, scaling, fitted, covariates, targets)
    estimates = estimate_with(scaling, fitted, covariates)
    if estimates.shape[:2] != (len(task.levels), len(targets)):
        raise ValueError(
            f"{type(fitted).__name__}.predict gave {estimates.shape[:2]} values a row, for "
            f"{len(task.levels)} levels and {len(targets)} targets. Return (rows, levels, targets)."
        )
    return task.losses(targets[None] - estimates).mean()


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _traced_loss(
    task: Task, scaling: Scaling, fitted: Any, covariates: Array, targets: Array
) -> Array:
    return task.losses(targets[None] - estimate_with(scaling, fitted, covariates)).mean()

"""Simulate and fit: steps 1 and 2 of Algorithm 2 in Moussa (2024)."""

import logging
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.arrays import is_concrete
from xmcjax.core.checks import check_count, check_key, check_model, model_shapes
from xmcjax.core.errors import ReliabilityWarning
from xmcjax.core.model import Model
from xmcjax.core.paths import Paths
from xmcjax.core.progress import progress_bar
from xmcjax.core.series import check_inputs
from xmcjax.xmc.focus import check_reached
from xmcjax.xmc.gaps import Gaps
from xmcjax.xmc.method import XMC
from xmcjax.xmc.pilot import run_pilot
from xmcjax.xmc.plan import make_plan
from xmcjax.xmc.report import Report
from xmcjax.xmc.sampler import Sampler
from xmcjax.xmc.typical import fit_typical

_LOG = logging.getLogger("xmcjax")


def fit_sampler(
    key: Array,
    model: Model,
    *,
    y: Any = None,
    num_steps: int | None = None,
    method: XMC | None = None,
) -> Sampler:
    """Fit a simulation smoother for the series `y` and its gaps, or for any of `num_steps` steps.

    The model is only simulated; none of its densities is evaluated.
    """
    started, options = time.perf_counter(), XMC() if method is None else method
    if not isinstance(options, XMC):
        raise TypeError(f"method must be an xj.XMC(...); got {method!r}.")
    model, values, gaps = check_fit_inputs(key, model, y, num_steps, options.missing_rate)
    pilot_key, fit_key = jax.random.split(key)
    pilot = run_pilot(pilot_key, model, gaps.num_steps)
    typical = fit_typical(pilot.observations, np.asarray(gaps.observed))
    if values is not None:
        typical.check(values)
    with progress_bar(1, "Fitting XMC", options.progress) as bar:
        estimator, problem, reason = make_plan(
            options, pilot, values, gaps, lambda share: bar.update(min(share, 1 - bar.n))
        )
        bar.set_postfix_str(type(estimator).__name__)
        fit = estimator.fit(fit_key, problem)
    if not np.isfinite(fit.validation_losses).all():
        raise ValueError(
            f"The fit of step {np.argmin(np.isfinite(fit.validation_losses))} has no finite loss. "
            "The model's simulations may overflow: rescale it, or enable float64."
        )
    if problem.focus_on is not None:
        check_reached(problem.design, fit.conditionals.updates, problem.focus_on)
    report = Report(
        validation_losses=fit.validation_losses,
        curve=fit.curve,
        seconds=time.perf_counter() - started,
        estimator=type(estimator).__name__,
        reason=reason,
        window=problem.design.window,
        num_paths=fit.num_paths,
        linear_start=options.linear_start,
        bandwidth=problem.bandwidth if problem.design.focused else None,
        steady_step=fit.steady_step,
        saving=1 - fit.num_fits / gaps.num_steps,
    )
    _LOG.info("%s", report)
    observation = model_shapes(model, gaps.num_steps).observation
    return Sampler(
        report=report,
        conditionals=fit.conditionals,
        gaps=gaps,
        typical=typical,
        focus_on=problem.focus_on,
        has_density=bool(fit.conditionals.has_density),
        observation_shape=observation.shape,
        whole_observations=not jnp.issubdtype(observation.dtype, jnp.floating),
    )


def fit_and_draw(key: Array, model: Model, y: Array, num_draws: int, options: XMC) -> Paths:
    """All of Algorithm 2."""
    fit_key, draw_key = jax.random.split(key)
    sampler = fit_sampler(fit_key, model, y=y, method=options)
    with warnings.catch_warnings(
        action="ignore", category=ReliabilityWarning
    ):  # the fit has warned
        return sampler.sample(draw_key, y, num_draws=num_draws)


def check_fit_inputs(
    key: Array, model: Model, y: Any, num_steps: int | None, missing_rate: float
) -> tuple[Model, np.ndarray | None, Gaps]:
    """The checked model, `y` as `(T, series)` if it is given, and the gaps to fit for."""
    check_key(key)
    if not is_concrete(key, model, y, jnp.zeros(())):
        raise TypeError(
            "XMC cannot be fitted under jit, vmap or grad, since it looks at its simulations. Call "
            "xj.fit_sampler outside, and its sample method inside."
        )
    values = None
    if y is not None:
        model, checked, _ = check_inputs(model, y)
        values = np.array(checked).reshape(len(checked), -1)
        if num_steps not in (None, len(values)):
            raise ValueError(f"num_steps is {num_steps}, but y has {len(values)}. Pass only one.")
        num_steps = len(values)
    elif num_steps is None:
        raise TypeError("Pass y= to fit for one series, or num_steps= to fit for any series.")
    num_steps = check_count("num_steps", num_steps)
    model = check_model(model, num_steps)
    observed = np.ones((num_steps, model_shapes(model, num_steps).observation.size), bool)
    if values is not None and not missing_rate:
        observed = ~np.isnan(values)
    return model, values, Gaps(observed, float(missing_rate))

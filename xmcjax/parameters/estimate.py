"""`xj.estimate`, and maximum likelihood with standard errors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from xmcjax.core.checks import check_count, check_key, check_model
from xmcjax.core.errors import holding_warnings, one_call, warn
from xmcjax.core.matching import has_labels, labelled_like, match_labels
from xmcjax.core.model import Default, Model, is_learned, per_unit_fields
from xmcjax.core.panels.panel import Panel, unit_models, with_unit_names
from xmcjax.core.panels.stack import Stack, check_data, log_likelihood_of
from xmcjax.methods.choosing import run_verb
from xmcjax.methods.protocol import ESTIMATE, Method, as_method
from xmcjax.parameters.diffuse import count_diffuse
from xmcjax.parameters.em import EM
from xmcjax.parameters.em_factors import is_factor_model, warn_of_reproduced
from xmcjax.parameters.free import Free, Parameters, free_fields, numeric_fields
from xmcjax.parameters.objective import objective_of, precision_of, require_varying
from xmcjax.parameters.optimise import (
    MAX_RESTARTS,
    Maximum,
    Objective,
    after_stopping,
    maximise,
    scattered,
)
from xmcjax.parameters.panel import aligned, each_series, longest, observed_steps, without_empty
from xmcjax.parameters.panels.fitting import estimate_units, warn_of_lost
from xmcjax.parameters.panels.units import Units, frees_per_unit
from xmcjax.parameters.profiles.profiling import Profiler
from xmcjax.parameters.results import Estimate, at_maximum
from xmcjax.parameters.roles import axis_names, unit_axis_names
from xmcjax.parameters.unbounded import require_bounded
from xmcjax.runtime.arrays import is_concrete
from xmcjax.runtime.batching import takes_mesh
from xmcjax.runtime.noise import numpy_generator
from xmcjax.runtime.progress import progress_bar
from xmcjax.runtime.pytrees import Aside

_ITERATIONS = 1000  # of one search
_SAME_HEIGHT = 1e-3  # the log-likelihood that a maximum may lack beside a point that is none


@one_call
@takes_mesh("only iterated filtering has independent runs to divide")
def estimate(
    key: Array,
    model: Model,
    y: Any,
    *,
    free: Free | None = None,
    method: Any = None,
    max_iterations: int | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate some of a model's fields, by maximum likelihood by default, from its own values.

    Args:
        key: fixes the random numbers of a simulated likelihood for the whole search.
        model: holds the start of the search, and the fields that stay fixed.
        y: a series, or an `xj.Panel` of them. A free field that is `xj.PerUnit` gets an estimate
            for each, and the others are shared.
        free: field names; or a map from each to True, "diagonal", a boolean mask of its free
            elements, or a NumPyro constraint that replaces the one in the model's `constraints`.
            Only `xj.models.DynamicFactor` needs none: `xj.EM()` then estimates all but its mean.
        method: by default the first of `xj.METHODS` that takes the model and passes its own check:
            `xj.Kalman()`, `xj.EM()`, `xj.SPDK()`, `xj.IF2()` or `xj.IndirectInference()`. Or any
            other with a differentiable `log_likelihood(key, model, y)`, such as what
            `xj.fit_likelihood` returns.
        max_iterations: a hard limit. Without one, a search takes up to 1,000, or 200 for EM on a
            switching model, 40 for iterated filtering and 100 for indirect inference, and if it
            stops short of a maximum it is restarted up to three times.
        progress: show a progress bar; by default, in terminals and notebooks.
        mesh: the devices among which iterated filtering divides its starts and its filters.

    Returns:
        The model at its estimates, with the `method` that found them, `summary()` and `profile`.
        Standard errors come from the observed information, by the delta method.
    """
    check_key(key)
    if max_iterations is not None:
        max_iterations = check_count("max_iterations", max_iterations)
    if not is_concrete(key, model, y):
        raise TypeError("xj.estimate cannot run under jit, vmap or grad. Call it in a plain loop.")
    if free is None:
        free, method = _default_free(model, y), EM() if method is None else method
    method = None if method is None else as_method(method)
    given, panel, model = model, y, with_unit_names(model, y)
    y = aligned(without_empty(y), method)
    with holding_warnings():  # each method checks the data again, in its own precision
        checked, data, _ = check_data(model, y, [free] if isinstance(free, str) else free)
    if isinstance(y, Panel) and len(y) == 1 and not per_unit_fields(model):
        y, data = y._items()[0][1], data.y[0]  # which every method takes
    search = functools.partial(_estimate_by, key, model, y, panel, free, max_iterations, progress)
    fit = run_verb(ESTIMATE, method, checked, each_series(data), search)[1]
    fixed = {name: getattr(given, name) for name in per_unit_fields(given) if name not in fit.free}
    return fit.replace(model=fit.model.replace(**fixed)) if fixed else fit


def _default_free(model: Any, y: Any) -> Free:
    checked = check_model(_first_unit(model, y), 1)
    if not hasattr(checked, "_default_free"):
        raise TypeError(
            f"xj.estimate needs free=, the fields of this {type(model).__name__} to estimate. "
            f"Choose from: {', '.join(numeric_fields(checked))}."
        )
    return checked._default_free()


def _first_unit(model: Model, y: Any) -> Model:
    return unit_models(model, y._names())[0] if isinstance(y, Panel) else model


def _estimate_by(
    key: Array,
    model: Model,
    y: Any,
    panel: Any,
    free: Free,
    max_iterations: int | None,
    progress: bool | None,
    method: Method,
) -> Estimate:
    """`panel` is y as the user gave it, with any empty series."""
    search, by_unit = method, frees_per_unit(model, free)
    with precision_of(method):
        checked, data, labels = check_data(model, y, [free] if isinstance(free, str) else free)
        free_fields(checked, free)
        if not (count := sum(int(observed_steps(series).sum()) for series in Stack.of(data).y)):
            raise ValueError("Every value of y is missing, so there is nothing to estimate from.")
        if not method.is_smooth:
            from xmcjax.parameters.iterated.method import TwistedIF2  # here, since it is large

            search = TwistedIF2.like(method, checked, longest(data))
        if by_unit:
            units = Units.of(model, panel, checked, data, free)
            fit = estimate_units(key, model, panel, units, search, max_iterations, progress)
        elif search.offers("estimate"):
            fit = search.estimate(key, checked, data, free, max_iterations, progress)
        else:
            fit = _maximum_likelihood(
                key, model, checked, data, free, method, max_iterations, progress
            )
        matched, length = match_labels(_first_unit(model, y), labels[0])[0], len(longest(data))
        axes = {
            name: unit_axis_names(panel) * (name in per_unit_fields(model))
            + axis_names(matched, checked, name, labels[0].names, length)
            for name in fit.free
        }
        # A factor model's start is stationary, and tracing its form would cost several E-steps.
        diffuse = 0 if is_factor_model(checked) else count_diffuse(checked, data)
    warn_of_reproduced(fit, labels[0])
    tuned = getattr(fit._aside, "method", method)  # with the sizes that its search came to need
    profiler = Profiler(key, model, y, free, tuned) if fit.log_likelihood is not None else None
    fit = (fit if by_unit else _with_labels(fit, model, matched)).replace(
        method=method.name,
        num_observations=count,
        num_parameters=fit.num_parameters + diffuse,
        _aside=Aside(**{"profile": profiler} | vars(fit._aside), axes=axes),
    )
    if by_unit:
        warn_of_lost(fit)
    return fit


def _maximum_likelihood(
    key: Array,
    model: Model,
    checked: Model,
    y: Any,
    free: Free,
    method: Method,
    max_iterations: int | None,
    progress: bool | None,
) -> Estimate:
    require_varying(method, checked, free_fields(checked, free))
    parameters = Parameters(checked, free)
    objective = objective_of(method, parameters, key, checked, y)
    if not method.trained_on(checked):
        raise ValueError(
            "The model's own values, where the search starts, are outside the region that the "
            "likelihood was trained on. Start from values that are typical of its prior."
        )
    if not np.isfinite(np.append(*objective(parameters.start))).all():
        log_likelihood_of(method, key, checked, y)  # with concrete values, it can name the cause
        raise ValueError(
            "The log-likelihood or its gradient is not finite at the model's own values. Start "
            "from values nearer to the data."
        )

    def log_likelihood(data: Any, point: np.ndarray) -> float:
        own = objective if data is y else objective_of(method, parameters, key, checked, data)
        return own(point)[0]

    def check(found: Maximum) -> None:
        gain = found.trace[-1] - found.trace[0]
        require_bounded(log_likelihood, y, parameters, found.point, gain, stuck=not found.converged)

    with progress_bar(max_iterations or _ITERATIONS, "Estimating", progress) as bar:

        def report(value: float) -> None:
            bar.set_postfix_str(f"log-likelihood {value:.4f}", refresh=False)
            bar.update()

        found = _search(key, objective, parameters, max_iterations, check, report)
    best = parameters.model(checked, jnp.asarray(found.point))
    if not method.trained_on(best):
        found = found._replace(converged=False, cov=found.cov * np.nan)
        warn(
            "The search left the region that the likelihood was trained on, so the estimates are "
            "unreliable and have no standard errors. Fit the likelihood with a wider prior."
        )
    elif not found.converged:
        advice = "The likelihood may have a kink or an edge: free fewer fields, or constrain them."
        warn(
            f"The search stopped after {len(found.trace) - 1} iterations without reaching a "
            f"maximum. {after_stopping(max_iterations, advice)}"
        )
    return at_maximum(model, parameters, found, checked).replace(
        log_likelihood=objective(found.point)[0]
        if method.offers("trained_on")  # a call with concrete values would repeat the warning
        else float(log_likelihood_of(method, key, best, y)),
        log_likelihood_se=_pooled_error(method, key, best, Stack.of(y)),
        num_iterations=len(found.trace) - 1,
        trace=np.asarray(found.trace),
        approximate=method.approximate or is_learned(checked),
    )


def _search(
    key: Array,
    objective: Objective,
    parameters: Parameters,
    max_iterations: int | None,
    check: Callable[[Maximum], None],
    report: Callable[[float], None],
) -> Maximum:
    """Go on from where the iterations ran out, and start anew near where a search got stuck."""
    start, limit = parameters.start, max_iterations or _ITERATIONS
    check(best := maximise(objective, start, parameters.bounded, limit, report))
    found, trace = best, best.trace
    for restart in range(0 if max_iterations else MAX_RESTARTS):
        if best.converged:
            break
        start = best.point
        if len(found.trace) <= limit:
            rng = numpy_generator(jax.random.fold_in(key, restart))
            start = scattered(rng, start, parameters.bounded)
        if not np.isfinite(np.append(*objective(start))).all():
            continue
        found = maximise(objective, start, parameters.bounded, limit, report)
        trace = trace + found.trace[1:]
        if found.trace[-1] > best.trace[-1] - _SAME_HEIGHT * found.converged:
            check(best := found._replace(trace=trace[:1] + found.trace))
    return best._replace(trace=trace)


def _pooled_error(method: Method, key: Array, model: Model, data: Stack) -> float | None:
    errors = [
        method.log_likelihood_se(key, data.model_of(model, i), y) for i, y in enumerate(data.each())
    ]
    return None if None in errors else float(np.linalg.norm(np.asarray(errors)))


def _with_labels(fit: Estimate, model: Model, matched: Model) -> Estimate:
    """The search drops the fields' labels, and fixes their defaults. Other series need both."""
    marked = has_labels(model) or per_unit_fields(model)
    if not marked and Default not in map(type, vars(model).values()):
        return fit
    freed = {name.partition(".")[0] for name in fit.free}
    fields = {
        name: labelled_like(getattr(fit.model, name), getattr(matched, name)) for name in freed
    }
    return fit.replace(model=model.replace(**fields))

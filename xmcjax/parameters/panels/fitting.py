"""`xj.estimate` for free fields that are `xj.PerUnit`: the search, and its table."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.errors import MethodFailedError, UnsupportedModelError, fail_check, warn
from xmcjax.core.matching import labelled_like
from xmcjax.core.model import PerUnit, TimeVarying, is_learned
from xmcjax.core.panels.panel import Panel, naming_unit, unit_models
from xmcjax.core.panels.stack import Stack
from xmcjax.methods.protocol import Method
from xmcjax.parameters.free import Parameters, get, holds_tree, with_values
from xmcjax.parameters.objective import require_varying
from xmcjax.parameters.panel import filled_rows, without_empty
from xmcjax.parameters.panels.arrow import invert
from xmcjax.parameters.panels.climbing import Summit, climb
from xmcjax.parameters.panels.profiles import UnitProfiler
from xmcjax.parameters.panels.surfaces import UnitSurface, differenced
from xmcjax.parameters.panels.units import Units, element_owners
from xmcjax.parameters.results import Z_95, Estimate
from xmcjax.runtime.progress import progress_bar
from xmcjax.runtime.pytrees import Aside

_STEPS, _NOISY_STEPS = 300, 25  # of Newton's method
_MAX_DENSE = 1000  # elements, beyond which their whole covariance is not formed
_MAX_NOISE = 3.0  # the sd of one unit's simulated log-likelihood
# The fall of a coordinate on a log scale that is a run to zero, and a slope that no bounded
# likelihood keeps there.
_COLLAPSED, _STEEP = 8.0, 0.2
_NAMED = 4  # elements that a warning names


def estimate_units(
    key: Array,
    given: Any,
    panel: Panel,
    units: Units,
    method: Method,
    max_iterations: int | None,
    progress: bool | None,
) -> Estimate:
    """For the user's model and panel. The estimate's `_aside` holds what is yet to be warned of."""
    if holds_tree(units.model, units.parameters.masks):
        raise UnsupportedModelError("A pytree cannot be trained beside free xj.PerUnit fields.")
    names = without_empty(panel)._names()
    if method.offers("unit_surface"):
        surface, start, trace = method.unit_surface(key, units, max_iterations, progress)
    elif method.offers("estimate"):
        raise UnsupportedModelError(f"{method.name} cannot estimate an xj.PerUnit field.")
    else:
        require_varying(method, units.model, units.parameters.masks)
        surface, start, trace = differenced(method, key, units), units.start, []
    _check_start(key, method, units, surface, start, names)
    limit = max_iterations or (_NOISY_STEPS if surface.is_noisy else _STEPS)
    with progress_bar(limit, "Estimating", progress) as bar:

        def report(value: float) -> None:
            bar.set_postfix_str(f"log-likelihood {value:.2f}", refresh=False)
            bar.update()

        moving = units.own, units.active, units.bounded
        top = climb(surface, start, *moving, limit, inside=units.start, report=report)
    _require_bounded(units, top, names)
    top = _checked(method, units, surface, top, max_iterations)
    value, error = surface.total(top.points)
    if error is None and not surface.is_noisy:
        error = _sampling_error(method, key, units, top.points)
    trace += top.trace
    return _report(given, panel, units, surface, top, method).replace(
        log_likelihood=value,
        log_likelihood_se=error,
        num_iterations=len(trace) - 1,
        trace=np.asarray(trace),
        approximate=method.approximate or is_learned(units.model) or surface.is_learned,
    )


def warn_of_lost(fit: Estimate) -> None:
    """Name the estimates that have no standard error, once they have their labels."""
    labels = fit.to_frame().index
    for lost, cause in (
        (fit._aside.on_bound, "on the boundary of the range, or the data say nothing of it"),
        (fit._aside.level, "not identified: other values fit as well. Fix some elements"),
    ):
        if lost.any() and fit.converged:
            more = f" and {lost.sum() - _NAMED} more" * int(lost.sum() > _NAMED)
            shown = ", ".join(labels[lost][:_NAMED])
            warn(f"The estimate of {shown}{more} is {cause}. Its standard error is NaN.")


def _check_start(
    key: Array, method: Method, units: Units, surface: UnitSurface, start: np.ndarray, names: list
) -> None:
    if not (failed := ~np.isfinite(surface.values(start))).any():
        return
    i = int(failed.argmax())
    with naming_unit(names[i]):
        if surface.is_noisy:
            raise MethodFailedError(
                "The filter fails wherever the search went. Check that y is in the model's "
                "support, start from other values, or raise num_particles."
            )
        own = units.data.model_of(units.model, i)
        method.log_likelihood(key, own, units.data.each()[i])  # it can name the cause
        raise ValueError(
            "The log-likelihood or its gradient is not finite at the model's own values. Start "
            "from values nearer to the data."
        )


def _require_bounded(units: Units, top: Summit, names: list) -> None:
    """Refuse a unit whose likelihood still rises steeply as a noise that is all but zero falls."""
    fell = units.bounded & units.own & (top.points < units.start - _COLLAPSED)
    if top.converged or not (steep := fell & (top.local.slopes < -_STEEP)).any():
        return
    i = int(steep.any(axis=1).argmax())
    fields = ", ".join(dict.fromkeys(units.parameters.owners[fell[i]]))
    with naming_unit(names[i]):
        raise ValueError(
            "The likelihood is unbounded, so it has no maximum: the model fits this series exactly "
            f"as its noise goes to zero (through {fields}). A constant or very short series does "
            "that. Drop it, or let the units share that noise."
        )


def _checked(
    method: Method, units: Units, surface: UnitSurface, top: Summit, max_iterations: int | None
) -> Summit:
    if method.offers("trained_on"):
        rows = enumerate(top.points)
        models = (units.parameters.model(units.data.model_of(units.model, i), u) for i, u in rows)
        if not all(map(method.trained_on, models)):
            warn(
                "The search left the region that the likelihood was trained on, so the estimates "
                "are unreliable. Fit the likelihood with a wider prior."
            )
            return top._replace(converged=False)
    if np.max(surface.noise) > _MAX_NOISE:
        fail_check(
            f"One unit's log-likelihood varies by {np.max(surface.noise):.1f} between runs, so the "
            "estimates are unreliable. Check that the model suits y, or raise num_particles."
        )
    if not top.converged:
        mend = (
            "Raise max_iterations." if max_iterations else "Free fewer fields, or constrain them."
        )
        warn(
            f"The search stopped after {len(top.trace) - 1} iterations without reaching a "
            f"maximum. {mend}"
        )
    return top


def _sampling_error(method: Method, key: Array, units: Units, points: np.ndarray) -> float | None:
    if not method.offers("log_likelihood_se"):
        return None
    errors = [
        method.log_likelihood_se(
            key, units.parameters.model(units.data.model_of(units.model, i), u), y
        )
        for i, (u, y) in enumerate(zip(points, units.data.each(), strict=True))
    ]
    return None if None in errors else float(np.linalg.norm(np.asarray(errors)))


def _report(
    given: Any, panel: Panel, units: Units, surface: UnitSurface, top: Summit, method: Method
) -> Estimate:
    """By the delta method, with the elements in the order field, unit, element."""
    parameters, filled = units.parameters, filled_rows(panel)
    flat = top.local.flat(units.own, surface.flat) & units.bounded & units.active
    cov = invert(top.local.curvatures, units.own, units.active & ~flat, surface.ridge)
    reach = Z_95 * np.sqrt(np.maximum(np.diagonal(cov.within, axis1=1, axis2=2), 0))
    linear = _linearise(parameters, units.model, units.data, top.points, reach)
    values, jacobians, ends = jax.device_get(linear)
    owners, moves = element_owners(parameters.masks), jacobians != 0
    is_own = np.isin(owners, parameters.owners[units.own])
    free = (moves & units.active[:, None]).any(axis=2) | units.active.all(axis=1, keepdims=True)
    free &= is_own | (np.arange(len(filled)) == 0)[:, None]
    pairs = [np.nonzero(free & (owners == name)) for name in parameters.masks]
    rows, elements = map(np.concatenate, zip(*pairs, strict=True))
    slopes, moves, ends = jacobians[rows, elements], moves[rows, elements], ends[rows, :, elements]
    level = (moves & cov.level[rows]).any(axis=1)
    on_bound = (moves & flat[rows]).any(axis=1) & ~level
    slopes = np.where((level | on_bound)[:, None], np.nan, slopes)
    sds = np.sqrt(np.maximum(np.einsum("ed,edf,ef->e", slopes, cov.within[rows], slopes), 0))
    mapped = (parameters.own_coordinates[elements] >= 0) & ~np.isnan(sds)
    margins = Z_95 * np.outer(sds, [-1, 1])
    intervals = np.where(mapped[:, None], np.sort(ends[:, 1:]), ends[:, :1] + margins)
    dense = None
    if len(rows) <= _MAX_DENSE:
        common = np.einsum("ed,edp->ep", slopes, cov.follow[rows])
        apart = np.einsum("ed,edf->ef", slopes, cov.apart[rows]) @ slopes.T
        dense = common @ cov.shared @ common.T + apart * (rows[:, None] == rows[None])
    fields, masks, errors, models = {}, {}, {}, unit_models(given, panel._names())
    for name, mask in parameters.masks.items():
        here, per_unit = owners[elements] == name, is_own[owners == name][0]
        places = np.flatnonzero(mask)[elements[here] - np.argmax(owners == name)]
        masks[name] = np.zeros((len(panel),) * int(per_unit) + mask.shape, bool)
        errors[name] = np.zeros(masks[name].shape)
        places = places + per_unit * mask.size * filled[rows[here]]
        masks[name].flat[places], errors[name].flat[places] = True, sds[here]
        errors[name] = errors[name][()]
        if per_unit:
            whole = np.stack([np.broadcast_to(get(own, name), mask.shape) for own in models]) * 1.0
            whole[filled] = values[name]
            fields[name] = _per_unit(whole, getattr(models[0], name), panel)
    shared = {
        name: a[0] if a.ndim > 1 else float(a[0])
        for name, a in values.items()
        if name not in fields
    }
    model = with_values(given, shared)
    fields |= {
        n: labelled_like(getattr(model, n), getattr(given, n)) for n in shared if "." not in n
    }
    count = units.active[:, units.own].sum() + np.sum(~units.own)
    profiler = UnitProfiler(method, units, surface, top, cov, flat, rows, elements)
    return Estimate(
        dataclasses.replace(model, **fields), None, masks, top.converged, 0, errors, dense,
        intervals=intervals, num_parameters=int(count),
        _aside=Aside(profile=profiler, on_bound=on_bound, level=level),
    )  # fmt: skip


def _per_unit(values: np.ndarray, like: Any, panel: Panel) -> PerUnit:
    names = tuple(panel.series) if isinstance(panel.series, dict) else ()
    return PerUnit(TimeVarying(values) if isinstance(like, TimeVarying) else values, names)


@functools.partial(jax.jit, static_argnums=0)
def _linearise(
    parameters: Parameters, model: Any, data: Stack, points: Array, reach: Array
) -> tuple:
    """Each unit's fields, their free elements' Jacobian, and those elements at and beside it."""

    def of_unit(i: Array, row: Array, reach: Array) -> tuple:
        own = data.model_of(model, i)
        elements = functools.partial(parameters.elements, own)
        ends = jax.vmap(elements)(jnp.stack([row, row - reach, row + reach]))
        return parameters.values(own, row), jax.jacfwd(elements)(row), ends

    return jax.vmap(of_unit)(jnp.arange(len(points)), points, reach)

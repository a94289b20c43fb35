"""Maximum likelihood for factor models by EM.

The M-step is one step of scoring on EM's objective, since the stationary start and the gaps leave
it no closed form. That objective's gradient is the score of the likelihood, so BFGS updates can
learn the curvature that the M-step misjudges (Jamshidian and Jennrich, 1997).
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.constraints import Constraint

from xmcjax.core.errors import UnsupportedModelError, warn
from xmcjax.core.panels.stack import Stack
from xmcjax.core.values.labels import Labels
from xmcjax.methods.kalman.factors.collapsed import is_accurate, smoothed_moments
from xmcjax.methods.kalman.factors.expectation import expected_log_density
from xmcjax.methods.kalman.factors.form import Factors
from xmcjax.methods.kalman.factors.layout import CollapsedLayout, collapsed_layout
from xmcjax.methods.kalman.forms import has_factor_form, is_linear
from xmcjax.parameters.free import Free, free_fields, free_mask
from xmcjax.parameters.optimise import MAX_RESTARTS
from xmcjax.parameters.results import Estimate
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.progress import progress_bar
from xmcjax.runtime.pytrees import Aside

_ITERATIONS = 1000 * (1 + MAX_RESTARTS)
_MEMORY = 100  # of steps, from which the curvature is learned
_PATIENCE = 5  # iterations that must all promise less than the tolerance
_MAX_CHANGE = 1.0  # of a transformed autocorrelation or a log variance, in one step
_MIN_BEND = 1e-4  # so that a transformed coordinate rests once its boundary is near enough
_MAX_HALVINGS = 20
_FLOORS = {"float64": 1e-6, "float32": 1e-2}  # of an idiosyncratic variance, in that of its series
_UNBOUNDED = 0.1  # the slope of the log-likelihood, for each value, in a log variance at its floor


class Coordinates(NamedTuple):
    """A factor model's fields, on the scales of the search."""

    loadings: Any
    factor_transition: Any
    factor_cov: Any  # its Cholesky factor
    idiosyncratic_ar: Any  # artanh ψ
    idiosyncratic_var: Any  # the log of its excess over the floor


class _EStep(NamedTuple):
    point: np.ndarray
    log_likelihood: float
    score: np.ndarray
    moments: np.ndarray  # the mean outer product of the factors and their lags
    freedom: np.ndarray  # each series' residual degrees of freedom


def is_factor_model(model: Any) -> bool:
    """A subclass that replaces a law or the linear form is not."""
    return is_linear(model) and has_factor_form(model)


def estimate_factors(
    model: Any,
    y: Any,
    free: Free,
    accelerate: bool,
    tolerance: float,
    max_iterations: int | None,
    progress: bool | None,
) -> Estimate:
    """For a checked factor model, and its series or a `Stack`."""
    problem, limit = _FactorProblem(model, Stack.of(y), free), max_iterations or _ITERATIONS
    with progress_bar(max_iterations, "EM", progress) as bar:

        def report(value: float) -> None:
            bar.set_postfix_str(f"log-likelihood {value:.2f}", refresh=False)
            bar.update()

        last, trace, converged = _climb(problem, _MEMORY * accelerate, tolerance, limit, report)
    if not converged:
        mend = "Raise max_iterations." if len(trace) > limit else "Use fewer factors or lags."
        warn(f"EM stopped after {len(trace) - 1} iterations without reaching a maximum. {mend}")
    masks = {name: mask for name, mask in problem.masks._asdict().items() if mask.any()}
    values = dict(zip(Coordinates._fields, problem.fields(last.point), strict=True))
    return Estimate(
        model.replace(**{name: values[name] for name in masks}),
        last.log_likelihood,
        masks,
        converged,
        len(trace) - 1,
        trace=np.asarray(trace),
        num_parameters=problem.count_identified(),
        _aside=Aside(profile=_no_profile, reproduced=problem.find_reproduced(last)),
    )


def warn_of_reproduced(fit: Estimate, labels: Labels) -> None:
    """The search knows the series only by position, and the user by name."""
    if len(found := getattr(fit._aside, "reproduced", ())):
        names = ", ".join(labels.names[i] if labels.names else str(i) for i in found)
        warn(
            f"The factors reproduce the series {names} exactly, so the likelihood has no maximum. "
            "Drop a series that repeats others, or is a sum of them."
        )


def _climb(
    problem: "_FactorProblem", memory: int, tolerance: float, limit: int, report: Callable
) -> tuple[_EStep, list[float], bool]:
    here = problem.expect(problem.start)
    if not np.isfinite(here.log_likelihood + here.score.sum()):
        raise ValueError(
            "EM cannot start from the model's own values, at which a series has almost no noise "
            "beside its factors, or is far from y. Start from DynamicFactor.from_data(y)."
        )
    history: collections.deque = collections.deque(maxlen=memory)
    trace, promises = [here.log_likelihood], []
    while True:
        step = _quasi_newton(problem.m_step(here), here.score, history)
        promises.append(here.score @ step / 2)
        if max(promises[-_PATIENCE:]) < tolerance or len(trace) > limit:
            return here, trace, bool(promises[-1] < tolerance)
        if (there := _line_search(problem, here, step)) is None:
            if not history:
                return here, trace, bool(promises[-1] < tolerance)
            history.clear()
            continue
        move, fall = there.point - here.point, here.score - there.score
        if move @ fall > 0:
            history.append((move, fall, 1 / (move @ fall)))
        here = there
        trace.append(here.log_likelihood)
        report(here.log_likelihood)


def _quasi_newton(m_step: Callable, score: np.ndarray, history: Any) -> np.ndarray:
    """The two loops of limited-memory BFGS, around the M-step. With no history it is that step."""
    shares = []
    for move, fall, weight in reversed(history):
        shares.append(weight * (move @ score))
        score = score - shares[-1] * fall
    step = m_step(score)
    for (move, fall, weight), share in zip(history, reversed(shares), strict=True):
        step += (share - weight * (fall @ step)) * move
    return step


def _line_search(problem: "_FactorProblem", here: _EStep, step: np.ndarray) -> _EStep | None:
    """The first point with a higher likelihood. An unstable autoregression has none."""
    longest = np.abs(problem.split(step)[-2:]).max()
    step = step / max(longest / _MAX_CHANGE, 1)
    for halving in range(_MAX_HALVINGS):
        there = problem.expect(here.point + step / 2**halving)
        if there.log_likelihood > here.log_likelihood and np.isfinite(there.score).all():
            return there
    return None


class _FactorProblem:
    """The data and the free elements. A point holds all elements, of which only those move."""

    def __init__(self, model: Any, data: Stack, free: Free) -> None:
        if others := sorted(data.inputs.keys() - {"mean"}):
            raise UnsupportedModelError(
                f"Under EM a factor model's units may differ in their mean, but not in {others[0]}."
            )
        self.first = first = jax.device_get(_factor_form(model))
        means = data.inputs.get("mean", [first.mean] * len(data.y))
        series = [
            np.asarray(y) - np.ravel(mean)[None] for y, mean in zip(data.each(), means, strict=True)
        ]
        y, (rank, width) = np.concatenate(series), first.transition.shape
        self.masks, self.counts = _masks(model, first, free), np.sum(~np.isnan(y), axis=0)
        # A variance may end on its boundary. The floor keeps half the digits of the E-step there.
        spread = np.nansum(y**2, axis=0) / np.maximum(self.counts, 1)
        self.floor = _FLOORS[float_dtype().name] * spread * self.masks.idiosyncratic_var
        try:
            root = np.linalg.cholesky(first.cov)
        except np.linalg.LinAlgError:
            raise UnsupportedModelError(
                f"{type(model).__name__}.factor_cov is singular, and EM cannot estimate factors "
                "that have no noise. Give each a positive variance."
            ) from None
        if self.masks.loadings.any() and not first.loadings.any():
            raise ValueError(
                "All loadings are zero, where the search cannot move. Start from "
                "DynamicFactor.from_data(y)."
            )
        excess = np.log(np.maximum(first.var - self.floor, self.floor))
        start = first.loadings, first.transition, root, np.arctanh(first.ar), excess
        self.start, self.ends = _join(start), np.cumsum([part.size for part in start])
        self.data = jax.device_put(
            [(self.floor, collapsed_layout(y, width // rank, model.quarterly), y) for y in series]
        )
        self.num_steps, self.shares = len(y), [len(own) / len(y) for own in series]

    def split(self, point: np.ndarray) -> Coordinates:
        parts = zip(np.split(point, self.ends[:-1]), self.masks, strict=True)
        return Coordinates._make(part.reshape(mask.shape) for part, mask in parts)

    def fields(self, point: np.ndarray) -> list[np.ndarray]:
        """Fixed elements come back exactly as they were."""
        moved = _fields(self.split(point), self.floor, np)
        return [np.where(*three) for three in zip(self.masks, moved, self.first, strict=False)]

    def expect(self, point: np.ndarray) -> _EStep:
        parts = jax.device_get([_expect(self.split(point), *own) for own in self.data])
        values, scores, moments, freedom = zip(*parts, strict=True)
        score = sum(map(_join, scores)) * _join(self.masks)
        pooled = np.average(moments, 0, self.shares), np.sum(freedom, axis=0)
        return _EStep(point, float(sum(values)), score, *pooled)

    def m_step(self, here: _EStep) -> Callable[[np.ndarray], np.ndarray]:
        """The map from a score to a step: the inverse of the information in the complete data."""
        at, masks, counts = self.split(here.point), self.masks, np.maximum(self.counts, 1)
        _, _, cov, ar, var = _fields(at, self.floor, np)
        rank, moments, root = len(cov), here.moments, at.factor_cov
        now, cross, psi = moments[:rank, :rank], moments[:rank, rank : 2 * rank], ar[:, None, None]
        differenced = (1 + psi**2) * now[None] - psi * (cross + cross.T)[None]
        on_loadings = _invert_free((counts / var)[:, None, None] * differenced, masks.loadings)
        information = self.num_steps * np.kron(np.linalg.inv(cov), moments[rank:, rank:])
        on_transition = _invert_free(information, masks.factor_transition.ravel())
        on_root = np.tril(masks.factor_cov) / (self.num_steps * (1 + np.eye(rank)))
        # Where the factors absorb most of a series' own shocks, the complete data overstate what is
        # known of them, and EM would creep. A transform's own curvature is about the score.
        freedom, bend = np.clip(here.freedom, 0, counts), self.split(np.abs(here.score) + _MIN_BEND)
        on_ar = 1 / (freedom * (1 - ar**2) + bend.idiosyncratic_ar)
        on_var = 1 / (
            (freedom * (1 - self.floor / var)) ** 2 / (2 * counts) + bend.idiosyncratic_var
        )

        def step(score: np.ndarray) -> np.ndarray:
            parts = self.split(score)
            return _join([
                on_loadings @ parts.loadings[..., None],
                on_transition @ parts.factor_transition.ravel(),
                root @ (on_root * (root.T @ parts.factor_cov)),
                on_ar * parts.idiosyncratic_ar,
                on_var * parts.idiosyncratic_var,
            ])  # fmt: skip

        return step

    def find_reproduced(self, last: _EStep) -> np.ndarray:
        """The series whose likelihood would go on rising below the floor of their variance."""
        excess = np.exp(self.split(last.point).idiosyncratic_var)
        slopes = self.split(last.score).idiosyncratic_var * (excess + self.floor)
        steep = -slopes > _UNBOUNDED * self.counts * excess
        return np.flatnonzero((excess < self.floor) & steep)

    def count_identified(self) -> int:
        """The free elements, less the mixtures of factors that the other elements can undo."""
        loadings, transition, cov = self.masks[:3]
        count = sum(mask.sum() for mask in self.masks) - np.triu(cov, 1).sum()
        fixed = np.where(loadings, 0.0, self.first.loadings)
        for block in {tuple(np.flatnonzero(row)) for row in cov if row.any()}:
            own = list(block)
            square = np.tile(np.isin(np.arange(len(cov)), own), transition.shape[1] // len(cov))
            alike = (loadings[:, own] == loadings[:, own[:1]]).all() and not fixed[:, own].any()
            count -= len(own) ** 2 * (alike and transition[own][:, square].all())
        return int(count)


def _masks(model: Any, first: Factors, free: Free) -> Coordinates:
    chosen, masks = free_fields(model, free), []
    for name, choice in chosen.items():
        if name not in Coordinates._fields or isinstance(choice, Constraint):
            what = "under a constraint of yours" if name in Coordinates._fields else "at all"
            raise UnsupportedModelError(
                f"EM cannot estimate {name} {what}. Leave it out of `free`."
            )
    for name, value in zip(Coordinates._fields, first, strict=False):
        place = f"{type(model).__name__}.{name}"
        masks.append(free_mask(place, chosen.get(name, False), value.shape))
    cov = Coordinates._make(masks).factor_cov
    if (cov != (cov @ cov.T)).any() or first.cov[cov.any(axis=1)[:, None] & ~cov].any():
        raise ValueError(
            f"The free elements of {type(model).__name__}.factor_cov must be whole blocks that "
            "have zero covariance with the rest. Change the blocks, or the mask in `free`."
        )
    if not any(mask.any() for mask in masks):
        raise ValueError("`free` names no element that can vary. Change its masks.")
    return Coordinates._make(masks)


@jax.jit
@full_precision
def _factor_form(model: Any) -> Factors:
    return model.factor_form()


def _fields(point: Coordinates, floor: Any, xp: Any) -> tuple:
    root, ar, var = point.factor_cov, xp.tanh(point.idiosyncratic_ar), point.idiosyncratic_var
    return point.loadings, point.factor_transition, root @ root.T, ar, floor + xp.exp(var)


@quick_jit()
@full_precision
def _expect(
    point: Coordinates, floor: Array, layout: CollapsedLayout, y: Array
) -> tuple[Array, Coordinates, Array, Array]:
    """The E-step: the log-likelihood, its score by Fisher's identity, and the factors' moments."""

    def model(point: Coordinates) -> Factors:
        return Factors.of(*_fields(point, floor, jnp), jnp.zeros_like(floor))

    mean, cov, value = smoothed_moments(model(point), layout, y)
    slopes = jax.grad(lambda u: expected_log_density(model(u), layout, y, mean, cov), has_aux=True)
    score, freedom = slopes(point)
    size = sum(point.factor_transition.shape)
    value = jnp.where(is_accurate(model(point)), value, jnp.nan)
    return value, score, (cov.mean(axis=0) + mean.T @ mean / len(y))[:size, :size], freedom


def _invert_free(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The inverse among the free elements, and zero elsewhere."""
    both = free[..., None] & free[..., None, :]
    return both * np.linalg.inv(np.where(both, information, np.eye(free.shape[-1])))


def _join(parts: Any) -> np.ndarray:
    return np.concatenate([np.ravel(part) for part in parts])


def _no_profile(*_: Any) -> NoReturn:
    raise UnsupportedModelError(
        "EM leaves the scale and rotation of the factors open, so its estimates have no profiles. "
        "Estimate again from them with a `free` that fixes those."
    )

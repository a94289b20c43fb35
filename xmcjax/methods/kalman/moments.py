"""Exact filtered, smoothed and forecast moments of linear Gaussian models."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float

from xmcjax.core.checks import check_count, check_levels
from xmcjax.core.errors import one_call
from xmcjax.core.marginals import Marginals
from xmcjax.core.matching import later_dates
from xmcjax.core.model import Model
from xmcjax.core.panels.verbs import takes_panel
from xmcjax.core.series import check_inputs
from xmcjax.core.values.frames import moments_frame
from xmcjax.core.values.labels import Labels
from xmcjax.methods.kalman.centring import split_digits
from xmcjax.methods.kalman.factors import method as factor_method
from xmcjax.methods.kalman.filtering import filter_moments
from xmcjax.methods.kalman.forms import (
    centred_system,
    check_result,
    has_factor_form,
    is_complete,
    linear_system,
    require_linear,
)
from xmcjax.methods.kalman.smoother import smoother_moments
from xmcjax.methods.linalg import dot, sandwich, symmetric
from xmcjax.runtime.arrays import full_precision, is_concrete
from xmcjax.runtime.padding import first_steps, with_padding
from xmcjax.runtime.precision import keeps_digits, match_data_precision
from xmcjax.runtime.records import Record

if TYPE_CHECKING:
    import pandas as pd


@keeps_digits
class Normals(Marginals, Record):
    """A normal law for each step."""

    mean: Float[Array, "steps dx"]
    cov: Float[Array, "steps dx dx"]
    labels: Labels = struct.field(pytree_node=False, default=Labels(), kw_only=True, repr=False)

    def quantile(self, q: Any) -> Array:
        """Quantiles of each state element, `(*q.shape, T, dx)`.

        Args:
            q: a level from 0 to 1, or several.

        Returns:
            The quantiles, with the levels on the first axes.
        """
        check_levels(q)
        z = ndtri(jnp.asarray(q, self.mean.dtype))[..., None, None]
        sd = jnp.sqrt(jnp.maximum(jnp.diagonal(self.cov, axis1=1, axis2=2), 0))
        z, mean, sd = jnp.broadcast_arrays(z, self.mean, sd)
        # The median of a diffuse element, and any quantile of a known one, is its mean.
        return mean + jnp.where((z == 0) | (sd == 0), 0.0, z * sd)

    def to_frame(self, *, quantiles: Sequence[float] = (0.1, 0.5, 0.9)) -> "pd.DataFrame":
        """As `Paths.to_frame`.

        Args:
            quantiles: their levels, from 0 to 1.

        Returns:
            A frame with a row for each step.
        """
        return moments_frame(self, quantiles)

    def _data(self) -> Any:
        return None


class _GivenSeries(Normals):
    observations: Float[Array, "steps dy"] | None = struct.field(
        default=None, kw_only=True, repr=False
    )

    def _data(self) -> Any:
        return self.observations


class Filtered(_GivenSeries):
    """The law of each `x[t]` given `y[: t + 1]`, and log p(y)."""

    log_likelihood: Float[Array, ""]


class Smoothed(_GivenSeries):
    """The law of each `x[t]` given all of y; `lag_cov[t]` is Cov(x[t + 1], x[t] | y)."""

    lag_cov: Float[Array, "steps-1 dx dx"]
    log_likelihood: Float[Array, ""]


class ForecastMoments(Normals):
    """The laws of the states and observations after the series; row 0 is one step ahead."""

    observation_mean: Float[Array, "steps dy"]
    observation_cov: Float[Array, "steps dy dy"]

    @property
    def observations(self) -> Normals:
        """The laws of the observations, with `mean`, `cov`, `quantile`, `to_frame` and `plot`."""
        labels = self.labels.of_columns(self.observation_mean.shape[-1])
        return Normals(self.observation_mean, self.observation_cov, labels=labels)


@takes_panel
@one_call
def kalman_filter(model: Model, y: Any, *, parallel: bool = False) -> Filtered:
    """Filter a series; Algorithm 1 of Hauber, Schumacher and Zhang (2019).

    A diffuse element has infinite variance until the data determine it.

    Args:
        model: a linear Gaussian model.
        y: the series, in which NaN means missing.
        parallel: run the recursions in logarithmic depth, for long series on an accelerator.

    Returns:
        The `mean` and `cov` of each `x[t]` given y up to step t, and the `log_likelihood`.
    """
    model, y, labels = _prepare(model, y)
    result, padded = _run(_filter_for_gaps, model, y, parallel)
    result = first_steps(result, len(y), mean=0, cov=0) if padded else result
    check_result(model, result.log_likelihood)
    return result.replace(labels=labels, observations=split_digits(y)[0])


@takes_panel
@one_call
def kalman_smoother(model: Model, y: Any, *, parallel: bool = False) -> Smoothed:
    """Smooth a series; Proposition 2 of Hauber, Schumacher and Zhang (2019).

    Args:
        model: a linear Gaussian model.
        y: the series, in which NaN means missing.
        parallel: run the recursions in logarithmic depth, for long series on an accelerator.

    Returns:
        The `mean`, `cov` and `lag_cov` of the states given all of y, and the `log_likelihood`.
    """
    model, y, labels = _prepare(model, y)
    result, padded = _run(_smooth, model, y, parallel)
    if padded:
        result = result.replace(lag_cov=result.lag_cov[: len(y) - 1])
        result = first_steps(result, len(y), mean=0, cov=0)
    check_result(model, result.log_likelihood)
    return result.replace(labels=labels, observations=split_digits(y)[0])


@takes_panel
@one_call
def kalman_forecast(
    model: Model, y: Any, *, horizon: int, parallel: bool = False
) -> ForecastMoments:
    """Forecast `horizon` steps past the end of y. Fields that vary in time must cover them.

    Args:
        model: a linear Gaussian model.
        y: the series, in which NaN means missing.
        horizon: how many steps past the end of y.
        parallel: run the recursions in logarithmic depth, for long series on an accelerator.

    Returns:
        The laws of the states on the dates after those of y, with those of y as `observations`.
    """
    horizon = check_count("horizon", horizon)
    fields = getattr(model, "__dict__", {}).values()  # the checked model's have lost their dates
    model, y, labels = _prepare(model, y, horizon)
    (result, log_likelihood), padded = with_padding(
        (_forecast, type(model)),
        lambda longer: _forecast(
            model,
            *split_digits(longer),
            len(y) - horizon,
            horizon,
            parallel,
            _factor_layout(model, longer, parallel),
        ),
        y,
        lambda found: np.isfinite(found[1]),
    )
    if is_concrete(result):
        log_likelihood = np.asarray(log_likelihood) + 0 * np.sum(
            np.asarray(result.observation_mean)
        )
    check_result(model, log_likelihood)
    result = jax.device_put(result) if padded else result
    dates = later_dates(fields, labels, horizon)
    return result.replace(labels=dataclasses.replace(labels, index=dates))


def _prepare(model: Model, y: Any, horizon: int = 0) -> tuple[Model, Array, Labels]:
    match_data_precision()
    model, y, labels = check_inputs(model, y, horizon, all_digits=True)
    require_linear(model, y)
    return model, y.reshape(len(y), -1), labels


def _run(program: Any, model: Model, y: Array, parallel: bool) -> tuple[Any, bool]:
    return with_padding(
        (program, type(model)),
        lambda y: program(model, *split_digits(y), is_complete(model, y), parallel),
        y,
        lambda result: np.isfinite(result.log_likelihood),
    )


def _factor_layout(model: Model, y: Array, parallel: bool) -> Any:
    """That of a factor model's own filter; None for the general one."""
    if parallel or not has_factor_form(model):
        return None
    return factor_method.collapsed_layout_of(model, y, to_end=True)


def _filter_for_gaps(model: Model, y: Array, remainder: Any, complete: bool, parallel: bool) -> Any:
    return _filter(model, y, remainder, complete, parallel, _factor_layout(model, y, parallel))


@functools.partial(jax.jit, static_argnums=(3, 4))
@full_precision
def _filter(
    model: Any, y: Array, remainder: Any, complete: bool, parallel: bool, layout: Any = None
) -> Filtered:
    if layout is not None:
        return Filtered(*factor_method.filter_moments(model.factor_form(), layout, y))
    system, y, shift = centred_system(model, y, complete, remainder)
    mean, cov, log_likelihood = filter_moments(system, y, parallel=parallel)
    dx = system.num_visible
    return Filtered((mean + shift[None])[:, :dx], cov[:, :dx, :dx], log_likelihood)


@functools.partial(jax.jit, static_argnums=(3, 4))
@full_precision
def _smooth(model: Model, y: Array, remainder: Any, complete: bool, parallel: bool) -> Smoothed:
    system, y, shift = centred_system(model, y, complete, remainder)
    mean, cov, lag_cov, log_likelihood = smoother_moments(system, y, parallel=parallel)
    dx = system.num_visible
    mean += shift[None]
    return Smoothed(mean[:, :dx], cov[:, :dx, :dx], lag_cov[:, :dx, :dx], log_likelihood)


@functools.partial(jax.jit, static_argnums=(4, 5))
@full_precision
def _forecast(
    model: Any, y: Array, remainder: Any, first: int, horizon: int, parallel: bool, layout: Any
) -> tuple[ForecastMoments, Array]:
    if layout is not None:  # the state ends with the series
        steps, size = first + jnp.arange(horizon), y.shape[1]
        mean, cov, value = factor_method.filter_moments(model.factor_form(), layout, y, steps)
        return ForecastMoments(mean, cov, mean[:, -size:], cov[:, -size:, -size:]), value
    system, centred = linear_system(model, y), centred_system(model, y, False, remainder)
    mean, cov, log_likelihood = filter_moments(centred.system, centred.y, parallel=parallel)
    mean += centred.shift[None]

    def observe(t: Array) -> tuple[Array, Array]:
        step = system.at(t)
        centre = step.g + dot(step.H, step.f) + dot(step.loading, mean[t - 1][:, None])
        return centre[:, 0], symmetric(sandwich(step.loading, cov[t - 1]) + step.noise_covs[1])

    dx, times = system.num_visible, first + jnp.arange(horizon)
    return ForecastMoments(
        mean[times, :dx], cov[times, :dx, :dx], *jax.vmap(observe)(times)
    ), log_likelihood

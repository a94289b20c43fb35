"""What a conditional knows of y: a window, and a linear summary of all the past.

The summary is the least-squares estimate of the state from the previous context and the newest
observation. For a linear Gaussian model it converges to the Kalman filter's mean, so the window
may be short. The window then holds standardised forecast errors, which keep their meaning under
a diffuse start. Without the linear start it holds the observations, as in equation (7) of
Moussa (2024). A missing value enters as 0 in every row, which leaves that covariate out.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.learning.coding import Coding
from xmcjax.learning.regression import Regression, arcsinh, compress, fit_regression
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.noise import random_bits
from xmcjax.runtime.records import Record

_BLUR = 14.0  # over √N standard deviations: it leaves a weight an error of 1/14


@dataclasses.dataclass(frozen=True)
class Design:
    """The covariates of every step, and how they are scaled."""

    coding: Coding
    num_series: int
    window: int  # observations up to and including y[t]
    summaries: int  # linear summaries, the newest included; 0 without the linear start
    observations_ahead: int
    states_ahead: int
    robust: bool
    gaussian: bool  # the summary is linear in y itself, with no transforms of it
    focused: bool  # the rows lie near one observed series
    steady: bool  # some step may serve others
    near: bool = False  # the rows were drawn given y, so that nothing of y is a covariate

    @property
    def linear_start(self) -> bool:
        return self.summaries > 0 or self.near

    @property
    def num_covariates(self) -> int:
        states = (self.summaries + self.states_ahead) * self.coding.num_features
        return states + (self.window + self.observations_ahead) * self.num_series


class PastCovariates(NamedTuple):
    """Summaries `(steps, features, N)` and signals `(steps, series, N)`."""

    summaries: Array
    signals: Array

    def flat(self) -> Array:
        return jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in self])


class Update(Record):
    """One step of the summary: the forecast of y[t], and the estimate of x[t] from its error."""

    forecast: Regression
    estimate: Regression


def empty_history(design: Design, like: Array) -> PastCovariates:
    """The context before the first observation, newest first, for as many rows as `like` has."""
    shapes = (design.summaries, design.coding.num_features), (design.window, design.num_series)
    return PastCovariates(*(jnp.zeros((*shape, like.shape[-1]), like.dtype) for shape in shapes))


def fit_update(
    design: Design, history: PastCovariates, y: Array, observed: Array, x: Array
) -> Update | None:
    """Fit one step of the summary to simulated rows."""
    if not design.linear_start:
        return None
    context, robust = jittered(design, history.flat()), design.robust and not design.gaussian
    # Where gaps differ between rows, the simulated values under them still serve the forecast.
    seen = jnp.where(observed.any(axis=1, keepdims=True), y, 0.0)
    forecast = fit_regression(seen, context, robust=robust, full_covariance=False)
    signal = jnp.where(observed, forecast.whiten(seen, history.flat()), 0.0)
    covariates = jnp.concatenate([context, transforms(design, signal)])
    return Update(forecast, fit_regression(design.coding.features(x), covariates, robust=robust))


def jittered(design: Design, covariates: Array) -> Array:
    """For a steady state: with a little noise on the past, which acts as a ridge.

    The newest summary nearly determines the older ones and the forecast errors. Without the ridge
    a fit would lean on what is left of them, which holds only for its own step.
    """
    if not (design.steady and design.linear_start):
        return covariates
    size, rows = design.coding.num_features, covariates.shape[1]
    summaries = covariates[: design.summaries * size].reshape(design.summaries, size, rows)
    # A summary's changes, not its level, set the scale; with a trend, its second differences.
    changes = [jnp.diff(summaries, n, axis=0)[0].std(axis=1) for n in range(1, design.summaries)]
    older = [jnp.min(jnp.stack(changes), axis=0) for _ in changes]
    scales = jnp.concatenate(
        [*older, jnp.ones(design.window * design.num_series, covariates.dtype)]
    )
    signs = random_bits(jax.random.key(0), (len(scales), rows)) % 2  # any key serves
    noise = min(_BLUR / rows**0.5, 0.5) * scales[:, None] * (2 * signs.astype(scales.dtype) - 1)
    return covariates.at[size : size + len(scales)].add(noise)


def advance(
    design: Design, update: Update | None, history: PastCovariates, y: Array, observed: Array
) -> PastCovariates:
    """The context after seeing `y` `(series, N)` where it is `observed`."""
    signal, summaries = jnp.where(observed, y, 0.0), history.summaries
    if update is not None:
        context = history.flat()
        signal = jnp.where(observed, update.forecast.whiten(signal, context), 0.0)
        newest = update.estimate.mean(context, transforms(design, signal))
        summaries = jnp.concatenate([newest[None], summaries[:-1]])
    return PastCovariates(summaries, jnp.concatenate([signal[None], history.signals[:-1]]))


def transforms(design: Design, signal: Array) -> Array:
    """A forecast error, with its compressed value and log magnitudes for laws that need them."""
    if design.gaussian or not design.robust:
        return signal
    if design.focused:  # a local polynomial, with the observed value near its centre
        near = jnp.clip(compress(signal), -3, 3)
        return jnp.concatenate([signal, near**2, near**3])
    size = jnp.minimum(jnp.abs(signal), 1e12)
    magnitudes = (jnp.log(1 + (k * size) ** 2) / 4 for k in (2, 20))
    return jnp.concatenate([signal, arcsinh(4 * signal) / 2, *magnitudes])


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def summarise(design: Design, updates: Update | None, y: Array, observed: Array) -> PastCovariates:
    """Every step's summary and signal, in time order, for series `(T, series, N)`."""

    def step(history: PastCovariates, inputs: tuple) -> tuple[PastCovariates, PastCovariates]:
        history = advance(design, inputs[0], history, *inputs[1:])
        return history, newest_of(history)

    return jax.lax.scan(step, empty_history(design, y), (updates, y, observed))[1]


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def summarise_and_fit(
    design: Design, updates: Update | None, y: Array, observed: Array, x: Array
) -> tuple[Update | None, PastCovariates]:
    """`summarise`, with each step fitted to the states `x` first, unless `updates` are given."""

    def step(history: PastCovariates, inputs: tuple) -> tuple[PastCovariates, tuple]:
        update, y, observed, x = inputs
        if update is None:
            update = fit_update(design, history, y, observed, x)
        history = advance(design, update, history, y, observed)
        return history, (update, newest_of(history))

    return jax.lax.scan(step, empty_history(design, y), (updates, y, observed, x))[1]


def newest_of(history: PastCovariates) -> PastCovariates:
    """The entries that the last step added. Without the linear start, the summary is empty."""
    summary = history.summaries[:1]
    return PastCovariates(summary.reshape(-1, summary.shape[-1]), history.signals[0])


def context_at(design: Design, series: PastCovariates, t: Array) -> Array:
    """The covariates of step `t` that depend on y alone, from `summarise`'s result."""
    past = PastCovariates(
        steps_at(series.summaries, t - jnp.arange(design.summaries)),
        steps_at(series.signals, t - jnp.arange(design.window)),
    )
    ahead = steps_at(series.signals, t + 1 + jnp.arange(design.observations_ahead))
    return jnp.concatenate([past.flat(), ahead.reshape(-1, ahead.shape[-1])])


def future_at(design: Design, states: Array, t: Array) -> Array:
    """The covariates of step `t` that are later states, from states `(T, elements, N)`."""
    times = t + 1 + jnp.arange(design.states_ahead)
    features = jax.vmap(design.coding.features)(steps_at(states, times))
    features = jnp.where((times < len(states))[:, None, None], features, 0.0)
    return features.reshape(-1, states.shape[-1])


def steps_at(values: Array, times: Array) -> Array:
    """`values[times]`, with zeros before the start and after the end."""
    inside = (times >= 0) & (times < len(values))
    return jnp.where(inside[:, None, None], values[jnp.clip(times, 0, len(values) - 1)], 0.0)

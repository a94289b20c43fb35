"""`xj.Kalman`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.errors import UnsupportedModelError, one_call
from xmcjax.core.model import Model, StateSpaceModel
from xmcjax.core.panels.verbs import adds_over_panel
from xmcjax.core.paths import Paths
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.methods.kalman import filtering
from xmcjax.methods.kalman.centring import split_digits
from xmcjax.methods.kalman.factors import method as factor_method
from xmcjax.methods.kalman.factors.method import FactorLayout
from xmcjax.methods.kalman.forms import (
    centred_system,
    check_result,
    has_factor_form,
    is_complete,
    is_linear,
    linear_system,
    require_linear,
)
from xmcjax.methods.kalman.innovations import Innovations, innovations
from xmcjax.methods.kalman.online import KalmanFilter
from xmcjax.methods.kalman.prediction import draw_linear
from xmcjax.methods.kalman.sampling import draw_states
from xmcjax.methods.protocol import Method, OneStep, Verb
from xmcjax.runtime.arrays import full_precision, is_concrete
from xmcjax.runtime.padding import with_padding
from xmcjax.runtime.precision import match_data_precision


@dataclasses.dataclass(frozen=True, kw_only=True)
class Kalman(Method):
    """Exact draws for linear Gaussian models; Algorithm 2 of Hauber, Schumacher and Zhang (2019).

    `Paths.log_density` is None if the smoothing law is singular, or +inf under `jit`.

    Attributes:
        antithetic: draws 2i and 2i + 1 mirror each other in the smoothed mean.
        parallel: run the recursions in logarithmic depth, for long series on an accelerator.
    """

    antithetic: bool = False
    parallel: bool = False

    exact: ClassVar[bool] = True
    keeps_digits: ClassVar[bool] = True

    def check(self, model: Any, y: Array) -> None:
        require_linear(model, y)

    def as_default(self, verb: Verb, model: Any, series: Sequence[Array]) -> "Kalman":
        self.check(model, series[0])
        if not all(_intercepts_are_known(model, y) for y in series):
            raise UnsupportedModelError("The model's intercepts use a value of y that is missing.")
        return self

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        require_linear(model, y)
        states, log_density, log_likelihood = _draw(
            key, model, y, *self._gaps(model, y), num_draws, self
        )
        check_result(model, log_likelihood)
        if (
            log_density is not None
            and is_concrete(log_density)
            and np.asarray(log_density)[0] == np.inf
        ):
            log_density = None
        group_size = 1 + self.antithetic
        return Paths(
            states, log_density, log_likelihood=log_likelihood, group_size=group_size, error=0.0
        )

    def draw_with_observations(
        self, key: Array, model: Any, y: Array, params: dict, num_draws: int, horizon: int
    ) -> tuple[Array, Array]:
        self.check(model, y)
        return draw_linear(key, self, model, y, params, num_draws, horizon)

    def online_filter(self, key: Array, model: Any, y: Array, levels: tuple) -> KalmanFilter:
        require_linear(model, y)
        return KalmanFilter(_has_intercepts(model), levels=levels)

    def forecasts_online(self, model: Any) -> bool:
        return is_linear(model) and not _has_intercepts(model)

    def one_step(self, key: Array, model: Any, y: Array, labels: Labels) -> OneStep:
        values, terms = self._innovations(model, y)
        ess = jnp.full(len(y), jnp.inf)
        return OneStep(values, terms, ess, diffuse=jnp.isnan(values), joint=True)

    @one_call
    @adds_over_panel
    def log_likelihood(self, key: Array | None, model: Model, y: Any) -> Array:
        """The exact log p(y), in memory that holds no covariance of a past step.

        Under a diffuse start this is the diffuse log-likelihood of Durbin and Koopman (2012,
        section 7.2.2).

        Args:
            key: not used; it may be `None`.
            model: a linear Gaussian model.
            y: the series, in which NaN means missing.

        Returns:
            A scalar.
        """
        match_data_precision()
        model, y, _ = check_inputs(model, y, all_digits=True)
        require_linear(model, y)
        value, padded = with_padding(
            (_log_likelihood, type(model)),
            lambda y: _log_likelihood(
                model, *split_digits(y), *self._gaps(model, y), self.parallel
            ),
            y,
            np.isfinite,
        )
        value = jax.device_put(value) if padded else value
        check_result(model, value)
        return value

    @one_call
    def log_terms(self, key: Array | None, model: Model, y: Any) -> Array:
        match_data_precision()
        return self._innovations(*check_inputs(model, y, all_digits=True)[:2]).log_terms

    def _innovations(self, model: Model, y: Array) -> Innovations:
        """Of a checked model and series."""
        require_linear(model, y)
        found = _innovations(model, *split_digits(y), *self._gaps(model, y), self.parallel)
        check_result(model, found.log_terms.sum())
        return found

    def _gaps(self, model: Any, y: Array) -> tuple[FactorLayout | None, bool]:
        """What the model can gain from knowing, before compilation, where y is missing."""
        if has_factor_form(model) and not self.parallel:
            return factor_method.layout_of(model, y), False
        return None, is_complete(model, y)


def _has_intercepts(model: Any) -> bool:
    if isinstance(model, StateSpaceModel):
        return False
    return getattr(model.linear_form(), "has_intercepts", False)


def _intercepts_are_known(model: Any, y: Array) -> bool:
    """They are not if they are functions of a value that is missing."""
    if not is_concrete(y) or not np.isnan(y).any():
        return True
    if not _has_intercepts(model):
        return True
    system = linear_system(model, y.reshape(len(y), -1))
    offsets = system.transition_offset, system.observation_offset
    return not is_concrete(offsets) or not any(np.isnan(a).any() for a in offsets)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
@full_precision
def _draw(
    key: Array,
    model: Any,
    y: Array,
    layout: FactorLayout | None,
    complete: bool,
    num_draws: int,
    method: Kalman,
) -> tuple[Array, Array | None, Array]:
    if layout is not None:
        states, value = factor_method.draw_states(
            key, model.factor_form(), layout, y, num_draws, antithetic=method.antithetic
        )
        return states, None, value
    system, y, shift = centred_system(model, y, complete)
    states, log_density, value = draw_states(
        key, system, y, num_draws, antithetic=method.antithetic, parallel=method.parallel
    )
    states += shift[None, None, : system.num_visible]
    states = states.reshape(num_draws, len(y), *state_spec(model, len(y)).shape)
    return states, None if getattr(model, "singular_paths", False) else log_density, value


@functools.partial(jax.jit, static_argnums=(4, 5))
@full_precision
def _log_likelihood(
    model: Any,
    y: Array,
    remainder: Any,
    layout: FactorLayout | None,
    complete: bool,
    parallel: bool,
) -> Array:
    if layout is not None:
        return factor_method.log_likelihood(model.factor_form(), layout, y)
    system, y, _ = centred_system(model, y, complete, remainder)
    return filtering.log_likelihood(system, y, parallel=parallel)


@functools.partial(jax.jit, static_argnums=(4, 5))
@full_precision
def _innovations(
    model: Any,
    y: Array,
    remainder: Any,
    layout: FactorLayout | None,
    complete: bool,
    parallel: bool,
) -> Innovations:
    if layout is not None:
        return factor_method.innovations(model.factor_form(), layout, y)
    system, y, _ = centred_system(model, y, complete, remainder)
    return innovations(system, y, parallel=parallel)

"""The series and the models that a fit serves."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.matching import column_order, match_labels
from xmcjax.core.model import Model
from xmcjax.core.series import as_series, conform, in_order
from xmcjax.core.skipped import fill_skipped, may_hold_step_lengths
from xmcjax.core.values.labels import Labels, as_pandas
from xmcjax.core.values.layout import Layout
from xmcjax.core.values.times import first_time, with_skipped
from xmcjax.runtime.arrays import float_dtype, is_concrete, same_values
from xmcjax.runtime.records import Record
from xmcjax.xmc.features.gaps import Gaps
from xmcjax.xmc.pipeline.identity import FIELD_ROUNDINGS, Identity, flat_fields
from xmcjax.xmc.pipeline.predictive_range import PredictiveRange
from xmcjax.xmc.report import Report
from xmcjax.xmc.simulation.region import Region, Theta


class Scope(Record):
    identity: Identity
    region: Region | None
    gaps: Gaps
    predictive_range: PredictiveRange
    observation_shape: tuple[int, ...] = struct.field(pytree_node=False)
    whole_observations: bool = struct.field(pytree_node=False)
    columns: tuple[str, ...] = struct.field(pytree_node=False)
    first_date: str | None = struct.field(pytree_node=False)  # for which the inputs were taken
    state: Layout | None = struct.field(pytree_node=False)
    angles: tuple[int, ...] | None = struct.field(pytree_node=False, default=None)  # in the state

    def read(self, y: Any, model: Model | None) -> tuple[Array, Labels, Model | None]:
        """`y` with its columns in the fit's order, its labels, and `model` on its dates."""
        values, labels = as_series(y)
        values, labels = in_order(values, labels, self.columns, "the fit")
        labels = dataclasses.replace(labels, state=self.state, angles=self.angles or ())
        if labels.index is not None:
            # A fit that was told the lengths of the steps has one step for each row of y.
            sizes = {name: field.size for name, field in self.identity.values.items()}
            completed = with_skipped(labels.index)
            fills_the_fit = completed and len(completed[0]) == len(self.gaps.observed)
            if model is not None or fills_the_fit or not may_hold_step_lengths(sizes, len(values)):
                values, labels = fill_skipped(model, values, labels)
        self.check_first_date(labels)
        return values, labels, None if model is None else match_labels(model, labels)[0]

    def check_first_date(self, labels: Labels) -> None:
        """Refuse a series that starts on another date than the inputs which the fit holds."""
        if self.first_date and first_time(labels.index) not in (None, self.first_date):
            raise ValueError(
                f"y starts at {labels.index[0]}, but the fit holds the model's inputs from "
                f"{self.first_date} on. Fit it for this y."
            )

    def flatten(self, values: Array) -> Array:
        """One series as `(T, series)`, if it has the shape of the model's observations."""
        dtype = jnp.int32 if self.whole_observations else float_dtype()
        values = conform(values, jax.ShapeDtypeStruct(self.observation_shape, dtype))
        return values.reshape(len(values), math.prod(self.observation_shape))

    def values(self, model: Model | None) -> dict[str, Any]:
        """The fields of `model`, which may differ from the fitted one only in the region's."""
        if model is None:
            return self.identity.values
        return flat_fields(self.identity.check(model, self.region.fields if self.region else ()))

    def theta(self, values: dict[str, Any]) -> Theta | None:
        """How the fit sees a model's `values`; `None` if its parameters are fixed."""
        if self.region is None:
            return None
        self.region.check(values)
        return self.region.theta(self.region.row(values).astype(float_dtype()))

    def check_in_range(self, y: Array, theta: Theta | None) -> None:
        """Warn if the model would not have simulated these series `(..., T, series)`."""
        if is_concrete(y, theta, self.predictive_range):
            values: Any = np.asarray(y)
            if theta is not None:
                values = jax.tree.map(np.asarray, theta.observation).standardise(
                    values, y.shape[-1:]
                )
            self.predictive_range.check(values)

    def differs(self, values: dict[str, Any]) -> Any:
        """Whether a traced field outside the region's has another value than in the fit."""
        free = self.region.fields if self.region else ()
        same = [
            same_values(value, self.identity.values[name], roundings=FIELD_ROUNDINGS)
            for name, value in values.items()
            if name not in free
            and values is not self.identity.values
            and not is_concrete(value, self.identity)
        ]
        return ~jnp.asarray(same).all() if same else False


def in_fitted_order(y: Any, fit: "Fitted") -> Any:
    """A frame with its columns in the order of the fit's; any other series as it is."""
    if (frame := as_pandas(y)) is None or frame.ndim != 2:
        return y
    order = column_order(tuple(map(str, frame.columns)), fit.scope.columns, "the fit")
    return y if order is None else frame.iloc[:, order]


class Fitted(Record):
    """What samplers, predictors and likelihoods have in common."""

    report: Report
    scope: Scope

    def check_model(self, model: Model) -> None:
        """Raise `ValueError` if `model` differs from the fitted one outside the prior's fields.

        Args:
            model: the one to check.

        Returns:
            Nothing.
        """
        self.scope.values(model)

    def covers(self, model: Model) -> Array:
        """Whether the parameters of `model` lie where this was trained. It runs under `jit`.

        Args:
            model: the one to check.

        Returns:
            A boolean.
        """
        values, region = self.scope.values(model), self.scope.region
        inside = region.inside(region.row(values)).all() if region else True
        return jnp.logical_and(inside, jnp.logical_not(self.scope.differs(values)))

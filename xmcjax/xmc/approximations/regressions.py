"""A prediction function for each step, each with the scaling of its rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.learning.regression import Regression, Scaler
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.pytrees import take
from xmcjax.runtime.records import Record
from xmcjax.xmc.approximations.regressor import Sample
from xmcjax.xmc.features.covariates import Design, PastCovariates, Update, context_at, summarise
from xmcjax.xmc.features.timing import Timing


class Scaling(Record):
    """Standardises one step's covariates, and its targets about a linear start or their mean."""

    covariates: Scaler
    targets: Regression

    def sample(self, covariates: Array, targets: Array) -> Sample:
        z = self.targets.whiten(targets, covariates[: len(self.targets.centre)])
        return Sample(self.covariates(covariates).T, z.T)

    def restore(self, z: Array, covariates: Array) -> Array:
        """From a regressor's `(N, levels, targets)` to `(levels, targets, N)`."""
        mean = self.targets.mean(covariates[: len(self.targets.centre)])
        return mean[None] + jnp.diagonal(self.targets.mix)[None, :, None] * jnp.moveaxis(z, 0, -1)


class Regressions(Record):
    """Step t is served by position `index[t]` of `scalings`, and of `stacked` or of `objects`."""

    timing: Timing = struct.field(pytree_node=False)
    updates: Update | None
    index: Array
    scalings: Scaling
    stacked: Any
    objects: tuple | None = struct.field(pytree_node=False)  # fits that are not arrays

    @property
    def traceable(self) -> bool:
        return self.objects is None

    def block_size(self, length: int) -> int:
        return int(np.clip(2**24 // (length * self.timing.design.num_covariates), 1, 1024))

    def estimate(self, y: Array, constants: Array) -> Array:
        """`(T, levels, targets, N)` for series `(T, series, N)`."""
        timing, length = self.timing, len(y)
        series = summarise(timing.design, timing.updates(self.updates, length), y, ~jnp.isnan(y))
        places = timing.anchors(length), self.index[timing.steps(length)]
        if self.traceable:
            return jax.lax.map(lambda place: self._at(series, constants, *place), places)
        return jnp.stack(
            [self._at(series, constants, *place) for place in zip(*places, strict=True)]
        )

    def start(self, constants: Array) -> PastCovariates:
        return self.timing.empty_tail(constants)

    def update(
        self, tail: PastCovariates, t: Array, y: Array, constants: Array
    ) -> tuple[PastCovariates, Array]:
        timing = self.timing
        tail = timing.extend(self.updates, tail, t, y)
        anchor = len(tail.signals) - 1 - timing.design.observations_ahead
        position = self.index[jnp.clip(timing.emitted(t), 0, timing.pivot)]
        return tail, self._at(tail, constants, anchor, position)

    def _at(self, series: PastCovariates, constants: Array, anchor: Any, position: Any) -> Array:
        covariates = covariates_at(self.timing.design, series, constants, anchor)
        fitted = take(self.stacked, position) if self.objects is None else self.objects[position]
        return estimate_with(take(self.scalings, position), fitted, covariates)


def covariates_at(design: Design, series: PastCovariates, constants: Array, anchor: Any) -> Array:
    return jnp.concatenate([context_at(design, series, jnp.asarray(anchor)), constants])


def estimate_with(scaling: Scaling, fitted: Any, covariates: Array) -> Array:
    rows = scaling.covariates(covariates).T
    z = jnp.asarray(fitted.predict(rows if is_arrays(fitted) else np.array(rows)), float_dtype())
    if z.ndim != 3:
        raise ValueError(
            f"{type(fitted).__name__}.predict gave shape {z.shape}. Return (rows, levels, targets)."
        )
    return scaling.restore(z, covariates)


def is_arrays(fitted: Any) -> bool:
    return all(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves(fitted))

"""A signal made of a level, a slope, a seasonal and a regression (Harvey, 1989)."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from flax import struct
from jax import Array
from numpyro.distributions import constraints

from xmcjax.core.checks import check_count
from xmcjax.core.model import TimeVarying
from xmcjax.core.values.labels import column_names
from xmcjax.methods.kalman.linear import LinearGaussian
from xmcjax.methods.spdk.signal import SignalModel
from xmcjax.runtime.arrays import Real, is_concrete


class StructuralModel(SignalModel):
    """The signal is level + seasonal + regressors · coefficients. Subclass it and write `response`.

    The state holds the level, the slope, the last `period` − 1 seasonal effects and the
    coefficients, in that order. A standard deviation of 0 holds a piece constant. Frames and plots
    call them "level", "slope", "seasonal", "seasonal lag 1" and so on, and a coefficient by the
    name of its regressor in pandas.

    Attributes:
        level_sd: of the level's steps; None for no level.
        slope_sd: of the steps of the level's slope; None for no slope.
        period: of the seasonal, in steps; None for no seasonal.
        seasonal_sd: of the sum of the seasonal effects over any one period.
        regressors: `(T,)` or `(T, k)`.
        coefficient_sd: of the coefficients' steps; one number, or one for each regressor.
        initial_mean, initial_var: of the independent elements of `x[0]`; one number, or one for
            each. Without `initial_var` the start is diffuse.
    """

    _: dataclasses.KW_ONLY
    level_sd: Real | None = 0.0
    slope_sd: Real | None = None
    period: int | None = struct.field(pytree_node=False, default=None)
    seasonal_sd: Real = 0.0
    regressors: Real | TimeVarying | None = None
    coefficient_sd: Real = 0.0
    initial_mean: Real = 0.0
    initial_var: Real | None = None

    constraints = dict.fromkeys(
        ("level_sd", "slope_sd", "seasonal_sd", "coefficient_sd", "initial_var"),
        constraints.nonnegative,
    ) | dict.fromkeys(("regressors", "initial_mean"), constraints.real)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # A subclass that declares the range of a field of its own keeps these ranges too.
        cls.constraints = StructuralModel.constraints | cls.constraints

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.regressors, TimeVarying | None):
            object.__setattr__(self, "regressors", TimeVarying(self.regressors))

    def components(self, path: Array) -> dict[str, Array]:
        """The pieces of a path `(T, dx)` by name; `paths.mean(model.components)` extracts them.

        Args:
            path: of the states.

        Returns:
            A dict of arrays, with time on their first axis.
        """
        sizes = self._sizes()
        parts = jnp.split(path, np.cumsum(list(sizes.values()))[:-1], axis=1)
        return {
            name: part if name == "coefficients" else part[:, 0]
            for name, part in zip(sizes, parts, strict=True)
        }

    def signal_form(self) -> LinearGaussian:
        sizes = self._sizes()
        size = sum(sizes.values())
        blocks, loadings, sds = [], [], []
        for name, count in sizes.items():
            block, first = np.eye(count), np.eye(count)[0]
            if name == "seasonal":
                block = np.vstack([-np.ones(count), block[:-1]])
            blocks.append(block)
            loadings.append(first * (name in ("level", "seasonal")))
            sd = (
                self.coefficient_sd
                if name == "coefficients"
                else getattr(self, f"{name}_sd") * first
            )
            sds.append(jnp.broadcast_to(sd, (count,)))
        transition = scipy.linalg.block_diag(*blocks)
        if "slope" in sizes:
            transition[0, 1] = 1
        observation: Any = np.concatenate(loadings)[None]
        if "coefficients" in sizes:
            rows = jnp.pad(self._design(), ((0, 0), (size - sizes["coefficients"], 0)))
            observation = TimeVarying((rows + observation)[:, None])
        diffuse = self.initial_var is None
        return LinearGaussian(
            initial_mean=jnp.broadcast_to(self.initial_mean, (size,)),
            initial_cov=None if diffuse else jnp.diag(jnp.broadcast_to(self.initial_var, (size,))),  # type: ignore[arg-type]
            transition_matrix=transition,
            transition_cov=jnp.diag(jnp.concatenate(sds) ** 2),
            observation_matrix=observation,
            diffuse=diffuse,
        )

    def validate(self) -> None:
        owner = type(self).__name__
        if self.period is not None:
            self._period()
        elif is_concrete(self.seasonal_sd) and np.any(self.seasonal_sd):
            raise ValueError(f"{owner}.seasonal_sd needs a seasonal. Set period, such as 12.")
        if self.level_sd is None and self.slope_sd is not None:
            raise ValueError(f"{owner} has a slope but no level. Set level_sd, to 0 if need be.")
        if not (sizes := self._sizes()):
            raise ValueError(f"{owner} has no piece. Set level_sd, period or regressors.")
        counts = dict.fromkeys(("level_sd", "slope_sd", "seasonal_sd"), 1)
        counts |= dict.fromkeys(("initial_mean", "initial_var"), sum(sizes.values()))
        for name, count in (counts | {"coefficient_sd": sizes.get("coefficients", 1)}).items():
            if (shape := np.shape(getattr(self, name))) not in ((), (count,)):
                several = f", or {count}" * (count > 1)
                raise ValueError(f"{owner}.{name} must be one number{several}; got shape {shape}.")

    def validate_form(self, num_steps: int) -> None:
        # Valid fields give a valid form, and building it outside jit is slow.
        if type(self).signal_form is not StructuralModel.signal_form:
            super().validate_form(num_steps)

    def _state_names(self) -> tuple[str, ...]:
        if type(self).signal_form is not StructuralModel.signal_form:
            return ()
        sizes = self._sizes()
        names = [name for name in sizes if name != "coefficients"]
        names += [f"seasonal lag {lag}" for lag in range(1, sizes.get("seasonal", 0))]
        count = sizes.get("coefficients", 0)
        own = column_names(getattr(self.regressors, "values", None))
        if len({*names, *own}) != len(names) + count:
            own = ("coefficient",) if count == 1 else (f"coefficient[{i}]" for i in range(count))  # type: ignore[assignment]
        return (*names, *own)

    def _sizes(self) -> dict[str, int]:
        """How many state elements each piece that is present has."""
        sizes = {
            "level": int(self.level_sd is not None),
            "slope": int(self.slope_sd is not None),
            "seasonal": 0 if self.period is None else self._period() - 1,
            "coefficients": 0 if self.regressors is None else self._num_regressors(),
        }
        return {name: size for name, size in sizes.items() if size}

    def _period(self) -> int:
        return check_count(f"{type(self).__name__}.period", self.period, 2)

    def _num_regressors(self) -> int:
        return math.prod(np.shape(self.regressors.values)[1:])  # type: ignore[union-attr]

    def _design(self) -> Array:
        values = jnp.asarray(self.regressors.values)  # type: ignore[union-attr]
        return values.reshape(len(values), -1)

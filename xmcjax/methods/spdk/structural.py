"""A signal made of a level, a slope, seasonals, a cycle and a regression (Harvey, 1989)."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from flax import struct
from jax import Array
from numpyro.distributions import constraints

from xmcjax.core.model import TimeVarying
from xmcjax.core.values.labels import column_names
from xmcjax.methods.kalman.linear import LinearGaussian
from xmcjax.methods.linalg import sandwich
from xmcjax.methods.spdk.components import Block, Season, cycle_block, seasons_of
from xmcjax.methods.spdk.signal import SignalModel
from xmcjax.runtime.arrays import Real, is_concrete

_CYCLE = "cycle_sd", "cycle_period", "cycle_damping"


class StructuralModel(SignalModel):
    """The signal is level + seasonals + cycle + regressors · coefficients. Write its `response`.

    The state holds the level, the slope, each seasonal, the cycle and the coefficients, in that
    order. A standard deviation of 0 holds a component to a fixed pattern. Frames and plots call
    them "level", "slope", "seasonal" ("seasonal 7" and so on if there are several) and "cycle", and
    a coefficient by the name of its regressor in pandas. A seasonal and the cycle are followed by
    the elements that carry them forward, such as "seasonal lag 1", which plots leave out.

    Attributes:
        level_sd: of the level's steps; None for no level.
        slope_sd: of the steps of the level's slope; None for no slope.
        period: of the seasonal, in steps, or a list for several; None for no seasonal.
        harmonics: the number of waves in a trigonometric seasonal, whose period may be any real
            number; one count, or one for each period. None gives a dummy seasonal.
        seasonal_sd: of each wave's steps, or of a dummy seasonal's sum over any one period; one
            number, or one for each period.
        cycle_sd: of the shocks to a stochastic cycle; None for no cycle.
        cycle_period: in steps. Unlike that of a seasonal, it can be estimated.
        cycle_damping: the share of the cycle's amplitude that is left after a step, below 1; None
            for an undamped cycle.
        regressors: `(T,)` or `(T, k)`.
        coefficient_sd: of the coefficients' steps; one number, or one for each regressor.
        initial_mean, initial_var: of the independent elements of `x[0]`; one number, or one for
            each. Without `initial_var` a damped cycle starts from its stationary law, and all else
            is diffuse.
    """

    # A saved fit records the fields that hold numbers, so a new field must default to None.
    _: dataclasses.KW_ONLY
    level_sd: Real | None = 0.0
    slope_sd: Real | None = None
    period: float | Sequence[float] | None = struct.field(pytree_node=False, default=None)
    harmonics: int | Sequence[int | None] | None = struct.field(pytree_node=False, default=None)
    seasonal_sd: Real = 0.0
    cycle_sd: Real | None = None
    cycle_period: Real | None = None
    cycle_damping: Real | None = None
    regressors: Real | TimeVarying | None = None
    coefficient_sd: Real = 0.0
    initial_mean: Real = 0.0
    initial_var: Real | None = None

    constraints = {
        **dict.fromkeys(
            ("level_sd", "slope_sd", "seasonal_sd", "cycle_sd", "coefficient_sd", "initial_var"),
            constraints.nonnegative,
        ),
        **dict.fromkeys(("regressors", "initial_mean"), constraints.real),
        "cycle_period": constraints.greater_than(2.0),
        "cycle_damping": constraints.open_interval(0.0, 1.0),
    }
    _proper_start: ClassVar[str] = "Set initial_var"

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # A subclass that declares the range of a field of its own keeps these ranges too.
        cls.constraints = StructuralModel.constraints | cls.constraints

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.regressors, TimeVarying | None):
            object.__setattr__(self, "regressors", TimeVarying(self.regressors))
        for name in ("period", "harmonics"):  # static fields are hashed
            value = getattr(self, name)
            value = value.tolist() if hasattr(value, "tolist") and is_concrete(value) else value
            if isinstance(value, list | tuple):
                single = len(value) == 1 and (name == "period" or type(self.period) is not tuple)
                value = value[0] if single else tuple(value)
            object.__setattr__(self, name, value)

    def components(self, path: Array) -> dict[str, Array]:
        """The components of a path `(T, dx)` by name; `paths.mean(model.components)` extracts them.

        Args:
            path: of the states.

        Returns:
            A dict of arrays, with time on their first axis.
        """
        return {
            name: path[:, part] if name == "coefficients" else path[:, part.start]
            for name, part in self._positions().items()
        }

    def signal_form(self) -> LinearGaussian:
        positions, blocks = self._positions(), self._blocks()
        sds = [jnp.broadcast_to(block.sd, (len(block.transition),)) for block in blocks]
        cov = jnp.diag(jnp.concatenate(sds) ** 2)
        if any(block.mixing is not None for block in blocks):
            mixings = (np.eye(len(b.transition)) if b.mixing is None else b.mixing for b in blocks)
            cov = sandwich(jnp.asarray(scipy.linalg.block_diag(*mixings), cov.dtype), cov)
        linalg: Any = jax.scipy.linalg if "cycle" in positions else scipy.linalg
        drift, observation = np.zeros(cov.shape), np.zeros((1, len(cov)))
        if "slope" in positions:
            drift[0, 1] = 1
        for name in positions.keys() - {"slope", "coefficients"}:
            observation[0, positions[name].start] = 1
        loadings: Any = observation
        if "coefficients" in positions:
            rows = jnp.pad(self._design(), ((0, 0), (positions["coefficients"].start, 0)))
            loadings = TimeVarying((rows + observation)[:, None])
        return LinearGaussian(
            transition_matrix=linalg.block_diag(*(block.transition for block in blocks)) + drift,
            transition_cov=cov,
            observation_matrix=loadings,
            **self._start(len(cov)),
        )

    def validate(self) -> None:
        owner, seasons = type(self).__name__, self._seasons()
        if not seasons and is_concrete(self.seasonal_sd) and np.any(self.seasonal_sd):
            raise ValueError(f"{owner}.seasonal_sd needs a seasonal. Set period, such as 12.")
        if self.level_sd is None and self.slope_sd is not None:
            raise ValueError(f"{owner} has a slope but no level. Set level_sd, to 0 if need be.")
        given = [name for name in _CYCLE if getattr(self, name) is not None]
        if given and (lacking := [name for name in _CYCLE[:2] if name not in given]):
            raise ValueError(
                f"{owner} has {given[0]}, but a cycle also needs {' and '.join(lacking)}, as in "
                "cycle_sd=0.5, cycle_period=20, cycle_damping=0.9."
            )
        if not (elements := self._elements()):
            raise ValueError(f"{owner} has no piece. Set level_sd, period, cycle_sd or regressors.")
        counts = dict.fromkeys(("level_sd", "slope_sd", *_CYCLE), 1)
        counts |= dict.fromkeys(("initial_mean", "initial_var"), sum(map(len, elements.values())))
        counts["seasonal_sd"] = len(seasons) or 1
        counts["coefficient_sd"] = len(elements.get("coefficients", ())) or 1
        for name, count in counts.items():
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
        elements = self._elements()
        numbered = elements.pop("coefficients", [])
        names = [name for own in elements.values() for name in own]
        own = column_names(getattr(self.regressors, "values", None))
        return (*names, *(own if len({*names, *own}) == len(names + numbered) else numbered))

    def _elements(self) -> dict[str, list[str]]:
        """The names of the state's elements, for each component that is present."""
        count = 0 if self.regressors is None else math.prod(np.shape(self.regressors.values)[1:])  # type: ignore[union-attr]
        elements = {
            "level": ["level"] * (self.level_sd is not None),
            "slope": ["slope"] * (self.slope_sd is not None),
            **{season.name: season.elements for season in self._seasons()},
            "cycle": ["cycle", "cycle*"] * (self.cycle_sd is not None),
            "coefficients": ["coefficient" + f"[{i}]" * (count > 1) for i in range(count)],
        }
        return {name: own for name, own in elements.items() if own}

    def _positions(self) -> dict[str, slice]:
        elements = self._elements()
        ends = itertools.accumulate(map(len, elements.values()), initial=0)
        return {n: slice(*p) for n, p in zip(elements, itertools.pairwise(ends), strict=True)}

    def _seasons(self) -> list[Season]:
        return seasons_of(type(self).__name__, self.period, self.harmonics)

    def _blocks(self) -> list[Block]:
        """One for each component, in order; the slope has yet to be added to the level."""
        trend = (sd for sd in (self.level_sd, self.slope_sd) if sd is not None)
        blocks, seasons = [Block(np.eye(1), sd * np.ones(1)) for sd in trend], self._seasons()
        sds: Any = self.seasonal_sd
        blocks += [s.block(sds[i] if np.size(sds) > 1 else sds) for i, s in enumerate(seasons)]
        if self.cycle_sd is not None:
            blocks.append(cycle_block(self.cycle_period, self.cycle_damping, self.cycle_sd))  # type: ignore[arg-type]
        if self.regressors is not None:
            blocks.append(Block(np.eye(self._design().shape[1]), self.coefficient_sd))
        return blocks

    def _start(self, size: int) -> dict[str, Any]:
        """The fields of the initial law."""
        mean = jnp.broadcast_to(self.initial_mean, (size,))
        if self.initial_var is not None:
            variances = jnp.broadcast_to(self.initial_var, (size,))
            return {"initial_mean": mean, "initial_cov": jnp.diag(variances)}
        if self.cycle_sd is None or self.cycle_damping is None:
            return {"initial_mean": mean, "diffuse": True}
        # A diffuse cycle's likelihood would grow without bound as its damping went to 0.
        in_cycle = np.zeros(size, bool)
        in_cycle[self._positions()["cycle"]] = True
        variance = self.cycle_sd**2 / ((1 - self.cycle_damping) * (1 + self.cycle_damping))
        return {"initial_cov": jnp.diag(variance * in_cycle), "diffuse": np.flatnonzero(~in_cycle)}

    def _design(self) -> Array:
        values = jnp.asarray(self.regressors.values)  # type: ignore[union-attr]
        return values.reshape(len(values), -1)

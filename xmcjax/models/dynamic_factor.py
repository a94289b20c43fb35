"""A few common factors behind many series."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from flax import struct
from numpyro.distributions import constraints

from xmcjax.core import ranges
from xmcjax.core.values.labels import names_of
from xmcjax.methods.kalman import fields
from xmcjax.methods.kalman.factors import form
from xmcjax.methods.kalman.factors.form import NUM_MONTHS, Factors
from xmcjax.methods.kalman.factors.layout import REPRESENTATIONS
from xmcjax.methods.kalman.linear import LinearGaussian, LinearModel
from xmcjax.models import factor_start
from xmcjax.runtime.arrays import Real, is_concrete


class DynamicFactor(LinearModel):
    """Stationary factors behind many series, monthly and quarterly (Bańbura and Modugno, 2014).

    y[t] = μ + λ η[t] + ε[t], with η[t] = φ₁ η[t − 1] + … + φₚ η[t − p] + N(0, ω_η) and independent
    ε[t, i] = ψ[i] ε[t − 1, i] + N(0, ω_ε[i]). A quarterly series is μ plus the sum of λ η + ε over
    five months, with weights 1, 2, 3, 2, 1. With one lag and no quarterly series, these are (36)
    and (37) of Hauber, Schumacher and Zhang (2019).

    The state starts with the r factors and ends with the N series themselves, so a draw fills every
    gap in y. Between them stand any lags of the factors, and the last four monthly values behind
    each quarterly series.

    Attributes:
        loadings: λ, `(N, r)`.
        factor_transition: φ₁ to φₚ side by side, `(r, r p)`.
        factor_cov: ω_η, `(r, r)`.
        idiosyncratic_ar, idiosyncratic_var: ψ and ω_ε, `(N,)` or one number for all series.
        mean: μ, likewise; zero if it is left out.
        quarterly: the positions of the quarterly series, or their names among those of `loadings`.
        blocks: for each factor, the series that load on it, likewise. Factors with the same series
            form a block. Without `free`, `xj.estimate` keeps the blocks independent, and leaves the
            other series' loadings as they are.
        representation: the state that `xj.Kalman()` works with: "lagged_states" (section 4.1),
            "lagged_observations" (4.2) or "time_invariant" (4.3). "fastest" takes the first, or the
            factors alone where that is cheaper. The law is the same. Only "fastest" allows several
            lags or quarterly series.
    """

    loadings: Real
    factor_transition: Real
    factor_cov: Real
    idiosyncratic_ar: Real
    idiosyncratic_var: Real
    _: dataclasses.KW_ONLY
    mean: Real | None = None
    quarterly: Any = struct.field(pytree_node=False, default=())
    blocks: Any = struct.field(pytree_node=False, default=None)
    representation: str = struct.field(pytree_node=False, default="fastest")

    constraints = {
        "factor_transition": ranges.stationary,
        "factor_cov": ranges.covariance,
        "idiosyncratic_ar": constraints.open_interval(-1.0, 1.0),
        "idiosyncratic_var": constraints.positive,
    }
    singular_paths: ClassVar = True
    compiles_for_gaps: ClassVar = True
    _by_column: ClassVar = {"loadings": 1, "idiosyncratic_ar": 1, "idiosyncratic_var": 1, "mean": 1}

    @classmethod
    def from_data(
        cls,
        y: Any,
        *,
        num_factors: int | Mapping[str, int] = 1,
        lags: int = 1,
        quarterly: Sequence[Any] = (),
        blocks: Any = None,
    ) -> Self:
        """The model at the principal components of y, in its own units, for `xj.estimate`.

        Args:
            y: stationary series, such as growth rates, with a row for each month and NaN in gaps.
            num_factors: in each block; or a map from each block's name to its number.
            lags: of the factors' autoregression.
            quarterly: the names of the quarterly series, or their positions if y has no names.
                Each value stands in the last month of its quarter.
            blocks: a map from each block's name to its series; or a table of ones and zeros, with
                a row for each series and a column for each block. By default one block has all.

        Returns:
            A model that knows its series by the names of y's columns.
        """
        return cls(**factor_start.fields_from(y, num_factors, lags, quarterly, blocks))

    def __post_init__(self) -> None:
        super().__post_init__()
        names = self._names(0)
        quarterly = factor_start.find_series("DynamicFactor.quarterly", self.quarterly, names)
        object.__setattr__(self, "quarterly", quarterly)
        if self.blocks is not None:
            if isinstance(self.blocks, Mapping) or hasattr(self.blocks, "columns"):
                raise TypeError(
                    "DynamicFactor.blocks takes a list of series for each factor. For blocks by "
                    "name, use DynamicFactor.from_data."
                )
            found = (
                factor_start.find_series("DynamicFactor.blocks", b, names) for b in self.blocks
            )
            object.__setattr__(self, "blocks", tuple(found))

    def factor_form(self) -> Factors:
        """The arrays of the recursions that use the model's structure."""
        return Factors.of(
            *(fields.as_array(getattr(self, n), s) for n, s in self._shapes().items())
        )

    def linear_form(self) -> LinearGaussian:
        return form.linear_form(self.factor_form(), self.quarterly)

    def validate(self) -> None:
        if self.representation not in REPRESENTATIONS:
            raise ValueError(
                f"DynamicFactor.representation must be one of {', '.join(REPRESENTATIONS)}; got "
                f"{self.representation!r}."
            )
        shape: tuple[int, ...] = getattr(self.loadings, "shape", ())
        if len(shape) != 2 or 0 in shape:
            raise ValueError("DynamicFactor.loadings must be a matrix, with a row for each series.")
        for name, wanted in self._shapes().items():
            if (value := getattr(self, name)) is None and name == "mean":
                continue
            if not fields.conforms(found := getattr(value, "shape", None), wanted):
                raise ValueError(
                    f"DynamicFactor.{name} has shape {found}, but loadings for {shape[0]} series "
                    f"and {shape[1]} factors call for a constant array of shape {wanted}."
                )
            if is_concrete(value) and not np.isfinite(value).all():
                raise ValueError(f"DynamicFactor.{name} must be finite.")
        self._check_structure()
        fields.check_cov("DynamicFactor.factor_cov", self.factor_cov)
        if is_concrete(self.factor_transition):
            rank, width = self._shapes()["factor_transition"]
            companion = np.vstack([self.factor_transition, np.eye(width - rank, width)])
            mend = "Change it, or difference the series."
            fields.check_stable("DynamicFactor.factor_transition", companion, mend)

    def _check_structure(self) -> None:
        (size, rank), width = np.shape(self.loadings), self._shapes()["factor_transition"][1]
        if self.blocks is not None and len(self.blocks) != rank:
            raise ValueError(
                f"DynamicFactor.blocks has {len(self.blocks)} lists of series, but loadings has "
                f"{rank} factors. Give one list for each factor."
            )
        for name, lists in (("quarterly", [self.quarterly]), ("blocks", self.blocks or ())):
            if outside := [i for positions in lists for i in positions if not 0 <= i < size]:
                raise ValueError(
                    f"DynamicFactor.{name} holds the position {outside[0]}, but loadings has "
                    f"{size} series. Give positions from 0 to {size - 1}."
                )
        if self.representation != "fastest" and (self.quarterly or width > rank):
            raise ValueError(
                f"The representation {self.representation!r} is for one lag and no quarterly "
                "series. Leave DynamicFactor.representation out."
            )

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        size, rank = np.shape(self.loadings)
        num_lags = max((np.shape(self.factor_transition) or (1,))[-1] // rank, 1)
        return {
            "loadings": (size, rank),
            "factor_transition": (rank, rank * num_lags),
            "factor_cov": (rank, rank),
            "idiosyncratic_ar": (size,),
            "idiosyncratic_var": (size,),
            "mean": (size,),
        }

    def _default_free(self) -> dict[str, Any]:
        """What `xj.estimate` frees when it is told nothing: all but the mean, block by block."""
        (size, rank), width = np.shape(self.loadings), self._shapes()["factor_transition"][1]
        blocks = self.blocks or (tuple(range(size)),) * rank
        together = np.array([[first == second for first in blocks] for second in blocks])
        return {
            "loadings": np.array([np.isin(np.arange(size), block) for block in blocks]).T,
            "factor_transition": np.tile(together, (1, width // rank)),
            "factor_cov": together,
            "idiosyncratic_ar": True,
            "idiosyncratic_var": True,
        }

    def _names(self, axis: int) -> tuple[str, ...]:
        """Of the series or of the factors, if the loadings came from pandas."""
        axes = getattr(self.loadings, "axes", ())
        return names_of(axes[axis]) if len(axes) == 2 else ()

    def _state_names(self) -> tuple[str, ...]:
        if not (series := self._names(0)):
            return ()
        rank, width = self._shapes()["factor_transition"]
        factors = self._names(1) or factor_start.factor_names("factor", rank)
        months = [f"{series[i]} monthly" for i in self.quarterly]
        lagged = factor_start.lagged_names
        return *lagged(factors, range(width // rank)), *lagged(months, range(NUM_MONTHS)), *series

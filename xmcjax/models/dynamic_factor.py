"""A few common factors behind many series."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from numpyro.distributions import constraints

from xmcjax.methods.kalman import fields, ranges
from xmcjax.methods.kalman.factors.layout import REPRESENTATIONS
from xmcjax.methods.kalman.factors.recursions import Factors
from xmcjax.methods.kalman.linear import LinearGaussian, LinearModel
from xmcjax.methods.linalg import dot, sandwich, stationary_cov
from xmcjax.runtime.arrays import Real, is_concrete


class DynamicFactor(LinearModel):
    """Stationary factors behind many series; (36) and (37) of Hauber, Schumacher and Zhang (2019).

    y[t] = λ η[t] + ε[t], with η[t] = φ η[t − 1] + N(0, ω_η) and independent
    ε[t, i] = ψ[i] ε[t − 1, i] + N(0, ω_ε[i]). The state is the r factors and then the N series
    themselves, so a draw fills every gap in y.

    Attributes:
        loadings: λ, `(N, r)`.
        factor_transition, factor_cov: φ and ω_η, `(r, r)`.
        idiosyncratic_ar, idiosyncratic_var: ψ and ω_ε, `(N,)` or one number for all series.
        representation: the state that `xj.Kalman()` works with: "lagged_states" (section 4.1),
            "lagged_observations" (4.2) or "time_invariant" (4.3). "fastest" takes the first, or the
            factors alone where that is cheaper. The law is the same.
    """

    loadings: Real
    factor_transition: Real
    factor_cov: Real
    idiosyncratic_ar: Real
    idiosyncratic_var: Real
    _: dataclasses.KW_ONLY
    representation: str = struct.field(pytree_node=False, default="fastest")

    constraints = {
        "factor_transition": ranges.stationary,
        "factor_cov": ranges.covariance,
        "idiosyncratic_ar": constraints.open_interval(-1.0, 1.0),
        "idiosyncratic_var": constraints.positive,
    }
    singular_paths: ClassVar = True
    compiles_for_gaps: ClassVar = True
    _by_column: ClassVar = {"loadings": 1, "idiosyncratic_ar": 1, "idiosyncratic_var": 1}

    def factor_form(self) -> Factors:
        """The arrays of the recursions that use the model's structure."""
        arrays = [fields.as_array(getattr(self, n), s) for n, s in self._shapes().items()]
        return Factors._make([*arrays, stationary_cov(arrays[1], arrays[2])])

    def linear_form(self) -> LinearGaussian:
        loadings, transition, factor_cov, ar, var, first_cov = self.factor_form()
        size, rank = loadings.shape
        on_state = jnp.vstack([jnp.eye(rank), loadings])

        def cov(common: Array, own: Array) -> Array:
            return sandwich(on_state, common) + jnp.diag(jnp.pad(own, (rank, 0)))

        lagged = dot(loadings, transition) - ar[:, None] * loadings
        return LinearGaussian(
            initial_cov=cov(first_cov, var / (1 - ar**2)),
            transition_matrix=jnp.block(
                [[transition, jnp.zeros((rank, size))], [lagged, jnp.diag(ar)]]
            ),
            transition_cov=cov(factor_cov, var),
            observation_matrix=jnp.eye(size, rank + size, rank),
            observation_cov=jnp.zeros((size, size)),
        )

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
            value = getattr(self, name)
            if not fields.conforms(found := getattr(value, "shape", None), wanted):
                raise ValueError(
                    f"DynamicFactor.{name} has shape {found}, but loadings for {shape[0]} series "
                    f"and {shape[1]} factors call for a constant array of shape {wanted}."
                )
            if is_concrete(value) and not np.isfinite(value).all():
                raise ValueError(f"DynamicFactor.{name} must be finite.")
        fields.check_cov("DynamicFactor.factor_cov", self.factor_cov)
        mend = "Change it, or difference the series."
        fields.check_stable("DynamicFactor.factor_transition", self.factor_transition, mend)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        size, rank = np.shape(self.loadings)
        return {
            "loadings": (size, rank),
            "factor_transition": (rank, rank),
            "factor_cov": (rank, rank),
            "idiosyncratic_ar": (size,),
            "idiosyncratic_var": (size,),
        }

"""The protocol of a regressor, which a predictor fits once a step."""

from typing import Any, NamedTuple, Protocol

from jax import Array


class Sample(NamedTuple):
    """Simulated rows: `covariates` `(N, p)` and `targets` `(N, k)`."""

    covariates: Any
    targets: Any


class FittedRegressor(Protocol):
    def predict(self, covariates: Any) -> Any:
        """`(N, len(levels), k)` for covariates `(N, p)`."""
        ...


class Regressor(Protocol):
    """Estimates conditional means and quantiles; equation (4) of Moussa et al. (2025).

    A `level` is that of a quantile, or `None` for the mean. The rows come as NumPy arrays, unless
    the regressor sets `traceable = True`, which runs it under `jit` and `vmap` over steps. If its
    result is a pytree of arrays, the predictor composes with `jit`.
    """

    # A user's own regressor need not have these: it gets those of `estimators.base.Estimator`.
    linear: bool
    traceable: bool

    def regress(
        self, key: Array, training: Sample, validation: Sample, levels: tuple[float | None, ...]
    ) -> FittedRegressor: ...

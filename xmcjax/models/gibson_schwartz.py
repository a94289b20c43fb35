"""Commodity futures under a spot price and a convenience yield that switch between regimes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.scipy.special import logsumexp
from numpyro.distributions import constraints

from xmcjax.methods.switching.model import SwitchingLinear, SwitchingModel
from xmcjax.methods.switching.system import safe_log
from xmcjax.runtime.arrays import Real, full_precision


class SwitchingGibsonSchwartz(SwitchingModel):
    """The two-factor futures model of section 4 of Nguyen, Le Corff and Moulines (2017).

    The continuous state is the log spot price and the convenience yield δ. In regime j,

        dS = (rate − δ) S dt + sigma[j] S dW₁,    dδ = kappa (alpha[j] − δ) dt + eta[j] dW₂,

    with correlation rho[j]. An observation holds the log prices of futures of fixed maturities,
    each with independent noise; `log_prices` makes such a series from prices.

    Attributes:
        noise_sd: g, one for each maturity.
        regime_transition, initial_probs, initial_mean, initial_cov: as in `xj.SwitchingLinear`.
        rate: r, the interest rate a year.
        period: τ, the years between observations.
        maturities: of the observed contracts, in periods.
    """

    kappa: Real
    alpha: Real
    sigma: Real
    eta: Real
    rho: Real
    noise_sd: Real
    regime_transition: Real
    initial_probs: Real
    initial_mean: Real
    initial_cov: Real
    rate: Real
    period: Real = 1 / 52
    maturities: tuple[int, ...] = struct.field(pytree_node=False, default=(4, 16, 26, 56))

    constraints = SwitchingLinear.constraints | {
        "kappa": constraints.positive,
        "alpha": constraints.real,
        "sigma": constraints.positive,
        "eta": constraints.positive,
        "rho": constraints.open_interval(-1.0, 1.0),
        "noise_sd": constraints.positive,
        "rate": constraints.real,
        "period": constraints.positive,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "maturities", tuple(np.ravel(self.maturities).tolist()))

    @staticmethod
    def log_prices(prices: Any) -> Any:
        """The logs of an array or frame of prices, in which NaN means missing.

        `np.log` would turn a negative price into NaN, and so drop it in silence.

        Args:
            prices: positive numbers.

        Returns:
            Their logs, under the same labels.
        """
        values = np.asarray(prices, float)
        if len(bad := np.argwhere(values <= 0)):
            labels = getattr(prices, "axes", [range(size) for size in values.shape])
            where = zip(("row", "column"), labels, bad[0], strict=False)
            place = ", ".join(f"{axis} {names[i]}" for axis, names, i in where)
            raise ValueError(
                f"The price in {place.replace(' 00:00:00', '')} is {values[tuple(bad[0])]:g}, and "
                f"the model needs positive prices ({len(bad)} in all are not). Correct it, or mark "
                "it as missing with NaN."
            )
        return np.log(prices if hasattr(prices, "axes") else values)

    def validate(self) -> None:
        owner = type(self).__name__
        if not self.maturities or not all(m >= 0 and m % 1 == 0 for m in self.maturities):
            raise ValueError(
                f"{owner}.maturities must be whole numbers of periods, such as (4, 16, 26, 56) "
                f"weeks; got {self.maturities}."
            )
        j = np.size(self.initial_probs)
        for names, shape, meaning in (
            (("kappa", "rate", "period"), (), "one number"),
            (("alpha", "sigma", "eta", "rho"), (j,), "one value a regime of initial_probs"),
            (("regime_transition",), (j, j), "one row and column a regime of initial_probs"),
            (("noise_sd",), (len(self.maturities),), "one value a maturity"),
            (("initial_mean",), (2,), "the log spot price and the convenience yield"),
        ):
            for name in names:
                if (found := np.shape(getattr(self, name))) != shape:
                    raise ValueError(
                        f"{owner}.{name} has shape {found}, but needs {shape}: {meaning}."
                    )

    def switching_form(self) -> SwitchingLinear:
        shared = ("initial_probs", "regime_transition", "initial_mean", "initial_cov")
        return SwitchingLinear(**{name: getattr(self, name) for name in shared}, **_matrices(self))


@jax.jit
@full_precision
def _matrices(model: SwitchingGibsonSchwartz) -> dict[str, Array]:
    offset, matrix, cov = _discretise(model)
    log_moves = safe_log(jnp.asarray(model.regime_transition))

    # F = exp(A[j] + B x) is the expected spot price at maturity, one period further each time.
    # The regime that governs a move is the one that it ends in, so it stands inside the sum.
    def lengthen(term: tuple[Array, Array], _: None) -> tuple[tuple, tuple]:
        a, b = term
        growth = a + offset @ b + cov @ b @ b / 2
        return (logsumexp(log_moves + growth[None], 1), b @ matrix), term

    maturities, j = np.array(model.maturities, int), len(offset)
    spot = jnp.zeros(j, offset.dtype), jnp.array([1, 0], offset.dtype)
    a, b = jax.lax.scan(lengthen, spot, length=maturities.max() + 1)[1]
    return {
        "transition_offset": offset,
        "transition_matrix": jnp.stack([matrix] * j),
        "transition_cov": cov,
        "observation_offset": a[maturities].T,
        "observation_matrix": jnp.stack([b[maturities]] * j),
        "observation_cov": jnp.stack([jnp.diag(model.noise_sd**2)] * j),
    }


def _discretise(model: SwitchingGibsonSchwartz) -> tuple[Array, Array, Array]:
    """d, T and H̄ over one period; Lemma 4, arranged so that nothing cancels for a small κτ."""
    h, alpha, sigma, eta = model.period, model.alpha, model.sigma, model.eta
    x = jnp.asarray(model.kappa * h)
    # The yield's shock at lag s h has moved the log price by −h (1 − exp(−x s)) / x. `mean` and
    # `square` average that fraction and its square over s in [0, 1].
    decay, double_decay = -jnp.expm1(-x) / x, -jnp.expm1(-2 * x) / (2 * x)
    k = np.arange(18)[::-1]
    terms = np.array([1 / math.factorial(i + 2) for i in k])
    mean = jnp.where(x < 0.5, jnp.polyval(terms, -x), (1 - decay) / x)
    series = jnp.polyval(terms * (2.0 ** (k + 2) - 2) / (k + 3), -x)
    square = jnp.where(x < 0.5, series, (1 - 2 * decay + double_decay) / x**2)
    both = model.rho * sigma * eta
    price_var = h * (sigma**2 - 2 * both * h * mean + (eta * h) ** 2 * square)
    cross = h * decay * (both - eta**2 * h * decay / 2)
    cov = jnp.array([[price_var, cross], [cross, eta**2 * h * double_decay]])
    drift = h * (model.rate - sigma**2 / 2 - alpha * x * mean)
    offset = jnp.stack([drift, alpha * x * decay], axis=1)
    return offset, jnp.array([[1, -h * decay], [0, jnp.exp(-x)]]), jnp.moveaxis(cov, -1, 0)

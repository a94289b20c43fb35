"""Weighted draws of the parameters, each with all that it needs to meet new data."""

from typing import Any

import numpy as np
import scipy.special
from flax import struct

from xmcjax.parameters.mcmc import convergence
from xmcjax.runtime.records import Record

GROUPS = 8  # into which the members are cut, to be judged as chains are


class ParameterPopulation(Record):
    """The particles of Chopin, Jacob and Papaspiliopoulos (2013).

    Resampling keeps their order, so relatives stand together. Their autocorrelation along that
    order then measures what copies cost, as it does for a chain's repeats.

    Attributes:
        members: each one's `position`, `log_prior` and `log_likelihood`; the `seed` of that
            estimate; and as `memory`, its filter's last state or else its path, if it has one.
        log_weights: what each has gained since the last move. The weights' mean is the factor by
            which p(y) has changed since then.
        stats: the `acceptance`, `failed` and `log_weight` of that move's proposals.
        source: in words, what gave the estimates and memories.
        density: one that was learned for the observation, if it holds for any series.
    """

    members: dict[str, Any]
    log_weights: np.ndarray
    stats: dict[str, np.ndarray]
    source: str = struct.field(pytree_node=False)
    density: Any = None

    @property
    def size(self) -> int:
        return len(self.log_weights)

    @property
    def log_gain(self) -> float:
        """The change in log p(y) since the last move."""
        return float(scipy.special.logsumexp(self.log_weights) - np.log(self.size))

    @property
    def gain_error(self) -> float:
        """The Monte Carlo standard error of `log_gain`."""
        weights = np.exp(self.log_weights - self.log_gain)
        return convergence.mean_error(weights.reshape(GROUPS, -1))

    def resampled(self, count: int, shift: float) -> np.ndarray:
        """The indices, in order, of systematic resampling with this `shift` in [0, 1)."""
        totals = np.cumsum(scipy.special.softmax(self.log_weights))
        return np.searchsorted(totals / totals[-1], (shift + np.arange(count)) / count, "right")

    def useful_share(self) -> float:
        """The least effective sample size of a parameter, as a share of the members."""
        if not np.isfinite(self.log_weights).any():
            return 0.0
        columns = self.members["position"][self.resampled(self.size, 0.5)].T
        return min(convergence.bulk_ess(own.reshape(GROUPS, -1)) for own in columns) / self.size

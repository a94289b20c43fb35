"""Importance weights for drawn paths."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.core.density import joint_log_density, require_densities
from xmcjax.core.diagnostics import log_mean_standard_error
from xmcjax.core.errors import MethodFailedError, UnsupportedModelError, fail_check, one_call
from xmcjax.core.model import Model, is_learned
from xmcjax.core.paths import Paths
from xmcjax.core.series import check_inputs, in_order
from xmcjax.core.shapes import state_spec
from xmcjax.core.values.labels import names_of
from xmcjax.core.values.layout import flat
from xmcjax.runtime.arrays import is_concrete
from xmcjax.runtime.devices import to_host


@one_call
def reweight(model: Model, y: Any, paths: Paths) -> Paths:
    """Weight each path by p(x, y) / q(x); equation (11) of Moussa (2024).

    The result's summaries converge to the exact ones as the number of draws grows, and its
    `log_likelihood` is the log of the mean weight, an unbiased estimate of p(y).

    Args:
        model: gives p, so it needs all three densities.
        y: the series, in which NaN means missing.
        paths: draws with their density q, such as a sampler's.

    Returns:
        The paths, with `log_weights`, `ess` and `log_likelihood`.
    """
    model, values, labels = check_inputs(model, y)
    values, labels = in_order(values, labels, names_of(paths.labels.names), "the paths' series")
    markov = require_densities(model, values, "xj.reweight")
    paths = paths.proposals or paths
    if paths.log_density is None:
        raise UnsupportedModelError(
            "These paths have no density, so they cannot be weighted: they were resampled, drawn "
            "by particles, chains or a forest, or have a state element that the others fix "
            "exactly. Those of method=xj.XMC() have one where the model allows it."
        )
    expected = (len(values), *state_spec(model, len(values)).shape)
    if (states := flat(paths.states, labels.state, 2)).shape[1:] != expected:
        raise ValueError(
            f"Each path has shape {states.shape[1:]}, but this model and y call for "
            f"{expected}. Pass the model and the series that the paths were drawn for."
        )
    log_weights = joint_log_density(markov, states, values) - paths.log_density
    weighted = paths.replace(
        log_weights=log_weights,
        log_likelihood=logsumexp(log_weights) - math.log(len(log_weights)),
        log_likelihood_se=log_mean_standard_error(log_weights, paths.group_size),
        approximate=is_learned(model),
        error=None,
        observations=jnp.asarray(values),
        labels=paths.labels if labels.index is None else labels,
    )
    check_weights(log_weights, "Fit for longer, draw more paths, or check that the model suits y.")
    return weighted


def check_weights(log_weights: Array, mend: str) -> None:
    """Refuse weights that are undefined or all zero, and warn when a few draws hold them all."""
    if not is_concrete(log_weights):
        return
    log_w = to_host(log_weights).astype(np.float64)
    if undefined := np.sum(np.isnan(log_w) | (log_w == np.inf)):
        raise MethodFailedError(
            f"The model's density is NaN or infinite on {undefined} of {len(log_w)} paths. Check "
            "for a law of zero variance, and for states outside the model's support."
        )
    if log_w.max() == -np.inf:
        raise MethodFailedError(
            "The model gives every path zero density. Check that y is in its support."
        )
    w = np.exp(log_w - log_w.max())
    ess = w.sum() ** 2 / np.sum(w**2)
    if ess < max(0.02 * len(w), min(10, 0.2 * len(w))):
        fail_check(
            f"The importance weights have collapsed: {len(w)} draws are worth {ess:.1f}, so "
            f"weighted results are unreliable. {mend}"
        )

"""The switching filter and the four smoothers, as users call them."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.checks import check_choice, check_count, check_key
from xmcjax.core.errors import one_call
from xmcjax.core.model import Model
from xmcjax.core.panels.verbs import takes_panel
from xmcjax.core.series import check_inputs
from xmcjax.core.values.labels import Labels
from xmcjax.methods.linalg import symmetric
from xmcjax.methods.switching.backward import REJUVENATIONS, Rejuvenation, ffbs, two_filter
from xmcjax.methods.switching.forward import filtered_moments, run_forward
from xmcjax.methods.switching.gaussians import GaussianMixture, pool
from xmcjax.methods.switching.inputs import check_finite, require_particles, require_switching
from xmcjax.methods.switching.merge import Moments
from xmcjax.methods.switching.results import RegimeMoments, SmoothedRegimes
from xmcjax.methods.switching.selection import SELECTIONS, Selection
from xmcjax.runtime.padding import with_padding


@takes_panel
@one_call
def switching_filter(
    key: Array, model: Model, y: Any, *, num_particles: int = 100, selection: Selection = "kl"
) -> RegimeMoments:
    """The regime and state at each t given y[0], ..., y[t]; section 2.1 of Nguyen et al.

    Each particle is a history of regimes with its own Kalman filter. Every step continues each in
    every regime, and `selection` keeps `num_particles` of these offspring.

    Args:
        key: a JAX random key.
        model: a switching linear model.
        y: the series, in which NaN means missing.
        num_particles: N, the offspring that each step keeps.
        selection: "kl" and "chi2" are the Kullback–Leibler and chi-squared optimal selections, and
            "multinomial" is plain resampling.

    Returns:
        The `regime_probs`, the state's `mean` and `cov`, and the `log_likelihood`.
    """
    check_key(key)
    num_particles = check_count("num_particles", num_particles)
    check_choice("selection", selection, SELECTIONS)
    model, values, labels = check_inputs(model, y)
    system = require_switching(model, "xj.switching_filter")
    require_particles(system, num_particles, 0)
    found, padded = with_padding(
        (switching_filter, type(model)),
        lambda y: filtered_moments(key, system, y, num_particles, selection),
        values,
        lambda _: True,  # what fails in the padding is cut off
    )
    probs, mean, cov, increments = (a[: len(values)] for a in found) if padded else found
    check_finite(increments, mean, cov)
    return jax.device_put(RegimeMoments(probs, mean, cov, increments.sum(), values, labels))


@takes_panel
@one_call
def switching_smoother(
    key: Array,
    model: Model,
    y: Any,
    *,
    num_particles: int = 100,
    backward: Literal["two_filter", "ffbs"] = "two_filter",
    rejuvenate: Rejuvenation = True,
    selection: Selection = "kl",
    num_backward: int | None = None,
    backward_selection: Selection | None = None,
    mcmc_steps: int = 10,
) -> SmoothedRegimes:
    """The regime and state at each t given all of y; Nguyen, Le Corff and Moulines (2017).

    Args:
        key: a JAX random key.
        model: a switching linear model.
        y: the series, in which NaN means missing.
        num_particles: N, the regime histories that the forward filter keeps.
        backward: the two-filter smoother (section 2.3) or backward simulation (section 2.2).
        rejuvenate: whether each step weighs every regime anew, not only those that particles
            hold. For FFBS, "mcmc" does so by `mcmc_steps` Metropolis–Hastings steps, at a cost
            of N + Ñ a step instead of N Ñ.
        selection: as in `switching_filter`.
        num_backward: Ñ, the number of backward paths; by default N.
        backward_selection: the selection of the two-filter smoother's backward filter; by
            default `selection`. The paper's is "multinomial".
        mcmc_steps: see `rejuvenate`.

    Returns:
        The filter's results given all of y, and the moments of pairs of steps.
    """
    check_key(key)
    num_particles = check_count("num_particles", num_particles)
    paths = check_count("num_backward", num_particles if num_backward is None else num_backward)
    mcmc_steps = check_count("mcmc_steps", mcmc_steps)
    backward_selection = selection if backward_selection is None else backward_selection
    check_choice("backward", backward, ("two_filter", "ffbs"))
    check_choice("rejuvenate", rejuvenate, REJUVENATIONS)
    check_choice("selection", selection, SELECTIONS)
    check_choice("backward_selection", backward_selection, SELECTIONS)
    if rejuvenate == "mcmc" and backward != "ffbs":
        raise ValueError('rejuvenate="mcmc" belongs to backward simulation. Pass backward="ffbs".')
    model, values, labels = check_inputs(model, y)
    system = require_switching(model, "xj.switching_smoother")
    require_particles(system, max(num_particles, paths), len(values))
    forward_key, backward_key = jax.random.split(key)
    forward = run_forward(forward_key, system, values, num_particles, selection)
    if backward == "ffbs":
        moments = ffbs(backward_key, forward, paths, rejuvenate, mcmc_steps)
    else:
        moments = two_filter(backward_key, forward, paths, rejuvenate, backward_selection)
    check_finite(forward.log_increments, *moments)
    return smoothed_regimes(moments, forward.log_increments, values).replace(labels=labels)


@jax.jit
def smoothed_regimes(moments: Moments, log_increments: Array, y: Array) -> SmoothedRegimes:
    """The result, from a backward pass's stacked moments."""
    probs, m = moments.pair_probs.sum(axis=1), moments.pair_mean.shape[1] // 2
    given = GaussianMixture(probs, moments.pair_mean[:, :m], moments.pair_cov[:, :m, :m])
    state = jax.vmap(lambda parts: pool(parts, -1))(given)
    pair_mean, pair_cov = moments.pair_mean.mT, symmetric(jnp.moveaxis(moments.pair_cov, -1, 1))
    return SmoothedRegimes(
        regime_probs=probs,
        mean=state.mean,
        cov=symmetric(state.cov),
        log_likelihood=log_increments.sum(),
        observations=y,
        labels=Labels(),
        regime_mean=pair_mean[..., :m],
        regime_cov=pair_cov[..., :m, :m],
        pair_probs=moments.pair_probs[1:],
        pair_mean=jnp.roll(pair_mean[1:], m, axis=-1),
        pair_cov=jnp.roll(pair_cov[1:], (m, m), axis=(-2, -1)),
    )

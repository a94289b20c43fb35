"""The backward passes: FFBS (section 2.2 of Nguyen et al.) and the two-filter smoother (2.3).

Both carry paths of future regimes, each with its evidence about the present state. FFBS extends
every path by one regime; the two-filter smoother weighs all extensions and keeps the best.
"""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.methods.resampling import multinomial
from xmcjax.methods.switching.forward import Particles, RegimeFilterRun
from xmcjax.methods.switching.gaussians import move_back, weigh
from xmcjax.methods.switching.merge import Moments, matched_moments, merged_moments, regime_evidence
from xmcjax.methods.switching.rotations import apply, join, product, solve_transposed, transpose
from xmcjax.methods.switching.selection import Selection, select
from xmcjax.methods.switching.system import RegimeStep
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.noise import normal, uniform

Rejuvenation = bool | Literal["mcmc"]
REJUVENATIONS = (True, False, "mcmc")


class Future(NamedTuple):
    """L paths of the regimes after t.

    Attributes:
        log_entry: `(J, L)`, the log probability of going on to the path from each regime at t.
        evidence: `(m, m + 1, L)`, p(later y | the path, x[t]) up to a factor.
    """

    log_entry: Array
    evidence: Array


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
@full_precision
def two_filter(
    key: Array, forward: RegimeFilterRun, num_paths: int, rejuvenate: bool, selection: Selection
) -> Moments:
    """The moments of every step, by (19) with rejuvenation and by (13) without.

    The artificial density γ is the forward prediction (14). The backward filter's weight of an
    extension is then its smoothing probability, and rejuvenation reads it before the selection.
    """

    def retreat(carry: tuple[Future, Array], inputs: tuple) -> tuple[tuple[Future, Array], Moments]:
        (future, log_scale), (key, step, offspring) = carry, inputs
        log_scale = log_scale[None] + future.log_entry
        log_fit = regime_evidence(offspring, future.evidence, len(log_scale))
        log_scale -= logsumexp(log_scale + log_fit)
        kept = select(key, (log_scale + log_fit).ravel(), num_paths, selection)
        regime, path = jnp.divmod(kept.indices, num_paths)
        kept_scale, evidence = log_scale[regime, path] + kept.log_factor, future.evidence[..., path]
        if rejuvenate:
            moments = merged_moments(offspring, future.evidence, log_scale)
        else:
            own_regime = jnp.arange(len(log_scale))[:, None] == regime[None]
            log_scale = jnp.where(own_regime, kept_scale[None], -jnp.inf)
            moments = merged_moments(offspring, evidence, log_scale)
        future, log_factor, _ = _extend(evidence, regime, step)
        return (future, kept_scale + log_factor), moments

    one_live = jnp.full(num_paths, -jnp.inf, forward.log_increments.dtype).at[0].set(0.0)
    inputs = jax.random.split(key, len(forward.log_increments)), forward.steps, forward.offspring
    start = _no_future(forward, num_paths), one_live
    return jax.lax.scan(retreat, start, inputs, reverse=True)[1]


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
@full_precision
def ffbs(
    key: Array, forward: RegimeFilterRun, num_paths: int, rejuvenate: Rejuvenation, mcmc_steps: int
) -> Moments:
    """The moments of every step, averaged over the paths that FFBS draws."""
    return _sample_backward(key, forward, num_paths, rejuvenate, mcmc_steps)[0]


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
@full_precision
def draw_paths(
    key: Array, forward: RegimeFilterRun, num_paths: int, rejuvenate: Rejuvenation, mcmc_steps: int
) -> Array:
    """States `(D, T, m + 1)`: regimes by FFBS, then the continuous states exactly given them."""
    _, regimes, maps = _sample_backward(key, forward, num_paths, rejuvenate, mcmc_steps)

    def advance(x: Array, affine: Array) -> tuple[Array, Array]:
        x = apply(affine[:, :-1], x) + affine[:, -1]
        return x, x

    x = jax.lax.scan(advance, jnp.zeros_like(maps[0, :, 0]), maps)[1]
    return jnp.moveaxis(jnp.concatenate([x, regimes[:, None].astype(x.dtype)], axis=1), -1, 0)


def _sample_backward(
    key: Array, forward: RegimeFilterRun, num_paths: int, rejuvenate: Rejuvenation, mcmc_steps: int
) -> tuple[Moments, Array, Array]:
    """Moments, regimes and state maps; each caller's `jit` drops the work that it does not use."""
    num_regimes = forward.steps.log_factor.shape[1]

    def retreat(carry: tuple[Future, Array], inputs: tuple) -> tuple[tuple[Future, Array], tuple]:
        (future, ancestor), (keys, step, offspring, kept) = carry, inputs
        if rejuvenate == "mcmc":
            index = _metropolis(keys[0], offspring, future, kept.indices[ancestor], mcmc_steps)
            regime, ancestor = jnp.divmod(index, len(kept.indices))
            moments = matched_moments(offspring.take(index), future.evidence, num_regimes)
        else:
            particles = offspring if rejuvenate else offspring.keep(kept)
            log_odds = future.log_entry + regime_evidence(particles, future.evidence, num_regimes)
            regime = jnp.argmax(log_odds - jnp.log(-jnp.log(uniform(keys[0], log_odds.shape))), 0)
            log_scale = future.log_entry - logsumexp(log_odds, axis=0, keepdims=True)
            moments = merged_moments(particles, future.evidence, log_scale)
        future, _, upper = _extend(future.evidence, regime, step)
        return (future, ancestor), (moments, regime, _state_map(keys[1], upper, regime, step))

    keys = jax.random.split(key, (len(forward.log_increments), 2))
    start = _no_future(forward, num_paths), jnp.zeros(num_paths, jnp.int32)
    return jax.lax.scan(retreat, start, (keys, *forward[:3]), reverse=True)[1]


def _metropolis(
    key: Array, offspring: Particles, future: Future, start: Array, num_steps: int
) -> Array:
    """An offspring for each path, by Metropolis–Hastings on (12), from the path's own ancestor.

    Proposals follow the forward weights, so that the cost does not grow with N for each path.
    """
    paths = jnp.arange(len(start))

    def log_ratio(index: Array) -> Array:
        log_fit = weigh(offspring.mean[..., index], offspring.root[..., index], future.evidence)[0]
        return log_fit + future.log_entry[offspring.regime[index], paths]

    def step(state: tuple[Array, Array], keys: Array) -> tuple[tuple[Array, Array], None]:
        index = multinomial(keys[0], offspring.log_weight, len(start))
        proposed = log_ratio(index)
        accept = jnp.log(uniform(keys[1], start.shape)) < proposed - state[1]
        return (jnp.where(accept, index, state[0]), jnp.where(accept, proposed, state[1])), None

    keys = jax.random.split(key, (num_steps, 2))
    return jax.lax.scan(step, (start, log_ratio(start)), keys)[0][0]


def _no_future(forward: RegimeFilterRun, num_paths: int) -> Future:
    _, m, num_regimes = forward.steps.move.offset.shape
    return Future(jnp.zeros((num_regimes, num_paths)), jnp.zeros((m, m + 1, num_paths)))


def _extend(evidence: Array, regime: Array, step: RegimeStep) -> tuple[Future, Array, list[Array]]:
    """Put `regime` at the head of each path, and absorb this step's observation and move."""
    log_entry, move, observed, log_factor = jax.tree.map(lambda a: a[..., regime], step)
    evidence, shed, upper = move_back(jnp.concatenate([observed, evidence]), move)
    return Future(log_entry, evidence), log_factor + shed, upper


def _state_map(key: Array, upper: list[Array], regime: Array, step: RegimeStep) -> Array:
    """[A, b] such that A x[t − 1] + b is a draw of x[t] given x[t − 1], the path and all y."""
    offset, matrix, root = jax.tree.map(lambda a: a[..., regime], step.move)
    m = len(root)
    right = jnp.stack([row[-m - 1 :] for row in upper])
    noise = join(-right[:, :m], right[:, m:] + normal(key, right[:, m:].shape))
    return join(matrix, offset[:, None]) + product(transpose(solve_transposed(upper, root)), noise)

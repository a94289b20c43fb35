"""The one forward loop of weigh, resample and move (Del Moral, 2004).

The particle filters, the ensemble, and the focus of XMC differ only in what they put into it.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.methods.resampling import Scheme, systematic
from xmcjax.runtime.pytrees import gather


class Weighed(NamedTuple):
    """Particles after they have met an observation. They may have changed, or gained parts."""

    particles: Any
    log_potential: Array | None  # None leaves the weights alone, and resamples nothing
    note: Any = None  # for the record of this step


class FeynmanKac(NamedTuple):
    """Functions of all particles, which lie along `axis` of a pytree, and of one step's inputs.

    Attributes:
        move: from the record of the step, gives the parents' successors, and the log of prior
            over proposal.
        favour: from the normalised log weights too, gives those by which to resample.
        ess_threshold: resample when the effective sample size is below this share; 1 is always.
    """

    weigh: Callable[[Any, Any], Weighed]
    move: Callable[["Step", Any], tuple[Any, Array | float]]
    favour: Callable[[Any, Any, Array], Array] | None = None
    scheme: Scheme = systematic
    ess_threshold: float = 1.0
    axis: Literal[0, -1] = 0


class Step(NamedTuple):
    """What happened at one step."""

    particles: Any  # as weighed
    log_weights: Array  # normalised
    log_increment: Array  # of the total weight; −inf if all weights are zero, NaN if undefined
    ancestors: Array  # which particle is the parent of each one at the next step
    parents: Any  # particles[ancestors]
    parent_log_weights: Array  # with which the parents stand for the same law
    note: Any
    favoured: Array  # the log weights by which parents are chosen


class Updated(NamedTuple):
    """The filter's law after an observation."""

    particles: Any
    log_weights: Array  # normalised
    log_increment: Array
    note: Any
    is_weighted: bool = True


def advance(
    key: Array,
    model: FeynmanKac,
    particles: Any,
    log_weights: Array,
    inputs: Any,
    may_resample: Array | bool = True,
) -> tuple[tuple[Any, Array], Step]:
    """One step: the next particles with their log weights, and the record of this one."""
    return propagate(
        key, model, update(model, particles, log_weights, inputs), inputs, may_resample
    )


def update(model: FeynmanKac, particles: Any, log_weights: Array, inputs: Any) -> Updated:
    """The first half of a step, which needs nothing of the next."""
    particles, log_potential, note = model.weigh(particles, inputs)
    log_weights += 0.0 if log_potential is None else log_potential
    increment, equal = logsumexp(log_weights), equal_weights(len(log_weights), log_weights.dtype)
    log_weights = jnp.where(jnp.isfinite(increment), log_weights - increment, equal)
    return Updated(particles, log_weights, increment, note, log_potential is not None)


def propagate(
    key: Array, model: FeynmanKac, updated: Updated, inputs: Any, may_resample: Array | bool = True
) -> tuple[tuple[Any, Array], Step]:
    """The second half: resample if it is due, and move."""
    particles, log_weights, increment, note, is_weighted = updated
    size = len(log_weights)
    equal, unmoved = equal_weights(size, log_weights.dtype), jnp.arange(size, dtype=jnp.int32)
    favoured = log_weights if model.favour is None else model.favour(particles, inputs, log_weights)

    def resample() -> tuple[Array, Any, Array]:
        chosen = model.scheme(key, favoured, size)
        correction = 0.0 if model.favour is None else gather(log_weights - favoured, chosen)
        return chosen, gather(particles, chosen, model.axis), equal + correction

    def keep() -> tuple[Array, Any, Array]:
        return unmoved, particles, log_weights

    due: Any = is_weighted and model.ess_threshold > 0 and may_resample
    if 0 < model.ess_threshold < 1:
        weights = jnp.exp(favoured)
        due &= weights.sum() ** 2 / jnp.sum(weights**2) < model.ess_threshold * size
    if isinstance(due, bool):
        ancestors, parents, carried = resample() if due else keep()
    else:
        ancestors, parents, carried = jax.lax.cond(due, resample, keep)
    step = Step(particles, log_weights, increment, ancestors, parents, carried, note, favoured)
    moved, log_ratio = model.move(step, inputs)
    return (moved, carried + log_ratio), step


def run(
    keys: Array,
    model: FeynmanKac,
    particles: Any,
    log_weights: Array,
    inputs: Any,
    record: Callable[[Step], Any],
    *,
    resample_last: bool = True,
    stop: Array | None = None,
    scan: Callable = jax.lax.scan,
) -> tuple[Any, Any]:
    """Scan over a key and the `inputs` of each step.

    Returns the particles that the last step moved, and what `record` keeps of each step. With
    `stop`, the first result is that step's own particles and normalised log weights.
    """

    def one_step(carry: tuple, given: tuple) -> tuple[tuple, Any]:
        key, inputs, t = given
        may_resample = resample_last or t < len(keys) - 1
        moved, step = advance(key, model, carry[0], carry[1], inputs, may_resample)
        if stop is None:
            return moved, record(step)
        own = step.particles, step.log_weights
        stage = jnp.sign(t - stop) + 1
        return jax.lax.switch(stage, [lambda: moved, lambda: own, lambda: carry]), record(step)

    given = keys, inputs, jnp.arange(len(keys))
    carry, records = scan(one_step, (particles, log_weights), given)
    return carry[0] if stop is None else carry, records


def equal_weights(size: int, dtype: Any) -> Array:
    """Normalised log weights."""
    return jnp.full(size, -math.log(size), dtype)

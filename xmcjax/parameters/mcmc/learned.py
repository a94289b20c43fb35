"""Where a chain learns the density of an observation that has none."""

import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.density import require_densities
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import LEARNED, StateSpaceModel, own_model
from xmcjax.core.panels.stack import Stack
from xmcjax.parameters.learned import learn_observation, needs_learning
from xmcjax.parameters.mcmc.proposal import Proposal
from xmcjax.parameters.mcmc.space import Space, values_at
from xmcjax.parameters.mcmc.warmup import first_spreads
from xmcjax.runtime.noise import numpy_generator

_CLOUD, _WIDENING = 2048, 2.0
_MAX_OUTSIDE = 0.02


def first_learning_plan(
    key: Array, model: Any, data: Any, space: Space, exact: bool | None
) -> dict | None:
    """Where to learn the observation's density, if it has none: in the prior, near the start."""
    if not needs_learning(model, data):
        return None
    if exact:
        try:
            for y in Stack.of(data).y:
                require_densities(model, y, "An exact chain", ("observation",))
        except UnsupportedModelError as error:
            raise UnsupportedModelError(f"{error} Or drop exact=True.") from None
    logging.getLogger("xmcjax").info("The observation's density is learned.")
    start, (draws, near, _, _) = space.start(model), first_spreads(key, space, model)
    rng, low, high = numpy_generator(key), start - 2 * near, start + 2 * near
    low, high = (
        np.maximum(low, np.minimum(draws.min(0), start)),
        np.minimum(high, np.maximum(draws.max(0), start)),
    )
    return learning_plan_at(key, start, rng.uniform(low, high, (_CLOUD, len(start))))


def learning_plan_around(key: Array, points: np.ndarray) -> dict:
    """Training parameters drawn around the posterior, and somewhat beyond it."""
    centre = points.mean(axis=0)
    cov = _WIDENING**2 * np.atleast_2d(np.cov(points.T))
    return learning_plan_at(
        key, centre, numpy_generator(key).multivariate_normal(centre, cov, _CLOUD)
    )


def learning_plan_from(key: Array, proposal: Proposal) -> dict:
    """Training parameters drawn around the posterior that this proposal was fitted to."""
    # The random walk's steps have the posterior's covariance, times 2.38² over its dimension.
    size, key_pair = len(proposal.mean), jax.random.split(key)
    noise = numpy_generator(key_pair[0]).normal(size=(_CLOUD, size)) * np.sqrt(size) / 2.38
    points = proposal.mean[None] + noise @ proposal.walk_root.T
    return learning_plan_around(key_pair[1], points.astype(proposal.mean.dtype))


def plan_covers(learning_plan: Any, positions: np.ndarray) -> bool:
    """Whether nearly all these positions lie well among those of the plan."""
    low, high = np.quantile(learning_plan["positions"], [0.005, 0.995], axis=0)
    return bool(((positions < low) | (positions > high)).any(axis=1).mean() <= _MAX_OUTSIDE)


def learning_plan_at(key: Array, centre: np.ndarray, cloud: np.ndarray) -> dict:
    """All that a learning depends on, in arrays, so that a checkpoint can repeat it."""
    seed = np.asarray(jax.random.bits(key, (2,), jnp.uint32))
    return {"seed": seed, "positions": np.vstack([centre, cloud]).astype(centre.dtype)}


def learn(model: Any, data: Any, space: Space, learning_plan: dict) -> StateSpaceModel:
    """`model` at the plan's first position, with the observation's density learned at them all."""
    values, plain = jax.device_get(values_at(space, learning_plan["positions"])), own_model(model)
    centre = plain.replace(**{name: draws[0] for name, draws in values.items()})
    key = jax.random.wrap_key_data(jnp.asarray(learning_plan["seed"]), impl="threefry2x32")
    return learn_observation(key, centre, data, values)


def is_local(model: Any) -> bool:
    """Whether the learned density holds only near the parameters at which it was learned."""
    return density(model).networks is not None


def density(model: Any) -> Any:
    """The one that was learned for the observation."""
    return getattr(model, LEARNED)["densities"]["observation"]

"""Which chain a posterior gets, and what must be fitted or learned for it first."""

import dataclasses
import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.density import require_densities
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import LEARNED, Model, StateSpaceModel, own_model
from xmcjax.methods.kalman.forms import is_linear
from xmcjax.methods.kalman.method import Kalman
from xmcjax.methods.particle.forward import log_increments
from xmcjax.methods.particle.method import FFBS
from xmcjax.methods.spdk.method import SPDK
from xmcjax.methods.switching.method import RaoBlackwell
from xmcjax.parameters.learned import learn_observation, needs_learning
from xmcjax.parameters.mcmc.space import Space, values_at
from xmcjax.parameters.mcmc.warmup import first_spreads
from xmcjax.parameters.panel import Stack, longest
from xmcjax.parameters.structure import count_diffuse, suits_spdk
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.noise import numpy_generator
from xmcjax.xmc.likelihood.fitting import fit_likelihood
from xmcjax.xmc.method import XMC
from xmcjax.xmc.sampling.fitting import fit_sampler

_TRIAL_DRAWS, _TRIAL_PARTICLES = 64, 2048
_MISSED = 6.0  # an unbiased estimate tops its target by so much in one run of 400 at most
_CLOUD, _WIDENING = 2048, 2.0


def default_method(key: Array, model: Model, data: Any) -> Any:
    """The quickest exact chain that the model allows; None if it is not Markov."""
    if is_linear(model):
        return Kalman()
    if hasattr(model, "switching_form"):
        return RaoBlackwell()
    if suits_spdk(model, data) and (
        count_diffuse(model, data) or _spdk_finds_all(key, model, data)
    ):
        return SPDK()
    return FFBS() if isinstance(model, StateSpaceModel) else None


def _spdk_finds_all(key: Array, model: Model, data: Any) -> bool:
    """Draws round one mode never show that there are others. A particle filter does."""
    ours, theirs = _both_estimates(key, model, longest(data))
    return bool(np.isfinite(ours) and not theirs > ours + _MISSED)


@quick_jit()
@full_precision
def _both_estimates(key: Array, model: Any, y: Array) -> tuple[Array, Array]:
    terms = log_increments(key, model, y, len(y), _TRIAL_PARTICLES)
    return SPDK()._estimate(key, model, y, _TRIAL_DRAWS, None)[0], terms.sum()


def fit_xmc(key: Array, model: Model, y: Any, prior: Any, options: XMC, exact: bool | None) -> Any:
    """A sampler, whose error the chain corrects; or without densities a likelihood."""
    if isinstance(y, Stack):
        raise UnsupportedModelError(
            "XMC is fitted for one series, not for a panel. Leave out method= if the model is an "
            "xj.StateSpaceModel, or pass what xj.fit_likelihood returns for the longest series."
        )
    if exact is not False:
        try:
            require_densities(model, y, "An exact chain")
        except UnsupportedModelError as error:
            if exact:
                raise UnsupportedModelError(f"{error} Drop exact=True for that.") from None
        else:
            options = dataclasses.replace(options, measure_error=False)
            return fit_sampler(key, model, y=y, prior=prior, method=options)
    return fit_likelihood(key, model, y=y, prior=prior, method=options)


def first_recipe(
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
            raise UnsupportedModelError(f"{error} Drop exact=True for that.") from None
    logging.getLogger("xmcjax").info("The observation's density is learned.")
    start, (draws, near, _, _) = space.start(model), first_spreads(key, space, model)
    rng, low, high = numpy_generator(key), start - 2 * near, start + 2 * near
    low, high = (
        np.maximum(low, np.minimum(draws.min(0), start)),
        np.minimum(high, np.maximum(draws.max(0), start)),
    )
    return recipe_at(key, start, rng.uniform(low, high, (_CLOUD, len(start))))


def recipe_round(key: Array, points: np.ndarray) -> dict:
    """Round positions from the posterior, and beyond them."""
    centre = points.mean(axis=0)
    cov = _WIDENING**2 * np.atleast_2d(np.cov(points.T))
    return recipe_at(key, centre, numpy_generator(key).multivariate_normal(centre, cov, _CLOUD))


def recipe_at(key: Array, centre: np.ndarray, cloud: np.ndarray) -> dict:
    """All that a learning depends on, in arrays, so that a checkpoint can repeat it."""
    seed = np.asarray(jax.random.bits(key, (2,), jnp.uint32))
    return {"seed": seed, "positions": np.vstack([centre, cloud]).astype(centre.dtype)}


def learn(model: Any, data: Any, space: Space, recipe: dict) -> StateSpaceModel:
    """`model` at the recipe's centre, with the observation's density that it gives."""
    values, plain = jax.device_get(values_at(space, recipe["positions"])), own_model(model)
    centre = plain.replace(**{name: draws[0] for name, draws in values.items()})
    key = jax.random.wrap_key_data(jnp.asarray(recipe["seed"]), impl="threefry2x32")
    return learn_observation(key, centre, data, values)


def is_local(model: Any) -> bool:
    """Whether the learned density holds only near the parameters at which it was learned."""
    return getattr(model, LEARNED)["densities"]["observation"].networks is not None

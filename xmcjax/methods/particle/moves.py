"""How one particle starts, moves and looks ahead, in each kind of filter.

A guided or auxiliary filter uses these methods of a model, if it has them:

    initial_proposal(y)    a law for x[0], given y[0] = y
    proposal(x, y, t)      a law for x[t + 1], given x[t] = x and y[t + 1] = y
    lookahead(x, y, t)     roughly log p(y[t + 1] = y | x[t] = x)

A normal law without one gets a Laplace approximation in its place.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.laws import Law, draw, log_density, normal_parts, observed_log_density
from xmcjax.core.laws.densities import log_density_terms
from xmcjax.core.model import completed, initial_law, observation_law, transition_law
from xmcjax.core.values.failures import cast
from xmcjax.methods.particle import laplace
from xmcjax.runtime.hoisting import hoist

KINDS = ("bootstrap", "guided", "auxiliary")


class Moves(NamedTuple):
    """Functions of one particle. Those that draw also return the log of prior over proposal.

    Normal laws use `noise`, flat standard normals that are made for all particles at once, and
    other laws use `key`. The compiler drops whichever is not used.
    """

    start: Callable[..., tuple[Array, Array]]  # (key, noise, y[0])
    move: Callable[..., tuple[Array, Array]]  # (key, noise, x[t], y[t + 1], t)
    observe: Callable[..., Array]  # (x[t], y[t], t)
    lookahead: Callable[..., Array] | None  # (x[t], y[t + 1], t)
    defence: float = laplace.DEFENSIVE_SHARE  # of the parents, chosen without the look-ahead


def build_moves(
    key: Array, model: Any, state: jax.ShapeDtypeStruct, series: Array, kind: str, first: Any = 0
) -> Moves:
    """The moves for states like this. The `series` starts at step `first`."""
    y, series = series[0], jnp.asarray(series)
    x, noise, t = jnp.zeros(state.shape, state.dtype), jnp.zeros(state.size), jnp.int32(0)
    observe = hoist(lambda x, y, t: observed_log_density(observation_law(model, x, t), y), x, y, t)

    def advance(key: Array, noise: Array, prior: Law, own: Any, y: Array, t: Array) -> tuple:
        if kind != "bootstrap" and own is not None:
            x, log_ratio = _draw_guided(key, noise, prior, own, y)
        elif kind != "bootstrap" and (parts := normal_parts(prior)) is not None:
            z, log_ratio = laplace.propose(key, noise, fit(parts, y, t))
            x = _colour(*parts, z)
        else:
            x, log_ratio = _draw(key, noise, prior), jnp.zeros(())
        return cast(x, state.dtype), log_ratio

    def fit(parts: tuple[Array, Array], y: Array, t: Array) -> laplace.LaplaceFit:
        return laplace.fit(lambda z: observe(_colour(*parts, z), y, t), noise)

    def start(key: Array, noise: Array, y: Array) -> tuple:
        return advance(
            key, noise, initial_law(model), getattr(model, "initial_proposal", None), y, t
        )

    def move(key: Array, noise: Array, x: Array, y: Array, t: Array) -> tuple:
        own = (lambda y: model.proposal(x, y, t)) if hasattr(model, "proposal") else None
        key, seen = completed(key, model, x, t, series[t - first])
        return advance(key, noise, transition_law(model, x, t, seen), own, y, t + 1)

    def lookahead(x: Array, y: Array, t: Array) -> Array:
        if hasattr(model, "lookahead"):
            return jnp.where(jnp.isnan(y).any(), 0.0, jnp.sum(model.lookahead(x, y, t)))
        prior = transition_law(model, x, t, series[t - first])
        return fit(normal_parts(prior), y, t + 1).log_evidence  # type: ignore[arg-type]

    _require_guide(model, x, t, kind)
    ahead = hoist(lookahead, x, y, t) if kind == "auxiliary" else None
    return Moves(start, hoist(move, key, noise, x, y, t), observe, ahead)


def column_terms(model: Any, state: jax.ShapeDtypeStruct, y: Array) -> Callable[..., Array]:
    """`(x[t], y[t], t) -> ` the observation's log density, as a term for each column."""

    def terms(x: Array, y: Array, t: Array) -> Array:
        return log_density_terms(observation_law(model, x, t), y)

    return hoist(terms, jnp.zeros(state.shape, state.dtype), y, jnp.int32(0))


def transition_density(model: Any, x: Array, y: Array) -> Callable[[Array, Array, Array], Array]:
    """`(x[t], x[t + 1], t) -> log density` for states like `x`; −inf where there is none.

    A singular normal law has none anywhere, so backward sampling then follows the ancestors.
    """

    def density(x: Array, following: Array, t: Array) -> Array:
        value = log_density(transition_law(model, x, t, y[t]), following)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    return hoist(density, x, x, jnp.int32(0))


def _require_guide(model: Any, x: Array, t: Array, kind: str) -> None:
    needed = {
        "guided": ("proposal", "a law for x[t + 1] given x[t] = x and y[t + 1] = y"),
        "auxiliary": ("lookahead", "roughly log p(y[t + 1] = y | x[t] = x)"),
    }
    if kind in needed and not hasattr(model, needed[kind][0]):
        name, what = needed[kind]
        if normal_parts(transition_law(model, x, t, None)) is None:
            raise UnsupportedModelError(
                f"The {kind} filter needs a normal transition, or a method `{name}(self, x, y, t)` "
                f"that returns {what}. {type(model).__name__} has neither: add the method, or use "
                'kind="bootstrap".'
            )


def _draw_guided(key: Array, noise: Array, prior: Law, own: Callable, y: Array) -> tuple:
    """Draw from the model's own proposal, or from the prior if any of y is missing."""
    proposal, missing = own(y), jnp.isnan(y).any()
    x, unguided = map(functools.partial(_draw, key, noise), (proposal, prior))
    if x.shape != unguided.shape:
        raise ValueError(
            f"A proposal draws states of shape {x.shape}, but the model's have shape "
            f"{unguided.shape}. Give both laws the same shape."
        )
    log_ratio = log_density(prior, x) - log_density(proposal, x)
    return jnp.where(missing, unguided, x), jnp.where(missing, 0.0, log_ratio)


def _draw(key: Array, noise: Array, law: Law) -> Array:
    parts = normal_parts(law)
    return draw(key, law) if parts is None else _colour(*parts, noise[: parts[0].size])


def _colour(mean: Array, root: Array, z: Array) -> Array:
    return mean + (root * z if root.ndim == 1 else root @ z).reshape(mean.shape)

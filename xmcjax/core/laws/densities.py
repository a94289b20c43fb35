"""Log densities that are −inf outside the support, and that keep their digits for large counts.

Outside the support, the formulas of both libraries run on, to a wrong number or to NaN.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import logsumexp
from numpyro.distributions import constraints
from numpyro.distributions.discrete import ZeroInflatedProbs

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.laws.base import (
    Implicit,
    Joint,
    Law,
    Learned,
    has_density,
    inherits,
    is_angle,
    is_discrete,
    is_distrax,
    unwrap,
)
from xmcjax.core.laws.normal import is_multivariate, marginal_log_density, marginal_terms
from xmcjax.random.masses import log_binomial, log_multinomial, log_negative_binomial, log_poisson
from xmcjax.runtime.arrays import float_dtype

_ROUNDING = 5e-4  # of a share that was written with three decimals


def log_density(law: Law, value: Array) -> Array:
    """The log density or mass of a whole value; a batch of laws counts as independent elements."""
    if isinstance(law, Joint):
        return jnp.stack([log_density(*pair) for pair in law.with_values(value)]).sum()
    return jnp.sum(_log_prob(law, value))


def observed_log_density(law: Law, value: Array) -> Array:
    """The log density of the elements of `value` that are not NaN; 0 when all are.

    A partly missing value needs the law's marginal. It is known for independent elements and
    for the multivariate normal; any other law gives NaN (see `has_marginals`).
    """
    if isinstance(law, Learned):
        return law.density(value, True)
    if isinstance(law, Joint):
        return jnp.stack([observed_log_density(*pair) for pair in law.with_values(value)]).sum()
    law, observed = unwrap(law), ~jnp.isnan(value)
    # Missing elements get a stand-in inside the support, so gradients stay finite.
    value = jnp.where(observed, value, jax.lax.stop_gradient(_stand_in(law, jnp.shape(value))))
    if _is_elementwise(law):
        return jnp.sum(jnp.where(observed, _log_prob(law, value), 0.0))
    if is_multivariate(law) and jnp.ndim(value) == 1:
        return marginal_log_density(law, value, observed)
    partial = jnp.where(observed.any(), jnp.nan, 0.0)
    return jnp.where(observed.all(), log_density(law, value), partial)


def log_density_terms(law: Law, value: Array, partly: bool = True) -> Array:
    """`observed_log_density` as a flat term for each element. A joint draw's share theirs.

    Unless `partly`, no element is missing.
    """
    if isinstance(law, Learned):
        return law.terms(value, partly)
    if isinstance(law, Joint):
        return jnp.concatenate(
            [log_density_terms(*pair, partly) for pair in law.with_values(value)]
        )
    law, observed = unwrap(law), ~jnp.isnan(value) if partly else jnp.ones(jnp.shape(value), bool)
    value = jnp.where(observed, value, _stand_in(law, jnp.shape(value)))
    if is_multivariate(law) and jnp.ndim(value) == 1:
        return marginal_terms(law, value, observed)
    each = _log_prob(law, value).reshape(-1, 1)
    observed = observed.reshape(len(each), -1)
    shares = jnp.where(observed.all(axis=1, keepdims=True), each / observed.shape[1], jnp.nan)
    return jnp.where(observed, shares, 0.0).ravel()


def term_groups(law: Law, shape: tuple[int, ...]) -> list[int]:
    """For each element of a flat value, the first of those with which it shares its term."""
    if isinstance(law, Joint):
        groups: list[int] = []
        for part, own in zip(law.parts, law.layout.shapes, strict=True):
            groups += [len(groups) + i for i in term_groups(part, own)]
        return groups
    size, law = math.prod(shape), unwrap(law)
    if isinstance(law, Implicit) or (is_multivariate(law) and len(shape) == 1):
        return list(range(size))
    each = size // jax.eval_shape(lambda: _log_prob(law, _stand_in(law, shape))).size
    return [i - i % each for i in range(size)]


def support_bounds(law: Law) -> list:
    """The numbers that bound the law's support, where it declares any."""
    if isinstance(law, Joint):
        return [support_bounds(part) for part in law.parts]
    if isinstance(inner := unwrap(law), dist.Distribution):
        return jax.tree.leaves(inner.support)
    return [inner.low, inner.high] if is_distrax(inner, "Uniform") else []


def has_marginals(law: Law) -> bool:
    """Whether `observed_log_density` can evaluate a partly missing value."""
    if isinstance(law, Joint):
        return all(map(has_marginals, law.parts))
    inner = unwrap(law)
    if isinstance(inner, Implicit) or _is_elementwise(inner):
        return True
    return is_multivariate(inner) and len((*law.batch_shape, *law.event_shape)) == 1


def independent_groups(law: Law, shape: tuple[int, ...]) -> list[int]:
    """For each element of a flat value, its group. The groups are known to be independent."""
    if isinstance(law, Joint):
        groups: list[int] = []
        for part, own in zip(law.parts, law.layout.shapes, strict=True):
            groups += [len(groups) + i for i in independent_groups(part, own)]
        return groups
    apart = not isinstance(law, Implicit) and _is_elementwise(unwrap(law))
    return [i * apart for i in range(math.prod(shape))]


def angle_positions(law: Law, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The elements of a flat value that are angles."""
    parts = zip(law.parts, law.layout.shapes, strict=True) if isinstance(law, Joint) else None
    flags = [is_angle(part) for part, own in parts or [(law, shape)] for _ in range(math.prod(own))]
    return tuple(i for i, flag in enumerate(flags) if flag)


def wrap_angles(values: Any) -> Any:
    """To the turn from −π to π. One that lies there already stays as it is."""
    turns = (abs(values) > math.pi) * ((values + math.pi) // (2 * math.pi))
    return (values - 2 * math.pi * turns).clip(-math.pi, math.pi)


def _log_prob(law: Law, value: Array) -> Array:
    """One number for each law of the batch."""
    if not has_density(law):
        raise UnsupportedModelError("xj.Implicit has no density. Use xj.XMC(), which needs none.")
    value = jnp.asarray(value)
    if (inner := unwrap(law)) is not law:
        joined = len(law.event_shape) - len(inner.event_shape)
        return _log_prob(inner, value).sum(tuple(range(-joined, 0)))
    if (mass := _own_form(law)) is not None:
        return mass(law, value)
    value = value.astype(jnp.int32 if is_discrete(law) else float_dtype())
    if is_angle(law):
        return law.log_prob(wrap_angles(value))
    support = _support(law)
    if support is constraints.simplex:
        total = value.sum(axis=-1, keepdims=True)
        near = jnp.abs(total[..., 0] - 1) <= min(_ROUNDING * value.shape[-1], 0.02)
        return jnp.where(near & (value >= 0).all(axis=-1), law.log_prob(value / total), -jnp.inf)
    log_prob = law.log_prob(value)
    if isinstance(law, dist.TransformedDistribution):  # its support may be wider than its image
        log_prob = jnp.where(jnp.isnan(log_prob), -jnp.inf, log_prob)
    return log_prob if support is None else jnp.where(support(value), log_prob, -jnp.inf)


def _support(law: Law) -> Any:
    if isinstance(law, dist.Distribution):
        return law.support
    if is_distrax(law, "OneHotCategorical"):
        return constraints.multinomial(1)
    return next((support for name, support in _SUPPORTS.items() if is_distrax(law, name)), None)


def _own_form(law: Law) -> Callable[[Law, Array], Array] | None:
    own = (form for name, form in _DISTRAX_FORMS.items() if inherits(law, name, "log_prob"))
    return _FORMS.get(type(law).log_prob) or next(own, None)


def _stand_in(law: Law, shape: tuple[int, ...]) -> Array:
    """A value of this shape at which the density is positive."""
    law, like = unwrap(law), jnp.zeros(shape, float_dtype())
    if isinstance(law, dist.MaskedDistribution):
        return _stand_in(law.base_dist, shape)
    if isinstance(law, dist.TransformedDistribution):
        steps = dist.transforms.ComposeTransform(law.transforms)
        return steps(_stand_in(law.base_dist, steps.inverse_shape(shape)))
    if is_distrax(law, "Transformed") and law.event_shape == law.distribution.event_shape:
        return law.bijector.forward(_stand_in(law.distribution, shape))
    if is_distrax(law, "Uniform"):
        return jnp.broadcast_to(law.mean(), shape)
    try:
        return jnp.broadcast_to(_support(law).feasible_like(like), shape).astype(like.dtype)
    except (AttributeError, NotImplementedError):
        return like + (0.0 if is_discrete(law) else 0.5)


def _is_elementwise(law: Law) -> bool:
    if isinstance(law, dist.MaskedDistribution):
        return _is_elementwise(law.base_dist)
    return not has_density(law) or tuple(law.event_shape) == ()


def _floats(*values: Any) -> list[Array]:
    return jnp.broadcast_arrays(*(jnp.asarray(v, float_dtype()) for v in values))


def _of_counts(log_mass: Callable[[Array], Array], value: Array, most: Any = jnp.inf) -> Array:
    count, most = _floats(value, most)
    possible = (count >= 0) & (count <= most) & (count == jnp.floor(count))
    mass = log_mass(jnp.where(possible, count, 0.0))
    return jnp.where(jnp.broadcast_to(possible, mass.shape), mass, -jnp.inf)


def _poisson(law: Law, value: Array) -> Array:
    return _of_counts(lambda count: log_poisson(count, _floats(law.rate)[0], whole=True), value)


def _binomial(law: Law, value: Array) -> Array:
    if isinstance(law, dist.BinomialLogits):
        chances = jax.nn.sigmoid(law.logits), jax.nn.sigmoid(-law.logits)
    else:
        chances = law.probs, 1 - law.probs
    total = law.total_count
    return _of_counts(lambda k: log_binomial(*_floats(k, total, *chances)), value, total)


def _negative_binomial(law: Law, value: Array) -> Array:
    size, rate = _floats(law.concentration, law.rate)
    return _of_counts(lambda count: log_negative_binomial(count, size, size / rate), value)


def _beta_binomial(law: Law, value: Array) -> Array:
    """Two negative binomial counts with one rate, given their sum."""

    def log_mass(count: Array) -> Array:
        count, total, a, b = _floats(count, law.total_count, law.concentration1, law.concentration0)
        scale = jax.lax.stop_gradient((total + 1) / (a + b))  # any serves; this keeps terms small
        parts = (count, a), (total - count, b), (total, a + b)
        own, others, both = (log_negative_binomial(k, size, size * scale) for k, size in parts)
        return own + others - both

    return _of_counts(log_mass, value, law.total_count)


def _multinomial(law: Law, value: Array) -> Array:
    counts, chances = _floats(value, law.probs)
    total, found = _floats(law.total_count, counts.sum(axis=-1))
    whole = ((counts >= 0) & (counts == jnp.floor(counts))).all(axis=-1)
    adds_up = (
        jnp.abs(found - total) <= 0.5 + (total > 2**24) * 4 * jnp.finfo(total.dtype).eps * total
    )
    return jnp.where(whole & adds_up, log_multinomial(jnp.abs(counts), chances), -jnp.inf)


def _zero_inflated(law: Law, value: Array) -> Array:
    gate, value, own = _floats(law.gate, value, _log_prob(law.base_dist, value))
    own, extra = jnp.log1p(-gate) + own, (value == 0) & (gate > 0)
    return jnp.where(extra, jnp.logaddexp(jnp.log(jnp.where(extra, gate, 1.0)), own), own)


def _masked(law: Law, value: Array) -> Array:
    batch = value.shape[: value.ndim - len(law.event_shape)]
    mask = jnp.broadcast_to(law._mask, jnp.broadcast_shapes(batch, law.batch_shape))
    on_elements = mask.reshape(mask.shape + (1,) * len(law.event_shape))
    value = jnp.where(on_elements, value, jax.lax.stop_gradient(_stand_in(law, value.shape)))
    return jnp.where(mask, _log_prob(law.base_dist, value), 0.0)


def _transformed(law: Law, value: Array) -> Array:
    base, log_slope = law.bijector.inverse_and_log_det(value.astype(float_dtype()))
    total = _log_prob(law.distribution, base) + log_slope
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def _mixture(law: Law, value: Array) -> Array:
    each = _log_prob(law.components_distribution, jnp.expand_dims(value, -1 - len(law.event_shape)))
    return logsumexp(sum(_floats(each, law.mixture_distribution.logits)), axis=-1)  # type: ignore[arg-type]


def _normal(law: Law, value: Array) -> Array:
    """With the log of the sd by itself, which XLA cancels against an exp, as in a volatility."""
    value, mean, sd, log_sd = _floats(value, law.loc, law.scale, jnp.log(law.scale))
    log_prob = -(((value - mean) / sd) ** 2 + math.log(2 * math.pi)) / 2 - log_sd
    return jnp.where(jnp.isfinite(value), log_prob, -jnp.inf)


def _pair(law: Law, value: Array) -> Array:
    chance, first, second = _floats(
        law.prob_a, _log_prob(law._component_a, value), _log_prob(law._component_b, value)
    )
    return jnp.logaddexp(jnp.log(chance) + first, jnp.log1p(-chance) + second)


_SUPPORTS = {
    "Bernoulli": constraints.boolean,
    "Beta": constraints.unit_interval,
    "Dirichlet": constraints.simplex,
    "Gamma": constraints.nonnegative,
}
# By method, not by class, since a subclass may keep or replace it.
_FORMS: dict[Any, Callable[[Law, Array], Array]] = {
    dist.BetaBinomial.log_prob: _beta_binomial,
    dist.BinomialLogits.log_prob: _binomial,
    dist.BinomialProbs.log_prob: _binomial,
    dist.GammaPoisson.log_prob: _negative_binomial,
    dist.MaskedDistribution.log_prob: _masked,
    dist.MultinomialLogits.log_prob: _multinomial,
    dist.MultinomialProbs.log_prob: _multinomial,
    dist.NegativeBinomialLogits.log_prob: _negative_binomial,
    dist.Normal.log_prob: _normal,
    dist.Poisson.log_prob: _poisson,
    ZeroInflatedProbs.log_prob: _zero_inflated,
}
_DISTRAX_FORMS = {
    "MixtureOfTwo": _pair,
    "MixtureSameFamily": _mixture,
    "Multinomial": _multinomial,
    "Transformed": _transformed,
}

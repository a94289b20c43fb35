"""The normal laws of the ready-made models, and the parts of any normal law."""

import math

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular

from xmcjax.core.laws.base import Joint, Law, inherits, is_distrax, unwrap
from xmcjax.runtime.arrays import Real


def normal_law(mean: Real, sd: Real) -> dist.Normal:
    """NumPyro's check is off, since it refuses an sd of 0. A model checks its own fields."""
    return dist.Normal(mean, sd, validate_args=False)


def multivariate_normal_law(mean: Array, root: Array) -> dist.MultivariateNormal:
    """From a lower triangular root of the covariance, which may be singular."""
    return dist.MultivariateNormal(mean, scale_tril=root, validate_args=False)


def normal_parts(law: Law) -> tuple[Array, Array] | None:
    """The mean and a root of the covariance of a normal law; None for any other law.

    A draw is mean + root @ z for a flat z. The root of independent elements is its diagonal alone.
    """
    if isinstance(law, Joint):
        return _joined([normal_parts(part) for part in law.parts])
    inner = unwrap(law)
    if (parts := _elementwise(inner)) is not None:
        shape = (*law.batch_shape, *law.event_shape)
        mean, sd = (jnp.broadcast_to(part, shape) for part in parts)
        return mean, sd.ravel()
    if not is_multivariate(inner) or (*law.batch_shape, *law.event_shape) != inner.event_shape:
        return None
    if isinstance(inner, dist.Distribution):
        return jnp.asarray(inner.mean), jnp.asarray(inner.scale_tril)
    diagonal = is_distrax(inner, "MultivariateNormalDiag")
    return jnp.asarray(inner.loc), jnp.asarray(inner.scale_diag if diagonal else inner.scale.matrix)


def is_multivariate(law: Law) -> bool:
    """Whether it is one multivariate normal law."""
    own = type(law) in (dist.MultivariateNormal, dist.LowRankMultivariateNormal)
    return (own or is_distrax(law, "MultivariateNormalFromBijector")) and not law.batch_shape


def marginal_log_density(law: Law, value: Array, observed: Array) -> Array:
    """Of the `observed` elements, under a law that `is_multivariate`."""
    return marginal_terms(law, value, observed).sum()


def marginal_terms(law: Law, value: Array, observed: Array) -> Array:
    """The same for each of those elements, given the earlier ones."""
    if isinstance(law, dist.Distribution):
        mean, cov = law.mean, law.covariance_matrix
    else:
        mean, cov = law.mean(), law.covariance()
    both = observed[:, None] & observed[None, :]
    factor = jnp.linalg.cholesky(jnp.where(both, cov, jnp.eye(len(value))))
    with jax.default_matmul_precision("highest"):
        z = solve_triangular(factor, jnp.where(observed, value - mean, 0.0), lower=True)
    return -0.5 * (z**2 + observed * math.log(2 * math.pi)) - jnp.log(jnp.diagonal(factor))


def _joined(parts: list) -> tuple[Array, Array] | None:
    if any(part is None for part in parts):
        return None
    means, roots = zip(*parts, strict=True)
    mean = jnp.concatenate([jnp.ravel(mean) for mean in means])
    if all(root.ndim == 1 for root in roots):
        return mean, jnp.concatenate(roots)
    return mean, block_diag(*(jnp.diag(root) if root.ndim == 1 else root for root in roots))


def _elementwise(law: Law) -> tuple[Array, Array] | None:
    """The means and sds of independent normal elements, which may have been shifted and scaled."""
    if type(law) is dist.Normal or inherits(law, "Normal", "log_prob"):
        return law.loc, law.scale
    if type(law) is dist.TransformedDistribution:
        affine = all(type(step) is dist.transforms.AffineTransform for step in law.transforms)
        base, steps = law.base_dist, [(s.loc, s.scale) for s in law.transforms if affine]
    elif inherits(law, "Transformed", "log_prob") and is_distrax(law.bijector, "ScalarAffine"):
        base, steps = law.distribution, [(law.bijector.shift, law.bijector.scale)]
    else:
        return None
    if not steps or (parts := _elementwise(unwrap(base))) is None:
        return None
    for step in steps:
        mean, sd, shift, scale = jnp.broadcast_arrays(*parts, *step)
        parts = shift + scale * mean, jnp.abs(scale) * sd
    return parts

"""Proposals for the parameters: a random walk, and independent draws from a mixture of t laws."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.records import Record

_FREEDOM = 8  # tails heavier than a posterior's keep the importance ratio bounded
_FITTED = 3
_DEFENCE = 0.05  # the share of one more component, twice as wide as the whole


class Proposal(Record):
    """Component c is `means[c] + roots[c] @ t`. Some steps add `walk_root @ z` instead."""

    log_shares: Array
    means: Array
    roots: Array
    inverse_roots: Array
    walk_root: Array
    walk_share: Array

    @classmethod
    def of(cls, shares: list, means: list, covs: list, walk_cov: np.ndarray) -> "Proposal":
        """A mixture, padded so that every proposal in a space has one shape."""
        order = np.arange(_FITTED + 1) % len(shares)
        roots = np.linalg.cholesky(np.stack(covs))[order]
        log_shares = np.log(np.asarray(shares) / np.bincount(order))[order]
        # The scale of Roberts, Gelman and Gilks (1997).
        walk = 2.38 * np.linalg.cholesky(walk_cov / len(walk_cov))
        arrays = log_shares, np.stack(means)[order], roots, np.linalg.inv(roots), walk, 0.1
        return cls(*(np.asarray(array, float_dtype()) for array in arrays))  # type: ignore[arg-type]

    @property
    def mean(self) -> Array:
        return (np.exp(self.log_shares)[:, None] * self.means).sum(axis=0)  # type: ignore[return-value]

    def walking(self, share: float, step_size: float | None = None) -> "Proposal":
        """The same with this share of random walk steps, and of this size if one is given."""
        root = self.walk_root if step_size is None else step_size * np.eye(len(self.walk_root))
        dtype = float_dtype()
        return self.replace(walk_share=np.asarray(share, dtype), walk_root=np.asarray(root, dtype))

    def propose(self, key: Array, position: Array) -> tuple[Array, Array, Array]:
        """A position, log q(back) − log q(forth), and whether it is a step of the walk."""
        normal_key, uniform_key = jax.random.split(key)
        z, spread = jnp.split(
            jax.random.normal(normal_key, (len(position) + _FREEDOM,)), [len(position)]
        )
        kind, level = jax.random.uniform(uniform_key, (2,))
        c = jnp.sum(level > jnp.cumsum(jnp.exp(self.log_shares))[:-1])
        t = z / jnp.sqrt(jnp.mean(spread**2))
        fresh = jnp.asarray(self.means)[c] + jnp.asarray(self.roots)[c] @ t
        walks = kind < self.walk_share
        correction = jnp.where(walks, 0.0, self.log_density(position) - self.log_density(fresh))
        return jnp.where(walks, position + self.walk_root @ z, fresh), correction, walks

    def log_density(self, position: Array) -> Array:
        """The mixture's log density."""
        size = len(position)
        constant = math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2)
        constant -= size / 2 * math.log(_FREEDOM * math.pi)
        z = jnp.einsum("cij,cj->ci", self.inverse_roots, position[None] - self.means)
        volumes = jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        kernels = -(_FREEDOM + len(position)) / 2 * jnp.log1p((z**2).sum(axis=1) / _FREEDOM)
        return constant + logsumexp(self.log_shares - volumes + kernels)


def fit_proposal(points: np.ndarray, weights: np.ndarray) -> Proposal:
    """Fit the mixture to weighted points by EM, as in Hoogerheide, Opschoor and van Dijk (2012)."""
    points, weights = np.asarray(points, float), weights / weights.sum()
    size, ess = points.shape[1], 1 / np.sum(weights**2)
    mean = weights @ points
    gaps = points - mean[None]
    cov = (weights[:, None] * gaps).T @ gaps
    # Few points understate the narrowest directions, from which a search could not recover.
    cov += min(size / ess, 1.0) ** 2 * np.atleast_2d(np.cov(points.T))
    cov += np.diag(1e-10 * np.diagonal(cov) + 1e-30)
    root = np.linalg.cholesky(cov)
    count = int(np.clip(ess // (8 * (size + 1) * (size + 2) / 2), 1, _FITTED))
    if count == 1:
        shares, means, covs = np.ones(1), np.zeros((1, size)), np.eye(size)[None]
    else:
        shares, means, covs = _mixture(np.linalg.solve(root, gaps.T).T, weights * ess, count)
    return Proposal.of(
        [*(1 - _DEFENCE) * shares, _DEFENCE],
        [*(mean + root @ m for m in means), mean],
        [*(root @ c @ root.T for c in covs), 4 * cov],
        cov,
    )


def _mixture(z: np.ndarray, counts: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """EM on whitened points that each stand for `counts` draws, begun in slices along the skew."""
    size = z.shape[1]
    order = np.argsort(z @ ((counts * (z**2).sum(axis=1)) @ z))
    slices = np.empty(len(z), int)
    slices[order] = np.minimum(np.cumsum(counts[order]) / counts.sum() * count, count - 1)
    member, pull = np.eye(count)[:, slices] * counts[None], np.ones((count, len(z)))
    for _ in range(30):
        totals = member.sum(axis=1) + size + 2  # a few draws of the whole keep each part regular
        means = (member * pull) @ z / ((member * pull).sum(axis=1)[:, None] + 1e-9)
        gaps = z[None] - means[:, None]
        scatter = ((member * pull)[..., None] * gaps).mT @ gaps
        covs = (scatter + (size + 2) * np.eye(size)) / totals[:, None, None]
        distances = np.sum(gaps @ np.linalg.inv(covs) * gaps, axis=2)
        heights = np.log(totals) - np.linalg.slogdet(covs)[1] / 2
        logs = heights[:, None] - (_FREEDOM + size) / 2 * np.log1p(distances / _FREEDOM)
        member = scipy.special.softmax(logs, axis=0) * counts[None]
        pull = (_FREEDOM + size) / (_FREEDOM + distances)
    return totals / math.fsum(totals), means, covs

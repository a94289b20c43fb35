"""A mixture of linear experts (Jordan and Jacobs, 1994), fitted by EM to the joint law of the
covariates and the target (Ghahramani and Jordan, 1994).

Given the covariates, a mixture of normals is a mixture again. EM keeps the means and covariances
of its rows, and needs no gradient. Rows are whitened, with the covariates first.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp

from xmcjax.learning.mixture import LOG_ROOT_2PI, Mixture
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.records import Record

BLOCKS = 8  # of rows. Each update reads one, and the last is held out until the fit is scored
_CHUNK = 2048  # rows of a block that are taken at once, so that they stay in a cache
_EARLY_ROWS = 4096  # enough for an update whose noise the later ones average away
_MIN_LOG = -50.0  # of a row's membership, since products of denormal numbers are slow
_FLOOR = 2e-5  # of a component's variance in any direction
_WIDE = 2.0  # the sd of one more component, which serves covariates that no row came near


class ExpertMixture(Record):
    """K components over n numbers: `unmix` `(K, n, n)` whitens the distance from `means`."""

    log_weights: Array
    means: Array
    unmix: Array
    level_logs: Array  # `(K, levels)`, the log masses of the categorical elements

    has_density: ClassVar[bool] = True

    @property
    def num_components(self) -> int:
        return self.log_weights.shape[-1]

    @property
    def tail(self) -> Array:
        """No warp of the tails."""
        return jnp.zeros((), self.means.dtype)

    def outputs(self, mixture: Mixture, inputs: Sequence[Array], base_logits: Array) -> Array:
        """The law of the target given blocks of covariates `(·, rows)`, as `mixture` reads it."""
        covariates = jnp.concatenate(list(inputs))
        p, size = covariates.shape
        diagonal = jnp.diagonal(self.unmix, axis1=1, axis2=2)
        offsets = jnp.einsum("kij,kj->ik", self.unmix, self.means)[..., None]
        errors = jnp.einsum("kij,jr->ikr", self.unmix[..., :p], covariates) - offsets
        gates = self.log_weights + jnp.log(diagonal[:, :p]).sum(axis=1)
        logits = gates[:, None] - 0.5 * jnp.sum(jnp.minimum(errors[:p] ** 2, 1e30), axis=0)
        own = diagonal[:, p:].T
        couplings = [-self.unmix[:, p + i, p + j] / own[i] for i, j in mixture.pairs]
        fixed = jnp.concatenate([
            -jnp.log(own), jnp.reshape(jnp.asarray(couplings, own.dtype), (-1, len(gates))),
            self.level_logs.T - base_logits[:, None],
        ])  # fmt: skip
        parts = logits[None], -errors[p:] / own[..., None], jnp.repeat(fixed[..., None], size, 2)
        return jnp.concatenate(parts).reshape(-1, size)


class ExpertTrial(NamedTuple):
    """A fit, and its gain in log density over one component on the held-out rows."""

    experts: ExpertMixture
    gain: Array
    gain_se: Array


def standard_experts(size: int, level_logs: np.ndarray) -> ExpertMixture:
    """The standard normal."""
    parts: tuple = np.zeros(1), np.zeros((1, size)), np.eye(size)[None], level_logs[None]
    return ExpertMixture(*(part.astype(level_logs.dtype) for part in parts))


def padded(experts: ExpertMixture, count: int) -> ExpertMixture:
    """With components of no weight, so that all steps have one shape."""
    index = np.minimum(np.arange(count), experts.num_components - 1)
    wider = jax.tree.map(lambda leaf: np.asarray(leaf)[index], experts)
    return wider.replace(log_weights=np.where(index < np.arange(count), -1e30, wider.log_weights))


@quick_jit(3, 4)
@full_precision
def fit_experts(
    key: Array, rows: Array, levels: Array, num_covariates: int, count: int, num_updates: int
) -> ExpertTrial:
    """From `rows` `(n, N)` and indicators `levels` `(levels, N)`, of which N is a multiple of 8.

    It is the stepwise EM of Cappé and Moulines (2009), from the seeds of k-means++.
    """
    size, block = len(rows), rows.shape[1] // BLOCKS
    above, chunk = np.triu_indices(size), _chunk_size(block)
    whole, few = block // chunk, max(1, min(block, _EARLY_ROWS) // chunk)
    constant = ~jnp.any(rows != 0, axis=1)

    def features(i: Any, width: int = block) -> Array:
        v, seen = (jax.lax.dynamic_slice_in_dim(a, i * width, width, 1) for a in (rows, levels))
        return jnp.concatenate([jnp.ones_like(v[:1]), v, v[above[0]] * v[above[1]], seen])

    def maximise(sums: Array) -> ExpertMixture:
        mass, first, second, seen = jnp.split(sums, np.cumsum([1, size, len(above[0])]), axis=1)
        mass += 1e-9
        means = first / mass
        square = jnp.zeros((count, size, size), rows.dtype).at[:, *above].set(second)
        square += jnp.triu(square, 1).swapaxes(1, 2)
        scatter = square - mass[..., None] * means[:, :, None] * means[:, None]
        # A few rows' worth of the pooled covariance keeps a small component from collapsing.
        prior = (size + 2) / rows.shape[1]
        cov = (scatter + prior * scatter.sum(axis=0)[None]) / (mass[..., None] + prior)
        floor = _FLOOR * (1 + means**2 / 10) + constant[None]
        ridge = floor[..., None] * jnp.eye(size, dtype=rows.dtype)[None]
        root = jnp.linalg.cholesky(cov + ridge)
        # Sums of many equal rows, as levels give, can round a variance of 0 to below the floor.
        root = jax.lax.cond(
            jnp.isnan(root).any(), lambda: jnp.linalg.cholesky(cov + 100 * ridge), lambda: root
        )
        unmix = solve_triangular(root, jnp.broadcast_to(jnp.eye(size), root.shape), lower=True)
        shares = seen + 0.1 / rows.shape[1] * seen.sum(axis=0)[None] + 1e-20
        return ExpertMixture(
            jnp.log(mass[:, 0]), means, unmix, jnp.log(shares / (mass + 0.1 / rows.shape[1]))
        )

    def expect(experts: ExpertMixture, start: Array, num_chunks: Array) -> Array:
        weights = _log_joint_weights(experts)

        def add(j: Array, total: Array) -> Array:
            phi = features(start + j, chunk)
            logs = weights @ phi
            odds = jnp.exp(jnp.maximum(logs - logs.max(axis=0, keepdims=True), _MIN_LOG))
            return total + odds @ (phi / odds.sum(axis=0, keepdims=True)).T

        return jax.lax.fori_loop(0, num_chunks, add, jnp.zeros_like(weights)) / (num_chunks * chunk)

    def update(i: Array, carry: tuple) -> tuple:
        # The last updates average over all rows, the held-out ones too. One more turns that
        # average into experts, so that `maximise` is compiled once.
        (sums, _, previous), last = carry, i - num_updates
        experts = maximise(jnp.where(last < BLOCKS, sums[0], sums[1]))
        settled = i - 0.75 * num_updates
        num_chunks, rate = jnp.where(settled < 0, few, whole), 1 / jnp.maximum(1, settled / 2)
        turn = jnp.where(last >= 0, last % BLOCKS, i % ((BLOCKS - 1) * whole // num_chunks))
        new = expect(experts, turn * num_chunks, num_chunks)
        moved = sums.at[0].add(rate * (new - sums[0]))
        return jnp.where(last >= 0, sums.at[1].add(new / BLOCKS), moved), previous, experts

    points = jnp.concatenate([rows[:, :block], 3 * levels[:, :block]])
    first = _seed(key, points, count) @ features(0).T / block
    empty = optax.tree.zeros_like(jax.eval_shape(maximise, first))
    _, scored, final = jax.lax.fori_loop(
        0, num_updates + BLOCKS + 1, update, (jnp.stack([first, 0 * first]), empty, empty)
    )
    shares = jnp.log(levels.mean(axis=1) + 1e-12)
    scored, final = (_with_wide(part, shares, constant, rows.shape[1]) for part in (scored, final))
    held, p = rows[:, -block:], num_covariates
    marginal = scored.replace(means=scored.means[:, :p], unmix=scored.unmix[:, :p, :p])
    errors = jnp.einsum("kij,kjr->kir", marginal.unmix, held[None, :p] - marginal.means[..., None])
    gates = scored.log_weights + jnp.log(jnp.diagonal(marginal.unmix, 0, 1, 2)).sum(axis=1)
    given = logsumexp(gates[:, None] - jnp.sum(errors**2, axis=1) / 2, axis=0) - p * LOG_ROOT_2PI
    plain = shares @ levels[:, -block:] - jnp.sum(held[p:] ** 2 / 2 + LOG_ROOT_2PI, axis=0)
    gains = logsumexp(_log_joint_weights(scored) @ features(BLOCKS - 1), axis=0) - given - plain
    return ExpertTrial(final, gains.mean(), jnp.clip(gains, -5, 5).std() / block**0.5)


def _chunk_size(block: int) -> int:
    chunk = math.gcd(block, _CHUNK)
    return chunk if block > _CHUNK and chunk >= _CHUNK // 4 else block


def _log_joint_weights(experts: ExpertMixture) -> Array:
    """A component's log density is linear in a row's features, so one product gives all."""
    size = experts.means.shape[1]
    above = np.triu_indices(size)
    precision = experts.unmix.swapaxes(1, 2) @ experts.unmix
    linear = jnp.einsum("kij,kj->ki", precision, experts.means)
    log_root = jnp.log(jnp.diagonal(experts.unmix, 0, 1, 2)).sum(axis=1) - size * LOG_ROOT_2PI
    offset = experts.log_weights + log_root - jnp.sum(linear * experts.means, axis=1) / 2
    quadratic = -precision[:, *above] / (1 + (above[0] == above[1]))[None]
    return jnp.concatenate([offset[:, None], linear, quadratic, experts.level_logs], axis=1)


def _seed(key: Array, points: Array, count: int) -> Array:
    """Each point's membership `(count, rows)` of the seeds of Arthur and Vassilvitskii (2007)."""

    def add(nearest: Array, u: Array) -> tuple[Array, Array]:
        totals = jnp.cumsum(jnp.minimum(nearest[:1024], 25.0) + 1e-9)
        distance = jnp.sum((points - points[:, jnp.sum(totals < u * totals[-1]), None]) ** 2, 0)
        return jnp.minimum(nearest, distance), distance

    far = jnp.full(points.shape[1], jnp.inf, points.dtype)
    nearest, distances = jax.lax.scan(add, far, jax.random.uniform(key, (count,)))
    return jax.nn.softmax(-4 * distances / (nearest.mean() + 1e-6), axis=0)


def _with_wide(
    experts: ExpertMixture, level_logs: Array, constant: Array, num_rows: int
) -> ExpertMixture:
    weight = jnp.log(jnp.asarray(1 / num_rows, level_logs.dtype))
    wide = ExpertMixture(
        weight, 0 * experts.means[0], jnp.diag(jnp.where(constant, 1.0, 1 / _WIDE)), level_logs
    )
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None].astype(a.dtype)]), experts, wide)

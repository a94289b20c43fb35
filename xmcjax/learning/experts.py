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

from xmcjax.learning.mixture import LOG_ROOT_2PI, LOG_SCALES, Mixture, Parts, choose, total
from xmcjax.learning.regression import apply_blocks
from xmcjax.random.masses import polynomial
from xmcjax.runtime import devices
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import quick_jit, unfused
from xmcjax.runtime.noise import Columns, fold_in, normal_score, uniform
from xmcjax.runtime.pytrees import gather, take
from xmcjax.runtime.records import Record

BLOCKS = 8  # of rows. Each update reads one, and the last is held out until the fit is scored
_CHUNK = 2048  # rows of a block that are taken at once, so that they stay in a cache
_EARLY_ROWS = 4096  # enough for an update whose noise the later ones average away
_MIN_LOG = -50.0  # of a row's membership, since products of denormal numbers are slow
_FLOOR = 2e-5  # of a component's variance in any direction
_WIDE = 2.0  # the sd of one more component, which serves covariates that no row came near
_NO_WEIGHT = -1e30  # the log weight of a component that only pads a mixture
_MIN_DRAWS_TO_SKIP_PADDING = 2048  # fewer do not repay compiling a second branch
# Of 2 ** x from -1/2 to 1/2, with a relative error below 4e-6.
_POWER_OF_TWO = 0.00956056, 0.05591746, 0.24024984, 0.69312192, 0.99999919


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

    def outputs(self, mixture: Mixture, inputs: Sequence[Array], base_logits: Array) -> Parts:
        """The law of the target given blocks of covariates `(·, rows)`, as `mixture` reads it."""
        p, (count, size) = sum(map(len, inputs)), self.means.shape
        diagonal = jnp.diagonal(self.unmix, axis1=1, axis2=2)
        slopes = self.unmix[..., :p].swapaxes(0, 1).reshape(size * count, p)
        offsets = jnp.einsum("kij,kj->ik", self.unmix, self.means)[..., None]
        errors = apply_blocks(slopes, inputs).reshape(size, count, -1) - offsets
        gates = self.log_weights + jnp.log(diagonal[:, :p]).sum(axis=1)
        own = diagonal[:, p:].T[..., None]
        rows, columns = np.array(mixture.pairs, int).reshape(-1, 2).T
        return Parts(
            gates[:, None] - 0.5 * total(jnp.minimum(errors[:p] ** 2, 1e30)),
            -errors[p:] / own,
            -jnp.log(own),
            -self.unmix[:, p + rows, p + columns].T[..., None] / own[rows],
            (self.level_logs.T - base_logits[:, None])[..., None],
        )

    def draw_scalar(
        self, key: Array, covariate: Array, columns: Columns | None
    ) -> tuple[Array, Array]:
        """One number given one: the draws and log density of `outputs`, in a third of the time."""

        def draw(count: int) -> tuple[Array, Array]:
            return take(self, slice(count))._draw_scalar(key, covariate, columns)

        # Many steps have few components, and the rest is padding.
        few, count = -(-self.num_components // 4), self.num_components
        if covariate.size < _MIN_DRAWS_TO_SKIP_PADDING or few == 1 or not devices.on_cpu():
            return draw(count)
        is_padded = jnp.all(self.log_weights[few:] <= _NO_WEIGHT)
        return jax.lax.cond(is_padded, lambda: draw(few), lambda: draw(count))

    def _draw_scalar(
        self, key: Array, covariate: Array, columns: Columns | None
    ) -> tuple[Array, Array]:
        (unit, _), (coupling, own) = jnp.moveaxis(self.unmix, 0, -1)
        half = math.sqrt(0.5 / math.log(2))  # so that a square is an exponent of 2

        def prepare() -> tuple:
            sd, slope = jnp.exp(jnp.clip(-jnp.log(own), *LOG_SCALES)), -coupling / own
            lines = self.means[:, 1] - slope * self.means[:, 0], slope, sd
            gates = (self.log_weights + jnp.log(unit)) / math.log(2), self.means[:, 0], half * unit
            numbers = [uniform(fold_in(key, i), covariate.shape, columns) for i in (0, 1)]
            return covariate, lines, gates, half / sd, normal_score(numbers[0]), numbers[1]

        x, lines, (peak, centre, sharpness), precision, noise, u = unfused(prepare, own[0])
        errors = (x[None] - centre[:, None]) * sharpness[:, None]
        logs = peak[:, None] - jnp.minimum(errors**2, 1e30)
        largest = unfused(lambda: logs.max(axis=0), u[0])
        odds = unfused(lambda: _power_of_two(logs - largest[None]), largest[0])
        whole = total(odds)
        chosen = unfused(lambda: gather(lines, choose(odds, u * whole)), odds[0, 0])
        z = unfused(lambda: chosen[0] + chosen[1] * x + chosen[2] * noise, chosen[0][0])
        errors = (z[None] - lines[0][:, None] - lines[1][:, None] * x[None]) * precision[:, None]
        density = precision @ (odds * _power_of_two(-(errors**2)))
        return z, jnp.log(density / (whole * half)) - LOG_ROOT_2PI


class ExpertTrial(NamedTuple):
    """A fit, and its gain in log density over one component on the held-out rows."""

    experts: ExpertMixture
    gain: Array
    gain_se: Array


def standard_experts(size: int, level_logs: np.ndarray) -> ExpertMixture:
    """The standard normal, for each row of `level_logs`."""
    parts = np.zeros(1), np.zeros((1, size)), np.eye(size)[None]
    stacked = (np.repeat(part[None], len(level_logs), 0).astype(level_logs.dtype) for part in parts)
    return ExpertMixture(*stacked, level_logs[:, None])  # type: ignore[arg-type, call-arg]


def padded(experts: ExpertMixture, count: int) -> ExpertMixture:
    """A stack of mixtures, with components of no weight so that all steps have one shape."""
    index = np.minimum(np.arange(count), experts.num_components - 1)
    wider = jax.tree.map(lambda leaf: leaf[:, index], experts)
    return wider.replace(
        log_weights=np.where(index < np.arange(count), _NO_WEIGHT, wider.log_weights)
    )


@quick_jit(3, 4, 5)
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

        def add(j: Array, sums: Array) -> Array:
            phi = features(start + j, chunk)
            logs = weights @ phi
            odds = jnp.exp(jnp.maximum(logs - logs.max(axis=0, keepdims=True), _MIN_LOG))
            return sums + odds @ (phi / odds.sum(axis=0, keepdims=True)).T

        trips = num_chunks if few < whole else whole
        return jax.lax.fori_loop(0, trips, add, jnp.zeros_like(weights)) / (trips * chunk)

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


def _power_of_two(exponent: Array) -> Array:
    """At least 2⁻⁶⁰, for exponents up to 0. In float32 it trades a digit for half the time."""
    exponent = jnp.maximum(exponent, -60)
    if exponent.dtype != jnp.float32:
        return jnp.exp2(exponent)
    whole = jnp.floor(exponent + 0.5)
    bits = jax.lax.bitcast_convert_type(polynomial(_POWER_OF_TWO, exponent - whole), jnp.int32)
    return jax.lax.bitcast_convert_type(bits + (whole.astype(jnp.int32) << 23), jnp.float32)


def _chunk_size(block: int) -> int:
    """An accelerator takes a whole block, so that it runs only loops of known length."""
    chunk = math.gcd(block, _CHUNK)
    return chunk if devices.on_cpu() and block > _CHUNK and chunk >= _CHUNK // 4 else block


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
    nearest, distances = jax.lax.scan(add, far, uniform(key, (count,)))
    return jax.nn.softmax(-4 * distances / (nearest.mean() + 1e-6), axis=0)


def _with_wide(
    experts: ExpertMixture, level_logs: Array, constant: Array, num_rows: int
) -> ExpertMixture:
    weight = jnp.log(jnp.asarray(1 / num_rows, level_logs.dtype))
    wide = ExpertMixture(
        weight, 0 * experts.means[0], jnp.diag(jnp.where(constant, 1.0, 1 / _WIDE)), level_logs
    )
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None].astype(a.dtype)]), experts, wide)

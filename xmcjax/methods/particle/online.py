"""The particle filters, one row at a time."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.core.angles import about_direction
from xmcjax.core.shapes import angles, state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.methods.online import OnlineFilter, Stepper, Steps
from xmcjax.methods.particle.blocks import Groups
from xmcjax.methods.particle.feynman_kac import Updated, propagate, update
from xmcjax.methods.particle.filter import check_filter
from xmcjax.methods.particle.forward import (
    STRETCH,
    StepInputs,
    overlap_of,
    particle_model,
    summarise,
)
from xmcjax.methods.particle.localising import given_blocks
from xmcjax.methods.particle.marginals import FilterDiagnostics, ParticleMarginals
from xmcjax.methods.particle.options import FilterOptions
from xmcjax.methods.resampling import shuffled_indices

_BINS, _PASSES = 256, 3  # of the search for a quantile, which so resolves 2⁻²⁴ of the range


class ParticleFilter(OnlineFilter):
    """The options are those of `xj.particle_filter`. The state has the runs on its first axes."""

    num_particles: int = struct.field(pytree_node=False)
    kind: str = struct.field(pytree_node=False)
    resampling: str = struct.field(pytree_node=False)
    ess_threshold: float = struct.field(pytree_node=False)
    num_runs: int = struct.field(pytree_node=False)
    blocks: Groups | None = struct.field(pytree_node=False, default=None)

    needs_density: ClassVar[bool] = True

    def start(self, model: Any, y: Array) -> dict:
        spec, shape = state_spec(model, len(y)), (self.num_runs, self.num_particles)
        state = {
            "x": np.zeros((*shape, *spec.shape), spec.dtype),
            "origins": np.zeros(shape, jax.dtypes.canonicalize_dtype(int)),
            "log_weights": np.zeros(shape, y.dtype),
            "num_failed": np.zeros(self.num_runs, np.int32),
        }
        # Each run's share of the estimate of the likelihood so far.
        return state | {"log_shares": np.full(self.num_runs, -math.log(self.num_runs), y.dtype)}

    def stepper(
        self, key: Array, model: Any, y: Array, first: Any, with_parents: bool = False
    ) -> Stepper:
        settings = self.num_particles, self.kind, self.resampling, self.ess_threshold, self.num_runs
        options, circular = FilterOptions(*settings, self.devices), angles(model, 1).state
        spec, blocks = state_spec(model, 1), self.blocks and given_blocks(self.blocks, model, y[:1])
        filtering, begin = particle_model(key, model, spec, y, options, first, None, blocks or None)

        def one_run(key: Array, run: dict, t: Array) -> tuple:
            keys, before, row = jax.random.split(key, 3), y[t - 1 - first], y[t - first]

            def move() -> tuple:
                particles, note = (run["x"], run["origins"]), (run["num_failed"], t - 1)
                last = Updated(particles, run["log_weights"], jnp.zeros(()), note)
                at = StepInputs(t - 1, keys[1:], before, row)
                moved, step = propagate(keys[0], filtering, last, at)
                return moved, step.ancestors

            def start() -> tuple:
                return begin(keys[1:], row), jnp.zeros(self.num_particles, jnp.int32)

            (particles, log_weights), parents = jax.lax.cond(t == 0, start, move)
            now = update(filtering, particles, log_weights, StepInputs(t, keys[1:], row, row))
            run = dict(zip(("x", "origins"), now.particles, strict=True))
            run |= {"log_weights": now.log_weights, "num_failed": now.note[0].astype(jnp.int32)}
            return run, now.log_increment, parents, now.note[-1].ess.min() if blocks else None

        def step(key: Array, state: dict, t: Array) -> tuple[dict, Steps]:
            keys = jax.random.split(key, self.num_runs)
            runs, terms, parents, block_ess = jax.lax.map(
                lambda own: one_run(own[0], own[1], t), (keys, state)
            )
            log_term = logsumexp(shares := state["log_shares"] + terms)
            x, log_weights = _pooled(runs)
            mean, cov, ess = summarise(x, log_weights, circular)
            report = {
                "mean": mean,
                "cov": cov,
                "quantiles": weighted_quantiles(x, log_weights, self.levels, circular),
                "log_term": jnp.where(jnp.isfinite(terms).all(), log_term, terms.sum()),
                "ess": block_ess.sum() if blocks else ess,
                "num_failed": runs["num_failed"],
                "overlap": jax.vmap(overlap_of)(runs["origins"], runs["log_weights"]),
            }
            report |= {"parents": parents} if with_parents else {}
            return runs | {"log_shares": shares - log_term}, report

        return step

    def check(self, model: Any, steps: Steps, labels: Labels, first_new: int) -> None:
        terms, times = steps["log_term"], np.arange(len(steps["mean"]))
        failed = np.flatnonzero(~np.isfinite(terms))
        at = failed[0] if failed.size else -1
        ends = ((times + 1) % STRETCH == 0) | (times == times[-1])
        runs = np.empty(self.num_runs)  # of which only the number is read
        result = ParticleMarginals(steps["mean"], steps["cov"], terms[at], steps["ess"], at, runs)  # type: ignore[arg-type, call-arg]
        signs = FilterDiagnostics(steps["num_failed"].T, (steps["overlap"] * ends[:, None]).T)
        check_filter(result, signs, self.num_particles, labels)

    def draw(self, key: Array, model: Any, state: dict, count: int) -> Array:
        x, log_weights = _pooled(state)
        return x[shuffled_indices(key, log_weights, count)]

    def sized(self, size: int) -> "ParticleFilter":
        return self.replace(num_particles=size, num_runs=1, blocks=None)

    def draw_path(self, key: Array, path_key: Array, model: Any, y: Array, count: Array) -> Array:
        """Run the filter again, and follow one particle's ancestors."""
        step, state = self.stepper(key, model, y, 0, with_parents=True), self.start(model, y[:1])

        def forth(t: Array, carry: tuple) -> tuple:
            state, report = step(jax.random.split(jax.random.fold_in(key, t))[0], carry[0], t)
            x, parents = state["x"][0], report["parents"][0]
            return state, carry[1].at[t].set(x), carry[2].at[t].set(parents)

        def back(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (slot, path), t = carry, count - 1 - i
            return parents[t, slot], path.at[t].set(x[t, slot])

        x = jnp.zeros((len(y), *state["x"].shape[1:]), state["x"].dtype)
        empty = state, x, jnp.zeros(x.shape[:2], jnp.int32)
        state, x, parents = jax.lax.fori_loop(jnp.int32(0), count, forth, empty)
        last = jax.random.categorical(path_key, state["log_weights"][0]).astype(jnp.int32)
        return jax.lax.fori_loop(jnp.int32(0), count, back, (last, x[:, 0]))[1]

    def state_size(self, state: dict) -> int:
        return math.prod(state["x"].shape[2:])


def _pooled(runs: dict) -> tuple[Array, Array]:
    x = runs["x"]
    return x.reshape(-1, *x.shape[2:]), runs["log_weights"].ravel() - math.log(len(x))


def weighted_quantiles(
    particles: Array, log_weights: Array, levels: tuple[float, ...], circular: tuple[int, ...]
) -> Array:
    """`(levels, dx)`, each a particle's value. Nested histograms find it sooner than a sort."""
    weights = jnp.exp(log_weights)
    x = particles.reshape(len(particles), -1).astype(weights.dtype)
    x = about_direction(x, weights, circular)

    def of_element(values: Array) -> Array:
        live = weights > 0
        ends = jnp.where(live, values, jnp.inf).min(), jnp.where(live, values, -jnp.inf).max()

        def of_level(level: Array) -> Array:
            def narrow(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
                width = (span[1] - span[0]) / _BINS
                # Bin 0 holds all that lies up to the span's lower end, and the last all above it.
                place = jnp.ceil((values - span[0]) / jnp.where(width > 0, width, 1.0))
                bins = jnp.clip(jnp.nan_to_num(place), 0, _BINS + 1).astype(jnp.int32)
                masses = (
                    jnp.zeros(_BINS + 2, weights.dtype)
                    .at[bins]
                    .add(weights, mode="promise_in_bounds")
                )
                below = jnp.cumsum(masses)
                found = jnp.minimum(jnp.sum(below < level * below[-1]), _BINS)
                return span[0] + width * (found - 1), span[0] + width * found

            low, _ = jax.lax.fori_loop(0, _PASSES, narrow, ends)
            return jnp.where(live & (values >= low), values, ends[1]).min()

        return jax.lax.map(of_level, jnp.asarray(levels, weights.dtype))

    return jax.lax.map(of_element, x.T).T

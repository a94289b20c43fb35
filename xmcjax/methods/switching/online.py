"""The mixture Kalman filter, one row at a time."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.scipy.special import ndtr

from xmcjax.core.values.labels import Labels
from xmcjax.methods.online import OnlineFilter, Stepper, Steps
from xmcjax.methods.switching.forward import Particles, advance, draw_from, first_parents
from xmcjax.methods.switching.inputs import check_finite
from xmcjax.methods.switching.model import system_of
from xmcjax.methods.switching.selection import Selection
from xmcjax.methods.switching.system import time_steps
from xmcjax.runtime.pytrees import take

_PARTS = "log_weight", "regime", "mean", "root"
_HALVINGS, _REACH = 24, 8.0  # of the search for a quantile, which starts so many sds out


class RegimeFilter(OnlineFilter):
    """The state holds the kept particles. The last element of what it reports is the regime."""

    num_particles: int = struct.field(pytree_node=False)
    selection: Selection = struct.field(pytree_node=False)

    def start(self, model: Any, y: Array) -> dict:
        return dict(zip(_PARTS, first_parents(system_of(model), self.num_particles), strict=True))

    def stepper(self, key: Array, model: Any, y: Array, first: Array) -> Stepper:
        steps = time_steps(system_of(model), y)

        def step(key: Array, state: dict, t: Array) -> tuple[dict, Steps]:
            now, move = take(steps, t - first), take(steps, jnp.minimum(t, 1))
            now = now._replace(log_transition=move.log_transition, move=move.move)
            parents = tuple(state[name] for name in _PARTS)
            parents, (offspring, _, term) = advance(self.selection, parents, (key, now))
            report = self._summarise(offspring) | {"log_term": term}
            return dict(zip(_PARTS, parents, strict=True)), report

        return step

    def check(self, model: Any, steps: Steps, labels: Labels, first_new: int) -> None:
        check_finite(steps["log_term"], steps["mean"], steps["cov"])

    def draw(self, key: Array, model: Any, state: dict, count: int) -> Array:
        choice_key, noise_key = jax.random.split(key)
        return draw_from(choice_key, noise_key, tuple(state[name] for name in _PARTS), count)

    def state_size(self, state: dict) -> int:
        return len(state["mean"]) + 1

    def _summarise(self, offspring: Particles) -> Steps:
        size, weights = len(offspring.root), jax.nn.softmax(offspring.log_weight)
        live = weights[None] > 0
        means = jnp.where(live, jnp.vstack([offspring.mean[:size], offspring.regime[None]]), 0.0)
        roots = jnp.pad(offspring.root[:, :size], ((0, 0), (0, 1), (0, 0)))
        roots = jnp.where(live[None], roots, 0.0)
        gaps, sds = means - (mean := means @ weights)[:, None], jnp.sqrt(jnp.sum(roots**2, axis=0))
        within = jnp.einsum("kin,kjn,n->ij", roots, roots, weights)

        def quantile(level: Array) -> Array:
            def halve(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = (span[0] + span[1]) / 2
                z = (middle[:, None] - means) / jnp.maximum(sds, 1e-30)
                is_low = ndtr(z) @ weights < level
                return jnp.where(is_low, middle, span[0]), jnp.where(is_low, span[1], middle)

            low = jnp.where(live, means - _REACH * sds, jnp.inf).min(axis=1)
            high = jnp.where(live, means + _REACH * sds, -jnp.inf).max(axis=1)
            found = jax.lax.fori_loop(0, _HALVINGS, halve, (low, high))[1]
            return found.at[-1].set(jnp.round(found[-1]))

        quantiles = jax.vmap(quantile)(jnp.asarray(self.levels, weights.dtype))
        return {
            "mean": mean,
            "cov": within + (gaps * weights[None]) @ gaps.T,
            "quantiles": quantiles,
        }

"""One estimation problem, as functions of the free parameters' coordinates."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.methods.linalg import factorise
from xmcjax.methods.switching.backward import two_filter
from xmcjax.methods.switching.forward import log_increments, run_forward
from xmcjax.methods.switching.inputs import check_finite
from xmcjax.methods.switching.model import SwitchingModel, system_of
from xmcjax.methods.switching.selection import Selection
from xmcjax.methods.switching.smoother import smoothed_regimes
from xmcjax.methods.switching.system import SwitchingSystem, safe_log
from xmcjax.parameters.em_statistics import Statistics, collect, expected_log_density
from xmcjax.parameters.free import Parameters
from xmcjax.runtime.records import Record

# The weight of the constraint's log barrier: the most log-likelihood that each element costs.
BARRIER = 0.01


class EMProblem(Record):
    """A model, its series, and one key, which makes the whole search deterministic."""

    key: Array
    model: SwitchingModel
    y: Array
    parameters: Parameters = struct.field(pytree_node=False)
    constraint: Callable[[Any], Any] | None = struct.field(pytree_node=False)
    num_particles: int = struct.field(pytree_node=False)
    selection: Selection = struct.field(pytree_node=False)

    @jax.jit
    def system(self, point: Array) -> SwitchingSystem:
        return system_of(self.parameters.model(self.model, point))

    def expect(self, point: Any) -> Statistics:
        """The E-step, by the rejuvenated two-filter smoother."""
        forward = self._filter(point, self.key)
        backward_key = jax.random.fold_in(self.key, 1)
        moments = two_filter(backward_key, forward, self.num_particles, True, self.selection)
        check_finite(forward.log_increments, *moments)
        return collect(smoothed_regimes(moments, forward.log_increments, self.y))

    def log_likelihood(self, point: Any, key: Array | None = None) -> float:
        increments = self._filter(point, self.key if key is None else key).log_increments
        return float(np.sum(np.asarray(increments)))

    def _filter(self, point: Any, key: Array) -> Any:
        return run_forward(key, self.system(point), self.y, self.num_particles, self.selection)

    @jax.jit
    def objective(self, point: Array, statistics: Statistics) -> Array:
        """What the M-step maximises. At the E-step's own point its gradient is the score."""
        value, rank = expected_log_density(self.system(point), statistics)
        full_rank = expected_log_density(system_of(self.model), statistics)[1]
        return jnp.where(rank == full_rank, value + self.barrier(point), -jnp.inf)

    @jax.jit
    def objective_and_gradient(self, point: Array, statistics: Statistics) -> tuple[Array, Array]:
        return jax.value_and_grad(self.objective)(point, statistics)

    def slack(self, point: Array) -> Array:
        """The constraint's values, all of which must stay positive."""
        if self.constraint is None:
            return jnp.zeros(0)
        return jnp.ravel(jnp.asarray(self.constraint(self.parameters.model(self.model, point))))

    @jax.jit
    def barrier(self, point: Array) -> Array:
        return BARRIER * safe_log(self.slack(point)).sum()

    @jax.jit
    def scores(self, point: Array, key: Array) -> tuple[Array, Array]:
        """The gradient of each step's log-likelihood, and a root of the barrier's curvature."""

        def terms(u: Array) -> tuple[Array, Array]:
            steps = log_increments(key, self.system(u), self.y, self.num_particles, self.selection)
            return steps, BARRIER**0.5 * jnp.log(self.slack(u))

        return jax.jacfwd(terms)(point)

    def lasting(self) -> np.ndarray:
        """Which coordinates matter beyond the initial law. Only their information accumulates."""
        start = self.parameters.start
        later = [name for name in SwitchingSystem._fields if not name.startswith("initial")]
        here, *moved = (
            np.concatenate([np.ravel(getattr(system, name)) for name in later])
            for system in map(self.system, [start, *(start + 0.01 * np.eye(len(start)))])
        )
        return (np.array(moved) != here).any(axis=1)

    def check_start(self) -> None:
        """Refuse a start that breaks the constraint, and parameters that EM cannot move."""
        start = self.parameters.start
        slack = np.asarray(self.slack(jnp.asarray(start)))
        if slack.dtype == bool:
            raise TypeError(
                "The constraint must return numbers that are to stay positive, not a comparison: "
                "for a > b, return a - b."
            )
        if not (slack > 0).all():
            raise ValueError(
                f"The constraint falls to {slack.min():g} at the model's own values. Start from "
                "values at which all of it is positive."
            )
        nearby = start + 0.01 * np.maximum(np.abs(start), 1) * np.cos(np.arange(len(start)))
        here, there = (_exact_relations(self.system(u)) for u in (start, nearby))
        for name in here:
            if not np.allclose(here[name], there[name], rtol=1e-6, atol=1e-9):
                raise UnsupportedModelError(
                    f"{name} is singular, and the free fields change a part of the state that "
                    "has no noise, which EM cannot estimate. Fix those elements with a mask in "
                    "`free`, or give them a little noise."
                )


@jax.jit
def _exact_relations(s: SwitchingSystem) -> dict[str, Array]:
    """The linear equations that the noise never disturbs; zeros where it has full rank."""

    def relations(cov: Array, *terms: Array) -> Array:
        factor = factorise(cov)
        rows = jnp.where(
            factor.kept[:, None], 0.0, jnp.eye(len(cov)) - factor.lower @ factor.whitener
        )
        return rows @ jnp.column_stack([jnp.eye(len(cov)), *terms])

    moves = jax.vmap(relations)(s.transition_cov, s.transition_matrix, s.transition_offset)
    return {"initial_cov": relations(s.initial_cov, s.initial_mean), "transition_cov": moves}

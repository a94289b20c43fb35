"""One estimation problem, as functions of the free parameters' coordinates."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.panels.stack import Stack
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
from xmcjax.runtime.pytrees import stack
from xmcjax.runtime.records import Record

# The weight of the constraint's log barrier: the most log-likelihood that each element costs.
BARRIER = 0.01


class EMProblem(Record):
    """A model, its series or a `Stack`, and one key, which makes the whole search deterministic."""

    key: Array
    model: SwitchingModel
    y: Any
    parameters: Parameters = struct.field(pytree_node=False)
    constraint: Callable[[Any], Any] | None = struct.field(pytree_node=False)
    num_particles: int = struct.field(pytree_node=False)
    selection: Selection = struct.field(pytree_node=False)

    @jax.jit
    def system(self, point: Array, series: Any = 0) -> SwitchingSystem:
        return system_of(
            self.parameters.model(Stack.of(self.y).model_of(self.model, series), point)
        )

    def expect(self, point: Any) -> Statistics:
        """The E-step, with the series on a first axis."""
        data = Stack.of(self.y)
        systems = [self.system(point, i) for i in range(len(data.y))]
        return expect_each(self._keys(self.key), systems, data, self.num_particles, self.selection)

    def log_likelihood(self, point: Any, key: Array | None = None) -> float:
        keys, options = (
            self._keys(self.key if key is None else key),
            (self.num_particles, self.selection),
        )
        runs = [
            run_forward(keys[i], self.system(point, i), y, *options).log_increments
            for i, y in enumerate(Stack.of(self.y).each())
        ]
        return float(sum(np.sum(np.asarray(run)) for run in runs))

    def _keys(self, key: Array) -> Array:
        return self.y.keys(key) if isinstance(self.y, Stack) else key[None]

    @jax.jit
    def objective(self, point: Array, statistics: Statistics) -> Array:
        """What the M-step maximises. At the E-step's own point its gradient is the score."""

        def of_series(i: Array, own: Statistics) -> Array:
            value, rank = expected_log_density(self.system(point, i), own)
            start = system_of(Stack.of(self.y).model_of(self.model, i))
            return jnp.where(rank == expected_log_density(start, own)[1], value, -jnp.inf)

        values = jax.vmap(of_series)(jnp.arange(len(statistics.seen)), statistics)
        return values.sum() + self.barrier(point)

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
            def of_series(key: Array, model: Any, y: Array, _: Array) -> Array:
                system = system_of(self.parameters.model(model, u))
                return log_increments(key, system, y, self.num_particles, self.selection)

            data = Stack.of(self.y)
            steps = data.map_groups(of_series, self._keys(key), self.model, at_once=False)
            return jnp.concatenate([part.ravel() for part in steps]), BARRIER**0.5 * jnp.log(
                self.slack(u)
            )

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


def expect_each(
    keys: Array, systems: list[SwitchingSystem], data: Stack, size: int, selection: Selection
) -> Statistics:
    """Each series' statistics, by the rejuvenated two-filter smoother, on a first axis."""
    parts = []
    for key, system, y, length in zip(keys, systems, data.each(), data.lengths, strict=True):
        forward = run_forward(key, system, y, size, selection)
        moments = two_filter(jax.random.fold_in(key, 1), forward, size, True, selection)
        check_finite(forward.log_increments, *moments)
        parts.append(collect(smoothed_regimes(moments, forward.log_increments, y), int(length)))
    return stack(parts)  # a pattern of gaps that a series lacks gets no weight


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

"""Many chains of the joint kernel, advanced by one compiled program."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.parameters.mcmc.joint import JointInfo, JointKernel, JointState
from xmcjax.runtime.batching import (
    Each,
    even_groups,
    map_batched,
)
from xmcjax.runtime.pytrees import take

STRIDE = 10  # the steps of one call


@dataclasses.dataclass
class Chains:
    """The chains as the host drives them. Arrays that it returns have the axes step, chain."""

    key: Array
    kernel: JointKernel
    states: JointState
    calls: int = 0

    @classmethod
    def at(cls, key: Array, kernel: JointKernel, positions: np.ndarray) -> "Chains":
        """Chains of zero density at these positions, which accept whatever is proposed first."""
        shapes = jax.eval_shape(_shapes, key, kernel, positions[0])
        blank = jax.tree.map(lambda s: np.zeros((len(positions), *s.shape), s.dtype), shapes)
        nothing = blank.log_likelihood - np.inf
        return cls(key, kernel, blank._replace(position=positions, log_likelihood=nothing))

    def stride(self, **changes: Any) -> tuple[JointState, JointInfo]:
        """Take `STRIDE` steps, with these changes to the kernel."""
        self.calls += 1
        kernel, count = self.kernel.replace(**changes), len(self.states.position)
        groups = even_groups(count)
        own = Each(take(jax.device_get(self.states), groups)), Each(groups)
        parts = map_batched(_advance, self.key, self.calls, kernel, *own, count, static=(5,))
        visited, info = jax.tree.map(
            lambda *arrays: np.concatenate(arrays, axis=1)[:, :count], *jax.device_get(list(parts))
        )
        self.states = take(visited, -1)
        return visited, info

    def refresh(self) -> np.ndarray:
        """Estimate the likelihood anew where the chains stand; returns each repeated estimate."""
        nothing = np.full_like(self.states.log_likelihood, -np.inf)
        self.states = self.states._replace(log_likelihood=nothing)  # type: ignore[arg-type]
        return np.asarray(
            self.stride(proposal=self.kernel.proposal.walking(1.0, 0.0))[1].log_likelihood
        )


def _shapes(key: Array, kernel: JointKernel, position: Array) -> JointState:
    return kernel.evaluate(key, position)[0]


@functools.partial(jax.jit, static_argnums=5)
def _advance(
    key: Array, call: int, kernel: JointKernel, states: JointState, rows: Array, count: int
) -> tuple[JointState, JointInfo]:
    def step(states: JointState, keys: Array) -> tuple[JointState, tuple[JointState, JointInfo]]:
        if kernel.likelihood.is_serial:
            result = jax.lax.map(lambda pair: kernel(*pair), (keys, states))
        else:
            result = jax.vmap(kernel)(keys, states)
        return result[0], result

    keys = jax.random.split(jax.random.fold_in(key, call), (STRIDE, count))[:, rows]
    return jax.lax.scan(step, jax.tree.map(jnp.asarray, states), keys)[1]

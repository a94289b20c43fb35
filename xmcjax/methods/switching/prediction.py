"""Residuals of a switching model, whose predictive law is a mixture of normal laws."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.linalg import sandwich
from xmcjax.methods.protocol import OneStep
from xmcjax.methods.quantile_residuals import of_normals
from xmcjax.methods.switching.forward import run_forward
from xmcjax.methods.switching.system import SwitchingSystem
from xmcjax.runtime.arrays import full_precision


@functools.partial(jax.jit, static_argnums=3)
@full_precision
def one_step(key: Array, system: SwitchingSystem, y: Array, method: Any) -> OneStep:
    run = run_forward(key, system, y, method.num_particles, method.selection)
    size = len(system.initial_mean)

    def step(t: Array) -> Array:
        # Step 0 forgets where it starts, so any offspring serve as its parents.
        parents, now = (
            jax.tree.map(lambda a: a[t - 1], run.offspring),
            jax.tree.map(lambda a: a[t], run.steps),
        )
        roots = jnp.moveaxis(parents.root[:, :size], -1, 0)

        def continued(j: Array) -> tuple[Array, Array, Array]:
            offset, matrix, root = (part[..., j] for part in now.move)
            mean = offset[None] + parents.mean[:size].T @ matrix.T
            cov = sandwich(matrix, roots.mT @ roots) + (root.T @ root)[None]
            loads = system.observation_matrix[j]
            return (
                parents.log_weight + now.log_transition[parents.regime, j],
                system.observation_offset[j][None] + mean @ loads.T,
                sandwich(loads, cov) + system.observation_cov[j][None],
            )

        parts = jax.vmap(continued)(jnp.arange(len(system.initial_probs)))
        log_weights, means, covs = (a.reshape(-1, *a.shape[2:]) for a in parts)
        return of_normals(log_weights, means, covs, y[t])

    ess = 1 / jnp.sum(jax.nn.softmax(run.offspring.log_weight, axis=1) ** 2, axis=1)
    return OneStep(jax.lax.map(step, jnp.arange(len(y))), run.log_increments, ess)

"""`xj.mcmc.path_kernel`: an exact update of the path at given parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import check_count, check_key
from xmcjax.core.density import laws_lacking, require_densities
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import Model
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import layouts, state_spec
from xmcjax.core.values.layout import flat, named
from xmcjax.methods.grid.method import Grid
from xmcjax.methods.hmc.method import HMC, require_gradient
from xmcjax.methods.hmc.path_move import Hamiltonian
from xmcjax.methods.kalman.forms import require_linear
from xmcjax.methods.kalman.method import Kalman
from xmcjax.methods.particle.method import FFBS
from xmcjax.methods.particle.path_move import Conditional
from xmcjax.methods.path_move import Direct, PathInfo
from xmcjax.methods.spdk.method import SPDK
from xmcjax.methods.spdk.path_move import Gaussian
from xmcjax.methods.spdk.state import require_linear_state
from xmcjax.parameters.mcmc.likelihoods import given, require_path_density
from xmcjax.runtime.arrays import full_precision, is_concrete
from xmcjax.runtime.records import Record
from xmcjax.xmc.fitting.scope import in_fitted_order
from xmcjax.xmc.sampling.path_move import Blocks
from xmcjax.xmc.sampling.sampler import Sampler

# With ancestor sampling a few suffice. Without, the early steps move only if they grow with T.
_PARTICLES, _PARTICLES_PER_STEP = 64, 8


class PathKernel(Record):
    """A pure step `(key, path) -> (path, info)`; `xj.mcmc.path_kernel` makes one."""

    model: Any
    y: Array
    move: Any

    def init(self, key: Array) -> Any:
        """A path from the method. Another may lie where it seldom proposes, and stick.

        Args:
            key: a JAX random key.

        Returns:
            The first path of a chain.
        """
        check_key(key)
        return named(
            self.move.init(key, self.model, self.y), layouts(self.model, len(self.y)).state
        )

    def __call__(self, key: Array, path: Any) -> tuple[Any, PathInfo]:
        check_key(key)
        if isinstance(path, Mapping):
            layout = layouts(self.model, len(self.y)).state
            moved, info = self(key, flat(path, layout, 1))
            return named(moved, layout), info
        state = state_spec(self.model, len(self.y))
        path = jnp.asarray(path, state.dtype)
        if path.shape != (len(self.y), *state.shape):
            raise ValueError(
                f"The path has shape {path.shape}, but this model and y call for "
                f"{(len(self.y), *state.shape)}. Pass one path, and use jax.vmap for several."
            )
        if is_concrete(path, self.model, self.y):
            density = self.move.log_density(self.model, self.y, path)
            if is_concrete(density) and not np.isfinite(density):
                raise ValueError(
                    "The path has zero or undefined density under this model and y. Start from "
                    "kernel.init(key), and check that y is in the model's support."
                )
        return _step(key, self, path)


def path_kernel(
    model: Model,
    y: Any,
    *,
    sampler: Sampler | None = None,
    method: Any = None,
    block_size: int = 50,
    num_tries: int = 8,
) -> PathKernel:
    """A step that leaves p(x | y) invariant, however poor its proposals or few its particles.

    Args:
        model: a state space model.
        y: the series, in which NaN means missing.
        sampler: another name for the last.
        method: `xj.Kalman()` or `xj.Grid()` for a fresh draw; `xj.SPDK()` for its proposals with a
            Metropolis correction; `xj.FFBS()` for conditional SMC; `xj.HMC()`; or a fitted sampler.
        block_size: the steps that a sampler's proposal moves at once.
        num_tries: the proposals of a sampler for each block, or of SPDK for the whole path.

    Returns:
        The kernel. It can be made under `jit`, for each new value of the parameters.
    """
    if sampler is not None and not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must come from xj.fit_sampler; got {type(sampler).__name__}.")
    if (sampler is None) == (method is None):
        raise TypeError("Pass either method=, such as xj.FFBS(), or a fitted sampler=.")
    method = sampler if method is None else method
    model, y, _ = check_inputs(model, in_fitted_order(y, method))
    sizes = min(check_count("block_size", block_size), len(y)), check_count("num_tries", num_tries)
    return PathKernel(model, y, _move(method, model, y, *sizes))


def _move(method: Any, model: Any, y: Array, block_size: int, num_tries: int) -> Any:
    if isinstance(method, Sampler):
        require_densities(model, y, "An exact update of the path")
        require_path_density(method)
        if is_concrete(y):  # tracing finds a wrong length, unfitted gaps, or no conditionals
            jax.eval_shape(
                lambda m: (method.conditionals_at(y, model=given(method, m)), 0)[1], model
            )
        return Blocks(method, block_size, num_tries)
    if isinstance(method, Kalman):
        require_linear(model, y)
        return Direct(method)
    if isinstance(method, Grid):
        method._check(model, y)
        return Direct(method)
    if isinstance(method, SPDK):
        require_linear_state(model, y)
        return Gaussian(method, num_tries)
    if isinstance(method, FFBS):
        return _conditional(method, model, y)
    if isinstance(method, HMC):
        require_gradient(require_densities(model, y, "xj.HMC"), y)
        return Hamiltonian(method)
    if isinstance(method, type):
        raise TypeError(f"Pass a method object, {method.__name__}(), not its class.")
    raise UnsupportedModelError(
        f"{type(method).__name__} has no exact update of a path. Use xj.Kalman(), xj.SPDK(), "
        "xj.FFBS(), xj.HMC(), or a sampler from xj.fit_sampler."
    )


def _conditional(method: FFBS, model: Any, y: Array) -> Conditional:
    if (method.kind, method.num_runs) != ("bootstrap", 1):
        raise ValueError("Conditional SMC is one bootstrap filter. Leave kind and num_runs unset.")
    markov = require_densities(model, y, "xj.FFBS", ("observation",))
    ancestors = method.backward != "ancestry" and "transition" not in laws_lacking(markov, y)
    size = method.num_particles or max(_PARTICLES, 0 if ancestors else _PARTICLES_PER_STEP * len(y))
    # Only the first path needs a filter that succeeds by itself.
    first = dataclasses.replace(method, num_particles=max(size, 2048))
    return Conditional(first, check_count("num_particles", size, 2), ancestors)


@jax.jit
@full_precision
def _step(key: Array, kernel: PathKernel, path: Array) -> tuple[Array, PathInfo]:
    return kernel.move.step(key, kernel.model, kernel.y, path)

"""`xj.mcmc.path_kernel`: an exact update of the path at given parameters."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import check_count, check_key
from xmcjax.core.model import Model
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import layouts, state_spec
from xmcjax.core.values.layout import flat, named
from xmcjax.methods.choosing import run_verb
from xmcjax.methods.path_move import PathInfo
from xmcjax.methods.protocol import PATH_KERNEL, as_method
from xmcjax.parameters.panel import aligned
from xmcjax.runtime.arrays import full_precision, is_concrete
from xmcjax.runtime.records import Record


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
    method: Any = None,
    block_size: int = 50,
    num_tries: int = 8,
) -> PathKernel:
    """A step that leaves p(x | y) invariant, however poor its proposals or few its particles.

    Args:
        model: a state space model.
        y: the series, in which NaN means missing.
        method: `xj.Kalman()` or `xj.Grid()` for a fresh draw; `xj.SPDK()` for its proposals with a
            Metropolis correction; `xj.FFBS()` for conditional SMC; `xj.HMC()`; or a fitted sampler.
            By default it is the first of `xj.METHODS` that takes the model.
        block_size: the steps that a sampler's proposal moves at once.
        num_tries: the proposals of a sampler for each block, or of SPDK for the whole path.

    Returns:
        The kernel. It can be made under `jit`, for each new value of the parameters.
    """
    method = None if method is None else as_method(method)
    model, y, _ = check_inputs(model, aligned(y, method))
    sizes = min(check_count("block_size", block_size), len(y)), check_count("num_tries", num_tries)
    _, move = run_verb(PATH_KERNEL, method, model, [y], lambda own: own.path_move(model, y, *sizes))
    return PathKernel(model, y, move)


@jax.jit
@full_precision
def _step(key: Array, kernel: PathKernel, path: Array) -> tuple[Array, PathInfo]:
    return kernel.move.step(key, kernel.model, kernel.y, path)

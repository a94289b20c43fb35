"""Adam in the eigenbases of each layer's gradient covariances: SOAP (Vyas et al., 2024).

A small network on large batches spends a few percent more on each update, and needs several
times fewer of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

_REFRESH = 20  # updates between two eigendecompositions
_LONGEST_SIDE = 256  # of a matrix, beyond which that side is left alone
_DECAY = 0.99


class SoapState(NamedTuple):
    step: Array
    momentum: Any
    squares: Any  # of the rotated gradients
    covariances: list[list[Array]]  # of each leaf, along each axis that is rotated
    bases: list[list[Array]]


def scale_by_soap(momentum: float = 0.95) -> optax.GradientTransformation:
    """Leaves that are not matrices, or have "embedding" in their name, get plain Adam."""

    def init(params: Any) -> SoapState:
        zeros = optax.tree.zeros_like(params)
        bases = [
            [jnp.eye(leaf.shape[axis], dtype=leaf.dtype) for axis in _axes(path, leaf)]
            for path, leaf in jax.tree.leaves_with_path(params)
        ]
        return SoapState(
            jnp.zeros((), jnp.int32), zeros, zeros, optax.tree.zeros_like(bases), bases
        )

    def update(gradient: Any, state: SoapState, params: Any = None) -> tuple[Any, SoapState]:
        paths, structure = jax.tree.flatten_with_path(gradient)
        axes, count = [_axes(*item) for item in paths], state.step + 1
        newest = [
            [g @ g.T if axis == 0 else g.T @ g for axis in own]
            for (_, g), own in zip(paths, axes, strict=True)
        ]
        covariances = optax.tree.update_moment(newest, state.covariances, _DECAY, 1)
        bases = jax.lax.cond(
            (count % _REFRESH == 0) | (count < 5),
            lambda: jax.tree.map(lambda c: jnp.linalg.eigh(c)[1], covariances),
            lambda: state.bases,
        )

        def rotate(tree: Any, back: bool = False) -> Any:
            leaves = []
            for leaf, own, matrices in zip(jax.tree.leaves(tree), axes, bases, strict=True):
                for axis, basis in zip(own, matrices, strict=True):
                    basis = basis.T if back else basis
                    leaf = basis.T @ leaf if axis == 0 else leaf @ basis
                leaves.append(leaf)
            return jax.tree.unflatten(structure, leaves)

        mean = optax.tree.update_moment(gradient, state.momentum, momentum, 1)
        squares = optax.tree.update_moment(rotate(gradient), state.squares, _DECAY, 2)
        correction = jnp.sqrt(1 - _DECAY**count) / (1 - momentum**count)
        scaled = jax.tree.map(
            lambda m, v: (correction * m / (jnp.sqrt(v) + 1e-8)).astype(m.dtype),
            rotate(mean),
            squares,
        )
        return rotate(scaled, back=True), SoapState(count, mean, squares, covariances, bases)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


def _axes(path: tuple, leaf: Array) -> list[int]:
    # An embedding's rows belong to single steps, and most of them are idle in any one update.
    if leaf.ndim != 2 or "embedding" in jax.tree_util.keystr(path):
        return []
    return [axis for axis in (0, 1) if 1 < leaf.shape[axis] <= _LONGEST_SIDE]

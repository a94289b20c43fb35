"""Stacking and indexing pytrees, whose first axis is steps and whose last is rows."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def stack(trees: Sequence[T]) -> T:
    """Stack concrete trees. NumPy does it, since XLA would compile one program for each length."""
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *trees)


def take(tree: T, index: Any) -> T:
    """Index every leaf along its first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def take_rows(tree: T, indices: jax.Array) -> T:
    """Index every leaf along its last axis, without the cost of checking the indices."""
    options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return jax.tree.map(lambda leaf: leaf.at[..., indices].get(**options), tree)


def cast_floats(tree: T, dtype: Any) -> T:
    """Let what was fitted in one precision run in another."""
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree
    )

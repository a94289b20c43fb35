"""Decision trees as plain arrays, which run under `jit` and load without their library."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.records import Record


class Tree(NamedTuple):
    """Splits `(nodes,)`, `children` `(nodes, 2)` and leaves' `values`. A child ~i is leaf i."""

    features: np.ndarray
    thresholds: np.ndarray
    children: np.ndarray
    values: np.ndarray


class Trees(Record):
    """Groups of trees, with `roots` `(groups, trees)`. A row goes right above the threshold.

    A node −i ≤ 0 is leaf i. Leaf 0 holds zeros, so that padding with zeros adds empty trees.
    """

    roots: Array
    features: Array
    thresholds: Array
    children: Array
    values: Array

    has_density: ClassVar[bool] = False

    def leaf_values(self, covariates: Array, nodes: Array) -> Array:
        """The values of the leaves that rows `(N, p)` reach from `nodes` `(N, trees)`."""

        def descend(nodes: Array) -> Array:
            at = jnp.maximum(nodes, 0)
            right = jnp.take_along_axis(covariates, self.features[at], axis=1) > self.thresholds[at]
            return jnp.where(nodes > 0, self.children[at, right.astype(int)], nodes)

        return self.values[-jax.lax.while_loop(lambda nodes: (nodes > 0).any(), descend, nodes)]

    def draw(self, key: Array, inputs: Array, size: int) -> tuple[Array, Array]:
        """For each column of `inputs`, a random row of its leaf in a random tree of a forest.

        Returns the first `size` values of those rows, which are z, and the rest, which are levels.
        """
        tree_key, row_key = jax.random.split(key)
        count = inputs.shape[1]
        roots = jax.random.choice(tree_key, self.roots[0], (count, 1))
        kept = self.leaf_values(inputs.T, roots)[:, 0]
        rows = kept[jnp.arange(count), jax.random.randint(row_key, (count,), 0, kept.shape[1])].T
        return rows[:size], rows[size:].astype(jnp.int32)

    def padded(self) -> "Trees":
        """Padded to powers of four, so that similar ensembles share a compiled program."""

        def pad(array: Array) -> np.ndarray:
            size = max(4 ** -(-(len(array) - 1).bit_length() // 2), 4096)
            return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))

        return jax.tree.map(pad, self).replace(roots=self.roots)

    def all_leaf_values(self, covariates: Array, roots: Array) -> Array:
        return self.leaf_values(covariates, jnp.broadcast_to(roots, (len(covariates), len(roots))))


def stack_trees(groups: Sequence[Sequence[Tree]]) -> Trees:
    roots = np.zeros((len(groups), max(map(len, groups))), np.int32)
    empty = np.zeros((1, *groups[0][0].values.shape[1:]))
    parts, nodes, leaves = [Tree(np.zeros(1), np.zeros(1), np.zeros((1, 2)), empty)], 1, 1
    for g, trees in enumerate(groups):
        for i, tree in enumerate(trees):
            roots[g, i] = nodes if len(tree.features) else -leaves
            children = np.where(
                tree.children >= 0, tree.children + nodes, -(~tree.children + leaves)
            )
            parts.append(tree._replace(children=children))
            nodes, leaves = nodes + len(tree.features), leaves + len(tree.values)
    whole = Tree(*map(np.concatenate, zip(*parts, strict=True)))
    # Rounding a threshold down sends every float of that precision the same way as before.
    thresholds = whole.thresholds.astype(float_dtype())
    thresholds = np.where(
        thresholds > whole.thresholds, np.nextafter(thresholds, -np.inf), thresholds
    )
    integers = (part.astype(np.int32) for part in (whole.features, whole.children))
    features, children = integers
    return Trees(roots, features, thresholds, children, whole.values.astype(float_dtype()))  # type: ignore[arg-type]

"""Blocks of state elements and columns of y that are resampled apart.

Each block is weighed by its own columns alone, so its particles do not collapse however many other
blocks there are (Rebeschini and van Handel, 2015). That is exact if the blocks are independent.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.methods.resampling import Scheme

# As a user gives them: for each block, its state elements and its columns.
Groups = tuple[tuple[tuple[Any, ...], tuple[int, ...]], ...]
_FORM = (
    "blocks must be a list of pairs (state elements, columns of y), such as "
    "[([0, 1], [0]), ([2, 3], [1])], or False for none"
)


class Members(NamedTuple):
    """Of the flat state's elements, or of the columns: the block of each, and each block's own.

    `table` has a row of positions for each block, which −1 fills up.
    """

    labels: Any
    table: Any

    @classmethod
    def of(cls, labels: np.ndarray, count: int, width: int) -> "Members":
        order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels, minlength=count)
        table = np.full((count, max(width, sizes.max())), -1, np.int32)
        table[np.arange(table.shape[1])[None] < sizes[:, None]] = order
        return cls(labels.astype(np.int32), table)

    def totals(self, terms: Array) -> Array:
        """From a term for each member `(members, N)`, each block's sum `(blocks, N)`."""
        # A scatter would add floats in no fixed order on a GPU.
        return jnp.where((self.table >= 0)[..., None], terms[self.table], 0).sum(axis=1)

    def assemble(self, x: Array, rows: Array) -> Array:
        """Values of which each member comes from the row of `x` that its block has in `rows`."""
        flat = x.reshape(len(x), -1)
        flat = jnp.take_along_axis(flat, rows[self.labels].T, axis=0, mode="promise_in_bounds")
        return flat.reshape(-1, *x.shape[1:])


class Partition(NamedTuple):
    """A partition of the elements and the columns. Those of the same shapes share a program."""

    elements: Members
    columns: Members

    @classmethod
    def of(
        cls, labels: np.ndarray, state_size: int, like: Sequence["Partition"] = ()
    ) -> "Partition":
        """From any labels of the elements and then the columns; as large as all those `like` it."""
        labels = np.unique(labels, return_inverse=True)[1]
        count = max([labels.max() + 1, *(other.num_blocks for other in like)])
        widths = (max((other[side].table.shape[1] for other in like), default=1) for side in (0, 1))
        sides = zip(np.split(labels, [state_size]), widths, strict=True)
        return cls(*(Members.of(own, count, width) for own, width in sides))

    @classmethod
    def from_groups(cls, groups: Groups, names: Sequence[str], num_columns: int) -> "Partition":
        """`names` are those of the state's elements, by which a group may give them."""
        positions = {name: i for i, name in enumerate(names)}
        sides = []
        for side, (kind, size) in enumerate(
            [("state element", len(names)), ("column", num_columns)]
        ):
            labels = np.full(size, -1)
            for block, group in enumerate(groups):
                for member in group[side]:
                    i = positions.get(member, -1) if isinstance(member, str) else member
                    if not 0 <= i < size or (side and isinstance(member, str)):
                        known = "" if side else f", or names such as {names[0]!r}"
                        raise ValueError(
                            f"blocks has the {kind} {member!r}, which does not exist. Give "
                            f"positions from 0 to {size - 1}{known}."
                        )
                    if labels[i] >= 0:
                        raise ValueError(f"blocks has the {kind} {member!r} twice. Keep one.")
                    labels[i] = block
            if (labels < 0).any():
                raise ValueError(f"blocks leaves out {kind} {labels.argmin()}. Put it in a block.")
            sides.append(labels)
        return cls.of(np.concatenate(sides), len(names))

    @property
    def num_blocks(self) -> int:
        return len(self.elements.table)

    @property
    def labels(self) -> np.ndarray:
        """The block of each element, and then of each column."""
        return np.concatenate([self.elements.labels, self.columns.labels])

    @property
    def groups(self) -> Groups:
        sides = ([tuple(row[row >= 0].tolist()) for row in side.table] for side in self)
        return tuple(group for group in zip(*sides, strict=True) if any(group))


class BlockAncestors(NamedTuple):
    """Of each block: its ancestors `(count, N)`, and what its weights were worth."""

    ancestors: Array
    log_increments: Array
    ess: Array


def check_groups(blocks: Any) -> Groups | bool | None:
    """The option `blocks` in a form that can be hashed."""
    if blocks is None or blocks is False:
        return blocks

    def members(part: Any) -> tuple:
        listed = [part] if isinstance(part, str) or np.ndim(part) == 0 else list(part)
        return tuple(m if isinstance(m, str) else m.__index__() for m in listed)

    try:
        groups = tuple((members(elements), members(columns)) for elements, columns in blocks)
    except (TypeError, ValueError, AttributeError):
        groups = ()
    if not groups:
        raise ValueError(f"{_FORM}; got {blocks!r}.")
    return groups


def resample(key: Array, scheme: Scheme, log_weights: Array) -> BlockAncestors:
    """By each block's own log weights `(count, N)`."""
    count, size = log_weights.shape
    totals = logsumexp(log_weights, axis=1)
    ess = 1 / jnp.sum(jnp.exp(2 * (log_weights - totals[:, None])), axis=1)
    ancestors = jax.vmap(scheme, (0, 0, None))(jax.random.split(key, count), log_weights, size)
    return BlockAncestors(ancestors, totals - jnp.log(size), ess)

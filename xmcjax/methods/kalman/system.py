"""The arrays of a linear Gaussian model, as the recursions read them."""

from typing import NamedTuple

import jax.numpy as jnp
from flax import struct
from jax import Array

from xmcjax.methods.linalg import dot, symmetric
from xmcjax.runtime.records import Record


class SystemStep(NamedTuple):
    """One step of equations (1)-(3) in Hauber, Schumacher and Zhang (2019).

    x = f + F x₋ + ε and y = g + H x + J x₋ + u, with Var ε = Q, Var u = R and Cov(ε, u) = S.
    The offsets are columns. J and S are None when they are zero.
    """

    f: Array
    F: Array
    Q: Array
    g: Array
    H: Array
    R: Array
    J: Array | None = None
    S: Array | None = None

    @property
    def loading(self) -> Array:
        """H F + J, the effect of the previous state on y; the paper's C′."""
        return dot(self.H, self.F) if self.J is None else dot(self.H, self.F) + self.J

    @property
    def noise_covs(self) -> tuple[Array, Array]:
        """Cov(ε, w) and Var w, for the whole noise w = H ε + u in y."""
        cross = dot(self.Q, self.H.mT)
        if self.S is None:
            return cross, dot(self.H, cross) + self.R
        return cross + self.S, symmetric(dot(self.H, cross + 2 * self.S)) + self.R


class System(Record):
    """A linear Gaussian model whose intercepts are known numbers.

    An array that varies in time has one more axis, in front.

    Attributes:
        presample: if true, the initial law is that of the state before `x[0]`, and entry `t` of a
            transition array leads into `x[t]`. If false, it is that of `x[0]`, and entry `t` leads
            into `x[t + 1]`.
        diffuse: the elements of the initial state that have a flat prior.
        num_hidden: how many of the last state elements only serve the recursions.
    """

    initial_mean: Array
    initial_cov: Array
    transition_matrix: Array
    transition_cov: Array
    observation_matrix: Array
    observation_cov: Array
    transition_offset: Array
    observation_offset: Array
    lagged_state_matrix: Array | None = None
    cross_cov: Array | None = None
    presample: bool = struct.field(pytree_node=False, default=False)
    diffuse: tuple[int, ...] = struct.field(pytree_node=False, default=())
    num_hidden: int = struct.field(pytree_node=False, default=0)

    @property
    def num_visible(self) -> int:
        return len(self.initial_mean) - self.num_hidden

    def at(self, t: Array) -> SystemStep:
        """The step that leads into `x[t]` and `y[t]`."""
        move = t if self.presample else jnp.maximum(t - 1, 0)
        f = entry(self.transition_offset, move, 1)[:, None]
        F, Q = entry(self.transition_matrix, move), entry(self.transition_cov, move)
        if not self.presample:
            f, Q = jnp.where(t == 0, 0.0, f), jnp.where(t == 0, 0.0, Q)
            F = jnp.where(t == 0, jnp.eye(len(F), dtype=F.dtype), F)
        g = entry(self.observation_offset, t, 1)[:, None]
        H, R = entry(self.observation_matrix, t), entry(self.observation_cov, t)
        J, S = (a if a is None else entry(a, t) for a in (self.lagged_state_matrix, self.cross_cov))
        return SystemStep(f, F, Q, g, H, R, J, S)


def entry(array: Array, t: Array | int, rank: int = 2) -> Array:
    """The value at step `t` of an array that has `rank` axes unless it varies in time."""
    array = jnp.asarray(array)
    return array[t] if array.ndim > rank else array


def blocks(rows: list[list[Array]]) -> Array:
    """A block matrix, which varies in time if any block does."""
    lengths = [len(block) for row in rows for block in row if block.ndim > 2]
    if not lengths:
        return jnp.block(rows)
    length = min(lengths)

    def stretch(block: Array) -> Array:
        return block[:length] if block.ndim > 2 else jnp.broadcast_to(block, (length, *block.shape))

    return jnp.block([[stretch(block) for block in row] for row in rows])

"""Many draws on a CPU, in pieces.

XLA gives a loop one core. Pieces use all cores and stay in their caches. Each path gets the random
numbers that it would get if all were drawn at once.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.runtime import devices as backend
from xmcjax.runtime.arrays import is_tracing
from xmcjax.runtime.batching import map_tasks, num_cores
from xmcjax.runtime.devices import Devices
from xmcjax.runtime.noise import Columns

# Up to some thousands of draws, all pieces have one size, so the program that checked a fit serves.
_PIECE, _MAX_SMALL_DRAWS = 1024, 4096
_LARGE_PIECE, _MAX_PIECES = 8192, 64  # each piece is an argument of the program that joins them


def draw_in_pieces(
    program: Callable, given: tuple, num_draws: int, devices: Devices, divisible: bool = True
) -> tuple[Array, Array]:
    """What `program(*given, num_draws, columns, devices)` returns, with draws first."""
    on_cores = backend.on_cpu() and devices.mesh is None and not is_tracing()
    if not (divisible and on_cores and num_draws > _PIECE // 2):
        return program(*given, num_draws, Columns(0, num_draws), devices)
    count = min(num_cores() * -(-num_draws // (num_cores() * _LARGE_PIECE)), _MAX_PIECES)
    size = _PIECE if num_draws <= _MAX_SMALL_DRAWS else -(-num_draws // count)

    def piece(first: int) -> tuple[Array, Array]:
        return program(*given, size, Columns(first, num_draws), devices)

    pieces = [piece(0)] if size >= num_draws else map_tasks(piece, range(0, num_draws, size))
    return _joined(list(pieces), num_draws)


@functools.partial(jax.jit, static_argnums=1)
def _joined(pieces: list, num_draws: int) -> tuple[Array, Array]:
    *whole, last = pieces
    rest = num_draws - sum(len(piece[0]) for piece in whole)
    last = jax.tree.map(lambda array: array[:rest], last)
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *whole, last)

"""Uniform and normal numbers for inner loops.

On a CPU, JAX runs the rounds of its Threefry generator as a loop that XLA cannot fuse, and that
loop would be most of a particle filter's time. This is the same generator (Salmon, Moraes, Dror
and Shaw, 2011) with its rounds written out.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.runtime.arrays import float_dtype

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def random_bits(key: Array, shape: tuple[int, ...]) -> Array:
    """32 bits an element, equal to `jax.random.bits(key, shape)` for JAX's default keys."""
    return jnp.bitwise_xor(*random_words(key, shape))


class Lanes(NamedTuple):
    """The words of a key, and a counter, for each element. Each is a scalar or a flat array."""

    first: Array
    second: Array
    counter: Array

    @classmethod
    def of(cls, key: Array, size: int, first: int = 0) -> "Lanes":
        data = jax.random.key_data(key)  # of one, two or four words
        counter = (
            jnp.uint32(first) if size == 1 else jnp.arange(first, first + size, dtype=jnp.uint32)
        )
        return cls(data[-2 % len(data)], data[-1], counter)

    @functools.partial(jax.jit, static_argnums=2)  # so that its hundred operations are traced once
    def words(self, stream: Array | int, rounds: int = 20) -> tuple[Array, Array]:
        """64 bits an element, independent for each `stream`."""
        keys = self.first, self.second, self.first ^ self.second ^ np.uint32(0x1BD11BDA)
        a, b = self.first + jnp.asarray(stream).astype(jnp.uint32), self.counter + self.second
        for i in range(rounds // 4):
            for rotation in _ROTATIONS[i % 2]:
                a = a + b
                b = a ^ ((b << rotation) | (b >> (32 - rotation)))
            a, b = a + keys[(i + 1) % 3], b + (keys[(i + 2) % 3] + np.uint32(i + 1))
        return a, b

    def uniform_pair(self, stream: Array | int) -> tuple[Array, Array]:
        """Two uniform numbers an element, strictly between 0 and 1."""
        if float_dtype() == np.float32:
            first, second = self.words(2 * stream)
            return _single(first), _single(second)
        return _double(*self.words(2 * stream)), _double(*self.words(2 * stream + 1))

    def fine_uniform(self, stream: Array | int) -> Array:
        """Positive numbers up to 1 that resolve chances down to 2⁻⁶², in either precision."""
        high, low = (
            (w >> 1).astype(jnp.int32).astype(float_dtype()) for w in self.words(2 * stream)
        )
        return (high + (low + 0.5) * 2.0**-31) * 2.0**-31


class Columns(NamedTuple):
    """Marks an array as the columns from `first` on of one with `total` columns.

    It gets the random numbers that it has there, so work in pieces equals work at once.
    """

    first: Array | int
    total: Array | int


def random_words(
    key: Array, shape: tuple[int, ...], columns: Columns | None = None
) -> tuple[Array, Array]:
    """64 bits an element, as two words."""
    lanes = Lanes.of(key, math.prod(shape))
    if columns is not None:
        first, total = (jnp.asarray(n).astype(jnp.uint32) for n in columns)
        rows, own = (jnp.arange(n, dtype=jnp.uint32) for n in (math.prod(shape[:-1]), shape[-1]))
        lanes = lanes._replace(counter=rows[:, None] * total + (first + own)[None])
    a, b = lanes.words(0)
    return a.reshape(shape), b.reshape(shape)


def subkeys(key: Array, count: int = 2) -> list[Array]:
    """`jax.random.split`, but outside `jit` it compiles no new programs for each count."""
    return [fold_in(key, i) for i in range(count)]


@functools.partial(jax.jit, static_argnums=2)
def fold_in(key: Array, number: Array | int, rounds: int = 20) -> Array:
    """The key of `jax.random.fold_in`; with fewer `rounds`, another."""
    data = jax.random.key_data(key)
    if jax.random.key_impl(key) != "threefry2x32":
        return jax.random.fold_in(key, number)
    words = Lanes(data[0], data[1], jnp.asarray(number).astype(jnp.uint32)).words(0, rounds)
    return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")


def uniform(key: Array, shape: tuple[int, ...], columns: Columns | None = None) -> Array:
    """Uniform numbers strictly between 0 and 1, which agree to rounding in either precision."""
    first, second = random_words(key, shape, columns)
    if float_dtype() == np.float32:
        return _single(first ^ second)
    return _double(first ^ second, second)


def uniform_index(key: Array, shape: tuple[int, ...], size: Array | int) -> Array:
    """Whole numbers from 0 to `size` − 1 with equal chances, for sizes up to 2³⁰.

    A scaled float32 uniform reaches only 2²³ values, and a remainder of 32 bits favours the low
    ones. The sum of the two, wrapped around, has neither fault.
    """
    first, second = random_words(key, shape)
    count = jnp.asarray(size, jnp.uint32)
    scaled = (_single(first) * count).astype(jnp.uint32)
    index = jnp.minimum(scaled, count) + jax.lax.rem(second, count)
    return jnp.where(index < count, index, index - count).astype(jnp.int32)


def uniform_triple(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Three uniform numbers from two `Lanes.words`, of 23, 23 and 18 bits."""
    rest = (first << 23) | ((second << 23) >> 9)
    a, b, c = (_single(bits).astype(float_dtype()) for bits in (first, second, rest))
    return a, b, c


def _single(bits: Array) -> Array:
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def _double(high: Array, low: Array) -> Array:
    return (high.astype(jnp.float64) * 2.0**20 + (low >> 12) + 0.5) * 2.0**-52


def normal(key: Array, shape: tuple[int, ...], columns: Columns | None = None) -> Array:
    """Standard normal numbers."""
    return normal_score(uniform(key, shape, columns))


def normal_score(u: Array) -> Array:
    """The standard normal quantile of a uniform number."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * u - 1)


def seed_from(key: Array) -> int:
    """A seed for a library with its own random numbers."""
    words = np.asarray(jax.random.key_data(fold_in(key, 0)))
    return int(np.bitwise_xor.reduce(words[-2:])) >> 1


def numpy_generator(key: Array) -> np.random.Generator:
    """For the few draws that are made on the host."""
    return np.random.default_rng(seed_from(key))

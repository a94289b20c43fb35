"""Which outputs of a model respond to which elements of its state, as simulations show it.

One element at a time takes another typical value, and the model draws again with the same keys. A
large state changes many elements at once, in groups from which each source can be told.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from xmcjax.core.model import StateSpaceModel, draw_initial, draw_observation, draw_transition
from xmcjax.core.values.failures import cast
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.noise import subkeys

MAX_ONE_AT_A_TIME = 1024  # elements; beyond them only the strongest responses are found
_FAINT = 1e-4  # the strength of a response that is seen, but too weak or too rare to measure
_KEYS = 4  # at each probe: two pairs, whose changes agree if the response is more than chance
_GROUP_PROBES, _STRONGEST, _LEAST_MODULUS, _SAME = 4, 16, 59, 0.05
_NOISE_DRAWS = 2**15
_SIGNIFICANT = 5.5  # standard errors, which none of a million pairs is likely to pass by chance

# From keys `(P, K)` and inputs `(P, n)`, outputs `(P, K, outputs)`.
Simulate = Callable[[Array, np.ndarray], Array]


class Structure(NamedTuple):
    """Entry [j, i] is how far output j moves, in units of its spread, if element i alone changes.

    Attributes:
        transition, observation: whose outputs are the next state, and the columns of y.
    """

    transition: sparse.csr_matrix
    observation: sparse.csr_matrix


def find_structure(key: Array, model: StateSpaceModel, states: Any, times: Any) -> Structure:
    """From typical `states` `(P, ...)` at the steps `times`."""
    states = np.asarray(states).reshape(len(states), -1)
    if states.shape[1] > MAX_ONE_AT_A_TIME:
        chosen = np.linspace(0, len(states) - 1, _GROUP_PROBES).astype(int)
        donors = _donors(key, states)[chosen]
        simulate = simulator(model, np.asarray(times)[chosen])
        found = _responses_in_groups(key, simulate, states[chosen], donors)
    else:
        found = responses(key, simulator(model, times), states, _donors(key, states))
    size = states.shape[1]
    return Structure(*(sparse.csr_matrix(part) for part in (found[:size], found[size:-size])))


def simulator(model: StateSpaceModel, times: Any) -> Simulate:
    """Of `draw_outputs`, from flat states at these steps."""
    return lambda keys, states: _draw_all(keys, model, states, np.asarray(times, np.int32))


def draw_outputs(key: Array, model: StateSpaceModel, x: Array, t: Array) -> Array:
    """A next state, an observation and a first state, end to end, from one flat state."""
    keys = jax.random.split(key, 3)
    first = draw_initial(keys[0], model)
    x = x.reshape(first.shape).astype(first.dtype)
    parts = draw_transition(keys[1], model, x, t, None), draw_observation(keys[2], model, x, t)
    return jnp.concatenate([cast(part, float_dtype()).ravel() for part in (*parts, first)])


def responses(key: Array, simulate: Simulate, inputs: np.ndarray, donors: np.ndarray) -> np.ndarray:
    """Strengths `(outputs, inputs)`, as each input in turn takes its value in `donors`.

    Some samplers give an element other noise when its neighbour needs more trials. So a strength
    counts only the change, of the mean or of the spread, on which two pairs of keys agree.
    """
    keys = jax.random.split(key, (len(inputs), _KEYS))

    def pairs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drawn = np.asarray(simulate(keys, values), float)
        first, second = drawn[:, :2], drawn[:, 2:]
        return drawn, np.stack([first + second, np.abs(first - second)]) / 2

    base, before = pairs(inputs)
    unit, found = _spread(base), []
    for i in range(inputs.shape[1]):
        drawn, after = pairs(np.where(np.arange(inputs.shape[1]) == i, donors, inputs))
        change = _in_units(after, before, unit)
        products = (change[:, :, 0] * change[:, :, 1]).sum(axis=0)
        agree, differ = (products > 0).sum(axis=0), (products < 0).sum(axis=0)
        is_real = (differ == 0) | (agree - differ > 3 * np.sqrt(agree + differ))
        strength = np.sqrt(np.maximum(products.mean(axis=0), 0) * is_real)
        is_seen = _in_units(drawn, base, unit).any(axis=(0, 1))
        found.append(np.maximum(strength, _FAINT * is_seen))
    return np.stack(found, axis=1)


def shared_noise(key: Array, simulate: Simulate, inputs: np.ndarray) -> np.ndarray:
    """How far the noise of two outputs agrees, in sign or in size; 0 where chance explains that."""
    signs = []
    for own in subkeys(key, -(-_NOISE_DRAWS // (_KEYS * len(inputs)))):
        drawn = np.asarray(simulate(jax.random.split(own, (len(inputs), _KEYS)), inputs))
        with np.errstate(invalid="ignore"):
            first, second = drawn[:, 0] - drawn[:, 1], drawn[:, 2] - drawn[:, 3]
            signs.append(np.sign([first, second, np.abs(first) - np.abs(second)]))
    first, second, sizes = np.nan_to_num(np.concatenate(signs, axis=1))

    def agreement(signs: np.ndarray) -> np.ndarray:
        total, count = np.abs(signs.T @ signs), np.abs(signs).T @ np.abs(signs)
        own = np.sqrt(np.maximum(count.diagonal(), 1))
        return total * (total > _SIGNIFICANT * np.sqrt(count)) / np.outer(own, own)

    return np.maximum(agreement(np.concatenate([first, second])), agreement(sizes))


@quick_jit()
@full_precision
def _draw_all(keys: Array, model: StateSpaceModel, states: Array, times: Array) -> Array:
    over_keys = jax.vmap(draw_outputs, (0, None, None, None))
    return jax.vmap(over_keys, (0, None, 0, 0))(keys, model, states, times)


def _donors(key: Array, states: np.ndarray) -> np.ndarray:
    """Another probe's values. An element that never varies gets one more, so that it is tried."""
    order = np.asarray(jax.random.permutation(key, len(states)))
    donors = np.empty_like(states)
    donors[order] = states[np.roll(order, 1)]
    return donors + (donors == states).all(axis=0, keepdims=True).astype(states.dtype)


def _spread(drawn: np.ndarray) -> np.ndarray:
    """The root mean square difference between two draws of each output."""
    finite = np.ma.masked_invalid(drawn.reshape(-1, drawn.shape[-1]))
    return np.maximum(math.sqrt(2) * finite.std(axis=0).filled(0.0), 1e-30)


def _in_units(after: np.ndarray, before: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The change, within bounds. A draw that fails on one side alone has changed by one unit."""
    with np.errstate(invalid="ignore", over="ignore"):
        change = np.clip((after - before) / unit, -3, 3)
    return np.where(np.isnan(change), np.isfinite(after) != np.isfinite(before), change)


def _responses_in_groups(
    key: Array, simulate: Simulate, inputs: np.ndarray, donors: np.ndarray
) -> sparse.csr_matrix:
    """Each output's strongest responses, from a few hundred simulations.

    All elements with one remainder modulo a prime change together. A source has the same effect
    under each prime, and three of its remainders give its position. A fourth prime serves where
    two sources share a remainder.
    """
    keys, size = jax.random.split(key, (len(inputs), 1)), inputs.shape[1]
    base = np.asarray(simulate(keys, inputs))
    unit, start = _spread(base), max(_LEAST_MODULUS, math.ceil(size ** (1 / 3)))
    odd = (p for p in itertools.count(start) if all(p % d for d in range(2, p)))
    primes, remainders, strengths = list(itertools.islice(odd, 4)), [], []
    for prime in primes:
        effects = np.empty((base.shape[-1], prime), np.float32)
        for remainder in range(prime):
            changed = np.where(np.arange(size) % prime == remainder, donors, inputs)
            change = _in_units(np.asarray(simulate(keys, changed)), base, unit)
            effects[:, remainder] = np.sqrt(np.mean(change**2, axis=(0, 1)))
        top = np.argpartition(-effects, _STRONGEST, axis=1)[:, :_STRONGEST]
        remainders.append(top.astype(np.int32))
        strengths.append(np.take_along_axis(effects, top, axis=1))

    def decode(lead: int, rank: int) -> tuple[np.ndarray, ...]:
        """The outputs whose source of this rank under the `lead` prime is found, and where."""
        rows = np.flatnonzero(strengths[lead][:, rank] > _FAINT)
        strength = strengths[lead][rows, rank]
        gaps = np.stack([np.abs(own[rows] / strength[:, None] - 1) for own in strengths])
        nearest, gaps = gaps.argmin(axis=2), gaps.min(axis=2)
        found = np.stack([own[rows, i] for own, i in zip(remainders, nearest, strict=True)])
        sources = np.stack([_position(primes, found, without) for without in range(4)])
        source = sources[gaps.argmax(axis=0), np.arange(len(rows))]
        # The prime that was left out must confirm it, if only with another source beside it.
        is_sure = (np.sort(gaps, axis=0)[2] < _SAME) & (source < size)
        for prime, own in zip(primes, remainders, strict=True):
            is_sure &= (own[rows] == (source % prime)[:, None]).any(axis=1)
        return rows[is_sure], source[is_sure], strength[is_sure]

    result = sparse.csr_matrix((base.shape[-1], size), dtype=np.float32)
    for lead, rank in itertools.product(range(2), range(_STRONGEST)):
        rows, sources, values = decode(lead, rank)
        result = result.maximum(sparse.csr_matrix((values, (rows, sources)), result.shape))
    return result


def _position(primes: list[int], remainders: np.ndarray, without: int) -> np.ndarray:
    """By the Chinese remainder theorem, from all primes but one."""
    product = math.prod(primes) // primes[without]
    terms = (
        remainders[i].astype(np.int64) * (product // prime * pow(product // prime, -1, prime))
        for i, prime in enumerate(primes)
        if i != without
    )
    return np.sum(list(terms), axis=0) % product

"""Gradient training with early stopping, for many small networks at once."""

import collections
import concurrent.futures
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from xmcjax.learning.preconditioning import scale_by_soap
from xmcjax.runtime import devices as backend
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.devices import ONE_DEVICE, Devices

A = TypeVar("A")
B = TypeVar("B")


class Training(NamedTuple):
    """Parameters, and the optimiser's memory of their gradients."""

    params: Any
    moments: Any


ADAM = optax.chain(optax.clip_by_global_norm(2.0), optax.scale_by_adam(b2=0.99))
SOAP = optax.chain(optax.clip_by_global_norm(2.0), scale_by_soap())


def start(optimiser: optax.GradientTransformation, params: Any) -> Training:
    return Training(params, optimiser.init(params))


def descend(
    optimiser: optax.GradientTransformation,
    training: Training,
    gradient: Any,
    peak_rate: float | Array,
    done: Array,
) -> Training:
    """One update, when a share `done` of the run lies behind.

    The rate warms up and then falls to zero, which averages out the noise of the last batches.
    """
    gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0.0), gradient)
    direction, moments = optimiser.update(gradient, training.moments)
    rate = peak_rate * jnp.minimum(0.05 + 30 * done, 1 - done)
    return Training(optax.tree.add_scale(training.params, -rate, direction), moments)


def num_cores() -> int:
    """The programs that are worth running side by side; one on an accelerator."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8) if backend.on_cpu() else 1


def map_on_cores(
    function: Callable[[A], B], items: Iterable[A], devices: Devices = ONE_DEVICE, most: int = 8
) -> Iterator[B]:
    """`map`, in order. On a CPU each core takes an item, since XLA runs small programs on one.

    Items are made only as they are needed, which bounds the memory that they hold.
    """
    if not backend.on_cpu() or devices.mesh is not None:  # a mesh needs its programs in one order
        yield from map(function, items)
        return
    workers, x64 = min(num_cores(), most), float_dtype() == jnp.float64
    device = jax.default_device.value

    def run(item: A) -> B:
        with jax.enable_x64(x64), jax.default_device(device):  # each holds for one thread only
            return jax.block_until_ready(function(item))

    with concurrent.futures.ThreadPoolExecutor(workers) as pool:
        pending: collections.deque = collections.deque()
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

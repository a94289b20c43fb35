"""Running independent work side by side.

On a CPU each core takes a piece, since XLA runs a small program on one core. An accelerator takes
as many pieces under `vmap` as its memory holds. A mesh divides them among its devices and hosts.
"""

import collections
import concurrent.futures
import contextlib
import contextvars
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from xmcjax.runtime import devices as backend
from xmcjax.runtime.arrays import float_dtype, is_tracing
from xmcjax.runtime.capacity import device_memory
from xmcjax.runtime.devices import ONE_DEVICE, Devices
from xmcjax.runtime.pytrees import take

A = TypeVar("A")
B = TypeVar("B")
P = ParamSpec("P")

_MAX_THREADS = 8
_MEMORY_SHARE = 0.25  # of a device, for the pieces that run at once


class Each(NamedTuple):
    """Marks an argument of `map_batched` with a value for each piece, in a list or in rows."""

    rows: Any


@dataclasses.dataclass
class _Spread:
    devices: Devices
    used: bool = False


_SPREAD = contextvars.ContextVar[_Spread | None]("spread", default=None)


@contextlib.contextmanager
def spreading(mesh: Mesh | None, unused: str = "") -> Iterator[None]:
    """A context in which `map_batched` divides its pieces over a mesh.

    If none came, the warning `unused` says why.
    """
    if mesh is None:
        yield
        return
    spread, first = _Spread(Devices.of(mesh)), mesh.local_devices[0]
    token, elsewhere = _SPREAD.set(spread), first.platform != backend.platform()
    try:
        with jax.default_device(first) if elsewhere else contextlib.nullcontext():
            yield
    finally:
        _SPREAD.reset(token)
    if unused and not spread.used:
        warnings.warn(f"mesh= was not used, since {unused}.", stacklevel=3)


def takes_mesh(unused: str) -> Callable[[Callable[P, B]], Callable[P, B]]:
    """Run a verb under `spreading`, over its keyword `mesh`."""

    def decorate(verb: Callable[P, B]) -> Callable[P, B]:
        @functools.wraps(verb)
        def wrapped(*args: P.args, **kwargs: P.kwargs) -> B:
            with spreading(kwargs.get("mesh"), unused):  # type: ignore[arg-type]
                return verb(*args, **kwargs)

        return wrapped

    return decorate


def num_cores() -> int:
    """The programs that are worth running side by side; one on an accelerator."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_THREADS) if backend.on_cpu() else 1


def num_groups() -> int:
    """Into how many pieces to cut work that one program can also do at once, such as chains.

    On a CPU it is the same on any machine, since it can decide which random numbers are used.
    """
    devices = _devices()
    return devices.count if devices.mesh is not None else 2 if backend.on_cpu() else 1


def even_groups(count: int) -> np.ndarray:
    """Positions `(groups, size)`, in order. Any room at the end is filled by repeats."""
    groups = min(num_groups(), count)
    return np.resize(np.arange(count), (groups, -(-count // groups)))


def map_batched(
    program: Callable[..., B],
    *arguments: Any,
    static: tuple[int, ...] = (),
    numbers: float = 0,
    fetch: bool = True,
    width: int | None = None,
) -> Iterator[B]:
    """The results of a jitted program, in order, for each row of the arguments marked `Each`.

    `static` are the positions of its static arguments, and `numbers` the floats that one piece
    holds while it runs. Without `fetch`, the results stay on an accelerator and nothing waits for
    it. With a `width`, an accelerator takes that many pieces at once however few are asked for, so
    one program serves every call. Under a mesh every host gets every result, and so decides alike.
    """
    each = {i: given.rows for i, given in enumerate(arguments) if isinstance(given, Each)}
    count, devices = _num_rows(next(iter(each.values()))), _devices()

    def one(row: int) -> B:
        return program(*_merged(arguments, {i: _rows(own, row) for i, own in each.items()}))

    if is_tracing():
        yield from map(one, range(count))
    elif devices.mesh is None and (backend.on_cpu() or (width or count) == 1):
        yield from map_tasks(one, range(count))
    else:
        if (spread := _SPREAD.get()) is not None:
            spread.used = True
        fixed = tuple(given if i in static else None for i, given in enumerate(arguments))
        shared = {i: a for i, a in enumerate(arguments) if i not in static and i not in each}
        size = _batch_size(count if backend.on_cpu() else width or count, numbers, devices)
        for first in range(0, count, size):
            rows = np.minimum(first + np.arange(size), count - 1)
            own = {i: _rows(given, rows) for i, given in each.items()}
            results = _run_batch(program, fixed, devices, own, shared)
            if fetch or devices.mesh is not None:
                results, row_of = jax.device_get(results), take
            else:
                row_of = _take_on_device
            yield from (row_of(results, row) for row in range(min(size, count - first)))


def map_tasks(
    function: Callable[[A], B], items: Iterable[A], devices: Devices = ONE_DEVICE, most: int = 8
) -> Iterator[B]:
    """`map`, in order, for work that takes decisions on the host and so is no single program.

    Items are made only as they are needed, which bounds the memory that they hold.
    """
    # A mesh needs its programs in one order.
    if not backend.on_cpu() or devices.mesh is not None or _devices().mesh is not None:
        yield from map(function, items)
        return
    workers, x64 = min(num_cores(), most), float_dtype() == np.float64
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


def _devices() -> Devices:
    return ONE_DEVICE if (spread := _SPREAD.get()) is None else spread.devices


def _batch_size(count: int, numbers: float, devices: Devices) -> int:
    """Equal batches, as few as the memory allows, with equal shares for the devices."""
    room = _MEMORY_SHARE * device_memory() / max(numbers * float_dtype().itemsize, 1)
    num_batches = -(-count // (devices.count * max(int(min(room, count)), 1)))
    return devices.round_up(-(-count // num_batches))


def _num_rows(given: Any) -> int:
    return len(given if isinstance(given, list) else jax.tree.leaves(given)[0])


def _rows(given: Any, rows: Any) -> Any:
    """One row, or several stacked."""
    if not isinstance(given, list):
        return jax.tree.map(lambda a: a[rows], given)
    if np.ndim(rows) == 0:
        return given[rows]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *(given[row] for row in rows))


# One program for any row. One with an output for every row takes a GPU most of a minute to compile.
_take_on_device = jax.jit(take)


def _merged(arguments: tuple, replaced: dict[int, Any]) -> list:
    return [replaced.get(i, given) for i, given in enumerate(arguments)]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_batch(program: Callable, fixed: tuple, devices: Devices, each: dict, shared: dict) -> Any:
    def on_device(each: dict, shared: dict) -> Any:
        def one(own: dict) -> Any:
            return program(*_merged(fixed, own | shared))

        # Under vmap both branches of a condition run, which a CPU cannot afford.
        return jax.lax.map(one, each) if backend.on_cpu() else jax.vmap(one)(each)

    if devices.mesh is None:
        return on_device(each, shared)
    rows = PartitionSpec(devices.mesh.axis_names)
    specs: dict[str, Any] = {"in_specs": (rows, PartitionSpec()), "out_specs": rows}
    divided = jax.shard_map(on_device, mesh=devices.mesh, check_vma=False, **specs)
    return devices.replicate(divided(each, shared))

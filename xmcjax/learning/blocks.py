"""Independent fits, one a step, in a few blocks. The host waits once a block, not once a step."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax
import numpy as np

from xmcjax.runtime import devices as backend
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.batching import map_tasks, num_cores
from xmcjax.runtime.devices import ONE_DEVICE, Devices, to_host
from xmcjax.runtime.pytrees import take

A = TypeVar("A")
B = TypeVar("B")
CPU_WIDTH = 1  # a core gains nothing from vmap, under which every step waits for the slowest
CPU_BLOCKS = 16  # enough to keep the cores equally busy, and a progress bar moving
_WIDEST = 2**30  # numbers in the rows that one accelerator takes at once
_COPIES = 3  # of a step's rows: as simulated, as scaled, and in batches
_WIDE_COPIES = 7  # under vmap, with every step's hidden layers too; as measured on a GPU


@dataclasses.dataclass(frozen=True)
class Blocks:
    """A block is a scan over `length` steps, `width` at a time. `at_once` blocks are in work."""

    length: int
    width: int
    at_once: int
    devices: Devices

    @classmethod
    def of(
        cls,
        count: int,
        numbers: int,
        devices: Devices = ONE_DEVICE,
        memory_budget: float = math.inf,
        *,
        short: bool = False,
    ) -> "Blocks":
        """For `count` steps whose rows hold so many `numbers` each.

        The blocks in work take at most `memory_budget` bytes, unless one step a device takes more.
        They are `short` where later steps may turn out not to be needed.
        """
        copies = _COPIES if backend.on_cpu() else _WIDE_COPIES
        fitting = min(memory_budget / (copies * numbers * float_dtype().itemsize), 16 * count + 16)
        at_once = int(np.clip(fitting - 1, 1, num_cores() if devices.mesh is None else 1))
        each = CPU_WIDTH if backend.on_cpu() else max(1, _WIDEST // numbers)
        longest = max(1, int(fitting) // (at_once + (at_once > 1)) // devices.count)
        rounds = -(-count // devices.count)
        each = _even_share(rounds, min(each, longest))
        wanted = 1 if short else -(-rounds // (CPU_BLOCKS * each))
        depth = _even_share(-(-rounds // each), min(wanted, longest // each))
        return cls(depth * each * devices.count, each * devices.count, at_once, devices)

    def map(
        self, steps: Iterable[int], gather: Callable[[np.ndarray], A], work: Callable[[A], B]
    ) -> Iterator[B]:
        """Each step's part of `work(gather(times))`. The blocks are gathered in order.

        `times` has `length` steps, the last of which may be repeated.
        """
        every = np.array(list(steps), np.int32)
        parts = np.array_split(every, -(-len(every) // self.length)) if len(every) else []

        def run(item: tuple[int, A]) -> list[B]:
            stacked = jax.tree.map(to_host, work(item[1]))
            return [take(stacked, i) for i in range(item[0])]

        items = ((len(p), gather(np.pad(p, (0, self.length - len(p)), "edge"))) for p in parts)
        for results in map_tasks(run, items, self.devices, most=self.at_once):
            yield from results

    def scan(self, function: Callable[[A], B], block: A) -> B:
        """Under `jit`, the stacked results for a block, whose steps the devices divide."""
        if self.width == 1:  # under vmap, both branches of every condition would run
            return jax.lax.map(function, block)

        def side_by_side(steps: A) -> B:
            return self.devices.replicate(jax.vmap(function)(self.devices.split(steps)))

        rounds = jax.tree.map(
            lambda a: a.reshape(self.length // self.width, self.width, *a.shape[1:]), block
        )
        results = jax.lax.map(side_by_side, rounds)
        return jax.tree.map(lambda a: a.reshape(self.length, *a.shape[2:]), results)


def _even_share(count: int, most: int) -> int:
    """The size of the fewest equal parts up to `most`, of which none is half padding."""
    size = -(-count // -(-count // most)) if count else 1
    return 1 if size == 2 and count % 2 else size

"""What a device can do: the work and memory to use by default, and what cannot fit at all."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.sharding import Mesh

from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.devices import ONE_DEVICE, Devices, on_cpu

_CPU_BUDGET = 2e9  # bytes, the same on any machine so that a key gives one result
_ACCELERATOR_SHARE = 0.25  # of its memory


def default_memory_budget() -> float:
    """The bytes for the paths of a fit or a run."""
    return _CPU_BUDGET if on_cpu() else _ACCELERATOR_SHARE * device_memory()


def default_effort(devices: Devices = ONE_DEVICE) -> float:
    """The work to do, as a multiple of a CPU's.

    An accelerator's memory stands for its speed, with which it grows, since a timing would differ
    from run to run.
    """
    return (
        1.0 if on_cpu() else devices.count * 2.0 ** round(math.log2(device_memory() / _CPU_BUDGET))
    )


def require_memory(
    numbers: float, what: str, mend: str, devices: Devices = ONE_DEVICE, count: int = 0
) -> None:
    """Raise `MemoryError` if this many floats exceed the memory of the devices.

    They belong to `count` paths, and every device holds them all unless that divides evenly.
    """
    needed, limit = numbers * float_dtype().itemsize, device_memory()
    if count % devices.count:
        needed *= devices.count
        mend += f" A multiple of the {devices.count} devices takes {devices.count} times less."
    if devices.mesh is not None:
        # The CPU devices of one process share its memory.
        processes = {device.process_index for device in devices.mesh.devices.flat}
        limit *= len(processes) if on_cpu() else devices.count
    if needed > limit:
        raise MemoryError(
            f"{what} need {gigabytes(needed)}, and there are {gigabytes(limit)}. {mend}"
        )


def require_room(num_draws: int, path_size: int, mesh: Mesh | None) -> None:
    """Refuse more draws than memory holds, twice over since they are put in order at the end."""
    require_memory(
        2 * num_draws * path_size,
        f"{num_draws:,} draws of {path_size:,} numbers",
        "Lower num_draws, or use xj.summarise, which does not hold the draws.",
        Devices.of(mesh),
        num_draws,
    )


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e10 else f"{size / 1e9:.2g} GB"


@functools.cache
def device_memory() -> float:
    """The bytes of one device; for a CPU, those of the machine or of its container."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min([*limits, *group_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def group_limits(membership: Path, root: Path) -> Iterator[int]:
    """The memory limits of this process's control group and of those above it, as Slurm sets."""
    lines = membership.read_text().splitlines() if os.access(membership, os.R_OK) else ["0::/"]
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = (
            (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
        )
        own = Path(group.lstrip("/"))
        for file in (top / folder / name for folder in (own, *own.parents)):
            if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                yield int(text)

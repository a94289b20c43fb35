"""Spreading work over the devices of a mesh, which may belong to several processes."""

from typing import Any, TypeVar

import jax
import numpy as np
from flax import struct
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.records import Record

T = TypeVar("T")
_AXIS = "work"


class Devices(Record):
    """All devices of a mesh as one row, or the default device alone. It passes through `jit`."""

    mesh: Mesh | None = struct.field(pytree_node=False, default=None)

    @classmethod
    def of(cls, mesh: Mesh | None) -> "Devices":
        """From a user's mesh, whatever its axes and their types."""
        if mesh is None:
            return cls()
        if not isinstance(mesh, Mesh):
            raise TypeError(
                "mesh must be a jax.sharding.Mesh, such as jax.make_mesh((jax.device_count(),), "
                f'("devices",)); got {type(mesh).__name__}.'
            )
        if jax.sharding.get_abstract_mesh().explicit_axes:
            raise ValueError(
                "mesh= cannot be used inside jax.set_mesh with explicit axes. Call this outside "
                "it, or give that mesh axis_types of jax.sharding.AxisType.Auto."
            )
        return cls(Mesh(mesh.devices.ravel(), (_AXIS,), axis_types=(AxisType.Auto,)))

    @property
    def count(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def round_up(self, size: int) -> int:
        """The least multiple of the device count that holds `size`."""
        return -(-size // self.count) * self.count

    def split(self, tree: T, axis: int = 0) -> T:
        """Under `jit`, divide every leaf among the devices along `axis`."""
        return self._constrain(tree, lambda leaf: (*[None] * (axis % leaf.ndim), _AXIS))

    def replicate(self, tree: T) -> T:
        """Under `jit`, give every device all of every leaf."""
        return self._constrain(tree, lambda _: ())

    def trim(self, tree: T, size: int) -> T:
        """Under `jit`, undo `round_up` on the first axis. JAX keeps only even shares apart."""
        tree = jax.tree.map(lambda leaf: leaf[:size], tree)
        return self.replicate(tree) if size % self.count else self.split(tree)

    def _constrain(self, tree: T, spec: Any) -> T:
        # Inside a piece of batched work, the devices are already taken.
        if (mesh := self.mesh) is None or jax.sharding.get_abstract_mesh().manual_axes:
            return tree

        def constrain(leaf: jax.Array) -> jax.Array:
            sharding = NamedSharding(mesh, PartitionSpec(*spec(leaf)))
            return jax.lax.with_sharding_constraint(leaf, sharding) if leaf.size else leaf

        return jax.tree.map(constrain, tree)


ONE_DEVICE = Devices()


def with_auto_axes(array: T) -> T:
    """An array on a mesh with explicit axes, as `jax.make_mesh` gives, left to the compiler."""
    sharding = getattr(array, "sharding", None)
    if not (isinstance(sharding, NamedSharding) and sharding.mesh.explicit_axes):
        return array
    mesh = sharding.mesh.update(axis_types=(AxisType.Auto,) * len(sharding.mesh.axis_names))
    return jax.device_put(array, NamedSharding(mesh, sharding.spec))


def platform() -> str:
    """That of the device on which programs now run, which `jax.default_device` may have set."""
    device = jax.default_device.value
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))


def on_cpu() -> bool:
    """Whether to make the choices that suit a CPU: small blocks, one to a core."""
    return platform() == "cpu"


def has_float64() -> bool:
    """Whether the device computes in it. A TPU only emulates it, so that is left to the user."""
    return platform() in ("cpu", "gpu", "cuda", "rocm")


def widest_floats() -> Any:
    """A context with float64, where the device has it."""
    return jax.enable_x64(has_float64() or float_dtype() == np.float64)


def is_main_process() -> bool:
    """Whether this is the one process that writes files and shows progress."""
    return jax.process_index() == 0


def to_host(array: Any) -> np.ndarray:
    """`np.asarray` for an array that may span several processes, all of which must call this."""
    local = not isinstance(array, jax.Array) or array.is_fully_addressable
    if local or array.is_fully_replicated:
        return np.asarray(array)
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array, tiled=True))

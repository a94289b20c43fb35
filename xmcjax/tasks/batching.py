"""One function on each of many series, over the devices of a mesh."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from xmcjax.core.checks import check_count
from xmcjax.core.series import as_series, in_order
from xmcjax.core.skipped import fill_skipped
from xmcjax.core.values.labels import names_of, unmasked
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.devices import Devices, with_auto_axes
from xmcjax.runtime.fingerprint import Watch, fingerprint
from xmcjax.runtime.pytrees import leaf_spec
from xmcjax.runtime.snapshot import Snapshot


def map_series(
    function: Callable[..., Any],
    *batches: Any,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
) -> Any:
    """`jax.vmap(function)(*batches)`, compiled, with the batch divided among a mesh's devices.

    Pass the same function object again, to reuse its compilation.

    Args:
        function: of one item from each batch.
        batches: series, keys or models: each a list of them, or a pytree with the batch on the
            first axis of each array.
        mesh: the devices among which the work is divided.
        chunk_size: the most items that are in work at once.

    Returns:
        The function's results, stacked on a first axis.
    """
    batches = tuple(map(_as_batch, batches))
    sizes = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(batches)}
    if len(sizes) != 1 or sizes <= {(), (0,)}:
        raise ValueError(
            "The batches must be arrays of one length, not 0, on their first axis; got "
            f"{sorted(sizes)}. Let the function close over what is shared."
        )
    (count,), devices = sizes.pop(), Devices.of(mesh)
    size = count if chunk_size is None else min(check_count("chunk_size", chunk_size), count)
    batches = jax.tree.map(with_auto_axes, batches)
    leaves, structure = jax.tree.flatten(batches)
    given = function, structure, tuple(map(leaf_spec, leaves)), float_dtype()
    if _compiled(*given)[1].has_changed():
        _compiled.cache_clear()
    return _compiled(*given)[0](count, devices.round_up(size), batches, devices)


def _as_batch(batch: Any) -> Any:
    """To JAX a list of series is a pytree, whose first axes would be time."""
    if hasattr(batch, "columns") and hasattr(batch, "to_numpy"):
        raise TypeError(
            "A DataFrame has time on its first axis, where a batch has its series. Pass "
            "frame.to_numpy().T to make each column a series."
        )
    if type(batch) is tuple:
        raise TypeError(
            "A tuple may be one batch or several. Pass a list for one batch, and separate "
            "arguments or a dict for several."
        )
    if not isinstance(batch, list) or not batch:
        return _as_array(batch)
    if all(hasattr(item, "columns") for item in batch):
        names = as_series(batch[0])[1].names
        batch = [in_order(*_read(item), names_of(names), "the first")[0] for item in batch]
    try:
        return jax.tree.map(_stack, *map(_as_array, batch))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The items of a list must be of one kind and shape ({error}). Pad shorter series "
            "with NaN."
        ) from None


def _read(series: Any) -> tuple[Any, Any]:
    return fill_skipped(None, *as_series(series))


def _as_array(item: Any) -> Any:
    if hasattr(item, "to_numpy"):
        return _read(item)[0]
    if type(item) in (list, tuple) or np.ma.isMA(item):
        return np.asarray(unmasked(item))
    return jax.tree.map(unmasked, item)


def _stack(*leaves: Any) -> Any:
    xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
    return xp.stack(leaves)


@functools.lru_cache(maxsize=16)
def _compiled(function: Callable, structure: Any, specs: tuple, _: Any) -> tuple[Callable, Watch]:
    """JAX would keep the program of every lambda for ever. This keeps those of the latest few."""
    items = structure.unflatten([jax.ShapeDtypeStruct(shape[1:], dtype) for shape, dtype in specs])
    watch = Watch(
        lambda: Snapshot([function, structure]),
        lambda afresh: {"": fingerprint(function, *items, afresh=afresh)},
    )
    return jax.jit(functools.partial(_map, function), static_argnums=(0, 1)), watch


def _map(function: Callable, count: int, size: int, batches: tuple, devices: Devices) -> Any:
    index = jnp.minimum(jnp.arange(-(-count // size) * size), count - 1).reshape(-1, size)

    def on_chunk(index: jax.Array) -> Any:
        chunk = devices.split(jax.tree.map(lambda leaf: leaf[index], batches))
        return devices.split(jax.vmap(function)(*chunk))

    results = jax.lax.map(on_chunk, index)
    return devices.trim(jax.tree.map(lambda a: a.reshape(index.size, *a.shape[2:]), results), count)

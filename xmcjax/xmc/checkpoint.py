"""Keeping the finished parts of a long fit in a file, from which it resumes."""

import hashlib
import importlib.metadata
import os
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import safetensors
import safetensors.numpy

from xmcjax.runtime.atomic import check_writable, replacing
from xmcjax.runtime.devices import is_main_process, to_host
from xmcjax.runtime.digest import digest

A = TypeVar("A")
T = TypeVar("T")
_FORMAT = "xmcjax checkpoint"
_MEND = "Delete it to start afresh, or give checkpoint= another path."
_RESTING = 20  # times as long as the last write took, so writing costs at most 5%


class Checkpoint:
    """Named pytrees of arrays. Without a path it keeps nothing.

    The file holds only leaves, so the caller supplies each tree's structure.
    """

    def __init__(
        self, path: str | os.PathLike | None = None, *describing: Any, **named: Any
    ) -> None:
        """A file for another fit is refused.

        `describing` and `named` are all that the fit depends on. A refusal names the first of
        `named` that differs.
        """
        self.path = None if path is None else Path(path)
        self.parts: dict[str, list[np.ndarray]] = {}
        self._due = 0.0
        if self.path is not None:
            self._fingerprint = _fingerprint(describing)
            self._named = {name: _fingerprint(part) for name, part in named.items()}
            check_place(self.path)
            if self.path.exists():
                self._read(self.path)

    def restore(self, name: str, like: T) -> T | None:
        leaves = self.parts.get(name)
        return None if leaves is None else jax.tree.unflatten(jax.tree.structure(like), leaves)

    def keep(self, name: str, tree: Any) -> None:
        """Record a tree, and write the file if it is time to."""
        if self.path is None:
            return
        leaves = [to_host(leaf) for leaf in jax.tree.leaves(tree)]
        if any(leaf.dtype == object for leaf in leaves):
            raise TypeError(
                "A checkpoint holds only arrays, and this estimator's fit is a Python object. "
                "Leave checkpoint unset, or use another estimator."
            )
        self.parts[name] = leaves
        if time.monotonic() >= self._due:
            self.write()

    def resume(
        self, label: str, work: Callable[[Iterable[A]], Iterator[T]], items: Iterable[A]
    ) -> Iterator[T]:
        """`work(items)`, with no repeat of what was finished but for the first, as the template."""
        items = list(items)
        needed = [a for i, a in enumerate(items) if i == 0 or f"{label} {a}" not in self.parts]
        results, waiting, result = work(needed), set(needed), None
        for item in items:
            if item in waiting:
                self.keep(f"{label} {item}", result := next(results))
                yield result
            else:
                yield self.restore(f"{label} {item}", result)  # type: ignore[misc, arg-type]

    def write(self) -> None:
        if self.path is None or not is_main_process():
            return
        started = time.monotonic()
        arrays = {
            f"{name}/{i}": np.array(leaf, order="C")
            for name, leaves in self.parts.items()
            for i, leaf in enumerate(leaves)
        }
        metadata = {"format": _FORMAT, "fit": self._fingerprint, "sha256": digest("", arrays)}
        with replacing(self.path) as file:
            file.write(safetensors.numpy.save(arrays, metadata | self._named))
        self._due = time.monotonic() + _RESTING * (time.monotonic() - started)

    def _read(self, path: Path) -> None:
        with safetensors.safe_open(path, framework="numpy") as file:
            metadata = file.metadata()
            differing = [n for n, own in self._named.items() if metadata.get(n, own) != own]
            if differing or metadata.get("fit") != self._fingerprint:
                which = f" Its {differing[0]} differs." if differing else ""
                raise ValueError(
                    f"{path} is the checkpoint of a fit with another key, model, series, options "
                    f"or version of xmcjax.{which} {_MEND}"
                )
            arrays = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        if metadata.get("sha256") != digest("", arrays):
            raise ValueError(f"{path} is damaged: its checksum differs. {_MEND}")
        for key in sorted(arrays, key=lambda key: int(key.rpartition("/")[2])):
            self.parts.setdefault(key.rpartition("/")[0], []).append(arrays[key])


def check_place(path: str | os.PathLike) -> None:
    """Refuse a path that cannot be written, or that holds something other than a checkpoint."""
    if is_main_process():
        check_writable(path)
    if not Path(path).exists():
        return
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            metadata = file.metadata() or {}
    except safetensors.SafetensorError:
        metadata = {}
    if metadata.get("format") == "xmcjax":  # which must not be deleted, since it may hold draws
        raise ValueError(f"{path} holds a saved fit or chains. Give checkpoint= another path.")
    if metadata.get("format") != _FORMAT:
        raise ValueError(f"{path} exists, and is not a whole checkpoint. {_MEND}")


def _fingerprint(describing: Any) -> str:
    try:
        version = importlib.metadata.version("xmcjax")
    except importlib.metadata.PackageNotFoundError:
        version = ""
    state = hashlib.sha256(version.encode())
    for leaf in jax.tree.leaves(describing):
        is_array = isinstance(leaf, np.ndarray | jax.Array)
        state.update(f"{leaf.dtype}{leaf.shape}".encode() if is_array else repr(leaf).encode())
        state.update(np.asarray(leaf).tobytes() if is_array else b"")
    return state.hexdigest()

"""Fits in one safetensors file: arrays as tensors, and the structure as JSON. No code is stored."""

import dataclasses
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors
import safetensors.numpy

from xmcjax.io import schema
from xmcjax.io.schema import Part
from xmcjax.runtime.atomic import replacing
from xmcjax.runtime.devices import is_main_process
from xmcjax.runtime.digest import digest


def save(path: str | os.PathLike, fitted: Any) -> None:
    """Write a fit to one file. An existing file is replaced only by a complete new one.

    The draws in the file of `xj.sample_posterior(checkpoint=)` are never lost: they stay when that
    run's own checkpoint is saved there, and anything else is refused. Of several processes, only
    the first writes.

    Args:
        path: of the file.
        fitted: a sampler, a predictor, a likelihood, a result of `xj.filter`, or a posterior's
            checkpoint.

    Returns:
        Nothing.
    """
    if schema.name_of(type(fitted)) not in schema.FITS:
        *others, last = schema.FITS
        raise TypeError(
            f"xj.save(path, fitted) takes a fitted {', '.join(others)} or {last}; got "
            f"{type(fitted).__name__}."
        )
    overwrite(path, _keeping_draws(Path(path), fitted))


def overwrite(path: str | os.PathLike, fitted: Any) -> None:
    """As `save`, whatever the file held before."""
    if not is_main_process():
        return
    arrays: dict[str, np.ndarray] = {}
    structure = json.dumps(_encode(fitted, arrays))
    metadata = {
        "format": "xmcjax",
        "version": str(schema.FORMAT_VERSION),
        "structure": structure,
        "sha256": digest(structure, arrays),
    }
    with replacing(path) as file:
        file.write(safetensors.numpy.save(arrays, metadata))


def load(path: str | os.PathLike) -> Any:
    """Read a fit that `xj.save` wrote, in this version of xmcjax or an earlier one.

    Args:
        path: of the file.

    Returns:
        The sampler, predictor, likelihood, filter or checkpoint.
    """
    description = read_description(Path(path))
    try:
        return _build(description)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"{path} holds a part that this xmcjax does not know ({error}). Upgrade xmcjax."
        ) from None


def read_description(path: Path) -> Part:
    """What a file holds, checked and migrated to today's version, with no object built."""
    path.open("rb").close()  # a missing file gets Python's own error
    damaged = f"{path} is damaged, or was not written by xj.save"
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            metadata = file.metadata() or {}
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError) as error:
        raise ValueError(f"{damaged} ({error}). Restore it from a copy, or fit again.") from None
    if metadata.get("format") != "xmcjax":
        raise ValueError(f"{damaged}: it does not name the xmcjax format.")
    version = metadata.get("version", "")
    if not version.isdecimal() or int(version) < 1:
        raise ValueError(f"{damaged}: its format version is {version!r}.")
    if int(version) > schema.FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this xmcjax reads up to version "
            f"{schema.FORMAT_VERSION}. Upgrade xmcjax."
        )
    structure = metadata.get("structure", "")
    if metadata.get("sha256") != digest(structure, arrays):
        raise ValueError(f"{damaged}: its checksum differs. Restore it from a copy, or fit again.")
    try:
        description = _decode(json.loads(structure), arrays)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{damaged}: its structure cannot be read ({error}).") from None
    for later in range(int(version) + 1, schema.FORMAT_VERSION + 1):
        _migrate(description, schema.MIGRATIONS[later])
    return description


def _keeping_draws(path: Path, fitted: Any) -> Any:
    """What to write in order that any draws in the file stay."""
    try:
        held = read_description(path).fields if path.is_file() else {}
    except (ValueError, OSError):  # it is none of our files, or is damaged
        return fitted
    if held.get("draws") is None:
        return fitted
    if schema.name_of(type(fitted)) == "ChainCheckpoint":
        kept = _as_in_code("ChainCheckpoint", held)
        same_run = (fitted.digest, fitted.calls) == (kept["digest"], kept["calls"])
        if same_run and np.array_equal(fitted.states["position"], kept["states"]["position"]):
            return fitted.replace(draws=kept["draws"])
    raise FileExistsError(
        f"{path} holds the draws of a run of xj.sample_posterior, which saving this "
        f"{type(fitted).__name__} there would lose. Name another file, or delete that one first."
    )


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray | jax.Array):
        key = str(len(arrays))
        arrays[key] = np.array(value, order="C")
        return {"array": key}
    if type(value) in (tuple, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if hasattr(value, "get_level_values"):  # a pandas index
        levels = map(value.get_level_values, range(value.nlevels))
        return {"index": [_encode_level(level) for level in levels]}
    if (name := schema.name_of(type(value))) is None:
        raise TypeError(
            f"xj.save cannot store a {type(value).__name__} without pickle, which it does not use."
        )
    value = value.packed() if hasattr(value, "packed") else value
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {"class": name, "fields": _encode(_as_in_file(name, fields), arrays)["dict"]}


def _encode_level(level: Any) -> dict[str, Any]:
    name = None if level.name is None else str(level.name)
    return {"name": name, "dtype": str(level.dtype), "data": list(map(str, level))}


def _decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "index" in node:
        import pandas as pd

        levels = [pd.Index(**level) for level in node["index"]]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    if "dict" in node:
        return {key: _decode(item, arrays) for key, item in node["dict"].items()}
    return Part(node["class"], _decode({"dict": node["fields"]}, arrays))


def _migrate(value: Any, migration: Callable[[Part], None]) -> None:
    if isinstance(value, Part):
        _migrate(value.fields, migration)
        migration(value)
    elif isinstance(value, tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            _migrate(item, migration)


def _build(value: Any) -> Any:
    if isinstance(value, Part):
        return schema.class_named(value.name)(**_as_in_code(value.name, _build(value.fields)))
    if isinstance(value, tuple):
        return tuple(_build(item) for item in value)
    if isinstance(value, dict):
        return {key: _build(item) for key, item in value.items()}
    return value


def _as_in_code(place: str, value: Any) -> Any:
    """A class's fields, or a dict within them, under the code's names."""
    if not isinstance(value, dict):
        return value
    names = schema.FIELDS.get(place, {})
    return {names.get(key, key): _as_in_code(f"{place}.{key}", item) for key, item in value.items()}


def _as_in_file(place: str, value: Any) -> Any:
    """The inverse of `_as_in_code`."""
    if not isinstance(value, dict):
        return value
    names = {in_code: in_file for in_file, in_code in schema.FIELDS.get(place, {}).items()}
    renamed = {names.get(key, key): item for key, item in value.items()}
    return {key: _as_in_file(f"{place}.{key}", item) for key, item in renamed.items()}

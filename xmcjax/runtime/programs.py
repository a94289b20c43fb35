"""Freeing compiled programs before they exhaust the memory, or the memory maps, of a process."""

import collections
import time
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np

# JAX never frees a compiled program. Each takes megabytes, and dozens of the 65,530 memory maps
# that Linux allows a process, which dies when they run out.
_MAX_FORMS = 32
_forms: collections.Counter = collections.Counter()
_MAPS, _MAX_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_PAUSE = 2.0  # seconds between counts of the maps, which take milliseconds
_counted_at, _maps_kept, _has_compiled = -np.inf, 0, False


def _note_compilation(event: str, duration_secs: float, **_: Any) -> None:
    global _has_compiled
    _has_compiled |= event == "/jax/core/compile/backend_compile_duration"


jax.monitoring.register_event_duration_secs_listener(_note_compilation)


def count_form(kind: Hashable) -> None:
    """Note one more shape, length or function for a kind of model. Too many free all programs.

    A form counts only if the last one compiled something, as a resumed filter's lengths do not.
    """
    global _has_compiled
    _forms[kind] += _has_compiled
    _has_compiled = False
    if _forms[kind] > _MAX_FORMS:
        _forms.clear()
        jax.clear_caches()


def spare_maps(share: float = 0.5) -> None:
    """Free all programs once they hold this share of the memory maps that were left to them."""
    global _counted_at, _maps_kept
    if time.monotonic() - _counted_at < _PAUSE:
        return
    _counted_at = time.monotonic()
    try:
        count, most = count_maps(), int(_MAX_MAPS.read_text())
    except OSError:  # only Linux has these files
        return
    if count - _maps_kept > share * (most - _maps_kept):
        jax.clear_caches()
        _maps_kept = count_maps()


def count_maps() -> int:
    return _MAPS.read_bytes().count(b"\n")

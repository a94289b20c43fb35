"""The sampling itself: what is kept of each step, and the file from which a killed run resumes."""

import math
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from xmcjax.core.model import Model
from xmcjax.core.panels.stack import Stack
from xmcjax.core.shapes import state_spec
from xmcjax.io.saved import load, overwrite
from xmcjax.parameters.mcmc import convergence
from xmcjax.parameters.mcmc.chains import STRIDE, Chains
from xmcjax.parameters.mcmc.checkpoint import ChainCheckpoint
from xmcjax.parameters.mcmc.origin import Origin
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.progress import progress_bar

_WRITING_SHARE = 0.05  # of the time, at most
_NUM_STATS = 5  # the numbers that are kept beside each draw
_WARMUP_KEPT = 80  # the steps of each chain that the warm-up holds at once, at least


def require_room_for_chains(
    origin: Origin, model: Model, data: Any, num_samples: int, num_draws: Any
) -> None:
    """Refuse at once more chains or draws than memory holds."""
    num_series, num_steps = Stack.of(data).y.shape[:2]
    path = num_series * num_steps * state_spec(model, num_steps).size
    draw = sum(origin.model.values[name].size for name in origin.free) + _NUM_STATS
    # The draws are copied as they are joined, and a step holds a path for each of its particles.
    paths = STRIDE + (num_draws if isinstance(num_draws, int) else 1)
    require_memory(
        origin.num_chains * (3 * max(num_samples, _WARMUP_KEPT) * draw + paths * path),
        f"{origin.num_chains:,} chains of {num_samples:,} draws",
        "Lower num_chains" + (", num_draws" if num_draws else "") + " or num_samples.",
    )


def read_checkpoint(path: str | os.PathLike | None) -> ChainCheckpoint | None:
    """What this run left in the file before; None if it has yet to be written."""
    if path is None or not os.path.exists(path):
        return None
    if not isinstance(found := load(path), ChainCheckpoint):
        raise ValueError(f"{path} holds a {type(found).__name__}, not chains. Name another file.")
    return found


def require_sequel(path: Any, found: ChainCheckpoint, resumed: ChainCheckpoint) -> None:
    """Refuse a file whose chains did not go on from those of `resume=`."""
    began = found.calls - (len(found.draws["position"]) // STRIDE if found.draws else 0)
    if began != resumed.calls:
        raise ValueError(
            f"{path} holds a run that did not start where resume= ends. Name a new file; or drop "
            "resume=, and raise num_samples to draw on from the file."
        )


def record(
    chains: Chains,
    num_samples: int,
    max_samples: int,
    num_paths: int,
    done: dict[str, Any] | None,
    write: Callable[[dict[str, Any] | None], None] | None,
    progress: bool | None,
) -> dict[str, Any]:
    """Go on from what is `done` to `num_samples` steps. Arrays have the axes step, chain.

    Up to `max_samples`, the steps are doubled while the chains have not converged. Each chain keeps
    about its share of `num_paths` paths, if the kernel has any; `path_steps` lists their steps.
    """
    parts, count = [] if done is None else [done], 0 if done is None else len(done["position"])
    share, due = num_paths / len(chains.states.position), 0.0
    first_thinning = thinning = thinning_for(num_samples, share)
    if write is not None and done is None:
        write(None)  # the warm-up is worth keeping too
    while True:
        with progress_bar(num_samples, "Sampling", progress) as bar:
            bar.update(min(count, num_samples))
            while count < num_samples:
                parts.append(_stride(chains, count, thinning))
                bar.update(min(STRIDE, num_samples - count))
                count += STRIDE
                if write is not None and (time.perf_counter() >= due or count >= num_samples):
                    started, parts = time.perf_counter(), [_joined(parts)]
                    write(parts[0])
                    due = started + (time.perf_counter() - started) / _WRITING_SHARE
        whole, room = _joined(parts), max_samples // num_samples
        if room < 2 or not convergence.need_more(whole["position"][:num_samples], room):
            break
        num_samples *= 2
        thinning = thinning and thinning * (1 + (num_samples > thinning * share))
    steps, paths = whole.pop("path_steps"), whole.pop("path")
    wanted = steps < num_samples
    if thinning != first_thinning:  # the earlier steps kept paths more often
        wanted &= steps % thinning == 0
    kept = {"path_steps": steps[wanted], "path": None if paths is None else paths[wanted]}
    return jax.tree.map(lambda a: a[:num_samples], whole) | kept


def thinning_for(num_samples: int, share: float) -> int | None:
    """The steps between paths, of which each chain is to keep about `share`."""
    return math.ceil(num_samples / share) if share else None


def writer(path: Any, snapshot: Callable[[], ChainCheckpoint]) -> Callable | None:
    return None if path is None else lambda draws: overwrite(path, snapshot().replace(draws=draws))


def _stride(chains: Chains, first: int, thinning: int | None) -> dict[str, Any]:
    visited, info = chains.stride()
    steps = first + np.arange(STRIDE)
    here = np.flatnonzero(steps % thinning == 0) if thinning else np.zeros(0, int)
    stats = {
        "log_likelihood": visited.log_likelihood,
        "acceptance": info.acceptance,
        "outside": info.outside,
        "failed": np.isnan(info.log_likelihood),
        "log_weight": np.where(info.walked, np.nan, info.log_weight),
    }
    path = None if visited.path is None else visited.path[here]
    return {"position": visited.position, "stats": stats, "path": path, "path_steps": steps[here]}


def _joined(parts: list[dict[str, Any]]) -> dict[str, Any]:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

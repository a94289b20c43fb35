"""The blocks of a filter whose size is given: the user's, or those that a small pilot favours."""

import functools
import logging
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.errors import UnsupportedModelError, fail_check
from xmcjax.core.model import StateSpaceModel
from xmcjax.methods.particle.blocks import Groups, Partition
from xmcjax.methods.particle.forward import forward
from xmcjax.methods.particle.locality import (
    Locality,
    element_names,
    find_locality,
    may_split,
    term_groups_of,
)
from xmcjax.methods.particle.options import FilterOptions
from xmcjax.runtime.arrays import full_precision, is_tracing
from xmcjax.runtime.compiling import quick_jit

_PILOT_SHARE, _PILOT_PARTICLES, _KEPT = 1 / 16, (128, 4096), 4
# In the pilot: the share of effective particles below which independent blocks are looked for, and
# the number below which the whole filter would have too few as well.
_WASTEFUL, _COLLAPSED = 0.1, 2.5
MAX_COUPLING = 0.05  # to other blocks, beyond which their bias may show

_LOG = logging.getLogger("xmcjax")


class Localised(NamedTuple):
    """The `blocks`, which are None for one; and how they interact, if they were found here."""

    blocks: Partition | None = None
    locality: Locality | None = None

    @property
    def groups(self) -> Groups | None:
        return self.blocks and self.blocks.groups

    @property
    def is_approximate(self) -> bool:
        """Unless no link was seen between the blocks."""
        return bool(self.blocks and (not self.locality or self.locality.coupling(self.blocks)))

    def note(self, model: StateSpaceModel, num_steps: int) -> str:
        if self.blocks is None:
            return ""
        caveat = self.locality.caveat([self.blocks], model, num_steps) if self.locality else ""
        return f"They are drawn in {self.blocks.num_blocks} blocks{caveat}."

    def check(self) -> None:
        """Say if the blocks that were found interact enough to matter."""
        if self.blocks and self.locality and self.locality.coupling(self.blocks) > MAX_COUPLING:
            fail_check(
                f"The particles would collapse, so {self.blocks.num_blocks} blocks are resampled "
                "apart. They interact, so the results have a bias, which xj.smooth with no method "
                "measures. To accept it, set blocks= to those of xj.particle_filter's result."
            )


class _BlockTrial(NamedTuple):
    """A pilot filter. A step at which it fails counts first in its `score`."""

    score: tuple[int, float]
    ess: float  # the harmonic mean over the steps
    states: np.ndarray


def localise(
    model: StateSpaceModel,
    y: Any,
    options: FilterOptions,
    given: Any,
    only_if_collapsed: bool = False,
) -> Localised:
    """`given` is the checked option `blocks`. Under `jit` none can be found."""
    if given:
        if options.kind != "bootstrap":
            raise ValueError('Only the bootstrap filter has blocks. Leave kind at "bootstrap".')
        return Localised(given_blocks(given, model, y))
    if given is False or options.kind != "bootstrap" or is_tracing() or not may_split(model, y):
        return Localised()
    (key, size), trial = _pilot_settings(options), functools.partial(_trial, model, y, options)
    if (whole := trial(None)).ess > (_COLLAPSED if only_if_collapsed else _WASTEFUL * size):
        return Localised()
    locality = find_locality(key, model, whole.states)
    best = locality.independent if locality.independent.num_blocks > 1 else None
    if locality.sizes and (exact := whole if best is None else trial(best)).ess < _COLLAPSED:
        # Larger blocks have less bias and more noise, and the score of their forecasts weighs both.
        scores = [exact.score]
        for (blocks,) in map(locality.partitions, locality.sizes):
            scores.append(trial(blocks).score)
            best = blocks if scores[-1] == max(scores) else best
            if len(scores) > 2 and scores[-1] < scores[-2]:
                break
    _LOG.debug("The particles are resampled in %d blocks.", best.num_blocks if best else 1)
    return Localised(best, locality)


def collapses(model: StateSpaceModel, y: Any, options: FilterOptions) -> bool:
    """Whether a filter of the whole state would."""
    return _trial(model, y, options, None).ess <= _COLLAPSED


def pilot_states(model: Any, y: Any, options: FilterOptions, blocks: Partition) -> np.ndarray:
    """A few particles of each step, `(T, elements, N)`."""
    return _trial(model, y, options, blocks).states


def given_blocks(groups: Groups, model: StateSpaceModel, y: Any) -> Partition:
    """The user's groups, checked against the model."""
    size = len(names := element_names(model, len(y)))
    blocks = Partition.from_groups(groups, names, int(np.prod(y.shape[1:])))
    labels = blocks.labels
    if (parted := labels != labels[term_groups_of(model, len(y))]).any():
        law = "transition" if parted.argmax() < size else "observation"
        raise UnsupportedModelError(
            f"{type(model).__name__}.{law} has one density for values that `blocks` puts apart. "
            "Keep them in one block, or return a list of independent laws."
        )
    return blocks


def _trial(model: Any, y: Any, options: FilterOptions, blocks: Partition | None) -> _BlockTrial:
    key, size = _pilot_settings(options)
    increments, ess, states = jax.device_get(_pilot(key, model, y, size, blocks))
    sound = np.isfinite(increments)
    score = int(sound.sum()), float(increments[sound].sum())
    return _BlockTrial(score, 1 / np.mean(1 / np.where(sound, ess, 1)), states)


def _pilot_settings(options: FilterOptions) -> tuple[Array, int]:
    """Any key serves, and a fixed one keeps the choice independent of the filter's own run."""
    return jax.random.key(0), int(np.clip(_PILOT_SHARE * options.num_particles, *_PILOT_PARTICLES))


@quick_jit(3)
@full_precision
def _pilot(
    key: Array, model: StateSpaceModel, y: Array, size: int, blocks: Partition | None
) -> tuple:
    run = forward(
        key, model, y, FilterOptions(size, "bootstrap", "systematic", 1.0, 1), None, blocks
    )
    some = run.particles[:, jnp.arange(_KEPT) * size // _KEPT].reshape(len(y), _KEPT, -1)
    return run.log_increments, run.ess, some.swapaxes(1, 2)

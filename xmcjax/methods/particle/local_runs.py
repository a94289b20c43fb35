"""Particle smoothers that split the state into blocks where the whole would collapse.

Independent blocks cost no accuracy. Blocks that interact move from run to run, and grow while that
lowers their error. Their bias is taken to be proportional to the links that they cut, so it follows
from how far their paths lie from those of the smallest blocks.
"""

import dataclasses
import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from xmcjax.core.model import StateSpaceModel
from xmcjax.methods import accuracy
from xmcjax.methods.accuracy import Effort, PathSample
from xmcjax.methods.particle.blocks import Partition
from xmcjax.methods.particle.localising import given_blocks
from xmcjax.methods.particle.locality import Locality, find_locality, may_split
from xmcjax.methods.particle.runs import ParticleRuns
from xmcjax.runtime.noise import fold_in

_SPLIT_FROM = 0.045  # the error that is forecast for the whole, from which blocks are looked for
# What blocks that interact are hoped to reach. It stands for a forecast, which would take most of
# their work, and lets chains go first.
_HOPED_FOR = 0.06
_MAX_PARTITIONS, _PROBED_PATHS = 16, 8
_BLOCKS_PER_EFFORT = 8  # beyond which the work grows with their number, so that the error does not

_LOG = logging.getLogger("xmcjax")


class _Level(NamedTuple):
    """Runs in blocks of one size, and the share of the links that they cut."""

    runs: ParticleRuns
    sample: PathSample
    cut: float


@dataclasses.dataclass
class LocalRuns:
    """`ParticleRuns` in the user's `blocks`, or in those of least error."""

    key: Array
    model: StateSpaceModel
    y: Array
    by_ancestry: bool
    effort: Effort
    blocks: Any = None

    def __post_init__(self) -> None:
        self._given = given_blocks(self.blocks, self.model, self.y) if self.blocks else None
        self._runs = self._runs_in([self._given], 0)
        self._locality: Locality | None = None

    @property
    def failed_at(self) -> int | None:
        return self._runs.failed_at

    def pilot(self) -> PathSample:
        sample = self._runs.pilot()
        is_poor = self._runs.forecast()[1] > max(_SPLIT_FROM, self.effort.target)
        if (self._given or (self.blocks is None and is_poor)) and may_split(self.model, self.y):
            paths = np.asarray(accuracy.thinned(sample.paths, _PROBED_PATHS))
            self._locality = find_locality(fold_in(self.key, 1), self.model, paths)
            if not self._given and (apart := self._locality.independent).num_blocks > 1:
                self._runs = self._runs_in([apart], 2)
                sample = self._runs.pilot()
        return self._described(sample)

    def forecast(self) -> float:
        """The error that `finish` will reach."""
        error = self._runs.forecast()[1]
        return min(error, _HOPED_FOR) if self._may_cut() else error

    def finish(self) -> PathSample:
        if self._given and self._locality and (cut := self._locality.cut([self._given])):
            return self._with_bias(_Level(self._runs, self._runs.finish(), cut))
        if self._may_cut() and (exact := self._runs.forecast()[1]) > _HOPED_FOR:
            tried, best, error = self._best_level()
            if error < exact:
                self._runs = best.runs
                return self._with_bias(best._replace(sample=best.runs.finish()), tried)
        return self._described(self._runs.finish())

    def _may_cut(self) -> bool:
        return bool(not self._given and self._locality and self._locality.sizes)

    def _best_level(self) -> tuple[list[_Level], _Level, float]:
        """The levels that were tried, that of the least error, and its forecast."""
        assert self._locality is not None
        levels: list[_Level] = []
        for size in self._locality.sizes:
            levels.append(self._level(size))
            noises = [level.runs.forecast()[1] for level in levels]
            if len(levels) > 1 or size == self._locality.sizes[-1]:
                unit = self._unit_bias(levels)
                errors = np.hypot(noises, [unit * level.cut for level in levels])
                _LOG.debug("Blocks of %d cores: noise %s, in all %s", size, noises, errors)
                if errors.argmin() < len(levels) - 1 or unit * levels[-1].cut < noises[-1]:
                    break
        return levels, levels[errors.argmin()], float(errors.min())

    def _level(self, size: int) -> _Level:
        assert self._locality is not None
        partitions = self._locality.partitions(size, _MAX_PARTITIONS)
        runs = self._runs_in(partitions, 2 + size)
        return _Level(runs, runs.pilot(2 * accuracy.MIN_RUNS), self._locality.cut(partitions))

    def _unit_bias(self, levels: list[_Level]) -> float:
        """The bias of cutting every link, from the pair of levels that measures it best."""
        if len(levels) == 1 or levels[0].cut == levels[-1].cut:  # the whole is all that is coarser
            assert self._locality is not None
            whole = self._runs_in([self._locality.independent], 2)
            levels = [*levels, _Level(whole, whole.pilot(2 * accuracy.MIN_RUNS), 0.0)]
        finest = max(levels, key=lambda level: level.cut)

        def noise(level: _Level) -> float:
            own = (accuracy.without_noise(s.error, s.paths.shape[2]) for _, s, _ in (finest, level))
            return math.hypot(*own)

        others = [level for level in levels if level.cut < finest.cut]
        other = min(others, key=lambda level: noise(level) / (finest.cut - level.cut))
        if not math.isfinite(noise(other)):
            return math.inf
        gap = accuracy.distance(finest.sample.paths, other.sample.paths).mean
        return math.sqrt(max(gap**2 - noise(other) ** 2, 0)) / (finest.cut - other.cut)

    def _with_bias(self, level: _Level, tried: Sequence[_Level] = ()) -> PathSample:
        assert self._locality is not None
        if not tried and self._locality.sizes:  # the user's blocks, beside others
            tried = [self._level(1 if level.cut < 1 else self._locality.sizes[:2][-1])]
        levels = [other for other in tried if other.runs is not level.runs]
        bias = level.cut * self._unit_bias([*levels, level])
        return self._described(level.sample._replace(error=math.hypot(level.sample.error, bias)))

    def _runs_in(self, partitions: Sequence[Partition | None], number: int) -> ParticleRuns:
        count = partitions[0].num_blocks if partitions[0] else 1
        operations = self.effort.operations * max(count / _BLOCKS_PER_EFFORT, 1)
        effort = dataclasses.replace(self.effort, operations=operations)
        key = fold_in(self.key, number) if number else self.key
        return ParticleRuns(key, self.model, self.y, self.by_ancestry, effort, partitions)

    def _described(self, sample: PathSample) -> PathSample:
        partitions = [blocks for blocks in self._runs.partitions if blocks]
        if not partitions or self._locality is None:
            return sample
        count, moving = len(partitions[0].groups), " moving" * (len(partitions) > 1)
        caveat = self._locality.caveat(partitions, self.model, len(self.y))
        return sample._replace(source=f"{sample.source} in {count}{moving} blocks{caveat}")

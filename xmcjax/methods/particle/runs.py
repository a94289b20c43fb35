"""Paths from independent particle smoothers, whose disagreement measures their error."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.columns import as_columns
from xmcjax.core.errors import fail_check, warn
from xmcjax.core.model import StateSpaceModel
from xmcjax.core.shapes import state_spec
from xmcjax.core.simulate import NO_WEIGHT
from xmcjax.methods import accuracy
from xmcjax.methods.accuracy import MIN_RUNS, Effort, PathSample
from xmcjax.methods.particle.backward import sample_paths
from xmcjax.methods.particle.blocks import Partition
from xmcjax.methods.particle.forward import forward
from xmcjax.methods.particle.options import FilterOptions
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.batching import Each, map_batched
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.cost import count_operations
from xmcjax.runtime.noise import fold_in

_MCMC_STEPS = 2
_MIN_ESS = 2  # the error is a mean over the steps, so it hides one step at which the runs collapse
# The pilot has the fewest runs that can disagree, and leaves most of the work for later.
_PILOT_RUNS, _PILOT_PARTICLES, _PILOT_SHARE = 2, 2**15, 1 / 8
_MAX_RUNS = 256
_WIDE_PARTICLES = 2**18  # of the runs that an accelerator takes at once; about its threads
_FILTER_BIAS = 4  # times the filter's variance, since its neighbouring steps bias a smoother too
_GAIN_WORTH_ALL_WORK = 0.025  # the fall in error for which all the operations are worth spending
# Ancestry has no other method behind it, and only many runs diversify its early steps. So it may
# take this many times the operations, at as much less a price, to come down to this error.
_ANCESTRY_EXTRA_WORK, _ANCESTRY_TARGET = 32, 0.06
_FILLING_SHARE = 0.5  # of the work, for paths that are wanted beyond those that the mean needs


def check_particles(sample: PathSample, name: str) -> None:
    """Report particles to which the model `name` gave NaN, and a step at which all but one died."""
    if (failed := sample.num_failed).any():
        warn(
            f"{name} gives a NaN state or density for {failed.sum()} of the particles, first at "
            f"step {(failed > 0).argmax()}. {NO_WEIGHT} Check that its parameters are in range."
        )
    if sample.ess.min() < _MIN_ESS:
        fail_check(
            f"The particle weights have collapsed at step {sample.ess.argmin()}: each run is worth "
            f"{sample.ess.min():.1f} particles, so the draws near that step are unreliable. Check "
            "that value of y and the model's parameters, or narrow the initial law."
        )


class Size(NamedTuple):
    particles: int
    runs: int


@dataclasses.dataclass
class ParticleRuns:
    """Particle smoothers that size themselves: a `pilot`, a `forecast` from it, and a `finish`.

    `by_ancestry` needs no transition density, and gives paths that the model simulated. The runs
    take the `partitions` into blocks in turn.
    """

    key: Array
    model: StateSpaceModel
    y: Array
    by_ancestry: bool
    effort: Effort
    partitions: Sequence[Partition | None] = (None,)

    def __post_init__(self) -> None:
        state = state_spec(self.model, len(self.y))
        # Two runs at once, each with its particles, their ancestors, their weights and a copy.
        room = self.effort.memory / (2 * len(self.y) * (state.size + 3) * float_dtype().itemsize)
        self._most = _power_of_two(np.clip(room, 256, 2**20))
        size = min(_PILOT_PARTICLES, self._most)
        program = _run.trace(self.key, *self._arguments(size), self.partitions[0])
        cost = count_operations(program.jaxpr) / size
        self._affordable = self.effort.operations / cost  # particles, over all runs
        self._pilot_size = min(
            size,
            _power_of_two(max(self._affordable * _PILOT_SHARE / _PILOT_RUNS, 256)),
        )
        self._runs: dict[int, list[tuple]] = {}
        self.failed_at: int | None = None

    def pilot(self, num_runs: int = _PILOT_RUNS) -> PathSample:
        return self._sample(Size(self._pilot_size, num_runs))

    def forecast(self) -> tuple[Size, float]:
        """The size that best trades error against work, and its error."""
        (own, biases), options = self._variances(self._pilot_size), []
        limit = self._affordable * (_ANCESTRY_EXTRA_WORK if self.by_ancestry else 1)
        known = len(self._runs[self._pilot_size])
        for power in range(int(math.log2(self._most / self._pilot_size)) + 1):
            size = self._pilot_size << power
            most = min(int(limit / size) // 2 * 2, _MAX_RUNS)
            if power and most < MIN_RUNS:
                break
            for runs in range(MIN_RUNS, max(most, MIN_RUNS) + 1, 2):
                error = accuracy.error_of_runs(
                    own / 2**power,
                    biases / 2**power,
                    known,
                    runs,
                    min(runs * self._draws(size), self.effort.num_paths),
                )
                # Another size must be compiled, and discards the pilot.
                cost = size * runs / self._affordable + bool(power) / 8
                enough = self.effort.target
                if self.by_ancestry and cost > 1:
                    cost = 1 + (cost - 1) / _ANCESTRY_EXTRA_WORK
                    enough = max(enough, _ANCESTRY_TARGET)
                loss = max(error, enough) + _GAIN_WORTH_ALL_WORK * cost
                options.append((loss, Size(size, runs), error))
        return min(options)[1:]

    def finish(self) -> PathSample:
        size = self.forecast()[0]
        if size.particles == self._pilot_size:  # more runs forecast better than the pilot did
            self._sample(Size(size.particles, MIN_RUNS))
            size = self.forecast()[0]
        # A fit gains from more paths than the mean needs, so cheap runs fill them up.
        filling = -(-self.effort.num_paths // self._draws(size.particles))
        cheap = int(_FILLING_SHARE * self._affordable / size.particles) // 2 * 2
        return self._sample(size._replace(runs=max(size.runs, min(filling, cheap))))

    def _draws(self, size: int) -> int:
        useful = min(size // 4, self.effort.num_paths // MIN_RUNS)
        return max(useful, -(-self.effort.min_paths // MIN_RUNS), 32)

    def _arguments(self, size: int) -> tuple:
        return self.model, self.y, size, self._draws(size), self.by_ancestry

    def _new_runs(self, size: int, numbers: list[int]) -> Iterator[tuple]:
        if not numbers:
            return iter(())
        keys = [fold_in(fold_in(self.key, size), i) for i in numbers]
        held = size * len(self.y) * (2 * state_spec(self.model, len(self.y)).size + 3)
        given, width = self._arguments(size), min(max(_WIDE_PARTICLES // size, 2), _MAX_RUNS)
        each = [self.partitions[i % len(self.partitions)] for i in numbers]
        blocks = each[0] and Each(jax.tree.map(lambda *parts: np.stack(parts), *each))
        return map_batched(
            _run,
            Each(keys),
            *given,
            blocks,
            static=(3, 4, 5),
            numbers=held,
            fetch=False,
            width=width,
        )

    def _sample(self, size: Size) -> PathSample:
        done, checkpoint = self._runs.setdefault(size.particles, []), self.effort.checkpoint
        kept = min(self._draws(size.particles), -(-self.effort.num_paths // size.runs))
        label = checkpoint and f"particles {size.particles} {jax.random.key_data(self.key)}"
        numbers = range(len(done), size.runs)
        saved = {i: checkpoint and checkpoint.restore(f"{label} {i}", (0,) * 6) for i in numbers}
        new = self._new_runs(size.particles, [i for i in numbers if not saved[i]])
        for i in numbers:
            if saved[i]:
                result = (*saved[i], np.full(len(self.y), np.inf))  # a checkpoint holds no ESS
            else:
                paths, *rest = next(new)
                result = (paths if paths.shape[2] == kept else _first([paths], kept), *rest)
            if checkpoint:
                checkpoint.keep(f"{label} {i}", result[:6])
            done.append(result)
            self.effort.advance(size.particles / self._affordable)
        fetched = jax.device_get([done[i][1:] for i in numbers])  # all but the paths, at once
        done[numbers.start :] = [
            (done[i][0], *rest) for i, rest in zip(numbers, fetched, strict=True)
        ]
        failures = [int(run[3]) for run in done if run[3] >= 0]
        self.failed_at = max(failures) if 2 * len(failures) >= len(done) else None
        sound = [run for run in done if run[3] < 0] or done
        paths = _first([run[0] for run in sound], kept)
        variances, biases = self._variances(size.particles)
        how = "the ancestry of" if self.by_ancestry else "backward sampling from"
        source = f"{how} {len(sound)} × {size.particles:,} particles"
        error = (
            accuracy.error_of_runs(variances, biases, len(sound), len(sound), paths.shape[2])
            if self.failed_at is None
            else np.inf
        )
        failed = np.sum([run[4] for run in sound], axis=0)
        ess = np.mean([run[6] for run in sound], axis=0)
        return PathSample(
            paths, error, source, int(variances.sum(axis=1).argmax()), len(sound), failed, ess
        )

    def _variances(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Of one run's mean, over the posterior variance, less the noise of its own draws; and the
        part of that which goes with a bias.

        Paths that merely share their ancestors are noisy, but biased only as far as the filter is.
        """
        sound = [(*run[1:3], run[5]) for run in self._runs[size] if run[3] < 0]
        if len(sound) < 2:
            return (np.full((len(self.y), 1), 100.0),) * 2
        means, within, filtered = (np.asarray(a, np.float64) for a in zip(*sound, strict=True))
        own = accuracy.variances_of_runs(means, within, self._draws(size))
        if not self.by_ancestry:
            return own, own
        of_filter = filtered.var(axis=0, ddof=1) / accuracy.posterior_variances(means, within)
        return own, np.minimum(own, _FILTER_BIAS * of_filter)


def _power_of_two(size: float) -> int:
    return 2 ** int(math.log2(size))


@quick_jit(1)
def _first(runs: list[Array], count: int) -> Array:
    """So many paths of each run, side by side."""
    return jnp.concatenate([paths[..., :count] for paths in runs], axis=2)


@quick_jit(3, 4, 5)
@full_precision
def _run(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    size: int,
    num_draws: int,
    by_ancestry: bool,
    blocks: Partition | None,
) -> tuple[Array, ...]:
    """Paths, their means and variances, the first step at which the filter failed or −1, how
    many particles became NaN at each step, and the filter's means and ESS."""
    forward_key, key = jax.random.split(key)
    options = FilterOptions(size, "bootstrap", "systematic", 0.5, 1)
    run = forward(forward_key, model, y, options, None, blocks)
    states = sample_paths(key, model, run, num_draws, blocks, 0 if by_ancestry else _MCMC_STEPS)[0]
    paths = as_columns(states.swapaxes(0, 1))
    centred = paths - paths[..., :1]
    failed = ~jnp.isfinite(run.log_increments) | ~jnp.isfinite(paths).all(axis=(1, 2))
    moments = paths[..., 0] + centred.mean(axis=2), centred.var(axis=2)
    failed_at = jnp.where(failed.any(), failed.argmax(), -1)
    return paths, *moments, failed_at, run.num_failed, run.mean, run.ess

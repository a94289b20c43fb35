"""Paths from independent particle smoothers, whose disagreement measures their error."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.columns import as_columns
from xmcjax.core.model import StateSpaceModel
from xmcjax.core.shapes import state_spec
from xmcjax.learning.training import map_on_cores
from xmcjax.methods.accuracy import Effort, Sample
from xmcjax.methods.particle.backward import sample_ancestry, sample_mcmc
from xmcjax.methods.particle.forward import forward
from xmcjax.methods.particle.options import Options
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.cost import count_operations
from xmcjax.xmc import defaults

_MCMC_STEPS = 2


class Size(NamedTuple):
    particles: int
    runs: int


@dataclasses.dataclass
class Particles:
    """Runs of one model. `by_ancestry` needs no transition density, and gives true paths."""

    key: Array
    model: StateSpaceModel
    y: Array
    by_ancestry: bool
    effort: Effort

    def __post_init__(self) -> None:
        state = state_spec(self.model, len(self.y))
        # Two runs at once, each with its particles, their ancestors, their weights and a copy.
        room = self.effort.memory / (2 * len(self.y) * (state.size + 3) * float_dtype().itemsize)
        self._most = _power_of_two(np.clip(room, 256, 2**20))
        size = min(defaults.TRIAL_PARTICLES, self._most)
        cost = count_operations(_run.trace(*self._arguments(size, 0)).jaxpr) / size
        self._affordable = self.effort.operations / cost  # particles, over all runs
        self._pilot_size = min(
            size,
            _power_of_two(max(self._affordable * defaults.TRIAL_SHARE / defaults.TRIAL_RUNS, 256)),
        )
        self._runs: dict[int, list[tuple]] = {}
        self.failed_at: int | None = None

    def pilot(self) -> Sample:
        return self._sample(Size(self._pilot_size, defaults.TRIAL_RUNS))

    def forecast(self) -> tuple[Size, float]:
        """The size that best trades error against work, and its error."""
        (own, biases), options = self._variances(self._pilot_size), []
        limit = self._affordable * (defaults.OVERTIME if self.by_ancestry else 1)
        known = len(self._runs[self._pilot_size])
        for power in range(int(math.log2(self._most / self._pilot_size)) + 1):
            size = self._pilot_size << power
            most = min(int(limit / size) // 2 * 2, defaults.MOST_RUNS)
            if power and most < defaults.LEAST_RUNS:
                break
            for runs in range(defaults.LEAST_RUNS, max(most, defaults.LEAST_RUNS) + 1, 2):
                error = _error(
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
                    cost = 1 + (cost - 1) / defaults.OVERTIME
                    enough = max(enough, defaults.OVERTIME_ERROR)
                loss = max(error, enough) + defaults.WORTH_ALL_WORK * cost
                options.append((loss, Size(size, runs), error))
        return min(options)[1:]

    def finish(self) -> Sample:
        size = self.forecast()[0]
        if size.particles == self._pilot_size:  # more runs forecast better than the pilot did
            self._sample(Size(size.particles, defaults.LEAST_RUNS))
            size = self.forecast()[0]
        # The conditionals gain from more paths than the mean needs, so cheap runs fill them up.
        filling = -(-self.effort.num_paths // self._draws(size.particles))
        cheap = int(defaults.FILLING_SHARE * self._affordable / size.particles) // 2 * 2
        return self._sample(size._replace(runs=max(size.runs, min(filling, cheap))))

    def _draws(self, size: int) -> int:
        return max(min(size // 4, self.effort.num_paths // defaults.LEAST_RUNS), 32)

    def _arguments(self, size: int, i: int) -> tuple:
        key = jax.random.fold_in(jax.random.fold_in(self.key, size), i)
        return key, self.model, self.y, size, self._draws(size), self.by_ancestry

    def _sample(self, size: Size) -> Sample:
        done, checkpoint = self._runs.setdefault(size.particles, []), self.effort.checkpoint
        kept = min(self._draws(size.particles), -(-self.effort.num_paths // size.runs))

        def run(i: int) -> tuple:
            restored = checkpoint.restore(f"{label} {i}", (0,) * 6)
            if restored is not None:
                return restored
            paths, *rest = map(np.asarray, _run(*self._arguments(size.particles, i)))
            return paths[..., :kept].copy(), *rest

        label = f"particles {size.particles} {np.asarray(jax.random.key_data(self.key))}"
        numbers = range(len(done), size.runs)
        for i, result in zip(numbers, map_on_cores(run, numbers), strict=True):
            checkpoint.keep(f"{label} {i}", result)
            done.append(result)
            self.effort.advance(size.particles / self._affordable)
        failures = [int(run[3]) for run in done if run[3] >= 0]
        self.failed_at = max(failures) if 2 * len(failures) >= len(done) else None
        sound = [run for run in done if run[3] < 0] or done
        paths = np.concatenate([run[0][..., :kept] for run in sound], axis=2)
        variances, biases = self._variances(size.particles)
        how = "the ancestry of" if self.by_ancestry else "backward sampling from"
        source = f"{how} {len(sound)} × {size.particles:,} particles"
        error = (
            _error(variances, biases, len(sound), len(sound), paths.shape[2])
            if self.failed_at is None
            else np.inf
        )
        failed = np.sum([run[4] for run in sound], axis=0)
        return Sample(paths, error, source, int(variances.sum(axis=1).argmax()), failed)

    def _variances(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Of one run's mean, over the posterior variance, less the noise of its own draws; and the
        part of that which goes with a bias.

        Paths that merely share their ancestors are noisy, but biased only as far as the filter is.
        """
        sound = [(*run[1:3], run[5]) for run in self._runs[size] if run[3] < 0]
        if len(sound) < 2:
            return (np.full((len(self.y), 1), 100.0),) * 2
        means, within, filtered = (np.asarray(a, np.float64) for a in zip(*sound, strict=True))
        between, within = means.var(axis=0, ddof=1), within.mean(axis=0)
        rounding = (4 * np.finfo(float_dtype()).eps * means[0]) ** 2
        if not (varies := between + within > rounding).any():
            return (np.zeros_like(between),) * 2
        # Runs that each kept one path still span the posterior, if their filters were sound.
        total = np.where(varies, within + between / 2, 1.0)
        own = np.where(varies, between / total - 1 / self._draws(size), 0.0) / varies.mean()
        if not self.by_ancestry:
            return own, own
        return own, np.minimum(own, defaults.FILTER_BIAS * filtered.var(axis=0, ddof=1) / total)


def _error(
    variances: np.ndarray, biases: np.ndarray, known: int, num_runs: int, num_paths: int
) -> float:
    """Of so many runs, from the `variances` that `known` runs show."""
    noise = max(variances.mean(), 0) / num_runs + 1 / num_paths
    squares = np.mean(np.maximum(biases, 0) ** 2) * (known - 1) / (known + 1)
    return float(np.sqrt(noise + defaults.RUN_BIAS**2 * squares))


def _power_of_two(size: float) -> int:
    return 2 ** int(math.log2(size))


@quick_jit(3, 4, 5)
@full_precision
def _run(
    key: Array, model: StateSpaceModel, y: Array, size: int, num_draws: int, by_ancestry: bool
) -> tuple[Array, ...]:
    """Paths, their means and variances, the first step at which the filter failed or −1, how
    many particles became NaN at each step, and the filter's means."""
    forward_key, key = jax.random.split(key)
    run = forward(forward_key, model, y, Options(size, "bootstrap", "systematic", 0.5, 1))
    if by_ancestry:
        states = sample_ancestry(key, run, num_draws).states
    else:
        states = sample_mcmc(key, model, run, num_draws, _MCMC_STEPS)[0]
    paths = as_columns(states.swapaxes(0, 1))
    centred = paths - paths[..., :1]
    failed = ~jnp.isfinite(run.log_increments) | ~jnp.isfinite(paths).all(axis=(1, 2))
    moments = paths[..., 0] + centred.mean(axis=2), centred.var(axis=2)
    return paths, *moments, jnp.where(failed.any(), failed.argmax(), -1), run.num_failed, run.mean

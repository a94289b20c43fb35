"""How an ensemble chooses the options that it was not given: by its score for forecasts of y.

It changes one option at a time, and runs the filter again with the same random numbers.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.columns import draw_columns, draw_first
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import StateSpaceModel, draw_transition
from xmcjax.core.shapes import state_spec
from xmcjax.core.simulate import simulate_paths
from xmcjax.methods.ensemble.forward import EnsembleRun, Remedies
from xmcjax.methods.ensemble.health import failed_at, lost_track_at
from xmcjax.methods.ensemble.inflation import Inflation
from xmcjax.methods.ensemble.limits import Limits
from xmcjax.methods.ensemble.settings import (
    DEFAULT_MEMBERS,
    MAX_DENSE,
    MEMBERS_PER_COLUMN,
    EnsembleSettings,
    Purpose,
)
from xmcjax.methods.ensemble.tapers import Widths
from xmcjax.methods.structure import find_structure
from xmcjax.runtime.arrays import full_precision, is_tracing
from xmcjax.runtime.capacity import default_effort
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.devices import Devices
from xmcjax.runtime.noise import fold_in

_FACTORS = 1.0, 1.01, 1.02, 1.04, 1.07, 1.12, 1.2, 1.35
_FIRST_FACTOR = 1.04  # where the members are fewer than the elements
_ITERATIONS = 3
_SMALL = 8  # elements and columns, up to which the plain filter is tried first, and may suffice
_MANY = 10  # members for each element, from which sampling error calls for no localisation
# Of a run without localisation, beyond which it has fewer members. A transition without noise
# keeps them in few directions, so fewer serve.
_OPERATIONS, _NOISELESS_OPERATIONS, _MAX_NOISELESS = 8e10, 1e10, 1024
_FEWEST, _FEW, _MEMBER_NUMBERS = 32, 128, 2**19  # `_FEW`, unless they would hold more numbers
_MAX_GLOBAL = 4096  # elements and columns together, beyond which only tapers are tried
_TRIAL_NUMBERS, _LEAST_STEPS = 2**24, 40  # members' numbers and observed steps, in a serial trial
_LEAST_GAIN, _SIGNIFICANT = 3e-4, 2.0  # in log density for each value of y, and in standard errors
_PROBES, _SPIN_UP = 16, 64  # states at which the structure is sought, and steps before them
_NOISE_PROBES, _MAX_NEIGHBOURS = 64, 32


class EnsembleRequest(NamedTuple):
    """The options of `xj.Ensemble`, with None for those that are to be chosen."""

    num_members: int | None
    inflation: Any
    localisation: np.ndarray | bool | None
    linear: bool | None
    iterations: int | None
    devices: Devices

    def plain(self, y: Array) -> EnsembleSettings:
        """Settings by a fixed rule, which needs no trial."""
        size, passes = self.num_members or DEFAULT_MEMBERS, self.iterations or 1
        tapers: Any = self.localisation if isinstance(self.localisation, np.ndarray) else None
        weighs = self.may_weigh(y) if self.linear is None else not self.linear
        remedies = Remedies(1.0 if self.inflation is None else 1.0 * self.inflation, tapers)
        return EnsembleSettings(size, not weighs, passes, remedies, self.devices)

    def is_complete(self, smooths: bool) -> bool:
        """Whether nothing is left to choose, nor to find for a localised backward pass."""
        if self.num_members is None or self.inflation is None:
            return False
        if self.linear is False:
            return True
        tapered = isinstance(self.localisation, np.ndarray) and not smooths
        linear = self.linear or tapered or (self.iterations or 1) > 1
        return bool(linear and self.iterations and (tapered or self.localisation is False))

    def may_weigh(self, y: Array) -> bool:
        """Whether the weighted update is allowed, and has enough members."""
        many = (self.num_members or DEFAULT_MEMBERS) >= MEMBERS_PER_COLUMN * y[0].size
        untapered = self.localisation is None or self.localisation is False
        return many and untapered and not self.linear and (self.iterations or 1) == 1


def tuned_run(
    key: Array, request: EnsembleRequest, model: StateSpaceModel, y: Array, purpose: Purpose
) -> tuple[EnsembleSettings, EnsembleRun]:
    """The best settings, and their run."""
    if is_tracing():
        return _traced_run(key, request, model, y, purpose)
    if request.is_complete(purpose == "smooth"):
        return (plain := request.plain(y)), plain.run(key, model, y, purpose)
    search = _EnsembleSearch(key, request, model, y, purpose)
    choice = search.choose()
    settings, run = search.settings(choice, purpose == "smooth"), search.finished.get(choice)
    if run is None or (purpose == "smooth" and settings.remedies.neighbours is not None):
        search.finished.clear()
        run = settings.run(search.key, model, y, purpose)
    return settings, run


def tune(
    key: Array, request: EnsembleRequest, model: StateSpaceModel, y: Array, smooths: bool
) -> EnsembleSettings:
    """The best settings alone."""
    if is_tracing() or request.is_complete(smooths):
        return _untuned(request, y)
    search = _EnsembleSearch(key, request, model, y, "score")
    return search.settings(search.choose(), smooths)


def _untuned(request: EnsembleRequest, y: Array) -> EnsembleSettings:
    if request.localisation is True:
        raise UnsupportedModelError(
            "Tapers cannot be found under jit or vmap. Find them outside, by "
            "xj.Ensemble(localisation=True).tune(key, model, y), and pass the result as method=."
        )
    return request.plain(y)


def _traced_run(
    key: Array, request: EnsembleRequest, model: StateSpaceModel, y: Array, purpose: Purpose
) -> tuple[Any, EnsembleRun]:
    """A search needs the host. But where either update may be the better one, both can run."""
    plain = _untuned(request, y)
    if plain.linear or request.linear is not None or _is_small(model, y):
        return plain, plain.run(key, model, y, purpose)
    plain = dataclasses.replace(
        plain, remedies=plain.remedies._replace(chosen=Inflation(1.0, False))
    )
    weighted = plain.run(key, model, y, purpose)
    linear = dataclasses.replace(plain, linear=True).run(key, model, y, purpose)
    least, greatest, whole = linear.limits
    linear = linear._replace(limits=Limits(least - jnp.inf, greatest + jnp.inf, whole & False))
    better = jnp.isfinite(linear.variance).all() & ~_is_limited(weighted)
    better &= jnp.nansum(linear.score - weighted.score) > 0  # type: ignore[operator]
    return None, jax.tree.map(lambda a, b: jnp.where(better, a, b), linear, weighted)


class _Candidate(NamedTuple):
    num_members: int
    linear: bool
    width: int | None = None  # of the tapers that are found
    factor: float = 1.0
    adaptive: bool = False
    iterations: int = 1


class _Verdict(NamedTuple):
    scores: np.ndarray  # of the observed steps after a burn-in; −inf if the members exploded
    is_lost: bool
    is_calibrated: bool
    is_limited: bool


class _EnsembleSearch:
    """The trials for one series. `finished` holds the best run so far, if it serves the purpose."""

    def __init__(
        self,
        key: Array,
        request: EnsembleRequest,
        model: StateSpaceModel,
        y: Array,
        purpose: Purpose,
    ) -> None:
        # If the same key had simulated y, the truth would be a member, and would win any trial.
        self.key = fold_in(key, 2**30)
        self.request, self.model, self.y = request, model, np.asarray(y)
        self.plain, self.size = request.plain(y), state_spec(model, len(y)).size
        self.rows = self.size + y[0].size
        self.observed = np.flatnonzero(~np.isnan(self.y).reshape(len(y), -1).all(axis=1))
        self.length = int(self.observed.max(initial=0)) + 1  # padding after it decides nothing
        self.purpose: Purpose = "score" if purpose == "smooth" and self.size > _SMALL else purpose
        self.serves = self.purpose == purpose
        self.outcomes: dict[_Candidate, _Verdict] = {}
        self.finished: dict[_Candidate, EnsembleRun] = {}
        self.tapers = functools.lru_cache(2)(self._tapers)
        self.steps = len(y)
        if self.rows > MAX_DENSE and len(self.observed) > _LEAST_STEPS:
            count = max(_TRIAL_NUMBERS // (self.size * self._num_members()), _LEAST_STEPS)
            if 2 * count <= len(self.observed):
                self.steps = int(self.observed[count])

    def choose(self) -> _Candidate:
        request, plain = self.request, self.plain
        weighted = _Candidate(plain.num_members, False)
        if not len(self.observed):
            return self._start(self._num_members()) if plain.linear else weighted
        if plain.linear:
            return self._best_linear()
        if request.linear is False:
            return self._best_weighted(weighted)
        # Without noise in the transition, resampling in many dimensions loses members for good.
        if not _is_small(self.model, self.y) and not self.has_noise:
            linear = self._best_linear()
            if not self.outcome(linear).is_lost:
                return linear
        weighted = self._best_weighted(weighted)
        outcome = self.outcome(weighted)
        if self._suffices(weighted) or (outcome.is_limited and not outcome.is_lost):
            return weighted
        return self._better(self._best_linear(), weighted, clearly=True)

    def _best_weighted(self, best: _Candidate) -> _Candidate:
        if self.request.inflation is not None or self._suffices(best):
            return best
        return self._confirmed(self._climb(best, "factor", _FACTORS[:4]))

    def _best_linear(self) -> _Candidate:
        size = self._num_members()
        best = self._improved(self._start(size))
        # More members are the last resort, as where nothing in a large model is local.
        while self.request.num_members is None and self.outcome(best).is_lost:
            if (size := 4 * size) > min(
                DEFAULT_MEMBERS, _MANY * self.size
            ) or self.rows > _MAX_GLOBAL:
                break
            if (larger := self._better(self._improved(self._start(size)), best, True)) == best:
                break
            best = larger
        return self._confirmed(best)

    def _start(self, size: int) -> _Candidate:
        request, few = self.request, size < self.size
        start = _Candidate(size, True, iterations=self.plain.iterations)
        if request.localisation is True or (request.localisation is None and few):
            start = start._replace(width=self.widths.covering(size / 2))
        if request.inflation is None and few:
            start = start._replace(factor=_FIRST_FACTOR, adaptive=True)
        return start

    def _improved(self, best: _Candidate) -> _Candidate:
        request = self.request
        inflates = request.inflation is None
        localises = request.localisation is True or (
            request.localisation is None and best.num_members < _MANY * self.size and self.size > 1
        )
        iterates = request.iterations is None and self.steps == len(self.y)
        if not (inflates or localises or iterates) or self._suffices(best):
            return best
        for _ in range(3):
            if inflates and self.outcome(best).is_lost:
                best = self._better(best._replace(adaptive=True), best)
            if inflates:
                best = self._climb(best, "factor", _FACTORS)
            before, best = best, self._best_width(best) if localises else best
            if best == before:
                break
        # A short trial cannot show the rare losses that adapting prevents.
        if inflates and self.steps == len(self.y):
            best = self._better(best._replace(adaptive=not best.adaptive), best, not best.adaptive)
        if iterates and self.rows <= MAX_DENSE and not self.has_noise:
            best = self._better(best._replace(iterations=_ITERATIONS), best, clearly=True)
        return best

    def _best_width(self, best: _Candidate) -> _Candidate:
        none = [None] * (self.request.localisation is None and self.rows <= _MAX_GLOBAL)
        if best.width is None:
            tapered = best._replace(
                width=self.widths.covering(min(best.num_members, self.size) / 2)
            )
            if (best := self._better(tapered, best)).width is None:
                return best
        # The widths are made only as the climb reaches them, since each takes time and memory.
        while self.widths.has((width := best.width or 0) + 1):
            if (best := self._better(best._replace(width=width + 1), best)).width == width:
                break
        else:
            if none and (best := self._better(best._replace(width=None), best)).width is None:
                return best
        return self._climb(best, "width", range((best.width or 0) + 1))

    def _climb(self, best: _Candidate, option: str, values: Sequence) -> _Candidate:
        """Go up through the values while that helps, or y is lost; and else down."""
        first = values.index(getattr(best, option))
        for others in (values[first + 1 :], values[:first][::-1]):
            for value in others:
                plain = option == "factor" and best.factor == 1
                best = self._better(trial := best._replace(**{option: value}), best, plain)
                if best != trial and not self.outcome(best).is_lost:
                    break
            if getattr(best, option) != values[first]:
                break
        return best

    def _better(self, trial: _Candidate, best: _Candidate, clearly: bool = False) -> _Candidate:
        if _beats(self.outcome(best).scores, self.outcome(trial).scores, clearly):
            best = trial
        self.finished = {c: run for c, run in self.finished.items() if c == best}
        return best

    def _suffices(self, plain: _Candidate) -> bool:
        """So many members in so few dimensions need no help if their forecasts are calibrated."""
        many = plain.num_members >= MEMBERS_PER_COLUMN * max(self.size, self.y[0].size)
        return many and _is_small(self.model, self.y) and self.outcome(plain).is_calibrated

    def _confirmed(self, best: _Candidate) -> _Candidate:
        """Without an inflation that makes up for a misfit of the model, and not of the ensemble.

        With many members it must therefore help on a series that the model itself simulates.
        """
        plain = best._replace(factor=1.0, adaptive=False)
        if best == plain or best.num_members < _MANY * self.size:
            return best
        if self.outcome(plain).is_lost and not self.has_noise:
            return best  # nothing else could bring members back to y
        y = self.y[: self.steps]
        own = np.asarray(_simulate(fold_in(self.key, 1), self.model, len(y)), y.dtype)
        own = np.where(np.isnan(y) | ~np.isfinite(own), np.nan, own)
        without, within = (self._judged(self._run(c, own)).scores for c in (plain, best))
        # Where y is not lost and there is noise, inflation needs a clear case.
        clearly = self.has_noise and not self.outcome(plain).is_lost
        return best if _beats(without, within, clearly) else plain

    def outcome(self, candidate: _Candidate) -> _Verdict:
        if candidate not in self.outcomes:
            run = self._run(candidate, self.y[: self.steps])
            self.outcomes[candidate] = self._judged(run)
            if self.serves and self.steps == len(self.y):
                self.finished[candidate] = run
        return self.outcomes[candidate]

    def _run(self, candidate: _Candidate, y: Any) -> EnsembleRun:
        purpose = self.purpose if len(y) == len(self.y) else "score"
        return self.settings(candidate).run(self.key, self.model, y, purpose)

    def _judged(self, run: EnsembleRun) -> _Verdict:
        steps = self.observed[self.observed < self.steps]
        count = np.isfinite(self.y[: self.steps]).sum()
        limited = bool(_is_limited(run._replace(limits=jax.device_get(run.limits))))
        # The first steps say more about the start than about the settings.
        scored = steps[len(steps) // (5 if self.steps == len(self.y) else 2) :]
        if (failed := failed_at(run)) is not None and failed < self.length:
            return _Verdict(np.full(len(scored), -np.inf), True, False, limited)
        surprise, scores = jax.device_get((run.signs.surprise, run.score))
        calibrated = surprise[steps].mean() < 1 + 3 * math.sqrt(2 / count)
        lost = lost_track_at(run, scored[0]) is not None
        return _Verdict(scores[scored].astype(float), lost, calibrated and not lost, limited)

    def settings(self, candidate: _Candidate, smooths: bool = False) -> EnsembleSettings:
        size, linear, width, factor, adaptive, iterations = candidate
        remedies = self.plain.remedies._replace(chosen=Inflation(factor, adaptive))
        if width is not None:
            remedies = remedies._replace(tapers=self.tapers(width))
        is_serial = width is not None and self.rows > MAX_DENSE
        if smooths and linear and size < _MANY * self.size and self.size > _SMALL:
            # Without noise or tapers the members stay in their span, and a regression is exact.
            is_local = remedies.tapers is not None
            is_local |= (
                self.request.localisation is None and size < 2 * self.size and self.has_noise
            )
        else:
            is_local = is_serial and (smooths or iterations > 1)
        if is_local:
            count = min(max(size // 2, 1), _MAX_NEIGHBOURS, self.size)
            remedies = remedies._replace(neighbours=self.widths.neighbours(count))
        reach = None if width is None else self.widths.covered(width)
        return EnsembleSettings(size, linear, iterations, remedies, self.request.devices, reach)

    def _tapers(self, width: int) -> Any:
        if self.rows > MAX_DENSE:
            return self.widths.rounds(width)
        return self.widths.tapers(width).toarray().astype(self.y.dtype)

    def _num_members(self) -> int:
        if self.request.num_members is not None or _is_small(self.model, self.y):
            return self.plain.num_members
        each = self.length * self.rows * (self.rows + 100)
        operations = _OPERATIONS if self.has_noise else _NOISELESS_OPERATIONS
        size = operations * default_effort(self.request.devices) / each
        size = max(size, np.clip(_MEMBER_NUMBERS / self.size, _FEWEST, _FEW))
        return min(2 ** int(math.log2(size)), DEFAULT_MEMBERS if self.has_noise else _MAX_NOISELESS)

    @functools.cached_property
    def has_noise(self) -> bool:
        return bool(has_noise(self.key, self.model, self.y[0], self.length))

    @functools.cached_property
    def widths(self) -> Widths:
        keys = fold_in(self.key, 2), fold_in(self.key, 3)
        stop = min(self.length, _SPIN_UP)
        times = np.linspace(stop // 2, stop - 1, _PROBES).astype(np.int32)
        rows = np.resize(self.y.reshape(len(self.y), -1)[:stop], (_SPIN_UP, self.y[0].size))
        states = _typical_states(keys[0], self.model, rows, times)
        return Widths(*find_structure(keys[1], self.model, states, np.maximum(times - 1, 0)))


def _beats(incumbent: np.ndarray, trial: np.ndarray, clearly: bool) -> bool:
    """Whether the trial's scores are higher; if `clearly`, by more than chance explains."""
    if not np.isfinite(trial).all() or not np.isfinite(incumbent).all():
        return bool(np.isfinite(trial).all())
    gains = trial - incumbent
    error = gains.std(ddof=1) / math.sqrt(len(gains)) if len(gains) > 1 else np.inf
    return bool(gains.mean() > max(_LEAST_GAIN, _SIGNIFICANT * error if clearly else 0.0))


def _is_small(model: StateSpaceModel, y: Any) -> bool:
    return max(state_spec(model, len(y)).size, y[0].size) <= _SMALL


def _is_limited(run: EnsembleRun) -> Any:
    """Whether the state is whole or near a bound, which only the weighted update respects."""
    limits = Limits(*(steps[-1] for steps in run.limits))
    low, high = limits.bounds
    reach = limits.greatest - limits.least
    near = (limits.least - low < reach / 2) | (high - limits.greatest < reach / 2)
    return (near | (limits.whole & (reach > 0))).any()


@quick_jit()
def has_noise(key: Array, model: StateSpaceModel, row: Array, num_steps: int) -> Array:
    """Whether two transitions from one state ever differ, at steps from all over the series."""

    def differ(given: tuple[Array, Array]) -> Array:
        keys = jax.random.split(given[0], 3)
        x, t = draw_first(keys[0], model), given[1]
        drawn = jax.vmap(lambda k: draw_transition(k, model, x, t, row))(keys[1:])
        return jnp.any(drawn[0] != drawn[1])

    times = jnp.arange(_NOISE_PROBES) * (num_steps - 1) // _NOISE_PROBES
    return jax.lax.map(differ, (jax.random.split(key, _NOISE_PROBES), times)).any()


@quick_jit(2)
@full_precision
def _simulate(key: Array, model: StateSpaceModel, num_steps: int) -> Array:
    return simulate_paths(key, model, num_steps, 1)[1][0]


@quick_jit()
@full_precision
def _typical_states(key: Array, model: StateSpaceModel, rows: Array, times: Array) -> Array:
    """Free paths, each stopped at its own time, or before it explodes."""
    spec, keys = state_spec(model, 2), jax.random.split(key, len(rows) + 1)
    each = functools.partial(draw_columns, model, spec)

    def move(t: Array, x: Array) -> Array:
        moved = each(draw_transition, keys[t], x, t, rows[t])
        return jnp.where(((t < times) & jnp.isfinite(moved).all(axis=0))[None], moved, x)

    x = each(draw_first, keys[-1], jnp.zeros((spec.size, len(times)), rows.dtype), jnp.asarray(0))
    return jax.lax.fori_loop(0, times.max(), move, x).T

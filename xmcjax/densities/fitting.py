"""Learning the density of one law, at states that are given."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.densities import frames, structure, training
from xmcjax.densities.density import Density, Given, covariates
from xmcjax.densities.rows import (
    CHUNK,
    NUM_ANCHORS,
    NUM_RIGID_ANCHORS,
    KeyedRows,
    LawRows,
    LawSimulator,
)
from xmcjax.densities.structure import UnlearnableError
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.batching import Each, map_batched
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.noise import subkeys
from xmcjax.runtime.pytrees import cast_floats, stack, take

_SHAPE_NUMBERS, _SHAPE_ROWS = 2**20, (2**15, 2**18)  # draws for a shape that all rows share
_NETWORK_NUMBERS, _NETWORK_ROWS = 2**22, (2**16, 2**18)  # and for networks
_STEP_ROWS = 256  # the least for each step of a law that changes with time
_PATTERNS = 32  # of missing cells that the networks are trained on
_NEAR_ZERO = 0.5  # standard deviations
_ANCHOR_MARGIN = 0.1  # of the log score, by which anchors must win: lines are smooth and cheap


class Cloud(NamedTuple):
    """States `(T, n, elements)` at which to learn, and draws `(draws, ...)` of a prior's fields."""

    states: np.ndarray
    fields: dict[str, np.ndarray]

    def rows(self, rng: np.random.Generator, t: np.ndarray) -> LawRows:
        x = self.states[t, rng.integers(self.states.shape[1], size=len(t))]
        chosen = rng.integers(min(map(len, self.fields.values()), default=1), size=len(t))
        return LawRows(x, t.astype(np.int32), take(self.fields, chosen))


class LearnedLaw(NamedTuple):
    """A density, its error in standard deviations of the law, and the step at which it is worst."""

    density: Density
    misfit: float
    worst_step: int


class _LawSample(NamedTuple):
    """Rows, a draw at each, and their anchors `(R, count, elements)`."""

    rows: LawRows
    values: np.ndarray
    anchors: np.ndarray


class _Survey(NamedTuple):
    """What a first few thousand rows show."""

    sample: _LawSample
    second: np.ndarray  # another draw at each of its rows
    varies_in_time: bool
    relations: np.ndarray
    lumpy: np.ndarray

    @property
    def free(self) -> np.ndarray:
        return np.diagonal(self.relations) == 0


def fit_law(
    rng: np.random.Generator,
    simulator: LawSimulator,
    cloud: Cloud,
    observed: np.ndarray | None,
    rigid_only: bool,
) -> LearnedLaw | None:
    """`observed` `(T, elements)` are the patterns of missing cells that the density must serve.

    If `rigid_only`, a law that does more than shift and scale gives None.
    """
    steps = len(cloud.states)

    def sample(t: np.ndarray, num_anchors: int) -> _LawSample:
        return _sample(simulator, KeyedRows.independent(rng, cloud.rows(rng, t)), num_anchors)[0]

    times = rng.permutation(np.arange(max(4 * CHUNK, 4 * steps)) % steps)
    survey, fit = _survey(rng, simulator, cloud.rows(rng, times)), None
    (rows, first, _), second, size = survey.sample, survey.second, len(survey.free)
    if not survey.lumpy.any() and simulator.follows_keys:
        rigid = np.any(_anchor_frames(survey.sample)[1], axis=0)
        if np.all(rigid | ~survey.free):
            count = np.clip(_SHAPE_NUMBERS // size, *_SHAPE_ROWS)
            many = sample(rng.integers(steps, size=count), NUM_RIGID_ANCHORS)
            fit = _fit_rigid(simulator, survey.free, many)
    if fit is None and rigid_only:
        return None
    if fit is None:
        count = np.clip(_NETWORK_NUMBERS // size, *_NETWORK_ROWS)
        if survey.varies_in_time:
            count = max(_NETWORK_NUMBERS // max(size, 8), _STEP_ROWS * steps)
        each = _PATTERNS * -(-count // (steps * _PATTERNS))
        anchored = (survey.free & ~survey.lumpy).any() and simulator.follows_keys
        many = sample(np.repeat(np.arange(steps), each), NUM_ANCHORS * anchored)
        values = many.values
        marks = None
        if survey.lumpy.any():  # pairs of draws show atoms, and all draws show rare values
            one, other = np.vstack([first, values]), np.vstack([second, values + np.nan])
            t = np.concatenate([rows.t, many.rows.t])
            groups = t * survey.varies_in_time
            marks = structure.find_marks(simulator, one, other, t, groups, survey.lumpy)
        fit = _fit_networks(rng, simulator, survey, many, marks, observed)
    if survey.free.all():
        return fit
    tolerance = 1e-3 * np.abs(survey.relations) @ np.median(_cloud_spread(rows, first), axis=0)
    density = fit.density.replace(
        relations=_floats(survey.relations),
        tolerance=_floats(tolerance),
        num_anchors=max(fit.density.num_anchors, 1),
    )
    return fit._replace(density=density)


def _cloud_spread(rows: LawRows, values: np.ndarray) -> np.ndarray:
    """The distances between values of the same step."""
    ordered = values[np.argsort(rows.t, kind="stable")]
    return np.abs(np.diff(ordered, axis=0))


def _sample(
    simulator: LawSimulator, batch: KeyedRows, num_anchors: int, others: Any = None
) -> tuple[_LawSample, np.ndarray, Any]:
    """A state that the law does not allow gives way to one that it does.

    The rows that were chosen come too, and the draws of `others`, which are simulated alongside.
    """
    rows = batch.rows
    values, anchors, others = simulator.draws((batch, KeyedRows.anchors(rows, num_anchors), others))
    stacked = np.reshape(anchors, (num_anchors, *values.shape)).swapaxes(0, 1)
    sample, chosen = _LawSample(rows, values, stacked), np.arange(len(values))
    valid = np.isfinite(values).all(axis=1) & (np.abs(values).max(axis=1) < 1e15)
    if valid.all():
        return sample, chosen, others
    if (
        lost := np.bincount(rows.t, ~valid) > 0.9 * np.bincount(rows.t)
    ).any() and valid.mean() < 0.5:
        raise UnlearnableError(simulator, int(lost.argmax()), "it simulates NaN or infinite values")
    stand_ins = np.flatnonzero(valid)
    chosen = stand_ins[np.minimum(np.searchsorted(stand_ins, chosen), len(stand_ins) - 1)]
    return take(sample, chosen), chosen, others


def _survey(rng: np.random.Generator, simulator: LawSimulator, rows: LawRows) -> _Survey:
    batch, eps = KeyedRows.independent(rng, rows), float(np.finfo(float_dtype()).eps)
    others = KeyedRows.independent(rng, rows), batch.at(t=0 * rows.t)
    sample, chosen, drawn = _sample(simulator, batch, NUM_ANCHORS * simulator.follows_keys, others)
    (second, at_first), first = drawn, sample.values
    second = np.where(np.isfinite(second[chosen]), second[chosen], first)
    own = np.where((chosen == np.arange(len(chosen)))[:, None], first, np.nan)
    varies = bool(structure.differ(own, at_first).any())
    relations, lumpy = (
        structure.find_relations(first, second, eps),
        structure.has_mass(first, second, eps),
    )
    if simulator.law == "observation":
        constant = np.ptp(first, axis=0) == 0
        relations[constant & lumpy] = 0  # such as a rare count, which y may yet hold
        if (exact := (np.diagonal(relations) != 0) & ~constant).any():
            cause = f"element {exact.argmax()} is fixed exactly by the state and the other elements"
            raise UnlearnableError(simulator, 0, cause)
    free = np.diagonal(relations) == 0
    return _Survey(sample, second, varies, relations, lumpy & free)


def _anchor_frames(sample: _LawSample) -> tuple[list, list]:
    """With no link and, unless that serves, the log link; and which elements are rigid in each."""
    (_, values, anchors), eps = sample, float(np.finfo(float_dtype()).eps)
    with np.errstate(all="ignore"):
        found = [frames.by_anchors(values, anchors, np.zeros(values.shape[1]), eps)]
        link = frames.log_units(values, np.zeros(values.shape[1], bool))
        # A law that reaches down to 0 has an edge there, which only the log scale resolves.
        edged = np.min(values / anchors.std(axis=1), axis=0) < _NEAR_ZERO
        if link[~found[0][1] | edged].any():
            found.append(frames.by_anchors(values, anchors, link, eps))
            found[0] = found[0][0], found[0][1] & ~(edged & (link > 0) & found[1][1])
    return [frame for frame, _ in found], [rigid for _, rigid in found]


def _fit_rigid(simulator: LawSimulator, free: np.ndarray, sample: _LawSample) -> LearnedLaw | None:
    """The density, if standardised elements have one law in all rows and a linear dependence."""
    candidates, rigid = _anchor_frames(sample)
    frame = frames.best(candidates, [np.where(flags, 0.0, -1e3) for flags in rigid])[1]
    offset, unit, _ = frame.standardised()
    correlation, z = _decorrelate(simulator, (frame.residuals - offset) / unit, free)
    if _dependent(z[:, free], linearly=False):
        return None
    shapes, misfit = None, np.zeros(1)
    if not training.is_normal(z[:, free]).all():
        z[:, ~free] = z[:, free][:, :1]
        shapes, misfit = training.fit_shapes(z)
    density = _density(frame.link, free, offset, unit, correlation)
    return LearnedLaw(
        density.replace(shapes=shapes, num_anchors=NUM_RIGID_ANCHORS), float(misfit.max()), 0
    )


def _fit_networks(
    rng: np.random.Generator,
    simulator: LawSimulator,
    survey: _Survey,
    sample: _LawSample,
    marks: Any,
    observed: Any,
) -> LearnedLaw:
    rows, values, anchors = sample
    count, size = values.shape
    groups = int(rows.t.max()) + 1 if survey.varies_in_time else 1
    fields = np.concatenate(
        [np.zeros((count, 0)), *(a.reshape(count, -1) for _, a in sorted(rows.fields.items()))],
        axis=1,
    )
    log_unit = frames.log_units(rows.x, np.mean(rows.x == 0, axis=0) > 0)
    inputs = np.asarray(_covariates(*map(_floats, (rows.x.T, fields.T, log_unit))), np.float64).T
    depends = structure.dependence(rng, simulator, take(survey.sample.rows, slice(CHUNK)))
    mask = np.hstack([depends, depends, np.ones((size, fields.shape[1]), bool)])
    table = frames.GroupedRows(values, np.zeros(values.shape, np.int8), inputs, groups, mask)
    if marks is not None:
        at, smooth = rows.t * (groups > 1), marks.cell == 0
        sides = (values >= marks.high[at]).astype(np.int8) - (values <= marks.low[at])
        spread = values + marks.cell * rng.uniform(-0.5, 0.5, values.shape)
        table = table._replace(values=spread, sides=sides * smooth)
    links = np.zeros(size), frames.log_units(values, survey.lumpy)
    fitted = [frames.by_lines(rng, table, link) for link in links]
    candidates, bonuses = [frame for frame, _ in fitted], list[Any]([0.0, 0.0])
    if anchors.size:
        smooth, (anchored, rigid) = survey.free & ~survey.lumpy, _anchor_frames(sample)
        candidates += anchored
        bonuses += [np.where(smooth, np.where(r, 1e3, -_ANCHOR_MARGIN), -np.inf) for r in rigid]
    chosen, frame = frames.best(candidates, bonuses)
    by_element = {
        name: np.where(
            (frame.link > 0).reshape(-1, *[1] * (name == "slopes")),
            *(getattr(lines, name) for _, lines in fitted[::-1]),
        )
        for name in ("intercept", "slopes", "scale", "signal")
    }
    offset, unit, _ = frame.standardised()
    standard = (frame.residuals - offset) / unit
    correlation = None
    if structure.are_dependent(rng, simulator, survey.sample.rows, survey.free):
        correlation = _correlation(simulator, standard, survey.free)
    density = _density(frame.link, chosen > 1, offset, unit, correlation).replace(
        lines=_floats(fitted[0][1].replace(log_unit=log_unit, **by_element)),
        marks=_floats(marks),
        num_anchors=NUM_ANCHORS * bool((chosen > 1).any()),
    )
    order = rng.permutation(count)
    drawn = anchors[order].transpose(1, 2, 0) if density.num_anchors else None
    given = Given(rows.x[order].T, fields[order].T, rows.t[order], None)  # type: ignore[arg-type]
    patterns = _patterns(rng, survey.free, observed if correlation is not None else None)
    value, read, counts = jax.device_get(
        _standardise(density, *_floats((given, drawn, values[order].T)), patterns)
    )
    hidden, updates = (32, 32) if size <= 2 else (16, 16), int(np.clip(count // 128, 2000, 4000))
    earlier = np.tri(size, k=-1, dtype=bool)[:, : size * (correlation is not None)]
    masks = np.hstack([mask, mask & (groups > 1), earlier])
    keys = subkeys(jax.random.key(rng.integers(2**31)), size)
    settings, common = (hidden, groups, updates), (read.shared, given.t)
    own = Each((masks, read.own, value, counts))
    given_to = Each(keys), *settings, common, own
    trained = jax.device_get(
        list(map_batched(training.fit_network, *given_to, static=(1, 2), fetch=False))
    )
    held = count // 10
    misfits = [
        training.misfit(scores, rows.t[order[:held]], read.own[i, 0, :held])
        for i, (_, scores) in enumerate(trained)
        if survey.free[i]
    ]
    density = density.replace(networks=stack([network for network, _ in trained]))
    return LearnedLaw(density, float(np.sqrt(np.mean([m**2 for m, _ in misfits]))), max(misfits)[1])


_covariates = quick_jit()(covariates)


@quick_jit()
@full_precision
def _standardise(
    density: Density, given: Given, drawn: Array | None, values: Array, patterns: Array
) -> tuple:
    """Row i lacks the cells of pattern i modulo their number."""
    if drawn is not None:
        given = given._replace(anchors=density.anchors(drawn))
    folded = jax.tree.map(
        lambda a: a.reshape(*a.shape[:-1], a.shape[-1] // len(patterns), len(patterns)),
        (given, values),
    )

    def one(rows: tuple, used: Array) -> tuple:
        value, inputs = density.standardise(rows[0], rows[1], used)
        value = jax.tree.map(lambda a: jnp.broadcast_to(a, rows[1].shape), value)
        return value, inputs, jnp.broadcast_to(used[:, None], rows[1].shape)

    results = jax.vmap(one, (-1, 0), -1)(folded, patterns)
    return jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1), results)


def _patterns(
    rng: np.random.Generator, free: np.ndarray, observed: np.ndarray | None
) -> np.ndarray:
    """Half are those of y, and the rest are complete or lack cells at random."""
    if observed is None:
        return free[None]
    seen = observed[observed.any(axis=1)] if observed.any() else ~observed
    rates = np.linspace(-0.5, 0.5, _PATTERNS // 2)[:, None]
    return free & np.vstack(
        [rng.choice(seen, _PATTERNS // 2), rng.random((len(rates), len(free))) > rates]
    )


def _correlation(simulator: LawSimulator, standard: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Rows far beyond the others are weighed down, which leaves a normal sample alone."""
    standard = standard[:, free]
    standard = standard / np.maximum(np.abs(standard).max(axis=1, keepdims=True) / 6, 1)
    correlation = np.eye(len(free))
    correlation[np.ix_(free, free)] = np.corrcoef(standard.T)
    if not np.linalg.eigvalsh(np.nan_to_num(correlation))[0] > 1e-6:
        raise UnlearnableError(
            simulator, 0, "its elements share their noise, in a way that moves with the state"
        )
    return correlation


def _decorrelate(
    simulator: LawSimulator, standard: np.ndarray, free: np.ndarray
) -> tuple[Any, np.ndarray]:
    if not _dependent(standard[:, free], linearly=True):
        return None, standard
    correlation = _correlation(simulator, standard, free)
    return correlation, standard @ np.linalg.inv(np.linalg.cholesky(correlation)).T


def _dependent(z: np.ndarray, *, linearly: bool) -> bool:
    """Whether some columns' sizes go with others' sizes or values; or their values, `linearly`."""
    size, values = z.shape[1], np.arcsinh(z[: 2**17])
    if size < 2:
        return False
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(np.corrcoef(np.hstack([values, np.abs(values)]).T))
    others = ~np.tile(np.eye(size, dtype=bool), (2, 2))
    others[:size, :size] &= linearly
    return bool(
        np.max(np.abs(correlation) * others) > structure.SIGNIFICANT / np.sqrt(len(values)) + 0.005
    )


def _density(
    link: np.ndarray, anchored: np.ndarray, offset: Any, unit: Any, correlation: Any
) -> Density:
    density = Density(link if link.any() else None, anchored, offset, unit)  # type: ignore[arg-type]
    return _floats(density.replace(correlation=correlation, dtype=float_dtype().name))


def _floats(tree: Any) -> Any:
    return cast_floats(jax.tree.map(np.asarray, tree), float_dtype())

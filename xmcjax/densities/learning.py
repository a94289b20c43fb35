"""`xj.learn_densities`: where to learn each law, and for which parameters it then holds."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from xmcjax.core.checks import check_key
from xmcjax.core.density import laws_lacking, require_markov
from xmcjax.core.errors import one_call, warn
from xmcjax.core.model import Model, StateSpaceModel, own_model
from xmcjax.core.priors import check_draws, check_prior
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.densities.density import mean_and_spread
from xmcjax.densities.fitting import Cloud, LearnedLaw, fit_law
from xmcjax.densities.frames import linked
from xmcjax.densities.model import with_densities
from xmcjax.densities.rows import CHUNK, KeyedRows, LawSimulator
from xmcjax.densities.structure import UnlearnableError
from xmcjax.methods.accuracy import thinned
from xmcjax.methods.ensemble.following import follow
from xmcjax.methods.ensemble.forward import EnsembleRun
from xmcjax.methods.ensemble.health import require_finite, unreached
from xmcjax.methods.ensemble.limits import Limits
from xmcjax.methods.ensemble.method import draw_paths
from xmcjax.runtime.arrays import float_dtype, is_tracing
from xmcjax.runtime.batching import spreading
from xmcjax.runtime.noise import fold_in, seed_from, subkeys
from xmcjax.runtime.pytrees import take

MAX_MISFIT = 0.25  # in standard deviations of a law, beyond which its density is unreliable
_PRIOR_DRAWS, _PRIOR_RUNS = 4096, 4  # of the fields, and those that get an ensemble of their own


@one_call
def learn_densities(
    key: Array, model: Model, *, y: Any, prior: Any = None, mesh: Mesh | None = None
) -> Any:
    """Learn a density for each of the model's `xj.Implicit` laws, at states that suit `y`.

    Args:
        key: a JAX random key.
        model: a state space model.
        y: the series near which the densities must be good.
        prior: maps fields to NumPyro distributions or arrays of draws, over which they must be
            good too. A field that only shifts or scales a law needs none.
        mesh: the devices among which the simulations and the laws' elements are divided.

    Returns:
        The same model, whose laws now have a `log_prob`. It draws from the true simulators. Every
        method that needs densities takes it, and marks its result as `approximate`.
    """
    check_key(key)
    _refuse_tracing()
    model, values, labels = check_inputs(own_model(model), y)  # type: ignore[arg-type]
    model = require_markov(model, "xj.learn_densities")
    if not (laws := laws_lacking(model, values)):
        return model
    fields = _prior_draws(fold_in(key, 0), model, prior, len(values))
    with spreading(mesh):
        return learn_laws(key, model, values, labels, laws, fields)


def learn_laws(
    key: Array,
    model: StateSpaceModel,
    values: Array,
    labels: Labels,
    laws: Iterable[str],
    fields: dict[str, np.ndarray],
    others: Iterable[tuple[StateSpaceModel, Array]] = (),
) -> StateSpaceModel:
    """For checked input and draws of `fields`; near `others` too, which are as long as `values`."""
    _refuse_tracing()
    _, run_key, cloud_key, fit_key = subkeys(key, 4)
    changes = [
        {name: a[i] for name, a in fields.items()} for i in range(_PRIOR_RUNS * bool(fields))
    ]
    followed = [*((model.replace(**change), values) for change in [{}, *changes]), *others]
    runs = [follow(fold_in(run_key, i), *pair) for i, pair in enumerate(followed)]
    require_finite(runs[0], type(model).__name__, labels)
    if message := unreached(runs[0], type(model).__name__, labels):
        warn(message)
    states = [states_near(cloud_key, run) for run in runs if np.isfinite(run.variance).all()]
    cloud = Cloud(np.concatenate(states, axis=1), fields)
    seed = seed_from(fit_key)
    fits = {law: learn_law(seed, model, law, cloud, values) for law in sorted(laws)}
    for law, fit in fits.items():
        if fit.misfit > MAX_MISFIT:
            warn(poor_fit(model, law, fit))
    ranges = _fixed_fields(seed, model, fits, cloud, values)
    for name, draws in fields.items():
        ranges[name] = _widened(np.stack([draws.min(axis=0), draws.max(axis=0)]), 0.1)
    return with_densities(
        model, {law: fit.density for law, fit in fits.items()}, ranges, (*fields,)
    )


def states_near(key: Array, run: EnsembleRun, paths: Array | None = None) -> np.ndarray:
    """States `(T, n, elements)` that cover where a filter and a smoother will go.

    They are the ensemble's forecasts and members, and smoothed `paths` `(T, elements, N)` as they
    are and widened twofold. Without `paths`, the ensemble's own serve.
    """
    size = run.members.shape[2]
    drawn = draw_paths(key, run, size) if paths is None else thinned(paths, size)
    smoothed, members, forecasts, few_values, limits = jax.device_get(
        (drawn, run.members, run.forecasts, run.signs.few_values, run.limits)
    )
    if paths is None and (not np.isfinite(smoothed).all() or few_values.any()):
        smoothed = members
    forecasts, limits = forecasts[..., ::4], take(limits, -1)
    wide = [_spread_out(a, limits) for a in (smoothed, members[..., ::2])]
    states = np.concatenate([smoothed, *wide, members[..., 1::2], forecasts], axis=2)
    return states.swapaxes(1, 2).astype(float_dtype())


def learn_law(
    seed: int,
    model: StateSpaceModel,
    law: str,
    cloud: Cloud,
    y: Array | np.ndarray,
    rigid_only: bool = False,
) -> Any:
    """A `LearnedLaw`, or an `UnlearnableError` that names the law and the step.

    If `rigid_only`, it is None for any law that does more than shift and scale.
    """
    observed = ~np.isnan(y).reshape(len(y), -1) if law == "observation" else None
    simulator = LawSimulator(model, law, state_spec(model, len(y)), y)
    rng = np.random.default_rng([seed, len(law)])
    try:
        return fit_law(rng, simulator, _cloud_of(law, cloud), observed, rigid_only)
    except UnlearnableError:
        if rigid_only:
            return None
        raise


def keeps_shape(
    seed: int, model: StateSpaceModel, law: str, fit: LearnedLaw, clouds: tuple, y: np.ndarray
) -> bool:
    """Whether a law that only shifts and scales in one cloud has that shape in another."""
    rng = np.random.default_rng(seed)
    simulator = LawSimulator(model, law, state_spec(model, len(y)), y)
    own = (_cloud_of(law, cloud) for cloud in clouds)
    rows = (cloud.rows(rng, rng.integers(len(cloud.states), size=CHUNK)) for cloud in own)
    draws = simulator.draws([KeyedRows.anchors(part) for part in rows])
    known, new = (_standard_anchors(part, fit) for part in draws)
    return bool(np.mean(~(np.abs(new - np.nanmedian(known, axis=1, keepdims=True)) < 0.1)) < 0.01)


def poor_fit(model: StateSpaceModel, law: str, fit: LearnedLaw) -> str:
    return (
        f"The learned density of {type(model).__name__}.{law} is off by about {fit.misfit:.2f} of "
        f"its standard deviation, most near step {fit.worst_step}, so results that rest on it are "
        "unreliable. Give the law a density, or narrow the initial law and the prior."
    )


def _refuse_tracing() -> None:
    if is_tracing():
        raise TypeError(
            "Densities cannot be learned under jit, vmap or grad, since the fit looks at its "
            "simulations. Call xj.learn_densities outside, and use that model inside."
        )


def _cloud_of(law: str, cloud: Cloud) -> Cloud:
    if law == "initial":
        return cloud._replace(states=cloud.states[:1, :, :0])
    return cloud._replace(states=cloud.states[: max(1, len(cloud.states) - (law == "transition"))])


def _spread_out(x: np.ndarray, limits: Limits) -> np.ndarray:
    """Twice as far from each step's median, but for what the model would not allow."""
    shifts = x - np.median(x, axis=2, keepdims=True)
    few = np.mean(x == np.roll(x, x.shape[2] // 2, axis=2), axis=(0, 2)) > 0.1
    shifts = np.where(np.asarray(limits.whole)[:, None], np.round(shifts), shifts * ~few[:, None])
    low, high = (np.asarray(bound)[:, None] for bound in limits.bounds)
    low, high = (
        np.where(few[:, None], a[:, None], b)
        for a, b in ((limits.least, low), (limits.greatest, high))
    )
    inside = np.all((x + shifts > low) & (x + shifts < high) | (shifts == 0), axis=1, keepdims=True)
    return np.where(inside, x + shifts, x)


def _prior_draws(key: Array, model: Model, prior: Any, num_steps: int) -> dict[str, np.ndarray]:
    if prior is None:
        return {}
    if (
        isinstance(prior, Mapping)
        and prior
        and not any(hasattr(a, "sample") for a in prior.values())
    ):
        draws = check_draws(model, prior)
    else:
        laws = check_prior(key, model, prior, num_steps).items()
        keys = jax.random.split(key, len(laws))
        draws = {
            name: law.sample(k, (_PRIOR_DRAWS,)) for k, (name, law) in zip(keys, laws, strict=True)
        }
    return {name: np.asarray(values, float_dtype()) for name, values in draws.items()}


def _fixed_fields(
    seed: int, model: StateSpaceModel, fits: dict[str, LearnedLaw], cloud: Cloud, y: Array
) -> dict:
    """The fields that change some law in a way that its density does not follow."""
    ranges, rng = {}, np.random.default_rng(seed)
    for law, fit in fits.items():
        own = _cloud_of(law, cloud)
        batch = KeyedRows.independent(rng, own.rows(rng, rng.integers(len(own.states), size=CHUNK)))
        simulator = LawSimulator(model, law, state_spec(model, len(y)), y)

        def seen(model: StateSpaceModel) -> np.ndarray:
            changed = dataclasses.replace(simulator, model=model)  # noqa: B023
            return _unexplained(changed, batch, fit)  # noqa: B023

        before = seen(model)
        for name in _real_fields(model):
            value = np.asarray(getattr(model, name))
            nudged = model.replace(
                **{name: (0.9 * value + 0.05 * (value == 0)).astype(value.dtype)}
            )
            if name not in cloud.fields and np.mean(~(np.abs(seen(nudged) - before) < 2e-3)) > 0.02:
                ranges[name] = _widened(np.stack([value, value]), 0.0)
    return ranges


def _unexplained(simulator: LawSimulator, batch: KeyedRows, fit: LearnedLaw) -> np.ndarray:
    """Draws with fixed keys, less whatever of them the density takes from the simulator itself."""
    if fit.density.networks is not None:
        return np.nan_to_num(simulator.draws(batch))
    return np.nanmedian(
        _standard_anchors(simulator.draws(KeyedRows.anchors(batch.rows)), fit), axis=1
    )


def _standard_anchors(anchors: list[np.ndarray], fit: LearnedLaw) -> np.ndarray:
    link = np.zeros(1) if fit.density.link is None else np.asarray(fit.density.link)
    draws = linked(np.stack(anchors), link)[0][..., fit.density.free]
    location, scale = mean_and_spread(list(draws))
    return (draws - location) / scale


def _real_fields(model: Model) -> Iterable[str]:
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind == "f":
            yield field.name


def _widened(ends: np.ndarray, share: float) -> np.ndarray:
    margin = share * (ends[1] - ends[0]) + 1e-5 * np.abs(ends).max(axis=0)
    return np.stack([ends[0] - margin, ends[1] + margin]).astype(float_dtype())

"""`xj.filter`."""

import contextlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from xmcjax.core.checks import check_key, check_levels
from xmcjax.core.errors import MethodFailedError, one_call
from xmcjax.core.model import LEARNED, Model, is_learned
from xmcjax.core.panels.verbs import takes_panel
from xmcjax.core.series import check_inputs
from xmcjax.core.values.labels import Labels
from xmcjax.methods.choosing import run_verb
from xmcjax.methods.online import OnlineFilter, Steps, joined
from xmcjax.methods.protocol import FILTER, Method, as_method
from xmcjax.parameters.learned import learn_observation, needs_learning
from xmcjax.parameters.mcmc.origin import describe
from xmcjax.runtime.arrays import float_dtype, is_tracing
from xmcjax.runtime.precision import require_float64
from xmcjax.runtime.pytrees import cast_floats
from xmcjax.tasks.filtered import FilteredStates, FilterMemory
from xmcjax.tasks.resuming import overlap
from xmcjax.xmc.pipeline.identity import identify
from xmcjax.xmc.pipeline.overlap import with_room

_LEVELS = 0.1, 0.5, 0.9


@takes_panel
@one_call
def filter(
    key: Array,
    model: Model,
    y: Any,
    *,
    method: Any = None,
    resume: FilteredStates | None = None,
    quantiles: Sequence[float] | None = None,
) -> FilteredStates:
    """The law of each state given y up to its own step, and the likelihood.

    Args:
        key: a JAX random key.
        model: a state space model.
        y: the whole series so far, in which NaN means missing.
        method: one that filters. By default it is that of `resume`, or else the first of
            `xj.METHODS` that takes the model and passes its own check.
        resume: an earlier result for this model, on the first rows of y. Only the new rows are
            run. If an old value or input has changed, the run starts shortly before it.
        quantiles: the levels to keep; by default those of `resume`, or 0.1, 0.5 and 0.9.

    Returns:
        Each step's `mean`, `cov` and quantiles, and the `log_likelihood`.
    """
    check_key(key)
    levels = None if quantiles is None else tuple(sorted(map(float, np.ravel(quantiles))))
    check_levels(levels or ())
    if resume is not None:
        _require_resumable(resume, method, levels)
        levels = resume.source.levels if levels is None else levels
    levels = _LEVELS if levels is None else levels
    checked, values, labels = check_inputs(model, y)
    if resume is not None:
        with contextlib.suppress(MethodFailedError):  # such as a grid that y has now left
            found = _go_on(key, resume, method, levels, model, checked, values, labels)
            if found is not None:
                return found

    def run(chosen: Method) -> FilteredStates:
        own = checked
        if chosen.weighs_particles and method is None and needs_learning(checked, values):  # type: ignore[arg-type]
            own = learn_observation(key, checked, values, {}, labels)  # type: ignore[arg-type]
        source = chosen.online_filter(key, own, values, levels)
        steps, states = _run(key, source, own, values, 0, source.start(own, values))
        memory = None
        if not is_tracing():
            source.check(own, steps, labels, len(values))
            options = f"{chosen.name}()" if method is None else describe(chosen)
            identity, density = identify(checked, len(values)), _lasting_density(own, checked)
            memory = FilterMemory(identity, (*states.values(),), (*states,), options, density)
        approximate = source.approximate or is_learned(own)
        return FilteredStates(steps, values, source, memory, labels, chosen.name, approximate, 0)

    return run_verb(FILTER, method, checked, [values], run)[1]


def _require_resumable(resume: Any, method: Any, levels: tuple | None) -> None:
    if not isinstance(resume, FilteredStates):
        raise TypeError(
            f"resume must be a result of xj.filter; got {type(resume).__name__}. Read a saved one "
            "with xj.load."
        )
    if resume.memory is None or is_tracing():
        raise TypeError(
            "A filter can be neither made for resume= nor resumed under jit or vmap, where y "
            "cannot be compared with the earlier series. Call xj.filter outside."
        )
    if method is not None and (given := describe(as_method(method))) != resume.memory.options:
        raise ValueError(
            f"The earlier filter ran {resume.memory.options}, not {given}. Leave out method= to go "
            "on with it, or resume= to start again."
        )
    if levels not in (None, resume.source.levels) and not resume.source.is_normal:
        raise ValueError(
            f"The earlier filter kept the quantiles at {list(resume.source.levels)}. Leave out "
            "quantiles= to go on with those, or resume= to start again."
        )
    if resume.observations.dtype == np.float64:
        require_float64()


def _go_on(
    key: Array,
    earlier: FilteredStates,
    method: Any,
    levels: tuple,
    given: Model,
    checked: Any,
    y: Array,
    labels: Labels,
) -> FilteredStates | None:
    """None if the new steps fail, as they do where a law reads the padding of an input."""
    memory, shared = earlier.memory, overlap(earlier, given, checked, y, labels)
    assert memory is not None
    kept = {t: s for t, s in zip(memory.stops, memory.states, strict=True) if t <= shared.num_steps}
    first, source = max(kept, default=0), earlier.source.replace(levels=levels)
    if method is not None:
        source = source.replace(mesh=vars(method).get("mesh"))
    model = _with_density(key, earlier, checked, y, labels)
    if earlier.observations.dtype != y.dtype:
        source, kept = cast_floats(jax.tree.map(np.asarray, (source, kept)), float_dtype())
    start = kept[first] if first else source.start(model, y)
    steps = {name: values[:first] for name, values in earlier.steps.items()}
    if first < len(y):
        padded = model if source.reads_all_rows(model) else with_room(model, shared.inputs)
        new, states = _run(key, source, padded, y, first, start)
        if not np.isfinite(new["mean"]).all() or not np.isfinite(new.get("log_term", 0)).all():
            return None
        steps, kept = joined([steps, new]), kept | states
    source.check(model, steps, labels, shared.num_steps)
    kept = {t: kept[t] for t in _stops(len(y)) if t in kept}
    identity = identify(checked, len(y)) if shared.inputs or not first else memory.model
    memory = memory.replace(model=identity, states=(*kept.values(),), stops=(*kept,))
    return earlier.replace(
        steps=steps, observations=y, source=source, memory=memory, labels=labels, resumed_at=first
    )


def _run(
    key: Array, source: OnlineFilter, model: Any, y: Array, first: int, state: Any
) -> tuple[Steps, dict[int, Any]]:
    """The steps from `first` on, and the states to keep, by the number of steps before each."""
    stops = [len(y)] if is_tracing() else [t for t in _stops(len(y)) if t > first]
    parts, states = [], {}
    for stop in stops:
        state, steps = source.advance(key, model, state, y, first, stop)
        parts.append(steps)
        states[first := stop] = state
    return joined(parts), states


def _stops(length: int) -> list[int]:
    """After which steps the state is kept: for each power of 2, its last odd multiple.

    So a revision d steps back costs fewer than 3 d steps, and no state that was dropped is missed.
    """
    return sorted((((length >> k) - 1) | 1) << k for k in range(length.bit_length()))


def _lasting_density(model: Any, given: Any) -> Any:
    """A density that was learned here, if it only shifts and scales one shape."""
    if model is given:
        return None
    density = getattr(model, LEARNED)["densities"]["observation"]
    return density if density.networks is None else None


def _with_density(key: Array, earlier: FilteredStates, model: Any, y: Array, labels: Labels) -> Any:
    """A network's density holds only near the series that it was learned for."""
    assert earlier.memory is not None
    if not earlier.source.needs_density or not needs_learning(model, y):
        return model
    if earlier.memory.density is None:
        return learn_observation(key, model, y, {}, labels)
    from xmcjax.densities.model import with_densities  # here, since it is large

    return with_densities(model, {"observation": earlier.memory.density})

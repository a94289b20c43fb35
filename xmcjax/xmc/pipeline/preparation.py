"""What every fit starts with: checked inputs, what to simulate, and a pilot simulation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import check_count, check_key, check_model
from xmcjax.core.errors import warn
from xmcjax.core.matching import has_dated_inputs, match_labels
from xmcjax.core.model import Model
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import angles, layouts, observation_spec
from xmcjax.core.stored import Simulations
from xmcjax.core.values.labels import Labels, names_of
from xmcjax.core.values.times import first_time
from xmcjax.runtime.arrays import is_tracing
from xmcjax.xmc import defaults
from xmcjax.xmc.features.gaps import Gaps
from xmcjax.xmc.options import Options
from xmcjax.xmc.pipeline.identity import identify
from xmcjax.xmc.pipeline.predictive_range import fit_predictive_range
from xmcjax.xmc.pipeline.scope import Scope
from xmcjax.xmc.planning.pilot import Pilot, run_pilot
from xmcjax.xmc.simulation.amortising import amortise
from xmcjax.xmc.simulation.simulator import Simulator


class FitInputs(NamedTuple):
    """The checked model and options, `y` as `(T, series)` if given, and the gaps to fit for."""

    model: Model
    options: Options
    y: np.ndarray | None
    gaps: Gaps
    columns: tuple[str, ...]  # of y, if it has several with names
    first_date: str | None  # of y, if the model's inputs were matched to its dates


def check_fit_inputs(key: Array, model: Model, y: Any, num_steps: Any, method: Any) -> FitInputs:
    check_key(key)
    options = Options() if method is None else method
    if not isinstance(options, Options):
        raise TypeError(f"method must be an xj.XMC(...); got {method!r}.")
    if is_tracing():
        raise TypeError(
            "XMC cannot be fitted under jit, vmap or grad, since it looks at its simulations. Fit "
            "outside, and use the fit inside."
        )
    values, columns, first_date = None, tuple[str, ...](), None
    if y is not None:
        dated = isinstance(model, Model) and has_dated_inputs(model)
        model, checked, labels = check_inputs(model, y)
        columns = names_of(labels.names) if len(labels.names) > 1 else ()
        first_date = first_time(labels.index) if dated else None
        values = np.array(checked).reshape(len(checked), -1)
        if num_steps not in (None, len(values)):
            raise ValueError(f"num_steps is {num_steps}, but y has {len(values)}. Pass only one.")
        num_steps = len(values)
    elif num_steps is None:
        raise TypeError("Pass y= to fit for one series, or num_steps= to fit for any series.")
    else:
        model = match_labels(model, Labels())[0]
    num_steps = check_count("num_steps", num_steps)
    model = check_model(model, num_steps)
    if not columns and (named := layouts(model, num_steps).observation) and not any(named.shapes):
        columns = named.names if len(named.names) > 1 else ()
    observed = np.ones((num_steps, observation_spec(model, num_steps).size), bool)
    if values is not None and not options.missing_rate:
        observed = ~np.isnan(values)
    gaps = Gaps(observed, float(options.missing_rate))
    return FitInputs(model, options, values, gaps, columns, first_date)


def prepare(
    key: Array, inputs: FitInputs, prior: Any, view: Callable[[Array, Array], Array] | None = None
) -> tuple[Pilot, Scope]:
    """A pilot of what the fit will simulate, and the series and models that it will serve."""
    model, options, y, gaps = inputs[:4]
    simulated: Model = model
    if isinstance(model, Simulations):
        _check_stored(model, prior)
    if view is not None or prior is not None:
        simulated = simulator = Simulator(model, view)
        if prior is not None:
            support = options.support if view is None else None
            prior_key = jax.random.fold_in(key, 1)
            simulated = amortise(prior_key, simulator, prior, gaps.num_steps, support)
    pilot = run_pilot(key, simulated, gaps.num_steps)
    observation = observation_spec(model, gaps.num_steps)
    scope = Scope(
        identity=identify(model, gaps.num_steps),
        region=getattr(simulated, "region", None),
        gaps=gaps,
        predictive_range=fit_predictive_range(pilot.observations, np.asarray(gaps.observed)),
        observation_shape=observation.shape,
        whole_observations=not jnp.issubdtype(observation.dtype, jnp.floating),
        columns=inputs.columns,
        first_date=inputs.first_date,
        angles=angles(model, gaps.num_steps).state or None,
        state=layouts(model, gaps.num_steps).state,
    )
    if y is not None and prior is None:
        scope.predictive_range.check(y)
    return pilot, scope


def _check_stored(model: Simulations, prior: Any) -> None:
    least, few = defaults.STORED_PATHS
    if prior is not None:
        raise ValueError(
            "Simulations have no parameters for a prior. Store each path's own among its states."
        )
    if len(model) < least:
        raise ValueError(f"XMC cannot learn from {len(model)} paths. Store {few:,} or more.")
    if len(model) < few:
        warn(
            f"XMC learns from only {len(model):,} stored paths, so its results are unreliable. "
            f"Store {few:,} or more."
        )

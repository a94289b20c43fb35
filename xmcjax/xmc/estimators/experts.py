"""The default given y: paths near it, conditionals fitted to them, and a check of the draws."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.columns import as_columns
from xmcjax.core.density import laws_lacking
from xmcjax.core.model import StateSpaceModel, is_learned
from xmcjax.core.shapes import observation_spec
from xmcjax.learning.coding import Coding
from xmcjax.methods.accuracy import distance
from xmcjax.runtime.compiling import quick_jit
from xmcjax.xmc import defaults
from xmcjax.xmc.approximations.conditionals import Conditionals
from xmcjax.xmc.approximations.tables import Tables
from xmcjax.xmc.simulation.near.checks import UNCHECKED, find_flaw, warn_if_unreliable
from xmcjax.xmc.simulation.near.effort import default_effort
from xmcjax.xmc.simulation.near.laws import Laws
from xmcjax.xmc.simulation.near.paths import paths_near
from xmcjax.xmc.training.copying import as_tables
from xmcjax.xmc.training.experts import fit_conditionals
from xmcjax.xmc.training.problem import Fit, Problem


class NearFit(NamedTuple):
    """The conditionals; and true paths `(N, T, *state_shape)`, if those must serve as the draws."""

    conditionals: Conditionals | Tables
    paths: np.ndarray | None


@dataclasses.dataclass(frozen=True)
class Experts:
    """The default estimator given y: a mixture of linear experts a step, fitted to paths near y."""

    use_densities: bool
    effort: float
    simulated: np.ndarray = dataclasses.field(repr=False)  # the pilot's states

    def fit(self, key: Array, problem: Problem) -> Fit:
        law_key, near_key, fit_key, draw_key, check_key = jax.random.split(key, 5)
        model, coding, flat = problem.model, problem.design.coding, problem.focus_on
        assert isinstance(model, StateSpaceModel) and flat is not None
        y = jnp.asarray(flat).reshape(len(flat), *observation_spec(model, len(flat)).shape)
        effort = default_effort(len(y) * len(coding.elements), problem.memory_budget)
        effort = dataclasses.replace(
            effort, operations=effort.operations * self.effort,
            num_paths=problem.num_paths or effort.num_paths, checkpoint=problem.checkpoint,
            advance=problem.share(0.4).advance,
        )  # fmt: skip
        laws = Laws(law_key, model, y, self.simulated, self.use_densities)
        near = paths_near(near_key, laws, coding, effort)
        paths = near.sample.paths
        coding = _admitting(coding, paths)
        # Where the paths will be the draws, conditionals serve only a model that can weigh them.
        unchecked = near.measured and not near.has_transition and bool(coding.numeric)
        idle = unchecked and bool(laws_lacking(model, y))
        experts, losses = fit_conditionals(fit_key, coding, paths, flat.shape[1], linear=idle)
        conditionals = as_tables(experts, paths) or experts
        flaw, added = UNCHECKED, 0.0
        if not unchecked:
            drawn = _draw(draw_key, conditionals, flat)
            apart = distance(np.asarray(as_columns(drawn)), paths)
            flaw, added = (
                find_flaw(near, y, drawn, max(apart[:2])) if near.measured else "",
                apart.mean,
            )
        error = float(np.hypot(near.error, 0.0 if flaw else added))
        warn_if_unreliable(check_key, near, y, error)
        learned = " and ".join(sorted(near.fits))
        source = near.sample.source + f", on learned {learned} densities" * bool(learned)
        if flaw:
            source += f". Its draws are those paths, and have no density, since {flaw}"
        kept = np.asarray(coding.restore(paths)) if flaw else None  # type: ignore[arg-type]
        findings = {
            "error": error if near.measured else None,
            "source": source,
            "approximate": is_learned(near.model),
        }
        problem.advance(1.0)
        return Fit(
            NearFit(conditionals, kept), paths.shape[2], losses, np.empty(0), None, len(y), findings
        )


@quick_jit()
def _draw(key: Array, conditionals: Conditionals | Tables, y: Array) -> Array:
    return conditionals.draw(key, y, defaults.CHECKED_DRAWS)[0]


def _admitting(coding: Coding, paths: np.ndarray) -> Coding:
    """Without the levels and bounds that the model's own pilot suggested, but y has led past."""
    elements = []
    for element, x in zip(coding.elements, paths.swapaxes(0, 1), strict=True):
        inside = (element.low is None or x.min() >= element.low) and (
            element.high is None or x.max() <= element.high
        )
        if element.levels and not np.isin(x, np.asarray(element.levels, x.dtype)).all():
            element = dataclasses.replace(element, levels=(), whole=bool(np.all(x == np.round(x))))
        elif not inside:
            element = dataclasses.replace(element, low=None, high=None, softness=None)
        elements.append(element)
    return dataclasses.replace(coding, elements=tuple(elements))

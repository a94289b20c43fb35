"""The default given y: paths near it, conditionals fitted to them, and a check of the draws."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.columns import as_columns
from xmcjax.core.density import laws_lacking
from xmcjax.core.model import StateSpaceModel, is_learned
from xmcjax.core.shapes import observation_spec
from xmcjax.learning.coding import Coding
from xmcjax.methods.accuracy import Effort, distance, target_error, without_noise
from xmcjax.methods.attempts import Request
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.noise import subkeys
from xmcjax.xmc import defaults
from xmcjax.xmc.approximations.conditionals import Conditionals
from xmcjax.xmc.simulation.near.checks import UNCHECKED, find_flaw, warn_if_unreliable
from xmcjax.xmc.simulation.near.effort import full_effort
from xmcjax.xmc.simulation.near.laws import Laws
from xmcjax.xmc.simulation.near.paths import Near, paths_near
from xmcjax.xmc.training.experts import fit_conditionals
from xmcjax.xmc.training.problem import Fit, Problem


class NearFit(NamedTuple):
    """The conditionals; and true paths `(N, T, *state_shape)`, if those must serve as the draws."""

    conditionals: Conditionals | None
    paths: Array | None
    has_density: bool = False


@dataclasses.dataclass(frozen=True)
class Experts:
    """The default estimator given y: a mixture of linear experts a step, fitted to paths near y.

    A fit that serves one `request` works only as hard as those draws can show. If that request has
    a target, no method was named and no density is expected, so enough paths need no conditionals.
    """

    use_densities: bool
    effort: float
    simulated: np.ndarray = dataclasses.field(repr=False)  # the pilot's states
    request: Request | None = None
    blocks: Any = None

    def fit(self, key: Array, problem: Problem) -> Fit:
        law_key, near_key, fit_key = subkeys(key, 3)
        model, flat = problem.model, problem.focus_on
        assert isinstance(model, StateSpaceModel) and flat is not None
        y = flat.reshape(len(flat), *observation_spec(model, len(flat)).shape)
        laws = Laws(law_key, model, y, self.simulated, self.use_densities, self.blocks)
        weighable = not laws_lacking(model, y)
        effort = self._effort(problem, weighable)
        near = paths_near(near_key, laws, problem.design.coding, effort)
        paths, learned = near.sample.paths, " and ".join(sorted(near.fits))
        source = near.sample.source + f", on learned {learned} densities" * bool(learned)
        if 0 < effort.min_paths <= paths.shape[2]:
            found, losses = NearFit(None, _restore(problem.design.coding, paths)), np.zeros(len(y))
            error = without_noise(near.error, paths.shape[2])
        else:
            found, losses, error, flaw = _fit_to(fit_key, near, laws, problem, weighable)
            source += f". Its draws are those paths, and have no density, since {flaw}" * bool(flaw)
        warn_if_unreliable(near, laws, error)
        findings = {
            "error": error if near.measured else None,
            "source": source,
            "approximate": is_learned(near.model),
        }
        problem.advance(1.0)
        return Fit(found, paths.shape[2], losses, np.empty(0), None, len(y), findings)

    def _effort(self, problem: Problem, weighable: bool) -> Effort:
        path_size = problem.gaps.num_steps * len(problem.design.coding.elements)
        full, sizes = full_effort(path_size, problem.memory_budget), dict[str, Any]()
        if (request := self.request) and request.target and request.num_draws <= full.num_paths:
            sizes = {
                name: getattr(request.effort, name) for name in ("target", "num_paths", "min_paths")
            }
        elif request and not weighable:  # weights would show what the draws alone do not
            count = 2 ** math.ceil(math.log2(defaults.PATHS_PER_DRAW * request.num_draws))
            count = min(max(count, 2 * defaults.KEPT_PATHS[0]), full.num_paths)
            target = math.hypot(target_error(request.num_draws), count**-0.5)
            sizes = {"target": max(target, full.target), "num_paths": count}
        if problem.num_paths:
            sizes["num_paths"] = problem.num_paths
        else:
            sizes["chain_paths"] = full.num_paths
        return dataclasses.replace(
            full, operations=full.operations * self.effort, advance=problem.share(0.4).advance,
            checkpoint=problem.checkpoint if problem.checkpoint.path else None, **sizes,
        )  # fmt: skip


def _fit_to(
    key: Array, near: Near, laws: Laws, problem: Problem, weighable: bool
) -> tuple[NearFit, np.ndarray, float, str]:
    """The fit, its losses, the error of its draws, and any flaw for which the paths serve."""
    (fit_key, draw_key), paths = subkeys(key), near.sample.paths
    coding, y = _admitting(problem.design.coding, paths), laws.series.reshape(len(paths), -1)
    # Where the paths will be the draws, conditionals serve only a model that can weigh them.
    unchecked = near.measured and not near.has_transition and bool(coding.numeric)
    linear = unchecked and not weighable
    conditionals, losses = fit_conditionals(fit_key, coding, paths, y.shape[1], linear=linear)
    dense, conditionals = conditionals.has_density, jax.device_put(conditionals)
    flaw, added = UNCHECKED, 0.0
    if not unchecked:
        drawn = conditionals.draw(draw_key, jax.device_put(y), defaults.CHECKED_DRAWS)[0]
        apart = distance(_as_columns(drawn), paths)
        flaw = find_flaw(near, laws.y, drawn, max(apart[:2])) if near.measured else ""
        added = 0.0 if flaw else apart.mean
    # Beside true paths, the conditionals still serve as proposals where the model can weigh them.
    kept = _restore(coding, paths) if flaw else None
    found = NearFit(conditionals, kept, dense and (weighable or not flaw))
    return found, losses, math.hypot(near.error, added), flaw


_as_columns, _restore = quick_jit()(as_columns), quick_jit(0)(Coding.restore)


def _admitting(coding: Coding, paths: Array) -> Coding:
    """Without the levels and bounds that the model's own pilot suggested, but y has led past."""
    if not any(e.levels or e.low is not None or e.high is not None for e in coding.elements):
        return coding
    elements = []
    for element, fits, whole in zip(
        coding.elements, *jax.device_get(_fits(coding, paths)), strict=True
    ):
        if not fits and element.levels:
            element = dataclasses.replace(element, levels=(), whole=bool(whole))
        elif not fits:
            element = dataclasses.replace(element, low=None, high=None, softness=None)
        elements.append(element)
    return dataclasses.replace(coding, elements=tuple(elements))


@quick_jit(0)
def _fits(coding: Coding, paths: Array) -> tuple[Array, Array]:
    """Whether each element keeps to its levels and bounds, and whether it is whole."""
    return jax.vmap(coding.allows)(paths).all(axis=(0, 2)), (paths == jnp.round(paths)).all((0, 2))

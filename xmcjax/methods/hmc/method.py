"""`xj.HMC`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import check_count
from xmcjax.core.density import joint_log_density, require_densities
from xmcjax.core.errors import MethodFailedError, UnsupportedModelError, fail_check
from xmcjax.core.model import Model, StateSpaceModel, is_learned
from xmcjax.core.paths import Paths
from xmcjax.core.shapes import state_spec
from xmcjax.core.simulate import simulate_paths
from xmcjax.core.values.labels import Labels
from xmcjax.learning.coding import Coding, Element, infer_coding
from xmcjax.methods.accuracy import without_noise
from xmcjax.methods.attempts import Attempt, Request
from xmcjax.methods.ensemble.following import follow, sample_of
from xmcjax.methods.ensemble.forward import EnsembleRun
from xmcjax.methods.ensemble.health import require_finite
from xmcjax.methods.ensemble.method import draw_paths
from xmcjax.methods.hmc.chains import draw_stage, start_chains, warm_up
from xmcjax.methods.hmc.convergence import measure
from xmcjax.methods.hmc.moves import MOVES
from xmcjax.methods.hmc.path_move import HamiltonianMove
from xmcjax.methods.hmc.runs import NUM_START_PATHS, REACHABLE_ERROR, sample_by_chains
from xmcjax.methods.protocol import Method, Verb
from xmcjax.runtime.arrays import is_concrete
from xmcjax.runtime.capacity import require_memory

_MIN_MOVES = 32  # of each chain, from which its convergence can be judged
_MAX_R_HAT, _MAX_DRIFT = 1.1, 0.15
_PRIOR_PATHS = 256  # that show the state's bounds, and whether it is whole
_MAX_KEPT_NUMBERS = 2**24  # of the paths by which a default measures its error


@dataclasses.dataclass(frozen=True, kw_only=True)
class HMC(Method):
    """Hamiltonian Monte Carlo on whole paths, for a model whose densities are differentiable.

    The chains start from an ensemble's paths, and a normal backward sampler preconditions them.
    It wins over particles in many dimensions, under a vague start and with little process noise.
    It cannot cross between modes, and warns when the chains disagree.

    Attributes:
        num_chains: which share the draws between them.
        num_warmup: the moves of each chain that tune it, and are discarded.
        max_leaps: the most leapfrog steps of one move.
    """

    num_chains: int = 64
    num_warmup: int = 48
    max_leaps: int = 32

    worth_trying_above: ClassVar[float] = REACHABLE_ERROR

    def __post_init__(self) -> None:
        for name, least in (("num_chains", 8), ("num_warmup", MOVES), ("max_leaps", 2)):
            object.__setattr__(self, name, check_count(name, getattr(self, name), least))

    def check(self, model: Any, y: Array) -> None:
        require_gradient(require_densities(model, y, "xj.HMC"), y)

    def as_default(self, verb: Verb, model: Any, series: Sequence[Array]) -> Method:
        if not is_concrete(model, series, jnp.zeros(())):
            raise UnsupportedModelError("Under jit, nothing shows whether chains have converged.")
        return super().as_default(verb, model, series)

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        """Draw unweighted paths. They have no density, and those of one chain are dependent."""
        model, name = require_densities(model, y, "xj.HMC"), type(model).__name__
        run_key, start_key, warm_key, draw_key = jax.random.split(key, 4)
        spec = state_spec(model, len(y))
        require_gradient(model, y)
        numbers = self.num_chains * _MIN_MOVES * len(y) * spec.size
        require_memory(numbers, f"{self.num_chains:,} chains", "Lower num_chains.")
        run = follow(run_key, model, y)
        coding = _coding(run, spec, name)
        guesses = draw_paths(start_key, run, max(1024, self.num_chains))
        chains = start_chains(model, y, coding, guesses, self.num_chains, self.max_leaps)
        chains = warm_up(warm_key, chains, -(-self.num_warmup // MOVES))
        share, stages = -(-num_draws // chains.paths.shape[2]), []
        for i in range(-(-max(share, _MIN_MOVES) // MOVES)):
            chains, stage = draw_stage(jax.random.fold_in(draw_key, i), chains)
            stages.append(stage.paths)
        drawn = jnp.concatenate(stages)
        error = _check(np.asarray(drawn), stage.log_density, name) if is_concrete(drawn) else None
        kept = drawn[len(drawn) - 1 - np.arange(share)[::-1] * (len(drawn) // share)]
        states = jnp.moveaxis(kept, -1, 0).reshape(-1, len(y), *spec.shape)[:num_draws]
        return Paths(states, group_size=share, approximate=is_learned(model), error=error)

    def attempt_draws(self, key: Array, model: Any, y: Array, request: Request) -> Attempt[Paths]:
        """With no options set, the chains run until their measured error is small."""
        if request.target is None or self != HMC():
            return super().attempt_draws(key, model, y, request)
        prior_key, ensemble_key, key = jax.random.split(key, 3)
        spec, name = state_spec(model, len(y)), type(model).__name__
        simulated = np.asarray(simulate_paths(prior_key, model, len(y), _PRIOR_PATHS)[0])
        sound = np.isfinite(simulated).reshape(len(simulated), -1).all(axis=1)
        if not sound.any():
            raise MethodFailedError(f"{name} simulates NaN or infinite states in every path.")
        if not (coding := infer_coding(simulated[sound], None)).continuous:
            raise _discrete(name)

        def by_ensemble(key: Array) -> Any:
            return sample_of(key, follow(ensemble_key, model, y), NUM_START_PATHS)

        kept = max(request.effort.num_paths, _MAX_KEPT_NUMBERS // (len(y) * spec.size))
        effort = dataclasses.replace(request.effort, num_paths=kept)
        sample = sample_by_chains(key, model, y, coding, request.earlier, by_ensemble, effort)
        if sample is None or not np.isfinite(sample.error):
            raise _no_density(name)
        return request.answer(sample, spec)

    def path_move(self, model: Any, y: Array, block_size: int, num_tries: int) -> HamiltonianMove:
        self.check(model, y)
        return HamiltonianMove(self)


def require_gradient(model: StateSpaceModel, y: Array) -> None:
    """Refuse a state of whole numbers, and densities that JAX cannot differentiate."""
    spec, name = state_spec(model, len(y)), type(model).__name__
    if not jnp.issubdtype(spec.dtype, jnp.floating):
        raise _discrete(name)
    paths = jax.ShapeDtypeStruct((1, len(y), *spec.shape), spec.dtype)
    try:
        jax.eval_shape(jax.grad(lambda x: joint_log_density(model, x, y)[0]), paths)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise UnsupportedModelError(
            f"xj.HMC needs the gradient of the densities of {name}, which JAX cannot take: "
            f"{str(error).splitlines()[0]}"
        ) from error


def _discrete(name: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"xj.HMC needs a continuous state, and that of {name} holds whole numbers or levels."
    )


def _coding(run: EnsembleRun, spec: jax.ShapeDtypeStruct, name: str) -> Coding:
    """Under `jit` no bound is seen, and the chains are turned back at it instead."""
    if not is_concrete(run):
        return Coding((Element(),) * spec.size, spec.shape, "float")
    require_finite(run, name, Labels())
    forecasts = np.moveaxis(np.asarray(run.forecasts), -1, 0)
    coding = infer_coding(forecasts.reshape(*forecasts.shape[:2], *spec.shape), None)
    if not coding.continuous:
        raise _discrete(name)
    return coding


def _no_density(name: str) -> MethodFailedError:
    return MethodFailedError(
        f"The chains found no path to which {name} gives a finite density. Check that y is in its "
        "support, and that no law has zero variance."
    )


def _check(paths: np.ndarray, log_density: Array, name: str) -> float:
    """Report chains that have not converged, and return their error."""
    if not np.isfinite(log_density).all():
        raise _no_density(name)
    found = measure(paths)
    if found.r_hat > _MAX_R_HAT:
        fail_check(
            f"The chains disagree, most at step {found.worst_step} (R-hat {found.r_hat:.2f}), so "
            "the draws are unreliable. The state may have several modes there. If it has "
            "not, raise max_leaps and num_draws."
        )
    elif found.drift > _MAX_DRIFT:
        fail_check(
            f"The chains still drift, by {found.drift:.2f} standard deviations over the run, so "
            "the draws are unreliable. Raise num_warmup."
        )
    return without_noise(found.error(), paths.shape[0] * paths.shape[-1])

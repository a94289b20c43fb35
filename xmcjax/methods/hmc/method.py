"""`xj.HMC`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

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
from xmcjax.methods.hmc.chains import NUM_START_PATHS, PathChains, draw_stage, start_chains, warm_up
from xmcjax.methods.hmc.convergence import Convergence, measure
from xmcjax.methods.hmc.moves import MAX_LEAPFROG_STEPS, MOVES
from xmcjax.methods.hmc.path_move import HamiltonianMove
from xmcjax.methods.hmc.runs import REACHABLE_ERROR, sample_by_chains
from xmcjax.methods.protocol import Method, Verb
from xmcjax.random.weighted import CHOICE_HAS_NO_GRADIENT
from xmcjax.runtime.arrays import is_concrete, is_tracing
from xmcjax.runtime.batching import spreading
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.derivatives import refuse_derivative
from xmcjax.runtime.devices import Devices
from xmcjax.runtime.noise import subkeys

_MIN_MOVES = 32  # of each chain, from which its convergence can be judged
_WARMUP = 48
_MAX_DOUBLINGS = 3  # of a run whose chains have not converged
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
        num_warmup: the moves of each chain that tune it, and are discarded. By default 48; and
            if the chains have not converged, the whole run is doubled up to three times.
        max_leaps: the most leapfrog steps of one move. By default 32, which doubles with the run.
        mesh: the devices among which the chains are divided, outside `jit`.
    """

    num_chains: int = 64
    num_warmup: int | None = None
    max_leaps: int | None = None
    mesh: Mesh | None = None

    worth_trying_above: ClassVar[float] = REACHABLE_ERROR

    def __post_init__(self) -> None:
        Devices.of(self.mesh)
        for name, least in (("num_chains", 8), ("num_warmup", MOVES), ("max_leaps", 2)):
            if name == "num_chains" or getattr(self, name) is not None:
                object.__setattr__(self, name, check_count(name, getattr(self, name), least))

    def check(self, model: Any, y: Array) -> None:
        require_gradient(require_densities(model, y, "xj.HMC"), y)

    def as_default(self, verb: Verb, model: Any, series: Sequence[Array]) -> Method:
        if is_tracing():
            raise UnsupportedModelError("Under jit, nothing shows whether chains have converged.")
        return super().as_default(verb, model, series)

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        """Draw unweighted paths. They have no density, and those of one chain are dependent."""
        model, name = require_densities(model, y, "xj.HMC"), type(model).__name__
        refuse_derivative(CHOICE_HAS_NO_GRADIENT, model, y)
        run_key, start_key, warm_key, draw_key = jax.random.split(key, 4)
        spec = state_spec(model, len(y))
        require_gradient(model, y)
        numbers = self.num_chains * _MIN_MOVES * len(y) * spec.size
        require_memory(numbers, f"{self.num_chains:,} chains", "Lower num_chains.")
        run = follow(run_key, model, y)
        coding = _coding(run, spec, name)
        guesses = draw_paths(start_key, run, max(1024, self.num_chains))
        leaps = self.max_leaps or MAX_LEAPFROG_STEPS
        with spreading(self.mesh, "the chains ran under jit"):
            chains = start_chains(model, y, coding, guesses, self.num_chains, leaps)
            share = -(-num_draws // chains.paths.shape[2])
            drawn, error = self._run(warm_key, draw_key, chains, max(share, _MIN_MOVES))
        kept = drawn[len(drawn) - 1 - np.arange(share)[::-1] * (len(drawn) // share)]
        states = jnp.moveaxis(kept, -1, 0).reshape(-1, len(y), *spec.shape)[:num_draws]
        return Paths(states, group_size=share, approximate=is_learned(model), error=error)

    def _run(
        self, warm_key: Array, draw_key: Array, chains: PathChains, num_moves: int
    ) -> tuple[Array, float | None]:
        """The draws and their error. A longer run is thinned, so it takes no more memory."""
        warm_stages, last = -(-(self.num_warmup or _WARMUP) // MOVES), None
        for doubling in range(1 if self.num_warmup else 1 + _MAX_DOUBLINGS):
            chains, stages = warm_up(warm_key, chains, warm_stages << doubling), []
            for i in range(-(-num_moves // MOVES) << doubling):
                chains, stage = draw_stage(jax.random.fold_in(draw_key, i), chains)
                stages.append(stage.paths[:: 1 << doubling])
            if not is_concrete(drawn := jnp.concatenate(stages)):
                return drawn, None
            if not np.isfinite(stage.log_density).all():
                raise _no_density(type(chains.model).__name__)
            found = measure(drawn)
            # Chains in separate modes disagree as much however long they run.
            hopeless = (
                last is not None and found.drift < _MAX_DRIFT and found.memory > 0.98 * last.memory
            )
            if hopeless or (found.r_hat <= _MAX_R_HAT and found.drift <= _MAX_DRIFT):
                break
            last, (warm_key, draw_key) = (
                found,
                jax.random.split(jax.random.fold_in(draw_key, 2**30)),
            )
            if self.max_leaps is None:
                leaps = 2 * chains.tuning.max_leapfrog_steps
                chains = chains._replace(tuning=chains.tuning._replace(max_leapfrog_steps=leaps))
        _check(
            found,
            "Raise num_warmup, or leave it out."
            if self.num_warmup
            else "Longer runs did not help.",
        )
        return drawn, without_noise(found.error(), drawn.shape[0] * drawn.shape[-1])

    def attempt_draws(self, key: Array, model: Any, y: Array, request: Request) -> Attempt[Paths]:
        """With no options set, the chains run until their measured error is small."""
        if request.target is None or self != HMC():
            return super().attempt_draws(key, model, y, request)
        prior_key, ensemble_key, key = subkeys(key, 3)
        spec, name = state_spec(model, len(y)), type(model).__name__
        simulated = np.asarray(simulate_paths(prior_key, model, len(y), _PRIOR_PATHS)[0])
        sound = np.isfinite(simulated).reshape(len(simulated), -1).all(axis=1)
        if not sound.any():
            raise MethodFailedError(f"{name} simulates NaN or infinite states in every path.")
        if not (coding := infer_coding(simulated[sound], None)).continuous:
            raise _discrete(name)

        def by_ensemble(key: Array) -> Any:
            return sample_of(key, follow(ensemble_key, model, y), NUM_START_PATHS)

        kept = _MAX_KEPT_NUMBERS // (len(y) * spec.size)
        effort = dataclasses.replace(request.effort, chain_paths=kept)
        sample = sample_by_chains(key, model, y, coding, request.earlier, by_ensemble, effort)
        if sample is None or not np.isfinite(sample.error):
            raise _no_density(name)
        return request.answer(sample, spec)

    def path_move(self, model: Any, y: Array, block_size: int, num_tries: int) -> HamiltonianMove:
        if self.mesh is not None:
            raise ValueError("A path kernel is one chain, which no mesh can divide. Drop mesh=.")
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


def _check(found: Convergence, mend: str) -> None:
    """Report chains that have not converged."""
    if found.r_hat > _MAX_R_HAT:
        fail_check(
            f"The chains disagree, most at step {found.worst_step} (R-hat {found.r_hat:.2f}), so "
            f"the draws are unreliable. The state may have several modes there. {mend}"
        )
    elif found.drift > _MAX_DRIFT:
        fail_check(
            f"The chains still drift, by {found.drift:.2f} standard deviations over the run, so "
            f"the draws are unreliable. {mend}"
        )

"""What a verb requests of a method's draws, and what it gets back."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.core.errors import fail_check
from xmcjax.core.paths import Paths, flattened
from xmcjax.methods import accuracy
from xmcjax.methods.accuracy import Effort, PathSample
from xmcjax.methods.resampling import shuffled_indices
from xmcjax.runtime.capacity import default_effort, default_memory_budget
from xmcjax.runtime.compiling import quick_jit

T = TypeVar("T")

MIN_WEIGHTED_DRAWS = 4000  # among which resampling chooses
_MIN_MEASURED_DRAWS = 1024  # with fewer, their own noise would hide the method's error


@dataclasses.dataclass(frozen=True)
class Attempt(Generic[T]):
    """A method's result; or, after a cheap pilot run, its offer to compute one.

    Attributes:
        value: the result, or None for an offer.
        error: that of the result, if it was measured. For an offer, the error that is forecast.
        finish: does the work that is offered.
        sample: paths from which a later method may start.
    """

    value: T | None
    error: float | None = None
    finish: Callable[[], "Attempt[T]"] | None = None
    sample: PathSample | None = None

    @staticmethod
    def of(paths: Paths) -> "Attempt[Paths]":
        """The result `paths`, with the error that they state."""
        return Attempt(paths, paths.error)  # type: ignore[arg-type]

    def map(self, function: Callable[[T], Any]) -> "Attempt":
        """With `function` applied to the result, once there is one."""
        if (finish := self.finish) is not None:
            return dataclasses.replace(self, finish=lambda: finish().map(function))
        return dataclasses.replace(self, value=function(self.value))  # type: ignore[arg-type]


class Request(NamedTuple):
    """The draws that a verb needs.

    Attributes:
        target: the error to aim at, by whatever sizes that takes. It is None where the method is
            to run once, as its options say: if the user named it, and under `jit`.
        last_step_only: whether paths that hold the last step alone will do.
        earlier: the best paths of the methods that were tried before, if any left some.
    """

    num_draws: int
    target: float | None = None
    last_step_only: bool = False
    earlier: PathSample | None = None

    @property
    def effort(self) -> Effort:
        """For runs that size themselves. Their errors include the noise of their own paths."""
        assert self.target is not None
        count = max(self.num_draws, _MIN_MEASURED_DRAWS)
        target = math.sqrt(self.target**2 + 1 / count)
        return Effort(
            target,
            accuracy.OPERATIONS * default_effort(),
            count,
            accuracy.PARTICLE_SHARE * default_memory_budget(),
            min_paths=count,
        )

    def answer(self, sample: PathSample, state: jax.ShapeDtypeStruct) -> Attempt[Paths]:
        """As many of the sample's paths as are requested, checked, in the state's own form."""
        count = sample.paths.shape[2]
        error = accuracy.without_noise(sample.error, count)
        if error > accuracy.MAX_ERROR:
            fail_check(accuracy.describe_error(error, sample))
        chosen = np.arange(self.num_draws) * count // self.num_draws
        paths = Paths(
            _as_states(sample.paths, self.num_draws, state),
            group_size=-(-self.num_draws // sample.num_groups),
            note=f"They come from {sample.source}.",
            error=error,
            origins=jnp.asarray(chosen) if count < self.num_draws else None,
        )
        return Attempt(paths, error, sample=sample)


@quick_jit(1, 2)
def _as_states(paths: Array, count: int, state: jax.ShapeDtypeStruct) -> Array:
    """So many of a sample's paths, as `(count, T, *state_shape)` in the state's type."""
    states = jnp.moveaxis(accuracy.thinned(paths, count), -1, 0)
    return states.reshape(count, len(paths), *state.shape).astype(state.dtype)


def draw_unweighted(key: Array, draw: Callable, model: Any, y: Array, num_draws: int) -> Paths:
    """Paths of equal weight by a method's `draw`. Weighted ones are resampled from many."""
    paths = flattened(draw(key, model, y, num_draws))
    if paths.log_weights is None:
        return paths
    if num_draws < MIN_WEIGHTED_DRAWS:
        paths = flattened(draw(key, model, y, MIN_WEIGHTED_DRAWS))
    chosen = shuffled_indices(jax.random.fold_in(key, 1), paths.log_weights, num_draws)
    error = None if paths.error is None else jnp.sqrt(paths.error**2 + 1 / paths.num_draws)
    return paths.replace(
        states=paths.states[chosen], log_density=None, log_weights=None, group_size=1, error=error,
        origins=chosen,
    )  # fmt: skip


def pool_runs(key: Array, draw: Callable[[Array, int], Paths], request: Request) -> Attempt[Paths]:
    """Paths of independent runs of `draw(key, count)`, whose disagreement measures their error."""
    keys = jax.random.split(key, accuracy.MIN_RUNS)
    share = max(-(-request.num_draws // len(keys)), _MIN_MEASURED_DRAWS)
    first = draw(keys[0], share)
    if first.error is not None:
        return Attempt.of(draw(keys[0], request.num_draws))
    runs = [first, *(draw(key, share) for key in keys[1:])]
    states = np.stack([run.states for run in runs])
    values = states.reshape(*states.shape[:3], -1)
    moments = values.mean(axis=1, dtype=np.float64), values.var(axis=1, dtype=np.float64)
    variances = accuracy.variances_of_runs(*moments, share)
    error = accuracy.error_of_runs(variances, variances, len(runs), len(runs), len(runs) * share)
    paths = jax.device_put(np.moveaxis(np.concatenate(values), 0, -1))
    worst_step = int(variances.sum(axis=1).argmax())
    sample = PathSample(paths, error, f"{len(runs)} independent runs", worst_step, len(runs))
    kept: dict[str, Any] = {"approximate": first.approximate}
    if first.log_likelihood is not None:  # the mean of unbiased estimates of p(y) is one too
        logs = jnp.array([run.log_likelihood for run in runs])
        kept["log_likelihood"] = logsumexp(logs) - math.log(len(runs))
    answer = request.answer(sample, jax.ShapeDtypeStruct(states.shape[3:], jnp.result_type(states)))
    return answer.map(lambda paths: paths.replace(**kept))

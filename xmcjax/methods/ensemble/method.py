"""`xj.Ensemble` and `xj.ensemble_filter`."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from xmcjax.core.angles import turned_to
from xmcjax.core.checks import check_count, check_key
from xmcjax.core.density import require_markov
from xmcjax.core.errors import UnsupportedModelError, fail_check, one_call
from xmcjax.core.marginals import Marginals
from xmcjax.core.model import Model
from xmcjax.core.panels.verbs import takes_panel
from xmcjax.core.paths import Paths
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import angles, state_spec
from xmcjax.core.simulate import require_simulator
from xmcjax.core.values.frames import moments_frame
from xmcjax.core.values.labels import Labels
from xmcjax.learning.backward import colour
from xmcjax.methods.ensemble import backward, tuning
from xmcjax.methods.ensemble.forward import EnsembleRun, as_state
from xmcjax.methods.ensemble.health import check_run
from xmcjax.methods.ensemble.online import EnsembleFilter
from xmcjax.methods.ensemble.settings import EnsembleSettings, Purpose
from xmcjax.methods.protocol import Method, Verb
from xmcjax.runtime.arrays import full_precision, is_concrete, is_tracing
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.devices import Devices, to_host
from xmcjax.runtime.noise import normal
from xmcjax.runtime.padding import with_padding
from xmcjax.runtime.pytrees import take
from xmcjax.runtime.records import Record

if TYPE_CHECKING:
    import pandas as pd

_MEMBERS_PER_ELEMENT = 2  # of the state, below which the backward regression fits its own noise


class EnsembleMarginals(Marginals, Record):
    """The moments of the flattened state at each step, as an ensemble gives them.

    Attributes:
        options: those with which it ran, whether given or chosen. `localisation` is the number of
            elements that its own tapers cover, or else whether tapers were given. `adaptive` says
            whether it inflates more where y surprises it.
        note: the same, in words.
    """

    mean: Float[Array, "steps state"]
    variance: Float[Array, "steps state"]
    _cov: Array | None = None
    _members: Array | None = None  # in place of `_cov`, for a large state
    labels: Labels = struct.field(pytree_node=False, default=Labels())
    observations: Array | None = None
    _options: tuple = struct.field(pytree_node=False, default=())
    note: str = struct.field(pytree_node=False, default="")

    @property
    def options(self) -> dict[str, Any]:
        return dict(self._options)

    @property
    def cov(self) -> Float[Array, "steps state state"]:
        """The members' covariance, without tapers. For a large state it is made on demand."""
        if self._cov is not None:
            return self._cov
        mend = "Use .variance, which is their diagonal."
        if self._members is None:
            raise MemoryError(f"A filter of this size keeps no covariances. {mend}")
        require_memory(self.mean.size * self.mean.shape[-1], "The covariances", mend)
        return _covariance(self._members)

    def to_frame(self) -> "pd.DataFrame":
        """The mean and standard deviation at each step, on the index of `y`.

        Returns:
            A frame with a row for each step.
        """
        return moments_frame(self, variance=self._variances())

    def _variances(self) -> np.ndarray:
        return to_host(self.variance)

    def __repr__(self) -> str:
        note = self.note and f": {self.note}"
        return f"EnsembleMarginals(mean of shape {getattr(self.mean, 'shape', None)}{note})"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ensemble(Method):
    """An ensemble Kalman smoother, which needs only simulations, and no noise in the transition.

    It is quick, and lands near the answer in many dimensions. It is exact only for a linear
    Gaussian model, since it goes backwards by least squares. It chooses the options that are not
    given by how well it then forecasts y. Under `jit` and `vmap` it cannot search, so `tune` it
    before.

    Attributes:
        num_members: the size of the ensemble. By default it is 8,192, or less for a large state.
        inflation: multiplies the members' deviations from their mean after each update.
        localisation: tapers `(state elements, columns of y)` from 0 to 1, for their covariances.
            True finds them from simulations, and False uses none.
        linear: True gives the square-root ensemble Kalman filter, and the smoother of Rauch, Tung
            and Striebel. False weighs the members by their nearness to y first, which serves laws
            that are not linear and normal.
        iterations: passes of the linear update at each step. Each further one simulates the last
            move again, from where the new y says that the members were. A few serve a transition
            that is far from linear and has little noise.
        mesh: the devices among which the members are divided.
    """

    num_members: int | None = None
    inflation: float | None = None
    localisation: Sequence[Sequence[float]] | np.ndarray | Array | bool | None = None
    linear: bool | None = None
    iterations: int | None = None
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        Devices.of(self.mesh)
        for name, least in (("num_members", 3), ("iterations", 1)):
            if (count := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_count(name, count, least))
        if self.linear is False and (self.iterations or 1) > 1:
            raise ValueError("iterations repeat the linear update. Leave `linear` unset.")
        inflation = 1.0 if self.inflation is None else self.inflation
        if is_concrete(inflation) and not 1 <= inflation < np.inf:
            raise ValueError(f"inflation must be at least 1, such as 1.02; got {inflation}.")
        if self.localisation is None or self.localisation is False:
            return
        if self.linear is False:
            raise ValueError("localisation tapers the linear update. Leave `linear` unset.")
        if self.localisation is True:
            return
        tapers = np.asarray(self.localisation, float)
        if tapers.ndim != 2 or not np.all((tapers >= 0) & (tapers <= 1)):
            raise ValueError(
                "localisation must be a matrix of tapers from 0 to 1, with a row for each element "
                "of the state and a column for each column of y; or True, or False."
            )
        object.__setattr__(self, "localisation", tuple(map(tuple, tapers.tolist())))

    def check(self, model: Any, y: Array) -> None:
        require_simulator(require_markov(model, "xj.Ensemble"), len(y))

    def as_default(self, verb: Verb, model: Any, series: Sequence[Array]) -> Method:
        raise UnsupportedModelError("An ensemble cannot measure the error of its approximation.")

    @one_call
    def tune(self, key: Array, model: Model, y: Any) -> "Ensemble":
        """Choose the remaining options once, for use on other series or under `jit` and `vmap`.

        Args:
            key: a JAX random key.
            model: a state space model.
            y: a typical series.

        Returns:
            A method that searches no more, for models of this structure. It prints its choice.
        """
        check_key(key)
        if is_tracing():
            raise TypeError("Ensemble.tune searches on the host. Call it outside jit and vmap.")
        model, values, _ = check_inputs(model, y)
        self.check(model, values)
        markov, request = self._request(model, values)
        settings = tuning.tune(key, request, markov, values, smooths=True)
        shape = state_spec(model, len(values)).size, values[0].size
        return TunedEnsemble(mesh=self.mesh, settings=settings, shape=shape)

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        """Draw unweighted paths. They have no density, and share the error of one ensemble."""
        (run_key, draw_key), spec = jax.random.split(key), state_spec(model, len(y))
        settings, run = self._tuned_run(run_key, model, y, "smooth")
        check_run(run, type(model).__name__, Labels())
        if is_concrete(run) and np.mean(run.signs.few_values) > 0.5:
            fail_check(
                "An element of the state takes only a few values, and the ensemble's normal "
                "backward pass is unreliable for it."
            )
        elif settings is not None and is_concrete(run) and _overfits(key, settings, model, y):
            fail_check(
                f"{settings.num_members} members are too few to go backwards through a state of "
                f"{spec.size} elements without localisation, so the paths are unreliable. Use "
                f"{10 * spec.size} or more, or xj.ensemble_filter."
            )
        if run.backward is None:
            kept = run.forecasts, run.members, settings.remedies.neighbours
            paths = backward.draw_paths(draw_key, *kept, num_draws, settings.devices)
        else:
            paths = draw_paths(draw_key, run, num_draws, settings is None or not settings.linear)
        del run  # which may be larger than the paths
        states = turned_to(jnp.moveaxis(paths, -1, 0), 0.0, angles(model, len(y)).state)
        states = states.reshape(num_draws, len(y), *spec.shape)
        note = "" if settings is None else f"They come from {settings.describe()}."
        return Paths(as_state(spec, states).astype(spec.dtype), group_size=num_draws, note=note)

    def run(self, key: Array, model: Model, y: Array, *, num_kept: int = 0) -> EnsembleRun:
        """The forward pass, neither tuned nor checked, with `num_kept` members of each step."""
        markov, request = self._request(model, y)
        return request.plain(y).run(key, markov, y, "smooth", num_kept)

    def online_filter(self, key: Array, model: Any, y: Array, levels: tuple) -> EnsembleFilter:
        self.check(model, y)
        settings = self._settings(key, model, y)
        settings.require_room(model, y)
        return EnsembleFilter.of(settings, y.dtype, levels, self.mesh)

    def _settings(self, key: Array, model: Model, y: Array) -> EnsembleSettings:
        markov, request = self._request(model, y)
        return tuning.tune(key, request, markov, y, smooths=False)

    def _tuned_run(
        self, key: Array, model: Model, y: Array, purpose: Purpose
    ) -> tuple[Any, EnsembleRun]:
        """The settings, which are None if the choice among them is traced, and their run."""
        markov, request = self._request(model, y)
        return tuning.tuned_run(key, request, markov, y, purpose)

    def _request(self, model: Model, y: Array) -> tuple[Any, tuning.EnsembleRequest]:
        tapers: Any = self.localisation
        if isinstance(tapers, tuple):
            tapers, wanted = np.asarray(tapers, y.dtype), state_spec(model, len(y)).size
            if tapers.shape != (wanted, y[0].size):
                raise ValueError(
                    f"localisation has shape {tapers.shape}, but the state has {wanted} elements "
                    f"and y has {y[0].size} columns. Give a taper for each pair."
                )
        linear = None if self.linear is None else bool(self.linear)
        given = self.num_members, self.inflation, tapers, linear, self.iterations
        request = tuning.EnsembleRequest(*given, Devices.of(self.mesh))
        return require_markov(model, "xj.Ensemble"), request


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class TunedEnsemble(Ensemble):
    """What `Ensemble.tune` returns. `shape` counts the elements of the state and columns of y."""

    settings: EnsembleSettings
    shape: tuple[int, int]

    @property
    def name(self) -> str:
        return "Ensemble"

    def __repr__(self) -> str:
        return f"Ensemble(tuned to {self.settings.describe()})"

    def _settings(self, key: Array, model: Model, y: Array) -> EnsembleSettings:
        if (shape := (state_spec(model, len(y)).size, y[0].size)) != self.shape:
            raise ValueError(
                f"This ensemble was tuned for {self.shape[0]} elements of the state and "
                f"{self.shape[1]} columns of y, not {shape[0]} and {shape[1]}. Tune another."
            )
        return self.settings

    def _tuned_run(
        self, key: Array, model: Model, y: Array, purpose: Purpose
    ) -> tuple[Any, EnsembleRun]:
        settings = self._settings(key, model, y)
        return settings, settings.run(key, require_markov(model, "xj.Ensemble"), y, purpose)


def _overfits(key: Array, settings: EnsembleSettings, model: Model, y: Array) -> bool:
    """Few members suffice only if neither noise nor tapers take them out of their span."""
    enough = settings.num_members >= _MEMBERS_PER_ELEMENT * state_spec(model, len(y)).size
    if enough or len(y) == 1 or settings.remedies.neighbours is not None:
        return False
    markov = require_markov(model, "xj.Ensemble")
    return settings.remedies.tapers is not None or bool(tuning.has_noise(key, markov, y[0], len(y)))


@takes_panel
@one_call
def ensemble_filter(
    key: Array,
    model: Model,
    y: Any,
    *,
    num_members: int | None = None,
    inflation: float | None = None,
    localisation: Any = None,
    linear: bool | None = None,
    iterations: int | None = None,
    mesh: Mesh | None = None,
) -> EnsembleMarginals:
    """The moments of p(x[t] | y[:t + 1]) by an ensemble Kalman filter, from simulations alone.

    Args:
        key: a JAX random key.
        model: a state space model.
        y: the series, in which NaN means missing.
        num_members, inflation, localisation, linear, iterations, mesh: as in `xj.Ensemble`,
            which chooses those that are not given.

    Returns:
        The members' `mean`, `variance` and `cov` at each step, and the `options` that ran.
    """
    check_key(key)
    method = Ensemble(
        num_members=num_members,
        inflation=inflation,
        localisation=localisation,
        linear=linear,
        iterations=iterations,
        mesh=mesh,
    )
    model, values, labels = check_inputs(model, y)
    (settings, run), padded = with_padding(
        (ensemble_filter, type(model)),
        lambda y: method._tuned_run(key, model, y, "filter"),
        values,
        lambda _: True,  # what fails in the padding is cut off
    )
    if padded:
        run = jax.tree.map(lambda steps: steps[: len(values)], run)
    check_run(run, type(model).__name__, labels)
    mean = turned_to(jax.device_put(run.mean), 0.0, labels.angles)
    members = run.members if run.cov is None and run.members.size else None
    variance, cov, members = jax.device_put((run.variance, run.cov, members))
    result = EnsembleMarginals(mean, variance, cov, members, labels, values)
    if settings is None:
        return result
    return result.replace(_options=tuple(settings.options.items()), note=settings.describe())


@jax.jit
@full_precision
def _covariance(members: Array) -> Array:
    anomalies = members - members.mean(axis=-1, keepdims=True)
    return anomalies @ anomalies.mT / (members.shape[-1] - 1)


@quick_jit(2, 3)
@full_precision
def draw_paths(key: Array, run: EnsembleRun, num_draws: int, limited: bool = True) -> Array:
    """Smoothed paths `(T, elements, D)`; if `limited`, whole and in bounds as the members were."""
    assert run.backward is not None
    paths = colour(run.backward, normal(key, (*run.mean.shape, num_draws)))
    if not limited:
        return paths
    limits = take(run.limits, -1)
    low, high = (bound[None, :, None] for bound in limits.bounds)
    reflected = jnp.where(
        paths < low, 2 * low - paths, jnp.where(paths > high, 2 * high - paths, paths)
    )
    whole = limits.whole[None, :, None]
    return jnp.clip(jnp.where(whole, jnp.round(paths), reflected), low, high)

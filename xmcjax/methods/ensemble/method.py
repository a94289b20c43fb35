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
from xmcjax.core.model import Model, draw_transition
from xmcjax.core.panels.verbs import takes_panel
from xmcjax.core.paths import Paths
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import angles, state_spec, step_size
from xmcjax.core.simulate import require_simulator
from xmcjax.core.values.frames import moments_frame
from xmcjax.core.values.labels import Labels
from xmcjax.learning.backward import colour
from xmcjax.methods.ensemble.forward import EnsembleOptions, EnsembleRun, as_state, forward
from xmcjax.methods.ensemble.health import check_run
from xmcjax.methods.ensemble.online import EnsembleFilter
from xmcjax.methods.protocol import Method, Verb
from xmcjax.runtime.arrays import full_precision, is_concrete
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.devices import Devices
from xmcjax.runtime.noise import normal
from xmcjax.runtime.padding import with_padding
from xmcjax.runtime.pytrees import take
from xmcjax.runtime.records import Record

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_MEMBERS = 8192
_MEMBERS_PER_COLUMN = 200  # of y, below which a local regression on its features is mostly noise
_MEMBERS_PER_ELEMENT = 2  # of the state, below which the backward regression fits its own noise


class EnsembleMarginals(Marginals, Record):
    """The mean and covariance of the flattened state at each step, as an ensemble gives them."""

    mean: Float[Array, "steps state"]
    cov: Float[Array, "steps state state"]
    labels: Labels = struct.field(pytree_node=False, default=Labels())
    observations: Array | None = None

    def to_frame(self) -> "pd.DataFrame":
        """The mean and standard deviation at each step, on the index of `y`.

        Returns:
            A frame with a row for each step.
        """
        return moments_frame(self, ())

    def __repr__(self) -> str:
        return f"EnsembleMarginals(mean of shape {getattr(self.mean, 'shape', None)})"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ensemble(Method):
    """An ensemble Kalman smoother, which needs only simulations, and no noise in the transition.

    It is quick, and lands near the answer in many dimensions. It is exact only for a linear
    Gaussian model, since it goes backwards by least squares.

    Attributes:
        num_members: the size of the ensemble.
        inflation: multiplies the members' deviations from their mean after each update.
        localisation: tapers `(state elements, columns of y)` from 0 to 1, for their covariances.
        linear: True gives the square-root ensemble Kalman filter, and the smoother of Rauch, Tung
            and Striebel. False weighs the members by their nearness to y first, which serves laws
            that are not linear and normal. By default it is False where the members are many.
        iterations: passes of the linear update at each step. Each further one simulates the last
            move again, from where the new y says that the members were. A few serve a transition
            that is far from linear and has little noise.
        mesh: the devices among which the members are divided.
    """

    num_members: int = DEFAULT_MEMBERS
    inflation: float = 1.0
    localisation: Sequence[Sequence[float]] | np.ndarray | Array | None = None
    linear: bool | None = None
    iterations: int = 1
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        Devices.of(self.mesh)
        object.__setattr__(self, "num_members", check_count("num_members", self.num_members, 3))
        object.__setattr__(self, "iterations", check_count("iterations", self.iterations))
        if self.linear is False and self.iterations > 1:
            raise ValueError("iterations repeat the linear update. Leave `linear` unset.")
        if is_concrete(self.inflation) and not 1 <= self.inflation < np.inf:
            raise ValueError(f"inflation must be at least 1, such as 1.02; got {self.inflation}.")
        if self.localisation is None:
            return
        tapers = np.asarray(self.localisation, float)
        if tapers.ndim != 2 or not np.all((tapers >= 0) & (tapers <= 1)):
            raise ValueError(
                "localisation must be a matrix of tapers from 0 to 1, with a row for each element "
                "of the state and a column for each column of y."
            )
        if self.linear is False:
            raise ValueError("localisation tapers the linear update. Leave `linear` unset.")
        object.__setattr__(self, "localisation", tuple(map(tuple, tapers.tolist())))

    def check(self, model: Any, y: Array) -> None:
        require_simulator(require_markov(model, "xj.Ensemble"), len(y))

    def as_default(self, verb: Verb, model: Any, series: Sequence[Array]) -> Method:
        raise UnsupportedModelError("An ensemble cannot measure the error of its approximation.")

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        """Draw unweighted paths. They have no density, and share the error of one ensemble."""
        run_key, draw_key = jax.random.split(key)
        run, spec = self.run(run_key, model, y), state_spec(model, len(y))
        check_run(run, type(model).__name__, Labels())
        if is_concrete(run) and np.mean(run.signs.few_values) > 0.5:
            fail_check(
                "An element of the state takes only a few values, and the ensemble's normal "
                "backward pass is unreliable for it."
            )
        elif is_concrete(run) and self._overfits(key, model, y, run):
            fail_check(
                f"{self.num_members} members are too few to go backwards through a state of "
                f"{spec.size} elements, since that pass is not localised, so the paths are "
                f"unreliable. Use {10 * spec.size} or more, or xj.ensemble_filter."
            )
        paths = draw_paths(draw_key, run, num_draws, not self._is_linear(y))
        states = turned_to(jnp.moveaxis(paths, -1, 0), 0.0, angles(model, len(y)).state)
        states = states.reshape(num_draws, len(y), *spec.shape)
        return Paths(as_state(spec, states).astype(spec.dtype), group_size=num_draws)

    def run(
        self, key: Array, model: Model, y: Array, *, num_kept: int = 0, smooths: bool = True
    ) -> EnsembleRun:
        """The forward pass, unchecked, with `num_kept` members of each step."""
        markov, tapers = require_markov(model, "xj.Ensemble"), self._tapers(model, y)
        options = EnsembleOptions(
            self.num_members, self._is_linear(y), num_kept, smooths, self.iterations,
            self._devices_with_room(model, y),
        )  # fmt: skip
        return forward(key, markov, y, options, 1.0 * self.inflation, tapers)

    def online_filter(self, key: Array, model: Any, y: Array, levels: tuple) -> EnsembleFilter:
        self.check(model, y)
        self._devices_with_room(model, y)
        settings = self.num_members, self._is_linear(y), self.iterations
        arrays = jnp.asarray(self.inflation, y.dtype), self._tapers(model, y)
        return EnsembleFilter(*settings, *arrays, levels=levels, mesh=self.mesh)

    def _tapers(self, model: Model, y: Array) -> Any:
        tapers = None
        if self.localisation is not None:
            tapers, wanted = np.asarray(self.localisation, y.dtype), state_spec(model, len(y)).size
            if tapers.shape != (wanted, y[0].size):
                raise ValueError(
                    f"localisation has shape {tapers.shape}, but the state has {wanted} elements "
                    f"and y has {y[0].size} columns. Give a taper for each pair."
                )
        return tapers

    def _devices_with_room(self, model: Model, y: Array) -> Devices:
        devices = Devices.of(self.mesh)
        width = 8 * step_size(model, len(y))  # the members and their features, with copies
        require_memory(
            self.num_members * width, f"{self.num_members:,} members", "Lower num_members.", devices
        )
        return devices

    def _overfits(self, key: Array, model: Model, y: Array, run: EnsembleRun) -> bool:
        """Few members suffice only if neither noise nor tapers take them out of their span."""
        spec = state_spec(model, len(y))
        if self.num_members >= _MEMBERS_PER_ELEMENT * spec.size or len(run.mean) == 1:
            return False
        if self.localisation is not None:
            return True
        markov = require_markov(model, "xj.Ensemble")
        x, t = run.mean[0].reshape(spec.shape).astype(spec.dtype), jnp.asarray(0)
        first, second = (draw_transition(k, markov, x, t, y[0]) for k in jax.random.split(key))
        return not np.array_equal(first, second)

    def _is_linear(self, y: Array) -> bool:
        if self.linear is not None:
            return bool(self.linear)
        few = self.num_members < _MEMBERS_PER_COLUMN * y[0].size
        return few or self.localisation is not None or self.iterations > 1


@takes_panel
@one_call
def ensemble_filter(
    key: Array,
    model: Model,
    y: Any,
    *,
    num_members: int = DEFAULT_MEMBERS,
    inflation: float = 1.0,
    localisation: Any = None,
    linear: bool | None = None,
    iterations: int = 1,
    mesh: Mesh | None = None,
) -> EnsembleMarginals:
    """The moments of p(x[t] | y[:t + 1]) by an ensemble Kalman filter, from simulations alone.

    Args:
        key: a JAX random key.
        model: a state space model.
        y: the series, in which NaN means missing.
        num_members, inflation, localisation, linear, iterations, mesh: as in `xj.Ensemble`.

    Returns:
        The members' `mean` and `cov` at each step.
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
    run, padded = with_padding(
        (ensemble_filter, type(model)),
        lambda y: method.run(key, model, y, smooths=False),
        values,
        lambda _: True,  # what fails in the padding is cut off
    )
    if padded:
        run = jax.tree.map(lambda steps: steps[: len(values)], run)
    check_run(run, type(model).__name__, labels)
    mean = turned_to(jax.device_put(run.mean), 0.0, labels.angles)
    return EnsembleMarginals(mean, jax.device_put(run.cov), labels, values)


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

"""A fitted simulation smoother."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.scipy.special import logsumexp
from jax.sharding import Mesh

from xmcjax.core.checks import check_count, check_key
from xmcjax.core.density import joint_log_density, require_densities
from xmcjax.core.errors import UnsupportedModelError, one_call, warn
from xmcjax.core.laws.densities import wrap_angles
from xmcjax.core.model import Model, own_model
from xmcjax.core.paths import Paths, flattened
from xmcjax.core.values.labels import Labels
from xmcjax.core.values.layout import named
from xmcjax.methods.protocol import ChainSizes
from xmcjax.random.counts import failed
from xmcjax.runtime.arrays import is_concrete, is_tracing, same_values
from xmcjax.runtime.capacity import require_room
from xmcjax.runtime.devices import Devices, to_host
from xmcjax.runtime.noise import fold_in
from xmcjax.runtime.pytrees import cast_floats
from xmcjax.xmc.approximations.conditionals import Conditionals, Steps
from xmcjax.xmc.approximations.tables import Tables, TableSteps
from xmcjax.xmc.options import Options
from xmcjax.xmc.pipeline.fitted_method import FittedMethod
from xmcjax.xmc.pipeline.refining import refine
from xmcjax.xmc.sampling.cases import calibration_cases, choose_paths
from xmcjax.xmc.sampling.path_move import BlockMove
from xmcjax.xmc.simulation.region import Theta
from xmcjax.xmc.training.conditionals import retrain


class Sampler(FittedMethod):
    """Draws smoothed paths without refitting. `xj.fit_sampler` makes one; `report` describes it.

    Its methods compose with `jit`, `vmap` and `scan`. Values cannot be checked there, so a series
    with gaps that it was not fitted for gives NaN in place of the error. If it was fitted with a
    prior, `model=` gives other values of those fields, without recompiling.

    One that was fitted near y, or focused on it, serves that series alone. For another it warns
    and fits again, for any series. Once it has been saved it has no model to fit from, and raises
    `ValueError`. Under `jit` it gives NaN.
    """

    conditionals: Conditionals | Tables  # a fit for one request may have none, and only `paths`
    focus_on: np.ndarray | None
    has_density: bool = struct.field(pytree_node=False)
    paths: Array | None = None  # true ones: the draws, where no fit can stand for them

    @one_call
    def sample(
        self,
        key: Array,
        y: Any,
        *,
        num_draws: int = 1000,
        model: Model | None = None,
        mesh: Mesh | None = None,
    ) -> Paths:
        """Draw paths by backward sampling; Algorithm 1 of Moussa (2024).

        Args:
            key: a JAX random key.
            y: the series, in which NaN means missing.
            num_draws: how many paths to draw.
            model: other values of the fields that had a prior in the fit.
            mesh: the devices among which the work is divided.

        Returns:
            Unweighted paths, with their `log_density` where they have one.
        """
        check_key(key)
        num_draws = check_count("num_draws", num_draws)
        self, values, labels, unfitted, theta = self._check(y, model)
        if self.paths is None:
            path_size = len(values) * len(self.conditionals.design.coding.elements)
        else:
            path_size = math.prod(self.paths.shape[1:])
        require_room(num_draws, path_size, mesh)
        observations = values.reshape(len(values), *self.scope.observation_shape)

        def result(
            states: Array, log_density: Array | None, proposals: Paths | None = None
        ) -> Paths:
            if not is_concrete(unfitted):
                if log_density is not None:
                    log_density = jnp.where(unfitted, jnp.nan, log_density)
                states = jnp.where(unfitted, failed(states.dtype), states)
            return Paths(
                named(states, labels.state), log_density, observations=observations, labels=labels,
                approximate=self.report.approximate, proposals=proposals, method="XMC",
                error=self.report.error,
            )  # fmt: skip

        fitted = None
        if self.paths is None or self.has_density:
            states, log_density = self.conditionals.draw(
                key, values, num_draws, theta, Devices.of(mesh)
            )
            if is_concrete(log_density) and not np.isfinite(to_host(log_density)).all():
                raise ValueError(
                    "Some draws overflowed. Check that y is in the model's unit and holds no stray "
                    "value, or enable float64."
                )
            fitted = result(states, log_density if self.has_density else None)
        if self.paths is None:
            return fitted  # type: ignore[return-value]
        states, chosen = choose_paths(fold_in(key, 1), self.paths, num_draws)
        paths = result(cast_floats(states, values.dtype), None, fitted)
        return paths.replace(origins=chosen if num_draws > len(self.paths) else None)

    def draw(self, key: Array, model: Model, y: Array, num_draws: int) -> Paths:
        """`sample`, as a method of `xj.smooth`. It refuses a model that it was not fitted for."""
        paths = self.sample(key, y, num_draws=num_draws, model=own_model(model))
        return flattened(paths)

    @one_call
    def log_prob(self, states: Any, y: Any, *, model: Model | None = None) -> Array:
        """The log density under the sampler of paths `(D, T, *state_shape)`, or of one path.

        Args:
            states: the paths.
            y: the series, in which NaN means missing.
            model: other values of the fields that had a prior in the fit.

        Returns:
            One number for each path.
        """
        self._require_density()
        self, values, _, unfitted, theta = self._check(y, model)
        if isinstance(states, Mapping) and (layout := self.scope.state):
            states = layout.pack(
                states, np.ndim(states.get(layout.names[0], 0)) - len(layout.shapes[0])
            )
        states, shape = jnp.asarray(states), (len(values), *self.conditionals.design.coding.shape)
        if shape not in (states.shape, states.shape[1:]):
            raise ValueError(
                f"states has shape {states.shape}, but a path has shape {shape}. Pass one path, "
                "or several along a first axis."
            )
        total = self.conditionals.log_prob(states.reshape(-1, *shape), values, theta).sum(axis=0)
        return jnp.where(unfitted, jnp.nan, total[0] if states.shape == shape else total)

    def conditionals_at(self, y: Any, *, model: Model | None = None) -> Steps | TableSteps:
        """The laws q(x[t] | x[t + 1], y) one by one, for proposals that change part of a path.

        Args:
            y: the series, in which NaN means missing.
            model: other values of the fields that had a prior in the fit.

        Returns:
            An object with each step's `draw` and `log_prob`.
        """
        self._require_density()
        if self.conditionals.design.states_ahead > 1:
            raise UnsupportedModelError(
                "This sampler conditions x[t] on several later states. Fit one for a "
                'StateSpaceModel, with conditioning="past".'
            )
        self, values, _, _, theta = self._check(y, model)
        return self.conditionals.steps(values, theta)

    def refine(
        self, key: Array, model: Model, draws: dict[str, Any], *, method: Options | None = None
    ) -> "Sampler":
        """Train further on parameters around `draws`, an array for each field of the prior.

        The result serves that region better, and the rest of the prior no longer.

        Args:
            key: a JAX random key.
            model: the one that was fitted.
            draws: an array of values for each field of the prior.
            method: the options, an `xj.XMC(...)`.

        Returns:
            A new sampler.
        """
        conditionals, scope, report = refine(
            key, self, self.conditionals, model, draws, method, retrain
        )
        return self.replace(conditionals=conditionals, scope=scope, report=report)

    @property
    def for_one_series(self) -> bool:
        return self.focus_on is not None

    def varying(self, model: Model) -> Model | None:
        """What a chain passes as `model=`. One for fixed parameters proposes alike for all."""
        return None if self.scope.region is None else model

    def trained_on(self, model: Model) -> Any:
        return self.scope.region is None or self.covers(model)

    def path_move(self, model: Any, y: Array, block_size: int, num_tries: int) -> BlockMove:
        require_densities(model, y, "An exact update of the path")
        self._require_correctable()
        if is_concrete(y):  # tracing finds a wrong length, unfitted gaps, or no conditionals
            jax.eval_shape(lambda m: (self.conditionals_at(y, model=self.varying(m)), 0)[1], model)
        return BlockMove(self, block_size, num_tries)

    def chain_sizes(self, model: Any, y: Array) -> ChainSizes:
        require_densities(model, y, "An exact chain")
        self._require_correctable()
        return ChainSizes(8, 2, 8, 256, 0.1)

    def likelihood_and_path(
        self, key: Array, model: Any, y: Array, size: int, guide: None
    ) -> tuple[Array, Array]:
        key, choice_key = jax.random.split(key)
        paths = self.sample(key, y, num_draws=size, model=self.varying(model))
        paths = flattened(paths.proposals or paths)
        log_weights = joint_log_density(model, paths.states, y) - paths.log_density
        chosen = jax.random.categorical(choice_key, log_weights)
        return logsumexp(log_weights) - math.log(size), paths.states[chosen]

    def calibration_cases(
        self, keys: Any, model: Any, num_steps: int | None, num_series: int, num_draws: int
    ) -> tuple[Any, Callable[[Array, int], Array]]:
        return calibration_cases(keys, self, model, num_steps, num_series, num_draws)

    def _require_correctable(self) -> None:
        if not self.has_density:
            raise UnsupportedModelError(
                "This sampler's paths have no density, so no chain can correct them: an element of "
                "the state is fixed exactly by the others, or the estimator gives only draws. Use "
                "another method, or xj.sample_posterior(..., exact=False)."
            )

    def keep_fallback(self, fit: Callable[[], "Sampler"]) -> "Sampler":
        """Keep a way to fit for any series. It holds the model, so it is no field to be saved."""
        object.__setattr__(self, "_fallback", functools.cache(fit))
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_fallback"}

    def __repr__(self) -> str:
        return f"Sampler(for {self.scope.gaps.num_steps} steps)\n{self.report}"

    def _require_density(self) -> None:
        if not self.has_density:
            raise UnsupportedModelError(
                "This sampler's paths have no density: an element of the state is fixed exactly "
                "by the others, the estimator gives only draws, or they are simulated paths."
            )
        if any(element.whole for element in self.conditionals.design.coding.elements):
            raise UnsupportedModelError(
                "A state of counts is drawn by rounding, so its mass is not known in closed form. "
                "Use the log_density of the drawn paths, which gives valid importance weights."
            )

    def _check(
        self, y: Any, model: Model | None
    ) -> tuple["Sampler", Array, Labels, Array, Theta | None]:
        """The sampler for `y`, `y` as `(T, series)`, its labels, whether it is unfitted, and the
        parameters."""
        (values, labels, model), scope = self.scope.read(y, model), self.scope
        if len(values) != scope.gaps.num_steps:
            raise ValueError(
                f"y has {len(values)} steps, but the sampler was fitted for "
                f"{scope.gaps.num_steps}. Fit one for this length, or use jax.vmap for a batch of "
                "series."
            )
        values, theta = scope.flatten(values), scope.theta(scope.values(model))
        unfitted = scope.gaps.check(values)
        if self.focus_on is None:
            scope.check_in_range(values, theta)
        elif not is_concrete(values, self.focus_on):
            unfitted |= jnp.logical_not(same_values(values, self.focus_on))
        elif not same_values(values, self.focus_on):
            if not same_values(wrap_angles(values), self.focus_on):  # as the fit took any angles
                return self._for_other_series(), values, labels, unfitted, theta
            values = wrap_angles(values)
        return self, values, labels, unfitted, theta

    def _for_other_series(self) -> "Sampler":
        mend = "Fit it with this y, or for any series with num_steps= in place of y=."
        if (fallback := vars(self).get("_fallback")) is None or is_tracing():
            raise ValueError(f"The sampler was fitted for another series than this y. {mend}")
        warn(
            "The sampler was fitted for another series, so one for any series stands in for it, "
            f"and is less accurate. {mend}"
        )
        return fallback()

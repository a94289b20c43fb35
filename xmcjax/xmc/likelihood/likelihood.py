"""A fitted likelihood: the log densities of y[t] given the earlier y, added over the steps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.core.errors import UnsupportedModelError, one_call
from xmcjax.core.model import Model
from xmcjax.core.panels.verbs import adds_over_panel
from xmcjax.runtime.arrays import full_precision, is_concrete
from xmcjax.runtime.pytrees import cast_floats
from xmcjax.xmc.approximations.network import Network
from xmcjax.xmc.approximations.task import View
from xmcjax.xmc.likelihood.density import ObservationDensity
from xmcjax.xmc.options import Options
from xmcjax.xmc.pipeline.fitted_method import FittedMethod
from xmcjax.xmc.pipeline.refining import refine
from xmcjax.xmc.prediction.predictor import standardised
from xmcjax.xmc.simulation.region import Theta
from xmcjax.xmc.training.network import train_network

_CELL = (-0.375, -0.125, 0.125, 0.375)  # a whole number's mass is the mean density at these offsets


class Likelihood(FittedMethod):
    """An **approximate** likelihood, as a method of `xj.estimate` and `xj.sample_posterior`.

    `xj.fit_likelihood` makes one. Nothing corrects the error of its network.
    """

    network: Network
    density: ObservationDensity = struct.field(pytree_node=False)
    most_steps: int | None = struct.field(pytree_node=False)

    @property
    def approximate(self) -> bool:
        return True

    @one_call
    @adds_over_panel
    def log_likelihood(self, key: Array | None, model: Model, y: Any) -> Array:
        """The approximate log p(y), differentiable in the prior's fields.

        Args:
            key: not used; it may be `None`.
            model: a state space model.
            y: the series, in which NaN means missing.

        Returns:
            A scalar.
        """
        return self.log_terms(key, model, y).sum()

    @one_call
    def log_terms(self, key: Array | None, model: Model, y: Any) -> Array:
        series, _, model = self.scope.read(y, model)  # type: ignore[assignment]
        values = self.scope.flatten(series)
        if self.most_steps is not None and len(values) > self.network.num_fitted:
            raise ValueError(
                f"y has {len(values)} steps, but the likelihood was fitted for "
                f"{self.network.num_fitted}. Fit it for this y."
            )
        unfitted, fields = self.scope.gaps.check(values), self.scope.values(model)
        theta, unfitted = self.scope.theta(fields), unfitted | self.scope.differs(fields)
        if theta is None:  # a search may pass through parameters for which y is not typical
            self.scope.check_in_range(values, None)
        if is_concrete(values):
            check_whole_rows(~np.isnan(values))
        return jnp.where(unfitted, jnp.nan, _log_terms(self.density, self.network, values, theta))

    def refine(
        self, key: Array, model: Model, draws: dict[str, Any], *, method: Options | None = None
    ) -> "Likelihood":
        """Train further on parameters around `draws`, as `Sampler.refine` does.

        Args:
            key: a JAX random key.
            model: the one that was fitted.
            draws: an array of values for each field of the prior.
            method: the options, an `xj.XMC(...)`.

        Returns:
            A new likelihood.
        """
        retrain = functools.partial(train_network, self.density)
        network, scope, report = refine(
            key, self, self.network, model, draws, method, retrain, View(None)
        )
        return self.replace(network=network, scope=scope, report=report)

    def __repr__(self) -> str:
        return f"Likelihood(approximate)\n{self.report}"


def check_whole_rows(observed: np.ndarray) -> None:
    if (partly := observed.any(axis=1) & ~observed.all(axis=1)).any():
        raise UnsupportedModelError(
            f"y is partly missing at step {partly.argmax()}, and the XMC likelihood has no "
            "marginal densities. Mark the whole row as missing."
        )


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _log_terms(
    density: ObservationDensity, network: Network, y: Array, theta: Theta | None
) -> Array:
    missing = jnp.isnan(y)
    # Stand-ins for the missing values keep NaN out of the gradient.
    filled = jnp.where(missing, y.ravel()[jnp.argmin(missing.ravel())], y)
    filled, constants = standardised(jnp.nan_to_num(filled), theta)
    seen = jnp.where(missing, jnp.nan, filled)[..., None]
    outputs, reading = cast_floats(network, y.dtype).run(seen, constants)
    whole = np.array([element.whole for element in density.coding.elements], y.dtype)

    def at(offset: float) -> Array:
        numeric, rest = density.targets(None, None, (filled + offset * whole[None])[..., None])
        rows = (numeric - reading.mean) / reading.scale, reading.scale, rest
        return -density.losses(outputs[..., 0], *jax.tree.map(lambda a: a[..., 0].T, rows))

    offsets = _CELL if whole.any() else (0.0,)
    terms = logsumexp(jnp.stack([at(offset) for offset in offsets]), axis=0) - np.log(len(offsets))
    terms = jnp.where(density.coding.contains(filled.T), terms, -jnp.inf)
    terms -= 0.0 if theta is None else theta.observation.log_scale
    return jnp.where(missing.all(axis=1), 0.0, jnp.where(missing.any(axis=1), jnp.nan, terms))

"""The density of an observation given the earlier ones, as the objective of a network."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.learning.coding import Coding, infer_coding
from xmcjax.learning.mixture import Mixture
from xmcjax.xmc import defaults
from xmcjax.xmc.planning.pilot import Pilot


@dataclasses.dataclass(frozen=True)
class ObservationDensity:
    """A mixture for the observation, after a shift and a scaling that the network gives too."""

    coding: Coding
    num_components: int
    tail: float

    weighted: ClassVar[bool] = False

    def initial_outputs(self, num_targets: int) -> tuple[float, ...]:
        return (0.0,) * 2 * num_targets + tuple(self._mixture.initial_outputs().tolist())

    def targets(self, key: Array | None, x: Any, y: Array) -> tuple[Array, Any]:
        keys = None if key is None else jax.random.split(key, len(y))
        encode = jax.vmap(lambda row, key: self.coding.targets(row, jnp.asarray(False), key))
        numeric, levels, log_jacobian = encode(y, keys)
        return numeric, (levels, log_jacobian[:, None])

    def losses(self, outputs: Array, z: Array, scale: Array, rest: Any) -> Array:
        (levels, log_jacobian), size = rest, len(z)
        shift, log_scale = outputs[:size], jnp.clip(outputs[size : 2 * size], -12.0, 12.0)
        law: Any = (
            jnp.ones(size, bool),
            jnp.zeros(sum(self.coding.level_counts), z.dtype),
            self.tail,
        )
        log_density = self._mixture.log_prob(
            outputs[2 * size :], (z - shift) * jnp.exp(-log_scale), levels, *law
        )
        return jnp.sum(log_scale + jnp.log(scale), axis=0) - log_density - log_jacobian[0]

    @property
    def _mixture(self) -> Mixture:
        return Mixture(self.num_components, len(self.coding.numeric), self.coding.level_counts)


def density_for(num_components: int, pilot: Pilot) -> ObservationDensity:
    y = pilot.observations
    if not np.ptp(y, axis=0).all():
        raise UnsupportedModelError("An element of y is known in advance, so y has no density.")
    coding = infer_coding(y, None)
    _check_no_atom(y, coding)
    deviations = np.abs(y.astype(float) - np.median(y, axis=1, keepdims=True))
    far = deviations > defaults.FAR_OUT * deviations.mean(axis=1, keepdims=True)
    heavy = np.mean(far) > defaults.HEAVY_SHARE
    return ObservationDensity(coding, num_components, defaults.HEAVY_TAIL * bool(heavy))


def _check_no_atom(y: np.ndarray, coding: Coding) -> None:
    for i, element in enumerate(coding.elements):
        counts = np.unique(y[:, :256, i], return_counts=True)[1]
        most = max(defaults.ATOM_COUNT, defaults.ATOM_SHARE * counts.sum())
        if not (element.whole or element.levels) and counts.max() > most:
            raise UnsupportedModelError(
                f"Element {i} of y is continuous but often takes one value, as if censored, so "
                "it has no density. Use xj.IndirectInference(), which needs none."
            )

"""The densities on which paths near y rest: the model's own, and learned ones for the rest."""

import dataclasses
import functools
import logging
from typing import Any

import jax
import numpy as np
from jax import Array

from xmcjax.core.density import ALL_LAWS, laws_lacking, require_densities
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import LEARNED, StateSpaceModel, is_learned, own_model
from xmcjax.core.shapes import state_spec
from xmcjax.densities.fitting import Cloud, LearnedLaw
from xmcjax.densities.learning import keeps_shape, learn_law, states_near
from xmcjax.densities.model import with_densities
from xmcjax.densities.rows import LawSimulator
from xmcjax.densities.structure import lies_on_a_surface
from xmcjax.methods.accuracy import thinned
from xmcjax.methods.ensemble.following import follow
from xmcjax.methods.ensemble.forward import EnsembleRun
from xmcjax.methods.ensemble.health import failed_at
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.noise import seed_from
from xmcjax.xmc import defaults

_LOG = logging.getLogger("xmcjax")


class NoPathsError(UnsupportedModelError):
    """No method here came near y. The message names the law and the step."""


@dataclasses.dataclass
class Laws:
    """`simulated` are states `(N, T, *shape)` of the model's own, which never saw y."""

    key: Array
    given: StateSpaceModel
    series: np.ndarray
    simulated: np.ndarray
    use_densities: bool
    blocks: Any = None  # as the user gave them
    fits: dict[str, LearnedLaw] = dataclasses.field(default_factory=dict)
    _paths: Array | None = None  # near y, from an earlier attempt

    @functools.cached_property
    def y(self) -> Array:
        """The series on the device."""
        return jax.device_put(self.series)

    @functools.cached_property
    def seed(self) -> int:
        return seed_from(self.key)

    @functools.cached_property
    def missing(self) -> frozenset[str]:
        if not self.use_densities:
            return frozenset(ALL_LAWS)
        missing = laws_lacking(self.given, self.series)
        try:
            require_densities(self.given, self.series, "", ("observation",))
        except UnsupportedModelError:  # also where its marginals are unknown, and y needs them
            return missing | {"observation"}
        return missing

    @property
    def model(self) -> StateSpaceModel:
        if not self.fits:
            return self.given
        own = getattr(self.given, LEARNED) if is_learned(self.given) else {}
        densities = own.get("densities", {}) | {law: f.density for law, f in self.fits.items()}
        return with_densities(self.given, densities, None, tuple(own.get("prior", ())))

    def learn(self, law: str) -> LearnedLaw:
        """A law that only shifts and scales is the same everywhere, and needs no ensemble."""
        plain, fit = own_model(self.given), None
        if self._paths is None or law == "initial":
            fit = learn_law(
                self.seed, plain, law, self._far, self.series, rigid_only=law != "initial"
            )
        self.fits[law] = fit = fit or learn_law(self.seed, plain, law, self._near, self.series)
        _LOG.debug("learned the %s law, with a misfit of %.3f", law, fit.misfit)
        return fit

    def is_singular(self, law: str) -> bool:
        """Whether a learned law lies on a curved surface, which its density can only blur."""
        density, size = self.fits[law].density, len(self.y)
        if density.networks is None or density.marks is not None:
            return False
        rng = np.random.default_rng(self.seed)
        rows = self._near.rows(rng, np.arange(3) * (size - 1) // 3)
        simulator = LawSimulator(own_model(self.given), law, state_spec(self.given, size), self.y)
        return lies_on_a_surface(rng, simulator, rows, density.free)

    def hold_at(self, paths: Array) -> bool:
        """Whether the laws were learned at states like those of `paths`."""
        if not self.fits:
            return True
        some = np.asarray(thinned(paths, defaults.PATHS_ON_HOST))
        cloud, plain = Cloud(some.swapaxes(1, 2), {}), own_model(self.given)
        for law in self.fits.keys() - {"initial"}:
            if (fit := self.fits[law]).density.networks is None:
                if not keeps_shape(self.seed, plain, law, fit, (self._far, cloud), self.series):
                    return False
                continue
            low, high = np.quantile(self._near.states, [0.002, 0.998], axis=1)[..., None]
            if np.mean(np.any((some < low) | (some > high), axis=1)) > defaults.MAX_STRAYS:
                return False
        return True

    @property
    def can_move(self) -> bool:
        return self._paths is None

    def move_to(self, paths: Array) -> None:
        """Forget what was learned, and learn near these paths from now on."""
        self.fits, self._paths = {}, paths
        vars(self).pop("_near", None)

    @functools.cached_property
    def _far(self) -> Cloud:
        some = self.simulated[:512].astype(float_dtype())
        return Cloud(some.reshape(*some.shape[:2], -1).swapaxes(0, 1), {})

    @functools.cached_property
    def ensemble(self) -> EnsembleRun:
        return follow(self.key, own_model(self.given), self.y)

    @functools.cached_property
    def _near(self) -> Cloud:
        if (step := failed_at(self.ensemble)) is not None:
            raise NoPathsError(
                f"At step {step}, {type(self.given).__name__} simulates NaN or infinite values for "
                "an ensemble that follows y, so no density can be learned near it."
            )
        return Cloud(states_near(self.key, self.ensemble, self._paths), {})

"""What every Rao-Blackwellised method checks before it starts and after it ends."""

import jax
import numpy as np
from jax import Array

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import Model
from xmcjax.methods.kalman.forms import replaced_law
from xmcjax.methods.switching.model import SwitchingModel, system_of
from xmcjax.methods.switching.system import SwitchingSystem
from xmcjax.runtime.arrays import float_dtype, is_concrete
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.precision import require_float64


def require_switching(model: Model, method: str) -> SwitchingSystem:
    """The matrices of a checked model, or an error that says what `method` misses."""
    name = type(model).__name__
    if not isinstance(model, SwitchingModel):
        raise UnsupportedModelError(
            f"{method} needs a model that is linear and Gaussian given its regimes, and {name} "
            "has no regimes. Write it as an xj.SwitchingLinear or an xj.SwitchingModel."
        )
    if (replaced := replaced_law(type(model), "switching_form")) is not None:  # type: ignore[arg-type]
        raise UnsupportedModelError(
            f"{method} reads a model's `switching_form`, and {replaced}. Write the change there."
        )
    system = system_of(model)
    if is_concrete(system.observation_cov):
        rounding = 4 * np.finfo(float_dtype()).eps
        for j, cov in enumerate(np.asarray(system.observation_cov, np.float64)):
            sd = np.sqrt(np.diagonal(cov))
            if not sd.all() or np.linalg.eigvalsh(cov / np.outer(sd, sd))[0] < rounding:
                raise UnsupportedModelError(
                    f"{method} needs noise in every observation, but {name}.observation_cov[{j}] "
                    "is singular. Add a small variance to its diagonal."
                )
    return system


def require_particles(system: SwitchingSystem, count: int, kept_steps: int) -> None:
    """Refuse more particles than memory holds. Each has a normal law for every regime."""
    regimes, size = system.transition_cov.shape[:2]
    each = (size + 1) ** 2 * (4 * regimes + kept_steps)
    require_memory(count * each, f"{count:,} particles", "Lower num_particles or num_backward.")


def check_finite(*results: Array) -> None:
    """Refuse results, with time on their first axis, in which the arithmetic broke down."""
    if not is_concrete(results):
        return
    for result in results:
        bad = ~np.isfinite(result).all(axis=tuple(range(1, result.ndim)))
        if bad.any():
            require_float64()
            mend = "" if jax.config.jax_enable_x64 else ", or enable float64"  # type: ignore[attr-defined]
            raise ValueError(
                f"The Kalman recursions overflowed {result.dtype} at step {bad.argmax()}. Check "
                f"for an explosive state or an absurd observation, rescale y{mend}."
            )

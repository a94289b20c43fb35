"""The one verb for every smoothing method."""

from typing import Any

from jax import Array

from xmcjax.core.angles import warn_if_wrapped
from xmcjax.core.checks import check_count, check_key
from xmcjax.core.errors import one_call
from xmcjax.core.model import Model, is_learned, own_model
from xmcjax.core.paths import Paths, flattened, with_labels
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import state_spec
from xmcjax.methods.protocol import Method
from xmcjax.runtime.capacity import require_room


@one_call
def smooth(
    key: Array, model: Model, y: Any, *, num_draws: int = 1000, method: Method | None = None
) -> Paths:
    """Draw paths of the hidden states given the series `y`, in which NaN means missing.

    Args:
        key: a JAX random key.
        model: a state space model.
        y: the series, in which NaN means missing.
        num_draws: how many paths to draw.
        method: a method object or a fitted sampler. The default, `xj.XMC()`, needs only that the
            model can be simulated.

    Returns:
        `num_draws` paths, under the dates of y and the names of the state.
    """
    check_key(key)
    num_draws = check_count("num_draws", num_draws)
    if method is None:
        from xmcjax.xmc.method import XMC

        method = XMC()
    if isinstance(method, type) or not hasattr(method, "draw"):
        raise TypeError(
            f"method must be a method object, such as xj.XMC() or xj.Kalman(); got {method!r}."
        )
    if hasattr(method, "sample") and hasattr(method, "scope"):  # a fit matches y's labels itself
        return method.sample(key, y, num_draws=num_draws, model=own_model(model))
    model, values, labels = check_inputs(model, y)
    path_size = len(values) * state_spec(model, len(values)).size
    require_room(num_draws, path_size, getattr(method, "mesh", None))
    paths = method.draw(key, model, values, num_draws)
    if hasattr(method, "_check_draws"):
        method._check_draws(model, values, num_draws)
    warn_if_wrapped(model, flattened(paths))
    approximate = paths.approximate or is_learned(model)
    return with_labels(paths.replace(observations=values, approximate=approximate), labels)

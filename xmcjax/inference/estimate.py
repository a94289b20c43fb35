"""Maximum likelihood, with standard errors."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.arrays import is_concrete
from xmcjax.core.checks import check_count, check_key
from xmcjax.core.errors import UnsupportedModelError, warn
from xmcjax.core.model import Model
from xmcjax.core.progress import progress_bar
from xmcjax.core.series import check_inputs
from xmcjax.inference.optimise import Maximum, maximise
from xmcjax.inference.parameters import Free, Parameters, free_fields, get, with_values
from xmcjax.kalman.forms import is_linear
from xmcjax.kalman.method import Kalman

if TYPE_CHECKING:
    import pandas as pd


class Estimate(struct.PyTreeNode):
    """A model at its estimates.

    Attributes:
        model: the model that was passed, with the free fields replaced.
        log_likelihood: its log-likelihood, or the method's estimate of it.
        free: for each free field, the mask of its estimated elements.
        standard_errors: for each free field, an array of its shape that is zero at fixed elements;
            None if the method has none.
        cov: the covariance of the estimated elements, in the order of the rows of `to_frame`.
        trace: the log-likelihood at the start and after each iteration.
    """

    model: Any
    log_likelihood: float
    free: dict[str, np.ndarray]
    converged: bool
    num_iterations: int
    standard_errors: dict[str, Any] | None = None
    cov: np.ndarray | None = None
    trace: np.ndarray | None = None

    def to_frame(self) -> "pd.DataFrame":
        """One row for each estimated element, with its standard error if there is one."""
        import pandas as pd

        rows = {}
        for name, mask in self.free.items():
            columns = {"estimate": get(self.model, name)}
            if self.standard_errors is not None:
                columns["standard error"] = self.standard_errors[name]
            for index in map(tuple, np.argwhere(mask).tolist()):
                label = f"{name}{list(index)}" if index else name
                rows[label] = {k: float(np.asarray(v)[index]) for k, v in columns.items()}
        return pd.DataFrame.from_dict(rows, orient="index")

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "NOT converged"
        return (
            f"{type(self.model).__name__}: log-likelihood {float(self.log_likelihood):.4f}, "
            f"{outcome} after {self.num_iterations} iterations\n{self.to_frame()}"
        )


def estimate(
    key: Array,
    model: Model,
    y: Any,
    *,
    free: Free,
    method: Any = None,
    max_iterations: int = 1000,
    progress: bool | None = None,
) -> Estimate:
    """Estimate some of a model's fields by maximum likelihood, starting from its own values.

    Args:
        key: fixes the random numbers of a simulated likelihood for the whole search.
        free: field names; or a map from each to True, "diagonal", a boolean mask of its free
            elements, or a NumPyro constraint that replaces the one in the model's `constraints`.
        method: `xj.Kalman()`, `xj.EM()`, `xj.SPDK()`, or any other with a differentiable
            `log_likelihood(key, model, y)`. The default is the first of the three that suits.
        max_iterations, progress: for the search by gradients. `xj.EM` has options of its own.

    The search runs in float64 where the device has it. Standard errors come from the observed
    information, by the delta method.
    """
    check_key(key)
    max_iterations = check_count("max_iterations", max_iterations)
    if not is_concrete(key, model, y):
        raise TypeError("xj.estimate cannot run under jit, vmap or grad. Call it in a plain loop.")
    checked, series, _ = check_inputs(model, y)
    free_fields(checked, free)
    if np.isnan(series).all():
        raise ValueError("Every value of y is missing, so there is nothing to estimate from.")
    method = _default_method(checked) if method is None else method
    if isinstance(method, type):
        raise TypeError(f"Pass a method object, {method.__name__}(), not its class.")
    if hasattr(method, "estimate"):
        return method.estimate(key, checked, series, free)
    if not hasattr(method, "log_likelihood"):
        raise UnsupportedModelError(
            f"{type(method).__name__} has no differentiable likelihood to maximise. Use "
            "xj.Kalman(), xj.EM(), xj.SPDK() or xj.Grid()."
        )
    with jax.enable_x64(jax.default_backend() != "tpu"):
        return _maximum_likelihood(key, model, y, free, method, max_iterations, progress)


def _default_method(model: Model) -> Any:
    if is_linear(model):
        return Kalman()
    # Imported here, since each is large and EM builds on this module.
    from xmcjax.switching.model import SwitchingModel

    if isinstance(model, SwitchingModel):
        from xmcjax.inference.em import EM

        return EM()
    from xmcjax.kalman.spdk import SPDK

    return SPDK()


def _maximum_likelihood(
    key: Array,
    model: Model,
    y: Any,
    free: Free,
    method: Any,
    max_iterations: int,
    progress: bool | None,
) -> Estimate:
    checked, y, _ = check_inputs(model, y)
    parameters = Parameters(checked, free)
    evaluate = _compile(method, parameters, key, checked, y)

    def objective(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(coordinates)
        return float(value), np.asarray(gradient, float)

    if not np.isfinite(np.append(*objective(parameters.start))).all():
        method.log_likelihood(key, checked, y)  # with concrete values, it can name the cause
        raise ValueError(
            "The log-likelihood or its gradient is not finite at the model's own values. Start "
            "from values nearer to the data."
        )
    with progress_bar(max_iterations, "Estimating", progress) as bar:

        def report(value: float) -> None:
            bar.set_postfix_str(f"log-likelihood {value:.4f}", refresh=False)
            bar.update()

        found = maximise(objective, parameters.start, parameters.bounded, max_iterations, report)
    if not found.converged:
        warn(
            f"The search stopped after {len(found.trace) - 1} iterations without reaching a "
            "maximum. Raise max_iterations, start from other values, or free fewer fields."
        )
    jacobian, values = jax.device_get(_linearise(parameters, checked, found.point))
    fitted = with_values(model, {name: _plain(value) for name, value in values.items()})
    errors, cov = standard_errors(parameters, jacobian, found)
    return Estimate(
        model=fitted,
        log_likelihood=float(method.log_likelihood(key, check_inputs(fitted, y)[0], y)),
        free=parameters.masks,
        converged=found.converged,
        num_iterations=len(found.trace) - 1,
        standard_errors=errors,
        cov=cov,
        trace=np.asarray(found.trace),
    )


def _compile(method: Any, parameters: Parameters, key: Array, model: Model, y: Array) -> Callable:
    """The log-likelihood and its gradient, as a function of the coordinates."""
    shared = dataclasses.is_dataclass(method) and isinstance(method, Hashable)
    if shared and not getattr(model, "compiles_for_gaps", False):
        return functools.partial(_shared_score, method, parameters, key, model, jnp.asarray(y))
    return jax.jit(functools.partial(_score, method, parameters, key, model, y))


def _score(
    method: Any, parameters: Parameters, key: Array, model: Model, y: Array, coordinates: Array
) -> tuple[Array, Array]:
    def log_likelihood(u: Array) -> Array:
        return method.log_likelihood(key, parameters.model(model, u), y)

    return jax.value_and_grad(log_likelihood)(coordinates)


# One program serves every series of a shape, as in a Monte Carlo study.
_shared_score = jax.jit(_score, static_argnums=(0, 1))


@functools.partial(jax.jit, static_argnums=0)
def _linearise(parameters: Parameters, model: Model, point: Array) -> tuple[dict, dict]:
    return jax.jacfwd(lambda u: (parameters.values(model, u),) * 2, has_aux=True)(point)


def standard_errors(
    parameters: Parameters, jacobians: dict[str, np.ndarray], found: Maximum
) -> tuple[dict[str, Any], np.ndarray]:
    """The delta method: each free field's standard errors, and its elements' covariance."""
    masks = parameters.masks
    owners = np.concatenate([[name] * mask.sum() for name, mask in masks.items()])
    jacobian = np.vstack([jacobians[name][mask] for name, mask in masks.items()])
    cov = jacobian @ found.cov @ jacobian.T
    sd = np.sqrt(np.maximum(np.diagonal(cov), 0))
    moves = np.abs(jacobian @ found.undetermined)
    level = (moves > 1e-3 * sd[:, None]).any(axis=1)
    touched = (jacobian[:, found.on_boundary] != 0).any(axis=1)
    for bad, cause in (
        (touched & ~level, "on the boundary of the range, or the data say nothing of it"),
        (level, "not identified: the log-likelihood has no single peak. Fix some elements"),
    ):
        if bad.any() and found.converged:
            warn(
                f"An estimate in {', '.join(dict.fromkeys(owners[bad]))} is {cause}. Its standard "
                "error is NaN."
            )
    lost = touched | level
    cov[lost], cov[:, lost], sd[lost] = np.nan, np.nan, np.nan
    errors = {name: np.zeros(mask.shape) for name, mask in masks.items()}
    for name, mask in masks.items():
        errors[name][mask] = sd[owners == name]
    return {name: _plain(value) for name, value in errors.items()}, cov


def _plain(array: np.ndarray) -> Any:
    return array if array.ndim else float(array)

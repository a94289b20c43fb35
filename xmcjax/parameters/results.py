"""A model at its estimates, with standard errors by the delta method."""

import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.errors import UnsupportedModelError, warn
from xmcjax.core.model import Model
from xmcjax.parameters.free import Parameters, get, with_values
from xmcjax.parameters.optimise import Maximum
from xmcjax.parameters.roles import element_label
from xmcjax.runtime.pytrees import Aside
from xmcjax.runtime.records import Record

if TYPE_CHECKING:
    import pandas as pd

Z_95 = 1.959964  # of a 95% interval


class Estimate(Record):
    """A model at its estimates.

    Attributes:
        model: the model that was passed, with the free fields replaced.
        log_likelihood: its log-likelihood, or the method's estimate of it; None if it has none.
        free: for each free field, the mask of its estimated elements.
        standard_errors: for each free field, an array of its shape that is zero at fixed elements;
            None if the method has none.
        cov: the covariance of the estimated elements, in the order of the rows of `to_frame`.
            For a panel with over 1,000 of them it is None.
        trace: the log-likelihood at the start and after each iteration. For iterated filtering it
            is that of the walking parameters in each.
        approximate: whether the likelihood was an approximation, whose error the standard errors
            do not include.
        p_value: of the test that the model reproduces the statistics of indirect inference.
        method: the name of the method.
        log_likelihood_se: the Monte Carlo standard error of a simulated `log_likelihood`.
        start_log_likelihoods: at the end of each search, if there were several.
        intervals: 95% Wald intervals `(elements, 2)`, from the scale on which each is unbounded.
        num_observations: the steps at which y holds a value, over all its series.
        num_parameters: those that were estimated, and the diffuse elements of the first state
            (Durbin and Koopman, 2012, section 7.4).
    """

    model: Any
    log_likelihood: float | None
    free: dict[str, np.ndarray]
    converged: bool
    num_iterations: int
    standard_errors: dict[str, Any] | None = None
    cov: np.ndarray | None = None
    trace: np.ndarray | None = None
    approximate: bool = False
    p_value: float | None = None
    method: str = struct.field(pytree_node=False, default="")
    log_likelihood_se: float | None = None
    start_log_likelihoods: np.ndarray | None = None
    intervals: np.ndarray | None = None
    num_observations: int = 0
    num_parameters: int = 0
    # `found`, the maximum in coordinates; `axes`, the names on each field's; `profile`; the
    # summary's `intervals`; and the `method` for profiles, if the search has changed its sizes.
    _aside: Any = struct.field(pytree_node=False, default_factory=Aside)

    @property
    def aic(self) -> float:
        """Akaike's criterion, −2 log-likelihood + 2 `num_parameters`."""
        return self._deviance() + 2 * self.num_parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion, −2 log-likelihood + `num_parameters` log `num_observations`."""
        return self._deviance() + self.num_parameters * math.log(self.num_observations)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each estimated element, with its standard error if there is one.

        Returns:
            A frame on the elements' names.
        """
        import pandas as pd

        rows, axes = {}, getattr(self._aside, "axes", {})
        for name, mask in self.free.items():
            columns = {"estimate": get(self.model, name)}
            if self.standard_errors is not None:
                columns["standard_error"] = self.standard_errors[name]
            for index in map(tuple, np.argwhere(mask).tolist()):
                cells = {k: float(np.asarray(v)[index]) for k, v in columns.items()}
                rows[element_label(name, index, axes.get(name))] = cells
        return pd.DataFrame.from_dict(rows, orient="index")

    def summary(self) -> "pd.DataFrame":
        """The table for a paper.

        Returns:
            A frame of estimates, standard errors and 95% intervals. Those are Wald's, or a
            profile's on a bound and where the log-likelihood is far from quadratic. It prints under
            the number of observations, the log-likelihood and the criteria, which its `attrs` hold.
        """
        from xmcjax.parameters.table import EstimateTable

        table = EstimateTable(self.to_frame())
        if self.intervals is not None:
            table["2.5%"], table["97.5%"] = self._checked_intervals().T
        facts: dict[str, Any] = {"observations": self.num_observations}
        if self.log_likelihood is not None:
            facts |= {"log-likelihood": self.log_likelihood, "AIC": self.aic, "BIC": self.bic}
        notes = {"Monte Carlo error": self.log_likelihood_se, "p of the match": self.p_value}
        flags = ", NOT converged" * (not self.converged) + ", APPROXIMATE" * self.approximate
        table.attrs = {"title": f"{type(self.model).__name__} by {self.method}{flags}"} | facts
        table.attrs |= {name: value for name, value in notes.items() if value is not None}
        return table

    def profile(self, field: str, *, progress: bool | None = None) -> Any:
        """The log-likelihood at fixed values of one parameter, maximised over the others.

        Args:
            field: a row of `to_frame`, such as "sigma" or "b[2]".
            progress: show a progress bar; by default, in terminals and notebooks.

        Returns:
            The profile, with its 95% `interval`, `to_frame()` and `plot()`. If the likelihood is
            simulated, the interval allows for Monte Carlo error (Ionides et al., 2017).
        """
        self._deviance()
        rows = list(self.to_frame().index)
        plain = list(self.replace(_aside=Aside()).to_frame().index)
        for names in (rows, plain):
            if field in names:
                return self._aside.profile(self, names.index(field), progress)
        raise ValueError(
            f"A profile is of one estimated number, and {field!r} is none. Choose from: "
            f"{', '.join(rows)}."
        )

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "NOT converged"
        if self.log_likelihood is not None:
            fit = "APPROXIMATE " * self.approximate + f"log-likelihood {self.log_likelihood:.4f}"
            fit += f" ± {self.log_likelihood_se:.2f}" if self.log_likelihood_se else ""
        elif self.p_value is not None:
            fit = f"statistics matched with p = {self.p_value:.3f}"
        else:
            fit = "statistics matched"
        return (
            f"{type(self.model).__name__}: {fit}, {outcome} after {self.num_iterations} "
            f"iterations of {self.method}\n{self.to_frame()}"
        )

    def _checked_intervals(self) -> Any:
        """They may take profiles, so they wait until a table needs them, and are then kept."""
        if not self.converged or getattr(self._aside, "profile", None) is None:
            return self.intervals
        if not hasattr(self._aside, "intervals"):
            self._aside.intervals = self._aside.profile.intervals(self)
        return self._aside.intervals

    def _deviance(self) -> float:
        if self.log_likelihood is None:
            raise UnsupportedModelError(
                f"{self.method} has no likelihood, and so no criterion or profile. Estimate by "
                "xj.IF2(), or by what xj.fit_likelihood returns."
            )
        return -2 * self.log_likelihood


def at_maximum(
    model: Model, parameters: Parameters, found: Maximum, checked: Model | None = None
) -> Estimate:
    """The model and its standard errors at the point that a search found."""
    reach = Z_95 * np.sqrt(np.maximum(np.diagonal(found.cov), 0))
    given = parameters, checked or model, found.point, np.nan_to_num(reach)
    jacobian, values, ends = jax.device_get(_linearise(*given))
    fitted = with_values(model, {name: _plain(value) for name, value in values.items()})
    errors, cov = _standard_errors(parameters, jacobian, found)
    margins = Z_95 * np.sqrt(np.maximum(np.diagonal(cov), 0))[:, None] * np.array([[-1, 1]])
    mapped = (parameters.own_coordinates[:, None] >= 0) & ~np.isnan(margins)
    intervals = np.where(mapped, np.sort(ends[1:].T), ends[0][:, None] + margins)
    return Estimate(
        fitted, None, parameters.masks, found.converged, 0, errors, cov, intervals=intervals,
        num_parameters=len(found.point), _aside=Aside(found=found),
    )  # fmt: skip


@functools.partial(jax.jit, static_argnums=0)
def _linearise(parameters: Parameters, model: Model, point: Array, reach: Array) -> tuple:
    """The fields' Jacobians, the fields, and their elements at the point and to either side."""
    points = jax.numpy.stack([point, point - reach, point + reach])
    ends = jax.vmap(functools.partial(parameters.elements, model))(points)
    return *jax.jacfwd(lambda u: (parameters.values(model, u),) * 2, has_aux=True)(point), ends


def _standard_errors(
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
        (level, "not identified: other values fit as well. Fix some elements"),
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

"""`xj.residuals`."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jaxtyping import Float

from xmcjax.core.checks import check_count, check_key
from xmcjax.core.errors import one_call, warn
from xmcjax.core.marginals import column_panels
from xmcjax.core.model import Model, is_learned
from xmcjax.core.panels.verbs import pads_panel
from xmcjax.core.series import check_inputs
from xmcjax.core.values.frames import make_frame, with_steps
from xmcjax.core.values.labels import Labels
from xmcjax.methods.choosing import run_verb
from xmcjax.methods.protocol import RESIDUALS, Method, OneStep
from xmcjax.methods.quantile_residuals import has_joint_scores
from xmcjax.parameters.learned import learn_observation, needs_learning
from xmcjax.plot.residuals import plot_residuals
from xmcjax.runtime.arrays import is_concrete
from xmcjax.runtime.devices import to_host
from xmcjax.runtime.records import Record
from xmcjax.tasks.residual_tests import autocorrelations, table_of_tests

if TYPE_CHECKING:
    import pandas as pd


class Residuals(Record):
    """Φ⁻¹ P(Y[t] ≤ y[t] | y[:t]), which are independent and standard normal if the model is true.

    Attributes:
        values: in the shape of y. They are NaN where y is missing, or the start is still diffuse.
        log_likelihood: each step's log p(y[t] | y[:t]), which is 0 where all of y[t] is missing.
        ess: the effective sample size of each step's weights; infinite where there are none.
        method: the name of the method that gave them.
        approximate: whether they rest on a learned density or on fitted quantiles.
        joint: whether a column is judged given those before it in its row too. If not, the columns
            of one step may be correlated.
    """

    values: Float[Array, "steps *observation"]
    log_likelihood: Float[Array, " steps"]
    ess: Float[Array, " steps"]
    labels: Labels = struct.field(pytree_node=False)
    method: str = struct.field(pytree_node=False)
    approximate: bool = struct.field(pytree_node=False)
    joint: bool = struct.field(pytree_node=False)

    def to_frame(self) -> "pd.DataFrame":
        """The `residual`, `log_likelihood` and `ess` of each step, on the index of y.

        Several series get two column levels, the series first.

        Returns:
            A frame with a row for each step.
        """
        frame = make_frame({"residual": self.values}, self.labels)
        return with_steps(frame, {"log_likelihood": self.log_likelihood, "ess": self.ess})

    def tests(self, *, num_lags: int | None = None, num_fitted: int = 0) -> "pd.DataFrame":
        """Test for autocorrelation, normality and constant variance; a small p-value is a misfit.

        The tests are those of Ljung and Box, of Jarque and Bera, and the ratio of the squares in
        the last third to those in the first. They leave out gaps and a diffuse start, and
        residuals on either side of a gap keep their distance in time.

        Args:
            num_lags: of the autocorrelations. By default it is 10, or a fifth of the residuals if
                that is less, plus `num_fitted`. For seasonal data, cover two periods.
            num_fitted: the degrees of freedom that estimation took from the autocorrelations, such
                as p + q for an ARMA model. Leaving it at 0 makes that test lenient.

        Returns:
            A row for each test, with its `statistic`, `df` and `p_value`. Several series get two
            index levels, the series first.
        """
        num_lags = None if num_lags is None else check_count("num_lags", num_lags)
        num_fitted = check_count("num_fitted", num_fitted, 0)
        return table_of_tests(self._columns(), self.labels.elements, num_lags, num_fitted)

    def plot(self, column: Any = None, *, num_lags: int = 20) -> Any:
        """Plot the residuals against time and against normal quantiles, and their correlogram.

        Args:
            column: the names or positions of the series that get a row; by default the first six.
            num_lags: of the autocorrelations.

        Returns:
            The three axes, or a row of them for each of several series.
        """
        shown = column_panels(column, self.labels.elements, None)
        values, names = self._columns()[:, shown], [self.labels.elements[i] for i in shown]
        correlograms = [autocorrelations(own, num_lags) for own in values.T]
        return plot_residuals(values, self.labels.index, names, correlograms)

    def _columns(self) -> np.ndarray:
        return to_host(self.values).reshape(len(self.values), -1)

    def __repr__(self) -> str:
        shape, note = getattr(self.values, "shape", None), ", approximate" * self.approximate
        return f"Residuals(values of shape {shape}, by {self.method}{note})"


def _cut(found: Residuals, length: int, labels: Labels) -> Residuals:
    names = "values", "log_likelihood", "ess"
    steps = {name: to_host(getattr(found, name))[:length] for name in names}
    return found.replace(**steps, labels=labels.of_columns(steps["values"][0].size))


@pads_panel(_cut)
@one_call
def residuals(key: Array, model: Model, y: Any, *, method: Any = None) -> Residuals:
    """The one-step quantile residuals of Dunn and Smyth (1996), a check of any model's fit.

    For a linear Gaussian model they are the standardised innovations. Those of counts and atoms are
    drawn at random from the interval that the value covers.

    Args:
        key: a JAX random key.
        model: a state space model.
        y: the series, in which NaN means missing; or an `xj.Panel`, which gets a result for each.
        method: `xj.Kalman()`, `xj.Grid()`, `xj.SPDK()`, `xj.RaoBlackwell()`, `xj.FFBS()` for its
            particle filter, or `xj.XMC()`. By default it is the first of `xj.METHODS` that passes
            its own check. If the observation has no density, one is learned for the particles.

    Returns:
        Their `values`, and each step's `log_likelihood` and `ess`, with `tests`, `to_frame` and
        `plot`.
    """
    check_key(key)
    model, values, labels = check_inputs(model, y)
    key, learning_key = jax.random.split(key)

    def predict(chosen: Method) -> tuple[Model, OneStep]:
        own: Any = model
        if method is None and chosen.weighs_particles and needs_learning(own, values):
            own = learn_observation(learning_key, own, values, {}, labels)
        return own, chosen.one_step(key, own, values, labels)

    chosen, (model, found) = run_verb(RESIDUALS, method, model, [values], predict)
    _check(found, values, labels)
    missing = jnp.isnan(values).reshape(len(values), -1).all(axis=1)
    return Residuals(
        found.values.reshape((len(values), *np.shape(y)[1:]) if np.shape(y) else values.shape),
        jnp.where(missing, 0.0, found.log_terms),
        found.ess,
        labels.of_columns(values[0].size),
        chosen.name,
        approximate=found.approximate or is_learned(model),
        joint=found.joint or has_joint_scores(model, len(values)),
    )


def _check(found: OneStep, y: Array, labels: Labels) -> None:
    if not is_concrete(found, y):
        return
    lost = ~np.isfinite(found.values) & ~np.isnan(y).reshape(len(y), -1)
    if (steps := np.any(lost if found.diffuse is None else lost & ~found.diffuse, axis=1)).any():
        warn(
            f"The residual is undefined at {steps.sum()} steps, first at "
            f"{labels.step(steps.argmax())}: y has no predictive law there. Check for a law of "
            "zero variance, or use another method."
        )
    if found.beyond is not None and (beyond := np.any(found.beyond, axis=1)).any():
        warn(
            f"At {labels.step(beyond.argmax())}, and {beyond.sum()} steps in all, y lies beyond "
            "every simulated value, so the true residual may be much larger than the one given."
        )

"""Qian's (2014) flexible model: lagged states, lagged observations and correlated noise."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.model import Model, TimeVarying
from xmcjax.methods.kalman import fields
from xmcjax.methods.kalman.feedback import Feedback, augment, intercept_series, simulate, substitute
from xmcjax.methods.kalman.linear import field_ranges, field_shapes
from xmcjax.methods.kalman.system import System, blocks
from xmcjax.runtime.arrays import Real, is_concrete

_FEEDBACK = ("transition_feedback", "observation_feedback")


class FlexibleModel(Model):
    """A model that is written as a function from its own parameters to a `FlexibleLinear`."""

    def linear_form(self) -> "FlexibleLinear":
        """The `xj.FlexibleLinear` that these parameters give."""
        raise NotImplementedError(
            f"{type(self).__name__} needs a method `linear_form` that returns an xj.FlexibleLinear."
        )

    def simulate_path(self, key: Array, num_steps: int) -> tuple[Array, Array]:
        form = self.linear_form()
        fields.refuse_diffuse(form)
        return simulate(key, *form.parts(num_steps), form.intercepts, num_steps)

    step_shapes = fields.form_shapes

    def validate_form(self, num_steps: int) -> None:
        fields.check_form(self, num_steps, FlexibleLinear)


class FlexibleLinear(FlexibleModel):
    """Equations (1)-(3) of Hauber, Schumacher and Zhang (2019).

    x[t] = f + Φ Y[t − 1] + F x[t − 1] + ε and y[t] = g + Γ Y[t − 1] + H x[t] + J x[t − 1] + u,
    where Y[t − 1] stacks y[t − 1], …, y[t − p]. Entry `t` of any `xj.TimeVarying` field belongs to
    the equations of `x[t]` and `y[t]`. The other fields are those of `xj.LinearGaussian`.

    Attributes:
        initial_mean, initial_cov: the law of the presample state `x[−1]`, with Y[−1] = 0; or that
            of `x[−1]` and Y[−1] stacked, as in equation (11).
        lagged_state_matrix: J.
        cross_cov: Cov(ε, u), the paper's S.
        transition_feedback, observation_feedback: Φ and Γ, with p × dy columns each.
    """

    initial_mean: Real | None = None
    initial_cov: Real | None = None
    transition_matrix: Real | TimeVarying | None = None
    transition_cov: Real | TimeVarying | None = None
    observation_matrix: Real | TimeVarying | None = None
    observation_cov: Real | TimeVarying | None = None
    transition_offset: Real | TimeVarying | None = None
    observation_offset: Real | TimeVarying | None = None
    _: dataclasses.KW_ONLY
    lagged_state_matrix: Real | TimeVarying | None = None
    cross_cov: Real | TimeVarying | None = None
    transition_feedback: Real | TimeVarying | None = None
    observation_feedback: Real | TimeVarying | None = None
    diffuse: Any = struct.field(pytree_node=False, default=False)
    stationary: bool = struct.field(pytree_node=False, default=False)

    constraints = field_ranges()

    def __post_init__(self) -> None:
        super().__post_init__()
        fields.freeze_diffuse(self)

    def intercepts(self, y: Array, t: Array) -> tuple[Any, Any] | None:
        """Override this to add any functions of past observations to f and g; return the pair.

        `y` is `(T, dy)`, and zero from row `t` on. A value that is used must not be missing.
        """
        return None

    @property
    def has_intercepts(self) -> bool:
        return type(self).intercepts is not FlexibleLinear.intercepts

    @classmethod
    def from_steps(
        cls, initial_mean: Any, initial_cov: Any, steps: Sequence[Mapping[str, Any]]
    ) -> "FlexibleLinear":
        """A model whose dimensions change, from a dict of fields for each step.

        Arrays are padded with zeros to the largest sizes, so the states that a step lacks are 0.
        Pad the rows of y with NaN. Feedback may have one lag here.

        Args:
            initial_mean, initial_cov: the law of the presample state.
            steps: for each step, a dict of its fields in their own shapes.

        Returns:
            The padded model.
        """
        return cls(**fields.pad_steps(initial_mean, initial_cov, steps, _shapes))

    def linear_form(self) -> "FlexibleLinear":
        return self

    def validate(self) -> None:
        owner, (dx, dy), lags = type(self).__name__, fields.sizes(self), self._num_lagged()
        size = self._initial_size()
        initial = {"initial_mean": (size,), "initial_cov": (size, size)}
        fields.check_shapes(self, _shapes(dx, dy, lags) | initial)
        for name in ("transition_cov", "observation_cov"):
            fields.check_cov(f"{owner}.{name}", getattr(self, name))
        noise = self.transition_cov, self.cross_cov, self.observation_cov
        if self.cross_cov is not None and is_concrete(noise):
            with jax.ensure_compile_time_eval():
                Q, S, R = map(fields.as_array, noise, ((dx, dx), (dx, dy), (dy, dy)))
                joint = blocks([[Q, S], [S.mT, R]])
            place = f"{owner}.cross_cov is too large: the joint covariance of the noises"
            fields.check_cov(place, TimeVarying(joint) if joint.ndim > 2 else joint)
        if self.stationary and self.has_intercepts:
            raise ValueError(
                f"{owner}.intercepts leaves no known stationary law. Give initial_cov in place of "
                "stationary=True."
            )
        place = f"{owner}.transition_matrix{', with the feedback,' * bool(lags)}"
        fields.check_start(
            self, size, place, lambda: augment(*self._arrays(1)).at(jnp.asarray(0)).F
        )

    def parts(self, num_steps: int) -> tuple[System, Feedback]:
        """The other arrays, with an initial law that also covers Y[−1]; and the feedback."""
        system, feedback = self._arrays(num_steps)
        if self.stationary:
            step = augment(system, feedback).at(jnp.asarray(0))
            mean, cov = fields.stationary_law(step.f[:, 0], step.F, step.Q, system.diffuse)
            system = system.replace(initial_mean=mean, initial_cov=cov)
        return system, feedback

    def system(self, y: Array, *, complete: bool = False) -> System:
        """The arrays for this series. Lags of y join the state only if some are not known."""
        system, feedback = self.parts(len(y))
        if self.has_intercepts:
            system = intercept_series(system, self.intercepts, y)
        if not self._num_lagged():
            return system
        if complete and self._initial_size() == fields.sizes(self)[0]:
            return substitute(system, feedback, y)
        return augment(system, feedback)

    def _arrays(self, num_steps: int) -> tuple[System, Feedback]:
        (dx, dy), lags, size = fields.sizes(self), self._num_lagged(), self._initial_size()
        arrays: dict[str, Any] = {}
        for name, shape in _shapes(dx, dy, lags).items():
            if (field := getattr(self, name)) is None and name in (
                "lagged_state_matrix",
                "cross_cov",
            ):
                continue
            array = fields.as_array(field, shape)
            arrays[name] = array[:num_steps] if isinstance(field, TimeVarying) else array
        for name, shape in (("initial_mean", (size,)), ("initial_cov", (size, size))):
            arrays[name] = jnp.pad(
                fields.as_array(getattr(self, name), shape), (0, dx + lags - size)
            )
        feedback = Feedback(*(arrays.pop(name) for name in _FEEDBACK))
        flat = fields.diffuse_elements(self, size)
        return System(**arrays, presample=True, diffuse=flat), feedback

    def _num_lagged(self) -> int:
        """The length of Y, p × dy."""
        dy = fields.sizes(self)[1]
        given = [f for name in _FEEDBACK if (f := getattr(self, name)) is not None]
        columns = (fields.step_shape(given[0]) or (1,))[-1] if given else 0
        return -(-columns // dy) * dy

    def _initial_size(self) -> int:
        dx = fields.sizes(self)[0]
        given = np.shape(fields.values_of(self.initial_cov))[:1]
        given = given or np.shape(fields.values_of(self.initial_mean))[:1]
        wide = self.stationary or given == (dx + self._num_lagged(),)
        return dx + self._num_lagged() * wide


def _shapes(dx: int, dy: int, lags: int) -> dict[str, tuple[int, ...]]:
    shapes = {n: s for n, s in field_shapes(dx, dy).items() if not n.startswith("initial")}
    return shapes | {
        "lagged_state_matrix": (dy, dx),
        "cross_cov": (dx, dy),
        "transition_feedback": (dx, lags),
        "observation_feedback": (dy, lags),
    }

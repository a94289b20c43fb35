"""The standard linear Gaussian model, and models that are one under other parameters."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from flax import struct
from jax import Array

from xmcjax.core import ranges
from xmcjax.core.laws import Law
from xmcjax.core.laws.normal import multivariate_normal_law, normal_law
from xmcjax.core.model import StateSpaceModel, TimeVarying
from xmcjax.methods.kalman import fields
from xmcjax.methods.kalman.system import System, entry
from xmcjax.methods.linalg import dot, factorise
from xmcjax.runtime.arrays import Real


class LinearModel(StateSpaceModel):
    """A model that is written as a function from its own parameters to a `LinearGaussian`.

    Subclass it, declare the parameters as fields, and write `linear_form`. The three laws follow.
    """

    def linear_form(self) -> "LinearGaussian":
        """The `xj.LinearGaussian` that these parameters give."""
        raise NotImplementedError(
            f"{type(self).__name__} needs a method `linear_form` that returns an xj.LinearGaussian."
        )

    def initial(self) -> Law:
        fields.refuse_diffuse(self.linear_form())
        system = self.linear_form().system()
        return _normal(system.initial_mean, system.initial_cov)

    def transition(self, x: Array, t: Array) -> Law:
        step = self.linear_form().system().at(t + 1)
        return _normal((step.f + dot(step.F, x[:, None]))[:, 0], step.Q)

    def observation(self, x: Array, t: Array) -> Law:
        step = self.linear_form().system().at(t)
        return _normal((step.g + dot(step.H, x[:, None]))[:, 0], step.R)

    step_shapes = fields.form_shapes

    def validate_form(self, num_steps: int) -> None:
        fields.check_form(self, num_steps, LinearGaussian)


class LinearGaussian(LinearModel):
    """x[t + 1] = c + F x[t] + N(0, Q) and y[t] = d + H x[t] + N(0, R).

    Covariances may be singular. A number serves as a 1 × 1 matrix. Any field but the initial law
    may be `xj.TimeVarying`; entry `t` of a transition field leads from `x[t]` to `x[t + 1]`.

    Attributes:
        initial_mean, initial_cov: the law of `x[0]`. The mean is zero if it is left out.
        transition_matrix, transition_cov, transition_offset: F, Q and c.
        observation_matrix, observation_cov, observation_offset: H, R and d.
        diffuse: True, or the positions of the elements of `x[0]` that have a flat prior.
        stationary: start the other elements from the stationary law of the first transition, in
            place of `initial_mean` and `initial_cov`.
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
    diffuse: Any = struct.field(pytree_node=False, default=False)
    stationary: bool = struct.field(pytree_node=False, default=False)

    # T steps have T − 1 transitions, so these fields may be one entry short.
    between_steps: ClassVar = ("transition_matrix", "transition_cov", "transition_offset")

    @property
    def constraints(self) -> dict[str, Any]:  # type: ignore[override]
        stable = self.stationary and not self.diffuse
        return field_ranges() | ({"transition_matrix": ranges.stationary} if stable else {})

    def __post_init__(self) -> None:
        super().__post_init__()
        fields.freeze_diffuse(self)

    def linear_form(self) -> "LinearGaussian":
        return self

    def validate(self) -> None:
        shapes = field_shapes(*fields.sizes(self))
        fields.check_shapes(self, shapes)
        for name in ("transition_cov", "observation_cov"):
            fields.check_cov(f"{type(self).__name__}.{name}", getattr(self, name))
        square = shapes["transition_matrix"]
        fields.check_start(
            self,
            square[0],
            f"{type(self).__name__}.transition_matrix",
            lambda: entry(fields.as_array(self.transition_matrix, square), 0),
        )

    def system(self, y: Array | None = None, *, complete: bool = False) -> System:
        """The arrays for the recursions, which here do not depend on the series."""
        dx, dy = fields.sizes(self)
        arrays: dict[str, Any] = {
            n: fields.as_array(getattr(self, n), s) for n, s in field_shapes(dx, dy).items()
        }
        system = System(**arrays, diffuse=fields.diffuse_elements(self, dx))
        if not self.stationary:
            return system
        step = system.at(jnp.asarray(1))
        mean, cov = fields.stationary_law(step.f[:, 0], step.F, step.Q, system.diffuse)
        return system.replace(initial_mean=mean, initial_cov=cov)


def field_shapes(dx: int, dy: int) -> dict[str, tuple[int, ...]]:
    """The shape of each field at one step, those that fix the sizes first."""
    return {
        "transition_matrix": (dx, dx),
        "observation_matrix": (dy, dx),
        "transition_cov": (dx, dx),
        "observation_cov": (dy, dy),
        "transition_offset": (dx,),
        "observation_offset": (dy,),
        "initial_mean": (dx,),
        "initial_cov": (dx, dx),
    }


def field_ranges() -> dict[str, Any]:
    return dict.fromkeys(("initial_cov", "transition_cov", "observation_cov"), ranges.covariance)


def _normal(mean: Array, cov: Array) -> Law:
    root = factorise(cov).lower
    if len(mean) == 1:
        return normal_law(mean, root[0]).to_event(1)
    return multivariate_normal_law(mean, root)

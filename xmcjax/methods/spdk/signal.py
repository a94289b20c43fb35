"""A linear Gaussian signal, observed through any law."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import check_model
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.laws import Law, draw
from xmcjax.core.model import StateSpaceModel, initial_law, observation_law, transition_law
from xmcjax.methods.kalman.fields import sizes
from xmcjax.methods.kalman.linear import LinearGaussian
from xmcjax.methods.kalman.system import entry


class SignalModel(StateSpaceModel):
    """y[t] has the law `response(θ[t], t)`, for a signal θ[t] = d + H x[t] of a linear state.

    Subclass it, declare the parameters as fields, and write `signal_form` and `response`. The
    state may start diffuse, which only `xj.SPDK` can serve.
    """

    _proper_start: ClassVar[str] = "Give the signal's form an initial_cov, and diffuse=False,"

    def signal_form(self) -> LinearGaussian:
        """An `xj.LinearGaussian` without `observation_cov`: what it observes is the signal."""
        raise self._lacks("signal_form(self)", "the signal, as an xj.LinearGaussian")

    def response(self, signal: Array, t: Array) -> Law:
        """The law of `y[t]` given its signal, a vector with an element for each row of H."""
        raise self._lacks("response(self, signal, t)", "y[t] given its signal")

    def signal(self, path: Array) -> Array:
        """The signals `(T, p)` of a path `(T, dx)`; `paths.mean(model.signal)` extracts them.

        Args:
            path: of the states.

        Returns:
            A row for each step.
        """
        return jax.vmap(self.signal_at)(path, jnp.arange(len(path)))

    def signal_at(self, x: Array, t: Array) -> Array:
        """The signal of the state `x` at step `t`."""
        system = self.noiseless_form().system()
        loadings = entry(system.observation_matrix, t)
        return entry(system.observation_offset, t, 1) + jnp.matmul(loadings, x, precision="highest")

    def initial(self) -> Law:
        if (form := self.noiseless_form()).diffuse:
            raise UnsupportedModelError(
                f"{type(self).__name__} has a diffuse start, which cannot be simulated and has no "
                f"density. {self._proper_start} for a proper initial law."
            )
        return initial_law(form)

    def transition(self, x: Array, t: Array) -> Law:
        return transition_law(self.noiseless_form(), x, t, None)

    def observation(self, x: Array, t: Array) -> Law:
        return self.response(self.signal_at(x, t), t)

    def noiseless_form(self) -> LinearGaussian:
        """`signal_form`, completed to a valid model."""
        form, name = self.signal_form(), f"{type(self).__name__}.signal_form"
        if not isinstance(form, LinearGaussian):
            raise TypeError(f"{name} must return an xj.LinearGaussian; got {type(form).__name__}.")
        if form.observation_cov is not None:
            raise ValueError(
                f"{name} sets observation_cov, but a signal has no noise of its own. Leave it out, "
                "and put any noise in `response` or in the state."
            )
        return form.replace(observation_cov=np.zeros((sizes(form)[1],) * 2))

    def step_shapes(self) -> tuple[Any, Any]:
        """The shapes of a state and an observation, which a diffuse model cannot simulate."""
        x = jnp.zeros(sizes(self.noiseless_form())[0])
        y = jax.eval_shape(lambda: draw(jax.random.key(0), observation_law(self, x, jnp.int32(0))))
        return x.shape, y

    def validate_form(self, num_steps: int) -> None:
        check_model(self.noiseless_form(), num_steps)

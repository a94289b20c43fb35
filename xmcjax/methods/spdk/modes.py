"""Whether p(x | y) may have several modes. Draws around one of them never show the others."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.shapes import inspect_laws, state_spec
from xmcjax.methods.linalg import diagonal
from xmcjax.methods.particle.forward import log_increments
from xmcjax.methods.spdk.mode import expand, pose
from xmcjax.methods.spdk.state import observes_linearly
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.noise import normal, uniform

_NUM_PATHS, _NUM_ROUNDS = (
    32,
    256,
)  # of the prior; and the steps at which all are tested, with repeats
_OCTAVES = 24  # by which a draw's distance from the centre may be shrunk
_ROUNDING = 1e-3  # of an eigenvalue of a matrix with a unit diagonal
_TRIAL_DRAWS, _TRIAL_PARTICLES = 64, 2048
_MAX_LOG_EXCESS = 6.0  # an unbiased estimate tops its target by so much in one run of 400 at most


def is_log_concave(model: Any, y: Array, find_mode: Callable[[], Array] | None) -> bool:
    """Whether each log p(y[t] | x[t]) is concave in x[t], so that p(x | y) has a single mode.

    It is tested at draws of the prior. A vague prior's draws miss the fine structure, so it is also
    tested at many scales on the way from them to the origin, and to the mode if that is given.
    """
    if inspect_laws(observes_linearly, model, len(y)):
        return True
    origin = np.zeros((len(y), state_spec(model, len(y)).size), y.dtype)
    if not _is_concave(model, y, origin):
        return False
    return find_mode is None or bool(_is_concave(model, y, find_mode().reshape(origin.shape)))


def particles_find_more(method: Any, model: Any, y: Array) -> bool:
    """Whether a particle filter finds a far higher likelihood than SPDK does at its one mode."""
    ours, theirs = _both_estimates(method, model, y)
    return bool(not np.isfinite(ours) or theirs > ours + _MAX_LOG_EXCESS)


@quick_jit()
@full_precision
def _is_concave(model: Any, y: Array, centre: Array) -> Array:
    problem = pose(model, y)

    def move(x: Array, inputs: tuple) -> tuple[Array, Array]:
        state, noise = inputs
        return (state.offset[:, None] + state.matrix @ x + state.root @ noise,) * 2

    # A fixed key makes the choice of a method a function of the model and y alone.
    noise = normal(jax.random.key(0), (*problem.state.offset.shape, _NUM_PATHS))
    paths = jax.lax.scan(move, jnp.zeros_like(noise[0]), (problem.state, noise))[1]

    def is_concave(x: Array, t: Array) -> Array:
        curvature = expand(problem.observe)(x, y[t], t)[1]
        sizes = jnp.sqrt(jnp.abs(diagonal(curvature)))
        sizes = jnp.where(sizes > 0, sizes, 1.0)
        scaled = curvature / jnp.outer(sizes, sizes) + _ROUNDING * len(x) * jnp.eye(len(x))
        # Far out in a vague prior a density may overflow, which says nothing of its shape.
        return jnp.isfinite(jnp.linalg.cholesky(scaled)).all() | ~jnp.isfinite(curvature).all()

    def at_step(inputs: tuple[Array, Array]) -> Array:
        t, shares = inputs
        points = centre[t][:, None] + shares[None] * (paths[t] - centre[t][:, None])
        return jax.vmap(is_concave, (1, None))(points, t).all()

    seen = ~jnp.isnan(y).reshape(len(y), -1).all(axis=1)
    places = (jnp.arange(_NUM_ROUNDS) / _NUM_ROUNDS * seen.sum()).astype(int)
    times = jnp.flatnonzero(seen, size=len(y))[places].astype(jnp.int32)
    # A third of the draws stay where they are.
    octaves = _OCTAVES * (1.5 * uniform(jax.random.key(1), (_NUM_ROUNDS, _NUM_PATHS)) - 0.5)
    return jax.lax.map(at_step, (times, 2.0 ** -jnp.maximum(octaves, 0))).all()


@quick_jit(0)
@full_precision
def _both_estimates(method: Any, model: Any, y: Array) -> tuple[Array, Array]:
    key = jax.random.key(0)
    terms = log_increments(key, model, y, len(y), _TRIAL_PARTICLES)
    return method.likelihood_and_path(key, model, y, _TRIAL_DRAWS, None)[0], terms.sum()

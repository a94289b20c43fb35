"""Weighted draws from the approximating model."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.linalg import dot
from xmcjax.methods.spdk.approximation import advance
from xmcjax.methods.spdk.mode import Mode, ModeProblem
from xmcjax.runtime import devices
from xmcjax.runtime.compiling import unfused
from xmcjax.runtime.noise import normal


def sample(
    key: Array, problem: ModeProblem, mode: Mode, num_draws: int, signs: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Paths `(D, T, dx)`, their log weights, and half the squared length of each one's noise.

    Each draw of the noise is used with every sign. A weight is p(u, y) / g(u) over its value at the
    mode, which is the Laplace likelihood, so the terms are small and sum precisely.
    """
    (num_steps, size), count = mode.point.path.shape, -(-num_draws // len(signs))
    observe = jax.vmap(problem.observe, (1, None, None))

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        key, t, y, state, spread, pull, centre, at_mode = inputs
        noise = _noise(key, jnp.any(state.root != 0, axis=0), count)
        x, u = advance(state, spread, pull, carry[0], noise)
        length = dot(jnp.full((1, size), 0.5), noise**2)[0]
        even = length - dot(state.proper[None], u**2)[0] / 2 - at_mode
        odd = dot((state.proper * centre.disturbances)[None], u)[0]
        paths = [centre.path[:, None] + sign * x for sign in signs]
        terms = [observe(p, y, t) + even - s * odd for p, s in zip(paths, signs, strict=True)]
        return (x, jax.tree.map(jnp.add, carry[1], terms), carry[2] + length), jnp.stack(paths)

    inputs = (
        jax.random.split(key, num_steps),
        jnp.arange(num_steps, dtype=jnp.int32),
        problem.y,
        problem.state,
        mode.law.spread,
        mode.law.pull,
        mode.point,
        problem.along(problem.observe, mode.point.path),
    )
    first = jnp.zeros((size, count)), [jnp.zeros(count)] * len(signs), jnp.zeros(count)
    (_, log_weights, lengths), paths = jax.lax.scan(step, first, inputs)
    paths = paths.transpose(3, 1, 0, 2).reshape(-1, num_steps, size)
    results = paths, jnp.stack(log_weights, axis=1).ravel(), jnp.repeat(lengths, len(signs))
    return results[0][:num_draws], results[1][:num_draws], results[2][:num_draws]


def sample_few(
    key: Array, problem: ModeProblem, mode: Mode, num_draws: int, signs: tuple[int, ...]
) -> tuple[Array, Array]:
    """The log weights of `sample`, and one path that is chosen by them, for a chain's few draws.

    A step of the loop would then cost more than its arithmetic, so the densities stay outside it.
    """
    state, spread, pull, centre = problem.state, mode.law.spread, mode.law.pull, mode.point
    (noise_key, choice_key), count = jax.random.split(key), -(-num_draws // len(signs))
    # Unless they are kept apart, XLA draws the noise again in every kernel that uses it.
    shape, apart = (*centre.path.shape, count), functools.partial(unfused, number=mode.law.log_det)
    noise = apart(lambda: normal(noise_key, (math.prod(shape),))).reshape(shape)

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        law, scale, drag, shocks, modal = inputs
        x, u = advance(law, scale, drag, carry[0], shocks)
        proper = law.proper[:, None]
        even, odd = (shocks**2 - proper * u**2) / 2, proper * modal[:, None] * u
        return (x, carry[1] + even, carry[2] + odd), x

    inputs = state, spread, pull, noise, centre.disturbances
    (_, even, odd), x = jax.lax.scan(step, (jnp.zeros_like(noise[0]),) * 3, inputs)
    # With time last, a CPU vectorises the densities however few the draws are.
    x = apart(lambda: x.transpose(2, 0, 1))
    along = functools.partial(problem.along, problem.observe)
    at_mode = apart(lambda: along(centre.path))

    def weigh(sign: int) -> Array:
        terms = apart(lambda: jax.vmap(lambda x: along(centre.path + sign * x) - at_mode)(x))
        return terms @ jnp.ones_like(at_mode) + (even - sign * odd).sum(axis=0)

    log_weights = jnp.stack([weigh(sign) for sign in signs], axis=1).ravel()[:num_draws]
    column, side = jnp.divmod(jax.random.categorical(choice_key, log_weights), len(signs))
    return log_weights, centre.path + jnp.asarray(signs)[side] * x[column]


def _noise(key: Array, used: Array, count: int) -> Array:
    """Standard normals `(dx, count)`, or zeros for the disturbances that move nothing.

    In a structural model that is most of them, whose numbers would be most of a CPU's work.
    """
    if len(used) == 1:
        return normal(key, (1, count))
    keys, ranks = jax.random.split(key, len(used)), jnp.cumsum(used)
    if not devices.on_cpu():  # the same numbers, without a loop of unknown length
        return jnp.where(used[:, None], jax.vmap(lambda key: normal(key, (count,)))(keys), 0.0)

    def fill(i: Array, noise: Array) -> Array:
        row = jnp.sum(ranks <= i)
        return jax.lax.dynamic_update_index_in_dim(noise, normal(keys[row], (count,)), row, 0)

    return jax.lax.fori_loop(0, ranks[-1], fill, jnp.zeros((len(used), count)))

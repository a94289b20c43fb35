"""The law of each state given the observations before it, by SPDK on the first steps of y.

Paths that are drawn for y[:t] run on by the prior, so they also serve the next steps, with weights.
They are drawn anew once those weights have lost half of their effective size.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.core.model import StateSpaceModel
from xmcjax.core.shapes import observation_spec, state_spec
from xmcjax.methods.kalman.innovations import undetermined
from xmcjax.methods.linalg import invert_upper
from xmcjax.methods.protocol import OneStep
from xmcjax.methods.quantile_residuals import along_series
from xmcjax.methods.spdk.approximation import Gaussian, approximate, newton_step
from xmcjax.methods.spdk.mode import Mode, ModeProblem, expand, pose, prior_mean, search
from xmcjax.methods.spdk.sampling import sample
from xmcjax.methods.spdk.signal import SignalModel
from xmcjax.methods.spdk.state import declared_form
from xmcjax.runtime.arrays import full_precision

# After a count of 0 a flat signal has no mode: each Newton step moves it by about 1 for ever.
_DRIFT = 0.1
_MAX_ROUNDING = 0.01  # of a variance of the first state, as a share of it


class PredictedStates(NamedTuple):
    """With time first. A step is `diffuse` if the earlier ones leave its signal without a law."""

    states: Array
    log_weights: Array  # given y[:t]
    log_terms: Array  # log p(y[t] | y[:t]); at a diffuse step, the change in the diffuse likelihood
    ess: Array  # of the weights given y[t] too
    diffuse: Array


@functools.partial(jax.jit, static_argnums=(3, 4))
@full_precision
def one_step(key: Array, model: StateSpaceModel, y: Array, count: int, limit: int) -> OneStep:
    """The quantile residuals under those laws."""
    key, draw_key = jax.random.split(key)
    found = predict_states(draw_key, model, y, count, limit)
    states = found.states.reshape(len(y), count, *state_spec(model, len(y)).shape)
    values, beyond = along_series(key, model, y, lambda _, t: (states[t], found.log_weights[t]))
    diffuse = jnp.broadcast_to(found.diffuse[:, None], values.shape)
    values = jnp.where(diffuse, jnp.nan, values)
    return OneStep(values, found.log_terms, found.ess, beyond & ~diffuse, diffuse)


def predict_states(key: Array, model: Any, y: Array, count: int, limit: int) -> PredictedStates:
    """`count` weighted draws of each flattened state. `limit` bounds each search for a mode."""
    problem, times = pose(model, y), jnp.arange(len(y))
    free = _still_flat(model, problem)
    informs = jnp.any(free[:-1] != free[1:], axis=1)
    missing = jnp.isnan(y).reshape(len(y), -1).all(axis=1)

    def restart(carry: tuple[Array, PredictedStates]) -> tuple[Array, PredictedStates]:
        start, found = carry
        early = _first_steps(problem, start, free[start])
        paths, log_weights, drifts, resolved = _draw(
            jax.random.fold_in(key, start), model, early, count, limit
        )
        # Slow waves are so alike at first that rounding leaves them flat for many more steps.
        flat = ~resolved & free[0].any() & (2 * start < len(y))
        skipped = flat & (times <= start + start // 4)
        diffuse = informs | (drifts & ~missing) | skipped
        total = logsumexp(log_weights) - jnp.log(count)
        pending = (times == start - 1) & found.diffuse & ~flat
        found = found._replace(
            log_terms=found.log_terms + jnp.where(pending, total - found.log_terms.sum(), 0.0)
        )
        least = _ess(log_weights) / 2

        def weigh(carry: tuple) -> tuple:
            t, log_weights, _, found = carry
            x, before = paths[:, t], jax.nn.log_softmax(log_weights)
            fit = jax.vmap(problem.observe, (0, None, None))(x, y[t], t)
            after = before + jnp.where(jnp.isnan(fit), -jnp.inf, fit)
            term, ess = jnp.where(diffuse[t], 0.0, logsumexp(after)), _ess(after)
            row = PredictedStates(
                x, before, term, jnp.where(diffuse[t], _ess(before), ess), diffuse[t]
            )
            found = jax.tree.map(lambda steps, one: steps.at[t].set(one), found, row)
            goes_on = jnp.where(flat, t < start + start // 4, (ess >= least) & ~diffuse[t])
            return t + 1, after, goes_on, found

        first = start, log_weights, jnp.asarray(True), found
        t, _, _, found = jax.lax.while_loop(lambda c: c[2] & (c[0] < len(y)), weigh, first)
        # A diffuse last step needs one more pass, for its term.
        return t + ((t == len(y)) & ((start == t) | ~found.diffuse[-1])), found

    zeros, size = jnp.zeros(len(y), y.dtype), problem.state.offset.shape[1]
    empty = PredictedStates(
        jnp.zeros((len(y), count, size)), jnp.zeros((len(y), count)), zeros, zeros, zeros > 0
    )
    return jax.lax.while_loop(lambda c: c[0] <= len(y), restart, (jnp.int32(0), empty))[1]


def _draw(
    key: Array, model: Any, problem: ModeProblem, count: int, limit: int
) -> tuple[Array, ...]:
    """Paths, their log p(x, y) / g(x), the steps whose signal has no mode, and `_is_resolved`."""
    point = (found := search(problem, prior_mean(problem.state), limit)).point
    law = approximate(problem.state, point, *problem.along(expand(problem.observe), point.path))
    mode = Mode(point, law, found.converged, found.num_iterations, point.path)
    paths, log_weights, _ = sample(key, problem, mode, count, (1, -1))
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    drifts, dtype = jnp.zeros(len(point.path), bool), observation_spec(model, len(point.path)).dtype
    if isinstance(model, SignalModel) and not jnp.issubdtype(dtype, jnp.floating):
        further = point.path + newton_step(problem.state, law).path
        drifts = jnp.abs(model.signal(further) - model.signal(point.path)).max(axis=1) > _DRIFT
    log_weights += problem.log_joint(point).sum() - law.log_det / 2
    return paths, log_weights, drifts, _is_resolved(law)


def _is_resolved(law: Gaussian) -> Array:
    """Whether the elements of the first state are told apart by more than rounding."""
    root = law.spread[0]
    inflation = jnp.sum(root**2, axis=1) * jnp.sum(invert_upper(root) ** 2, axis=0)
    return law.exists & (inflation.max() * jnp.finfo(root.dtype).eps < _MAX_ROUNDING)


def _first_steps(problem: ModeProblem, count: Array, free: Array) -> ModeProblem:
    """Given so many steps of y. Flat elements that they leave `free` are held where they are.

    That changes the law of no signal which those steps determine.
    """
    known = (jnp.arange(len(problem.y)) < count).reshape(-1, *[1] * (problem.y.ndim - 1))
    state = problem.state._replace(
        root=problem.state.root.at[0].multiply(~free[None]),
        proper=problem.state.proper.at[0].add(free),
    )
    return problem._replace(state=state, y=jnp.where(known, problem.y, jnp.nan))


def _still_flat(model: Any, problem: ModeProblem) -> Array:
    """`(T + 1, dx)`: the flat elements that each y[:t] leaves undetermined."""
    (num_steps, size), form = problem.state.offset.shape, declared_form(model)
    if form is None or not form.diffuse:
        return jnp.zeros((num_steps + 1, size), bool)
    system, missing = form.system(), jnp.isnan(problem.y).reshape(num_steps, -1)
    if (width := system.observation_matrix.shape[-2]) != missing.shape[1]:
        missing = jnp.broadcast_to(missing.all(axis=1, keepdims=True), (num_steps, width))
    # Which those are depends on neither noise.
    system = system.replace(transition_cov=jnp.zeros((size, size)), observation_cov=jnp.eye(width))
    return undetermined(system, jnp.where(missing, jnp.nan, 0.0))


def _ess(log_weights: Array) -> Array:
    return jnp.nan_to_num(1 / jnp.sum(jax.nn.softmax(log_weights) ** 2))

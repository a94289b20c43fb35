"""The derivative of a particle filter, which is consistent (Ścibior and Wood, 2021).

Resampling hands each particle the derivative of its parent's weight. A law with a density gives
the derivative of that density at its draw, which is held fixed. Any other is differentiated
through its simulator (Tan, Hooker and Ionides, 2024). None of this changes a value.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient

from xmcjax.core.errors import UnsupportedModelError, warn
from xmcjax.core.laws import Law, has_density, log_density, normal_parts
from xmcjax.core.laws.densities import support_bounds
from xmcjax.core.model import (
    StateSpaceModel,
    draw_initial,
    draw_transition,
    initial_law,
    observation_law,
    sees_y,
    transition_law,
)
from xmcjax.core.shapes import state_spec
from xmcjax.methods.linalg import factorise
from xmcjax.methods.particle.feynman_kac import FeynmanKac, Step, Weighed
from xmcjax.methods.particle.forward import History, StepInputs, forward, particle_model, run_steps
from xmcjax.methods.particle.options import FilterOptions
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.derivatives import Dependence, checkpointed_scan, dependence
from xmcjax.runtime.noise import fold_in, uniform_index

_FIXED, _RANDOM, _VARIES = Dependence.NONE, Dependence.RANDOM, Dependence.VARIES


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def summaries(
    key: Array, model: StateSpaceModel, y: Array, options: FilterOptions, twist: Any = None
) -> History:
    """A filter's run without its particles. Its likelihood and moments can be differentiated."""
    return _without_particles(forward(key, model, y, options, twist))


@functools.partial(summaries.defjvp, symbolic_zeros=True)
@full_precision  # JAX traces it only later, outside the caller's context
def _differentiate(options: FilterOptions, primals: tuple, tangents: tuple) -> tuple:
    key, model, y, twist = primals
    leaves, structure = jax.tree.flatten((model, y))
    moving = {
        i: a for i, a in enumerate(jax.tree.leaves(tangents[1:3])) if type(a) is not SymbolicZero
    }
    pathwise, branches = plan_gradient(model, y, [i in moving for i in range(len(leaves))])
    if branches:
        warn(
            f"{type(model).__name__}.{branches[0]} branches on a random value that depends on what "
            "is differentiated. The gradient is consistent only if it is continuous there.",
            once=True,
        )

    def run(values: dict) -> History:
        own, series = jax.tree.unflatten(
            structure, [values.get(i, a) for i, a in enumerate(leaves)]
        )
        return run_for_gradient(key, own, series, options, pathwise, twist)

    return jax.jvp(run, ({i: leaves[i] for i in moving},), (moving,))


def plan_gradient(
    model: StateSpaceModel, y: Array, varying: list[bool]
) -> tuple[frozenset[str], list[str]]:
    """The laws to differentiate through their simulators, and those of them that branch.

    `varying` marks the leaves of `(model, y)` that are differentiated. It is an error if that would
    give a biased gradient.
    """
    name, spec = type(model).__name__, state_spec(model, len(y))
    given, kinds = (model, y), [_VARIES if flag else _FIXED for flag in varying]
    x, t = jnp.zeros(spec.shape, spec.dtype), jnp.int32(0)

    def follow(function: Callable, state: Dependence) -> Dependence:
        arguments = *given, x, t, jax.random.key(0)
        return dependence(function, arguments, [*kinds, state, _FIXED, _RANDOM])

    def law_of(law: str, model: Any, y: Array, x: Array, t: Array) -> Law:
        if law == "transition":
            return transition_law(model, x, t, y[t])
        return initial_law(model) if law == "initial" else observation_law(model, x, t)

    def edge_moves(law: str, state: Dependence) -> bool:
        return _VARIES in follow(lambda *a: support_bounds(law_of(law, *a[:4])), state)

    # A learned density holds for its own parameters only, and one that sees y has none in a gap.
    laws = {law: law_of(law, *given, x, t) for law in ("initial", "transition")}
    has_own = {law: has_density(own) and not hasattr(own, "simulator") for law, own in laws.items()}
    has_own["transition"] &= not sees_y(model)
    draws = {
        "initial": lambda model, y, x, t, key: draw_initial(key, model),
        "transition": lambda model, y, x, t, key: draw_transition(key, model, x, t, y[t]),
    }
    state, found = _RANDOM, dict[str, Dependence]()
    for law in ("initial", "transition", "transition"):  # the last sees the state that it moved
        if not has_own[law] or edge_moves(law, state):
            found[law] = follow(draws[law], state)
            state |= found[law] & _VARIES
    if jumps := [law for law in reversed(found) if Dependence.JUMPS in found[law]]:
        raise UnsupportedModelError(
            f"{name}.{jumps[0]} gives no gradient: its draws move in jumps, as simulated counts "
            "do. Give that law a density, or search without gradients, by xj.estimate."
        )
    if edge_moves("observation", state):
        raise UnsupportedModelError(
            f"{name}.observation gives no gradient: an end of its support moves with what is "
            "differentiated. Search without gradients, by xj.estimate."
        )
    return frozenset(found), [law for law in found if Dependence.BRANCHES in found[law]]


def run_for_gradient(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    options: FilterOptions,
    pathwise: frozenset[str],
    twist: Any = None,
    memory: float = 1.0,
) -> History:
    """The filter, written for its derivative.

    Each step keeps a share `memory` of the derivatives of the weights. Less than all gives a bias,
    and far less noise.
    """
    spec, (fixed_model, fixed_y, twist) = (
        state_spec(model, len(y)),
        stop_gradient((model, y, twist)),
    )
    live, live_begin = particle_model(key, model, spec, y, options, twist=twist)
    fixed, fixed_begin = particle_model(key, fixed_model, spec, fixed_y, options, twist=twist)

    def weigh(particles: tuple, at: StepInputs) -> Weighed:
        (x, origins), fixed_at = stop_gradient((particles, at))
        found: Any = fixed.weigh((x, origins), fixed_at)
        # A zero times an infinite slope is NaN, so such a particle borrows a sound one's place.
        sound = jnp.isfinite(found.log_potential)
        if jnp.issubdtype(x.dtype, jnp.floating):
            slopes = jax.grad(lambda x: fixed.weigh((x, origins), fixed_at).log_potential.sum())(x)  # type: ignore[union-attr]
            sound &= jnp.isfinite(slopes.reshape(len(x), -1)).all(axis=1)
        potential = live.weigh((_or_sound(particles[0], sound), origins), at).log_potential
        potential = found.log_potential + jnp.where(sound, _slope(potential), 0.0)
        return Weighed(particles, potential, found.note)

    def favour(particles: tuple, at: StepInputs, log_weights: Array) -> Array:
        given = stop_gradient((particles, at, log_weights))
        return given[2] if fixed.favour is None else fixed.favour(*given)

    def move(step: Step, at: StepInputs) -> tuple[tuple, Array]:
        inherited = _slope(step.parent_log_weights)
        if "transition" in pathwise:
            moved, log_ratio = live.move(step, at)
            return moved, log_ratio + (memory - 1) * inherited
        (x, origins), log_ratio = fixed.move(*stop_gradient((step, at)))
        alive = jnp.isfinite(step.parent_log_weights) & jnp.isfinite(x.reshape(len(x), -1)).all(
            axis=1
        )
        parents, ends = (_or_sound(a, alive) for a in (step.parents[0], x))

        def score(parent: Array, x: Array) -> tuple[Array, Array, Array]:
            return _at_draw(transition_law(model, parent, at.t, None), x)

        # A Metropolis step offers each particle a second parent, and both lend it their derivative.
        # Its noise then grows as T, not T² (Olsson and Westerborn, 2017; Dau and Chopin, 2023).
        shift = uniform_index(fold_in(at.keys[0], 1), (), len(x))
        log_weights = stop_gradient(step.parent_log_weights) + memory * inherited
        others, other_weights = (jnp.roll(a, shift, axis=0) for a in (parents, log_weights))
        (changes, own, is_regular), (_, other, other_is_regular) = (
            jax.vmap(score)(a, ends) for a in (parents, others)
        )
        own, other = log_weights + own, other_weights + other
        share = stop_gradient(jnp.exp(jnp.minimum(other - own, 0.0)) / 2)
        share = jnp.where(is_regular & other_is_regular & ~jnp.isnan(share), share, 0.0)
        mixed = jnp.log((1 - share) * jnp.exp(_slope(own)) + share * jnp.exp(_slope(other)))
        return (x + changes, origins), log_ratio + _slope(mixed) - inherited

    def begin(keys: Array, row: Array) -> tuple[tuple, Array]:
        if "initial" in pathwise:
            return live_begin(keys, row)
        (x, origins), log_weights = fixed_begin(keys, stop_gradient(row))
        changes, own, _ = jax.vmap(functools.partial(_at_draw, initial_law(model)))(x)
        return (x + changes, origins), log_weights + _slope(own)

    filtering = FeynmanKac(weigh, move, favour, live.scheme, live.ess_threshold)
    history = run_steps(key, model, y, filtering, begin, twist is not None, scan=checkpointed_scan)
    return _without_particles(history[1])


def _at_draw(law: Law, x: Array) -> tuple[Array, Array, Array]:
    """For a fixed draw: how it must move, its log density, and whether the law is regular.

    The elements that a singular normal law determines move with the others and with the law.
    """
    if (parts := normal_parts(law)) is None:
        return jnp.zeros_like(x), log_density(law, x), jnp.asarray(True)
    mean, root = parts[0].ravel(), parts[1]
    if root.ndim == 1:
        sd = jnp.where(kept := root != 0, jnp.abs(root), 1.0)
        z = jnp.where(kept, (x.ravel() - mean) / sd, 0.0)
        again, log_root = jnp.where(kept, 0.0, mean), jnp.log(sd).sum()
    else:
        factor = factorise(root @ root.T)
        z, kept = factor.whitener @ (x.ravel() - mean), factor.kept
        again, log_root = jnp.where(kept, 0.0, mean + factor.lower @ z), factor.log_det / 2
    return _slope(again).reshape(x.shape), -jnp.sum(z**2) / 2 - log_root, kept.all()


def _slope(values: Any) -> Array:
    """Zero, with the derivative of the values where they are finite."""
    values = jnp.where(jnp.isfinite(values), values, 0.0)
    return values - stop_gradient(values)


def _or_sound(x: Array, sound: Array) -> Array:
    return jnp.where(
        sound.reshape(-1, *[1] * (x.ndim - 1)), x, stop_gradient(x[sound.argmax()])[None]
    )


def _without_particles(run: History) -> History:
    parts = "particles", "log_weights", "ancestors", "parents", "parent_log_weights"
    return run._replace(**dict.fromkeys(parts))  # type: ignore[arg-type]

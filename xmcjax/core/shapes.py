"""What tracing a model shows, once for all models of its shapes: those, and some mistakes."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from xmcjax.core.identity import follow_laws
from xmcjax.core.laws.densities import angle_positions
from xmcjax.core.model import (
    Layouts,
    Model,
    StateSpaceModel,
    declares_shapes,
    draw_initial,
    draw_observation,
    draw_transition,
    observation_law,
    transition_law,
)
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.fingerprint import fingerprint
from xmcjax.runtime.programs import count_form
from xmcjax.runtime.pytrees import leaf_spec

R = TypeVar("R")
_SETTING = threading.RLock()


class Angles(NamedTuple):
    """The positions of the angles in a flat state, and in a flat observation."""

    state: tuple[int, ...] = ()
    observation: tuple[int, ...] = ()


class Shapes(NamedTuple):
    """The shape and type of one state and of one observation."""

    state: jax.ShapeDtypeStruct
    observation: jax.ShapeDtypeStruct


def model_shapes(model: Model, num_steps: int) -> Shapes:
    """The shapes that a checked model simulates, found without running it."""
    return trace(model, num_steps)[0]


def angles(model: Model, num_steps: int) -> Angles:
    return trace(model, num_steps)[1]


def layouts(model: Model, num_steps: int) -> Layouts:
    """The names in a checked model's states and observations."""
    return trace(model, num_steps)[2]


def trace(model: Model, num_steps: int) -> tuple[Shapes, Angles, Layouts]:
    leaves, structure = jax.tree.flatten(model)
    if _is_ready_made(model) and (
        isinstance(model, StateSpaceModel) or declares_shapes(type(model))
    ):
        num_steps = min(num_steps, 2)  # it reads no input past its end, so one trace serves all
    return _trace(structure, tuple(map(leaf_spec, leaves)), num_steps, float_dtype())


def state_spec(model: Model, num_steps: int) -> jax.ShapeDtypeStruct:
    """The shape and type of one state, as every method holds it."""
    return model_shapes(model, num_steps).state


def observation_spec(model: Model, num_steps: int) -> jax.ShapeDtypeStruct:
    """The shape and type of one observation, as every method holds it."""
    return model_shapes(model, num_steps).observation


def step_size(model: Model, num_steps: int) -> int:
    """The numbers in one state and one observation together."""
    return sum(part.size for part in model_shapes(model, num_steps))


def inspect_laws(inspect: Callable[[Any, Any], R], model: Model, num_steps: int) -> R:
    """`inspect(model, x)` under tracing, once for all models of these shapes."""
    leaves, structure = jax.tree.flatten(model)
    state = state_spec(model, num_steps)
    return _inspect_laws(inspect, structure, tuple(map(leaf_spec, leaves)), state)


@functools.lru_cache(maxsize=256)
def _inspect_laws(inspect: Callable, structure: Any, specs: tuple, state: Any) -> Any:
    abstract, found = structure.unflatten([jax.ShapeDtypeStruct(*spec) for spec in specs]), []
    jax.eval_shape(lambda model, x: found.append(inspect(model, x)), abstract, state)
    return found[0]


@functools.lru_cache(maxsize=256)
def _trace(
    structure: Any, specs: tuple, num_steps: int, _: np.dtype
) -> tuple[Shapes, Angles, Layouts]:
    abstract = structure.unflatten([jax.ShapeDtypeStruct(*spec) for spec in specs])
    count_form(type(abstract).__qualname__)
    declared = declares_shapes(type(abstract))

    def path(model: Any) -> Any:
        if declared:
            return [_one_step(shape) for shape in model.step_shapes()]
        return model.simulate_path(jax.random.key(0), num_steps)

    first = fingerprint(path, abstract)
    shapes = Shapes(*(jax.ShapeDtypeStruct(part.shape[1:], part.dtype) for part in first.result))
    if not _is_ready_made(abstract):
        # A function under `jit` or `scan` keeps the numbers that it drew when it was first traced.
        afresh = any(one.drew for one in (first, *follow_laws(abstract, num_steps).values()))
        if first.program != fingerprint(path, abstract, afresh=afresh).program:
            raise ValueError(
                f"{type(abstract).__name__} draws random numbers outside JAX, as np.random does. "
                "They are drawn once, and would serve every path and step. Draw from the key, as "
                "in xj.Implicit(lambda key: x + jax.random.normal(key)), or wrap NumPy code in "
                "xj.External."
            )
    found = [Layouts()]
    if not declared:
        jax.eval_shape(lambda model: found.append(model._layouts(num_steps)), abstract)
    return shapes, _read_steps(abstract, shapes, num_steps), found[-1]


def _is_ready_made(model: Model) -> bool:
    return type(model).__module__.startswith("xmcjax.") and not hasattr(model, "simulator")


def _one_step(declared: Any) -> jax.Array:
    """A path of one step for an entry of `step_shapes`: a shape, or a shape with a type."""
    return jax.numpy.zeros(
        (1, *getattr(declared, "shape", declared)), getattr(declared, "dtype", None)
    )


def _read_steps(model: Any, shapes: Shapes, num_steps: int) -> Angles:
    """Trace the last steps with a plain `t`, at which an index past the end can be refused."""
    if _is_ready_made(model):
        return Angles()
    key, found = jax.random.key(0), list[tuple[int, ...]]()
    trials: dict[str, Callable] = {"simulate_path": lambda m, _: m.simulate_path(key, num_steps)}
    if isinstance(model, StateSpaceModel):
        last: Any = np.int32(num_steps - 1)
        trials = {
            "angles": lambda m, x: found.extend(
                map(
                    angle_positions,
                    (transition_law(m, x, 0 * last, None), observation_law(m, x, 0 * last)),
                    (shapes.state.shape, shapes.observation.shape),
                )
            ),
            "initial": lambda m, _: draw_initial(key, m),
            "transition": lambda m, x: last and draw_transition(key, m, x, last - 1, None),
            "observation": lambda m, x: draw_observation(key, m, x, last),
        }
    for name in sorted(trials, key=lambda name: name == "initial"):  # which tries the transition
        try:
            with contextlib.nullcontext() if name == "angles" else _checking_indices():
                jax.eval_shape(trials[name], model, shapes.state)
        except IndexError as error:
            if name == "angles":
                continue
            raise ValueError(
                f"{type(model).__name__}.{name} indexes an array past its end "
                f"({str(error).partition(' (normalize')[0]}). Check the positions in the state, "
                f"and give each exogenous input a value for all {num_steps} steps. If that "
                'value is never used, read it by jnp.take(values, t, mode="clip").'
            ) from error
        except Exception:  # a plain `t`, or a diffuse start, may upset it in ways that mean nothing
            continue
    return Angles(*found)


@contextlib.contextmanager
def _checking_indices() -> Iterator[None]:
    """By default JAX clamps an index past the end, in silence."""
    with _SETTING:  # it is global, so two threads must not restore it in turn
        before = jax.config.jax_check_static_indices  # type: ignore[attr-defined]
        jax.config.update("jax_check_static_indices", True)
        try:
            yield
        finally:
            jax.config.update("jax_check_static_indices", before)

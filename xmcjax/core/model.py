"""The model protocol: what a user subclasses or wraps."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from numpyro.distributions.constraints import Constraint

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.laws import Law, draw
from xmcjax.core.laws.flattening import flattened, layout_of
from xmcjax.core.values.failures import cast
from xmcjax.core.values.labels import as_pandas, labelled, to_numbers, unmasked
from xmcjax.core.values.layout import Layout, named
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.pytrees import leaf_spec
from xmcjax.runtime.records import Record

LEARNED = "learned_densities"  # the field that `xj.learn_densities` adds to a model
_MISTAKES = {
    jax.errors.TracerBoolConversionError: "uses a Python `if`, `while`, `and`, `or`, `min` or "
    "`max` on a value that differs between paths or steps. Use jnp.where(condition, a, b), "
    "jnp.minimum or jnp.maximum.",
    jax.errors.TracerArrayConversionError: "passes a value that differs between paths or steps to "
    "NumPy or SciPy. Use jax.numpy, index arrays as jnp.asarray(array)[t], and draw from the key: "
    "xj.Implicit(lambda key: x + jax.random.normal(key)). Or wrap NumPy code in xj.External.",
    jax.errors.TracerIntegerConversionError: "uses a value that differs between paths or steps "
    "to index a list or to count a loop. Use jnp.asarray(values)[t] or jax.lax.fori_loop, or "
    "declare a fixed count as flax.struct.field(pytree_node=False).",
    jax.errors.ConcretizationTypeError: "needs a Python number, as float(), int() and the math "
    "module do, of a value that differs between paths or steps. Use jax.numpy.",
}


class Node(Record):
    """A frozen dataclass and pytree whose lists of numbers and pandas objects become arrays."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if type(value) in (list, tuple) or hasattr(value, "to_numpy") or np.ma.isMA(value):
                self._store_as_array(name, value)

    def _store_as_array(self, name: str, value: Any) -> None:
        if not self.__dataclass_fields__[name].metadata.get("pytree_node", True):  # type: ignore[attr-defined]
            return
        try:
            if (data := as_pandas(value)) is not None:
                own = data.name if data.ndim == 1 else None
                array: Any = labelled(to_numbers(data), data.axes, own)
            else:
                traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
                array = jnp.asarray(value) if traced else np.asarray(unmasked(value))
        except (TypeError, ValueError):
            return  # a container of other things stays the pytree that it is
        if array.dtype.kind in "biufmM" and array.size:
            object.__setattr__(self, name, array)


class TimeVarying(Node):
    """Marks an array whose first axis is time: an exogenous input or a changing matrix.

    Index it with `t` inside a model. Its length is checked against the series, and its dates,
    if it has any, are matched to those of y.
    """

    values: Any

    def __getitem__(self, t: Any) -> Array:
        return jnp.asarray(self.values)[t]


class PerUnit(Node):
    """Marks a field with one value for each unit of an `xj.Panel`. A model's laws see their own.

    In a prior it holds each unit's law, or a function from the hyperparameters to that law.

    Attributes:
        values: an array with the units on its first axis; a list, or a dict or a pandas object by
            the units' names; or one number for all. A unit's value may be a dated input or an
            `xj.TimeVarying`, of a length of its own.
        units: their names, if they have any. They are then matched to those of the panel.
    """

    values: Any
    units: tuple | None = struct.field(pytree_node=False, default=None)

    def __post_init__(self) -> None:
        if self.units is not None:  # rebuilt from its leaves
            return
        values, units = self.values, ()
        inner = values.values if isinstance(values, TimeVarying) else None
        axes: Any = getattr(inner, "axes", ())
        if len(axes) == 2:  # a frame, which has time in its rows
            columns = zip(axes[1], np.asarray(inner).T, strict=True)
            values = {unit: TimeVarying(labelled(a, axes[:1])) for unit, a in columns}
        if isinstance(values, Mapping) or type(values) in (list, tuple):
            units = tuple(values) if isinstance(values, Mapping) else ()
            values = _gathered(list(values.values() if isinstance(values, Mapping) else values))
        elif not callable(values):
            values = TimeVarying(values).values  # as any field is stored
            if axes := getattr(values, "axes", ()):
                units, values = tuple(axes[0]), np.asarray(values)
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "units", units)

    def __getitem__(self, unit: Any) -> Any:
        """One unit's value, by its name or else its position."""
        units = self.units or ()
        if unit not in units and not isinstance(unit, int | np.integer):
            raise KeyError(f"There is no unit {unit!r}.")
        return self._at(units.index(unit) if unit in units else unit)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.values, dtype)

    def _size(self) -> int | None:
        """The number of units; None if one number serves them all."""
        values = self.values.values if isinstance(self.values, TimeVarying) else self.values
        if callable(values):
            raise TypeError(
                "A model's xj.PerUnit holds numbers. Put a distribution or a function in prior=."
            )
        return len(values) if isinstance(values, dict) or np.ndim(values) else None

    def _at(self, row: Any) -> Any:
        if isinstance(self.values, TimeVarying):
            return TimeVarying(self.values.values[row])
        return self.values if self._size() is None else self.values[row]


def _gathered(values: list) -> Any:
    """One array if the values have one shape and no labels, and else a dict by position."""
    values = [TimeVarying(own).values for own in values]
    plain = all(np.isscalar(a) or (hasattr(a, "shape") and not hasattr(a, "axes")) for a in values)
    if not plain or len(set(map(np.shape, values))) != 1:
        return dict(enumerate(values))
    return (jnp if any(isinstance(a, jax.core.Tracer) for a in values) else np).stack(values)


def unit_marker(field: Any) -> Any:
    """The `PerUnit` that a field is, or that its `TimeVarying` holds; else None."""
    inner = field.values if isinstance(field, TimeVarying) else field
    return inner if isinstance(inner, PerUnit) else None


def per_unit_fields(model: Any) -> list[str]:
    """The names of the fields that have a value for each unit."""
    fields = vars(model) if isinstance(model, Model) else {}
    return [name for name, field in fields.items() if unit_marker(field) is not None]


@jax.tree_util.register_static
class Default(float):
    """A field's default, which is known as such under `jit` too. A checked model has the number.

    It is no leaf, so multiply it by 1.0 before JAX sees it.
    """


class Layouts(NamedTuple):
    """Of the state and of the observation, where they are dicts."""

    state: Layout | None = None
    observation: Layout | None = None


class Model(Node):
    """Anything that simulates a path of states and observations.

    `constraints` maps a field to a NumPyro constraint. It is used to check values, and to keep
    estimates in range.
    """

    constraints: ClassVar[dict[str, Constraint]] = {}
    _revision: ClassVar[int] = 0  # `core.identity` renews it when the laws have changed

    def simulate_path(self, key: Array, num_steps: int) -> tuple[Array, Array]:
        """One path: states `(T, *state_shape)` and observations `(T, *observation_shape)`."""
        raise NotImplementedError

    def validate(self) -> None:
        """Raise `ValueError` for what `constraints` cannot express. Fields may be traced."""

    def _layouts(self, num_steps: int) -> "Layouts":
        return Layouts()


class StateSpaceModel(Model):
    """A Markov state observed with independent noise; equation (1) of Moussa (2024).

    Subclass it, declare the parameters as fields, and write the three laws. Time counts from 0.
    A state is an array or a dict of arrays. In place of one law, a method may return a list or a
    dict of independent ones. `transition(self, x, t, y)` also sees the observation `y[t]`.
    """

    def initial(self) -> Law:
        """The law of `x[0]`."""
        raise self._lacks("initial(self)", "x[0]")

    def transition(self, x: Array, t: Array) -> Law:
        """The law of `x[t + 1]` given `x[t] = x`."""
        raise self._lacks("transition(self, x, t)", "x[t + 1] given x[t] = x")

    def observation(self, x: Array, t: Array) -> Law:
        """The law of `y[t]` given `x[t] = x`."""
        raise self._lacks("observation(self, x, t)", "y[t] given x[t] = x")

    def simulate_path(self, key: Array, num_steps: int) -> tuple[Array, Array]:
        state_keys, observation_keys = jax.random.split(key, (2, num_steps))
        times = jnp.arange(num_steps)
        first = draw_initial(state_keys[0], self)

        feedback = sees_y(self)

        def step(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
            key, observation_key, t = inputs
            y = draw_observation(observation_key, self, x, t) if feedback else None
            x = draw_transition(key, self, x, t, y)
            return x, (x, y)

        states, seen = first[None], None
        if num_steps > 1:
            inputs = state_keys[1:], observation_keys[:-1], times[:-1]
            _, (rest, seen) = jax.lax.scan(step, first, inputs)
            states = jnp.concatenate([states, rest])
        if seen is not None:
            last = draw_observation(observation_keys[-1], self, states[-1], times[-1])
            return states, jnp.concatenate([seen, last[None]])
        observe = jax.vmap(draw_observation, in_axes=(0, None, 0, 0))
        return states, observe(observation_keys, self, states, times)

    def _layouts(self, num_steps: int) -> Layouts:
        return _layouts_of_laws(self)

    def _lacks(self, signature: str, what: str) -> UnsupportedModelError:
        return UnsupportedModelError(
            f"{type(self).__name__} has no method `{signature}`. Add it, and return the law of "
            f"{what}."
        )


class PathModel(Model):
    """Wraps a simulator `(key, num_steps) -> (states, observations)` of one whole path.

    It serves states that are not Markov and noises that are dependent. The simulator must be
    traceable by JAX. If `params` is given, the simulator gets it as a third argument, and new
    values of it do not recompile.
    """

    simulator: Callable[..., tuple[Any, Any]] = struct.field(pytree_node=False)
    params: Any = dataclasses.field(default=None, kw_only=True)

    def simulate_path(self, key: Array, num_steps: int) -> tuple[Array, Array]:
        states, observations = (
            Layout.of(part, 1).pack(part, 1) if isinstance(part, Mapping) else part
            for part in self._simulate_parts(key, num_steps)
        )
        return states, observations

    def _layouts(self, num_steps: int) -> Layouts:
        parts = self._simulate_parts(jax.random.key(0), num_steps)
        return Layouts(*(Layout.of(a, 1) if isinstance(a, Mapping) else None for a in parts))

    def _simulate_parts(self, key: Array, num_steps: int) -> list:
        extra = () if self.params is None else (self.params,)
        with _naming("The simulator of this PathModel"):
            result = self.simulator(key, num_steps, *extra)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ValueError("A PathModel's simulator must return a pair: (states, observations).")
        parts = [part if isinstance(part, Mapping) else jnp.asarray(part) for part in result]
        for name, part in zip(("states", "observations"), parts, strict=True):
            for shape in map(jnp.shape, jax.tree.leaves(part)):
                if shape[:1] != (num_steps,):
                    raise ValueError(
                        f"The simulator returned {name} of shape {shape} for {num_steps} steps. "
                        "Return one path, with time on the first axis."
                    )
        return parts


def is_learned(model: Model) -> bool:
    """Whether some densities are learned, so that what rests on them is approximate."""
    return hasattr(model, LEARNED)


def sees_y(model: Any) -> bool:
    """Whether the transition takes the observation."""
    cls: Any = type(model)
    own = cls.__bases__[0] if is_learned(model) else cls
    return issubclass(own, StateSpaceModel) and _takes_y(own.transition)


def own_model(model: Any) -> Any:
    """The user's own model, without learned densities."""
    if not is_learned(model):
        return model
    names = (field.name for field in dataclasses.fields(model) if field.init)
    return type(model).__bases__[0](**{n: getattr(model, n) for n in names if n != LEARNED})


# The one door to a model's laws: every method reads them through these three functions. States and
# observations are arrays on this side of it, whatever form the model gives them.


def initial_law(model: StateSpaceModel) -> Law:
    """The law of `x[0]`."""
    return _law(model, "initial")


def transition_law(model: StateSpaceModel, x: Array, t: Array, y: Array | None) -> Law:
    """The law of `x[t + 1]` given `x[t] = x` and `y[t] = y`, which `completed` must have filled.

    Where only the law's form matters, `y` is None.
    """
    if not sees_y(model):
        return _law(model, "transition", x, t)
    shape = jax.eval_shape(lambda: draw_observation(jax.random.key(0), model, x, t)).shape
    y = jnp.full(shape, jnp.nan) if y is None else cast(jnp.reshape(y, shape), float_dtype())
    return _law(model, "transition", x, t, y)


def observation_law(model: StateSpaceModel, x: Array, t: Array) -> Law:
    """The law of `y[t]` given `x[t] = x`."""
    return _law(model, "observation", x, t)


def draw_initial(key: Array, model: StateSpaceModel) -> Array:
    """Draw `x[0]`, in the type that the transition keeps."""
    x = _draw(key, model, "initial", initial_law(model))
    following = jax.eval_shape(
        lambda: _draw(key, model, "transition", transition_law(model, x, jnp.asarray(0), None))
    )
    if following.shape != x.shape:
        raise ValueError(
            f"{type(model).__name__}.initial draws a state of shape {x.shape}, but .transition "
            f"draws one of shape {following.shape}. Give both laws the same shape."
        )
    real = jnp.issubdtype(jnp.result_type(x, following.dtype), jnp.floating)
    return cast(x, float_dtype() if real else jnp.int32)


def draw_transition(
    key: Array, model: StateSpaceModel, x: Array, t: Array, y: Array | None
) -> Array:
    """Draw `x[t + 1]` given `x[t] = x` and what is known of `y[t]`: None if nothing is."""
    key, y = completed(key, model, x, t, y)
    return cast(_draw(key, model, "transition", transition_law(model, x, t, y)), x.dtype)


def draw_observation(key: Array, model: StateSpaceModel, x: Array, t: Array) -> Array:
    """Draw `y[t]` given `x[t] = x`."""
    return _draw(key, model, "observation", observation_law(model, x, t))


def completed(
    key: Array, model: StateSpaceModel, x: Array, t: Array, y: Array | None
) -> tuple[Array, Array | None]:
    """A key for the move, and `y[t]` with draws in its gaps if the transition sees it."""
    if not sees_y(model):
        return key, None
    key, fill_key = jax.random.split(key)
    drawn = cast(draw_observation(fill_key, model, x, t), float_dtype())
    if y is None:
        return key, drawn
    known = cast(jnp.reshape(y, drawn.shape), drawn.dtype)
    return key, jnp.where(jnp.isnan(known), drawn, known)


def _law(model: StateSpaceModel, name: str, *arguments: Array) -> Law:
    if is_learned(model):
        return model._flat_law(name, *arguments)  # type: ignore[attr-defined]
    layouts = _layouts_of_laws(model)
    law = _ask(model, name, layouts, *arguments)
    place = f"{type(model).__name__}.{name}"
    with _naming(place):
        return flattened(law, layouts[name == "observation"], place)


def _ask(model: StateSpaceModel, name: str, layouts: Layouts, *arguments: Array) -> Any:
    """What the model's own method returns, given its own forms of a flat `x` and `y`."""
    given: list[Any] = list(arguments)
    if given:
        given[0] = named(given[0], layouts.state)
    if len(given) == 3 and layouts.observation is not None:
        given[2] = layouts.observation.split(given[2])
    with _naming(f"{type(model).__name__}.{name}"):
        return getattr(model, name)(*given)


def _layouts_of_laws(model: StateSpaceModel) -> Layouts:
    leaves, structure = jax.tree.flatten(own_model(model))
    return find_layouts(structure, tuple(map(leaf_spec, leaves)), float_dtype())


@functools.lru_cache(maxsize=256)
def find_layouts(structure: Any, specs: tuple, _: Any) -> Layouts:
    """Once for all models of these shapes. A part has a type that holds the transition's too."""
    found, t = [Layouts()], np.int32(0)

    def trial(model: Any, key: Array, t: Array) -> None:
        def read(name: str, *arguments: Array) -> tuple[Layout | None, Array]:
            law, place = _ask(model, name, found[0], *arguments), f"{type(model).__name__}.{name}"
            with _naming(place):
                value = draw(key, flattened(law, None, place))
                return layout_of(law), value

        first, x = read("initial")
        if first is None and not sees_y(model):  # the transition may change the type of x
            x = cast(x, jnp.result_type(x, read("transition", x, t)[1]))
        found[0] = Layouts(first)
        columns, y = read("observation", x, t)
        found[0] = Layouts(first, columns)
        if first is not None:
            later = read("transition", x, t, *[y.astype(float_dtype())] * sees_y(model))[0]
            first.require_same(later, f"{type(model).__name__}.transition")
            found[0] = Layouts(first.widened(later), columns)  # type: ignore[arg-type]

    abstract = structure.unflatten([jax.ShapeDtypeStruct(*spec) for spec in specs])
    if not declares_shapes(type(abstract)):
        with contextlib.suppress(UnsupportedModelError):  # such as a start that is diffuse
            jax.eval_shape(trial, abstract, jax.eval_shape(jax.random.key, 0), t)
    return found[0]


def declares_shapes(cls: type) -> bool:
    """Whether it has `step_shapes` that hold: a subclass that replaces a law may change them."""
    names = ("step_shapes", "initial", "transition", "observation", "simulate_path")
    return next(n for base in cls.__mro__ for n in names if n in vars(base)) == "step_shapes"


@functools.lru_cache(maxsize=256)
def _takes_y(transition: Callable) -> bool:
    """A fourth parameter with a default of its own is no observation."""
    fourth = list(inspect.signature(transition).parameters.values())[3:4]
    return any(
        p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        and (p.default is p.empty or (p.name == "y" and p.default is None))
        for p in fourth
    )


def _draw(key: Array, model: StateSpaceModel, name: str, law: Law) -> Array:
    with _naming(f"{type(model).__name__}.{name}"):
        return draw(key, law)


@contextlib.contextmanager
def _naming(place: str) -> Iterator[None]:
    """JAX's errors speak of tracers. These say where the user's code went wrong, and the mend."""
    try:
        yield
    except tuple(_MISTAKES) as error:
        fault = next(text for kind, text in _MISTAKES.items() if isinstance(error, kind))
        raise TypeError(f"{place} {fault}") from error

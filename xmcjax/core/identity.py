"""The fingerprints of a model's laws, by which compiled programs and files know their model.

JAX knows a model by its class, its static fields and the shapes of the others. But the laws may
also read globals, call helpers, or be edited in a notebook. When their fingerprints change, the
class gets a new revision, which is part of its pytree structure, and so its programs compile anew.
"""

import contextlib
import functools
import importlib.metadata
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xmcjax.core.laws import draw, has_density, log_density
from xmcjax.core.model import (
    Model,
    StateSpaceModel,
    declares_shapes,
    draw_initial,
    initial_law,
    observation_law,
    own_model,
    transition_law,
)
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.fingerprint import Fingerprint, Watch, fingerprint
from xmcjax.runtime.pytrees import leaf_spec, ordered_leaves
from xmcjax.runtime.snapshot import Snapshot

_LAWS: dict[str, Callable] = {
    "initial": lambda model, x, t, y: initial_law(model),
    "transition": transition_law,
    "observation": lambda model, x, t, y: observation_law(model, x, t),
}
_FORMS = "linear_form", "switching_form", "signal_form"
_PROPOSALS = "initial_proposal", "proposal", "lookahead"
_NOT_IN_FILES = *_PROPOSALS, "step"  # proposals leave the posterior as it is; a step is no law
_MAX_STRUCTURES, _MAX_SHAPES = 256, 32  # that are remembered
_revisions = itertools.count(1)
# For each pytree structure, a watch for each set of shapes; None if it holds no code of the user's.
_watches: dict[Any, dict[tuple, Watch] | None] = {}


def follow_laws(model: Model, num_steps: int) -> dict[str, Fingerprint]:
    """The fingerprints of a checked model, whose class gets a new revision if they have changed.

    A ready-made model has none, since its class and fields say all.
    """
    model = own_model(model)
    leaves, structure = jax.tree.flatten(model)
    if structure not in _watches:
        is_users = _snapshots(structure)().has_user_code
        if is_users and len(_watches) >= _MAX_STRUCTURES:
            _forget(next(iter(_watches)))
            return follow_laws(model, num_steps)  # its own class may have a new revision now
        _watches[structure] = {} if is_users else None
    if (watches := _watches[structure]) is None:
        return {}
    length = num_steps if _simulates_paths(model) else 1
    shapes = tuple(map(leaf_spec, leaves)), length, float_dtype()
    # New shapes may have programs already, if a verb derived them from the last ones.
    latest = watches.get(shapes) or next(reversed(watches.values()), None)
    if latest is not None and latest.has_changed():
        _forget(structure)
        structure = jax.tree.structure(model)
        watches = _watches[structure] = {}
    if shapes not in watches:
        trace = functools.partial(_trace_laws, structure, *shapes)
        watches[shapes] = Watch(_snapshots(structure), trace)
        if len(watches) > _MAX_SHAPES:
            del watches[next(iter(watches))]
    return watches[shapes].fingerprints


def laws_for_file(model: Model, num_steps: int) -> tuple[tuple[str, str], ...]:
    """The hash of each law of a checked model, by the name of its method."""
    found = follow_laws(model, num_steps).items()
    return tuple((name, one.for_file()) for name, one in found if name not in _NOT_IN_FILES)


def tracing_environment() -> str:
    """What a trace depends on besides the model. Hashes from two of these cannot be compared."""
    return f"{_versions()}, {float_dtype()} on {jax.default_backend()}"


@functools.cache
def _versions() -> str:
    found = [f"Python {sys.version_info.major}.{sys.version_info.minor}"]
    for package in ("xmcjax", "jax", "numpyro", "distrax"):
        found += [f"{package} {d.version}" for d in importlib.metadata.distributions(name=package)]
    return ", ".join(dict.fromkeys(found))


def _forget(structure: Any) -> None:
    """Stop watching a structure. Its programs must then not be used, nor any of its class."""
    if _watches.pop(structure, None) is not None:
        cls = structure.node_data()[0]
        cls._revision = next(_revisions)
        for outdated in [other for other in _watches if other.node_data()[0] is cls]:
            del _watches[outdated]


def _snapshots(structure: Any) -> Callable[[], Snapshot]:
    """Takes snapshots of the classes and static fields in a structure."""
    roots = list(_static_parts(structure))
    own = [root for root in roots if not isinstance(root, type) or issubclass(root, Model)]
    modules = (getattr(root, "__module__", None) or "" for root in own if callable(root))
    # The package that defines the model is the user's, even if it is installed.
    packages = {module.partition(".")[0] for module in modules} - {"jax", "numpy", "functools"}
    return functools.partial(Snapshot, roots, packages)


def _static_parts(structure: Any) -> Iterator[Any]:
    if (node := structure.node_data()) is not None:
        yield node[0]
        yield from node[1] if type(node[1]) is tuple else [node[1]]
        for child in structure.children():
            yield from _static_parts(child)


def _simulates_paths(model: Any) -> bool:
    return type(model).simulate_path is not StateSpaceModel.simulate_path


def _trace_laws(
    structure: Any, specs: tuple, num_steps: int, dtype: np.dtype, afresh: bool
) -> dict[str, Fingerprint]:
    """Trace each method through which the library reads a model."""
    leaves = [jax.ShapeDtypeStruct(*spec) for spec in specs]
    abstract, found = structure.unflatten(leaves), {}
    cls, ordered = type(abstract), ordered_leaves(abstract)

    def trace(function: Callable, *args: Any) -> Fingerprint:
        def on_leaves(values: list, *args: Any) -> Any:
            by_id = dict(zip(map(id, ordered), values, strict=True))
            return function(structure.unflatten([by_id[id(leaf)] for leaf in leaves]), *args)

        try:
            return fingerprint(on_leaves, ordered, *args, afresh=afresh)
        except Exception as error:  # the verb that needs this method will report it
            return Fingerprint(type(error).__name__)

    def is_derived(name: str) -> bool:
        """Whether the library derives this method from the model's form."""
        return bool(forms) and getattr(getattr(cls, name), "__module__", "").startswith("xmcjax.")

    with jax.enable_x64(dtype == np.float64):
        key, t = jax.eval_shape(jax.random.key, 0), jax.ShapeDtypeStruct((), np.int32)
        for name in (forms := [name for name in _FORMS if hasattr(cls, name)]):
            found[name] = trace(functools.partial(_form, name, num_steps), t)
        if _simulates_paths(abstract) and not is_derived("simulate_path"):
            found["simulate_path"] = trace(lambda m, key: m.simulate_path(key, num_steps), key)
        if not isinstance(abstract, StateSpaceModel):
            return found
        laws = [name for name in _LAWS if not is_derived(name)]
        laws += ["observation"] * hasattr(cls, "response")
        proposals = [name for name in _PROPOSALS if hasattr(cls, name)]
        if not laws and not proposals:
            return found
        found["step"] = trace(_one_step, key)
        x, y = found["step"].result or (None, None)
        for name in dict.fromkeys(laws):
            value = y if name == "observation" else x
            found[name] = trace(functools.partial(_law, name), key, x, t, y, value)
        for name in proposals:
            found[name] = trace(functools.partial(_proposal, name), key, x, t, y)
    return found


def _one_step(model: Any, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A state and an observation, also where the start is diffuse and cannot be drawn."""
    if declares_shapes(type(model)):
        shape = model.step_shapes()[0]
        x = jnp.zeros(getattr(shape, "shape", shape), getattr(shape, "dtype", None))
    else:
        x = draw_initial(key, model)
    return x, draw(key, observation_law(model, x, jnp.int32(0))).astype(float_dtype())


def _law(name: str, model: Any, key: jax.Array, x: Any, t: Any, y: Any, value: Any) -> list:
    return _draw_and_density(key, _LAWS[name](model, x, t, y), value)


def _proposal(name: str, model: Any, key: jax.Array, x: Any, t: Any, y: Any) -> Any:
    result = getattr(model, name)(*((y,) if name == "initial_proposal" else (x, y, t)))
    return result if name == "lookahead" else _draw_and_density(key, result, x)


def _draw_and_density(key: jax.Array, law: Any, value: jax.Array) -> list:
    """Whichever of the two the law has."""
    results = []
    with contextlib.suppress(Exception):
        results.append(draw(key, law))
    with contextlib.suppress(Exception):
        results += [log_density(law, value)] if has_density(law) else []
    return results


def _form(name: str, num_steps: int, model: Any, t: jax.Array) -> list:
    """The arrays of a linear, switching or signal form, with its static fields as bytes."""
    form = getattr(model, name)()
    static = [(n, v) for n, v in vars(form).items() if n in ("diffuse", "stationary")]
    present = [n for n, v in vars(form).items() if v is not None]
    arrays = [jax.tree.leaves(form), np.frombuffer(repr((static, present)).encode(), np.uint8)]
    if getattr(form, "has_intercepts", False):
        y = jnp.zeros((num_steps, *model.step_shapes()[1])) + t  # so that it is traced
        arrays.append(form.intercepts(y, t))
    return arrays

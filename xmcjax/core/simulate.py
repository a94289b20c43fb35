"""Unconditional simulation of many paths."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from xmcjax.core.checks import check_count, check_key, check_model, check_whole_parts
from xmcjax.core.errors import one_call, warn
from xmcjax.core.matching import match_labels
from xmcjax.core.model import Model, per_unit_fields
from xmcjax.core.panels.panel import Panel, naming_unit, own_units, unit_models
from xmcjax.core.panels.verbs import by_unit
from xmcjax.core.series import as_series
from xmcjax.core.shapes import layouts, step_size
from xmcjax.core.skipped import fill_skipped
from xmcjax.core.stored import Simulations
from xmcjax.core.values.failures import has_failed
from xmcjax.core.values.labels import Labels
from xmcjax.core.values.layout import named
from xmcjax.runtime.arrays import full_precision, is_concrete
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.devices import ONE_DEVICE, Devices, to_host
from xmcjax.runtime.noise import fold_in

# Leaving out this share of the paths moves a mean by a few hundredths of an sd at most.
MAX_FAILED = 0.01
NO_WEIGHT = "They get no weight."


@one_call
def simulate(
    key: Array, model: Model, num_steps: Any, num_paths: int = 1, *, mesh: Mesh | None = None
) -> tuple[Any, Array]:
    """Simulate independent paths; step 1 of Algorithm 2 in Moussa (2024).

    Args:
        key: a JAX random key.
        model: a state space model.
        num_steps: the length of a series. For a panel, a list or a dict of lengths; or an
            `xj.Panel`, whose lengths and dates are taken.
        num_paths: how many to simulate.
        mesh: the devices among which the work is divided.

    Returns:
        States `(num_paths, num_steps, *state_shape)`, and observations likewise. A dict state comes
        back as a dict of such arrays. For a panel, or a model with `xj.PerUnit` fields, each of the
        two is a list or a dict by unit.
    """
    check_key(key)
    if per_unit_fields(model) or isinstance(num_steps, Panel | Mapping | list):
        return _simulate_units(key, model, num_steps, num_paths, mesh)
    num_steps, num_paths = check_count("num_steps", num_steps), check_count("num_paths", num_paths)
    model = match_labels(model, Labels())[0]
    model, devices = check_model(model, num_steps), Devices.of(mesh)
    width, layout = step_size(model, num_steps), layouts(model, num_steps).state
    if layout is not None:
        check_whole_parts(model, layout)
    require_memory(
        width * num_steps * num_paths,
        f"{num_paths:,} paths of {num_steps:,} steps",
        "Lower num_paths, and simulate in several calls.",
        devices,
        num_paths,
    )
    states, observations = simulate_paths(key, model, num_steps, num_paths, devices)
    if is_concrete(states):
        fate = "They are returned as they are, so give them no weight."
        check_simulated(type(model).__name__, states, observations, fate)
    return named(states, layout), observations


def _simulate_units(key: Array, model: Model, steps: Any, num_paths: int, mesh: Any) -> tuple:
    like = isinstance(steps, Panel)
    if isinstance(steps, Mapping | list):
        steps = Panel(steps)
    elif not like:
        if (units := own_units(model)) is None:
            raise ValueError(
                f"No field of this {type(model).__name__} tells how many units there are. Pass a "
                "list or a dict of lengths as num_steps."
            )
        steps = Panel(units._like([steps] * len(units)))
    drawn, models = [], unit_models(model, steps._names())
    for i, (own, (name, length)) in enumerate(zip(models, steps._items(), strict=True)):
        with naming_unit(name):
            if like:
                values, labels = fill_skipped(own, *as_series(length))
                own, length = match_labels(own, labels)[0], len(values)
            drawn.append(simulate(fold_in(key, i), own, length, num_paths, mesh=mesh))
    return tuple(by_unit(steps, part) for part in zip(*drawn, strict=True))


@functools.partial(jax.jit, static_argnums=(2, 3))
@full_precision
def simulate_paths(
    key: Array, model: Model, num_steps: int, num_paths: int, devices: Devices = ONE_DEVICE
) -> tuple[Array, Array]:
    """`simulate` without its checks."""
    if isinstance(model, Simulations):
        return devices.trim(
            devices.split(model.choose(key, num_steps, devices.round_up(num_paths))), num_paths
        )
    keys = devices.split(jax.random.split(key, devices.round_up(num_paths)))
    return devices.trim(jax.vmap(lambda k: model.simulate_path(k, num_steps))(keys), num_paths)


def require_simulator(model: Model, num_steps: int) -> None:
    """Raise the model's own refusal, if it cannot be simulated, as from a diffuse start."""
    jax.eval_shape(lambda model: simulate_paths(jax.random.key(0), model, num_steps, 1), model)


def check_simulated(name: str, states: ArrayLike, observations: ArrayLike, fate: str) -> np.ndarray:
    """Which paths of the model `name` hold NaN or overflowed; see `report_failed` for the rest."""
    if _sound(states, observations):
        return np.zeros(np.shape(states)[0], bool)
    x, y = (to_host(a).reshape(*np.shape(a)[:2], -1) for a in (states, observations))
    bad_x, bad_y = (np.isinf(x) | has_failed(x)).any(axis=2), has_failed(y).any(axis=2)  # type: ignore[arg-type]
    bad, failed = bad_x | bad_y, (bad_x | bad_y).any(axis=1)
    what = "NaN or infinite states" if bad_x.any() else "NaN observations"
    if (x if bad_x.any() else y).dtype.kind == "i":
        what = f"counts that overflow {(x if bad_x.any() else y).dtype} or have a NaN parameter"
    report_failed(
        f"{name} simulates {what}", failed.sum(), len(bad), bad.any(axis=0).argmax(), fate
    )
    return failed


def report_failed(fault: str, count: Any, total: int, step: Any, fate: str) -> None:
    """Refuse a large share of failed paths. Count a small one, in a warning with their `fate`."""
    found = f"{fault} in {count} of {total} paths, first at step {step}."
    mend = "Check that its parameters are in range and that its state does not explode."
    if count > MAX_FAILED * total:
        raise ValueError(f"{found} {mend}")
    if count:
        warn(f"{found} {fate} {mend}", once=True)


def _sound(states: ArrayLike, observations: ArrayLike) -> bool:
    """NumPy spares a compilation, where the arrays are on the host anyway."""
    devices: set = states.sharding.device_set if isinstance(states, jax.Array) else set()
    local = len(devices) <= 1 and all(device.platform == "cpu" for device in devices)
    xp: Any = np if local else jnp
    x, y = xp.asarray(states), xp.asarray(observations)
    return not (xp.isinf(x).any() | has_failed(x).any() | has_failed(y).any())

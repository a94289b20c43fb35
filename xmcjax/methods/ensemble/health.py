"""The checks of an ensemble's run, which name the step at which it went wrong."""

import jax
import numpy as np

from xmcjax.core.errors import warn
from xmcjax.core.simulate import NO_WEIGHT
from xmcjax.core.values.labels import Labels
from xmcjax.methods.ensemble.forward import EnsembleRun
from xmcjax.runtime.arrays import is_concrete

_FARTHEST = 2.5  # times the reach of the simulated values: about 9 sd of a normal law
_WINDOW = 10  # steps over which forecast errors are averaged
_MAX_SURPRISE = 4.5  # their mean square: 1 if all is well, and 9 if every forecast fails


def failed_at(run: EnsembleRun) -> int | None:
    """The first step at which the members were lost."""
    lost, variance = jax.device_get((run.signs.lost, run.variance))
    failed = (lost > 0.99) | ~np.isfinite(variance).all(axis=1)
    return int(failed.argmax()) if failed.any() else None


def lost_track_at(run: EnsembleRun, first: int = 0) -> int | None:
    """The first step by which the forecast errors have become far too large for the spread."""
    steps = first + np.flatnonzero(np.isfinite(np.asarray(run.signs.surprise)[first:]))
    seen = np.append(np.asarray(run.signs.surprise)[steps], [0.0])  # never empty
    lost = np.convolve(seen, np.ones(_WINDOW) / _WINDOW)[: len(steps)] > _MAX_SURPRISE
    return int(steps[lost.argmax()]) if lost.any() else None


def require_finite(run: EnsembleRun, name: str, labels: Labels) -> None:
    """Refuse a run in which the members of the model `name` were lost."""
    if (step := failed_at(run)) is not None:
        raise ValueError(
            f"{name} simulates NaN or infinite values for the ensemble's members at "
            f"{labels.step(step)}. Check that its parameters are in range, that its "
            "state does not explode, and that y is in its unit."
        )


def unreached(run: EnsembleRun, name: str, labels: Labels) -> str | None:
    """What to say if some value of y lies far from all that was simulated for it."""
    beyond = np.asarray(run.signs.beyond)
    if not (beyond > _FARTHEST).any():
        return None
    step = int(np.argmax(beyond > _FARTHEST))
    return (
        f"At {labels.step(step)}, column {int(run.signs.column[step])} of y is outside what "
        f"{name}.observation simulates given the steps before, so results near that step are "
        "unreliable. Check that value and the model's parameters, or mark it as missing."
    )


def check_run(run: EnsembleRun, name: str, labels: Labels) -> None:
    """Raise or warn if the ensemble failed, lost track of y, or never came near it."""
    if not is_concrete(run):
        return
    require_finite(run, name, labels)
    if (step := lost_track_at(run)) is not None:
        warn(
            f"The ensemble has lost track of y by {labels.step(step)}: its spread "
            "has collapsed beside its forecast errors, so the results are unreliable. Use more "
            f"members, inflation or localisation, or check that {name} suits y."
        )
    elif message := unreached(run, name, labels):
        warn(message)
    elif (lost := np.asarray(run.signs.lost) > 0.5).any():
        warn(
            f"{name} simulates NaN or infinite values for most members at "
            f"{labels.step(lost.argmax())}. They were left out, so the results are unreliable. "
            "Check its parameters."
        )
    elif (shares := np.asarray(run.signs.lost)).any():
        warn(
            f"{name} simulates NaN or infinite values for {shares.sum():.2%} of the members, first "
            f"at {labels.step((shares > 0).argmax())}. {NO_WEIGHT} Check its parameters."
        )

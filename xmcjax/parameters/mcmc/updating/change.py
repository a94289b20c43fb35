"""What is new in a call, beside the one that it resumes."""

from typing import Any, NamedTuple

from xmcjax.core.panels.panel import Panel
from xmcjax.core.panels.stack import check_data
from xmcjax.core.values.labels import Labels
from xmcjax.parameters.mcmc.origin import AFRESH, Origin, refusal
from xmcjax.xmc.pipeline.overlap import first_revision, model_overlap


class Change(NamedTuple):
    """How the data have changed.

    Attributes:
        first_new: the first new row; None if an old value, an old input or the start has changed.
        inputs: those that have grown or were revised.
    """

    first_new: int | None
    inputs: tuple[str, ...]


def find_change(before: Origin, now: Origin, given: Any, checked: Any, data: Any) -> Change | None:
    """None if the posterior is the same; an error if more than the data differ.

    The model comes as the user has `given` it, and as it was `checked` for the `data`.
    """
    before.require_same_prior(now)
    if before.ran_on(data) and not before.model.difference(checked, before.free, ""):
        return None
    if type(checked).__name__ != before.model.name:  # y may then have another shape too
        raise refusal(f"model. {before.model.difference(checked, before.free, 'in that run')}")
    before, length = _with_series(before, now), before.model.num_steps
    assert length is not None
    extends = _extends(before, now)
    found, inputs = model_overlap(before.model, checked, length, "in that run", before.free)
    if isinstance(found, str):
        # A default start follows the first values of y, and so changes with them.
        earlier = check_data(given, _earlier_series(before), before.free)[0]
        same, inputs = model_overlap(before.model, earlier, length, "in that run", before.free)
        if isinstance(same, str):
            raise refusal(f"model. {same}")
    return Change(length if extends and found == length else None, inputs)


def _with_series(before: Origin, now: Origin) -> Origin:
    """An older file has only a hash of y, which shows whether the new series starts with it."""
    if before.series is not None:
        return before
    assert now.series is not None
    if not before.ran_on(start := now.series[0][: before.model.num_steps]):
        raise refusal("y, with which this one does not start")
    return before.replace(series=(start,), labels=(Labels(),))


def _extends(before: Origin, now: Origin) -> bool:
    """Whether no old value has changed. A series that is no sequel of the old one is refused."""
    if (before.members is None) != (now.members is None):
        raise refusal(f"y: {'one series' if before.members is None else 'a panel'}")
    new, extends = _by_member(now), True
    for name, (old, old_labels) in _by_member(before).items():
        place = "y" if before.members is None else f"series {name!r} in the panel"
        if name not in new:
            raise refusal(f"{place}, which is now absent")
        values, labels = new[name]
        try:
            extends &= first_revision(old, old_labels, values, labels, AFRESH) == len(old)
            if len(values) == len(old):  # with no new row, the same dates prove little
                first_revision(old, Labels(), values, Labels(), AFRESH)
        except ValueError as error:
            raise ValueError(f"The run to resume had another {place}. {error}") from None
    return extends


def _by_member(origin: Origin) -> dict[str, tuple[Any, Labels]]:
    assert origin.series is not None and origin.labels is not None
    pairs = zip(origin.series, origin.labels, strict=True)
    return dict(zip(origin.members or [""], pairs, strict=True))


def _earlier_series(origin: Origin) -> Any:
    found = {
        name: y if labels.index is None else labels.on(y if y.ndim == 1 else y.reshape(len(y), -1))
        for name, (y, labels) in _by_member(origin).items()
    }
    return found[""] if origin.members is None else Panel(found)

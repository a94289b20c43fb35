"""How much of an earlier series and its model still holds, now that both may have grown."""

from typing import Any

import numpy as np
from jax import Array

from xmcjax.core.inputs import input_lengths, is_marked, reads_ahead, with_inputs
from xmcjax.core.matching import field_values
from xmcjax.core.values.labels import Labels, names_of
from xmcjax.core.values.times import as_times
from xmcjax.xmc.pipeline.identity import Identity


def first_revision(old: Array, old_labels: Labels, new: Array, labels: Labels, mend: str) -> int:
    """The first row that differs, or the length of `old`; an error unless `new` extends `old`."""
    if new.shape[1:] != old.shape[1:]:
        raise ValueError(
            f"y has rows of shape {new.shape[1:]}, and the earlier series had {old.shape[1:]}. "
            f"Pass the same columns. {mend}"
        )
    names = names_of(labels.names), names_of(old_labels.names)
    if all(names) and names[0] != names[1]:
        raise ValueError(
            f"y has the columns {list(names[0])}, and the earlier series had {list(names[1])}. "
            f"Pass the same columns, in that order. {mend}"
        )
    whole = f"Pass the whole series, with the new rows at its end. {mend}"
    is_dated = as_times(labels.index) is not None and as_times(old_labels.index) is not None
    count = min(len(old), len(new))
    if is_dated and not (index := labels.index[:count]).equals(old_labels.index[:count]):
        now, then = (list(map(str, own)) for own in (index, old_labels.index[:count]))
        if t := [t for t in range(count) if now[t] != then[t]]:
            raise ValueError(
                f"Step {t[0]} of y is {now[t[0]]}, and that of the earlier series was "
                f"{then[t[0]]}. {whole}"
            )
    if len(new) < len(old):
        raise ValueError(f"y has {len(new)} steps, and the earlier series had {len(old)}. {whole}")
    changed = _changed(new[: len(old)], old)
    if not changed.any():
        return len(old)
    # Without dates, only the values tell a revision from another series.
    known = ~np.isnan(old + new[: len(old)]).reshape(changed.shape)
    if not is_dated and (count := np.sum(changed & known)) > max(known.sum() / 2, 1):
        raise ValueError(
            f"y differs from the earlier series in {count} of its {known.sum()} values, first at "
            f"step {changed.any(axis=1).argmax()}, so it is taken for another series. {whole}"
        )
    return int(changed.any(axis=1).argmax())


def model_overlap(
    identity: Identity, model: Any, length: int, where: str, free: tuple[str, ...] = ()
) -> tuple[int | str, tuple[str, ...]]:
    """For how many of `length` steps a checked model is the known one, and its changed inputs.

    If it differs in more than its inputs, a sentence on that stands in place of the number.
    """
    before, first = {}, length
    for name in input_lengths(model, length).keys() - set(free):
        now, kept = np.asarray(field_values(getattr(model, name))), identity.values.get(name)
        if kept is None or not now[0].size or kept.size % now[0].size:
            continue
        kept = kept.reshape(-1, *now.shape[1:])
        if not is_marked(model, name) and not length - 1 <= len(kept) != len(now):
            continue  # a plain array is seen to be an input only by its new length
        count = min(len(now), len(kept))
        changed = _changed(now[:count], kept[:count]).any(axis=1)
        if changed.any() or len(now) != len(kept):
            before[name] = kept.astype(now.dtype)
        if changed.any():
            row = min(int(changed.argmax()), length)
            first = min(first, 0 if not row or reads_ahead(model, name, row) else row)
    found = identity.difference(with_inputs(model, before), free, where)
    return found or first, tuple(sorted(before))


def with_room(model: Any, names: tuple[str, ...]) -> Any:
    """With these inputs padded to a power of two, so that a growing one seldom compiles anew.

    The padding is NaN, which shows in the results of a law that reads an input as a whole.
    """
    padded = {}
    for name in names:
        values = np.asarray(field_values(getattr(model, name)))
        filler = np.nan if values.dtype.kind == "f" else 0
        rows = np.full((1 << len(values).bit_length(), *values.shape[1:]), filler, values.dtype)
        rows[: len(values)] = values
        padded[name] = rows
    return with_inputs(model, padded)


def _changed(new: Any, old: Any) -> np.ndarray:
    """`(rows, values)`, as far as the lower of the two precisions shows."""
    dtype = min(new.dtype, old.dtype, key=lambda own: own.itemsize if own.kind == "f" else 99)
    new, old = (np.asarray(a, dtype).reshape(len(a), -1) for a in (new, old))
    return (new != old) & ((new == new) | (old == old))

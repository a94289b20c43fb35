"""Several independent series, and the model that each of them has."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from xmcjax.core.checks import M
from xmcjax.core.model import Model, PerUnit, TimeVarying, per_unit_fields, unit_marker
from xmcjax.core.values.labels import names_of


class Panel:
    """Independent series under one model. Every verb takes one in place of y.

    Each series, or unit, has a hidden path of its own, which starts from the initial law at its own
    step 0. The units share the model's fields, except those that are `xj.PerUnit`. A dated input is
    matched to the dates of each.

    Args:
        series: a list of series of any lengths, or a dict from names to them.
    """

    def __init__(self, series: Iterable[Any] | Mapping[Any, Any]) -> None:
        if hasattr(series, "to_numpy") or not isinstance(series, Iterable):
            raise TypeError(
                f"xj.Panel takes a list or a dict of series; got a {type(series).__name__}. To "
                "make each column of a frame a series, pass dict(frame.items())."
            )
        self.series = dict(series) if isinstance(series, Mapping) else list(series)
        if not self.series:
            raise ValueError("xj.Panel got no series. Pass at least one.")

    def __len__(self) -> int:
        return len(self.series)

    def __repr__(self) -> str:
        return f"Panel(of {len(self)} series)"

    def models(self, model: Any) -> Any:
        """The model of each unit, for a function that takes one series.

        Args:
            model: one whose fields may be `xj.PerUnit`.

        Returns:
            Models without such fields, in a list or a dict as the series are.
        """
        return self._like(unit_models(model, self._names()))

    def _names(self) -> list[Any]:
        return [name for name, _ in self._items()]

    def _items(self) -> list[tuple[Any, Any]]:
        named = isinstance(self.series, dict)
        return list(self.series.items() if named else enumerate(self.series))  # type: ignore[union-attr]

    def _like(self, values: Iterable[Any]) -> Any:
        """One value for each series, in a list or a dict as they are."""
        named = isinstance(self.series, dict)
        return dict(zip(self.series, values, strict=True)) if named else list(values)


def unit_models(model: M, names: Sequence[Any]) -> list[M]:
    """The model as each of the named units has it."""
    if not (fields := per_unit_fields(model)):
        return [model] * len(names)
    own = {
        name: unit_values(f"{type(model).__name__}.{name}", getattr(model, name), names)
        for name in fields
    }
    return [model.replace(**{name: own[name][i] for name in fields}) for i in range(len(names))]


def unit_values(place: str, field: Any, names: Sequence[Any]) -> list[Any]:
    """The value that a `PerUnit` has for each of the named units."""
    marked = unit_marker(field)
    values = [marked._at(row) for row in unit_rows(place, marked, names)]
    if not isinstance(field, TimeVarying):
        return values
    return [own if isinstance(own, TimeVarying) else TimeVarying(own) for own in values]


def unit_rows(place: str, field: PerUnit, names: Sequence[Any]) -> list[int]:
    """Where each of the named units stands in a field: by name if both have names."""
    if (size := field._size()) is None:
        return [0] * len(names)
    rows = {unit: i for i, unit in enumerate(field.units or ())}
    if all(name in rows for name in names):
        return [rows[name] for name in names]
    if names_of(rows) and names_of(names):
        absent = next(name for name in names if name not in rows)
        raise ValueError(
            f"{place} has no value for the unit {absent!r}. It has {_some(list(rows))}. Name its "
            "units as the panel's. To make each column of a frame a unit, pass dict(frame.items())."
        )
    if size != len(names):
        raise ValueError(
            f"{place} has values for {size} units, but the panel has {len(names)}. Give it one for "
            "each, on its first axis or in a dict by their names."
        )
    return list(range(size))


def with_unit_names(model: M, y: Any) -> M:
    """With its `PerUnit` fields under the panel's names, so that they outlast dropping a unit."""
    if not isinstance(y, Panel) or not (fields := per_unit_fields(model)):
        return model
    names, named = y._names(), {}
    for name in fields:
        values = unit_values(f"{type(model).__name__}.{name}", getattr(model, name), names)
        named[name] = PerUnit(dict(zip(names, values, strict=True)))
    return model.replace(**named)


def own_units(model: Model) -> Panel | None:
    """A panel of the units that a model's fields name or count, whose series are None."""
    fields = [unit_marker(getattr(model, name)) for name in per_unit_fields(model)]
    if named := [field.units for field in fields if field.units and names_of(field.units)]:
        return Panel(dict.fromkeys(named[0]))
    sizes = [size for field in fields if (size := field._size()) is not None]
    return Panel([None] * sizes[0]) if sizes else None


@contextlib.contextmanager
def naming_unit(name: Any) -> Iterator[None]:
    """Say in which series of the panel the input is at fault."""
    try:
        yield
    except ValueError as error:
        if not isinstance(error, np.linalg.LinAlgError | UnicodeError):
            error.args = (f"In series {name!r} of the panel: {error}",)
        raise


def _some(names: Sequence[Any], most: int = 5) -> str:
    return ", ".join(map(repr, names[:most])) + ", …" * (len(names) > most)

"""A panel's free parameters, as one row of coordinates for each unit."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from xmcjax.core.model import PerUnit, per_unit_fields
from xmcjax.core.panels.panel import Panel, naming_unit, unit_values
from xmcjax.core.panels.stack import Stack, length_groups
from xmcjax.parameters.free import Free, Parameters, free_fields, get
from xmcjax.parameters.panel import filled_rows
from xmcjax.runtime.pytrees import take


@dataclasses.dataclass(frozen=True)
class Units:
    """Row i of a point holds all that unit i reads, so the shared columns repeat in every row.

    Attributes:
        parameters: the map from one row to one unit's model.
        model, data: as they were checked.
        free: what is free in one unit's model.
        own: whether each column differs between units.
        start: the coordinates of the model's own values.
        active: those that are free to move.
    """

    parameters: Parameters
    model: Any
    data: Stack
    free: dict[str, Any]
    own: np.ndarray
    start: np.ndarray
    active: np.ndarray

    @classmethod
    def of(cls, given: Any, panel: Panel, checked: Any, data: Stack, free: Free) -> "Units":
        """`panel` is the user's, with its empty series; `given` is the user's model for it."""
        chosen, masks, filled = free_fields(checked, free), {}, filled_rows(panel)
        for name in (name for name in per_unit_fields(given) if name in chosen):
            shape, choice = np.shape(get(checked, name)), chosen[name]
            if isinstance(choice, PerUnit) or np.shape(choice) == (len(panel), *shape):
                place = f"free[{name!r}]"
                marked = choice if isinstance(choice, PerUnit) else PerUnit(choice)
                rows = np.array(unit_values(place, marked, panel._names()), bool)
                masks[name] = rows[filled]
                chosen[name] = masks[name].any(axis=0)
        parameters, starts = Parameters(checked, chosen), []
        names = panel._names()
        for i, row in enumerate(filled):
            with naming_unit(names[row]):
                starts.append(parameters.coordinates(data.model_of(checked, i)))
        start, own = np.stack(starts), np.isin(parameters.owners, per_unit_fields(given))
        active = np.ones(start.shape, bool)
        for name, rows in masks.items():
            active[:, parameters.owners == name] = _active(name, parameters, rows)
        return cls(parameters, checked, data, chosen, own, start, active)

    @property
    def bounded(self) -> np.ndarray:
        return self.parameters.bounded

    def subset(self, rows: np.ndarray) -> "Units":
        """These units alone, of which any may come several times."""
        lengths = self.data.lengths[rows]
        arrays = take(jax.device_get((self.data.y, self.data.inputs)), rows)
        data = Stack(arrays[0][:, : lengths.max()], lengths, arrays[1], length_groups(lengths))
        return dataclasses.replace(
            self, data=data, start=self.start[rows], active=self.active[rows]
        )


def frees_per_unit(model: Any, free: Free) -> bool:
    """Whether some free field has a value for each unit."""
    names = [free] if isinstance(free, str) else free
    return any(name in per_unit_fields(model) for name in names)


def _active(name: str, parameters: Parameters, rows: np.ndarray) -> np.ndarray:
    """The coordinates of one field that a mask for each unit leaves free."""
    free = rows.reshape(len(rows), -1)[:, parameters.masks[name].ravel()]
    if (free == free[:, :1]).all():
        return free[:, :1]
    if (
        free.shape[1] != np.sum(parameters.owners == name)
        or (parameters.own_coordinates[element_owners(parameters.masks) == name] < 0).any()
    ):
        raise ValueError(
            f"The elements of {name} are tied by its constraint, so a unit's mask must free all of "
            "them, or none."
        )
    return free


def element_owners(masks: Mapping[str, np.ndarray]) -> np.ndarray:
    """The field of each free element."""
    return np.concatenate([[name] * mask.sum() for name, mask in masks.items()])

"""What pandas knows of an array beyond its numbers: dates, and the names of columns."""

import dataclasses
from typing import Any

import numpy as np

from xmcjax.core.values.layout import Layout


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The pandas index and column names of a series, and the names in the state.

    A dict state has the layout `state`. A state that is one array may have names in `elements`.
    `skipped` marks the steps that were added for periods that the series skips, and `short_inputs`
    names the model's inputs that have no rows for those steps. `angles` and `column_angles` are the
    positions of the angles in a flat state and among the columns.
    """

    index: Any = None
    names: tuple[str, ...] = ()
    state: Layout | None = None
    elements: tuple[str, ...] = ()
    angles: tuple[int, ...] = ()
    column_angles: tuple[int, ...] = ()
    skipped: Any = dataclasses.field(default=None, repr=False)
    short_inputs: tuple[str, ...] = dataclasses.field(default=(), repr=False)

    def state_names(self, size: int) -> list[str]:
        """Of the elements of a flat state."""
        if self.state is not None:
            return self.state.element_names
        if len(self.elements) == size:
            return list(self.elements)
        return ["x"] if size == 1 else [f"x{i}" for i in range(size)]

    def of_columns(self, size: int) -> "Labels":
        """For results whose elements are the columns of y."""
        unique = len(set(self.names)) == size
        numbered = ("y",) if size == 1 else tuple(f"y{i}" for i in range(size))
        elements = self.names if unique else numbered
        return Labels(self.index, self.names, elements=elements, angles=self.column_angles)

    def step(self, t: Any) -> str:
        """A step in words, with its date if it has one."""
        return f"step {t}" + ("" if self.index is None else f" ({self.index[int(t)]})")

    def on(self, values: Any) -> Any:
        """A series as a pandas object with these labels."""
        import pandas as pd

        if np.ndim(values) == 1:
            return pd.Series(values, self.index, name=next(iter(self.names), None))
        return pd.DataFrame(values, self.index, self.names or None)

    def __hash__(self) -> int:
        return hash(self.names)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or (self.names, self.state) != (other.names, other.state):
            return False
        if (self.elements, self.angles) != (other.elements, other.angles):
            return False
        if self.index is None or other.index is None:
            return self.index is other.index
        return bool(self.index.equals(other.index))


class Labelled(np.ndarray):
    """A model's field that came from pandas, with the labels of each axis until they are matched.

    Whatever is computed from it is a plain array.
    """

    axes: tuple = ()
    name: Any = None  # of a Series

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> tuple:
        return labelled, (np.asarray(self), self.axes, self.name)

    def __deepcopy__(self, memo: Any) -> "Labelled":
        return labelled(np.array(self), self.axes, self.name)


def labelled(values: np.ndarray, axes: Any, name: Any = None) -> Labelled:
    array = values.view(Labelled)
    array.axes, array.name = tuple(axes), name
    return array


def column_names(values: Any) -> tuple[str, ...]:
    """Those of an input with time first, if it came from pandas with any."""
    if type(values) is not Labelled or not values.axes:
        return ()
    if len(values.axes) > 1:
        return names_of(values.axes[1])
    return () if values.name is None else names_of([values.name])


def as_pandas(data: Any) -> Any:
    """A Series or a DataFrame as it is, an xarray of one or two axes as one, and else None."""
    if not hasattr(data, "to_numpy"):
        return None
    if hasattr(data, "index"):
        return data
    return data.to_pandas() if hasattr(data, "dims") and data.ndim in (1, 2) else None


def to_numbers(data: Any) -> np.ndarray:
    """The values of a pandas object, with NaN for a gap. Columns of mixed types become floats."""
    if (values := data.to_numpy()).dtype.kind != "O":
        return values
    if {kind.kind for kind in (data.dtypes if data.ndim > 1 else [data.dtype])} & set("mMc"):
        raise TypeError("it holds dates or complex numbers")
    return data.to_numpy(dtype=np.float64, na_value=np.nan)


def unmasked(data: Any) -> Any:
    """With NaN under every mask, in a list of masked rows or values too; else as it is."""
    if isinstance(data, np.ma.MaskedArray):
        return (
            np.ma.filled(data.astype(np.float64), np.nan) if data.mask.any() else np.asarray(data)
        )
    if type(data) in (list, tuple) and set(map(type, data)) - {int, float}:
        return [unmasked(item) for item in data]
    return data


def names_of(index: Any) -> tuple[str, ...]:
    """The labels of an axis as names; none if they only count from 0."""
    names = tuple(map(str, index))
    return () if names == tuple(map(str, range(len(names)))) else names

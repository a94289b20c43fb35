"""A frame of named state elements, which also answer to their numbers."""

from collections.abc import Sequence
from typing import Any, Self

import pandas as pd


class NumberedFrame(pd.DataFrame):
    """`frame["x0"]` is the first element, whatever its name; so too in a frame cut from it."""

    _metadata = ["_numbered"]
    _numbered: dict[str, str] = {}

    @classmethod
    def of(cls, frame: pd.DataFrame, names: Sequence[str]) -> Self:
        result = cls(frame)
        result._numbered = {f"x{i}": name for i, name in enumerate(names)}
        return result

    @property
    def _constructor(self) -> type[Self]:
        return type(self)

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(self._named(key))

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(self._named(key))

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(self._named(name))

    def _named(self, key: Any) -> Any:
        if type(key) is list:
            return [self._named(one) for one in key]
        if type(key) is tuple and key:
            return self._named(key[0]), *key[1:]
        numbered = type(key) is str and key in self._numbered and key not in self.columns
        return self._numbered[key] if numbered else key

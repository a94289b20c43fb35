"""An extension of Griffe, which would read the attributes `a, b: ...` as an `a` of type `b`."""

import re
from typing import Any

import griffe

_NAMES = re.compile(r"^    \w+(, \w+)+:", re.M)


class SharedEntries(griffe.Extension):
    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.docstring:
            cls.docstring.value = _NAMES.sub(
                lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), cls.docstring.value
            )

"""The error and the warning that callers may want to catch."""

import os
import warnings
from pathlib import Path
from sys import _getframe

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class UnsupportedModelError(ValueError):
    """The model lacks something that the method needs, such as a density."""


class ReliabilityWarning(UserWarning):
    """A result was computed, but there is a sign that it cannot be trusted."""


def warn(message: str, *, once: bool = False) -> None:
    """Issue a `ReliabilityWarning` that points at the caller's line outside this package.

    `once` suits a check that one call of the user's reaches several times.
    """
    frame = entry = _getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        entry, frame, level = frame, frame.f_back, level + 1
    if once:
        # Python's own record is lost at each change of filters. This one lasts as long as the call.
        if message in (given := entry.f_locals.setdefault("_warnings_given", set())):
            return
        given.add(message)
    warnings.warn(message, ReliabilityWarning, stacklevel=level)

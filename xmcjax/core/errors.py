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


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning` that points at the caller's line outside this package."""
    frame, level = _getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)

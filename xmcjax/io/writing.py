"""Tables as CSV that a spreadsheet opens safely."""

from typing import Any

import pandas as pd


def as_csv(frame: pd.DataFrame) -> str:
    """A frame of numbers under one row of names, none of which a spreadsheet takes as a formula."""
    names = [" ".join(name) if isinstance(name, tuple) else name for name in frame.columns]
    frame = frame.set_axis([_as_text(name) for name in names], axis=1)
    if frame.index.dtype.kind not in "iufM":
        frame = frame.rename(index=_as_text)
    return frame.to_csv(index_label=_as_text(frame.index.name or "step"), lineterminator="\n")


def _as_text(label: Any) -> Any:
    if not isinstance(label, str):
        return label
    # A spreadsheet may split at a semicolon or a tab, and so start a new cell there.
    text = " ".join(label.replace(";", ",").split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text

"""What a command writes. Paths are checked before the work, and files appear only when whole."""

import contextlib
import functools
import io
import itertools
import os
import sys
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xmcjax.cli.messages import say
from xmcjax.core.marginals import leading
from xmcjax.io.writing import as_csv, as_file, table_format
from xmcjax.plot.bands import plot_bands
from xmcjax.runtime.atomic import check_writable, replacing

_OUTPUTS = "out", "plot", "save_fit", "save_params", "save_state"
_UPDATES = ("--save-params", "--load-params"), ("--save-state", "--resume")  # may name one file
_files_read: set[str] = set()  # since the model began to load


def note(options: Namespace, text: str) -> None:
    if not options.quiet:
        say(text)


def picture_format(path: str | Path) -> str:
    from matplotlib.backend_bases import FigureCanvasBase

    if (kind := Path(path).suffix[1:].lower()) not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path} does not end in a picture format. Use .png, .pdf or .svg.")
    return kind


def check_outputs(options: Namespace) -> None:
    """Refuse a path that cannot be written, or that is another of the command's files."""
    written = _paths(options, *_OUTPUTS)
    read = [("FILE", Path(options.file)), *_paths(options, "load_fit", "load_params", "resume")]
    read.append(("--model", Path((options.model or "").rpartition(":")[0])))
    for flag, path in written:
        if str(path) == "-":
            raise ValueError(
                f"{flag} takes the name of a file, not -. Without --out, the table goes to "
                "standard output."
            )
        check_writable(getattr(options, flag[2:].replace("-", "_")))  # with any final slash
        if flag == "--plot":
            picture_format(path)
        if flag == "--out":
            table_format(path)
    for (a, first), (b, second) in (
        *itertools.combinations(written, 2),
        *itertools.product(written, read),
    ):
        if _is_same(first, second) and (a, b) not in _UPDATES:
            raise ValueError(f"{a} and {b} are the same file, {first}. Give {a} another name.")


def watch_reading(options: Namespace) -> None:
    """Record the files that are opened from now on, since a model's file may read any of them."""
    _files_read.clear()
    options.files_read = _files_read
    _add_audit_hook()


@functools.cache  # a hook cannot be removed, so there is only one
def _add_audit_hook() -> None:
    def record(event: str, arguments: tuple) -> None:
        if event == "open" and not isinstance(arguments[0], int):
            path, _, flags = arguments
            if not flags & os.O_WRONLY:
                _files_read.add(os.path.abspath(os.fsdecode(path)))

    sys.addaudithook(record)


def check_not_read(options: Namespace) -> None:
    """Refuse to replace a file that the model has read."""
    for flag, path in _paths(options, *_OUTPUTS):
        read = list(getattr(options, "files_read", ()))
        if path.exists() and any(_is_same(path, Path(other)) for other in read):
            raise ValueError(f"{flag} names {path}, which --model reads. Give {flag} another name.")


def _paths(options: Namespace, *names: str) -> list[tuple[str, Path]]:
    """Each of these options that was given, as its flag and its path."""
    paths = {f"--{name.replace('_', '-')}": getattr(options, name, None) for name in names}
    return [(flag, Path(path)) for flag, path in paths.items() if path is not None]


def _is_same(first: Path, second: Path) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return first.samefile(second)
    return first.resolve() == second.resolve()


def write_results(options: Namespace, table: pd.DataFrame, files: Mapping[str, bytes]) -> None:
    """Write the table, to --out or to standard output, and the other files."""
    check_not_read(options)  # again, since a model's laws may open a file when they first run
    if options.out is not None:
        files = {options.out: as_file(table, options.out), **files}
    with contextlib.ExitStack() as stack:
        for path, content in files.items():
            stack.enter_context(replacing(path)).write(content)
    if options.out is None:
        sys.stdout.write(as_csv(table))
    if files:
        note(options, f"Wrote {' and '.join(files)}")


def levels_of(options: Namespace) -> tuple[float, ...]:
    """The levels of the quantiles, in order."""
    levels = tuple(sorted(set(options.quantiles or (0.1, 0.5, 0.9))))
    if options.plot and len(levels) < 2:
        raise ValueError("--plot draws a band between two --quantiles. Give at least two.")
    return levels


def write_bands(options: Namespace, table: pd.DataFrame, y: pd.DataFrame) -> None:
    """Write a table like that of `Paths.to_frame`, and its figure."""
    files = {options.plot: _figure(table, y, options)} if options.plot else {}
    write_results(options, table, files)


def _figure(table: pd.DataFrame, y: pd.DataFrame, options: Namespace) -> bytes:
    table = table if table.columns.nlevels == 2 else pd.concat({"x": table}, axis=1)
    elements = list(table.columns.unique(0))
    names = [elements[i] for i in leading(elements)]
    low, *_, high = (name for name in table.columns.unique(1) if name.endswith("%"))
    centre = "50%" if "50%" in table.columns.unique(1) else "mean"
    bands = np.stack([table.xs(c, axis=1, level=1)[names] for c in (low, centre, high)])
    axes = plot_bands(
        np.where(np.isfinite(bands), bands, np.nan),
        np.empty((0, *bands.shape[1:])),
        (y if len(y) == len(table) else y.reindex(table.index)).to_numpy(),  # it skips periods
        levels=(float(low[:-1]) / 100, float(high[:-1]) / 100),
        index=table.index,
        state_names=[f"{options.command}ed {name}" for name in names],
        data_names=list(y.columns),
        centre="mean" if centre == "mean" else "median",
    )
    return as_picture(axes, options.plot)


def as_picture(axes: Any, path: str) -> bytes:
    """The figure of these axes, in the format of the path's ending. The figure is closed."""
    import matplotlib.pyplot as plt

    figure, content = np.ravel(axes)[0].figure, io.BytesIO()
    try:
        figure.savefig(content, format=picture_format(path), dpi=200)
    finally:
        plt.close(figure)
    return content.getvalue()

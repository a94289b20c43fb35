"""Options, timing, data and tables for every benchmark."""

import argparse
import concurrent.futures
import importlib.metadata
import multiprocessing
import os
import platform
import re
import statistics
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import xmcjax as xj
from benchmarks import records
from xmcjax.tasks.comparing import timed

# The estimates that Moussa (2024) takes for Bitcoin's returns.
BITCOIN_MODEL = xj.models.StableSV(alpha=1.677, beta=-0.061, mu=1.910, phi=0.994, sigma=0.165)
_versions = {}


def parser(docstring):
    """A parser with the two options that every benchmark has."""
    options = argparse.ArgumentParser(description=docstring.splitlines()[0], allow_abbrev=False)
    options.add_argument("--quick", action="store_true", help="only check that it runs")
    options.add_argument("--write", action="store_true", help="update the tables in docs/")
    return options


def begin(options, *packages):
    """Parse the command line, print the machine, and return the options."""
    arguments = options.parse_args()
    if arguments.quick:  # compilation is most of such a run
        jax.config.update("jax_disable_most_optimizations", True)
        warnings.simplefilter("ignore", xj.ReliabilityWarning)
        print("A quick run, on tiny problems: its figures mean nothing.")
    print_machine(*packages)
    return arguments


def conclude(misses):
    """Print the targets that were missed, and return the exit status. A quick run has none."""
    if records.is_quick():
        return 0
    print("\n".join(misses) or "Every target that was measured is met.")
    return records.MISSED if misses else 0


def signed(number, spec):
    """A formatted number with a true minus sign."""
    return format(number, spec).replace("-", "−", int(number < 0))


def median_seconds(function, repeats=7):
    """The median time of warm calls; the first call, which compiles, is left out."""
    timed(function)
    return statistics.median(timed(function)[1] for _ in range(repeats))


def in_new_process(function, *arguments):
    if records.is_quick():  # here the fits can share their compilations
        return function(*arguments)
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes():
    """This process's peak resident memory, on Linux. getrusage would count its parent's too."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(x.split()[1]) * 1024 / 1e9 for x in lines if x.startswith("VmHWM")), np.nan)


def error(mean, exact_mean, exact_sd):
    """The root mean square over steps of the mean's error, in exact standard deviations."""
    z = (np.ravel(mean) - np.ravel(exact_mean)) / np.ravel(exact_sd)
    return float(np.sqrt(np.mean(z**2)))


def exact_grid(name):
    """A grid that is exact for these series, and spares the search of `xj.Grid()`."""
    num_points, bounds = {"Kitagawa": (4000, (-25, 25)), "Bitcoin": (500, (-6, 10))}[name]
    return xj.Grid(num_points=num_points, bounds=bounds)


def data_file(name):
    """A file in the folder that XMCJAX_DATA names, or None. The manual lists the sources."""
    path = Path(os.environ.get("XMCJAX_DATA", "data")) / name
    return path if path.is_file() else None


def bitcoin_returns():
    """The 200 percentage log returns of Moussa (2024), or None without the prices."""
    if (path := data_file("bitcoin_daily.csv")) is None:
        return None
    close = pd.read_csv(path, index_col="date", parse_dates=True)["close"]
    return (100 * np.log(close).diff()).loc["2020-12-20":"2021-07-07"].rename("return (%)")


def is_installed(package):
    """Whether a peer is there. If so, its version joins the record."""
    try:
        record_version(package, importlib.metadata.version(package))
    except importlib.metadata.PackageNotFoundError:
        return False
    return True


def record_version(package, version):
    """Name this version under the tables that follow."""
    _versions[package] = version


def machine():
    """The hardware and the versions that a measurement depends on."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    processor = names[0] if names else platform.processor() or platform.machine()
    hardware = f"{cores} core{'s' * (cores != 1)} of {processor}"
    if jax.default_backend() != "cpu":
        hardware = f"{jax.device_count()} × {jax.devices()[0].device_kind} and {hardware}"
    versions = {"Python": platform.python_version(), "JAX": jax.__version__} | _versions
    return f"{hardware}, with " + ", ".join(f"{name} {v}" for name, v in versions.items())


def print_machine(*packages):
    """Print the hardware, and the versions of JAX and of those packages that are installed."""
    for package in packages:
        is_installed(package)
    print(f"On {machine()}; backend {jax.default_backend()}.\n")


def print_table(rows, file=None, *, name=None, complete=True):
    """Print a list of dicts as a Markdown table; a cell that a row lacks is empty.

    A table with a name is recorded, and with `--write` replaces the block of that name in docs/.
    One that is not `complete`, for want of a peer or of data, leaves the docs alone, and one
    that holds a NaN is an error.
    """
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)
    table = "\n".join("|" + "".join(f" {cell}".rstrip() + " |" for cell in line) for line in lines)
    print(table, end="\n\n", file=file, flush=True)
    if name is None:
        return
    block = f"{table}\n\nMeasured by `{records.command()}` on {machine()}."
    records.keep(name, block)
    if records.is_writing() and re.search(r"\bnan\b", table):
        raise ValueError(f"The table {name} holds a NaN, so the docs keep theirs. Find its cause.")
    if records.is_writing() and complete:
        print(f"Wrote the table {name} to {records.publish(name, block)}.\n", file=sys.stderr)
    elif records.is_writing():
        print(f"The table {name} is incomplete, so the docs keep theirs.\n", file=sys.stderr)


def figure_path(name):
    """Where to save a figure: in docs/figures with `--write`, and else beside the records."""
    return (records.DOCS / "figures" if records.is_writing() else records.folder()) / name

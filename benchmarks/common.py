"""Timing, data and tables for every benchmark."""

import importlib.metadata
import os
import platform
import statistics
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd


def timed(function):
    """The awaited result of one call, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def median_seconds(function, repeats=7):
    """The median time of warm calls; the first call, which compiles, is left out."""
    timed(function)
    return statistics.median(timed(function)[1] for _ in range(repeats))


def peak_gigabytes():
    """This process's peak resident memory, on Linux. getrusage would count its parent's too."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(x.split()[1]) * 1024 / 1e9 for x in lines if x.startswith("VmHWM")), np.nan)


def error(mean, exact_mean, exact_sd):
    """The root mean square over steps of the mean's error, in exact standard deviations."""
    z = (np.ravel(mean) - np.ravel(exact_mean)) / np.ravel(exact_sd)
    return float(np.sqrt(np.mean(z**2)))


def data_file(name):
    """A file in the folder that XMCJAX_DATA names, or None. docs/data.md lists the sources."""
    path = Path(os.environ.get("XMCJAX_DATA", "data")) / name
    return path if path.is_file() else None


def bitcoin_returns():
    """The 200 percentage log returns of Moussa (2024), or None without the prices."""
    if (path := data_file("bitcoin_daily.csv")) is None:
        return None
    close = pd.read_csv(path, index_col="date", parse_dates=True)["close"]
    return (100 * np.log(close).diff()).loc["2020-12-20":"2021-07-07"].rename("return (%)")


def print_machine(*packages):
    """Print the hardware and the versions that a measurement depends on."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(f"{p} {importlib.metadata.version(p)}" for p in ("jax", *packages))
    print(
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, backend "
        f"{jax.default_backend()}; Python {platform.python_version()}, {versions}\n"
    )


def print_table(rows, file=None):
    """Print a list of dicts with the same keys as a Markdown table."""
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print("| " + " | ".join(map(str, cells)) + " |", file=file)
    print(file=file, flush=True)

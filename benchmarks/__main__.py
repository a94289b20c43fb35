"""Run every benchmark, each in a process of its own, on whatever backend JAX finds.

python -m benchmarks [--quick] [--only NAME ...] [--write]
"""

import argparse
import concurrent.futures
import os
import subprocess
import sys
import time

from benchmarks import records

_OUTCOMES = {0: "done", records.MISSED: "MISSED a target"}


def find_benchmarks():
    """The modules and packages here that can be run. Reading them spares the import of JAX."""
    folder = records.ROOT / "benchmarks"
    scripts = [
        p for p in folder.glob("[!_]*.py") if '__name__ == "__main__"' in p.read_text("utf-8")
    ]
    return sorted([p.stem for p in scripts] + [p.parent.name for p in folder.glob("*/__main__.py")])


def run(name, quick, write):
    """One benchmark's exit status and seconds. Quick ones overlap, so their output is held back."""
    command = [sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * quick]
    environment = os.environ | {"PYTHONIOENCODING": "utf-8"}
    heading, start, held = f"## {name}\n", time.perf_counter(), {}
    if write:
        environment["XMCJAX_WRITE"] = "1"
    if quick:
        held = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
        # By default the first process would take most of a GPU's memory.
        environment.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    else:
        print(heading, flush=True)
    done = subprocess.run(command, cwd=records.ROOT, env=environment, **held)
    if quick:
        print(f"{heading}\n{done.stdout}", flush=True)
    return done.returncode, time.perf_counter() - start


def main(arguments=None):
    names = find_benchmarks()
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description=__doc__.splitlines()[0]
    )
    parser.add_argument("--only", nargs="+", choices=names, metavar="NAME", help=", ".join(names))
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="only check that each runs")
    mode.add_argument("--write", action="store_true", help="update the tables and plots in docs/")
    options = parser.parse_args(arguments)
    names = list(dict.fromkeys(options.only or names))

    def one(name):
        return run(name, options.quick, options.write)

    if options.quick:
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            outcomes = list(pool.map(one, names))
    else:  # a measurement needs the machine to itself
        outcomes = [one(name) for name in names]
    for name, (status, seconds) in zip(names, outcomes, strict=True):
        outcome = _OUTCOMES.get(status, f"FAILED with status {status}")
        print(f"{name}: {outcome}, after {seconds:.0f} s")
    return int(any(status for status, _ in outcomes))


if __name__ == "__main__":
    sys.exit(main())

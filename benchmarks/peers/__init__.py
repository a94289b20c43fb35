"""Other libraries on our benchmark problems, each written as its fastest user would write it.

`cuthbert` runs in this process. `particles` needs NumPy < 2 and `isssm` an older JAX, so each runs
in an environment of its own, whose Python a variable names. The manual has the commands.
"""

import dataclasses
import functools
import json
import os
import subprocess
from pathlib import Path

import numpy as np

import xmcjax as xj
from benchmarks import common

PARTICLE_PEERS = ("particles", "cuthbert")
_TABLE_REACH, _TABLE_SIZE = 12.0, 4096


class PeerMissingError(RuntimeError):
    """The peer is not installed; the message says how to install it."""


def run_peer(peer, model, y, num_particles, *, task="smoother", repeats=3):
    """A peer's median warm seconds and its means, for Kitagawa or StableSV and one series or many.

    The "filter" is the bootstrap filter, with systematic resampling when the ESS falls below half.
    The "smoother" then draws `num_particles` paths, with one Metropolis step at each time.
    """
    if peer not in PARTICLE_PEERS or task not in ("filter", "smoother"):
        raise ValueError(f"No runner for the {task!r} of {peer!r}.")
    job = _describe(model) | {
        "series": np.atleast_2d(np.asarray(y, float)).tolist(),
        "num_particles": num_particles,
        "task": task,
        "repeats": repeats,
    }
    if peer == "particles":
        result = run_apart("particles", job)
        return result["seconds"], np.reshape(result["means"], np.shape(y))
    if not common.is_installed("cuthbert"):
        raise PeerMissingError("cuthbert is not installed: pip install cuthbert")
    from benchmarks.peers.run_cuthbert import run

    seconds, means = run(job)
    return seconds, means.reshape(np.shape(y))


def run_peers(model, y, num_particles, **options):
    """`run_peer` for each particle peer that is installed, by its name in code font."""
    runs = {}
    for peer in PARTICLE_PEERS:
        try:
            runs[f"`{peer}`"] = run_peer(peer, model, y, num_particles, **options)
        except PeerMissingError as missing:
            note_missing(str(missing))
    return runs


@functools.cache
def note_missing(message):
    """Say, once, that a peer is skipped."""
    print(f"A peer is skipped: {message}.\n")


def run_parts(parts, quick):
    """The targets that these parts miss. One that lacks its data or its peer misses too."""
    misses = []
    for part in parts:
        try:
            misses += part(quick)
        except (FileNotFoundError, PeerMissingError) as error:
            misses.append(f"The part {part.__name__} was not measured: {error}.")
    return misses


def run_apart(peer, job):
    """Pass a job as JSON to `run_<peer>.py` in the peer's environment, and return its answer."""
    variable = f"XMCJAX_{peer.upper()}_PYTHON"
    if not (python := os.environ.get(variable)):
        raise PeerMissingError(f"set {variable} to the Python of an environment that has {peer}")
    common.record_version(peer, _version(python, peer))
    script = Path(__file__).with_name(f"run_{peer}.py")
    done = subprocess.run(
        [python, script], input=json.dumps(job), stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


@functools.cache
def _version(python, package):
    code = f"from importlib.metadata import version; print(version({package!r}))"
    return subprocess.check_output([python, "-c", code], text=True).strip()


def _describe(model):
    if type(model) not in (xj.models.Kitagawa, xj.models.StableSV):
        raise ValueError(f"The peers have Kitagawa and StableSV, not {type(model).__name__}.")
    job = {name: float(value) for name, value in dataclasses.asdict(model).items()}
    if isinstance(model, xj.models.Kitagawa):
        return job | {"model": "kitagawa"}
    # The peers get the density ready made, even in asinh(z), so that a look-up needs no search.
    z = np.sinh(np.linspace(-_TABLE_REACH, _TABLE_REACH, _TABLE_SIZE))
    table = np.asarray(xj.Stable(model.alpha, model.beta).log_prob(z), float)
    return job | {"model": "stable_sv", "table": table.tolist(), "reach": _TABLE_REACH}

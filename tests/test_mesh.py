"""Four virtual devices, and two real processes. Each scenario needs a new process."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SCENARIOS = Path(__file__).with_name("mesh_scenarios.py")


def run(command, devices, folder):
    flags = f"{os.getenv('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    paths = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "PYTHONPATH": paths}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr[-4000:]


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario", ["by_paths", "by_steps", "shared", "particles", "field", "pieces"]
)
def test_four_devices_agree_with_one(scenario, tmp_path):
    run([sys.executable, SCENARIOS, scenario], 4, tmp_path)


@pytest.mark.slow
def test_two_processes_agree_and_only_the_first_writes(tmp_path):
    isolated = ["unshare", "--net", "--map-root-user"]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"]).returncode:
        pytest.skip("needs a network namespace, so that the processes listen on loopback alone")
    run([*isolated, sys.executable, SCENARIOS, "launch"], 2, tmp_path)
    first, second = (json.loads((tmp_path / f"{i}" / "result.json").read_text()) for i in (0, 1))
    assert first == second
    assert {p.name for p in (tmp_path / "0").iterdir()} == {
        "result.json",
        "log",
        "fit",
        "checkpoint",
    }
    assert {p.name for p in (tmp_path / "1").iterdir()} == {"result.json", "log"}
    assert ["Fitting XMC" in (tmp_path / f"{i}" / "log").read_text() for i in (0, 1)] == [
        True,
        False,
    ]

"""Run notebooks at full size, and store their outputs: python notebooks/run.py [FILE ...]."""

import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

FOLDER = Path(__file__).parent


def run(path):
    """The executed notebook, without progress bars and without this machine's paths."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        local = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        config = Config({"KernelManager": local})  # files in place of network ports
        client = NotebookClient(notebook, config=config, timeout=1800, record_timing=False)
        client.execute(cwd=FOLDER)
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.get("name") == "stderr":
                output.text = "".join(re.findall(r"ReliabilityWarning: .*\n", output.text))
                if not output.text:
                    cell.outputs.remove(output)
    return notebook


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(FOLDER.glob("*.ipynb")):
        nbformat.write(run(path), path)
        print("Ran", path, flush=True)

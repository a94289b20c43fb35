"""What the commands read and write: the files that they protect, and the dates that they use."""

import io
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from xmcjax.cli import main

MODEL = """import numpy as np, pandas as pd, xmcjax as xj

def build():
    shift = xj.TimeVarying({read})
    return xj.LinearGaussian(0, 1, 1, 1, 1, 1, observation_offset=shift)
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(command, status=0):
        code = main(shlex.split(command))
        output = capsys.readouterr()
        assert code == status, output.err
        return output

    return run


@pytest.mark.parametrize("read", ["pd.read_csv('u.csv', header=None)[0]", "np.loadtxt('u.csv')"])
def test_a_file_that_the_model_reads_is_not_replaced(run, read):
    Path("own.py").write_text(MODEL.format(read=read))
    Path("y.csv").write_text("y\n1\n2\n3\n")
    Path("u.csv").write_text("4\n5\n6\n")
    Path("link.csv").symlink_to("u.csv")
    command = "filter y.csv --model own.py:build --method kalman --out"
    for name in ("u.csv", "link.csv"):
        assert "which --model reads" in run(f"{command} {name}", 1).err
    assert Path("u.csv").read_text() == "4\n5\n6\n"
    for _ in range(2):  # an earlier result may be replaced
        run(f"{command} bands.csv")
        assert len(pd.read_csv("bands.csv")) == 3


@pytest.mark.parametrize("returns", ["", "--log-returns"])
def test_a_week_without_a_row_is_missing_in_the_table_and_the_figure(run, returns):
    rows = ["2020,51,10", "2020,52,12", "2020,53,", "2021,1,19", "2021,2,17"]
    command = f"filter y.csv {returns} --model local-level --param sigma_x=1 sigma_y=1 diffuse=true"
    outputs = []
    for kept in (rows, rows[:2] + rows[3:]):
        Path("y.csv").write_text("\n".join(["year,week,cases", *kept]))
        outputs.append(run(f"{command} --method kalman --plot bands.svg"))
    assert outputs[0].out == outputs[1].out and "1 more periods have no row" in outputs[1].err
    table = pd.read_csv(io.StringIO(outputs[1].out), index_col=0, parse_dates=True)
    assert (np.diff(table.index) == np.timedelta64(7, "D")).all()

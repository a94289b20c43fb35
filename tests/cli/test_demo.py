import jax
import matplotlib.image
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from xmcjax.cli import demo, main


@pytest.mark.slow
def test_the_demo_reports_and_plots_both_series(tmp_path, capsys):
    assert main(["demo", "--plot", str(tmp_path / "demo.png")]) == 0
    output = capsys.readouterr()
    assert "sd from the Kalman" in output.out and "of the truth" in output.out
    assert "Fitting XMC" in output.err
    assert matplotlib.image.imread(tmp_path / "demo.png").std() > 0


class WithDensities(demo.Convection):
    def transition(self, x, t):
        return dist.Laplace(xj.dynamics.runge_kutta(demo._flow, x, 0.05, 2), 0.5)

    def observation(self, x, t):
        return xj.Stable(1.5, 0.0, loc=x[0])


@pytest.mark.slow
def test_its_simulators_give_the_paths_that_their_densities_give():
    keys = jax.random.split(jax.random.key(1), 3)
    y = xj.simulate(keys[0], demo.Convection(), 60)[1][0]
    paths = xj.smooth(keys[1], demo.Convection(), y, num_draws=10_000)
    method = xj.FFBS(num_particles=200_000)
    exact = xj.smooth(keys[2], WithDensities(), y, num_draws=20_000, method=method)
    assert np.sqrt(np.mean((paths.mean() - exact.mean()) ** 2 / exact.states.var(axis=0))) < 0.1


@pytest.mark.parametrize("name", ["absent/demo.png", "demo.txt"])
def test_a_bad_path_is_refused_before_the_fit(tmp_path, capsys, name):
    assert main(["demo", "--plot", str(tmp_path / name)]) == 1
    output = capsys.readouterr()
    assert output.out == "" and output.err.count("\n") == 1

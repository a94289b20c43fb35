import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import xmcjax as xj

KEY = jax.random.key(0)
Y = [1.0, 2.0, 3.0]
B = xj.models.LocalLevel(1.0, 1.0, initial_var=1.0)
DRAWS = 4000


class Shifted:
    """A method whose means are one exact standard deviation too high."""

    def draw(self, key, model, y, num_draws):
        mean, sd = np.array([12, 23, 31]) / 13, np.sqrt(np.array([5, 6, 8]) / 13)
        return xj.Paths(np.tile(mean + sd, (num_draws, 1)))


class Broken:
    def draw(self, key, model, y, num_draws):
        raise ValueError("No mode.")


@pytest.mark.slow
def test_table_has_errors_times_and_reasons():
    xmc = xj.XMC(estimator=xj.estimators.Linear(), num_paths=20_000)
    methods = [xj.Kalman(), xmc, xj.RaoBlackwell(), Shifted(), Shifted(), Broken()]
    result = xj.compare(KEY, B, Y, methods=methods, num_draws=DRAWS)
    table = result.table
    assert list(table.index) == [
        "Kalman",
        "XMC",
        "RaoBlackwell",
        "Shifted 1",
        "Shifted 2",
        "Broken",
    ]
    assert table.loc["Kalman", "error"] < 4 / np.sqrt(DRAWS)
    assert table.loc["Kalman", "ess"] == pytest.approx(DRAWS, rel=1e-3)
    assert table.loc["Shifted 1", "error"] == pytest.approx(1, rel=1e-4)
    assert table.loc["XMC", "fit_seconds"] > 0 == table.loc["Kalman", "fit_seconds"]
    assert table.loc["XMC", "log_likelihood"] == pytest.approx(-5.2316, abs=0.02)
    assert table.loc["RaoBlackwell", "note"].startswith("Does not apply")
    assert table.loc["Broken", "note"] == "Failed. No mode."
    assert "Kalman smoother" in repr(result) and "Broken: Failed" in repr(result)
    assert [len(ax.lines) for ax in result.plot()] == [4, 4, 4]
    plt.close("all")

    against_paths = xj.compare(
        KEY, B, Y, methods={"a": Shifted()}, reference=result.paths["Kalman"]
    )
    assert against_paths.table.loc["a", "error"] == pytest.approx(1, abs=4.5 * np.sqrt(1.5 / DRAWS))


def test_without_an_exact_method_there_is_no_error():
    model = xj.PathModel(lambda key, n: (jax.random.normal(key, (n,)),) * 2)
    result = xj.compare(KEY, model, Y, methods=[Shifted(), xj.FFBS(), xj.SPDK()])
    assert result.reference is None and result.table["error"].isna().all()
    assert list(result.paths) == ["Shifted"] and "whole paths" in result.table.loc["FFBS", "note"]
    assert len(result.plot()) == 2
    plt.close("all")


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="Pass a method object"):
        xj.compare(KEY, B, Y, methods=[xj.FFBS])
    with pytest.raises(TypeError, match="reference must be"):
        xj.compare(KEY, B, Y, methods=[Shifted()], reference=np.zeros(3))
    with pytest.raises(ValueError, match="call for"):
        xj.compare(KEY, B, Y, methods=[Shifted()], reference=xj.Paths(np.zeros((5, 4))))

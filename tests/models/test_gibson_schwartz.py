import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import xmcjax as xj
from tests.switching.enumeration import joint_law
from xmcjax.methods.switching.model import system_of
from xmcjax.models import SwitchingGibsonSchwartz

MODEL = SwitchingGibsonSchwartz(
    kappa=2.0,
    alpha=[0.3, -0.1],
    sigma=[0.5, 0.3],
    eta=[0.6, 0.4],
    rho=[0.8, -0.3],
    noise_sd=[0.02, 0.01, 0.01],
    regime_transition=[[0.8, 0.2], [0.4, 0.6]],
    initial_probs=[0.5, 0.5],
    initial_mean=[3.0, 0.1],
    initial_cov=0.05 * np.eye(2),
    rate=0.03,
    period=0.2,
    maturities=[0, 1, 5],
)


def matrices(model):
    return jax.tree.map(lambda a: np.asarray(a, float), system_of(model))


@pytest.mark.parametrize("kappa", [1e-6, 0.05, 2.4, 2.6, 30.0])
def test_one_period_equals_a_fine_euler_scheme(kappa):
    found, h = matrices(MODEL.replace(kappa=kappa)), MODEL.period / 2**24
    for j in range(2):
        sigma, eta, both = (
            MODEL.sigma[j],
            MODEL.eta[j],
            MODEL.rho[j] * MODEL.sigma[j] * MODEL.eta[j],
        )
        offset = h * np.array([MODEL.rate - sigma**2 / 2, kappa * MODEL.alpha[j]])
        matrix = np.array([[1, -h], [0, 1 - kappa * h]])
        cov = h * np.array([[sigma**2, both], [both, eta**2]])
        for _ in range(24):  # the moments of twice as many Euler steps
            offset, cov = offset + matrix @ offset, cov + matrix @ cov @ matrix.T
            matrix = matrix @ matrix
        np.testing.assert_allclose(found.transition_offset[j], offset, rtol=1e-5, atol=1e-8)
        np.testing.assert_allclose(found.transition_matrix[j], matrix, rtol=1e-5)
        np.testing.assert_allclose(found.transition_cov[j], cov, rtol=1e-5)


def test_a_future_costs_the_expected_spot_price():
    x = np.array([3.0, 0.2])
    s = matrices(MODEL)._replace(initial_mean=x, initial_cov=np.zeros((2, 2)))
    for j, (i, maturity) in itertools.product(range(2), enumerate(MODEL.maturities)):
        price = 0.0
        for later in itertools.product(range(2), repeat=maturity):
            a = np.array([j, *later])
            (mean, cov), spot = joint_law(s, a), 2 * maturity
            prob = s.regime_transition[a[:-1], a[1:]].prod()
            price += prob * np.exp(mean[spot] + cov[spot, spot] / 2)
        found = s.observation_offset[j, i] + s.observation_matrix[j, i] @ x
        assert found == pytest.approx(np.log(price), abs=2e-6)


def test_a_price_that_is_not_positive_is_named():
    dates = pd.to_datetime(["2020-04-17", "2020-04-20"])
    prices = pd.DataFrame({"F4": [np.nan, 28.0], "F1": [18.0, -37.5]}, dates)
    with pytest.raises(ValueError, match=r"row 2020-04-20, column F1 is -37\.5"):
        MODEL.log_prices(prices)
    with pytest.raises(ValueError, match="row 1, column 0 is 0"):
        MODEL.log_prices([[1, 2], [0, 3]])
    pd.testing.assert_frame_equal(np.exp(MODEL.log_prices(prices.abs())), prices.abs())


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"sigma": [0.3]}, r"sigma has shape \(1,\), but needs \(2,\)"),
        ({"noise_sd": [0.1, 0.1]}, "noise_sd .* one value a maturity"),
        ({"rho": [0.5, 1.0]}, "rho must be above -1 and below 1"),
        ({"maturities": (0.1, 0.3, 1)}, "maturities must be whole numbers of periods"),
        ({"regime_transition": [[0.9, 0.2], [0, 1]]}, r"Schwartz.regime_transition\[0\] sums"),
    ],
)
def test_errors_name_the_place(fields, message):
    with pytest.raises(ValueError, match=message):
        xj.simulate(jax.random.key(0), MODEL.replace(**fields), 3)

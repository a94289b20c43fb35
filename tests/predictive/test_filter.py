"""`xj.filter` against exact filters, whole and resumed."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import xmcjax as xj
from tests.compiling import compilations
from tests.kalman import dense
from tests.switching.enumeration import enumerate_regimes, three_regime_case
from tests.toys import without_densities
from xmcjax.methods.particle.online import weighted_quantiles
from xmcjax.tasks.filtering import _stops

KEY, OTHER_KEY = jax.random.split(jax.random.key(0))
LEVEL = xj.models.LocalLevel(0.5, 1.0, 0.0, 1.0)
WEEKS = pd.date_range("2024-01-07", periods=40, freq="W", name="week")
Y = pd.Series(np.random.default_rng(0).normal(size=40) + np.sin(np.arange(40) / 4), WEEKS, name="y")
Y.iloc[[5, 33]] = np.nan
# Each method, and how far its means, quantiles and likelihood may be from the exact ones.
METHODS = {
    "Kalman": (xj.Kalman(), 1e-10),
    "Grid": (xj.Grid(), 2e-3),
    "FFBS": (xj.FFBS(), 0.1),
    "auxiliary runs": (xj.FFBS(kind="auxiliary", num_runs=2, num_particles=5000), 0.1),
    "Ensemble": (xj.Ensemble(), 0.15),
    "linear Ensemble": (xj.Ensemble(linear=True), 0.1),
}
QUICK = "Kalman", "FFBS"
EACH = [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in METHODS]


class Driven(xj.StateSpaceModel):
    """A level that an input pushes, and that the last observation pulls back."""

    push: xj.TimeVarying

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, t, y):
        return dist.Normal(x + self.push[t] - 0.3 * y, 0.5)

    def observation(self, x, t):
        return dist.Normal(x, 1.0)


def offset_level(offsets):
    return xj.LinearGaussian(0, 1, 1, 0.25, 1, 1, None, xj.TimeVarying(offsets))


def assert_same(found, wanted, atol=1e-10):
    dense.assert_moments(found, wanted, ("mean", "cov", "log_likelihood"), atol)


@pytest.mark.parametrize("name", EACH)
def test_a_filter_goes_on_from_a_file_and_compiles_nothing(name, tmp_path):
    (method, atol), exact = METHODS[name], xj.kalman_filter(LEVEL, Y)
    xj.save(tmp_path / "state", xj.filter(KEY, LEVEL, Y[:30], method=method))
    with compilations() as names:
        found = xj.filter(OTHER_KEY, LEVEL, Y[:31], resume=xj.load(tmp_path / "state"))
        found = xj.filter(OTHER_KEY, LEVEL, Y, resume=found, method=method)
    assert (names, found.resumed_at, found.method) == ([], 31, method.name)
    pd.testing.assert_frame_equal(found.to_frame(), exact.to_frame(), check_dtype=False, atol=atol)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=3 * atol)
    ahead, later = xj.forecast(KEY, LEVEL, found, horizon=2, num_draws=4000), WEEKS[-2:].shift(2)
    wanted = xj.kalman_forecast(LEVEL, Y, horizon=2).observations.to_frame()[["mean", "sd"]]
    assert ahead.method == method.name and ahead.to_frame().index.equals(later)
    np.testing.assert_allclose(ahead.to_frame()[["mean", "sd"]], wanted, atol=0.1)


def test_many_weeks_of_a_model_of_your_own_compile_nothing(monkeypatch):
    monkeypatch.setattr("xmcjax.runtime.programs._MAX_FORMS", 8)
    monkeypatch.setattr("xmcjax.runtime.programs._forms", collections.Counter())
    model = Driven(xj.TimeVarying(np.zeros(40)))
    found = xj.filter(KEY, model, Y[:20], method=xj.FFBS(num_particles=500))
    with compilations() as names:
        for length in range(21, 33):
            found = xj.filter(KEY, model, Y[:length], resume=found)
    assert not names


def test_with_one_key_a_resumed_particle_filter_is_the_unbroken_one():
    first = xj.filter(KEY, LEVEL, Y[:17], method=xj.FFBS())
    whole = xj.filter(KEY, LEVEL, Y, method=xj.FFBS())
    assert_same(xj.filter(KEY, LEVEL, Y, resume=first), whole, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (xj.LinearGaussian, {"diffuse": (0, 2)}),
        (xj.FlexibleLinear, {"lags": 2, "presample": True}),
    ],
)
def test_kalman_is_gaussian_conditioning_at_every_break(cls, options):
    rng = np.random.default_rng(1)
    model, y = dense.random_model(rng, cls, 9, 4, 2, **options), dense.random_series(rng, 9, 2)
    found = xj.filter(KEY, model, y[:4])
    for t in range(5, 10):
        found = xj.filter(KEY, model, y[:t], resume=found)
        exact = dense.condition(model, y[:t], 4)
        assert found.resumed_at == t - 1
        np.testing.assert_allclose(found.mean[-1], exact.mean[-1], atol=1e-8)
        np.testing.assert_allclose(found.cov[-1], exact.cov[-1], atol=1e-8)
        assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-8)


@pytest.mark.slow
def test_intercepts_may_read_any_earlier_row():
    class Averaging(xj.FlexibleLinear):
        def intercepts(self, y, t):
            return jnp.tanh(y.sum()), 0.0

    model, y = Averaging(0, 1, 0.5, 1, 1, 1), Y[6:30]
    found = xj.filter(KEY, model, y, resume=xj.filter(KEY, model, y[:-3]))
    assert_same(found, xj.kalman_filter(model, y))


@pytest.mark.slow
def test_float32_keeps_a_large_level_apart():
    y = (1e5 + np.nan_to_num(Y.to_numpy())).astype(np.float32)
    model = xj.models.LocalLevel(0.05, 1.0, diffuse=True)
    found = jax.jit(lambda y: xj.filter(KEY, model, y))(y)
    exact = xj.kalman_filter(model, y.astype(float))
    assert found.mean.dtype == np.float32
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-3)
    with pytest.raises(TypeError, match="under jit"):
        xj.filter(KEY, model, y, resume=found)


@pytest.mark.slow
def test_regimes_are_those_of_an_enumeration():
    model, y, _ = three_regime_case()
    found = xj.filter(KEY, model, y, resume=xj.filter(OTHER_KEY, model, y[:2]))
    assert (found.method, found.resumed_at) == ("RaoBlackwell", 2)
    for t in (1, 3, 5):
        exact = enumerate_regimes(model, y[:t])
        regime = exact.regime_probs[-1] @ np.arange(3)
        np.testing.assert_allclose(found.mean[t - 1], [*exact.mean[-1], regime], atol=1e-3)
        np.testing.assert_allclose(found.cov[t - 1, :2, :2], exact.cov[-1], atol=1e-3)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-3)
    drawn = xj.smooth(KEY, model, y, num_draws=20_000).states[:, -1]
    shares = (drawn[None] <= found.quantile([0.1, 0.9])[:, -1:])[..., :2].mean(axis=1)
    np.testing.assert_allclose(shares, [[0.1, 0.1], [0.9, 0.9]], atol=0.012)


@pytest.mark.parametrize("back", [1, 2, 7, 30])
def test_a_revised_or_late_value_costs_about_its_own_steps(back):
    old = Y[:35].copy()
    old.iloc[-back] = np.nan if back == 7 else 9.0
    found = xj.filter(KEY, LEVEL, Y, resume=xj.filter(KEY, LEVEL, old))
    assert 35 - 3 * back < found.resumed_at <= 35 - back
    assert_same(found, xj.kalman_filter(LEVEL, Y))


def test_no_state_that_was_dropped_is_wanted_later():
    for length in range(1, 300):
        assert set(_stops(length + 1)) <= {*_stops(length), length + 1}
        assert len(_stops(length)) <= length.bit_length() and _stops(length)[-1] == length


def test_a_growing_input_compiles_once_and_may_be_revised():
    offsets = np.cos(np.arange(40.0))
    found = xj.filter(KEY, offset_level(offsets[:33]), Y[:33])
    found = xj.filter(KEY, offset_level(offsets[:34]), Y[:34], resume=found)
    offsets[32] += 1
    with compilations() as names:
        found = xj.filter(KEY, offset_level(offsets), Y, resume=found)
    assert (names, found.resumed_at) == ([], 32)
    assert_same(found, xj.kalman_filter(offset_level(offsets), Y))


@pytest.mark.slow
def test_a_transition_sees_its_own_input_and_row_across_a_break():
    push, y = np.cos(np.arange(20.0)), Y[6:26]
    found = xj.filter(KEY, Driven(xj.TimeVarying(push[:9])), y[:9], method=xj.FFBS())
    found = xj.filter(KEY, Driven(xj.TimeVarying(push)), y, resume=found)
    linear = xj.LinearGaussian(0, 1, 1, 0.25, 1, 1, xj.TimeVarying(push - 0.3 * y.to_numpy()))
    assert found.resumed_at == 9
    np.testing.assert_allclose(found.mean, xj.kalman_filter(linear, y).mean, atol=0.06)


def test_a_law_that_reads_a_whole_input_runs_again():
    class Centred(xj.LinearModel):
        z: xj.TimeVarying

        def linear_form(self):
            return offset_level(self.z.values - self.z.values.mean())

    z = np.arange(12.0)
    first = xj.filter(KEY, Centred(xj.TimeVarying(z[:10])), Y[:10])
    found = xj.filter(KEY, Centred(xj.TimeVarying(z)), Y[:12], resume=first)
    assert_same(found, xj.kalman_filter(offset_level(z - z.mean()), Y[:12]))


def test_a_default_start_follows_the_first_values():
    model, y = xj.models.LocalLevel(1e4, 1e4), 1e6 + 1e4 * Y[:8]
    found = xj.filter(KEY, model, y, resume=xj.filter(KEY, model, y[:3]))
    assert_same(found, xj.kalman_filter(model, y), atol=1e-4)


@pytest.mark.slow
def test_a_grid_that_y_has_left_is_placed_again():
    y = pd.concat([Y[:20], Y[20:] + np.arange(20.0)])
    first = xj.filter(KEY, LEVEL, y[:20], method=xj.Grid())
    found = xj.filter(KEY, LEVEL, y, resume=first, method=xj.Grid())
    assert found.resumed_at == 0
    assert_same(found, xj.kalman_filter(LEVEL, y), atol=0.01)


@pytest.mark.slow
def test_a_simulator_keeps_the_density_that_it_learned(tmp_path):
    model = without_densities(LEVEL)
    xj.save(tmp_path / "state", xj.filter(KEY, model, Y[:30]))
    with compilations() as names:
        found = xj.filter(KEY, model, Y, resume=xj.load(tmp_path / "state"))
    assert (names, found.method, found.approximate) == ([], "FFBS", True)
    assert_same(found, xj.kalman_filter(LEVEL, Y), atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("steady_after", "resumed_at"), [(15, 20), (None, 0)])
def test_a_predictor_goes_on_if_it_was_fitted_for_any_length(steady_after, resumed_at):
    model, y = xj.LinearGaussian(0, 1, 0.8, 0.36, 1, 1), Y[6:30]
    method = xj.XMC(estimator=xj.estimators.Linear(), num_paths=20_000, steady_after=steady_after)
    found = xj.filter(
        KEY, model, y, method=method, resume=xj.filter(KEY, model, y[:20], method=method)
    )
    assert (found.resumed_at, found.log_likelihood) == (resumed_at, None)
    exact = xj.kalman_filter(model, y).to_frame().drop(columns="sd")
    pd.testing.assert_frame_equal(found.to_frame(), exact, check_dtype=False, atol=0.07)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": Y[:20]}, "y has 20 steps, and the earlier series had 30"),
        ({"y": Y[30:]}, "Step 0 of y is 2024-08-04.* was 2024-01-07.*Pass the whole series"),
        ({"y": Y.rename("z")}, r"columns \['z'\], and the earlier series had \['y'\]"),
        ({"y": Y.to_numpy()[3:]}, "differs from the earlier series in 28 of its 28 values"),
        ({"model": LEVEL.replace(sigma_x=0.6)}, "sigma_x is 0.6, not 0.5 as in the earlier filter"),
        ({"model": offset_level(np.zeros(40))}, "is a LinearGaussian, not a LocalLevel"),
        ({"method": xj.FFBS(num_particles=9)}, r"ran Kalman\(\), not FFBS\(num_particles=9\)"),
    ],
)
def test_what_does_not_go_on_is_named(changes, message):
    given = {"model": LEVEL, "y": Y, "resume": xj.filter(KEY, LEVEL, Y[:30])} | changes
    with pytest.raises(ValueError, match=message):
        xj.filter(KEY, **given)


def test_a_forecast_refuses_the_filter_of_another_model():
    with pytest.raises(ValueError, match="sigma_y is 2, not 1 as in the earlier filter"):
        xj.forecast(KEY, LEVEL.replace(sigma_y=2.0), xj.filter(KEY, LEVEL, Y), horizon=1)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-22", periods=4, freq="W", tz="Europe/Paris"),
        pd.period_range("2020", periods=4, freq="W-SAT"),
        pd.Index(2020 + np.arange(4) / 12, name="year"),
        pd.to_timedelta(np.arange(4), "D"),
        pd.MultiIndex.from_product([[2020], range(1, 5)], names=["year", "week"]),
        pd.Index(pd.date_range("2020", periods=4).date),
    ],
)
def test_a_file_keeps_the_index(index, tmp_path):
    y = pd.Series([1.0, 2.0, 0.5, 1.0], index)
    xj.save(tmp_path / "state", xj.filter(KEY, LEVEL, y.iloc[:3]))
    earlier = xj.load(tmp_path / "state")
    assert list(map(str, earlier.to_frame().index)) == list(map(str, index[:3]))
    assert xj.filter(KEY, LEVEL, y, resume=earlier).resumed_at == 3


def test_quantiles_invert_the_weighted_particles():
    rng, levels = np.random.default_rng(0), (0.0, 0.03, 0.5, 0.97, 1.0)
    x = np.stack([rng.standard_cauchy(500), rng.poisson(0.7, 500), np.full(500, 3.0)], axis=1)
    x, weights = x.astype(np.float32), rng.dirichlet(np.ones(500)).astype(np.float32)
    found = jax.jit(weighted_quantiles, static_argnums=(2, 3))(x, np.log(weights), levels, ())
    wanted = np.quantile(x, levels, axis=0, weights=weights, method="inverted_cdf")
    np.testing.assert_allclose(found, wanted, atol=1e-3)


def test_only_the_quantiles_that_were_kept_are_given():
    found = xj.filter(KEY, LEVEL, Y, method=xj.FFBS())
    assert found.plot().get_legend() is not None
    with pytest.raises(ValueError, match=r"Filter with quantiles=\[0.025, 0.5, 0.975\]"):
        found.plot(level=0.95)

"""Each regressor on a small nonlinear model, against the grid filter."""

import dataclasses
import importlib.metadata
import sys

import distrax
import jax
import jax.numpy as jnp
import lightgbm
import numpy as np
import optuna
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

import xmcjax as xj
from xmcjax.runtime.noise import seed_from
from xmcjax.xmc.approximations.regressor import Sample
from xmcjax.xmc.approximations.task import Task
from xmcjax.xmc.approximations.trees import stack_trees
from xmcjax.xmc.estimators.boosting import read_trees
from xmcjax.xmc.estimators.scikit import Clones
from xmcjax.xmc.planning.tuning import Budget, Choice, tune

pytestmark = pytest.mark.slow

KEY, STEPS = jax.random.key(0), 4
MODEL = xj.models.StochasticVolatility(0.0, 0.7, 1.0)
STATES, SERIES = map(np.asarray, xj.simulate(jax.random.key(1), MODEL, STEPS, 2000))


def fit(estimator, *, method=(), **options):
    method = xj.XMC.paper(estimator=estimator, **{"window": 3, "num_paths": 4000} | dict(method))
    return xj.fit_predictor(KEY, MODEL, STEPS, method=method, **options)


@pytest.fixture(scope="module")
def exact():
    grid = xj.Grid(num_points=100, bounds=(-8, 8))
    return np.asarray(jax.vmap(lambda y: grid.filter(MODEL, y).mean[:, 0])(SERIES))


def excess(predictions, exact):
    return np.sqrt(np.mean((predictions - STATES) ** 2) / np.mean((exact - STATES) ** 2)) - 1


def heteroscedastic(size=4000):
    covariates, noise = np.split(np.random.default_rng(0).normal(size=(size, 3)), [2], axis=1)
    covariates[:, 1] = np.abs(covariates[:, 1])
    targets = covariates[:, :1] + (1 + covariates[:, 1:]) * noise
    return Sample(covariates.astype(np.float32), targets.astype(np.float32))


@pytest.mark.parametrize(
    "estimator", [xj.estimators.Boosting(), xj.estimators.Forest(leaf_size=25)]
)
def test_trees_filter_and_load_without_their_library(estimator, exact, tmp_path, monkeypatch):
    predictor = fit(estimator, loss="squared", quantiles=(0.2, 0.8))
    mean, low, high = np.moveaxis(predictor.predict(SERIES), 1, 0)
    assert excess(mean, exact) < 0.04  # a linear filter has 0.3
    assert (low <= high).all() and np.mean((low < STATES) & (high > STATES)) == pytest.approx(
        0.6, abs=0.05
    )
    xj.save(tmp_path / "fit", predictor)
    for name in ("lightgbm", "sklearn.ensemble"):
        monkeypatch.setitem(sys.modules, name, None)
    np.testing.assert_array_equal(xj.load(tmp_path / "fit").predict(SERIES)[:, 0], mean)
    with pytest.raises(ImportError, match=r"pip install (lightgbm|scikit-learn)"):
        type(estimator)()


def test_trees_as_arrays_predict_what_their_library_does():
    rows = heteroscedastic()
    booster = lightgbm.train({"verbosity": -1}, lightgbm.Dataset(rows[0], rows[1][:, 0].copy()), 20)
    ensemble = jax.device_put(stack_trees([read_trees(booster)]))
    sums = ensemble.all_leaf_values(rows.covariates, ensemble.roots[0]).sum(axis=1)
    np.testing.assert_allclose(sums, booster.predict(rows.covariates), atol=1e-5)
    ours = jax.device_put(xj.estimators.Forest(num_trees=5).regress(KEY, rows, rows, (None,)))
    theirs = RandomForestRegressor(
        5, min_samples_leaf=10, max_features=0.5, max_samples=0.5, random_state=seed_from(KEY)
    ).fit(rows.covariates, rows.targets[:, 0])
    np.testing.assert_allclose(ours.predict(rows[0])[:, 0, 0], theirs.predict(rows[0]), atol=1e-5)


def test_linear_quantiles_minimise_the_tilted_loss():
    from statsmodels.api import QuantReg, add_constant

    rows, levels = heteroscedastic(), (0.05, 0.5, 0.8)
    fitted = xj.estimators.Linear().regress(KEY, rows, rows, levels)
    for i, level in enumerate(levels):
        exact = QuantReg(rows.targets[:, 0], add_constant(rows.covariates)).fit(level)
        distance = np.abs(fitted.coefficients[i, 0] - exact.params[1:])
        np.testing.assert_array_less(distance, exact.bse[1:] / 3)


def test_the_mode_is_the_highest_peak():
    task = Task("filter", 0, 0, (0,), (), "state", "mode", ())
    grid = np.linspace(-8, 8, 4001)
    laws = [
        0.6 * stats.norm.cdf(grid, -3, 1.5) + 0.4 * stats.norm.cdf(grid, 4, 0.3),
        stats.gamma.cdf(grid, 3),
    ]
    quantiles = np.stack([np.interp(task.levels, cdf, grid) for cdf in laws], axis=1)
    np.testing.assert_allclose(task.finish(jnp.asarray(quantiles[::-1]))[0], [4, 2], atol=0.15)


def test_a_scikit_learn_regressor_predicts_and_is_saved_without_pickle(exact, tmp_path):
    neighbours = fit(xj.estimators.ScikitLearn(KNeighborsRegressor(40, algorithm="brute")))
    predictions = neighbours.predict(SERIES)
    assert excess(predictions, exact) < 0.12
    with pytest.raises(TypeError, match="outside JAX"):
        jax.jit(neighbours.predict)(SERIES)
    xj.save(tmp_path / "fit", neighbours)
    loaded = xj.load(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.predict(SERIES), predictions)
    np.testing.assert_allclose(
        loaded.update(loaded.start(), SERIES[0, 0])[1], predictions[0, 0], 1e-5
    )
    with pytest.raises(ValueError, match="for_quantile="):
        fit(xj.estimators.ScikitLearn(Ridge()), loss="absolute")
    with pytest.raises(TypeError, match="ScikitLearn"):
        xj.XMC(estimator=Ridge())


def test_tuning_finds_the_window_and_a_users_own_setting():
    @dataclasses.dataclass(frozen=True)
    class Magnitudes:
        power: float = 4.0

        def regress(self, key, training, validation, levels):
            def features(covariates):
                return np.column_stack([np.abs(covariates) ** self.power, np.ones(len(covariates))])

            weights = np.linalg.lstsq(features(training.covariates), training.targets)[0]
            return type(
                "Fit", (), {"predict": lambda _, rows: (features(rows) @ weights)[:, None]}
            )()

        def suggest(self, trial):
            return Magnitudes(trial.suggest_float("power", 0.1, 4.0, log=True))

    plain = fit(Magnitudes(), method={"window": None})
    tuned = fit(Magnitudes(), method={"window": None, "tuning_trials": 12})
    assert "12 trials chose" in tuned.report.reason and tuned.report.window > 1
    assert tuned.report.validation_losses[-1] < 0.8 * plain.report.validation_losses[-1]
    hurried = fit(Magnitudes(), method={"tuning_trials": 1000, "tuning_seconds": 1e-9})
    assert "; 1 trials" in hurried.report.reason


@pytest.mark.parametrize("name", ["MDN", "Neural", "Recurrent", "Forest", "Boosting"])
def test_each_estimator_suggests_valid_and_varied_settings(name):
    start, study = getattr(xj.estimators, name)(), optuna.create_study()
    suggestions = {start.suggest(study.ask()) for _ in range(20)}  # each checks itself
    assert len(suggestions) == 20 and {type(s) for s in suggestions} == {type(start)}


def test_a_scikit_learn_regressor_is_tuned_and_gives_quantiles():
    estimator = xj.estimators.ScikitLearn(
        Ridge(),
        for_quantile=lambda level: DummyRegressor(strategy="quantile", quantile=level),
        search=lambda trial: {"alpha": trial.suggest_float("alpha", 5, 6)},
    )
    assert 5 <= estimator.suggest(optuna.create_study().ask()).regressor.alpha <= 6
    sd = (1 / (1 - 0.7**2)) ** 0.5
    # The standard error of a decile of 3,600 rows is 0.029 sd.
    upper = fit(estimator, quantiles=[0.9]).predict(SERIES[0])
    np.testing.assert_allclose(upper, 1.2816 * sd, atol=4 * 0.029 * sd)


def test_tuning_passes_over_a_trial_that_does_not_fit_in_memory():
    def loss(choice):
        if choice.window > 4:
            raise MemoryError
        return -choice.window

    best, trials = tune(KEY, Choice(None, 1), range(1, 30), loss, Budget(25, None), lambda _: None)
    assert (best.window, trials) == (4, 25)


@pytest.mark.parametrize(("steps", "weight"), [(7, 1.0), (12, 0.5)])
def test_what_suits_only_the_last_steps_is_not_kept(steps, weight):
    class Late(xj.StateSpaceModel):
        """y is the state at the last six steps, and noise before them."""

        def initial(self):
            return distrax.Normal(0.0, 1.0)

        def transition(self, x, t):
            return self.initial()

        def observation(self, x, t):
            return distrax.Normal(x * (t >= steps - 6), 1.0 * (t < steps - 6))

    @dataclasses.dataclass(frozen=True)
    class Weighted:
        """Its loss is (1 − weight)² at a late step, and 1 + weight² at an early one."""

        weight: float = 0.5

        def regress(self, key, training, validation, levels):
            return self

        def predict(self, covariates):
            return self.weight * covariates[:, None]

        def suggest(self, trial):
            return Weighted(1.0)

    method = xj.XMC.paper(estimator=Weighted(), window=1, num_paths=10_000, tuning_trials=2)
    assert xj.fit_predictor(KEY, Late(), steps, method=method).report.settings["weight"] == weight


def test_a_forest_sampler_smooths_but_has_no_density(tmp_path):
    y, forest = SERIES[0], xj.estimators.Forest(num_trees=16, leaf_size=20)
    method = xj.XMC(estimator=forest, num_paths=8000, tuning_trials=2, window=2)
    sampler = xj.fit_sampler(KEY, MODEL, num_steps=STEPS, method=method)
    xj.save(tmp_path / "fit", sampler)
    paths = xj.load(tmp_path / "fit").sample(KEY, y, num_draws=4000)
    smoothed = xj.Grid(num_points=100, bounds=(-8, 8)).smoother(MODEL, y)
    sd = np.sqrt(smoothed.cov[:, 0, 0])
    # A prediction rests on about a hundred rows.
    np.testing.assert_array_less(np.abs(paths.mean() - smoothed.mean[:, 0]), 4 * sd / 10)
    np.testing.assert_allclose(paths.states.std(axis=0), sd, rtol=4 / 200**0.5)
    with pytest.raises(xj.UnsupportedModelError, match="no density"):
        xj.reweight(MODEL, y, paths)


def test_an_old_skops_is_refused(monkeypatch):
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "0.14.2")
    with pytest.raises(ImportError, match=r"skops>=0\.15"):
        Clones((), 1).packed()

"""Dict states, transitions that see y, and a law for each column, under every method.

Each model is linear and normal in disguise, so that dense conditioning gives its answer.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import xmcjax as xj
from tests.toys import condition

KEY, DRAWS = jax.random.key(0), 4000
Y = pd.DataFrame({"sales": [1.0, np.nan, 2.5], "orders": [0.5, 1.0, np.nan]})
FED, GAPPY = np.array([1.0, -2.0, 2.5, 0.5]), np.array([1.0, np.nan, 2.5, 0.5])


class Trend(xj.StateSpaceModel):
    """Neither dict is in the order in which JAX would sort it."""

    noise: float = 1.0

    def initial(self):
        return {"slope": dist.Normal(0.0, 1.0), "level": dist.Normal(0.0, 1.0)}

    def transition(self, x, t):
        return {"level": dist.Normal(x["level"] + x["slope"]), "slope": dist.Normal(x["slope"])}

    def observation(self, x, t):
        return {"sales": dist.Normal(x["level"], self.noise), "orders": dist.Normal(x["slope"])}


def trend():
    """The means and sds `(T, 2)` of the slope and the level."""
    moves = np.kron(np.eye(3, k=-1), [[1, 0], [1, 1]])
    states = np.linalg.inv(np.eye(6) - moves) @ np.eye(6, 12)
    seen = np.kron(np.eye(3), [[0, 1], [1, 0]]) @ states + np.eye(6, 12, 6)
    mean, cov = condition(states, seen, Y.to_numpy().ravel())
    return mean.reshape(3, 2), np.sqrt(np.diag(cov)).reshape(3, 2)


class Feedback(xj.StateSpaceModel):
    gain: float = 0.8

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, t, y):
        return dist.Normal(0.5 * x - self.gain * y, 1.0)

    def observation(self, x, t):
        return dist.Normal(x, 1.0)


def feedback():
    """The states and the observations as sums of eight shocks."""
    lag = np.eye(4, k=-1)
    states = np.linalg.inv(np.eye(4) + 0.3 * lag) @ np.hstack([np.eye(4), -0.8 * lag])
    return states, states + np.eye(4, 8, 4)


class Herd(xj.StateSpaceModel):
    size: int = 50

    def initial(self):
        first = {"size": self.size, "food": jnp.zeros(2), "grew": False, "total": 0}
        return xj.Implicit(lambda key: first)

    def transition(self, x, t):
        def simulate(key):
            born = xj.random.poisson(key, 3.0)
            food = x["food"] + jax.random.normal(key, (2,))
            return {
                "size": x["size"] + born,
                "food": food,
                "grew": born > 0,
                "total": x["total"] + 0.5,
            }

        return xj.Implicit(simulate)

    def observation(self, x, t):
        return [dist.Poisson(x["size"] / 10), dist.Normal(x["food"], 1.0)]


def assert_moments(paths, values, mean, sd):
    """Draws share particles, members or chains, which at most doubles their variance."""
    z, weights = (np.asarray(values) - mean) / sd, np.asarray(paths.weights)
    for statistic, exact in ((z, 0), (z**2, 1)):
        error = np.average(statistic, axis=0, weights=weights) - exact
        np.testing.assert_array_less(abs(error), 5 * statistic.std(axis=0) / (paths.ess / 2) ** 0.5)


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow, id=repr(value)[:12]) for value in values]


@pytest.fixture(scope="module")
def paths():
    return xj.smooth(KEY, Trend(), Y, num_draws=DRAWS, method=xj.FFBS(num_particles=20_000))


def stacked(paths):
    assert list(paths.states) == ["slope", "level"]
    return np.stack(list(paths.states.values()), axis=-1)


def test_a_dict_of_laws_is_smoothed_and_summarised_by_name(paths):
    mean, sd = trend()
    assert_moments(paths, stacked(paths), mean, sd)
    frame = paths.to_frame()
    assert list(frame.columns.unique(0)) == ["slope", "level"]
    np.testing.assert_allclose(frame["level", "mean"], paths.mean()["level"], atol=1e-6)
    np.testing.assert_array_equal(frame["slope", "50%"], paths.quantile(0.5)["slope"])
    doubled = paths.quantile(0.9, fn=lambda x: 2 * x["level"])
    np.testing.assert_array_equal(doubled, 2 * paths.quantile(0.9)["level"])
    assert paths.resample(KEY, num_draws=5).states["level"].shape == (5, 3)
    assert list(jax.jit(lambda p: p)(paths).to_frame().columns) == list(frame.columns)
    summary = xj.summarise(KEY, lambda *_: paths, num_draws=DRAWS)
    np.testing.assert_allclose(summary.to_frame()["level", "sd"], frame["level", "sd"], rtol=1e-4)


def test_plots_take_names(paths):
    assert paths.plot("level").get_ylabel() == "level"
    assert paths.plot_density(1, element="slope").get_xlabel().startswith("slope")
    assert paths.plot_joint(0, 1, element=("slope", "level")).get_ylabel().startswith("level")
    with pytest.raises(ValueError, match=r"no part 'lvl'. It has slope, level"):
        paths.plot("lvl")


@pytest.mark.parametrize("method", slow(xj.SPDK(), xj.Ensemble(), xj.HMC(), xj.FFBS(kind="guided")))
def test_a_dict_state_runs_under_other_methods(method):
    paths = xj.smooth(KEY, Trend(), Y, num_draws=DRAWS, method=method)
    assert_moments(paths, stacked(paths), *trend())


@pytest.mark.slow
def test_a_fit_keeps_the_names_in_its_file_its_weights_and_its_kernel(tmp_path):
    xj.save(tmp_path / "fit", xj.fit_sampler(KEY, Trend(), y=Y))
    sampler = xj.load(tmp_path / "fit")
    paths = sampler.sample(KEY, Y[["orders", "sales"]], num_draws=DRAWS)
    assert_moments(paths, stacked(paths), *trend())
    assert xj.reweight(Trend(), Y, paths).ess > 0.9 * DRAWS
    np.testing.assert_allclose(sampler.log_prob(paths.states, Y), paths.log_density, atol=1e-3)
    kernel = xj.mcmc.path_kernel(Trend(), Y, method=sampler)
    path, info = kernel(KEY, kernel.init(KEY))
    assert path["level"].shape == (3,) and info.acceptance > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("target", ["level", lambda x: x["level"]])
def test_a_predictor_takes_its_target_by_name(target):
    method = xj.XMC(estimator=xj.estimators.Linear(), num_paths=50_000)
    predictor = xj.fit_predictor(KEY, Trend(), task="smooth", y=Y, target=target, method=method)
    mean, sd = trend()
    np.testing.assert_array_less(abs(predictor.predict(Y) - mean[:, 1]), 0.05 * sd[:, 1])


def test_columns_are_matched_by_name_and_single_cells_may_be_missing():
    def run(y):
        return xj.particle_filter(KEY, Trend(), y, num_particles=256)

    results = [run(y) for y in (Y, Y[["orders", "sales"]], Y.to_numpy(), Y.to_dict("list"))]
    assert len({float(result.log_likelihood) for result in results}) == 1
    assert list(results[0].to_frame().columns.unique(0)) == ["slope", "level", "ess"]
    with pytest.raises(ValueError, match=r"is for \['sales', 'orders'\]"):
        run(Y.rename(columns={"sales": "sold"}))


@pytest.mark.slow
def test_parts_keep_their_types_and_shapes():
    states, y = xj.simulate(KEY, Herd(), 3, 100)
    kinds = {name: (part.dtype.kind, part.shape[2:]) for name, part in states.items()}
    assert kinds == {"size": ("i", ()), "food": ("f", (2,)), "grew": ("b", ()), "total": ("f", ())}
    np.testing.assert_array_equal(states["grew"][:, 1:], np.diff(states["size"]) > 0)
    np.testing.assert_array_equal(states["total"][0], [0, 0.5, 1])
    assert y.shape == (100, 3, 3) and np.all(y[..., 0] % 1 == 0)


def test_a_list_of_laws_has_the_density_of_its_observed_cells():
    y = [[4.0, np.nan, 0.3]]
    found = xj.particle_filter(KEY, Herd(), y, num_particles=8).log_likelihood
    np.testing.assert_allclose(found, stats.poisson.logpmf(4, 5) + stats.norm.logpdf(0.3), 1e-5)


def test_a_count_that_float32_would_round_is_kept():
    assert xj.simulate(KEY, Herd(60_000_001), 3)[0]["size"][0, 0] == 60_000_001


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"level": 0.0}, r"Wrong.transition has the parts \['level'\], but needs"),
        ({"level": np.zeros(2), "slope": 0.0}, r"'level' of shape \(2,\), not \(\)"),
        (0.0, "has no named parts"),
    ],
)
def test_a_transition_with_other_parts_is_named(parts, message):
    class Wrong(Trend):
        def transition(self, x, t):
            return xj.Implicit(lambda key: parts)

    with pytest.raises(ValueError, match=message):
        xj.simulate(KEY, Wrong(), 3)


def test_a_path_model_may_name_its_states():
    model = xj.PathModel(lambda key, n: ({"b": jnp.arange(n), "a": jnp.ones((n, 2))}, jnp.zeros(n)))
    states, _ = xj.simulate(KEY, model, 3)
    assert states["b"].tolist() == [[0, 1, 2]] and states["a"].shape == (1, 3, 2)


def test_a_simulated_transition_sees_the_simulated_y():
    x, y = (np.asarray(part) for part in xj.simulate(KEY, Feedback(), 4, DRAWS))
    exact = np.vstack(feedback()) @ np.vstack(feedback()).T
    error = np.sqrt((np.outer(np.diag(exact), np.diag(exact)) + exact**2) / DRAWS)
    np.testing.assert_array_less(abs(np.cov(np.hstack([x, y]).T) - exact), 5 * error)


def assert_fed_back(model, y, method):
    paths, (mean, cov) = (
        xj.smooth(KEY, model, y, num_draws=DRAWS, method=method),
        condition(*feedback(), y),
    )
    assert_moments(paths, paths.states, mean, np.sqrt(np.diag(cov)))
    return paths


_FOCUSED = xj.XMC(estimator=xj.estimators.Linear(), focus=True, measure_error=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [xj.Grid(), *slow(xj.SPDK(), xj.FFBS(num_particles=50_000), xj.HMC(), _FOCUSED)]
)
def test_a_transition_sees_the_given_y(method):
    assert_fed_back(Feedback(), FED, method)


@pytest.mark.parametrize("method", slow(xj.FFBS(num_particles=50_000), xj.Ensemble(), xj.XMC()))
def test_a_transition_sees_a_draw_where_y_is_missing(method):
    assert_fed_back(Feedback(), GAPPY, method)


@pytest.mark.slow
def test_a_gap_that_the_transition_sees_leaves_no_density_until_one_is_learned():
    with pytest.raises(xj.UnsupportedModelError, match="sees y, and has none at step 1"):
        xj.Grid().smoother(Feedback(), GAPPY)
    assert_fed_back(xj.learn_densities(KEY, Feedback(), y=GAPPY), GAPPY, xj.FFBS())


def test_a_gap_in_dependent_columns_that_the_transition_sees_is_refused():
    class Paired(Feedback):
        def transition(self, x, t, y):
            return super().transition(x, t, y.sum())

        def observation(self, x, t):
            return dist.MultivariateNormal(jnp.stack([x, x]), jnp.array([[1, 0.5], [0.5, 1]]))

    with pytest.raises(xj.UnsupportedModelError, match="partly missing at step 0"):
        xj.particle_filter(KEY, Paired(), [[1.0, np.nan], [0.0, 0.0]])


def test_a_fourth_parameter_with_a_default_is_no_observation():
    class Scaled(Feedback):
        def transition(self, x, t, step=2.0):
            return xj.Implicit(lambda key: x + step)

    np.testing.assert_allclose(np.diff(xj.simulate(KEY, Scaled(), 3)[0]), 2, rtol=1e-6)

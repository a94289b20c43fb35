import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.extend.core import jaxprs_in_params

import xmcjax as xj
from tests.compiling import assert_compiles_once
from xmcjax.methods.particle.marginals import ParticleMarginals

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
Y = np.array([1.0, 2.0, 3.0])
B = xj.models.LocalLevel(1.0, 1.0, initial_var=1.0)
RUNS = {"num_particles": 2000, "num_runs": 24, "keep_particles": True}


class Guided(xj.models.LocalLevel):
    """Model B with poor proposals of its own, which only correct weights can repair."""

    def initial_proposal(self, y):
        return dist.StudentT(5.0, y, 1.0)

    def proposal(self, x, y, t):
        return dist.StudentT(5.0, (x + 2 * y) / 3, 1.0)

    def lookahead(self, x, y, t):
        return -0.1 * (y - x - 1) ** 2


class Bounded(xj.StateSpaceModel):
    """A discrete state that is only simulated, seen through noise of bounded support."""

    width: float = 1.5

    def initial(self):
        return xj.Implicit(lambda key: jax.random.randint(key, (), 0, 2))

    def transition(self, x, t):
        return xj.Implicit(lambda key: x + jax.random.bernoulli(key, 0.25))

    def observation(self, x, t):
        return distrax.Uniform(x - self.width, x + self.width)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (B, {}),
        (B, {"kind": "guided", "resampling": "stratified", "ess_threshold": 0.9}),
        (B, {"kind": "auxiliary", "resampling": "multinomial", "ess_threshold": 1}),
        (Guided(1.0, 1.0, initial_var=1.0), {"kind": "auxiliary", "ess_threshold": 0.8}),
    ],
    ids=["bootstrap", "guided", "auxiliary", "own proposals"],
)
def test_likelihood_is_unbiased_with_few_particles(model, options):
    @jax.jit
    def likelihoods(y):
        def one(key):
            return xj.particle_filter(key, model, y, num_particles=8, **options).log_likelihood

        return jax.vmap(one)(jax.random.split(KEY, 20_000))

    for y, exact in ((Y, -5.2315979707), (np.array([1, np.nan, 3]), -3.9536892838)):
        ratios = np.exp(np.asarray(likelihoods(y), float) - exact)
        assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios))
        assert ratios.std() > 0.01  # the particles are few enough for a bias to show


@pytest.mark.parametrize("y", [Y, [np.nan, 2, 3], [np.nan] * 3], ids=["whole", "gap", "empty"])
def test_moments_quantiles_and_standard_errors_agree_with_kalman(y):
    result, exact = xj.particle_filter(KEY, B, y, **RUNS), xj.kalman_filter(B, y)
    error, sd = np.asarray(result.standard_error()), np.sqrt(exact.cov[:, 0])
    assert np.all(np.abs(result.mean - exact.mean) < 4.5 * error)
    # Independent draws would have a standard error of sd / √(all particles).
    inflation = error / (sd / np.sqrt(48_000))
    assert np.all((inflation > 0.5) & (inflation < 4))
    gap = abs(result.log_likelihood - exact.log_likelihood)
    assert gap < 4.5 * result.log_likelihood_se + 1e-5
    np.testing.assert_allclose(result.cov, exact.cov, rtol=4.5 * np.sqrt(2 / result.ess.min()))
    np.testing.assert_allclose(result.quantile([0.8413])[0], exact.mean + sd, atol=0.06)


def test_input_forms_labels_and_new_values_share_one_program():
    series = pd.Series([1, 2, 3], index=[2001, 2002, 2003])
    first = xj.particle_filter(KEY, B, Y, **RUNS)
    for y in ([1, 2, 3], Y[:, None], series):
        np.testing.assert_array_equal(xj.particle_filter(KEY, B, y, **RUNS).mean, first.mean)
    frame = xj.particle_filter(KEY, B, series, **RUNS).to_frame()
    assert list(frame) == ["mean", "sd", "standard_error", "ess", "pareto_k"]
    assert list(frame.index) == [2001, 2002, 2003] and (frame["pareto_k"] < 0.5).all()

    small = xj.models.LocalLevel(1e-6, 1e-6, initial_var=1e-12)
    scaled = xj.particle_filter(KEY, small, Y * 1e-6, **RUNS)
    assert abs(scaled.log_likelihood - 36.2149337) < 4.5 * scaled.log_likelihood_se


def test_new_parameters_do_not_compile_again():
    class Own(xj.models.StochasticVolatility):
        def observation(self, x, t):
            return super().observation(x, t)

    def run(sigma):
        return xj.particle_filter(KEY, Own(0, 0.5, sigma), Y / 3, num_particles=8)

    assert_compiles_once(run, *np.linspace(0.1, 1, 200))


def test_a_wide_start_is_reported_and_the_guided_filter_mends_it():
    wide = B.replace(initial_var=1e12)
    with pytest.warns(xj.ReliabilityWarning, match="collapsed at step 0"):
        xj.particle_filter(KEY, wide, Y, **RUNS)
    result = xj.particle_filter(KEY, wide, Y, num_particles=10_000, kind="guided")
    assert result.ess.min() > 5000
    assert abs(result.mean[-1, 0] - 2.5) < 4.5 * np.sqrt(2 * 0.625 / result.ess.min())


def test_vector_state_with_a_partly_missing_row():
    model = xj.LinearGaussian(
        initial_mean=[0.0, 1.0],
        initial_cov=[[1, 0.5], [0.5, 2]],
        transition_matrix=[[0.9, 0.4], [-0.2, 0.5]],
        transition_cov=[[1, 1], [1, 1]],
        observation_matrix=[[1, 0], [1, 1]],
        observation_cov=[[1, 0.5], [0.5, 1]],
    )
    y = np.array([[2, np.nan], [1, 3], [np.nan, -1]])
    result = xj.particle_filter(KEY, model, y, kind="auxiliary", num_particles=500, num_runs=24)
    exact = xj.kalman_filter(model, y)
    assert np.all(np.abs(result.mean - exact.mean) < 4.5 * result.standard_error())
    assert abs(result.log_likelihood - exact.log_likelihood) < 4.5 * result.log_likelihood_se
    np.testing.assert_allclose(result.cov, exact.cov, atol=0.08)


def test_zero_and_undefined_weights_are_reported_with_their_time():
    def run(model, y):
        return xj.particle_filter(KEY, model, y, num_particles=10_000)

    # Only x = (1, 2, 3) reaches 4.2, and y[0] and y[1] allow it: (1/2)(1/4)(1/4) / 3³.
    result = run(Bounded(), [0.0, 1.0, 4.2])
    assert result.mean[-1, 0] == pytest.approx(3)
    assert abs(result.log_likelihood - np.log(1 / 32 / 27)) < 4.5 * np.sqrt(31 / 10_000)

    y = pd.Series([0.0, 9.0, 1.0], pd.date_range("2020-01-01", periods=3))
    with pytest.raises(ValueError, match=r"weight zero at step 1 \(2020-01-02"):
        run(Bounded(), y)
    traced = jax.jit(run)(Bounded(), y.to_numpy())
    assert traced.failed_at == 1 and traced.log_likelihood == -np.inf
    assert np.isfinite(traced.mean[0]) and np.isnan(traced.mean[1:]).all()
    with pytest.raises(ValueError, match="NaN or infinite at step 0"):
        xj.particle_filter(KEY, B.replace(sigma_y=0.0), Y, **RUNS)
    with pytest.raises(ValueError, match="num_runs"):
        result.standard_error()
    with pytest.raises(ValueError, match="keep_particles"):
        result.quantile(0.5)


def test_the_stable_table_is_built_outside_the_loop_over_time():
    def loops(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "scan" and equation.params["length"] == 7:
                yield str(equation.params["jaxpr"])
            else:
                for inner in jaxprs_in_params(equation.params):
                    yield from loops(inner)

    model = xj.models.StableSV(1.7, 0.0, 0.0, 0.9, 0.2)
    program = jax.make_jaxpr(xj.particle_filter)(KEY, model, jnp.ones(7))
    (body,) = loops(program.jaxpr)
    assert "log_density_table" in str(program) and "log_density_table" not in body


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_particles": 0}, "num_particles must be at least 1"),
        ({"kind": "optimal"}, "kind must be one of"),
        ({"resampling": "residual"}, "resampling must be one of"),
        ({"ess_threshold": 500}, "share of the particles"),
        ({"kind": "guided"}, r"`proposal\(self, x, y, t\)`"),
        ({"kind": "auxiliary"}, r"`lookahead\(self, x, y, t\)`"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        xj.particle_filter(KEY, Bounded(), Y, **options)


def test_the_frame_of_a_vector_state_has_the_columns_of_paths():
    mean, cov = np.array([[1.0, 2.0]]), np.diag([4.0, 9.0])[None]
    frame = ParticleMarginals(mean, cov, 0.0, np.array([7.0]), -1, mean[None]).to_frame()
    assert frame["x1"].to_dict("list") == {"mean": [2.0], "sd": [3.0]}
    assert list(frame["ess"]) == [7.0]


@pytest.mark.parametrize("num_runs", [1, 8])
def test_particles_that_cannot_follow_warn_despite_a_healthy_ess(num_runs):
    model = xj.models.StochasticVolatility(-1.0, 0.95, 0.3)
    with pytest.warns(xj.ReliabilityWarning, match="cannot follow"):
        result = xj.particle_filter(KEY, model, np.zeros(100), num_runs=num_runs)
    assert result.ess.min() > 1000
    xj.particle_filter(KEY, model, xj.simulate(KEY, model, 100)[1][0], num_runs=num_runs)

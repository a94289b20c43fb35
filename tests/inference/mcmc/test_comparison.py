"""Posteriors with no options: their method, their files, and what ArviZ makes of them."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.special
from scipy import stats

import xmcjax as xj
from tests.inference import walks
from xmcjax.parameters.mcmc import chains
from xmcjax.parameters.mcmc.convergence import bulk_ess

pytestmark = pytest.mark.slow

KEY, LEVEL, NILE = jax.random.key(0), xj.models.LocalLevel(30.0, 120.0), xj.datasets.nile()[:40]
PRIOR, SIGMAS = {"sigma_x": dist.HalfNormal(100.0)}, np.arange(0.25, 400, 0.5)


def level_terms(y, sigma):
    """The local level's filter, for an array of sigma_x."""
    mean, var, terms = 0 * sigma, 1e7 + 0 * sigma, []
    for value in np.asarray(y, float):
        if not np.isnan(value):
            terms.append(stats.norm.logpdf(value, mean, np.sqrt(var + 120**2)))
            gain = var / (var + 120**2)
            mean, var = mean + gain * (value - mean), var * (1 - gain)
        var = var + sigma**2
    return np.array(terms)


def assert_posterior(posterior, name, points, log_joint, slack=0.0):
    """Against quadrature on evenly spaced points. `slack`, in sds, is for a learned density."""
    weights, draws = scipy.special.softmax(log_joint), posterior.params[name]
    sd = np.sqrt(weights @ (points - weights @ points) ** 2)
    error = 4 / np.sqrt(bulk_ess(posterior.by_chain(draws))) + slack
    assert abs(draws.mean() - weights @ points) < min(error, 0.15) * sd
    assert abs(np.log(draws.std() / sd)) < min(error, 0.14)
    gap = posterior.log_marginal_likelihood - scipy.special.logsumexp(
        log_joint, b=np.diff(points)[0]
    )
    assert abs(gap) < 4 * posterior.log_marginal_likelihood_se + 1e-3 + 10 * slack
    assert posterior.log_marginal_likelihood_se < 0.025


def test_a_linear_model_gets_kalman_with_its_terms_replicates_and_thinned_states():
    y = NILE.astype(float).mask(np.arange(40) == 5)
    posterior = xj.sample_posterior(KEY, LEVEL, y, prior=PRIOR, num_paths=800)
    assert posterior.method == "Kalman" and "by Kalman" in repr(posterior)
    log_joint = level_terms(y, SIGMAS).sum(axis=0) + stats.halfnorm.logpdf(SIGMAS, scale=100)
    assert_posterior(posterior, "sigma_x", SIGMAS, log_joint)

    data = posterior.to_arviz(key=KEY)
    np.testing.assert_array_equal(data.observed_data["y"].to_series(), y)
    np.testing.assert_array_equal(data.log_likelihood["time"], y.dropna().index)
    exact = level_terms(y, data.posterior["sigma_x"].values[3].astype(float)).T
    np.testing.assert_allclose(data.log_likelihood["y"][3], exact, atol=2e-3)
    states = data.posterior_states["states"]
    assert states.shape == (8, 100, 40) and states["draw"][1] == 10
    noise = (data.posterior_predictive["y"] - states).values.ravel()
    assert np.nanstd(noise) == pytest.approx(120, 4 / np.sqrt(2 * noise.size))


def test_a_panel_has_a_path_for_each_series():
    parts = {"early": NILE[:15], "late": NILE[15:]}
    with_empty = xj.Panel(parts | {"closed": [np.nan] * 3})
    posterior = xj.sample_posterior(KEY, LEVEL, with_empty, prior=PRIOR)
    log_joint = sum(level_terms(y, SIGMAS).sum(axis=0) for y in parts.values())
    assert_posterior(
        posterior, "sigma_x", SIGMAS, log_joint + stats.halfnorm.logpdf(SIGMAS, scale=100)
    )
    assert posterior.paths["early"].to_frame().index.equals(parts["early"].index)
    more = xj.sample_posterior(
        KEY, LEVEL, xj.Panel(parts), prior=PRIOR, resume=posterior, num_samples=20
    )
    assert more.paths["late"].states.shape == (8 * 1020, 25)
    assert more.to_arviz(key=KEY).log_likelihood["y"].shape == (8, 1020, 40)


def test_a_killed_run_resumes_with_its_draws(tmp_path, monkeypatch):
    def run(**options):
        return xj.sample_posterior(KEY, LEVEL, NILE, prior=PRIOR, num_samples=305, **options)

    def stride(self, **changes):
        taken.append(self.calls)
        if self.calls == end:
            raise KeyboardInterrupt
        return real(self, **changes)

    whole, taken, real, file = run(), [], chains.Chains.stride, tmp_path / "chains.xmc"
    end = whole.checkpoint.calls - 10
    monkeypatch.setattr(chains.Chains, "stride", stride)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=file)
    kept, taken, end = len(xj.load(file).draws["position"]), [], None
    resumed = run(checkpoint=file)
    assert kept >= 10 and len(taken) == 31 - kept // 10
    np.testing.assert_array_equal(resumed.params["sigma_x"], whole.params["sigma_x"])
    np.testing.assert_array_equal(resumed.paths.states, whole.paths.states)
    with pytest.raises(ValueError, match="did not start where resume= ends"):
        run(checkpoint=file, resume=resumed)  # it would get the file's draws a second time
    with pytest.raises(ValueError, match="another y"):
        xj.sample_posterior(KEY, LEVEL, NILE + 1, prior=PRIOR, checkpoint=file)


@pytest.mark.parametrize(
    ("kind", "length"), [(walks.Counts, 40), (walks.Counts, 200), (walks.SimulatedCounts, 40)]
)
def test_a_simulated_walk_gets_particle_mcmc(kind, length, tmp_path):
    y, prior, learned = (
        walks.series(length),
        {"sigma": dist.HalfNormal(0.5)},
        kind is not walks.Counts,
    )
    # On the long series a twist gains about what it costs, so the default may take either.
    method, name = (xj.Twisted(), "Twisted") if length > 40 else (None, "FFBS")
    posterior = xj.sample_posterior(KEY, kind(), y, prior=prior, num_samples=500, method=method)
    assert (posterior.method, posterior.approximate) == (name, learned)
    points = np.arange(0.025, 0.7, 0.01)
    log_joint = [
        walks.log_likelihood([y], s, 2.0) + stats.halfnorm.logpdf(s, scale=0.5) for s in points
    ]
    assert_posterior(posterior, "sigma", points, np.array(log_joint), 0.07 * learned)
    if length > 40:
        return
    if learned:
        xj.save(tmp_path / "chains.xmc", posterior.checkpoint)
        options = {"resume": xj.load(tmp_path / "chains.xmc"), "num_samples": 200}
        assert xj.sample_posterior(jax.random.key(1), kind(), y, prior=prior, **options).approximate
        with pytest.raises(xj.UnsupportedModelError, match="drop exact=True"):
            xj.sample_posterior(KEY, kind(), y, prior=prior, exact=True)
        return
    terms = posterior.to_arviz(key=KEY).log_likelihood["y"].values[0, ::50]
    exact = [
        walks.log_terms(y, s, 2.0) for s in posterior.by_chain(posterior.params["sigma"])[0, ::50]
    ]
    assert np.mean(np.sum((terms - exact) ** 2, axis=1)) < 1.5  # the aim is 0.5


class Student(xj.models.StochasticVolatility):
    def observation(self, x, t):
        return dist.StudentT(3.0, 0.0, jnp.exp(x / 2))


def test_arviz_prefers_student_volatility_for_its_own_returns():
    y = pd.Series(
        xj.simulate(KEY, Student(0.0, 0.9, 0.15), 150)[1][0], pd.bdate_range("2020", periods=150)
    )
    found, groups = {}, {}
    for kind in (xj.models.StochasticVolatility, Student):
        options = {"prior": {"mu": dist.Normal(0.0, 2.0)}, "num_samples": 100}
        found[kind] = xj.sample_posterior(KEY, kind(0.0, 0.9, 0.15), y, **options)
        groups[kind.__name__] = found[kind].to_arviz(key=KEY)
    assert found[Student].method == "SPDK"
    assert found[Student].log_marginal_likelihood == max(
        p.log_marginal_likelihood for p in found.values()
    )
    assert az.compare(groups).index[0] == "Student" and np.isfinite(az.loo(groups["Student"]).se)
    if az.__version__.startswith("0."):
        assert len(az.plot_ppc(groups["Student"], num_pp_samples=20).lines) > 20


class Squares(xj.models.StochasticVolatility):
    def observation(self, x, t):
        return dist.Normal(x**2, 0.3)


@pytest.mark.filterwarnings("ignore:The (draws|chains)")
def test_spdk_is_not_chosen_where_it_would_miss_modes():
    model = Squares(0.2, 0.2, 2.0)
    y = xj.simulate(KEY, model, 30)[1][0]
    options = {
        "prior": {"mu": dist.Normal(0.0, 1.0)},
        "num_samples": 10,
        "num_warmup": 0,
        "num_draws": 64,
    }
    assert xj.sample_posterior(KEY, model, y, **options).method == "FFBS"


@pytest.mark.parametrize(
    "method", [xj.Kalman(), xj.SPDK(likelihood_draws=4)], ids=["Kalman", "SPDK"]
)
def test_a_factor_has_a_term_for_each_observation(method):
    y = NILE.astype(float).mask(np.arange(40) == 5)

    def program():
        sigma = numpyro.sample("sigma", dist.HalfNormal(100.0))
        xj.mcmc.factor("y", LEVEL.replace(sigma_x=sigma), y, method=method, key=KEY)

    sigmas = np.array([20.0, 60.0])
    terms = numpyro.infer.log_likelihood(program, {"sigma": sigmas})["y"]
    np.testing.assert_allclose(terms, level_terms(y, sigmas).T, atol=3e-3)

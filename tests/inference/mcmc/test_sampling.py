import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.special
from numpyro.infer import MCMC, NUTS, HMCGibbs

import xmcjax as xj
from tests import toys
from tests.inference.mcmc.geweke import (
    STEPS,
    Drifting,
    assert_moments,
    drifting_posterior,
    poor_sampler,
)
from xmcjax.parameters.mcmc import sampling
from xmcjax.parameters.mcmc.posterior import check_posterior

pytestmark = pytest.mark.slow

KEY, NILE = jax.random.key(0), xj.datasets.nile()
MODEL = xj.models.LocalLevel(sigma_x=1.0, sigma_y=1.0)  # a hundred times too small
PRIOR = {"sigma_x": dist.HalfNormal(100.0), "sigma_y": dist.HalfNormal(300.0)}


def nile(**options):
    options = {"prior": PRIOR, "method": xj.Kalman(), "num_paths": 320} | options
    return xj.sample_posterior(KEY, options.pop("model", MODEL), options.pop("y", NILE), **options)


@pytest.fixture(scope="module")
def posterior():
    return nile()


@pytest.fixture(scope="module")
def quadrature():
    """The posterior on a grid, by a Kalman filter in NumPy: weights, points and last states."""
    sx, sy = np.meshgrid(np.linspace(0.5, 200, 200), np.linspace(30, 220, 200))
    mean, var, log_p = 0.0, 1e7, -((sx / 100) ** 2 + (sy / 300) ** 2) / 2
    for value in NILE:
        total = var + sy**2
        log_p -= (np.log(total) + (value - mean) ** 2 / total) / 2
        mean, var = mean + var / total * (value - mean), var * sy**2 / total + sx**2
    return scipy.special.softmax(log_p), {"sigma_x": sx, "sigma_y": sy}, mean


@pytest.mark.quick
def test_nile_matches_quadrature(posterior, quadrature):
    weights, points, last = quadrature
    for name in PRIOR:
        assert_moments(posterior.by_chain(posterior.params[name]), weights, points[name])
        assert posterior.ess[name] > 2000
    assert (
        abs(posterior.paths.mean()[-1] - np.sum(weights * last))
        < 4 * posterior.paths.states[:, -1].std() / 320**0.5
    )
    assert not posterior.approximate
    assert posterior.paths.to_frame().index.equals(NILE.index)


def assert_aligned(posterior):
    roughness = np.diff(posterior.paths.states, axis=1).std(axis=1)
    assert np.corrcoef(roughness, posterior.params["sigma_x"][posterior.path_index])[0, 1] > 0.9


def test_a_resumed_run_goes_on_from_the_last_state(posterior):
    longer = nile(resume=posterior, num_samples=400)
    old, new = (run.by_chain(run.params["sigma_x"]) for run in (posterior, longer))
    np.testing.assert_array_equal(new[:, :1000], old)
    assert new.shape == (8, 1400)
    assert np.isin(new[:, 1010:], old).mean() < 0.01  # the same key gives new numbers
    np.testing.assert_array_equal(
        posterior.checkpoint.states["log_likelihood"],
        posterior.by_chain(posterior.stats["log_likelihood"])[:, -1],
    )
    alone = nile(resume=posterior.checkpoint, num_samples=400, num_paths=0)
    np.testing.assert_array_equal(alone.by_chain(alone.params["sigma_x"]), new[:, 1000:])
    assert alone.paths is None
    assert_aligned(posterior)
    assert_aligned(longer)


@pytest.mark.parametrize(
    "change",
    [
        {"y": NILE + 1},
        {"prior": PRIOR | {"sigma_x": dist.HalfNormal(50.0)}},
        {"model": MODEL.replace(initial_var=1e6)},
    ],
)
def test_resuming_another_posterior_is_refused(posterior, change):
    with pytest.raises(ValueError, match="The run to resume had another"):
        nile(resume=posterior, **change)


def test_default_chains_go_on_until_they_are_worth_enough(monkeypatch):
    monkeypatch.setattr(sampling, "_DEFAULT_SAMPLES", 25)
    found = nile()
    length = len(found.params["sigma_x"]) // found.num_chains
    assert length in (50, 100, 200) and min(found.ess.values()) >= 200
    assert 160 <= found.paths.num_draws <= 320
    with pytest.warns(xj.ReliabilityWarning, match="Draw more"):
        assert len(nile(num_samples=25).params["sigma_x"]) == 25 * found.num_chains


def test_drawing_on_from_a_file_keeps_its_paths(tmp_path):
    first, more = (nile(checkpoint=tmp_path / "chains", num_samples=n) for n in (200, 240))
    assert more.paths.num_draws >= first.paths.num_draws


def test_diagnostics_agree_with_arviz(posterior):
    arviz = pytest.importorskip("arviz")
    data = posterior.to_arviz()
    assert data.posterior["sigma_x"].shape == (8, 1000)
    assert posterior.r_hat["sigma_x"] == pytest.approx(float(arviz.rhat(data)["sigma_x"]), abs=1e-4)
    assert posterior.ess["sigma_x"] == pytest.approx(float(arviz.ess(data)["sigma_x"]), rel=0.05)


def test_signs_of_trouble_are_warned_of(posterior):
    with pytest.warns(xj.ReliabilityWarning, match="Draw more"):
        nile(resume=posterior.checkpoint, num_samples=10, num_paths=0)
    shifted = posterior.params["sigma_y"] + 30 * (np.arange(8000) < 1000)
    for change, message in [
        ({"params": posterior.params | {"sigma_y": shifted}}, "R-hat is .* for sigma_y"),
        ({"params": {"sigma_x": np.ones(8000)}}, "R-hat is inf"),
        ({"stats": posterior.stats | {"failed": np.arange(8000) % 5 == 0}}, "undefined at 20%"),
        ({"stats": posterior.stats | {"outside": np.full(8000, 0.5)}}, "still exact"),
    ]:
        with pytest.warns(xj.ReliabilityWarning, match=message):
            check_posterior(posterior.replace(**change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prior": {"sigma": dist.HalfNormal(1.0)}}, "no real-valued field 'sigma'"),
        ({"prior": {"sigma_x": dist.Normal(0.0, 1.0)}}, "reaches beyond"),
        ({"prior": {"sigma_x": dist.Uniform(2.0, 50.0)}}, "not strictly inside"),
        ({"model": MODEL.replace(sigma_x=0.0)}, "not strictly inside"),
        ({"method": xj.Grid()}, "cannot adapt"),
        ({"method": xj.EM()}, "no likelihood"),
        ({"num_draws": 4}, "remove num_draws"),
        ({"num_refinements": 1}, "no network"),
        ({"method": xj.SPDK(likelihood_draws=0), "exact": True}, "an approximation"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        nile(**change)


@dataclasses.dataclass(frozen=True)
class Bounded(xj.Method):
    """An approximate likelihood for y ~ N(offset, 1) that was trained on offsets below 2."""

    approximate = True

    def log_likelihood(self, key, model, y):
        return jnp.where(model.offset < -5, -jnp.inf, -jnp.sum((y - model.offset) ** 2) / 2)

    def trained_on(self, model):
        return model.offset < 2


def test_an_approximate_likelihood_is_marked_and_kept_to_its_region():
    def run(offset):
        options = {"prior": {"offset": dist.Normal(0.0, 10.0)}, "method": Bounded(), "num_paths": 0}
        return xj.sample_posterior(KEY, toys.Walk(offset=offset), toys.Y, **options)

    with pytest.warns(xj.ReliabilityWarning, match="cut off at the edge"):
        posterior = run(0.0)
    assert posterior.params["offset"].max() < 2
    assert repr(posterior).startswith("APPROXIMATE")
    for offset, message in (3.0, "outside the region"), (-6.0, "density is zero"):
        with pytest.raises(ValueError, match=message):
            run(offset)
    with pytest.warns(xj.ReliabilityWarning, match="left the region"):
        fit = xj.estimate(KEY, toys.Walk(), toys.Y + 1, free=["offset"], method=Bounded())
    assert not fit.converged and np.isnan(fit.standard_errors["offset"])
    fit = xj.estimate(KEY, toys.Walk(), toys.Y - 1, free=["offset"], method=Bounded())
    assert fit.model.offset == pytest.approx(1.0)
    assert "APPROXIMATE" in repr(fit)


class Vectors(toys.Walk):
    shares: jax.Array = (0.3, 0.3, 0.4)


def test_a_narrow_ridge_far_from_the_start_is_found_in_eleven_dimensions():
    rng, counts = np.random.default_rng(0), np.array([10.0, 3.0, 1.0])
    design, centre = rng.normal(size=(9, 9)) * np.geomspace(1, 100, 9), 20 * rng.normal(size=9)

    class Known:
        def log_likelihood(self, key, model, y):
            return (
                counts @ jnp.log(model.shares)
                - jnp.sum((design @ (model.slopes - centre)) ** 2) / 2
            )

    prior = {"slopes": dist.Normal(0.0, 100.0), "shares": dist.Dirichlet(np.ones(3))}
    posterior = nile(model=Vectors(np.zeros(9)), y=toys.Y, prior=prior, method=Known(), num_paths=0)
    mean = np.linalg.solve(design.T @ design + np.eye(9) / 1e4, design.T @ design @ centre)
    table, exact = posterior.to_frame(), [*mean, *(counts + 1) / 17]
    assert np.all(np.abs(table["mean"] - exact) < 4.5 * table["standard_error"])
    assert table["ess"].min() > 1000


def test_a_saved_checkpoint_resumes_alike(posterior, tmp_path):
    xj.save(tmp_path / "run", posterior.checkpoint)
    runs = [nile(resume=c, num_paths=0) for c in (posterior.checkpoint, xj.load(tmp_path / "run"))]
    np.testing.assert_array_equal(*(run.params["sigma_x"] for run in runs))


def test_the_numpyro_factor_matches_quadrature(quadrature):
    def program():
        values = {name: numpyro.sample(name, law) for name, law in PRIOR.items()}
        xj.mcmc.factor("y", MODEL.replace(**values), NILE, method=xj.Kalman())

    mcmc = MCMC(NUTS(program), num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(KEY)
    for name, draws in mcmc.get_samples(group_by_chain=True).items():
        assert_moments(draws, quadrature[0], quadrature[1][name])


def test_a_poor_sampler_gives_the_exact_posterior_in_one_call_and_in_hmc_gibbs():
    y, law, sampler = np.linspace(-1, 2, STEPS), dist.Normal(0.0, 1.0), poor_sampler()
    weights, points = drifting_posterior(y)
    posterior = xj.sample_posterior(KEY, Drifting(), y, prior={"mu": law}, method=sampler)
    assert_moments(posterior.by_chain(posterior.params["mu"]), weights, points)

    def program():
        xj.mcmc.path_site("x", Drifting(mu=numpyro.sample("mu", law)), y, method=sampler)

    update = xj.mcmc.gibbs_fn(
        lambda sites: Drifting(mu=sites["mu"]), y, method=sampler, block_size=3
    )
    mcmc = MCMC(
        HMCGibbs(NUTS(program), update, ["x"]), num_warmup=300, num_samples=8000, progress_bar=False
    )
    mcmc.run(KEY)
    assert_moments(mcmc.get_samples(group_by_chain=True)["mu"], weights, points)


def test_a_grid_serves_as_the_likelihood():
    y, grid = np.linspace(-1, 2, STEPS), xj.Grid(bounds=(-12, 12), num_points=150)
    weights, points = drifting_posterior(y)
    prior = {"mu": dist.Normal(0.0, 1.0)}
    posterior = xj.sample_posterior(KEY, Drifting(), y, prior=prior, method=grid, num_paths=32)
    assert_moments(posterior.by_chain(posterior.params["mu"]), weights, points)
    assert posterior.paths.states.shape == (32, STEPS)


def test_a_switching_model_with_equal_regimes_has_the_linear_posterior():
    y, prior = np.array([1.0, 2.0, 3.0]), {"initial_mean": dist.Normal(0.0, 1.0)}
    ones = np.ones((2, 1, 1))
    model = xj.SwitchingLinear([0.5, 0.5], np.full((2, 2), 0.5), [0.0], [[1.0]], *[ones] * 4)
    method = xj.RaoBlackwell(num_particles=4)
    posterior = xj.sample_posterior(KEY, model, y, prior=prior, method=method, num_paths=32)
    points = np.linspace(-6, 6, 601)
    gaps, cov = y[None] - points[:, None], 1 + np.minimum.outer(range(3), range(3)) + np.eye(3)
    log_p = -(points**2 + np.sum(gaps @ np.linalg.inv(cov) * gaps, axis=1)) / 2
    draws = posterior.by_chain(posterior.params["initial_mean"][:, 0])
    assert_moments(draws, scipy.special.softmax(log_p), points)

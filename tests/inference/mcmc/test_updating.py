"""A posterior that follows the data, against quadrature over the parameter."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.special
from flax import struct
from scipy import stats

import xmcjax as xj
from tests.compiling import compilations
from xmcjax.core.series import check_inputs
from xmcjax.parameters.mcmc.convergence import mean_error
from xmcjax.parameters.mcmc.updating import estimates
from xmcjax.xmc.pipeline.identity import identify

pytestmark = pytest.mark.slow

KEY, NILE = jax.random.key(0), xj.datasets.nile() * 1.0
LEVEL = xj.models.LocalLevel(30.0, 120.0, initial_mean=900.0, initial_var=4e4)
# The bound keeps out the steps that are too small for a grid.
PRIOR, SIGMAS = {"sigma_x": dist.TruncatedNormal(0.0, 100.0, low=15.0)}, np.arange(15.25, 1500, 0.5)
LOG_PRIOR = stats.truncnorm.logpdf(SIGMAS, 0.15, np.inf, scale=100)


def level(y, resume=None, key=KEY, model=LEVEL, **options):
    return xj.sample_posterior(key, model, y, resume=resume, **{"prior": PRIOR} | options)


def level_filter(y, loadings=1.0, drifts=0.0, start=(900.0, 4e4)):
    """For each of SIGMAS: log p(y), and the mean of the last state."""
    total, (mean, var) = 0.0, start
    for value, h, drift in np.broadcast(np.asarray(y), loadings, drifts):
        if not np.isnan(value):
            spread = h**2 * var + 120**2
            total += stats.norm.logpdf(value, h * mean, np.sqrt(spread))
            mean, var = mean + h * var / spread * (value - h * mean), var * 120**2 / spread
        last, mean, var = mean, mean + drift, var + SIGMAS**2
    return total, last


def error(posterior, draws, exact):
    """Of the mean of the draws, in its standard errors."""
    return (np.mean(draws) - exact) / mean_error(posterior.by_chain(np.asarray(draws)))


def errors(posterior, log_likelihood):
    """Of log p(y), the mean and the variance."""
    weights, draws = scipy.special.softmax(log_likelihood + LOG_PRIOR), posterior.params["sigma_x"]
    gap = posterior.log_marginal_likelihood - scipy.special.logsumexp(
        log_likelihood + LOG_PRIOR, b=0.5
    )
    mean = weights @ SIGMAS
    return [
        gap / posterior.log_marginal_likelihood_se,
        error(posterior, draws, mean),
        error(posterior, (draws - mean) ** 2, weights @ (SIGMAS - mean) ** 2),
    ]


def assert_exact(posterior, log_likelihood, last=None):
    assert np.abs(errors(posterior, log_likelihood)).max() < 4
    assert posterior.ess["sigma_x"] > 400 and posterior.log_marginal_likelihood_se < 0.08
    if last is not None:
        exact = scipy.special.softmax(log_likelihood + LOG_PRIOR) @ last
        assert abs(error(posterior, posterior.paths.states[:, -1].ravel(), exact)) < 4


@pytest.fixture(scope="module")
def first():
    return level(NILE[:16], num_samples=200, num_paths=0)


@pytest.fixture(scope="module")
def updated(first):
    return level(NILE[:17], first)


def as_if(first, model=LEVEL, **origin):
    """Chains that claim another origin, to spare compiling more. They lend only their proposal."""
    with jax.enable_x64(True):
        identity = identify(check_inputs(model, NILE[:16])[0], 16)
    return first.checkpoint.replace(
        origin=first.checkpoint.origin.replace(model=identity, **origin)
    )


@pytest.fixture
def rows(monkeypatch):
    """The first row of each run of the filters."""
    found, real = [], estimates.FilterEstimates.extended

    def extended(self, members, first):
        found.append(first)
        return real(self, members, first)

    monkeypatch.setattr(estimates.FilterEstimates, "extended", extended)
    return found


@pytest.mark.quick
def test_each_week_is_exact_and_runs_only_its_row_with_no_compilation(updated, rows):
    posterior = updated
    for length in range(18, 29):
        with compilations() as names:
            posterior = level(NILE[:length], posterior)
        assert names == [] and rows[length - 18 :] == [length - 1]
        assert_exact(posterior, *level_filter(NILE[:length]))
    assert posterior.paths.to_frame().index.equals(NILE.index[:28])
    assert "2000 draws, updated" in repr(posterior)


def test_the_standard_errors_are_honest_through_moves(first, rows):
    """Over independent runs, the errors have unit variance in the units that each reports."""
    y, found = np.append(NILE[:17], [1450, 850, 1400, 700, 1350]), []
    for key in jax.random.split(KEY, 32):
        posterior = first
        for length in (17, 20, 22):
            posterior = level(y[:length], posterior, key, num_samples=125, num_paths=0)
        found.append(errors(posterior, level_filter(y)[0]))
    assert rows.count(0) > 1.5 * 32  # the first update of each, and its moves
    assert np.abs(np.mean(found, axis=0)).max() < 4 / np.sqrt(32)
    assert np.abs(np.log(np.std(found, axis=0))).max() < 4 / np.sqrt(2 * 32)


@pytest.mark.parametrize("news", ["revised", "late", "surprising"])
def test_news_that_weights_cannot_follow(updated, news):
    y = NILE[:20].copy()
    if news == "late":
        updated = level(y.mask(np.arange(20) == 18), updated)
    y.iloc[{"revised": 5, "late": 18, "surprising": 19}[news]] = 9000 if news[0] == "s" else 1900
    assert_exact(level(y, updated), *level_filter(y))


def test_a_default_start_may_change_with_a_revision():
    model, y = xj.models.LocalLevel(30.0, 120.0), NILE[:18] + 1e6
    posterior = level(y[:17], level(y[:16], model=model, num_samples=200, num_paths=0), model=model)
    y.iloc[0] += 300
    posterior = level(y, posterior, model=model)
    kept = posterior.checkpoint.origin.model.values
    assert kept["initial_mean"] == y.iloc[0]
    assert_exact(posterior, *level_filter(y, start=(y.iloc[0], kept["initial_var"][0])))


def test_the_result_is_an_ordinary_posterior(updated):
    y = NILE[:20].mask(np.arange(20) == 19)
    posterior, (log_likelihood, last) = level(y, updated), level_filter(y)
    exact = scipy.special.softmax(log_likelihood + LOG_PRIOR) @ last
    filled = xj.impute(KEY, LEVEL, y, posterior=posterior, num_draws=400).observations[:, -1]
    assert abs(filled.mean() - exact) < 4 * filled.std() / np.sqrt(300)
    data = posterior.to_arviz()
    assert data.posterior_states["states"].shape == (8, 50, 20)

    more = level(y, posterior, num_samples=200, num_paths=0)
    old, new = (run.by_chain(run.params["sigma_x"]) for run in (posterior, more))
    np.testing.assert_array_equal(new[:, :250], old)
    assert new.shape == (8, 450)
    assert_exact(more, log_likelihood)
    assert_exact(level(NILE[:21], more), *level_filter(NILE[:21]))


def test_a_weekly_job_goes_on_from_its_file(updated, tmp_path, rows):
    xj.save(tmp_path / "week", updated.checkpoint)
    runs = [level(NILE[:18], own) for own in (updated, xj.load(tmp_path / "week"))]
    np.testing.assert_array_equal(*(run.params["sigma_x"] for run in runs))
    assert rows == [17, 17]


def test_a_checkpoint_keeps_an_update_and_loses_no_draw(updated, tmp_path, rows):
    file = tmp_path / "week"
    runs = [level(NILE[:18], updated, checkpoint=file) for _ in range(2)]
    assert rows == [17]
    np.testing.assert_array_equal(*(run.params["sigma_x"] for run in runs))
    np.testing.assert_array_equal(*(run.paths.states for run in runs))
    before = file.read_bytes()
    for resume in (None, xj.load(file)):
        with pytest.raises(ValueError, match=r"another y.*a new file as checkpoint="):
            level(NILE[:19], resume, checkpoint=file)
    with pytest.raises(FileExistsError, match="holds the draws"):
        xj.save(file, level(NILE[:19], xj.load(file)).checkpoint)
    assert file.read_bytes() == before


def test_chains_from_before_the_series_was_saved_take_new_rows_only(first):
    origin = first.checkpoint.origin.replace(series=None, labels=None)
    old = first.checkpoint.replace(origin=origin, method=None)
    assert_exact(level(NILE[:19], old), *level_filter(NILE[:19]))
    with pytest.raises(ValueError, match="another y, with which this one does not start"):
        level(NILE[:19].mask(np.arange(19) == 3), old)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"y": NILE[:15]}, "y. y has 15 steps, and the earlier series had 17"),
        ({"y": NILE[1:20]}, "y. Step 0 of y is 1872"),
        ({"y": NILE[20:40].to_numpy()}, "y. y differs from the earlier series in 1[67] of its 17"),
        ({"y": xj.Panel([NILE[:20]])}, "y: one series"),
        ({"model": LEVEL.replace(sigma_y=100.0)}, "model. LocalLevel.sigma_y is 100, not 120"),
        ({"prior": {"sigma_x": dist.HalfNormal(50.0)}}, "prior for sigma_x"),
    ],
)
def test_what_is_no_sequel_is_refused(updated, change, named):
    with pytest.raises(ValueError, match=f"had another {named}"):
        level(**{"y": NILE[:20], "resume": updated} | change)


class Driven(xj.LinearModel):
    loadings: xj.TimeVarying
    drifts: xj.TimeVarying
    sigma_x: float = 30.0
    centred: bool = struct.field(pytree_node=False, default=False)

    def linear_form(self):
        drifts = self.drifts.values[:, None] - (self.drifts.values.mean() if self.centred else 0)
        loadings, drifts = map(xj.TimeVarying, (self.loadings.values[:, None, None], drifts))
        return xj.LinearGaussian(900.0, 4e4, 1.0, self.sigma_x**2, loadings, 120.0**2, drifts)


@pytest.mark.parametrize("centred", [False, True])
def test_inputs_may_grow_and_be_revised(first, rows, centred):
    loadings, drifts = 1 + np.sin(np.arange(24)) / 10, 60 * np.cos(np.arange(24))

    def driven(length):
        inputs = (xj.TimeVarying(a[:length].copy()) for a in (loadings, drifts))
        return Driven(*inputs, centred=centred)

    def run(length, resume, **options):
        posterior = level(NILE[:length], resume, model=driven(length), **options)
        own = drifts[:length] - centred * drifts[:length].mean()
        return posterior, level_filter(NILE[:length], loadings[:length], own)

    posterior = run(
        17, as_if(first, driven(16), series=(NILE[:16].to_numpy()[:, None],)), num_paths=0
    )[0]
    if centred:  # every new row changes the old ones, so the filters cannot go on
        posterior, exact = run(18, posterior, num_paths=0)
        return assert_exact(posterior, exact[0])
    posterior = run(18, posterior)[0]
    with compilations() as names:
        posterior, exact = run(19, posterior)
    assert names == [] and rows[-1] == 18
    assert_exact(posterior, *exact)
    drifts[4] = 600
    posterior, exact = run(20, posterior)
    assert_exact(posterior, *exact)


def test_a_panel_may_gain_rows_and_series(first):
    parts = {"early": NILE[:18], "late": NILE[40:50]}
    posterior = level(xj.Panel(parts), as_if(first, members=("early",)), method=xj.SPDK())
    parts["late"] = NILE[40:60]
    with compilations() as names:
        posterior = level(xj.Panel(parts), posterior)
    assert posterior.method == "SPDK" and names == []
    assert_exact(posterior, sum(level_filter(y)[0] for y in parts.values()))
    assert posterior.paths["late"].to_frame().index.equals(parts["late"].index)
    with pytest.raises(ValueError, match="series 'early' in the panel, which is now absent"):
        level(xj.Panel({"late": NILE[40:60]}), posterior)


def test_particles_follow_with_no_compilation(updated, rows):
    y = np.append(NILE[:17], NILE[17:26] + 400 * np.sin(np.arange(9)))
    posterior = level(y[:18], updated, method=xj.FFBS(), num_draws=128)
    with compilations() as names:
        for length in (19, 22, 26):
            posterior = level(y[:length], posterior, num_draws=128)
    assert posterior.method == "FFBS" and names == []
    assert rows[1] == 18 and 0 in rows[2:]  # some move was due
    assert_exact(posterior, *level_filter(y))


def test_few_particles_give_exact_paths(updated, monkeypatch):
    """A path is traced in the very filter that weighs its draw. A new filter's would be biased."""
    y, real, wrong = np.append(NILE[:17], 600), estimates.FilterEstimates.paths, []

    def paths(self, members, seeds):
        wrong.append(real(self, members | {"seed": members["seed"] + 1}, seeds))
        return real(self, members, seeds)

    monkeypatch.setattr(estimates.FilterEstimates, "paths", paths)
    posterior = level(y, updated, method=xj.FFBS(), num_draws=12, num_paths=2000)
    log_likelihood, last = level_filter(y)
    assert_exact(posterior, log_likelihood, last)
    exact = scipy.special.softmax(log_likelihood + LOG_PRIOR) @ last
    assert error(posterior, wrong[0][:2000, -1], exact) > 7


def test_a_noisy_likelihood_gets_more_particles_or_else_a_warning(updated):
    y, options = np.append(NILE[:17], [600, 1400, 700]), {"method": xj.FFBS(), "num_paths": 0}
    posterior = level(y[:18], updated, num_draws=12, **options)
    with pytest.warns(xj.ReliabilityWarning, match="check the new values, and raise num_draws"):
        level(np.append(y, 4000), posterior, num_draws=12, num_samples=50, **options)
    posterior = level(y, posterior, **options)
    assert posterior.checkpoint.num_draws > 12
    assert_exact(posterior, level_filter(y)[0])


class Simulated(xj.StateSpaceModel):
    sigma_x: float = 30.0

    def initial(self):
        return dist.Normal(900.0, 200.0)

    def transition(self, x, t):
        return dist.Normal(x, self.sigma_x)

    def observation(self, x, t):
        return xj.Implicit(lambda key: x + 120 * xj.random.normal(key))


def test_a_learned_shape_is_saved_and_serves_the_next_week(first, tmp_path, rows):
    options = {"model": Simulated(), "num_draws": 64, "num_paths": 0}
    posterior = level(NILE[:17], as_if(first, Simulated()).replace(method="FFBS"), **options)
    xj.save(tmp_path / "week", posterior.checkpoint)
    posterior = level(NILE[:18], xj.load(tmp_path / "week"), **options)
    assert posterior.approximate and rows[-1] == 17 and not posterior.seconds["fitting"]
    assert_exact(posterior, level_filter(NILE[:18])[0])


def test_an_impossible_value_is_an_error(updated):
    with pytest.raises(ValueError, match="Check the new values"):
        level(np.append(NILE[:17], 1e200), updated)

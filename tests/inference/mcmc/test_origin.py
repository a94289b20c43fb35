"""A checkpoint and a posterior serve only the call that made them, and no draw is lost."""

import pickle
import shutil

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import xmcjax as xj
from xmcjax.core.series import check_inputs
from xmcjax.tasks.draws import of_posterior

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::xmcjax.ReliabilityWarning")]

KEY, NOISE, Y = jax.random.key(0), 1.0, 2e5 + np.array([0.5, -1.5, 1.0, 0.3])
PRIOR = {"sigma": dist.TruncatedNormal(0.0, 1.0, low=0.0)}
DRIFT = pd.Series([0.0, 1, 2, 3, 0, 0, 0, 0, 0], pd.period_range("2020", periods=9, freq="Y"))


class Level(xj.LinearModel):
    sigma: float = 1.0
    start: float = 2e5
    drift: xj.TimeVarying = xj.TimeVarying(np.zeros(4))

    def linear_form(self):
        drift = xj.TimeVarying(self.drift.values[:, None])
        return xj.LinearGaussian(self.start, 1e4, 1.0, self.sigma**2, 1.0, NOISE, drift)


def run(key=KEY, model=Level(), y=Y, **options):  # noqa: B008
    return xj.sample_posterior(key, model, y, **{"prior": PRIOR, "num_samples": 20} | options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    file = tmp_path_factory.mktemp("chains") / "chains.xmc"
    return run(checkpoint=file), file


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"key": jax.random.key(1)}, "key"),
        ({"y": Y + np.array([0, 0, 0, 0.1])}, "y"),
        ({"model": Level(start=200_001.0)}, "model. Level.start is 200001, not 200000"),
        ({"model": Level(sigma=2.0)}, "starting value of sigma"),
        ({"prior": {"sigma": dist.TruncatedCauchy(0.0, 1.0, low=0.0)}}, "prior for sigma"),
        ({"prior": PRIOR | {"start": dist.Normal(2e5, 1.0)}}, "set of fields with a prior"),
        ({"num_chains": 4}, "num_chains: 8, not 4"),
        ({"num_warmup": 500}, "num_warmup: None, not 500"),
        ({"method": xj.FFBS(num_particles=50)}, r"method: None, not FFBS\(num_particles=50\)"),
    ],
)
def test_another_call_is_refused_and_leaves_the_file(finished, change, named):
    file = finished[1]
    before = file.read_bytes()
    with pytest.raises(ValueError, match=f"had another {named}"):
        run(checkpoint=file, **change)
    assert file.read_bytes() == before


def test_so_is_another_static_field_or_law(finished, monkeypatch, tmp_path):
    level = xj.models.LocalLevel(1.0, 1.0)
    options = {"prior": {"sigma_x": dist.HalfNormal(1.0)}, "checkpoint": tmp_path / "level.xmc"}
    run(model=level, y=Y - 2e5, **options)
    with pytest.raises(ValueError, match=r"LocalLevel\.diffuse is True, not False"):
        run(model=level.replace(diffuse=True), y=Y - 2e5, **options)
    monkeypatch.setitem(globals(), "NOISE", 2.0)
    for options in ({"checkpoint": finished[1]}, {"resume": finished[0]}):
        with pytest.raises(ValueError, match=r"Level\.linear_form is not as it was in that run"):
            run(**options)


def test_resume_takes_another_key_and_start_but_no_other_number_of_chains(finished):
    run(jax.random.key(1), Level(sigma=2.0), resume=finished[0], num_paths=0)
    with pytest.raises(ValueError, match="num_chains: 8, not 4"):
        run(resume=finished[0], num_chains=4)


def test_saving_never_loses_the_draws_in_a_file(finished, tmp_path):
    posterior, file = finished[0], shutil.copy(finished[1], tmp_path)
    xj.save(file, posterior.checkpoint)
    with pytest.raises(FileExistsError, match="holds the draws"):
        xj.save(file, run(resume=posterior).checkpoint)
    with pytest.raises(ValueError, match="holds a saved fit or chains"):
        xj.fit_sampler(KEY, Level(), num_steps=4, method=xj.XMC(checkpoint=file))
    longer = run(checkpoint=file, num_samples=30)
    np.testing.assert_array_equal(
        longer.by_chain(longer.params["sigma"])[:, :20].ravel(), posterior.params["sigma"]
    )


def paths_for(posterior, model, y):
    with jax.enable_x64(posterior.params["sigma"].dtype == np.float64):  # as in a verb
        return of_posterior(KEY, posterior, None, *check_inputs(model, y)[:2], 100).states


def test_paths_serve_only_their_own_series_and_model(finished, monkeypatch):
    posterior = pickle.loads(pickle.dumps(finished[0]))
    later = Level(sigma=3.0, drift=xj.TimeVarying(np.array([0.0, 0, 0, 0, 5, 5])))
    assert paths_for(posterior, later, Y) is not None
    assert paths_for(posterior, Level(), Y + np.array([0, 0, 0, 1.9])) is None
    assert paths_for(posterior, Level(start=200_001.0), Y) is None
    assert paths_for(posterior, Level(drift=xj.TimeVarying(np.ones(4))), Y) is None
    monkeypatch.setitem(globals(), "NOISE", 2.0)
    assert paths_for(posterior, Level(), Y) is None


def test_each_member_of_a_panel_gets_its_own_paths():
    model, first = Level(drift=xj.TimeVarying(DRIFT)), pd.Series(Y, DRIFT.index[:4])
    members = [first, first + 1.5, pd.Series(Y, DRIFT.index[4:8])]
    posterior = run(model=model, y=xj.Panel(members))
    for y, own in zip(members, posterior.paths, strict=True):
        found = paths_for(posterior, model, y).reshape(100, 1, 4)
        assert (found == own.states.reshape(1, -1, 4)).all(axis=2).any(axis=1).all()


class Counts(xj.StateSpaceModel):
    sigma: float = 0.5
    exposure: float = 1.0

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, t):
        return dist.Normal(x, self.sigma)

    def observation(self, x, t):
        return dist.Poisson(self.exposure * jax.numpy.exp(x))


def test_paths_that_cannot_be_drawn_anew_are_refused_for_another_model():
    y = np.array([1.0, np.nan, 3.0])
    posterior = run(model=Counts(), y=y, method=xj.FFBS(), num_draws=16)
    with pytest.raises(ValueError, match="exposure is 2, not 1 as in the posterior"):
        xj.impute(KEY, Counts(exposure=2.0), y, posterior=posterior)

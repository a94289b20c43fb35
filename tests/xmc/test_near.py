"""The default, which fits to paths near y, against exact answers.

A fit must be within 0.06 posterior standard deviations, and as good as it claims to be.
"""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import xmcjax as xj
from benchmarks.workloads.exact import forward_backward, moments
from tests.toys import Regimes, assert_mean, without_densities
from xmcjax.methods.accuracy import distance
from xmcjax.xmc.estimators import experts

pytestmark = pytest.mark.slow

KEY, DRAWS, QUICK = jax.random.key(0), 4000, xj.XMC(effort=0.02)
Y = np.array([0.5, 3.0, np.nan, 1.0, 4.0, 0.2])
GRID = xj.Grid(num_points=600, bounds=(-12, 12))


class Folded(xj.StateSpaceModel):
    """y hardly tells the state's sign."""

    unit: float = 1.0
    origin: float = 0.0

    def initial(self):
        return dist.Normal(self.origin + 0.5 * self.unit, 2 * self.unit)

    def transition(self, x, t):
        return dist.Normal(self.origin + 0.7 * (x - self.origin), 1.2 * self.unit)

    def observation(self, x, t):
        return dist.Normal(jnp.abs(x - self.origin) / self.unit, 0.5)


class Flows(xj.StateSpaceModel):
    """Twenty individuals in two places, of which the first is counted in noise."""

    def initial(self):
        return xj.Implicit(lambda key: self.transition(jnp.array([10, 10]), 0).simulator(key))

    def transition(self, x, t):
        def simulate(key):
            there = (np.arange(20) < x[0]).astype(float)
            first = jnp.sum(jax.random.uniform(key, (20,)) < 0.1 + 0.7 * there)
            return jnp.stack([first, 20 - first])

        return xj.Implicit(simulate)

    def observation(self, x, t):
        return dist.Normal(0.25 * x[0], 1.0)


def assert_accurate(sampler, y, mean, sd):
    states = np.asarray(sampler.sample(KEY, y, num_draws=DRAWS).states, float)
    states, (mean, sd) = states.reshape(DRAWS, -1), map(np.ravel, (mean, sd))
    error = np.sqrt(np.mean(((states.mean(axis=0) - mean) / sd) ** 2))
    spread = np.sqrt(np.mean(np.log(states.std(axis=0) / sd) ** 2))
    assert max(error, spread) < 0.06
    assert error < 3 * np.hypot(sampler.report.error, DRAWS**-0.5)


def exact(model, y):
    smoothed = GRID.smoother(model, y)
    return np.asarray(smoothed.mean), np.sqrt(smoothed.cov)


@pytest.fixture(scope="module")
def folded():
    return xj.fit_sampler(KEY, Folded(), y=Y, method=QUICK)


def test_it_finds_both_modes_and_its_draws_have_a_density(folded):
    assert_accurate(folded, Y, *exact(Folded(), Y))
    paths = folded.sample(KEY, Y, num_draws=DRAWS)
    assert not paths.approximate and not folded.report.approximate
    np.testing.assert_allclose(folded.log_prob(paths.states, Y), paths.log_density, atol=5e-3)
    weighted = xj.reweight(Folded(), Y, paths)
    gap = weighted.log_likelihood - GRID.filter(Folded(), Y).log_likelihood
    assert weighted.ess > DRAWS / 2 and abs(gap) < 5 * weighted.log_likelihood_se


def test_it_is_saved_and_pickled_whole(folded, tmp_path):
    xj.save(tmp_path / "near.xmc", folded)
    wanted = folded.sample(KEY, Y, num_draws=DRAWS).states
    for again in (xj.load(tmp_path / "near.xmc"), pickle.loads(pickle.dumps(folded))):
        np.testing.assert_array_equal(again.sample(KEY, Y, num_draws=DRAWS).states, wanted)
        assert str(again.report) == str(folded.report)


def test_under_jit_another_series_gives_nan(folded):
    draw = jax.jit(lambda y: folded.sample(KEY, y, num_draws=2).states)
    assert np.isfinite(draw(Y)).all() and np.isnan(draw(Y + 1)).all()


def test_units_do_not_matter():
    model, (mean, sd) = Folded(unit=1e-6, origin=1e-3), exact(Folded(), Y)
    assert_accurate(xj.fit_sampler(KEY, model, y=Y, method=QUICK), Y, 1e-3 + 1e-6 * mean, 1e-6 * sd)


def test_a_checkpoint_gives_the_same_fit(folded, tmp_path):
    method = xj.XMC(effort=QUICK.effort, checkpoint=tmp_path / "fit")
    for _ in range(2):
        again = xj.fit_sampler(KEY, Folded(), y=Y, method=method)
        np.testing.assert_array_equal(
            again.report.validation_losses, folded.report.validation_losses
        )


def test_calibration_passes_its_own_model_and_fails_another(folded):
    assert xj.calibrate(KEY, Folded(), folded).p_value > 1e-3
    with pytest.warns(xj.ReliabilityWarning, match="not calibrated"):
        xj.calibrate(KEY, Folded(unit=0.6), folded)


def test_another_series_gets_a_warning_and_a_fit_for_any(folded):
    with pytest.warns(xj.ReliabilityWarning, match="one for any series stands in"):
        states = folded.sample(KEY, Y[[4, 5, 2, 1, 0, 3]], num_draws=DRAWS).states
    assert np.abs(states[:, 0]).mean() > 2.5 > np.abs(states[:, 1]).mean()


def test_the_path_kernel_accepts_its_proposals(folded):
    kernel = xj.mcmc.path_kernel(Folded(), Y, method=folded)
    assert kernel(KEY, kernel.init(KEY))[1].acceptance > 0.5


def test_without_densities_it_reads_none_and_says_so():
    class Misleading(Folded):
        def observation(self, x, t):
            law = super().observation(x, t)
            law.log_prob = lambda value: -(x**2)
            return law

    method = xj.XMC(effort=0.02, use_densities=False)
    sampler = xj.fit_sampler(KEY, Misleading(), y=Y, method=method)
    assert_accurate(sampler, Y, *exact(Folded(), Y))
    assert sampler.sample(KEY, Y, num_draws=DRAWS).approximate and "learned" in str(sampler.report)


def test_counts_keep_their_total_as_true_paths(tmp_path):
    counts = np.arange(21)
    kept, come = (
        stats.binom.pmf(counts, n[:, None], p) for n, p in ((counts, 0.8), (20 - counts, 0.1))
    )
    move = np.array([np.convolve(a, b)[:21] for a, b in zip(kept, come, strict=True)])
    seen = np.nan_to_num(stats.norm.logpdf(Y[:, None], 0.25 * counts))
    mean, sd = moments(forward_backward(move[10], move, seen), np.stack([counts, 20 - counts], 1))
    xj.save(tmp_path / "counts.xmc", xj.fit_sampler(KEY, Flows(), y=Y, method=QUICK))
    sampler = xj.load(tmp_path / "counts.xmc")
    assert_accurate(sampler, Y, mean, sd)
    paths = sampler.sample(KEY, Y)
    assert paths.states.dtype.kind == "i" and np.all(paths.states.sum(axis=2) == 20)
    assert paths.log_density is None and "Its draws are those paths" in sampler.report.source


def test_regimes_make_no_impossible_move():
    moves = np.array([[0.7, 0.3, 0.0], [0.0, 0.7, 0.3], [0.3, 0.0, 0.7]])
    model, levels = Regimes(moves, 1.5), np.arange(3)
    seen = np.nan_to_num(stats.norm.logpdf(Y[:, None], levels, 1.5))
    sampler = xj.fit_sampler(KEY, model, y=Y, method=QUICK)
    assert_accurate(sampler, Y, *moments(forward_backward(np.ones(3) / 3, moves, seen), levels))
    paths = sampler.sample(KEY, Y, num_draws=DRAWS)
    assert moves[paths.states[:, :-1], paths.states[:, 1:]].all()
    assert xj.reweight(model, Y, paths).ess > DRAWS / 2


def test_a_floor_holds_and_its_true_paths_can_still_be_weighed():
    class Box(Folded):
        def transition(self, x, t):
            return dist.Uniform(0.7 * x - 2, 0.7 * x + 2)

    with jax.numpy_rank_promotion("allow"):
        sampler = xj.fit_sampler(KEY, Box(), y=Y, method=QUICK)
    paths, prior = sampler.sample(KEY, Y, num_draws=DRAWS), {"origin": dist.Normal(0.0, 0.1)}
    assert np.abs(paths.states[:, 1:] - 0.7 * paths.states[:, :-1]).max() <= 2 + 1e-5
    assert xj.reweight(Box(), Y, paths).ess > DRAWS / 2
    kernel = xj.mcmc.joint_kernel(Box(), Y, prior=prior, method=sampler, num_draws=256)
    gap = kernel.init(KEY).log_likelihood - GRID.filter(Box(), Y).log_likelihood
    assert abs(gap) < 5 / 16


def test_chains_serve_where_particles_collapse():
    class Volatility(xj.StateSpaceModel):
        start: np.ndarray

        def initial(self):
            return dist.Normal(jnp.asarray(self.start), 1.0)

        def transition(self, x, t):
            return dist.Normal(0.9 * x, 0.4)

        def observation(self, x, t):
            return dist.Normal(0.0, jnp.exp(x / 2))

    y = np.repeat(Y[:, None], 16, axis=1)
    model, whole = without_densities(Volatility(np.zeros(16))), xj.XMC(blocks=False)
    sampler = xj.fit_sampler(KEY, model, y=y, method=whole)
    assert "Hamiltonian" in sampler.report.source
    assert_accurate(sampler, y, *(np.repeat(a, 16) for a in exact(Volatility(0.0), Y)))


def test_one_step_and_no_observation_in_float64(float64):
    for y in (Y[1:2], np.full(1, np.nan)):
        assert_accurate(xj.fit_sampler(KEY, Folded(), y=y, method=QUICK), y, *exact(Folded(), y))


def test_a_series_that_no_path_comes_near_is_named():
    y = np.where(np.arange(6) == 3, 500.0, Y)
    with pytest.warns(xj.ReliabilityWarning) as caught:
        xj.fit_sampler(KEY, Folded(), y=y, method=xj.XMC(effort=0.02, use_densities=False))
    assert any("step 3" in (m := str(w.message)) and "Folded.observation" in m for w in caught)


def test_chaos_without_noise_is_not_passed_off_as_sound():
    class Tent(xj.StateSpaceModel):
        def initial(self):
            return dist.Uniform(0.0, 1.0)

        def transition(self, x, t):
            return xj.Implicit(lambda key: 3.9 * x * (1 - x))

        def observation(self, x, t):
            return dist.Normal(x, 0.05)

    with pytest.warns(xj.ReliabilityWarning, match="unknown|unreliable"):
        xj.fit_sampler(KEY, Tent(), y=xj.simulate(KEY, Tent(), 60)[1][0], method=QUICK)


def test_a_poor_estimator_learns_its_error_and_warns():
    method = xj.XMC(estimator=xj.estimators.Linear(), num_paths=20_000, focus=False, effort=0.08)
    with pytest.warns(xj.ReliabilityWarning, match="Linear sampler.*plain xj.XMC"):
        sampler = xj.fit_sampler(KEY, Folded(), y=Y, method=method)
    (mean, sd), drawn = exact(Folded(), Y), sampler.sample(KEY, Y, num_draws=DRAWS).mean()
    error = np.sqrt(np.mean(((drawn - mean.ravel()) / sd.ravel()) ** 2))
    assert sampler.report.error == pytest.approx(error, abs=0.1)


def test_the_distance_discounts_sampling_noise():
    first, second = np.random.default_rng(0).normal(size=(2, 200, 3, 400))
    assert max(distance(first, second)[:2]) < 0.035  # 0.07 without the discount
    assert distance(first + 0.3, second).mean == pytest.approx(0.3, abs=0.02)
    first[17] *= 4
    assert distance(first, second).worst_step == 17


def test_the_distance_discounts_the_noise_of_a_rare_level():
    first, second = (np.random.default_rng(0).random((2, 400, 1, 2048)) < 0.02).astype(float)
    assert distance(first, second).spread < 0.015  # 0.05 under a normal law's noise


@pytest.mark.parametrize(
    "model", [Folded(), Regimes(0.1 + 0.7 * np.eye(3), 1.5)], ids=["scalar", "levels"]
)
def test_draws_in_pieces_are_those_made_at_once_and_have_their_own_density(model):
    sampler = xj.fit_sampler(KEY, model, y=Y, method=QUICK)
    for count in (700, 3000, 5001):
        paths = sampler.sample(KEY, Y, num_draws=count)
        at_once = jax.jit(lambda key, n=count: sampler.sample(key, Y, num_draws=n).states)(KEY)
        assert np.isclose(paths.states, at_once, atol=1e-3).mean() > 0.999
    np.testing.assert_allclose(sampler.log_prob(paths.states, Y), paths.log_density, atol=2e-3)


def test_the_report_holds_the_sizes_that_repeat_a_fit():
    first = xj.fit_sampler(KEY, Folded(), y=Y, method=QUICK).report
    sizes = {name: first.settings[name] for name in ("effort", "memory_budget")}
    assert f"effort=0.02, memory_budget={QUICK.memory_budget:.0f}" in str(first)
    again = xj.fit_sampler(KEY, Folded(), y=Y, method=xj.XMC(**sizes)).report
    np.testing.assert_array_equal(again.validation_losses, first.validation_losses)


def test_smooth_works_only_as_hard_as_its_draws_can_show(monkeypatch):
    fitted, fit = [], experts.fit_conditionals
    monkeypatch.setattr(
        experts, "fit_conditionals", lambda *a, **k: fitted.append(a[2].shape[2]) or fit(*a, **k)
    )
    model, (mean, sd) = without_densities(Folded()), exact(Folded(), Y)
    by_default = xj.smooth(KEY, model, Y)
    assert (by_default.method, by_default.log_density, fitted) == ("XMC", None, [])
    named = xj.smooth(KEY, model, Y, method=xj.XMC())
    assert named.log_density is not None and 4096 <= fitted[0] < 5000
    for paths in (by_default, named):
        error = np.sqrt(np.mean(((paths.mean() - mean.ravel()) / sd.ravel()) ** 2))
        assert error < 2.5 * np.hypot(paths.error, 1000**-0.5) < 0.15


def test_a_transition_on_a_curve_is_left_to_its_simulator():
    """The second element is a rough function of the first, which no density follows."""

    class Curve(Folded):
        def initial(self):
            return self.around(0.5, 2.0)

        def transition(self, x, t):
            return self.around(0.7 * x[0], 1.2)

        def observation(self, x, t):
            return super().observation(x[0], t)

        def around(self, mean, sd):
            def simulate(key):
                first = mean + sd * jax.random.normal(key)
                return jnp.stack([first, jnp.sin(5 * first)])

            return xj.Implicit(simulate)

    states = xj.fit_sampler(KEY, Curve(), y=Y, method=QUICK).sample(KEY, Y, num_draws=DRAWS).states
    np.testing.assert_allclose(states[..., 1], np.sin(5 * states[..., 0]), atol=1e-4)
    mean, sd = map(np.ravel, exact(Folded(), Y))
    assert np.sqrt(np.mean(((states[..., 0].mean(axis=0) - mean) / sd) ** 2)) < 0.06


def test_every_path_of_an_outbreak_with_an_accumulator_is_possible():
    class Outbreak(xj.StateSpaceModel):
        def initial(self):
            return xj.Implicit(lambda key: self.fall_ill(key, 10, 0))

        def transition(self, x, t):
            return xj.Implicit(lambda key: self.fall_ill(key, x[0], jnp.where(t % 2, 0, x[1])))

        def observation(self, x, t):
            return dist.Binomial(x[1], 0.7)

        def fall_ill(self, key, at_risk, cases):
            new = xj.random.binomial(key, at_risk, 0.2, dtype=int)
            return jnp.stack([at_risk - new, cases + new])

    def states(new):
        cases = np.stack([new[:, 0], new[:, :2].sum(1), new[:, 2], new[:, 2:].sum(1)], 1)
        return np.stack([10 - new.cumsum(axis=1), cases], axis=2)

    new = np.array([n for n in np.ndindex(11, 11, 11, 11) if sum(n) <= 10])
    every = states(new)
    mass = stats.binom.pmf(new, every[..., 0] + new, 0.2).prod(axis=1)
    mass *= stats.binom.pmf([2, 3], every[:, 1::2, 1], 0.7).prod(axis=1)
    drawn = xj.smooth(jax.random.key(1), Outbreak(), [np.nan, 2, np.nan, 3], num_draws=4000).states
    assert {x.tobytes() for x in np.int64(drawn)} <= {x.tobytes() for x in every[mass > 0]}
    assert_mean(drawn, np.average(every, 0, mass), 20_000)

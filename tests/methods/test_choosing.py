"""The chooser's rules, on methods that do as they are told; then its answers, against oracles."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import xmcjax as xj
from tests.compiling import compilations
from tests.toys import Walk, Y, condition
from xmcjax.core.errors import MethodFailedError, fail_check, warn
from xmcjax.core.series import check_inputs
from xmcjax.methods.attempts import Attempt
from xmcjax.methods.protocol import SMOOTH

KEY, RAN = jax.random.key(0), []


@dataclasses.dataclass(frozen=True)
class Told(xj.Method):
    """It reports this `error`, after its `action`; if `offered`, only once it is asked to."""

    label: str
    error: float | None = None
    action: object = None
    offered: bool = False
    worth_trying_above: float = 0.0

    @property
    def name(self):
        return self.label

    def draw(self, key, model, y, num_draws):
        RAN.append(self.label)
        if self.action is not None:
            self.action(f"{self.label} complains.")
        return xj.Paths(jnp.zeros((num_draws, len(y))), error=self.error)

    def attempt_draws(self, key, model, y, request):
        def finish():
            return Attempt.of(self.draw(key, model, y, request.num_draws))

        return Attempt(None, self.error, finish) if self.offered else finish()


def raising(kind):
    def action(message):
        raise kind(message)

    return action


@pytest.fixture
def choose():
    """The name of the winner among these methods, and those that ran."""
    listed = xj.METHODS[:]

    def run(*methods, num_draws=2500):  # whose target is an error of 0.01
        xj.METHODS[:], RAN[:] = methods, []
        return xj.smooth(KEY, Walk(), Y, num_draws=num_draws).method, "".join(RAN)

    yield run
    xj.METHODS[:] = listed


def test_the_first_method_whose_error_is_small_beside_the_noise_ends_the_search(choose):
    methods = Told("a", 0.02), Told("b", 0.009), Told("c", 0.0)
    assert choose(*methods) == ("b", "ab")
    assert choose(*methods, num_draws=400) == ("a", "a")
    assert choose(*methods, num_draws=10_000) == ("c", "abc")


def test_if_none_reaches_the_target_the_least_error_wins(choose):
    assert choose(Told("a", 0.1), Told("b", 0.05), Told("c"), Told("d", 0.2)) == ("b", "abcd")


def test_a_method_runs_only_if_it_can_hope_to_do_better(choose):
    costly = Told("b", 0.04, worth_trying_above=0.05)
    assert choose(Told("a", 0.03), costly) == ("a", "a")
    assert choose(Told("a", 0.06), costly) == ("b", "ab")


def test_offered_work_is_done_only_if_no_later_method_makes_it_needless(choose):
    offer = Told("a", 0.1, offered=True)
    assert choose(offer, Told("b", 0.03)) == ("b", "b")
    assert choose(offer, Told("b", 0.2)) == ("a", "ba")
    assert choose(offer, Told("b", 0.0, worth_trying_above=0.25)) == ("a", "a")


@pytest.mark.parametrize(
    "action", [fail_check, *map(raising, (MethodFailedError, xj.UnsupportedModelError))]
)
def test_a_failure_moves_on_in_silence(choose, action):
    assert choose(Told("a", 0.0, action), Told("b", 0.2)) == ("b", "ab")


def test_only_the_winners_warnings_are_given(choose):
    with pytest.warns(xj.ReliabilityWarning) as caught:
        assert choose(Told("a", 0.1, warn), Told("b", 0.0, warn)) == ("b", "ab")
        assert choose(Told("a", 0.4, fail_check), Told("b", 2.0, fail_check)) == ("a", "ab")
    caught = [warning for warning in caught if warning.category is xj.ReliabilityWarning]
    messages = [str(warning.message) for warning in caught]
    assert messages == ["b complains.", "a complains. No other method did better."]
    assert {warning.filename for warning in caught} == {__file__}


def test_a_large_error_is_a_failed_check_though_the_method_does_not_say_so(choose):
    with pytest.warns(xj.ReliabilityWarning, match="by a are off by about 0.50"):
        assert choose(Told("a", 0.5)) == ("a", "a")


def test_bad_input_stops_the_search_and_the_first_failure_is_raised_if_none_succeeds(choose):
    with pytest.raises(ValueError, match="a complains"):
        choose(Told("a", action=raising(ValueError)), Told("b", 0.0))
    with pytest.raises(ValueError, match="a complains"):
        choose(Told("a", action=raising(MethodFailedError)), Told("b", action=fail_check))


@dataclasses.dataclass(frozen=True)
class Shaky(xj.Method):
    """Standard normal draws, which all share a shift of this standard deviation."""

    shift: float

    def draw(self, key, model, y, num_draws):
        noise = np.random.default_rng(np.asarray(jax.random.key_data(key))).normal
        return xj.Paths(noise(size=(num_draws, len(y))) + self.shift * noise(size=(1, len(y))))


@pytest.mark.parametrize("shift", [0.0, 0.1])
def test_a_method_that_only_draws_has_its_error_measured_by_independent_runs(choose, shift):
    choose(Shaky(shift))
    paths = xj.smooth(KEY, Slow(), np.zeros(400), num_draws=4096)
    assert paths.error == pytest.approx(shift / 2, abs=0.008)  # four runs halve it
    assert paths.group_size == 1024


def test_the_nile_is_smoothed_exactly_and_as_cheaply_as_by_name():
    model, flow = xj.models.LocalLevel(38.3, 122.9, diffuse=True), xj.datasets.nile()
    named = xj.smooth(KEY, model, flow, method=xj.Kalman())
    with compilations() as compiled:
        paths = xj.smooth(KEY, model, flow)
    assert (paths.method, paths.error, compiled) == ("Kalman", 0.0, [])
    np.testing.assert_array_equal(paths.states, named.states)
    traced = jax.jit(lambda y: xj.smooth(KEY, model, y))(flow.to_numpy(float))
    np.testing.assert_allclose(traced.states, named.states, rtol=1e-3)  # the tails of the noise


def test_under_jit_an_error_that_cannot_be_measured_is_refused():
    with pytest.raises(TypeError, match="cannot measure the error"):
        jax.jit(lambda y: xj.smooth(KEY, Walk(), y))(Y)


def assert_moments(draws, mean, sd, error=0.0):
    """Within four standard errors, which include the method's own."""
    z = (np.asarray(draws, float) - mean) / sd
    limit = 4 * np.hypot(error, len(z) ** -0.5)
    assert np.abs(z.mean(axis=0)).max() < limit and np.abs(z.std(axis=0) - 1).max() < limit


class Trend(xj.StateSpaceModel):
    def initial(self):
        return dist.Normal(jnp.zeros(2), 1000.0)

    def transition(self, x, t):
        return dist.Normal(jnp.array([x[0] + x[1], x[1]]), jnp.array([0.5, 0.1]))

    def observation(self, x, t):
        return dist.Normal(x[0], 1.0)


@pytest.mark.slow
def test_a_trend_under_a_vague_start_is_forecast_exactly():
    y = 100 + 2 * np.arange(40) + np.random.default_rng(0).normal(size=40)
    form = [[1, 1], [0, 1]], np.diag([0.25, 0.01]), [[1, 0]], 1.0
    exact = xj.kalman_forecast(xj.LinearGaussian(np.zeros(2), 1e6 * np.eye(2), *form), y, horizon=1)
    ahead, law = xj.forecast(KEY, Trend(), y, horizon=1), exact.observations
    assert ahead.method == "SPDK"
    assert_moments(ahead.observations, law.mean[0, 0], law.cov[0, 0, 0] ** 0.5)


class Slow(Walk):
    def transition(self, x, t):
        return dist.Normal(x, 0.02)


@pytest.mark.slow
def test_a_shift_that_particles_cannot_follow_is_forecast_exactly():
    y = 3.0 * (np.arange(100) >= 50) + np.random.default_rng(0).normal(size=100)
    states = np.tri(101) * np.append(1.0, np.full(100, 0.02))
    rows = np.hstack([states, np.zeros((101, 101))]), np.hstack([states, np.eye(101)])
    mean, cov = condition(*rows, np.append(y, np.nan))
    assert_moments(xj.forecast(KEY, Slow(), y, horizon=1).states, mean[-1], cov[-1, -1] ** 0.5)


class Pair(xj.StateSpaceModel):
    """Two independent states of one step, so that no grid takes them."""

    def initial(self):
        return dist.Normal(jnp.array([0.5, 0.0]), jnp.array([3.0, 1.0]))

    def transition(self, x, t):
        return dist.Normal(x, 1.0)


class Counted(Pair):
    def observation(self, x, t):
        return dist.Poisson(jnp.exp(x))


class Squared(Pair):
    def observation(self, x, t):
        return dist.Normal(x**2, 1.0)


def by_quadrature(model, y):
    grid = np.linspace(-20, 10, 6001)[:, None] * np.ones((1, 2))
    logs = jax.vmap(lambda x: model.initial().log_prob(x) + model.observation(x, 0).log_prob(y))(
        grid
    )
    weights = special.softmax(np.asarray(logs, float), axis=0)
    mean = np.sum(weights * grid, axis=0)
    return mean, np.sum(weights * (grid - mean) ** 2, axis=0) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "y", "name"), [(Counted(), [2.0, 3.0], "SPDK"), (Squared(), [9.0, 1.0], "FFBS")]
)
def test_spdk_smooths_only_where_there_is_one_mode_and_its_draws_have_equal_weights(model, y, name):
    paths = xj.smooth(KEY, model, [y], num_draws=2000)
    assert (paths.method, paths.log_weights) == (name, None) and paths.error < 0.03
    assert_moments(paths.states[:, 0], *by_quadrature(model, np.array(y)), paths.error)


@pytest.mark.slow
def test_one_weighted_draw_follows_the_exact_law():
    def draw(key):
        return xj.smooth(key, Counted(), [[0.0, 0.0]], num_draws=1, method=xj.SPDK()).mean()[0]

    mean, sd = by_quadrature(Counted(), np.zeros(2))
    drawn = jax.vmap(draw)(jax.random.split(KEY, 500))
    assert np.abs((np.mean(np.asarray(drawn), axis=0) - mean) / sd).max() < 4 / 500**0.5


class Mirrored(xj.StateSpaceModel):
    """Under so vague a start, neither the prior's draws nor a first grid come near both modes."""

    mean: jax.Array

    def initial(self):
        return dist.Normal(jnp.asarray(self.mean), 1000.0)

    def transition(self, x, t):
        return dist.Normal(x, 0.05)

    def observation(self, x, t):
        return dist.Normal((x - 300) ** 2, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "mean"), [(xj.Grid(), 500.0), (xj.SPDK(), [500.0, -300.0])])
def test_a_method_that_could_miss_a_mode_under_a_vague_start_is_passed_over(method, mean):
    model, y, _ = check_inputs(Mirrored(mean), np.full((3, *np.shape(mean)), 9.0))
    with pytest.raises(xj.UnsupportedModelError, match=r"every mode|several modes"):
        method.as_default(SMOOTH, model, [y])


@pytest.mark.slow
def test_a_default_forecast_runs_under_vmap_over_its_key():
    def last(key):
        return xj.forecast(key, Slow(), Y, horizon=1, num_draws=1).states[0, 0]

    assert_moments(jax.vmap(last)(jax.random.split(KEY, 100)), 1.5, 0.5)


@pytest.mark.slow
def test_residuals_by_particles_that_collapse_are_not_replaced_by_coarser_ones():
    with pytest.warns(xj.ReliabilityWarning) as caught:
        assert xj.residuals(KEY, Squared(), [[9.0, 100.0]]).method == "FFBS"
    assert any("weights have collapsed" in str(warning.message) for warning in caught)


class Large(Slow):
    def initial(self):
        return dist.Poisson(1e4)

    def transition(self, x, t):
        return self.initial()

    def observation(self, x, t):
        return dist.Normal(x, 30.0)


@pytest.mark.slow
def test_one_step_at_which_the_particles_collapse_fails_their_check(monkeypatch):
    monkeypatch.setattr("xmcjax.methods.choosing.METHODS", ["FFBS"])
    with pytest.warns(xj.ReliabilityWarning, match="collapsed at step 7"):
        xj.smooth(KEY, Large(), np.where(np.arange(200) == 7, 11_000.0, 1e4))


class Positive(xj.StateSpaceModel):
    def initial(self):
        return dist.Gamma(8.0, 1.0)

    def transition(self, x, t):
        return self.initial()

    def observation(self, x, t):
        return dist.Poisson(x)


@pytest.mark.slow
def test_a_default_grid_gives_continuous_draws():
    paths = xj.smooth(KEY, Positive(), [3.0, 12.0], num_draws=4000)
    assert paths.method == "Grid" and len(np.unique(paths.states)) > 7900
    for drawn, count in zip(np.asarray(paths.states).T, (3, 12), strict=True):
        assert stats.kstest(drawn, stats.gamma(8 + count, scale=0.5).cdf).pvalue > 1e-3


class Arrivals(xj.StateSpaceModel):
    def initial(self):
        return xj.Implicit(lambda key: jax.random.randint(key, (), 0, 1000))

    def transition(self, x, t):
        return xj.Implicit(lambda key: x + jax.random.randint(key, (), 0, 2))

    def observation(self, x, t):
        return dist.Normal(x, 0.1)


@pytest.mark.parametrize(
    "run",
    [
        lambda: xj.smooth(KEY, Arrivals(), [5, 5], method=xj.Grid()),
        lambda: xj.smooth(KEY, Arrivals(), [5, 5], method=xj.FFBS(num_particles=100)),
        lambda: xj.particle_filter(KEY, Arrivals(), [5, 5], num_particles=100),
    ],
)
def test_advice_names_only_methods_that_take_the_model(run):
    with pytest.raises((xj.UnsupportedModelError, xj.ReliabilityWarning)) as caught:
        run()
    advice = str(caught.value).partition("Other methods take this model")[2]
    named = set(re.findall(r"xj\.(\w+)\(\)", str(caught.value)))
    assert "xj.XMC()" in advice and named <= {"FFBS", "Ensemble", "XMC"}

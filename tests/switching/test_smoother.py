import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import xmcjax as xj
from tests.switching.enumeration import enumerate_regimes, random_model, sample, three_regime_case
from xmcjax.methods.switching import merge

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
FIELDS = ("regime_probs", "mean", "cov", "pair_probs", "pair_mean", "pair_cov")
FOUR = [("two_filter", True), ("two_filter", False), ("ffbs", True), ("ffbs", False)]
FIVE = [*FOUR, ("ffbs", "mcmc")]


@pytest.fixture(scope="module")
def three_regimes():
    return three_regime_case()


@pytest.fixture(scope="module")
def two_regimes():
    model = random_model(2, 2, 1, 1)
    y = sample(model, [0, 0, 1, 1, 1, 0, 1, 1, 0, 0])
    return model, y, enumerate_regimes(model, y)


def repeat(count, model, y, **options):
    keys = jax.random.split(KEY, count)
    runs = [xj.switching_smoother(key, model, y, **options) for key in keys]
    return {field: np.stack([getattr(run, field) for run in runs]) for field in FIELDS}


@pytest.mark.parametrize(("backward", "rejuvenate"), FIVE)
def test_with_room_for_every_history_only_the_backward_draws_err(
    three_regimes, backward, rejuvenate
):
    model, y, exact = three_regimes
    options = {"backward": backward, "rejuvenate": rejuvenate, "num_backward": 1401}
    count = 1 if backward == "two_filter" else 30
    runs = repeat(count, model, y, num_particles=64, **options)
    assert len(exact.sequences) <= 64
    assert merge._CPU_BLOCK < 64 * 3 * 1401  # so the paths go in padded blocks
    for field, values in runs.items():
        bound = 5 * values.std(axis=0) / np.sqrt(count) + 2e-5
        close = np.abs(values.mean(axis=0) - getattr(exact, field)) <= bound
        if rejuvenate == "mcmc" and field in ("pair_mean", "pair_cov"):
            close = close[exact.regime_probs[1:] > 0.02]  # a rarer regime may get no path at all
        assert close.all(), field
    assert np.all(runs["pair_probs"][:, exact.pair_probs == 0] == 0)


@pytest.mark.parametrize(("backward", "rejuvenate"), FOUR)
def test_errors_fall_at_the_monte_carlo_rate(two_regimes, backward, rejuvenate):
    model, y, exact = two_regimes
    few, many = (
        repeat(40, model, y, num_particles=n, backward=backward, rejuvenate=rejuvenate)
        for n in (8, 200)
    )
    for field in FIELDS:
        coarse, fine = (np.mean((r[field] - getattr(exact, field)) ** 2) for r in (few, many))
        assert fine < 2 * coarse * 8 / 200, field  # 40 runs know each mean square to 25%


def test_the_papers_backward_resampling_is_consistent(two_regimes):
    model, y, exact = two_regimes
    options = {"rejuvenate": False, "backward_selection": "multinomial"}
    probs = repeat(40, model, y, num_particles=200, **options)["regime_probs"]
    # Earlier rounds of resampling are allowed to double the binomial variance.
    variance = 2 * exact.regime_probs.prod(axis=1, keepdims=True) / (200 * 40)
    assert np.all(np.abs(probs.mean(0) - exact.regime_probs) < 5 * np.sqrt(variance))


@pytest.mark.parametrize("backward", ["two_filter", "ffbs"])
def test_rejuvenation_weighs_a_regime_that_no_particle_holds(two_regimes, backward):
    model, y, _ = two_regimes
    # Without data, the ten histories with one rare regime weigh the same, and only seven fit.
    rare, y = np.array([1 - 1e-4, 1e-4]), np.full_like(y, np.nan)
    model = model.replace(initial_probs=rare, regime_transition=np.stack([rare, rare]))
    plain, fresh = (
        repeat(10, model, y, num_particles=8, backward=backward, rejuvenate=r)["regime_probs"][
            ..., 1
        ]
        for r in (False, True)
    )
    assert (plain == 0).any()
    np.testing.assert_allclose(fresh, 1e-4, rtol=0.01)


@pytest.mark.parametrize(("backward", "rejuvenate"), FOUR)
@pytest.mark.quick
def test_one_regime_is_the_kalman_smoother(backward, rejuvenate):
    model = random_model(3, 1, 1, 2)
    y = sample(model, [0] * 40)
    switching = ("transition_", "observation_")
    fields = {name: value[0] for name, value in vars(model).items() if name.startswith(switching)}
    linear = xj.LinearGaussian(model.initial_mean, model.initial_cov, **fields)
    exact = xj.kalman_smoother(linear, y)
    found = xj.switching_smoother(
        KEY, model, y, num_particles=1, backward=backward, rejuvenate=rejuvenate
    )
    for field in ("mean", "cov", "log_likelihood"):
        np.testing.assert_allclose(getattr(found, field), getattr(exact, field), 1e-5, 1e-5)
    np.testing.assert_allclose(found.regime_probs, 1, rtol=1e-6)


def test_singular_state_noise():
    noise = np.array([[[1.0, 2], [2, 4]], [[0, 0], [0, 1]], [[0, 0], [0, 0]]])
    model, y, exact = three_regime_case(transition_cov=noise)
    found = xj.switching_smoother(KEY, model, y, num_particles=64, num_backward=1401)
    for field in (*FIELDS, "log_likelihood"):
        np.testing.assert_allclose(getattr(found, field), getattr(exact, field), atol=2e-5)
    np.testing.assert_allclose(found.regime_mean[1:], exact.pair_mean[..., 2:], atol=2e-5)
    np.testing.assert_allclose(found.regime_cov[1:], exact.pair_cov[..., 2:, 2:], atol=2e-5)


def test_new_values_do_not_recompile(two_regimes):
    model, y, _ = two_regimes
    xj.switching_smoother(KEY, model, y, num_particles=8)
    with jax.no_tracing():
        for scale in (2, 3.5):
            other = model.replace(transition_cov=np.full((2, 1, 1), scale))
            xj.switching_smoother(KEY, other, y * scale, num_particles=8)


def test_it_composes_with_jit_and_vmap(two_regimes):
    model, y, _ = two_regimes

    def smooth(model, y):
        return xj.switching_smoother(KEY, model, y, num_particles=8).regime_probs

    batch = jax.jit(jax.vmap(smooth, (None, 0)))(model, jnp.stack([y, -y]))
    np.testing.assert_allclose(batch[1], smooth(model, -y), atol=1e-5)


def test_frames_and_plots_carry_the_index(two_regimes):
    model, y, _ = two_regimes
    series = pd.Series(y[:, 0], pd.date_range("2020-01-01", periods=10), name="growth")
    result = xj.switching_smoother(KEY, model, series, num_particles=8)
    frame = result.to_frame()
    assert list(frame) == ["mean", "sd", "regime 0", "regime 1"]
    assert frame.index.equals(series.index)
    np.testing.assert_allclose(frame["sd"] ** 2, result.cov[:, 0, 0], rtol=1e-5)
    above, below = result.plot(regime_names=["calm", "wild"])
    assert above.get_ylabel() == "growth"
    np.testing.assert_allclose(above.lines[0].get_ydata(), series)
    assert [text.get_text() for text in below.get_legend().texts] == ["calm", "wild"]
    with pytest.raises(ValueError, match="one row for each of 10 steps"):
        result.plot(data=np.zeros(3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backward": "kim"}, "backward must be one of 'two_filter', 'ffbs'"),
        ({"selection": "best"}, "selection must be one of 'kl', 'chi2', 'multinomial'"),
        ({"rejuvenate": "mcmc"}, 'Pass backward="ffbs"'),
        ({"num_backward": 0}, "num_backward must be at least 1"),
    ],
)
def test_bad_options_are_named(two_regimes, options, message):
    with pytest.raises(ValueError, match=message):
        xj.switching_smoother(KEY, *two_regimes[:2], **options)


def test_it_refuses_what_it_cannot_serve(two_regimes):
    model, y, _ = two_regimes
    with pytest.raises(xj.UnsupportedModelError, match="LocalLevel has no regimes"):
        xj.switching_smoother(KEY, xj.models.LocalLevel(1, 1), y)
    with pytest.raises(xj.UnsupportedModelError, match=r"observation_cov\[1\] is singular"):
        xj.switching_smoother(KEY, model.replace(observation_cov=[1, 0]), y)
    with jax.enable_x64(True), pytest.raises(ValueError, match="overflowed float64 at step 4"):
        xj.switching_smoother(KEY, model, np.where(np.arange(10) == 4, 1e200, 0), num_particles=8)

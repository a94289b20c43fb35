"""The ensemble against exact answers. Most tests share one model's shapes, and so its programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import xmcjax as xj
from tests.toys import condition
from xmcjax.core.series import check_inputs
from xmcjax.methods.ensemble import linear
from xmcjax.methods.ensemble.limits import Limits
from xmcjax.methods.ensemble.method import draw_paths
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.noise import normal

pytestmark = pytest.mark.slow

KEY, STEPS, REPEATS, DRAWS = jax.random.key(0), 10, 16, 500
MEMBERS = 1000
UNTUNED = {"num_members": MEMBERS, "inflation": 1.0, "localisation": False}
METHODS = {
    "linear": xj.Ensemble(**UNTUNED, linear=True, iterations=1),
    "local": xj.Ensemble(**UNTUNED, linear=False),
    "iterated": xj.Ensemble(**UNTUNED, iterations=4),
}


class Linear(xj.StateSpaceModel):
    """Linear and normal unless its first move has a `bend`. Noises are given by their roots."""

    start: jax.Array
    move: jax.Array
    kick: jax.Array
    see: jax.Array
    noise: jax.Array
    bend: float = 0.0

    def initial(self):
        return around(0.0, self.start)

    def transition(self, x, t):
        return around(self.move @ x + self.bend * (t == 0) * x**3, self.kick)

    def observation(self, x, t):
        return around(self.see @ x, self.noise)


def around(mean, root):
    return xj.Implicit(lambda key: mean + root @ normal(key, (len(root),)))


def conditioned(model, y):
    """The exact mean `(T, d)` and covariance `(T, d, T, d)` of the path."""
    size, white = len(model.start), np.eye(2 * y.size).reshape(2, *y.shape, -1)
    states = [model.start @ white[0, 0]]
    for kick in white[0, 1:]:
        states.append(model.move @ states[-1] + model.kick @ kick)
    seen = model.see @ np.array(states) + model.noise @ white[1]
    mean, cov = condition(np.concatenate(states), np.concatenate(seen), y.ravel())
    return mean.reshape(-1, size), cov.reshape(len(y), size, len(y), size)


def filtered(model, y):
    each = [conditioned(model, y[: t + 1]) for t in range(len(y))]
    return np.array([m[-1] for m, _ in each]), np.array([c[-1, :, -1] for _, c in each])


def assert_near(repeats, exact, unit, slack):
    """Independent runs average to within five standard errors and a `slack` for their bias."""
    errors = (np.array(repeats, float) - exact) / unit
    standard_error = errors.std(axis=0, ddof=1) / len(errors) ** 0.5
    assert standard_error.max() < 0.15  # or the test could not fail
    np.testing.assert_array_less(np.abs(errors.mean(axis=0)), 5 * standard_error + slack)


def smooth(method, model, y, key=KEY):
    return np.asarray(xj.smooth(key, model, y, method=method, num_draws=DRAWS).states)


EYE = np.eye(2)
PLAIN = Linear(EYE, np.array([[0.9, 0.3], [-0.2, 0.8]]), 0.5 * EYE, np.tril(np.ones((2, 2))), EYE)
Y = np.random.default_rng(0).normal(size=(STEPS, 2))
GAPS = Y.copy()
GAPS[0, 0] = GAPS[3:6] = GAPS[8, 1] = GAPS[-1] = np.nan
CASES = {
    "plain": (PLAIN, Y),
    "missing cells": (PLAIN, GAPS),
    "no process noise": (PLAIN.replace(kick=0 * EYE, noise=3 * EYE), Y),
    "dependent noise": (PLAIN.replace(noise=np.array([[1.0, 0.0], [0.8, 0.6]])), GAPS),
    "tiny unit": (PLAIN.replace(start=1e-4 * EYE, kick=5e-5 * EYE, noise=1e-4 * EYE), 1e-4 * Y),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", METHODS)
def test_the_filter_and_the_paths_are_those_of_kalman(name, case):
    (model, y), method = CASES[case], METHODS[name]
    keys, others = jax.random.split(KEY, (2, REPEATS))
    slack = 0.06 if name == "local" else 0.01  # its features are not linear in y

    mean, cov = filtered(model, y)
    sd = np.sqrt(np.einsum("tii->ti", cov))
    given = check_inputs(model, y)[:2]
    runs = [method.run(key, *given) for key in keys]
    assert_near([run.mean for run in runs], mean, sd, slack)
    assert_near([run.cov for run in runs], cov, sd[:, :, None] * sd[:, None], slack)

    mean, cov = conditioned(model, y)
    sd = np.sqrt(np.einsum("titi->ti", cov))
    z = np.array(
        [draw_paths(k, run, DRAWS, name == "local") for k, run in zip(others, runs, strict=True)]
    )
    z = (np.moveaxis(z, -1, 1) - mean) / sd
    assert_near(z.mean(axis=1), 0.0, 1.0, slack)
    assert_near((z**2).mean(axis=1), 1.0, 1.0, slack)
    lagged = np.einsum("titi->ti", cov[1:, :, :-1]) / (sd[1:] * sd[:-1])
    assert_near((z[:, :, 1:] * z[:, :, :-1]).mean(axis=1), lagged, 1.0, slack)


@pytest.mark.parametrize("name", METHODS)
def test_a_series_with_nothing_observed_gives_the_prior(name):
    _, cov = conditioned(PLAIN, np.nan * Y)
    z = smooth(METHODS[name], PLAIN, np.nan * Y) / np.einsum("titi->ti", cov) ** 0.5
    error = (1 / DRAWS + 3 / MEMBERS) ** 0.5
    assert np.abs(z.mean(axis=0)).max() < 5 * error
    assert np.abs(z.std(axis=0) - 1).max() < 5 * error / 2**0.5


def test_iterations_follow_a_bent_transition():
    # x[1] = x[0] + 0.3 x[0]³ is seen sharply, so x[0] is near 1.5, where the slope is 3.
    model = Linear(EYE, EYE, 0 * EYE, EYE, 0.05 * EYE, bend=0.3)
    y = np.full((STEPS, 2), np.nan)
    y[1] = 1.5 + 0.3 * 1.5**3
    once, often = (smooth(METHODS[name], model, y)[:, 0] for name in ("linear", "iterated"))
    assert np.abs(once.mean() - 1.5) > 0.2
    assert np.abs(often.mean() - 1.5) < 0.02


def test_inflation_widens_each_forecast():
    still = PLAIN.replace(move=EYE, kick=0 * EYE)
    method = xj.Ensemble(num_members=MEMBERS, linear=True, inflation=1.1)
    cov = method.run(KEY, *check_inputs(still, np.nan * Y)[:2]).cov[:, 0, 0]
    np.testing.assert_allclose(cov[1:] / cov[:-1], 1.21, rtol=1e-4)


@pytest.mark.parametrize("shape", [(3, 50), (12, 5)])
def test_a_rotation_keeps_the_mean_and_the_covariance(shape):
    x = np.random.default_rng(0).exponential(size=shape).astype(np.float32)
    turned = np.asarray(jax.jit(full_precision(linear.rotate))(KEY, x))
    np.testing.assert_allclose(turned.mean(axis=1), x.mean(axis=1), atol=1e-5)
    np.testing.assert_allclose(np.cov(turned), np.cov(x), atol=1e-5)
    assert np.abs(turned - x).mean() > 0.3


@pytest.mark.quick
def test_localisation_serves_fewer_members_than_elements():
    size, members, eye = 30, 20, np.eye(30)
    model = Linear(eye, 0.9 * eye, 0.5 * eye, eye, eye)
    y = pd.DataFrame(1.3 * np.random.default_rng(0).normal(size=(4, size)), index=list("abcd"))
    mean, cov = filtered(model, y.to_numpy())
    variance = np.einsum("tii->ti", cov)

    def scores(tapers):
        given = {"num_members": members, "localisation": tapers, "inflation": 1.0}
        result = xj.ensemble_filter(KEY, model, y, **given)
        assert result.to_frame().index.equals(y.index)
        ratio = np.mean(np.einsum("tii->ti", result.cov) / variance)
        return np.sqrt(np.mean((result.mean - mean) ** 2 / variance)), ratio

    # A forecast's mean, and through its variance the gain, each err by about 1/√members.
    error, ratio = scores(eye)
    assert error < 2.2 / members**0.5
    assert 0.85 < ratio < 1.1
    error, ratio = scores(np.ones((size, size)))
    assert error > 3 / members**0.5
    assert ratio < 0.75


def test_too_few_members_for_the_backward_pass_warn_unless_there_is_no_noise():
    method, quiet = xj.Ensemble(num_members=3), PLAIN.replace(kick=0 * EYE)
    with pytest.warns(xj.ReliabilityWarning, match="3 members are too few"):
        smooth(method, PLAIN, np.nan * Y[:2])
    assert np.isfinite(smooth(method, quiet, np.nan * Y[:2])).all()


def test_the_filter_runs_under_jit_and_vmap():
    def mean(key, y, inflation):
        return xj.ensemble_filter(key, PLAIN, y, num_members=300, inflation=inflation).mean

    series = np.stack([Y[:3], GAPS[2:5]])
    means = jax.jit(jax.vmap(mean))(jax.random.split(KEY), series, jnp.ones(2))
    for found, y in zip(means, series, strict=True):
        exact, cov = filtered(PLAIN, y)
        assert np.all(np.abs(found - exact) < 5 * np.sqrt(np.einsum("tii->ti", cov) * 3 / 300))


class Stock(xj.StateSpaceModel):
    """A count, and a share that is often near 0."""

    def initial(self):
        return self.near(jnp.array([200.0, 0.05]))

    def transition(self, x, t):
        return self.near(x)

    def observation(self, x, t):
        return around(x, jnp.diag(jnp.array([10.0, 0.05])))

    def near(self, x):
        def draw(key):
            z = normal(key, (2,))
            odds = x[1] / (1 - x[1]) * jnp.exp(z[1])  # not a number outside the bounds
            return jnp.stack([jnp.round(x[0] + 10 * z[0]), jnp.sqrt(odds / (1 + odds)) ** 2])

        return xj.Implicit(draw)


def test_members_and_paths_stay_whole_and_in_bounds():
    y = np.array([[210.0, -0.05], [225.0, -0.03], [215.0, 0.0], [230.0, 0.1]])
    paths = smooth(METHODS["local"], Stock(), y)
    run = METHODS["local"].run(KEY, *check_inputs(Stock(), y)[:2])
    assert run.signs.lost.max() < 1e-6
    np.testing.assert_array_equal(paths[..., 0], paths[..., 0].round())
    assert paths[..., 1].min() >= 0
    assert paths[..., 1].max() <= 1
    walk = Linear(*(np.array([[value]]) for value in (10.0, 1.0, 10.0, 1.0, 10.0)))
    mean, cov = conditioned(walk, y[:, :1] - 200)
    errors = (paths[..., 0].mean(axis=0) - 200 - mean[:, 0]) / np.einsum("titi->t", cov) ** 0.5
    assert (
        np.abs(errors).max() < 5 * (4 * 5 / MEMBERS) ** 0.5
    )  # a fifth of the members stay effective


def test_a_shortened_shift_keeps_a_total():
    first = np.random.default_rng(0).uniform(size=100).astype(np.float32)
    x, shifts = np.stack([first, 1 - first]), np.repeat([[-0.5], [0.5]], 100, axis=1)
    moved = jax.jit(lambda x: Limits.of(x).shift(KEY, x, jnp.asarray(shifts)))(x)
    assert np.all((moved > 0) & (moved < 1))
    np.testing.assert_allclose(moved.sum(axis=0), 1.0, atol=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_a_collapsed_ensemble_warns(name):
    # The model holds the state still, but y swings by four sds of its noise.
    still = Linear(0.01 * EYE, EYE, 0 * EYE, EYE, EYE)
    with pytest.warns(xj.ReliabilityWarning, match="lost track of y by step 5"):
        smooth(METHODS[name], still, 4 * np.sign(Y))


@pytest.mark.parametrize("name", METHODS)
def test_an_unreachable_value_is_named(name):
    y = Y.copy()
    y[-1, 1] = 100.0
    with pytest.warns(xj.ReliabilityWarning, match=r"9, column 1 of y is outside what Linear"):
        smooth(METHODS[name], PLAIN, y)


@pytest.mark.parametrize("name", METHODS)
def test_an_exploding_model_is_an_error(name):
    with pytest.raises(ValueError, match="Linear simulates NaN or infinite values"):
        smooth(METHODS[name], PLAIN.replace(move=1e30 * EYE), np.nan * Y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_members": 2}, "num_members must be at least 3"),
        ({"num_members": 10.5}, "num_members must be a whole number"),
        ({"inflation": 0.9}, "inflation must be at least 1"),
        ({"inflation": np.nan}, "inflation must be at least 1"),
        ({"iterations": 0}, "iterations must be at least 1"),
        ({"iterations": 2, "linear": False}, "iterations repeat the linear update"),
        ({"localisation": np.ones(2)}, "matrix of tapers"),
        ({"localisation": 2 * EYE}, "matrix of tapers"),
        ({"localisation": EYE, "linear": False}, "tapers the linear update"),
        ({"localisation": np.ones((3, 2))}, "the state has 2 elements"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xj.ensemble_filter(KEY, PLAIN, Y, **options)

"""The Kalman, SPDK, particle, grid and switching programs are ready for an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xmcjax as xj
from tests.lowering import assert_lowers, assert_stays_on_device, needs_cpu, off_cpu
from tests.switching.enumeration import three_regime_case

KEY = jax.random.key(0)
Y = np.array([1, 0, np.nan, 2, 1], np.float32)
PANEL = np.column_stack([Y, Y[::-1] / 2, np.roll(Y, 1)])
LEVEL = xj.models.LocalLevel(1.0, 1.0, initial_var=1.0)
# Four states, since products over fewer are written out on a CPU.
LINEAR = xj.LinearGaussian(0, np.eye(4), np.eye(4) / 2, np.eye(4), np.eye(3, 4), np.eye(3))
FACTOR = xj.models.DynamicFactor(np.eye(3, 2) + 0.5, np.eye(2) / 2, np.eye(2), 0.5, 1.0)
COUNTS = xj.models.StructuralPoisson(level_sd=0.1, period=3, initial_var=1.0)
REGIMES = three_regime_case()[:2]


class Mixing(xj.StateSpaceModel):
    """Its own products do not ask for full precision; the methods must do so for it."""

    loadings: np.ndarray

    def initial(self):
        return LEVEL.initial()

    def transition(self, x, t):
        return LEVEL.transition(self.loadings @ jnp.stack([x, x]), t)

    def observation(self, x, t):
        return LEVEL.observation(self.loadings @ jnp.stack([x, jnp.sin(x)]), t)


MIXING = Mixing(np.array([0.5, 0.25]))


def draws(method, num_draws=8):
    return lambda key, model, y: xj.smooth(key, model, y, num_draws=num_draws, method=method)


def score(method):
    return lambda key, model, y: jax.grad(lambda m: method.log_likelihood(key, m, y))(model)


def keyless(function, **options):
    return lambda key, model, y: function(model, y, **options)


def keyed(function, **options):
    return lambda key, model, y: function(key, model, y, num_particles=8, **options)


def particle_score(key, model, y):
    return jax.grad(lambda m: keyed(xj.particle_filter)(key, m, y).log_likelihood)(model)


HOT = {
    "Kalman filter": (keyless(xj.kalman_filter), LINEAR, PANEL),
    "Kalman smoother": (keyless(xj.kalman_smoother), LINEAR, PANEL),
    "Kalman draws": (draws(xj.Kalman()), LINEAR, PANEL),
    "SPDK": (draws(xj.SPDK()), COUNTS, Y),
    "particle filter": (keyed(xj.particle_filter), MIXING, Y),
    "FFBS": (draws(xj.FFBS(num_particles=8)), LINEAR, PANEL),
    "switching smoother": (keyed(xj.switching_smoother), *REGIMES),
}
VARIANTS = {
    "parallel Kalman smoother": (keyless(xj.kalman_smoother, parallel=True), LINEAR, PANEL),
    "Kalman score": (score(xj.Kalman()), LEVEL, Y),
    "factor draws": (lambda key, model, _: draws(xj.Kalman())(key, model, PANEL), FACTOR, PANEL),
    "SPDK score": (score(xj.SPDK(likelihood_draws=4)), MIXING, Y),
    "particle score": (particle_score, MIXING, Y),
    "twisted likelihood": (xj.Twisted(num_particles=8).log_likelihood, MIXING, Y),
    "auxiliary filter": (keyed(xj.particle_filter, kind="auxiliary"), LINEAR, PANEL),
    "exact FFBS": (draws(xj.FFBS(num_particles=8, backward="exact")), MIXING, Y),
    "marginal smoother": (xj.FFBS(num_particles=8).smoother, MIXING, Y),
    "grid": (draws(xj.Grid(num_points=16, bounds=(-5, 5))), MIXING, Y),
    "regime draws": (draws(xj.RaoBlackwell(num_particles=8)), *REGIMES),
}
ALL = HOT | VARIANTS


def in_float32(*inputs):
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), inputs)


@pytest.mark.parametrize(
    "name", [*HOT, *(pytest.param(name, marks=pytest.mark.slow) for name in VARIANTS)]
)
def test_it_lowers(name):
    function, *inputs = ALL[name]
    assert_lowers(function, KEY, *in_float32(*inputs))


@pytest.mark.slow
@pytest.mark.parametrize("name", HOT)
def test_the_wide_program_makes_no_transfer_and_agrees_with_the_cpu_one(name):
    function, *inputs = HOT[name]
    expected = assert_stays_on_device(function, KEY, *in_float32(*inputs))
    with off_cpu():
        found = assert_stays_on_device(function, KEY, *in_float32(*inputs))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-3)


@needs_cpu
def test_an_accelerator_gets_all_draws_in_one_block():
    def loops(num_draws):
        program = jax.make_jaxpr(draws(xj.Kalman(), num_draws))(KEY, LEVEL, Y)
        return str(program).count(" scan[")

    assert loops(10**5) > loops(8)
    with off_cpu():
        assert loops(10**5) == loops(8)


def test_the_check_can_fail():
    x = np.eye(2, dtype=np.float32)
    with pytest.raises(AssertionError, match="reduced precision"):
        assert_lowers(lambda x: x @ x, x)
    with pytest.raises((ValueError, NotImplementedError), match=r"callback|lowering platform"):
        assert_lowers(
            lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((2, 2), x.dtype), x), x
        )
    with jax.enable_x64(True), pytest.raises(AssertionError, match="float64"):
        assert_lowers(jnp.sin, np.eye(2))
    with pytest.raises(jax.errors.TracerArrayConversionError):
        assert_stays_on_device(np.asarray, x)
    with pytest.raises(AssertionError, match="calls the host"):
        assert_stays_on_device(lambda x: jax.pure_callback(np.sin, x, x), x)

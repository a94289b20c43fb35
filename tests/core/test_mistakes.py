"""Mistakes in a model, and numbers that float32 cannot hold, are named."""

import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from tests.toys import MEAN, Y

KEY, RNG, TABLE = jax.random.key(0), np.random.default_rng(0), np.ones(9)


def model_with(**laws):
    plain = {
        "initial": lambda self: dist.Normal(jnp.zeros(2), 1.0),
        "transition": lambda self, x, t: dist.Normal(x, 1.0),
        "observation": lambda self, x, t: dist.Normal(x[0], 1.0),
    }
    fields = {"__annotations__": {"u": jax.Array}, "u": (1.0, 2.0, 3.0, 4.0)}
    return type("Mine", (xj.StateSpaceModel,), plain | laws | fields)()


def shapes(model, num_steps=3):
    return jax.eval_shape(lambda: xj.simulate(KEY, model, num_steps))


@pytest.mark.parametrize(
    "model",
    [
        model_with(transition=lambda s, x, t: xj.Implicit(lambda key: x + np.random.normal())),
        model_with(observation=lambda s, x, t: dist.Normal(x + RNG.normal(size=2), 1.0)),
        model_with(initial=lambda s: xj.Implicit(lambda key: jnp.full(2, random.random()))),
        xj.PathModel(lambda key, n: (RNG.normal(size=n), jax.random.normal(key, (n,)))),
    ],
)
def test_noise_from_outside_jax_is_refused(model):
    with pytest.raises(ValueError, match=r"outside JAX.*Draw from the key"):
        xj.simulate(KEY, model, 3)


def test_also_inside_a_function_that_jax_has_traced():
    move = jax.jit(lambda x: x + np.random.normal())
    with pytest.raises(ValueError, match="outside JAX"):
        shapes(model_with(transition=lambda s, x, t: xj.Implicit(lambda key: move(x))))


def test_a_law_with_no_noise_or_a_seeded_table_is_valid():
    def fixed(self, x, t):
        return xj.Implicit(lambda key: x @ np.random.default_rng(0).normal(size=(2, 2)))

    assert shapes(model_with(transition=fixed))[0].shape == (1, 3, 2)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda s, x, t: dist.Normal(x if x[0] > 0 else -x, 1.0), r"a Python `if`.*jnp\.where"),
        (lambda s, x, t: np.random.normal(x, 1), r"NumPy.*draw from the key"),
        (lambda s, x, t: xj.Implicit(lambda key: np.random.normal(x, 1)), "NumPy"),
        (lambda s, x, t: dist.Normal(x + TABLE[t], 1.0), r"jnp\.asarray\(array\)\[t\]"),
        (lambda s, x, t: dist.Normal(x + [1, 2, 3][t], 1.0), "index a list"),
        (lambda s, x, t: dist.Normal(x, math.exp(x[0])), "the math module"),
        (lambda s, x, t: 0.9 * x, "returned an array, which is not a law"),
        (lambda s, x, t: None, "returned nothing"),
    ],
)
@pytest.mark.parametrize("name", ["transition", "observation"])
def test_a_first_mistake_names_its_method_and_its_mend(name, law, message):
    with pytest.raises(TypeError, match=rf"Mine\.{name} .*{message}"):
        xj.simulate(KEY, model_with(**{name: law}), 3)


@pytest.mark.parametrize(
    "law",
    [
        lambda s, x, t: dist.Normal(x + x[2], 1.0),
        lambda s, x, t: dist.Normal(x + x[-3], 1.0),
        lambda s, x, t: dist.Normal(x + s.u[t], 1.0),
        lambda s, x, t: dist.Normal(x + jnp.asarray(s.u)[t], 1.0),
        lambda s, x, t: dist.Normal(x + (jnp.ones((4, 4)) @ s.u)[t], 1.0),
        lambda s, x, t: xj.Implicit(lambda key: x + s.u[t] * jax.random.normal(key)),
    ],
)
@pytest.mark.parametrize("name", ["transition", "observation"])
def test_an_index_past_the_end_is_refused(name, law):
    with pytest.raises(ValueError, match=rf"Mine\.{name} indexes an array past its end"):
        xj.simulate(KEY, model_with(**{name: law}), 7)
    assert not jax.config.jax_check_static_indices


def test_a_transition_needs_one_input_fewer():
    model = model_with(transition=lambda s, x, t: dist.Normal(x + s.u[t], 1.0))
    assert shapes(model, 5)[0].shape == (1, 5, 2)


def test_digits_that_float32_would_lose_are_kept_or_under_jit_named():
    line = r'jax\.config\.update\("jax_enable_x64", True\)'
    small, y = xj.LinearGaussian(5_412_345.0, 4e-4, 1, 4e-4, 1, 4e-4), 0.02 * Y + 5_412_345
    mean = xj.kalman_smoother(small, y).mean[:, 0]
    np.testing.assert_allclose((mean - 5_412_345) / 0.02, MEAN, rtol=1e-5)
    with pytest.warns(xj.ReliabilityWarning, match=rf"y holds values such as 5412345.04.*{line}"):
        jax.eval_shape(lambda key: xj.smooth(key, small, y), KEY)
    seconds = model_with().replace(u=1.74e9 + np.array([0, 7, 19, 60]))
    assert xj.simulate(KEY, seconds, 3)[0].dtype == np.float64
    with pytest.warns(xj.ReliabilityWarning, match=rf"Mine\.u holds .* 1740000007.*{line}"):
        shapes(seconds)


def test_large_values_that_keep_their_changes_do_not_warn():
    for u in ([1e9, 2e9, 1.5e9], [5000.12, 5000.37, 5000.37], [0.1 + 0.2, 0.3, 0.3], [1e7] * 3):
        shapes(model_with().replace(u=np.array(u)))
        xj.kalman_filter(xj.LinearGaussian(0, 1e20, 1, 1e16, 1, 1e16), u)


def test_a_period_is_never_cut_to_a_whole_number():
    model = xj.models.StructuralPoisson(period=52.18, initial_var=1.0)
    for use in (model.initial, model.signal_form, lambda: xj.simulate(KEY, model, 3)):
        with pytest.raises(TypeError, match="period must be a whole number"):
            use()


@pytest.mark.parametrize("method", [xj.FFBS(), xj.XMC(), xj.Grid(), xj.Ensemble(), xj.HMC()])
def test_a_diffuse_model_is_told_how_to_become_proper(method):
    with pytest.raises(xj.UnsupportedModelError, match="diffuse=False"):
        xj.smooth(KEY, xj.models.LocalLevel(1.0, 1.0, diffuse=True), Y, method=method)

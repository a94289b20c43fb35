"""The structure that simulations show, against that which each model is written with."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from xmcjax.methods.structure import find_structure, shared_noise, simulator

KEY = jax.random.key(0)


class Linked(xj.StateSpaceModel):
    """Each element follows those that `sources` names, and every other one is seen."""

    sources: np.ndarray
    weights: np.ndarray

    def initial(self):
        return dist.Normal(jnp.zeros(len(self.sources)), 1.0)

    def transition(self, x, t):
        return dist.Normal(x[self.sources] @ self.weights, 0.1)

    def observation(self, x, t):
        return dist.Normal(x[::2], 0.1)


class Mixed(xj.StateSpaceModel):
    """0 sets the spread of 1. 2 and 3 share a shock, and 4 and 5 a scale. 6 and 7 are apart."""

    def initial(self):
        return dist.Normal(jnp.zeros(8), 1.0)

    def transition(self, x, t):
        def move(key):
            z, key = jax.random.normal(key, (10,)), jax.random.fold_in(key, 1)
            counts = jax.random.poisson(key, 40 + 10 * jnp.tanh(x[6:]))
            shocked, scaled = z[2:4] + 0.5 * z[8], z[4:6] * jnp.exp(z[9] / 2)
            return jnp.hstack([z[0], jnp.exp(x[0] / 2) * z[1], shocked, scaled, counts])

        return xj.Implicit(move)

    def observation(self, x, t):
        return dist.Normal(x, 1.0)


def probes(count, size):
    return np.random.default_rng(0).normal(size=(count, size)).astype("f4"), np.zeros(count, int)


def test_strengths_are_the_shares_of_a_linear_model():
    sources, weights = (np.arange(6)[:, None] + np.array([[0, 1]])) % 6, np.array([0.8, 0.2])
    found = find_structure(KEY, Linked(sources, weights), *probes(1024, 6))
    expected = (0.8 * np.eye(6) + 0.2 * np.roll(np.eye(6), 1, axis=1)) / np.hypot(0.8, 0.2)
    np.testing.assert_allclose(found.transition.toarray(), expected, rtol=0.12)
    np.testing.assert_allclose(found.observation.toarray(), np.eye(6)[::2], rtol=0.12)


@pytest.mark.parametrize("width", [1, 59, None], ids=["ring", "a prime's width", "any"])
def test_a_large_state_gives_its_sources_whatever_their_order(width):
    size, rng = 3000, np.random.default_rng(1)
    others = rng.integers(1, size, (size, 2)) if width is None else np.array([[width, -3]])
    sources = (np.arange(size)[:, None] + np.pad(others, ((0, 0), (1, 0)))) % size
    found = find_structure(KEY, Linked(sources, np.array([0.8, 0.4, 0.1])), *probes(8, size))
    true = np.zeros((size, size), bool)
    np.put_along_axis(true, sources, True, axis=1)
    seen = found.transition.toarray() > 0
    assert (seen & true).sum() > 0.98 * true.sum() and (seen & ~true).sum() < 0.01 * true.sum()
    assert np.array_equal(found.observation.indices, np.arange(0, size, 2))


def test_a_spread_is_a_response_and_a_samplers_shared_loop_is_hardly_one():
    found = find_structure(KEY, Mixed(), *probes(256, 8)).transition.toarray()
    assert found[1, 0] > 0.1 and found[6, 6] > 0.3
    assert max(found[6, 7], found[7, 6]) < 1e-3 and not found[:6, 1:].any()


def test_noise_is_shared_by_a_shock_and_by_a_scale():
    states, times = probes(256, 8)
    shared = shared_noise(KEY, simulator(Mixed(), times), states)
    assert np.argwhere(np.triu(shared, 1)).tolist() == [[2, 3], [4, 5]]

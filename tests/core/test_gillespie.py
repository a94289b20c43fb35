"""Jump processes against their exact laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import xmcjax as xj
from xmcjax.core.values.failures import has_failed
from xmcjax.dynamics import gillespie

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 40_000)


def test_an_epidemic_has_the_law_of_its_master_equation():
    states = [(s, i) for s in range(5) for i in range(6 - s)]
    generator = np.zeros((len(states),) * 2)
    for row, (s, i) in enumerate(states):
        for later, rate in (((s - 1, i + 1), 0.5 * s * i), ((s, i - 1), 0.8 * i)):
            if rate:
                generator[row, [row, states.index(later)]] += -rate, rate
    exact = linalg.expm(1.5 * generator)[states.index((4, 1))]

    def rates(x):
        return [0.5 * x["S"] * x["I"], 0.8 * x["I"], 0.0]

    changes = [{"S": -1, "I": 1}, {"I": -1}, {"S": 100}]
    drawn = jax.vmap(lambda key: gillespie(key, rates, changes, {"S": 4, "I": 1}, 1.5))(KEYS)
    counts = [np.sum((drawn["S"] == s) & (drawn["I"] == i)) for s, i in states]
    assert drawn["S"].dtype == np.int32 and sum(counts) == len(KEYS)
    assert stats.chisquare(np.array(counts)[exact > 0], len(KEYS) * exact[exact > 0]).pvalue > 1e-3


def test_many_events_keep_their_clock_in_float32():
    def count(key, length):
        return gillespie(key, lambda x: jnp.array([2000.0]), np.ones((1, 1)), jnp.zeros(1), length)[
            0
        ]

    drawn = jax.vmap(count, (0, None))(KEYS[:1000], 2.0)
    assert abs(drawn.mean() - 4000) < 4.5 * 2 and abs(drawn.std() / 4000**0.5 - 1) < 0.1
    assert count(KEY, 0.0) == 0


def test_a_path_that_explodes_is_an_error_or_is_marked():
    def grow(key, rate):
        return gillespie(key, lambda x: rate * x**2, [[1]], jnp.array([1]), 50.0, max_events=500)

    with pytest.raises(ValueError, match="explodes: it had 500 events"):
        grow(KEY, 1.0)
    with pytest.raises(ValueError, match="negative or not finite"):
        grow(KEY, -1.0)
    drawn = jax.vmap(grow, (None, 0))(KEY, jnp.array([1.0, 0.0, jnp.nan]))
    assert has_failed(drawn).ravel().tolist() == [True, False, True]

    class Growth(xj.StateSpaceModel):
        def initial(self):
            return xj.Implicit(lambda key: grow(key, 1.0))

        def transition(self, x, t):
            return self.initial()

        def observation(self, x, t):
            return xj.Implicit(lambda key: 1.0 * x)

    with pytest.raises(ValueError, match="does not explode"):
        xj.simulate(KEY, Growth(), 2)


@pytest.mark.parametrize(
    ("changes", "x", "message"),
    [
        ([[1, 0, 0]], np.ones(2), "a column for each of the 2 elements"),
        ([[1, 0]], np.ones(2), "one number for each of the 1 rows of changes; got 2"),
        ([{"R": 1}], {"S": 1}, "the parts S, each row of changes must be a dict"),
    ],
)
def test_shapes_that_do_not_fit_are_named(changes, x, message):
    with pytest.raises(ValueError, match=message):
        gillespie(KEY, lambda x: x, changes, x)

"""The quicker ways to derive keys and numbers give JAX's own."""

import jax
import numpy as np
import pytest

from xmcjax.runtime import noise


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_subkeys_give_different_seeds(impl):
    key = jax.random.key(7, impl=impl)
    assert len({noise.seed_from(own) for own in noise.subkeys(key, 4)}) == 4


def test_subkeys_are_those_of_a_split():
    key = jax.random.key(7)
    assert noise.subkeys(key, 3) == list(jax.random.split(key, 3))


def test_some_columns_get_the_numbers_that_they_have_in_the_whole():
    whole = noise.uniform(jax.random.key(1), (3, 10))
    part = noise.uniform(jax.random.key(1), (3, 4), noise.Columns(5, 10))
    np.testing.assert_array_equal(part, whole[:, 5:9])

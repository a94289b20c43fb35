import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import xmcjax as xj
from tests.toys import Walk, Y

KEY = jax.random.key(0)


class Echo:
    """A user's own method, which hands back the series that it was given."""

    def draw(self, key, model, y, num_draws):
        return xj.Paths(jnp.broadcast_to(y, (num_draws, *y.shape)))


@pytest.mark.parametrize(
    "y",
    [
        [1, 2, 3],
        Y.astype(int),
        Y[:, None],
        jnp.asarray(Y),
        pd.Series(Y),
        pd.DataFrame({"a": [1, 2, 3]}),
    ],
)
def test_every_form_of_a_series_is_the_same(y):
    np.testing.assert_array_equal(xj.smooth(KEY, Walk(), y, num_draws=1, method=Echo()).states, [Y])


@pytest.mark.parametrize(
    "y", [[1, None, 3], pd.Series([1, pd.NA, 3], dtype="Int64"), np.ma.array(Y, mask=[0, 1, 0])]
)
def test_every_mark_of_a_gap_is_missing(y):
    paths = xj.smooth(KEY, Walk(), y, num_draws=1, method=Echo())
    np.testing.assert_array_equal(paths.states, [[1, np.nan, 3]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": []}, "empty"),
        ({"y": 3.0}, "single number"),
        ({"y": [1, np.inf, 3]}, "infinite.*step 1"),
        ({"y": np.ones((3, 2))}, r"shape \(3, 2\)"),
        ({"y": ["1", "two", "3"]}, "real numbers"),
        ({"y": pd.Series(Y, pd.date_range("2020-01-01", periods=3)[::-1])}, "ascending"),
        ({"key": 0}, "random key"),
        ({"num_draws": 0}, "num_draws must be at least 1"),
        ({"method": "kalman"}, "method object"),
        ({"method": xj.XMC}, "method object"),
    ],
)
def test_bad_input_is_refused_before_any_fit(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xj.smooth(**{"key": KEY, "model": Walk(), "y": Y} | changes)


def test_more_draws_than_memory_holds_never_reach_the_method():
    class Unreached:
        def draw(self, *arguments):
            raise AssertionError

    with pytest.raises(MemoryError, match="Lower num_draws"):
        xj.smooth(KEY, Walk(), Y, num_draws=10**14, method=Unreached())

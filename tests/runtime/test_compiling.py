"""Programs under the options of `quick_jit` against NumPy."""

import jax.numpy as jnp
import numpy as np

from xmcjax.runtime.compiling import quick_jit


def test_a_vectorised_arctan_of_a_selection_is_right():
    # Vectors wider than the CPU's own made every column a copy of the first.
    def angles(x, keep, column):
        return jnp.arctan(jnp.where(keep[None], x.T, x.T[:, column, None]))

    x = np.random.default_rng(0).normal(size=(20, 60)).astype(np.float32)
    found = quick_jit()(angles)(x, np.ones(20, bool), np.int32(0))
    np.testing.assert_allclose(found, np.arctan(x.T), atol=1e-6)

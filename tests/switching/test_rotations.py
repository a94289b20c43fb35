import jax
import numpy as np
import pytest

from xmcjax.methods.switching.rotations import as_matrix, product, rotate_in, transpose


@pytest.mark.parametrize(("size", "count"), [(2, 2), (6, 7)])  # unrolled, and in a loop
def test_rotations_keep_the_cross_products(size, count):
    rng = np.random.default_rng(0)
    top = np.moveaxis(np.triu(rng.normal(size=(20, size, size + 1))), 0, -1)
    top *= rng.random((size, 1, 20)) < 0.7
    rows = rng.normal(size=(count, size + 1, 20)) * (rng.random((count, size + 1, 20)) < 0.6)

    @jax.jit
    def cross_products(top, rows):
        upper, left = rotate_in(top, rows)
        rotated = as_matrix(upper)
        return product(transpose(rotated), rotated).at[-1, -1].add((left[:, 0] ** 2).sum(axis=0))

    stacked = np.concatenate([top, rows])
    exact = np.einsum("kib,kjb->ijb", stacked, stacked)
    np.testing.assert_allclose(cross_products(top, rows), exact, atol=5e-5)

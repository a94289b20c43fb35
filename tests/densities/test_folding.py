"""A density over folded rows is the plain one, under every transformation."""

import jax
import numpy as np
import pytest

from xmcjax.densities import folding, shape
from xmcjax.densities.density import Density, Given

SHAPES = np.repeat(shape.initial_parameters(3)[:, None], 2, axis=1).astype(np.float32)
DENSITY = Density(
    None, np.ones(2, bool), *np.float32([[0.1, -0.2], [1.0, 2.0]]), shapes=SHAPES, num_anchors=3
)
NOISE, OBSERVED = np.float32([[0.3, -1.0], [1.2, 0.4], [-0.8, 0.9]]), np.array([True, False])
X, VALUES = np.random.default_rng(0).normal(size=(2, 4, 3, 2)).astype(np.float32)


def plain(density, observed, rows):
    return density.log_prob(*rows, observed)


def of_one_row(log_prob):
    def evaluate(x, value, observed):
        anchors = DENSITY.anchors((x[None] + jax.numpy.exp(x[0] / 2) * NOISE)[..., None])
        given = Given(x[:, None], x[:0, None], np.zeros(1, np.int32), anchors)
        return log_prob(jax.device_put(DENSITY), observed, (given, value[:, None]))[0]

    return evaluate


def twice(function, inner, outer):
    return jax.vmap(jax.vmap(function, inner), outer)


@pytest.mark.parametrize(
    "use",
    [
        lambda f: twice(f, (0, 0, None), (0, 0, None))(X, VALUES, None),
        lambda f: twice(f, (0, None, None), (None, 0, None))(X[0], VALUES[:, 0], None),
        lambda f: twice(f, (0, None, None), 0)(X[:2], VALUES[0, :2], jax.numpy.eye(2) > 0),
        lambda f: jax.grad(lambda *a: jax.vmap(f, (0, 0, None))(*a, None).sum(), (0, 1))(
            X[0], VALUES[0]
        ),
        lambda f: jax.vmap(jax.jacrev(jax.grad(f)), (0, 0, None))(X[0], VALUES[0], OBSERVED),
    ],
    ids=["nested", "all pairs", "gaps that differ", "gradient", "second derivatives"],
)
def test_folding_changes_no_value(use):
    found, expected = (jax.jit(lambda f=f: use(of_one_row(f)))() for f in (folding.log_prob, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)

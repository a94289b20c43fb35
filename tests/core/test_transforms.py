import jax
import numpy as np
from numpyro.distributions import biject_to, constraints

from xmcjax.core.laws.transforms import BoundsTransform


def test_mixed_bounds_agree_with_numpyros_map_for_each_element():
    low, high = np.array([[-1, 2, -np.inf, -np.inf], [3, np.inf, 5, np.inf]])
    transform, u = BoundsTransform(low, high), np.array([0.3, -1.2, 0.7, 4.0])
    expected = [
        biject_to(constraints.interval(-1, 3))(u[0]),
        biject_to(constraints.greater_than(2))(u[1]),
        biject_to(constraints.less_than(5))(-u[2]),  # ours rises with u
        u[3],
    ]
    np.testing.assert_allclose(transform(u), expected, rtol=1e-6)
    back = jax.jit(lambda transform, values: transform.inv(values))(transform, transform(u))
    np.testing.assert_allclose(back, u, rtol=1e-5)

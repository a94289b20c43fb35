import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import xmcjax as xj

KEY, LEVELS = jax.random.key(0), np.array([0.01, 0.5, 0.9])


@pytest.mark.parametrize("weighted", [False, True])
def test_chunks_give_the_summary_of_all_draws(weighted):
    chunks = []

    def draw(key, count):
        z = np.random.default_rng(len(chunks)).normal(size=(count, 2))
        states = np.stack([1000 + z, np.exp(z), z > 0.3, 0 * z], axis=-1).astype(np.float32)
        # Later chunks hold the largest weights, beyond the range of a float.
        chunks.append((states, z[:, 0] + 0.1 * len(chunks) + 800))
        return xj.Paths(states, log_weights=chunks[-1][1] if weighted else None)

    summary = xj.summarise(KEY, draw, num_draws=20_002, chunk_size=3000)
    states, log_weights = (np.concatenate(part)[:20_002] for part in zip(*chunks, strict=True))
    whole = xj.Paths(
        jnp.asarray(states), log_weights=jnp.asarray(log_weights) if weighted else None
    )
    assert max(len(chunk[0]) for chunk in chunks) <= 3000 and summary.num_draws == 20_002
    np.testing.assert_allclose(summary.ess, whole.ess, rtol=1e-3)
    np.testing.assert_allclose(summary.mean, whole.mean(), rtol=1e-4)
    np.testing.assert_allclose(summary.quantile(LEVELS), whole.quantile(LEVELS), atol=0.03)
    np.testing.assert_allclose(summary.to_frame(), whole.to_frame(), atol=0.03)


def test_a_draw_of_another_size_is_refused():
    with pytest.raises(TypeError, match="count draws"):
        xj.summarise(KEY, lambda key, count: xj.Paths(jnp.zeros((5, 3))), num_draws=10)


def test_batches_of_unequal_length_are_refused():
    np.testing.assert_array_equal(
        xj.map_series(jnp.add, np.arange(5), np.ones(5), chunk_size=2), np.arange(1, 6)
    )
    with pytest.raises(ValueError, match="one length"):
        xj.map_series(jnp.add, np.ones(3), np.ones(4))


def test_a_list_is_a_batch_of_its_items():
    rows = np.arange(9.0).reshape(3, 3)
    for batch in (list(rows), rows.tolist(), list(map(pd.Series, rows))):
        np.testing.assert_array_equal(xj.map_series(jnp.sum, batch), rows.sum(1))
    models = [xj.models.LocalLevel(sd, 1.0) for sd in (1.0, 2.0)]
    found = xj.map_series(lambda m, _, d: m.sigma_x + d["a"], models, [KEY, KEY], {"a": np.ones(2)})
    np.testing.assert_array_equal(found, [2, 3])
    for batch, mend in ((pd.DataFrame(rows), "each column"), (tuple(rows), "a list")):
        with pytest.raises(TypeError, match=mend):
            xj.map_series(jnp.sum, batch)
    with pytest.raises(ValueError, match="Pad shorter series"):
        xj.map_series(jnp.sum, [np.ones(2), np.ones(3)])

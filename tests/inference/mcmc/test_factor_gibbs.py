"""The sampler that docs/how-to/panels.md prints."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.inference.mcmc.geweke import FAIL, PASS, REPLICATES, largest_z

PAGE = Path(__file__).parents[3] / "docs" / "how-to" / "panels.md"
SIZE, STEPS = 2, 3


def prior_draws(count):
    rng = np.random.default_rng(0)
    transition, ar = rng.normal(0, 0.5, (2, 2 * count, 2, 2))
    transition = transition[np.abs(np.linalg.eigvals(transition)).max(axis=1) < 1][:count]
    ar = ar[np.abs(ar) < 1][: count * SIZE].reshape(count, SIZE)
    return rng.normal(size=(count, SIZE, 2)), transition, ar, 1 / rng.gamma(3, size=(count, SIZE))


@pytest.mark.slow
@pytest.mark.parametrize("corrected", [True, False])
def test_the_joint_law_is_invariant_only_with_the_first_step_s_correction(corrected):
    page = {}
    blocks = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.S)
    exec(next(block for block in blocks if "def sweep" in block), page)
    if not corrected:
        log_start = page["log_start"]
        page["log_start"] = lambda *args: 0 * log_start(*args)
    gaps = np.array([[0, 0], [np.nan, 0], [0, 0]])

    def simulate(key, *fields):
        states, y = page["factor_model"](*fields).simulate_path(key, STEPS)
        return *fields, states[:, :2], y

    def chain(key, *draw):
        def step(carry, key):
            return page["sweep"](key, carry[0], draw[-1] + gaps), None

        first = page["factor_model"](*draw[:4]), draw[4]
        first = jax.tree.map(lambda a: jax.numpy.asarray(a, float), first)
        m, factors = jax.lax.scan(step, first, jax.random.split(key, 8))[0]
        return m.loadings, m.factor_transition, m.idiosyncratic_ar, m.idiosyncratic_var, factors

    keys = jax.random.split(jax.random.key(0), 6 * REPLICATES)
    draws = jax.jit(jax.vmap(simulate))(keys[REPLICATES:], *prior_draws(5 * REPLICATES))
    start, rest = ([np.asarray(a)[s] for a in draws] for s in np.s_[:REPLICATES, REPLICATES:])
    drawn = jax.jit(jax.vmap(chain))(keys[:REPLICATES], *start)

    def with_squares(fields, factors, y):  # the first step's size goes with the persistence
        return (
            *fields,
            factors,
            y[:, ::2],
            np.square(fields[1]).sum((1, 2)),
            np.square(factors[:, 0]).sum(1),
        )

    z = largest_z(
        drawn=with_squares(drawn[:4], drawn[4], start[5]), exact=with_squares(rest[:4], *rest[4:])
    )
    assert z < PASS if corrected else z > FAIL, z

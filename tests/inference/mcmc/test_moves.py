"""The path kernels that need no fit."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, HMCGibbs

import xmcjax as xj
from tests.inference.mcmc.geweke import FAIL, PASS, STEPS, Drifting, successive_conditional
from tests.lowering import assert_lowers
from tests.toys import Walk, Y
from xmcjax.methods.hmc import path_move as hamiltonian
from xmcjax.methods.particle import path_move as conditional
from xmcjax.methods.spdk import path_move as gaussian
from xmcjax.parameters.mcmc import path as module
from xmcjax.parameters.mcmc.convergence import mean_error

pytestmark = pytest.mark.slow

KEY, LEVEL = jax.random.key(0), xj.models.LocalLevel(1.0, 1.0, initial_var=1.0)


class Simulated(Drifting):
    def transition(self, x, t):
        law = super().transition(x, t)
        return xj.Implicit(lambda key: law.sample(seed=key))


class Weak(Drifting):
    def observation(self, x, t):
        return dist.Normal(0.0, jnp.exp(x))


FOUR = xj.FFBS(num_particles=4)
CASES = {
    "Kalman": (LEVEL, {"method": xj.Kalman()}),
    "SPDK": (Weak(), {"method": xj.SPDK(), "num_tries": 2}),
    "ancestor sampling": (Drifting(), {"method": FOUR}),
    "particle Gibbs": (Simulated(), {"method": FOUR, "num_sweeps": 24}),
    "HMC": (Weak(), {"method": xj.HMC(max_leaps=3), "num_sweeps": 5}),
}


@pytest.fixture(autouse=True)
def long_leaps(monkeypatch):
    """With HMC's own step sizes the error of the leaps is too small to see, corrected or not."""
    monkeypatch.setattr(hamiltonian, "_LOG_STEPS", (0.0, 0.7))


@pytest.mark.parametrize("name", CASES)
def test_a_kernel_leaves_the_joint_law_invariant(name):
    assert successive_conditional(CASES[name][0], **CASES[name][1])[0] < PASS


def always(key, log_weights):
    return 1, 1.0, 1.0


def unconditional(self, key, model, y, path):
    return FOUR.draw(key, model, y, 1).states[0], conditional.moved_by(1.0)


def no_rejection(key, shape):
    return jax.random.uniform(key, shape).at[1].set(0.0)


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("SPDK", (gaussian, "choose"), always),
        (
            "ancestor sampling",
            (conditional, "draw_parent"),
            lambda key, w, _: jax.random.categorical(key, w),
        ),
        ("particle Gibbs", (conditional.ConditionalSMC, "step"), unconditional),
        ("HMC", ("xmcjax.methods.hmc.moves.uniform",), no_rejection),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_it_is_lost_without_the_correction(monkeypatch, name, place, value):
    monkeypatch.setattr(*place, value)
    monkeypatch.setattr(module, "_step", module._step.__wrapped__)
    if name == "HMC":
        monkeypatch.setattr(hamiltonian, "run_stage", hamiltonian.run_stage.__wrapped__)
    gap = successive_conditional(CASES[name][0], **CASES[name][1])[0]
    assert gap > FAIL or (name == "HMC" and np.isnan(gap))  # unrejected moves may diverge


def test_one_draw_a_step_is_exact_where_spdk_alone_is_not():
    class Volatile(xj.StateSpaceModel):
        def initial(self):
            return dist.Normal(0.0, 2.0)

        def transition(self, x, t):
            return dist.Normal(x / 2, 2.0)

        def observation(self, x, t):
            return dist.Normal(0.0, jnp.exp(x / 2))

    kernel = xj.mcmc.path_kernel(Volatile(), [0.05, 2, -0.1, 1], method=xj.SPDK())

    def chain(keys):
        return jax.lax.scan(lambda x, key: kernel(key, x), kernel.init(keys[0]), keys[1:])[0]

    x = jax.jit(jax.vmap(chain))(jax.random.split(KEY, (4000, 12)))
    errors = np.abs(x.mean(axis=0) - np.array([-1.14, 1.02, -0.93, 0.26]))
    np.testing.assert_array_less(errors, 4 * x.std(axis=0) / 4000**0.5 + 0.005)


def test_a_state_of_named_counts_stays_possible():
    model = xj.models.SEIR(2.0, 1.0, 0.5, 0.8, population=50, first_infectious=3, num_steps=1)
    kernel = xj.mcmc.path_kernel(model, [1, 2, 2, 4], method=xj.FFBS())
    path, info = kernel(KEY, first := kernel.init(jax.random.key(1)))
    assert info.acceptance > 0 and any((path[name] != first[name]).any() for name in path)
    np.testing.assert_array_equal(sum(path[name] for name in "SEIR"), 50)
    np.testing.assert_array_equal(-np.diff(path["S"] + path["E"]), path["C"][1:])


def test_gibbs_fn_takes_a_method():
    def make_model(sites):
        return LEVEL.replace(initial_mean=sites["mean"])

    def program():
        mean = numpyro.sample("mean", dist.Normal(0.0, 1.0))
        xj.mcmc.path_site("x", make_model({"mean": mean}), Y, method=xj.Kalman())

    update = xj.mcmc.gibbs_fn(make_model, Y, method=xj.Kalman())
    mcmc = MCMC(
        HMCGibbs(NUTS(program), update, ["x"]), num_warmup=100, num_samples=2000, progress_bar=False
    )
    mcmc.run(KEY)
    cov = np.minimum.outer(*[np.arange(3)] * 2) + 2 + np.eye(3)
    draws = np.asarray(mcmc.get_samples()["mean"])[None]
    assert abs(draws.mean() - np.linalg.solve(cov, Y).sum()) < 4 * mean_error(draws)


@pytest.mark.parametrize("name", ["SPDK", "ancestor sampling", "HMC"])
def test_the_kernels_lower_for_accelerators(name):
    kernel = xj.mcmc.path_kernel(CASES[name][0], np.ones(STEPS), method=CASES[name][1]["method"])
    assert_lowers(lambda key, path: kernel(key, path), KEY, jnp.zeros(STEPS))


@pytest.mark.quick
def test_a_method_that_cannot_serve_is_named():
    with pytest.raises(xj.UnsupportedModelError, match="Ensemble has no exact update"):
        xj.mcmc.path_kernel(Walk(), Y, method=xj.Ensemble())
    with pytest.raises(xj.UnsupportedModelError, match=r"density of Simulated.transition"):
        xj.mcmc.path_kernel(Simulated(), Y, method=xj.HMC())
    with pytest.raises(ValueError, match="at least 2"):
        xj.mcmc.path_kernel(Walk(), Y, method=xj.FFBS(num_particles=1))

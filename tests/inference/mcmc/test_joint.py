import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from jax.scipy.special import logsumexp
from numpyro.distributions.transforms import AffineTransform, PowerTransform

import xmcjax as xj
from tests.inference.mcmc.geweke import (
    FAIL,
    PASS,
    REPLICATES,
    STEPS,
    Drifting,
    largest_z,
    poor_sampler,
)
from xmcjax.core.density import joint_log_density
from xmcjax.parameters.mcmc.proposal import Proposal, fit_proposal
from xmcjax.parameters.mcmc.space import Space

SIGMA = dist.TransformedDistribution(dist.Beta(3.0, 3.0), AffineTransform(0.4, 0.8))
DRIFTING = Drifting(), {"mu": dist.Normal(0.0, 0.7), "sigma": SIGMA}
CASES = {
    "poor sampler": (*DRIFTING, poor_sampler, 3),
    "particles": (*DRIFTING, xj.FFBS, 4),
    "SPDK": (xj.models.StochasticVolatility(0.0, 0.6, 0.8), DRIFTING[1], xj.SPDK, 2),
    "Kalman": (
        xj.models.LocalLevel(0.8, 1.0, initial_var=1.0),
        {"sigma_x": SIGMA, "sigma_y": dist.Gamma(3.0, 3.0)},
        xj.Kalman,
        None,
    ),
}


def largest_gap(case, refresh=False):
    """Run chains from exact draws of (θ, x, y), and compare their ends with more such draws."""
    model, prior, method, num_draws = CASES[case]
    method = method()

    def exact(key):
        key, *keys = jax.random.split(key, 3)
        params = {name: law.sample(k) for (name, law), k in zip(prior.items(), keys, strict=True)}
        return params, *model.replace(**params).simulate_path(key, STEPS)

    draws = jax.jit(jax.vmap(exact))(jax.random.split(jax.random.key(0), 5 * REPLICATES))
    start, rest = (
        jax.tree.map(lambda a, s=s: np.asarray(a)[s], draws)
        for s in np.s_[:REPLICATES, REPLICATES:]
    )
    options = {"prior": prior, "method": method, "num_draws": num_draws, "around": rest[0]}
    template = xj.mcmc.joint_kernel(model, np.zeros(STEPS), **options)
    template = template.replace(proposal=template.proposal.walking(0.3))

    def chain(key, params, x, y):
        kernel, keys = template.replace(y=y), jax.random.split(key, 30)
        state = kernel.init(keys[0], params)
        if isinstance(method, xj.Sampler):
            # In the stationary law the true path is among the draws. The other methods' estimates
            # are good enough to get there within a few steps.
            paths = method.sample(keys[0], y, num_draws=num_draws).states.at[0].set(x)
            weights = joint_log_density(model.replace(**params), paths, y) - method.log_prob(
                paths, y
            )
            state = state._replace(path=x, log_likelihood=logsumexp(weights) - np.log(num_draws))

        def step(state, key):
            if refresh:  # the usual mistake: a new estimate for the present parameters
                state = kernel.init(jax.random.fold_in(key, 9), kernel.params(state))
            return kernel(key, state)[0], None

        state = jax.lax.scan(step, state, keys[1:])[0]
        return kernel.params(state), state.path

    params, x = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(1), REPLICATES), *start)
    name = next(iter(prior))
    assert np.mean(~np.isclose(params[name], start[0][name])) > 0.6  # standing still would pass too
    drawn, expected = [*params.values(), start[2]], [*rest[0].values(), rest[2]]
    return largest_z(
        drawn=drawn + [x] * (x is not None), exact=expected + [rest[1]] * (x is not None)
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_joint_law_is_invariant(case):
    assert largest_gap(case) < PASS


@pytest.mark.slow
@pytest.mark.parametrize("case", ["poor sampler", "particles"])
def test_it_is_lost_if_the_estimate_is_not_kept(case):
    assert largest_gap(case, refresh=True) > FAIL


@pytest.mark.slow
@pytest.mark.parametrize("case", ["SPDK", "Kalman"])
def test_it_is_lost_without_the_proposal_s_density(case, monkeypatch):
    monkeypatch.setattr(Proposal, "log_density", lambda self, position: jnp.zeros(()))
    assert largest_gap(case) > FAIL


def test_the_proposal_draws_from_the_density_that_it_reports():
    rng = np.random.default_rng(0)
    points = rng.gamma(2.0, size=(2000, 2)) @ np.array([[1.0, 0.5], [0.0, 1.0]])
    proposal = fit_proposal(points, np.ones(2000)).walking(0.0)

    def one(key):
        position = proposal.propose(key, jnp.zeros(2))[0]
        return position, proposal.log_density(position)

    draws, log_q = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 20_000))
    ratios = scipy.stats.multivariate_normal([2, 3]).pdf(draws) / np.exp(log_q)
    assert abs(ratios.mean() - 1) < PASS * ratios.std() / len(ratios) ** 0.5


def test_a_transformed_prior_keeps_its_true_support_and_density():
    law = dist.TransformedDistribution(dist.InverseGamma(2.5, 0.5), PowerTransform(0.5))
    space = Space.of({"a": law.expand((2,)).to_event(1), "b": SIGMA})
    position = jnp.array([0.3, -1.0, 2.0])

    @jax.jit
    def evaluate(u):
        jacobian = jax.jacfwd(lambda u: jnp.hstack(list(space.values(u).values())))(u)
        return space.values(u), jacobian, space.log_prior(u), space.position(space.values(u))

    values, jacobian, log_prior, back = jax.device_get(evaluate(position))
    exact = np.log(
        scipy.stats.invgamma(2.5, scale=0.5).pdf(values["a"] ** 2) * 2 * values["a"]
    ).sum()
    exact += scipy.stats.beta(3, 3, 0.4, 0.8).logpdf(values["b"]) + np.linalg.slogdet(jacobian)[1]
    np.testing.assert_allclose([log_prior, *back], [exact, *position], rtol=1e-4)

"""A prior whose parameters are out of range is refused, whether or not NumPyro validates."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from xmcjax.core.priors import check_prior

KEY, MODEL = jax.random.key(0), xj.models.StochasticVolatility(0.0, 0.8, 0.7)
Affine = dist.transforms.AffineTransform


@pytest.mark.parametrize(
    ("prior", "fault"),
    [
        (lambda: dist.Normal(0, -1), "scale must be above 0; got -1"),
        (lambda: dist.Normal(np.nan, 1), "loc must be finite"),
        (lambda: dist.Normal(0, np.inf), "scale must be finite"),
        (lambda: dist.Uniform(0.99, 0.5), "low must be below high"),
        (lambda: dist.Uniform(0, np.inf), "high must be finite"),
        (lambda: dist.Beta(-1, 2), "concentration1 must be above 0"),
        (lambda: dist.HalfNormal(0.0), "scale must be above 0"),
        (lambda: dist.InverseGamma(2, -1), "rate must be above 0"),
        (lambda: dist.TruncatedNormal(0, 1, low=2, high=1), "low must be below high"),
        (lambda: dist.TruncatedNormal(0, -1, low=0), "scale must be above 0"),
        (lambda: dist.TransformedDistribution(dist.Beta(2, 0), Affine(-1, 2)), "concentration0"),
        (lambda: dist.TransformedDistribution(dist.Beta(2, 2), Affine(0, 0)), "other than 0"),
        (lambda: dist.MultivariateNormal(np.zeros(2), np.eye(2) - 2), "covariance_matrix must"),
    ],
)
def test_a_prior_out_of_range_is_named(prior, fault):
    with numpyro.validation_enabled(False), jax.numpy_rank_promotion("allow"):
        law = prior()
    with pytest.raises(ValueError, match=f"The prior of mu, .*{fault}"):
        xj.sample_posterior(KEY, MODEL, [1.0, 2.0], prior={"mu": law})


@pytest.mark.slow
def test_a_sound_prior_is_taken():
    for law in (
        dist.TruncatedNormal(0, 1, low=0, high=np.inf),
        dist.Gamma(1e-3, 1e-3),
        dist.LogUniform(0.1, 2.0),
        dist.Pareto(1.0, 2.0),
        dist.HalfCauchy(1.0),
        dist.FoldedDistribution(dist.StudentT(3.0)),
        dist.TransformedDistribution(dist.Normal(), Affine(1.0, 2.0).inv),
        dist.MixtureSameFamily(dist.Categorical(np.ones(2) / 2), dist.Normal(np.arange(2.0))),
    ):
        check_prior(KEY, MODEL, {"mu": law}, 3)
    panel = xj.models.MultivariateSV(np.zeros(2), 0.8 * np.eye(2), np.eye(2), np.eye(2))
    with jax.numpy_rank_promotion("allow"):
        for mu in (dist.MultivariateNormal(np.zeros(2), np.eye(2)), dist.Dirichlet(np.ones(2))):
            check_prior(KEY, panel, {"mu": mu, "correlation": dist.LKJ(2)}, 3)

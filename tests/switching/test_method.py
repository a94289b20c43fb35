import distrax
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chisquare

import xmcjax as xj
from tests.switching.enumeration import three_regime_case

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
DRAWS = 10_000


@pytest.mark.parametrize("rejuvenate", [True, "mcmc"])
def test_draws_follow_the_joint_law(rejuvenate):
    model, y, exact = three_regime_case()
    method = xj.RaoBlackwell(num_particles=64, rejuvenate=rejuvenate)
    paths = xj.smooth(KEY, model, y, num_draws=DRAWS, method=method)
    assert paths.states.shape == (DRAWS, 5, 3)
    assert paths.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-4)

    digits = 3 ** np.arange(5)
    drawn = np.bincount(np.asarray(paths.states[..., 2], int) @ digits, minlength=243)
    counts, expected = drawn[exact.sequences @ digits], DRAWS * exact.probs
    assert counts.sum() == DRAWS  # no impossible sequence
    cells = np.unique(np.where(expected < 10, -1, np.arange(len(counts))), return_inverse=True)[1]
    assert chisquare(np.bincount(cells, counts), np.bincount(cells, expected)).pvalue > 1e-4

    gaps = (np.asarray(paths.states[..., :2], float) - exact.mean).reshape(DRAWS, -1)
    for terms, target in ((gaps, 0), (gaps[:, :, None] * gaps[:, None], exact.path_cov)):
        assert np.all(np.abs(terms.mean(0) - target) < 5 * terms.std(0) / np.sqrt(DRAWS))


def test_bad_options_are_refused_at_once():
    with pytest.raises(ValueError, match="num_particles must be at least 1"):
        xj.RaoBlackwell(num_particles=0)
    with pytest.raises(ValueError, match="rejuvenate must be one of"):
        xj.RaoBlackwell(rejuvenate="yes")


def test_the_likelihood_takes_a_series_as_the_other_methods_do():
    model, y, exact = three_regime_case()
    method = xj.RaoBlackwell(num_particles=64)
    found = method.log_likelihood(KEY, model, pd.DataFrame(y))
    assert found == pytest.approx(exact.log_likelihood, abs=1e-4)
    with pytest.raises(ValueError, match="sums to"):
        method.log_likelihood(KEY, model.replace(initial_probs=[0.5, 0.5, 0.5]), y)


def test_a_form_that_no_longer_describes_the_model_is_refused():
    class Noisier(xj.SwitchingLinear):
        def observation(self, x, t):
            law = super().observation(x, t)
            return distrax.MultivariateNormalTri(law.loc, 2 * law.scale_tril)

    model, y, _ = three_regime_case()
    with pytest.raises(xj.UnsupportedModelError, match="Noisier replaces `observation`"):
        xj.switching_smoother(KEY, Noisier(**vars(model)), y)


def test_a_check_of_the_users_own_leaves_the_form_checked():
    class Checked(xj.SwitchingLinear):
        def validate(self):
            pass

    model, y, _ = three_regime_case()
    with pytest.raises(ValueError, match="sums to"):
        xj.switching_filter(KEY, Checked(**vars(model)).replace(initial_probs=[1, 1, 1]), y)

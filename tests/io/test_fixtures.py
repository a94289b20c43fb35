"""Saved files of each kind open and give what they gave. They pin the format: never remake one.

`python tests/io/test_fixtures.py` makes those that are missing.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import safetensors

import xmcjax as xj
from xmcjax.io import saved

FOLDER = Path(__file__).with_name("fits")
KEY, Y = jax.random.key(0), np.array([0.5, -1.5, 1.0])
MODEL = xj.models.StochasticVolatility(0.0, 0.8, 0.7)
PANEL = xj.models.MultivariateSV(0.0, 0.8 * np.eye(9), 0.5 * np.eye(9), np.eye(9))
PRIOR = {"mu": dist.Normal(0.0, 1.0)}


def recipes():
    from sklearn.linear_model import Ridge

    kinds = xj.estimators
    recurrent = kinds.Recurrent(memory_size=2, hidden=(3,), num_components=2)
    forest = kinds.Forest(num_trees=2, leaf_size=100)
    return {
        "sampler-linear": (xj.fit_sampler, kinds.Linear(), {}),
        "sampler-mdn": (xj.fit_sampler, kinds.MDN(hidden=(3,), num_updates=(200,)), {"y": Y}),
        "sampler-forest": (xj.fit_sampler, forest, {}),
        "sampler-recurrent": (xj.fit_sampler, recurrent, {"prior": PRIOR}),
        "predictor-linear": (xj.fit_predictor, kinds.Linear(), {"quantiles": [0.1, 0.9]}),
        "predictor-boosting": (xj.fit_predictor, kinds.Boosting(num_trees=2), {}),
        "predictor-forest": (xj.fit_predictor, forest, {"task": "smooth", "loss": "absolute"}),
        "predictor-scikit": (xj.fit_predictor, kinds.ScikitLearn(Ridge()), {}),
        "predictor-panel": (xj.fit_predictor, kinds.Neural(hidden=(3,)), {"model": PANEL}),
        "predictor-variance": (xj.fit_predictor, recurrent, {"target": lambda x: jnp.exp(2 * x)}),
        "chains": (chains, None, {}),
        "likelihood": (xj.fit_likelihood, recurrent, {"prior": PRIOR}),
    }


def result_of(name, fit):
    if name == "chains":
        return fit.states["position"]
    model = MODEL.replace(mu=0.3) if fit.scope.region else None
    if name == "likelihood":
        return fit.log_likelihood(KEY, model, Y)
    if name.startswith("predictor"):
        return fit.predict(np.outer(Y, np.linspace(0.5, 1, 9)) if "panel" in name else Y)
    if fit.has_density:
        return fit.log_prob(np.array([0.2, 0.5, -0.1]), Y, model=model)
    return fit.sample(KEY, Y, num_draws=2).states


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.xmc")), ids=lambda path: path.stem)
def test_a_saved_file_gives_what_it_gave(path):
    name, expected = path.stem.partition("-")[2], json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(result_of(name, xj.load(path)), expected, rtol=1e-4, atol=1e-5)


def test_every_class_of_the_format_is_in_some_file():
    structures = ""
    for path in FOLDER.glob("*.xmc"):
        with safetensors.safe_open(path, framework="numpy") as file:
            structures += file.metadata()["structure"]
    assert [name for name in saved._MODULES if f'"class": "{name}"' not in structures] == []


def chains(key, model, **_):
    level, prior = xj.models.LocalLevel(1.0, 1.0), {"sigma_x": dist.LogNormal(0.0, 1.0)}
    return xj.sample_posterior(key, level, Y, prior=prior, method=xj.Kalman()).checkpoint


if __name__ == "__main__":
    for name, (fit, estimator, options) in recipes().items():
        if not (path := FOLDER / f"v{saved.FORMAT_VERSION}-{name}.xmc").exists():
            method = xj.XMC(estimator=estimator, num_paths=4000)
            fitted = fit(KEY, **{"model": MODEL} | options, num_steps=3, method=method)
            xj.save(path, fitted)
            path.with_suffix(".json").write_text(
                json.dumps(result_of(name, fitted).tolist()) + "\n"
            )

"""Saved files of each kind open and give what they gave. They pin the format: never remake one.

`python tests/io/test_fixtures.py NAME...` saves those recipes in today's format version.
"""

import json
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import safetensors

import xmcjax as xj
from xmcjax.core.values.failures import has_failed
from xmcjax.io import schema

FOLDER = Path(__file__).with_name("fits")
KEY, Y = jax.random.key(0), np.array([0.5, -1.5, 1.0])
MODEL = xj.models.StochasticVolatility(0.0, 0.8, 0.7)
PANEL = xj.models.MultivariateSV(0.0, 0.8 * np.eye(9), 0.5 * np.eye(9), np.eye(9))
PRIOR = {"mu": dist.Normal(0.0, 1.0)}
LEVEL, LEVEL_PRIOR = xj.models.LocalLevel(1.0, 1.0), {"sigma_x": dist.LogNormal(0.0, 1.0)}
LONG = np.array([0.5, -1.5, 1.0, 0.3, -0.4, 1.8, -0.7, 0.2, 0.9, -1.1, 0.6, -0.2])
SHORT, PAIRS = LONG[:6], LONG.reshape(6, 2)
GAPPED = np.where([[1, 1], [1, 0], [0, 0], [1, 1], [0, 1], [1, 1]], PAIRS, np.nan)
NAMED = pd.DataFrame(PAIRS, pd.period_range("2020Q1", periods=6, freq="Q"), ["a", "b"])
DRIVEN = xj.LinearGaussian(0, 1, 0.5, 1, [[1], [2]], np.eye(2), None, xj.TimeVarying(NAMED / 2))
# The samplers that are pinned by their draws as well as their densities, with their series.
SERIES = {
    "sampler-vector": PAIRS,
    "sampler-levels": SHORT,
    "sampler-counts": SHORT + 3,
    "sampler-bounds": SHORT + 1,
    "sampler-copy": SHORT,
    "sampler-gaps": GAPPED,
    "sampler-missing-rate": GAPPED,
    "sampler-steady-after": LONG,
    "sampler-steady-test": LONG,
    "sampler-focused": LONG[:8],
    "sampler-path-model": SHORT,
    "sampler-near": PAIRS,
    "sampler-near-levels": SHORT,
    "sampler-near-paths": SHORT + 3,
    "sampler-named": NAMED[["b", "a"]],
    "sampler-parts": SHORT,
    "sampler-tables": Y,
}


class Pair(xj.StateSpaceModel):
    def initial(self):
        return dist.Normal(jnp.zeros(2), 1.0).to_event(1)

    def transition(self, x, t):
        return dist.Normal(0.6 * x + 0.5 * jnp.sin(x[::-1]), 0.6).to_event(1)

    def observation(self, x, t):
        return dist.StudentT(5.0, jnp.cumsum(x), 0.7).to_event(1)


class Folded(Pair):
    def observation(self, x, t):
        return dist.Normal(jnp.abs(2 * x) - 1.5, 0.5).to_event(1)


class Observed(xj.StateSpaceModel):
    """The sum of the state's elements, in noise."""

    def observation(self, x, t):
        return dist.Normal(jnp.sum(x).astype(float), 1.0)


class Regimes(Observed):
    """One of three uneven levels, beside a number that follows it."""

    def initial(self):
        return self.transition(jnp.zeros(2), 0)

    def transition(self, x, t):
        def draw(key):
            stay, choice, noise = jax.random.split(key, 3)
            fresh = jax.random.choice(choice, jnp.array([-1.0, 0.0, 2.0]))
            level = jnp.where(jax.random.bernoulli(stay, 0.5), x[0], fresh)
            return jnp.stack([level, 0.3 * (x[1] + level) + 0.5 * jax.random.normal(noise)])

        return xj.Implicit(draw)


class Counts(Observed):
    def initial(self):
        return dist.Poisson(4.0)

    def transition(self, x, t):
        return dist.Poisson(1.5 + 0.6 * x)


class Arrivals(Counts):
    def transition(self, x, t):
        return xj.Implicit(Counts.transition(self, x, t).sample)


class Bounded(Observed):
    """Above 0 with a log's skew, above 0 without it, below 0, and between 0 and 1."""

    def initial(self):
        return self.transition(jnp.ones(4), 0)

    def transition(self, x, t):
        def draw(key):
            z = jax.random.normal(key, (4,)) + 0.3 * jnp.tanh(x)
            parts = jnp.exp(0.6 * z[0]), jnp.abs(1 + 0.5 * z[1]), -jnp.exp(0.6 * z[2])
            return jnp.stack([*parts, jax.nn.sigmoid(z[3])])

        return xj.Implicit(draw)


class Lagged(Observed):
    """An autoregression of order 2, whose second element is the last step's first."""

    def initial(self):
        return dist.Normal(jnp.zeros(2), 1.0).to_event(1)

    def transition(self, x, t):
        mean = 0.5 * x[0] - 0.3 * x[1]
        return xj.Implicit(lambda key: jnp.stack([mean + 0.6 * jax.random.laplace(key), x[0]]))


def moving_average(key, num_steps):
    shocks, noise = jax.random.normal(key, (2, num_steps + 1))
    states = shocks[1:] + 0.8 * shocks[:-1]
    return states, jnp.tanh(states) + 0.5 * (noise[1:] + noise[:-1])


class Parts(xj.StateSpaceModel):
    def initial(self):
        return {"level": dist.Normal(0.0, 1.0), "on": dist.Bernoulli(0.5)}

    def transition(self, x, t):
        return {
            "level": dist.Normal(0.8 * x["level"], 1.0),
            "on": dist.Bernoulli(0.2 + x["on"] / 2),
        }

    def observation(self, x, t):
        return dist.Normal(x["level"] + x["on"], 1.0)


class Simulated(xj.models.StochasticVolatility):
    def observation(self, x, t):
        return xj.Implicit(lambda key: x + jax.random.normal(key))


STEADY = xj.XMC(estimator=xj.estimators.Linear(), num_paths=2000, steady_after=4)
ONES = np.ones((2, 1, 1))
SWITCHING = xj.SwitchingLinear(
    [0.5, 0.5],
    [[0.9, 0.1], [0.2, 0.8]],
    [0.0],
    [[1.0]],
    ONES / 2,
    [[[0.1]], [[2.0]]],
    ONES,
    ONES / 2,
)
# The model and the method of each saved filter, which has seen four rows of NAMED["a"].
FILTERS = {
    "filter-kalman": (LEVEL, None),
    "filter-grid": (MODEL, xj.Grid(num_points=64, bounds=(-8, 8))),
    "filter-particles": (Simulated(0.0, 0.8, 0.7), None),
    "filter-regimes": (SWITCHING, xj.RaoBlackwell(num_particles=8)),
    "filter-ensemble": (LEVEL.replace(initial_var=1.0), xj.Ensemble(num_members=20)),
    "filter-predictor": (xj.LinearGaussian(0, 1, 0.6, 0.64, 1, 1), STEADY),
}


def filtered(key, name, **_):
    model, method = FILTERS[name]
    if isinstance(
        model, Simulated
    ):  # only a default learns a density; this one keeps the file small
        xj.METHODS.insert(0, xj.FFBS(num_particles=50))
    return xj.filter(key, model, NAMED["a"].iloc[:4], method=method)


def recipes():
    from sklearn.linear_model import Ridge

    kinds = xj.estimators
    recurrent = kinds.Recurrent(memory_size=2, hidden=(3,), num_components=2)
    forest = kinds.Forest(num_trees=2, leaf_size=100)
    mdn = kinds.MDN(hidden=(4, 3), num_components=2, num_updates=(300,))
    shared = kinds.Recurrent(memory_size=3, hidden=(4, 3), num_components=2, num_updates=300)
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
        "updated": (updated_chains, None, {}),
        "likelihood": (xj.fit_likelihood, recurrent, {"prior": PRIOR}),
        "sampler-vector": (xj.fit_sampler, mdn, {"model": Pair()}),
        "sampler-levels": (xj.fit_sampler, mdn, {"model": Regimes()}),
        "sampler-counts": (xj.fit_sampler, mdn, {"model": Counts()}),
        "sampler-bounds": (xj.fit_sampler, shared, {"model": Bounded()}),
        "sampler-copy": (xj.fit_sampler, mdn, {"model": Lagged()}),
        "sampler-gaps": (xj.fit_sampler, mdn, {"model": Pair(), "y": GAPPED}),
        "sampler-missing-rate": (xj.fit_sampler, shared, {"model": Pair()}),
        "sampler-steady-after": (xj.fit_sampler, shared, {}),
        "sampler-steady-test": (xj.fit_sampler, mdn, {}),
        "sampler-focused": (xj.fit_sampler, mdn, {"model": Regimes(), "y": LONG[:8]}),
        "sampler-path-model": (xj.fit_sampler, shared, {"model": xj.PathModel(moving_average)}),
        "sampler-near": (xj.fit_sampler, None, {"model": Folded(), "y": PAIRS}),
        "sampler-near-levels": (xj.fit_sampler, None, {"model": Regimes(), "y": SHORT}),
        "sampler-near-paths": (xj.fit_sampler, None, {"model": Arrivals(), "y": SHORT + 3}),
        "sampler-named": (xj.fit_sampler, kinds.Linear(), {"model": DRIVEN, "y": NAMED}),
        "sampler-parts": (xj.fit_sampler, kinds.Linear(), {"model": Parts()}),
        "sampler-tables": (xj.fit_sampler, None, {}),
        **{name: (filtered, None, {"name": name}) for name in FILTERS},
        "resumed-kalman": (chains, None, {}),
        "resumed-sampler": (sampler_chains, shared, {}),
    }


METHOD_OPTIONS = {
    "sampler-gaps": {"focus": False},
    "sampler-missing-rate": {"missing_rate": 0.2},
    "sampler-steady-after": {"steady_after": 6},
    "sampler-steady-test": {"steady_tolerance": 0.1, "window": 2},
    "sampler-focused": {"focus": True},
    "sampler-near-paths": {"num_paths": 500},
    "sampler-tables": {"num_paths": None},
}


def results_of(name, fit):
    """What a file must give, by name."""
    if name.startswith("resumed"):
        return resumed(name, fit)
    if name in FILTERS:
        found = xj.filter(KEY, FILTERS[name][0], NAMED["a"], resume=fit)
        assert found.resumed_at == 4
        return {"mean": found.mean, "quantiles": found.quantile([0.1, 0.9])}
    if name not in SERIES:
        return {"result": result_of(name, fit)}
    paths = fit.sample(KEY, SERIES[name], num_draws=4)
    states = paths.states if isinstance(paths.states, dict) else {"states": paths.states}
    results = states | {"log_density": paths.log_density}
    if name not in ("sampler-counts", "sampler-copy", "sampler-near-paths"):  # these refuse it
        results["log_prob"] = fit.log_prob(paths.states, SERIES[name])
    return {part: values for part, values in results.items() if values is not None}


def resumed(name, checkpoint):
    """Ten more steps of each chain."""
    model, prior, method = (
        (LEVEL, LEVEL_PRIOR, xj.Kalman()) if name == "resumed-kalman" else (MODEL, PRIOR, None)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xj.ReliabilityWarning)  # so few steps have not converged
        run = xj.sample_posterior(
            KEY,
            model,
            Y,
            prior=prior,
            method=method,
            num_samples=10,
            num_paths=0,
            resume=checkpoint,
        )
    results = run.params | {"log_likelihood": run.stats["log_likelihood"]}
    path = run.checkpoint.states["path"]
    return results if path is None else results | {"path": path}


def result_of(name, fit):
    if name == "updated":  # its filters take one more row
        return update(fit, 5).population.members["log_likelihood"][::16]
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


def parts_of(path):
    """The fields of every object in a file, by class. These are the file's names, which stay."""
    parts = {}

    def collect(node):
        if "class" in node:
            parts.setdefault(node["class"], []).append(node["fields"])
        return file.get_tensor(node["array"]) if "array" in node else node

    with safetensors.safe_open(path, framework="numpy") as file:
        json.loads(file.metadata()["structure"], object_hook=collect)
    return parts


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.xmc")), ids=lambda path: path.stem)
def test_a_saved_file_gives_what_it_gave(path):
    name, expected = path.stem.partition("-")[2], json.loads(path.with_suffix(".json").read_text())
    expected = expected if isinstance(expected, dict) else {"result": expected}
    results = results_of(name, xj.load(path))
    assert results.keys() == expected.keys()
    for part, values in expected.items():
        assert np.isfinite(values).all()
        assert np.asarray(results[part]).dtype.kind == np.asarray(values).dtype.kind
        np.testing.assert_allclose(results[part], values, rtol=1e-4, atol=1e-5, err_msg=part)


@pytest.mark.parametrize(
    ("name", "part", "holds"),
    [
        ("sampler-vector", "Coding", lambda f: f["shape"] == [2]),
        ("sampler-levels", "Element", lambda f: f["levels"] == [-1, 0, 2]),
        ("sampler-counts", "Element", lambda f: f["whole"] and f["low"] == -0.5),
        ("sampler-bounds", "Element", lambda f: bounds(f) == (0, None) and not f["softness"]),
        ("sampler-bounds", "Element", lambda f: bounds(f) == (0, None) and f["softness"]),
        ("sampler-bounds", "Element", lambda f: bounds(f) == (None, 0)),
        ("sampler-bounds", "Element", lambda f: bounds(f) == (0, 1)),
        ("sampler-copy", "Element", lambda f: f["copy_of"] == 1),
        ("sampler-gaps", "Gaps", lambda f: (f["observed"] != np.isnan(GAPPED)).all()),
        ("sampler-missing-rate", "Gaps", lambda f: f["rate"] == 0.2),
        ("sampler-steady-after", "Design", lambda f: f["steady"]),
        ("sampler-steady-after", "Memory", lambda f: len(f["clock"]) < 6),
        ("sampler-steady-test", "Report", lambda f: f["steady_step"] and f["saving"] > 0.3),
        ("sampler-focused", "Design", lambda f: f["focused"]),
        ("sampler-path-model", "Identity", lambda f: f["name"] == "PathModel"),
        ("sampler-path-model", "Design", lambda f: f["states_ahead"] > 1),
        ("sampler-path-model", "Memory", lambda f: f["backward"]),
        ("resumed-kalman", "ChainCheckpoint", lambda f: f["calls"] and not f["fitted"]),
        ("resumed-sampler", "ChainCheckpoint", lambda f: f["fitted"]["class"] == "Sampler"),
    ],
)
def test_a_file_has_what_it_is_named_for(name, part, holds):
    assert any(holds(fields) for fields in parts_of(FOLDER / f"v1-{name}.xmc")[part])


@pytest.mark.parametrize("name", [name for name in SERIES if (FOLDER / f"v1-{name}.xmc").exists()])
def test_a_file_has_a_network_that_matters(name):
    """A network that does not beat the linear start is saved as zeros, which would pin nothing."""
    (head,) = parts_of(FOLDER / f"v1-{name}.xmc")["Head"]
    assert head["params"]["dict"]["params"]["dict"]["output"]["dict"]["weights"].any()


def test_the_files_of_fits_near_y_have_what_they_are_named_for():
    near, levels, paths = (
        parts_of(FOLDER / f"v2-sampler-near{kind}.xmc") for kind in ("", "-levels", "-paths")
    )
    assert near["Experts"][0]["log_weights"].shape[1] > 1 and near["Sampler"][0]["paths"] is None
    assert levels["Experts"][0]["level_logs"].size and paths["Sampler"][0]["paths"].size


def test_a_file_has_the_labels_of_its_series():
    (scope,) = parts_of(FOLDER / "v3-sampler-named.xmc")["Scope"]
    assert (scope["columns"], scope["first_date"]) == (["a", "b"], "2020Q1")


@pytest.mark.parametrize("file", ["v2-sampler-near", "v2-sampler-near-paths", "v1-sampler-focused"])
def test_a_loaded_sampler_for_one_series_refuses_another(file):
    sampler, y = xj.load(FOLDER / f"{file}.xmc"), SERIES[file[3:]]
    with pytest.raises(ValueError, match="fitted for another series"):
        sampler.sample(KEY, y + 1, num_draws=2)
    with pytest.raises(ValueError, match="fitted for another series"):
        jax.jit(lambda key: sampler.sample(key, y + 1, num_draws=2))(KEY)
    assert has_failed(jax.jit(lambda y: sampler.sample(KEY, y, num_draws=2).states)(y + 1)).all()


def bounds(element):
    return element["low"], element["high"]


def test_every_class_of_the_format_is_in_some_file():
    found = {name for path in FOLDER.glob("*.xmc") for name in parts_of(path)}
    assert set(schema.CLASSES) - found == set()


def test_every_recipe_and_version_has_a_file():
    versions, names = zip(*(path.stem.split("-", 1) for path in FOLDER.glob("*.xmc")), strict=True)
    assert set(names) == set(recipes())
    assert set(versions) == {f"v{n + 1}" for n in range(schema.FORMAT_VERSION)}


def chains(key, model, **_):
    return xj.sample_posterior(key, LEVEL, Y, prior=LEVEL_PRIOR, method=xj.Kalman()).checkpoint


def update(checkpoint, length):
    y, options = NAMED["a"][:length], {"num_samples": 32, "num_paths": 0, "resume": checkpoint}
    with warnings.catch_warnings(action="ignore", category=xj.ReliabilityWarning):  # so few draws
        return xj.sample_posterior(KEY, LEVEL, y, prior=LEVEL_PRIOR, **options).checkpoint


def updated_chains(key, model, **_):
    return update(update(None, 3), 4)


def sampler_chains(key, model, method, **_):
    options = {"method": method, "num_chains": 2, "num_draws": 4, "num_refinements": 0}
    return xj.sample_posterior(key, model, Y, prior=PRIOR, **options).checkpoint


def make(name):
    path = FOLDER / f"v{schema.FORMAT_VERSION}-{name}.xmc"
    if path.exists():
        sys.exit(f"{path} exists, and a pinned file is never remade.")
    fit, estimator, options = recipes()[name]
    method = xj.XMC(**{"estimator": estimator, "num_paths": 4000} | METHOD_OPTIONS.get(name, {}))
    num_steps = len(SERIES.get(name, Y))
    fitted = fit(KEY, **{"model": MODEL} | options, num_steps=num_steps, method=method)
    results = {part: values.tolist() for part, values in results_of(name, fitted).items()}
    xj.save(path, fitted)
    path.with_suffix(".json").write_text(json.dumps(results) + "\n")


if __name__ == "__main__":
    if not sys.argv[1:] or set(sys.argv[1:]) - set(recipes()):
        sys.exit(f"Name one or more recipes: {', '.join(recipes())}.")
    for name in sys.argv[1:]:
        make(name)

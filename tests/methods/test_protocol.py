"""A method that is defined here serves every verb, and no verb asks a method's class."""

import ast
import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import xmcjax as xj
from xmcjax.methods.protocol import OneStep

KEY, DRAWS = jax.random.key(0), 2000
Y = np.array([0.5, 2.0, np.nan, 1.0, -1.5, 0.3, 3.0, -2.0])
SEEN = Y[~np.isnan(Y)]


class Noise(xj.StateSpaceModel):
    """Independent states, whose observation has no density, so that only XMC could smooth it."""

    sd: float = 2.0
    constraints = {"sd": dist.constraints.positive}

    def initial(self):
        return dist.Normal(0.0, self.sd)

    def transition(self, x, t):
        return self.initial()

    def observation(self, x, t):
        return xj.Implicit(lambda key: x + jax.random.normal(key))


@dataclasses.dataclass(frozen=True)
class Shrinkage(xj.Method):
    """The closed forms of that model."""

    exact = True

    def check(self, model, y):
        if not isinstance(model, Noise):
            raise xj.UnsupportedModelError("Shrinkage needs independent states.")

    def draw(self, key, model, y, num_draws):
        gain = jnp.where(jnp.isnan(y), 0.0, model.sd**2 / (model.sd**2 + 1))
        mean, sd = gain * jnp.nan_to_num(y), model.sd * jnp.sqrt(1 - gain)
        return xj.Paths(mean[None] + sd[None] * jax.random.normal(key, (num_draws, len(y))))

    def log_terms(self, key, model, y):
        terms = dist.Normal(0.0, jnp.hypot(model.sd, 1.0)).log_prob(jnp.nan_to_num(y))
        return jnp.where(jnp.isnan(y), 0.0, terms)

    def log_likelihood(self, key, model, y):
        return self.log_terms(key, model, y).sum()

    def one_step(self, key, model, y, labels):
        values = y[:, None] / jnp.hypot(model.sd, 1.0)
        return OneStep(values, self.log_terms(key, model, y), jnp.full(len(y), jnp.inf))


@pytest.fixture(autouse=True)
def _listed():
    xj.METHODS.insert(0, Shrinkage())
    yield
    xj.METHODS.pop(0)


def assert_normal(draws, mean, variance):
    z = (np.asarray(draws) - mean) / np.sqrt(variance)
    assert np.abs(z.mean(axis=0)).max() < 4 / len(z) ** 0.5
    assert np.abs(z.std(axis=0) - 1).max() < 4 / (2 * len(z)) ** 0.5


def test_it_smooths_forecasts_and_fills_gaps():
    paths = xj.smooth(KEY, Noise(), Y, num_draws=DRAWS)
    assert (paths.method, paths.error) == ("Shrinkage", 0.0)
    assert_normal(paths.states, 0.8 * np.nan_to_num(Y), np.where(np.isnan(Y), 4.0, 0.8))
    ahead = xj.forecast(KEY, Noise(), Y, horizon=2, num_draws=DRAWS)
    filled = xj.impute(KEY, Noise(), Y, num_draws=DRAWS)
    assert ahead.method == filled.method == "Shrinkage"
    assert_normal(ahead.observations, 0.0, 5.0)
    assert_normal(filled.observations[:, 2], 0.0, 5.0)


def test_it_gives_residuals_and_estimates():
    found = xj.residuals(KEY, Noise(), Y)
    np.testing.assert_allclose(found.values, Y / 5**0.5, rtol=1e-5)
    fit = xj.estimate(KEY, Noise(), Y, free="sd")
    assert found.method == fit.method == "Shrinkage"
    assert float(fit.model.sd) == pytest.approx((np.mean(SEEN**2) - 1) ** 0.5, rel=1e-3)


@pytest.mark.slow
def test_it_runs_chains():
    prior, grid = {"sd": dist.Uniform(0.5, 4.0)}, np.linspace(0.5, 4.0, 1000)
    posterior = xj.sample_posterior(KEY, Noise(), Y, prior=prior, num_samples=200)
    weights = stats.norm.pdf(SEEN[:, None], 0, np.hypot(grid, 1)).prod(axis=0)
    drawn, size = posterior.params["sd"], float(posterior.ess["sd"])
    assert abs(drawn.mean() - np.average(grid, weights=weights)) < 4 * drawn.std() / size**0.5
    assert posterior.method == "Shrinkage" and posterior.paths.num_draws == len(drawn)
    kernel = xj.mcmc.path_kernel(Noise(), Y)
    moved = jax.vmap(lambda key: kernel(key, np.zeros(len(Y)))[0])(jax.random.split(KEY, DRAWS))
    assert_normal(moved[:, 1], 1.6, 0.8)


@pytest.mark.slow
def test_it_is_calibrated_and_studied():
    check = xj.calibrate(KEY, Noise(), method=Shrinkage(), num_steps=4, num_series=50)
    assert check.p_value > 1e-3
    study = xj.study(KEY, Noise(), num_steps=8, num_series=40, methods=[Shrinkage()], num_draws=200)
    assert study.table.coverage[0] == pytest.approx(0.8, abs=4 * study.table.coverage_se[0])


@dataclasses.dataclass(frozen=True)
class Weighted(Shrinkage):
    """It draws from the prior, and its weights do the rest."""

    exact = False

    def draw(self, key, model, y, num_draws):
        x = model.sd * jax.random.normal(key, (num_draws, len(y)))
        return xj.Paths(x, log_weights=-jnp.nansum((y[None] - x) ** 2, axis=1) / 2)


@pytest.mark.slow
def test_a_chain_honours_the_weights_of_a_methods_draws():
    options = {"prior": {"sd": dist.Uniform(1.99, 2.01)}, "num_samples": 200, "num_paths": 200}
    posterior = xj.sample_posterior(KEY, Noise(), [3.0], method=Weighted(), **options)
    assert_normal(posterior.paths.states, 2.4, 0.8)


def test_it_is_passed_over_for_a_model_that_it_does_not_take():
    assert xj.smooth(KEY, xj.models.LocalLevel(1.0, 1.0), Y).method == "Kalman"


def test_it_is_recommended_for_a_model_that_it_takes():
    with pytest.raises(xj.UnsupportedModelError, match=r"take this model: Shrinkage, xj\.Ensemble"):
        xj.smooth(KEY, Noise(), Y, method=xj.FFBS())


PACKAGE = Path(xj.__file__).parent
METHOD_CLASSES = {
    *(name for name in xj.METHODS if isinstance(name, str)),
    *("Sampler", "Likelihood", "Fitted", "FittedMethod", "Method"),
}
METHOD_VARIABLES = {"method", "sampler", "chosen", "listed"}


def questions(source):
    """The places that ask a method's class, probe it for an attribute, or read a private one."""

    def is_method(node):
        return getattr(node, "id", getattr(node, "attr", None)) in METHOD_VARIABLES

    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and is_method(node.value):
            asks = node.attr.startswith("_")
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
            names = {getattr(n, "id", getattr(n, "attr", "")) for n in ast.walk(node.args[1])}
            asks = is_method(node.args[0]) or names & METHOD_CLASSES
        else:
            probe = getattr(getattr(node, "func", None), "id", "") in ("type", "hasattr", "getattr")
            asks = probe and is_method(node.args[0])
        if asks:
            yield ast.unparse(node)


def test_no_verb_and_nothing_in_xmc_asks_what_a_method_is():
    files = [f for part in ("tasks", "parameters", "xmc") for f in (PACKAGE / part).rglob("*.py")]
    files.append(PACKAGE / "methods" / "choosing.py")
    found = {f.name: asked for f in files if (asked := list(questions(f.read_text("utf-8"))))}
    assert len(files) > 100 and found == {}


@pytest.mark.parametrize(
    "line",
    [
        "isinstance(anything, xj.SPDK | None)",
        "hasattr(run.method, 'draw')",
        "type(method).__name__",
        "self.method._options()",
    ],
)
def test_such_a_question_would_be_found(line):
    assert list(questions(line))

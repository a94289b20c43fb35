"""Every method on every kind of model: right against an oracle, or a refusal that says why."""

from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import xmcjax as xj
from tests.switching.enumeration import enumerate_regimes, random_model
from tests.toys import MEAN, VARIANCE, Regimes, Walk, Y, condition, without_densities

DRAWS = 4000
GRID = np.linspace(-7, 7, 701)


class Case(NamedTuple):
    model: Any
    y: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def on_points(model, y, points, initial, move, observe):
    """The forward and backward recursions on a grid, or on all the values of a discrete state."""
    moves, seen = move(points[:, None], points[None]), [observe(points, value) for value in y]
    forward, backward = [initial(points) * seen[0]], [np.ones(len(points))]
    for early, late in zip(seen[1:], seen[:0:-1], strict=True):
        forward.append(forward[-1] @ moves * early)
        backward.insert(0, moves @ (late * backward[0]))
    laws = np.multiply(forward, backward)
    laws /= laws.sum(axis=1, keepdims=True)
    return Case(model, np.array(y), laws @ points, laws @ points**2 - (laws @ points) ** 2)


class Counted(xj.StateSpaceModel):
    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, t):
        return dist.Normal(0.8 * x, 0.6)

    def observation(self, x, t):
        return dist.Poisson(jax.numpy.exp(x))


class SimulatedCounts(Counted):
    def observation(self, x, t):
        return xj.Implicit(super().observation(x, t).sample)


class SimulatedMoves(Counted):
    def transition(self, x, t):
        return xj.Implicit(super().transition(x, t).sample)


class Swaying(Walk):
    def transition(self, x, t):
        return dist.Normal(2 * jax.numpy.sin(x), 1.0)


class Arrivals(xj.StateSpaceModel):
    def initial(self):
        return dist.Poisson(20.0)

    def transition(self, x, t):
        return dist.Poisson(10.0 + 0.5 * x)

    def observation(self, x, t):
        return dist.Normal(x, 4.0)


def counted(model):
    return on_points(
        model, [2.0, 0.0, 4.0], GRID, stats.norm.pdf,
        lambda x, to: stats.norm.pdf(to, 0.8 * x, 0.6),
        lambda x, y: stats.poisson.pmf(y, np.exp(x)),
    )  # fmt: skip


def nonlinear():
    return on_points(
        Swaying(), Y, GRID, stats.norm.pdf,
        lambda x, to: stats.norm.pdf(to, 2 * np.sin(x)), lambda x, y: stats.norm.pdf(y, x),
    )  # fmt: skip


def levels():
    moves = np.array([[0.8, 0.2, 0.0], [0.0, 0.6, 0.4], [0.3, 0.0, 0.7]])
    return on_points(
        Regimes(moves, 0.8), [0.1, 1.4, 1.6], np.arange(3), np.ones_like,
        lambda x, to: moves[x, to], lambda x, y: stats.norm.pdf(y, x, 0.8),
    )  # fmt: skip


def counts():
    return on_points(
        Arrivals(), [14.0, 25.0, 22.0], np.arange(80), stats.poisson(20).pmf,
        lambda x, to: stats.poisson.pmf(to, 10 + 0.5 * x), lambda x, y: stats.norm.pdf(y, x, 4),
    )  # fmt: skip


def vector():
    """Two states and two columns, with a missing cell and a missing row."""
    matrix, loadings, eye = np.array([[0.7, 0.4], [-0.2, 0.5]]), np.tril(np.ones((2, 2))), np.eye(2)
    y = np.array([[1.0, np.nan], [np.nan, np.nan], [0.5, -1.0]])
    states = np.linalg.inv(np.eye(6) - np.kron(np.eye(3, k=-1), matrix)) @ np.eye(6, 12)
    observed = np.kron(np.eye(3), loadings) @ states + np.eye(6, 12, 6)
    mean, cov = condition(states, observed, y.ravel())
    return Case(xj.LinearGaussian(0, eye, matrix, eye, loadings, eye), y, mean, np.diag(cov))


def switching():
    model, y = random_model(1, 2, state_size=1, observation_size=1), Y[:, None] / 2
    exact = enumerate_regimes(model, y)
    regime = exact.regime_probs[:, 1]
    mean = np.column_stack([exact.mean, regime])
    return Case(model, y, mean, np.column_stack([exact.cov[:, 0], regime * (1 - regime)]))


def not_markov():
    """A moving average, whose shock is also the noise of the next observation."""
    states = np.eye(3, 7, 1) + 0.8 * np.eye(3, 7)
    observed = states + 0.5 * np.eye(3, 7) + np.eye(3, 7, 4)

    def simulator(key, num_steps):
        shocks = jax.random.normal(key, (7,))
        return (states @ shocks)[:num_steps], (observed @ shocks)[:num_steps]

    mean, cov = condition(states, observed, Y)
    return Case(xj.PathModel(simulator), Y, mean, np.diag(cov))


KINDS = {
    "linear": lambda: Case(xj.models.LocalLevel(1.0, 1.0, initial_var=1.0), Y, MEAN, VARIANCE),
    "vector with gaps": vector,
    "observed counts": lambda: counted(Counted()),
    "nonlinear moves": nonlinear,
    "simulated y": lambda: counted(SimulatedCounts()),
    "simulated moves": lambda: counted(SimulatedMoves()),
    "all simulated": lambda: counted(without_densities(Counted())),
    "levels": levels,
    "count states": counts,
    "switching": switching,
    "not Markov": not_markov,
}
METHODS = {
    "Kalman": xj.Kalman(),
    "SPDK": xj.SPDK(),
    "Grid": xj.Grid(),
    "FFBS": xj.FFBS(num_particles=20_000),
    "Twisted": xj.Twisted(num_particles=20_000),
    "RaoBlackwell": xj.RaoBlackwell(),
    "Ensemble": xj.Ensemble(),
    "HMC": xj.HMC(),
    "XMC": xj.XMC(effort=0.1, num_paths=20_000),
}
# A cell is "right", or a word for what the refusal must name. "warns" is a result with a warning.
# ruff: noqa: E501
TABLE = """
                  Kalman  SPDK        Grid        FFBS        Twisted     RaoBlackwell  Ensemble  HMC         XMC
linear            right   right       right       right       right       regimes       right     right       right
vector with gaps  right   right       one         right       right       regimes       right     right       right
observed counts   linear  right       right       right       right       regimes       right     right       right
nonlinear moves   linear  linear      right       right       right       regimes       right     right       right
simulated y       linear  density     density     density     density     regimes       right     density     right
simulated moves   linear  density     density     right       right       regimes       right     density     right
all simulated     linear  density     density     density     density     regimes       right     density     right
levels            linear  linear      continuous  right       right       regimes       warns     continuous  right
count states      linear  linear      continuous  right       right       regimes       right     continuous  right
switching         linear  linear      one         right       right       right         warns     continuous  right
not Markov        linear  Markov      Markov      Markov      Markov      regimes       Markov    Markov      right
"""
CELLS = {
    (kind, method): outcome
    for kind, *outcomes in (line.rsplit(None, len(METHODS)) for line in TABLE.splitlines()[2:])
    for method, outcome in zip(TABLE.split()[: len(METHODS)], outcomes, strict=True)
}


def smooth(kind, method):
    case = KINDS[kind]()
    key = jax.random.key(0)
    return case, xj.smooth(key, case.model, case.y, num_draws=DRAWS, method=METHODS[method])


def test_the_table_is_whole():
    methods = {name for name in xj.METHODS if getattr(xj, name)().offers("draw")}
    assert set(CELLS) == {(kind, method) for kind in KINDS for method in methods}


@pytest.mark.parametrize(
    ("kind", "method"), [cell for cell, word in CELLS.items() if word not in ("right", "warns")]
)
def test_a_refusal_names_what_the_model_lacks(kind, method):
    with pytest.raises(xj.UnsupportedModelError, match=rf"\b{CELLS[kind, method]}\b"):
        smooth(kind, method)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "method"), [c for c, word in CELLS.items() if word == "warns"])
def test_a_method_that_does_not_suit_says_so(kind, method):
    with pytest.warns(xj.ReliabilityWarning, match="only a few values"):
        smooth(kind, method)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "method"), [c for c, word in CELLS.items() if word == "right"])
def test_the_draws_have_the_oracles_moments(kind, method):
    case, paths = smooth(kind, method)
    mean, sd = case.mean.ravel(), np.sqrt(case.variance.ravel())
    z = (np.asarray(paths.states).reshape(DRAWS, -1) - mean) / sd
    weights = None if paths.log_weights is None else np.asarray(paths.weights)
    # The draws share one set of particles, members or chains, which at most doubles the variance.
    size = float(paths.ess) / 2
    # On counts, the ensemble's approximation makes a variance about a tenth too large.
    bias = 0.1 * (method == "Ensemble" and ("counts" in kind or "simulated" in kind))
    for values, exact, allowed in ((z, 0, 0.0), (z**2, 1, bias)):
        error = np.average(values, axis=0, weights=weights) - exact
        np.testing.assert_array_less(np.abs(error), allowed + 5 * values.std(axis=0) / size**0.5)

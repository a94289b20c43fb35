"""Models of many units, and the exact laws of the first two."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy.interpolate
import scipy.signal
import scipy.stats
from flax import struct
from numpyro.distributions import constraints

import xmcjax as xj
from benchmarks import common
from benchmarks.epidemics.models import London, Reports
from benchmarks.workloads.case import Reference
from xmcjax.dynamics import exits, interpolate, small_steps


class Kitagawas(xj.StateSpaceModel):
    """Independent copies of Kitagawa's (1996) model."""

    size: int = struct.field(pytree_node=False)

    def initial(self):
        return dist.Normal(jnp.zeros(self.size), 1.0)

    def transition(self, x, t):
        return xj.models.Kitagawa().transition(x, t)

    def observation(self, x, t):
        return xj.models.Kitagawa().observation(x, t)

    def exact(self, y):
        grid = common.exact_grid("Kitagawa")
        each = [grid.smoother(xj.models.Kitagawa(), column) for column in np.asarray(y).T]
        parts = ([one.mean[:, 0] for one in each], [one.cov[:, 0, 0] ** 0.5 for one in each])
        return Reference(*(np.stack(part, axis=1) for part in parts), 0.0, "a grid for each")


class Ring(xj.StateSpaceModel):
    """Villages on a ring. The ill infect their own village and the two beside it, and recover."""

    size: int = struct.field(pytree_node=False, default=12)
    people: int = struct.field(pytree_node=False, default=20)
    within: float = 0.4
    between: float = 0.15
    staying: float = 0.6

    def initial(self):
        return dist.Binomial(self.people, jnp.full(self.size, 0.1))

    def chance(self, own, beside):
        return -jnp.expm1(-0.01 - (self.within * own + self.between * beside) / self.people)

    def transition(self, x, t):
        def move(key):
            keys, chance = jax.random.split(key), self.chance(x, jnp.roll(x, 1) + jnp.roll(x, -1))
            still_ill = xj.random.binomial(keys[0], x, self.staying, dtype=int)
            return still_ill + xj.random.binomial(keys[1], self.people - x, chance, dtype=int)

        return xj.Implicit(move)

    def observation(self, x, t):
        return dist.Poisson(0.2 + 0.6 * x)

    def exact(self, y, num_chains=64, num_sweeps=150):
        """By Gibbs sweeps, each of which draws a village's whole path given the others."""
        rng, y, counts = np.random.default_rng(0), np.asarray(y), np.arange(self.people + 1)
        ill, beside = counts[:, None, None], np.arange(2 * self.people + 1)[None, :, None]
        old = scipy.stats.binom.pmf(counts, ill, self.staying)
        new = scipy.stats.binom.pmf(counts, self.people - ill, self.chance(ill, beside))
        moves = np.stack([scipy.signal.convolve(a, b, method="direct") for a, b in zip(old, new)])  # noqa: B905
        moves = moves[..., : len(counts)].swapaxes(0, 1)  # (beside, own, next)
        seen = scipy.stats.poisson.pmf(y[..., None], 0.2 + 0.6 * counts)
        seen[0] *= scipy.stats.binom.pmf(counts, self.people, 0.1)[None]

        def draw(masses):
            sums = masses.cumsum(axis=1)
            return (sums < rng.random((num_chains, 1)) * sums[:, -1:]).sum(axis=1)

        def redraw(u):
            def at(offset):
                return x[..., (u + offset) % self.size]

            weights = np.repeat(seen[:, None, u], num_chains, axis=1)
            for side in (-1, 1):
                far, own = at(2 * side)[:-1, :, None], at(side)[..., None]
                weights[:-1] *= moves[far + counts, own[:-1], own[1:]]
            kernels = moves[(at(-1) + at(1))[:-1]]
            for t in range(1, len(y)):
                weights[t - 1] /= weights[t - 1].sum(axis=1, keepdims=True)
                weights[t] *= (weights[t - 1, :, None] @ kernels[t - 1])[:, 0]
            x[-1, :, u] = draw(weights[-1])
            for t in reversed(range(len(y) - 1)):
                x[t, :, u] = draw(weights[t] * kernels[t, np.arange(num_chains), :, x[t + 1, :, u]])

        x, kept = np.full((len(y), num_chains, self.size), self.people // 3), []
        for _ in range(num_sweeps):
            for u in range(self.size):
                redraw(u)
            kept.append(x.copy())
        kept = np.array(kept[num_sweeps // 5 :])
        mean, sd = kept.mean(axis=(0, 2)), kept.std(axis=(0, 2))
        error = np.sqrt(np.mean(kept.mean(axis=0).var(axis=1) / sd**2) / num_chains)
        return Reference(mean, sd, float(error), "Gibbs sweeps")


class Towns(xj.StateSpaceModel):
    """Measles in several towns (He, Ionides and King, 2010), with travel by a gravity model
    (Ionides, Ning and Wheeler, 2024). Each parameter but `mu` has a value a town."""

    times: np.ndarray
    populations: np.ndarray
    births: np.ndarray  # of four years before
    gravity: np.ndarray
    first_time: float
    r0: np.ndarray
    sigma: np.ndarray
    gamma: np.ndarray
    alpha: np.ndarray
    iota: np.ndarray
    rho: np.ndarray
    sigma_e: np.ndarray
    psi: np.ndarray
    cohort: np.ndarray
    amplitude: np.ndarray
    shares: np.ndarray
    travel: np.ndarray
    mu: float = 0.02

    constraints = (
        dict.fromkeys(
            ["r0", "sigma", "gamma", "alpha", "iota", "sigma_e", "psi"], constraints.positive
        )
        | {"travel": constraints.nonnegative}
        | dict.fromkeys(["rho", "cohort", "amplitude"], constraints.unit_interval)
    )

    def initial(self):
        size = interpolate(self.times, self.populations, self.first_time - 7 / 365.25)
        s, e, i, _ = jnp.round(size[None] * self.shares / self.shares.sum(axis=0, keepdims=True))
        return self.transition({"S": s, "E": e, "I": i, "C": 0 * s}, -1)

    def transition(self, x, t):
        h, mu = 1 / 365.25, self.mu

        def day(key, x, time):
            keys, size = xj.random.split(key, 5), interpolate(self.times, self.populations, time)
            u, terms = time % 1, np.array([[7, 115, 252, 308], [100, 199, 300, 356]])
            in_term = jnp.any((365.25 * u >= terms[0]) & (365.25 * u <= terms[1]))
            season = 1 + self.amplitude * jnp.where(in_term, 0.2411 / 0.7589, -1)
            entry = (1 - self.cohort) * h + self.cohort * (jnp.abs(u - 251 / 365) < h / 2)
            noise = xj.random.gamma(keys[0], h / self.sigma_e**2) * self.sigma_e**2 / h
            beta = self.r0 * season * -jnp.expm1(-(self.gamma + mu) * h) / h
            ill = jnp.exp(self.alpha * jnp.log(x["I"] / size))
            visitors = self.travel * (ill @ self.gravity - ill * self.gravity.sum(axis=0))
            pressure = jnp.maximum(jnp.exp(self.alpha * jnp.log(x["I"] + self.iota)) + visitors, 0)
            births = interpolate(self.times, self.births, time)
            born = xj.random.poisson(keys[1], births * entry, dtype=float)
            new, s_dead = exits(keys[2], x["S"], [beta * pressure / size * noise, mu], h)
            onset, e_dead = exits(keys[3], x["E"], [self.sigma, mu], h)
            well, i_dead = exits(keys[4], x["I"], [self.gamma, mu], h)
            return {
                "S": x["S"] + born - new - s_dead,
                "E": x["E"] + new - onset - e_dead,
                "I": x["I"] + onset - well - i_dead,
                "C": x["C"] + well,
            }

        week = {"start": self.first_time + 7 * h * t, "length": 7 * h, "accumulators": "C"}
        return xj.Implicit(lambda key: small_steps(key, day, x, num_steps=7, **week))

    def observation(self, x, t):
        mean = self.rho * x["C"]
        return Reports(mean, jnp.sqrt(mean * (1 - self.rho + self.psi**2 * mean)))


_FIELDS = ["r0", "sigma", "gamma", "alpha", "iota", "rho", "sigma_e", "psi", "cohort", "amplitude"]
_PUBLISHED_NAMES = {"r0": "R0", "sigma_e": "sigmaSE"}
_MISREPORTED = [("Liverpool", 1955.880), ("Liverpool", 1959.329), ("Nottingham", 1961.667)]


def towns(names=None):
    """The model at He et al.'s estimates, their weekly cases, and their log-likelihoods."""
    if (path := common.data_file("twenty_towns/cases.csv")) is None:
        raise FileNotFoundError("twenty_towns is not in the folder that XMCJAX_DATA names")

    def read(name):
        return pd.read_csv(path.with_stem(name), index_col=0)

    cases = read("cases").loc[1950:1964].astype(float)
    for town, time in _MISREPORTED:
        cases.loc[cases.index[np.abs(cases.index - time).argmin()], town] = np.nan
    names = list(cases.columns if names is None else names)
    sizes, births = read("population")[names], read("births")[names]
    published, places = read("estimates").loc[names], np.radians(read("places").loc[names])
    times = np.arange(1949.5, 1964.5, 1 / 12)

    def smooth(table, lag):
        return scipy.interpolate.CubicSpline(table.index + lag, table, bc_type="natural")(times)

    longitude, latitude = places["Long"].to_numpy(), places["Lat"].to_numpy()
    turn = np.outer(np.cos(latitude), np.cos(latitude)) * np.cos(longitude[:, None] - longitude)
    distance = np.arccos(np.minimum(np.outer(np.sin(latitude), np.sin(latitude)) + turn, 1))
    apart, mass = ~np.eye(len(names), dtype=bool), sizes.mean().to_numpy() / sizes.mean().mean()
    near = distance[apart].mean() / np.where(apart, distance, np.inf) if apart.any() else apart
    model = Towns(
        times - 1950, smooth(sizes, 0), smooth(births, 4.5), np.outer(mass, mass) * near,
        float(cases.index[0] - 1950), shares=published[["S_0", "E_0", "I_0", "R_0"]].to_numpy().T,
        travel=np.zeros(len(names)),
        **{name: published[_PUBLISHED_NAMES.get(name, name)].to_numpy() for name in _FIELDS},
    )  # fmt: skip
    return model, cases[names].reset_index(drop=True), published["loglik"]


def made_up_towns(names=None):
    """As `towns`, for a quick run: two alike, with six weeks of simulated cases."""
    names = ["East", "West"] if names is None else list(names)
    each, london = np.ones(len(names)), London(None, None, 0.0)
    model = Towns(
        np.array([-1.0, 15.0]), np.outer([2e5, 2e5], each), np.outer([4e3, 4e3], each),
        1 - np.diag(each), 0.0, shares=np.outer(london.shares, each), travel=0 * each,
        **{name: getattr(london, name) * each for name in _FIELDS},
    )  # fmt: skip
    y = np.asarray(xj.simulate(jax.random.key(0), model, 6)[1][0])
    return model, pd.DataFrame(y, columns=names), pd.Series(0 * each)

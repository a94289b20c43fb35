"""Five published models, each with its data. docs/reference/data.md lists the sources.

Every state starts one interval before the first observation.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from flax import struct
from jax.scipy.stats import norm
from numpyro.distributions import constraints

import xmcjax as xj
from benchmarks import common
from xmcjax.dynamics import exits, interpolate, small_steps

TINY = 1e-18  # that the papers add to a density, so that no filter fails


def array(*values):
    return struct.field(default_factory=lambda: np.array(values))


class Consett(xj.StateSpaceModel):
    """Measles in 1948, in weeks; King and Ionides's course on simulation-based inference."""

    beta: float = 3.788053
    mu: float = 2.0
    rho: float = 0.05785164
    k: float = 10.0
    eta: float = 0.5884615
    population: float = 38_000.0

    constraints = dict.fromkeys(("beta", "mu", "k"), constraints.positive) | dict.fromkeys(
        ("rho", "eta"), constraints.unit_interval
    )

    def initial(self):
        return self.transition({"S": jnp.round(self.eta * self.population), "I": 1.0, "H": 0.0}, -1)

    def transition(self, x, t):
        def day(key, x, _):
            first, second = xj.random.split(key)
            ill = exits(first, x["S"], self.beta * x["I"] / self.population, 1 / 7)
            well = exits(second, x["I"], self.mu, 1 / 7)
            return {"S": x["S"] - ill, "I": x["I"] + ill - well, "H": x["H"] + well}

        return xj.Implicit(lambda key: small_steps(key, day, x, num_steps=7, accumulators="H"))

    def observation(self, x, t):
        return dist.NegativeBinomial2(self.rho * x["H"] + 1e-10, self.k)


@dataclasses.dataclass
class Deaths:
    """A normal law with a floor under its density, which is all that a `failed` path has."""

    mean: float
    sd: float
    failed: bool
    batch_shape = event_shape = ()

    def sample(self, seed):
        return self.mean + self.sd * jax.random.normal(seed)

    def log_prob(self, y):
        own = norm.logpdf(y, self.mean, self.sd + TINY)
        return jnp.logaddexp(jnp.where(self.failed, -jnp.inf, own), np.log(TINY))


class Dhaka(xj.StateSpaceModel):
    """Cholera, in years from 1891 (King, Ionides, Pascual and Bouma, 2008)."""

    times: np.ndarray
    covariates: np.ndarray  # the trend, the population's growth, the population, and six splines
    gamma: float = 20.8
    epsilon: float = 19.1
    delta: float = 0.02
    m: float = 0.06
    sigma: float = 3.13
    tau: float = 0.23
    trend: float = -0.00498
    b: np.ndarray = array(0.747, 6.38, -3.44, 4.23, 3.33, 4.55)
    w: np.ndarray = array(0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124)
    shares: np.ndarray = array(0.621, 0.378, 0.000843, 0.000972, 1.16e-7)

    constraints = dict.fromkeys(
        ("gamma", "epsilon", "delta", "m", "sigma", "tau", "w", "shares"), constraints.positive
    )

    def initial(self):
        sizes = self.covariates[0, 2] * self.shares / self.shares.sum()  # unrounded, as in pypomp
        x = dict(zip(("S", "I", "R1", "R2", "R3"), sizes, strict=True))
        return self.transition(x | {"M": 0.0, "failed": False}, -1)

    def transition(self, x, t):
        h, waning, delta = 1 / 240, 3 * self.epsilon, self.delta

        def step(key, x, time):
            known = interpolate(self.times, self.covariates, time)
            (trend, growth, size), splines = known[:3], known[3:]
            beta = jnp.exp(splines @ self.b + self.trend * trend)
            contacts = beta * h + self.sigma * h**0.5 * xj.random.normal(key)
            ill = (jnp.exp(splines @ jnp.log(self.w)) * h + contacts * x["I"] / size) * x["S"]
            s = x["S"] + (growth + delta * (size - x["S"]) + waning * x["R3"]) * h - ill
            i = x["I"] + ill - (self.gamma + delta + self.m) * x["I"] * h
            new = {"S": s, "I": i, "M": x["M"] + self.m * x["I"] * h}
            entering = self.gamma * x["I"], waning * x["R1"], waning * x["R2"]
            for name, flow in zip(("R1", "R2", "R3"), entering, strict=True):
                new[name] = x[name] + (flow - (waning + delta) * x[name]) * h
            negative = {name: new[name] < 0 for name in ("S", "I", "R1", "R2", "R3")}
            failed = x["failed"]
            for name, neighbour in zip(negative, ("I", "S", "R2", "R3", "S"), strict=True):
                new |= {n: jnp.where(negative[name], 0.0, new[n]) for n in (name, neighbour)}
                failed |= negative[name]
            return {n: jnp.where(x["failed"], x[n], new[n]) for n in new} | {"failed": failed}

        interval = {"start": (t + 1) / 12, "length": 1 / 12, "accumulators": ("M", "failed")}
        return xj.Implicit(lambda key: small_steps(key, step, x, num_steps=20, **interval))

    def observation(self, x, t):
        return Deaths(x["M"], self.tau * x["M"], x["failed"])


@dataclasses.dataclass
class Reports:
    """A normal law, rounded and cut off at 0, with a floor under its mass."""

    mean: float
    sd: float
    batch_shape = event_shape = ()

    def sample(self, seed):
        noise = jax.random.normal(seed, jnp.shape(self.mean))
        return jnp.maximum(jnp.round(self.mean + self.sd * noise), 0)

    def log_prob(self, y):
        low = jnp.where(y > 0, (y - 0.5 - self.mean) / (self.sd + TINY), -jnp.inf)
        high = (y + 0.5 - self.mean) / (self.sd + TINY)
        # Above the mean, a difference of two values near 1 would round to 0.
        low, high = jnp.where(low > 0, -high, low), jnp.where(low > 0, -low, high)
        return jnp.log(norm.cdf(high) - norm.cdf(low) + TINY)


class London(xj.StateSpaceModel):
    """Measles, in years from 1950 (He, Ionides and King, 2010)."""

    times: np.ndarray
    covariates: np.ndarray  # the population, and the births of four years before
    first_time: float
    r0: float = 56.8
    mu: float = 0.02
    sigma: float = 28.9
    gamma: float = 30.4
    alpha: float = 0.976
    iota: float = 2.9
    rho: float = 0.488
    sigma_e: float = 0.0878
    psi: float = 0.116
    cohort: float = 0.557
    amplitude: float = 0.554
    shares: np.ndarray = array(0.0297, 5.17e-5, 5.14e-5, 0.97)

    def initial(self):
        size = interpolate(self.times, self.covariates, self.first_time - 7 / 365.25)[0]
        s, e, i, _ = jnp.round(size * self.shares / self.shares.sum())
        return self.transition({"S": s, "E": e, "I": i, "C": 0.0}, -1)

    def transition(self, x, t):
        h, mu = 1 / 365.25, self.mu

        def day(key, x, time):
            keys, (size, births) = (
                xj.random.split(key, 5),
                interpolate(self.times, self.covariates, time),
            )
            u, terms = time % 1, np.array([[7, 115, 252, 308], [100, 199, 300, 356]])
            in_term = jnp.any((365.25 * u >= terms[0]) & (365.25 * u <= terms[1]))
            season = 1 + self.amplitude * jnp.where(in_term, 0.2411 / 0.7589, -1)
            entry = (1 - self.cohort) * h + self.cohort * (jnp.abs(u - 251 / 365) < h / 2)
            noise = xj.random.gamma(keys[0], h / self.sigma_e**2) * self.sigma_e**2 / h
            beta = self.r0 * season * (self.gamma + mu)
            force = beta * jnp.exp(self.alpha * jnp.log(x["I"] + self.iota)) / size * noise
            born = xj.random.poisson(keys[1], births * entry, dtype=float)
            ill, s_dead = exits(keys[2], x["S"], [force, mu], h)
            onset, e_dead = exits(keys[3], x["E"], [self.sigma, mu], h)
            well, i_dead = exits(keys[4], x["I"], [self.gamma, mu], h)
            return {
                "S": x["S"] + born - ill - s_dead,
                "E": x["E"] + ill - onset - e_dead,
                "I": x["I"] + onset - well - i_dead,
                "C": x["C"] + well,
            }

        week = {"start": self.first_time + 7 * h * t, "length": 7 * h, "accumulators": "C"}
        return xj.Implicit(lambda key: small_steps(key, day, x, num_steps=7, **week))

    def observation(self, x, t):
        mean = self.rho * x["C"]
        return Reports(mean, jnp.sqrt(mean * (1 - self.rho + self.psi**2 * mean)))


class Blowflies(xj.StateSpaceModel):
    """Nicholson's adults on the last 15 days, newest first, seen every other day (Wood, 2010)."""

    first_days: np.ndarray
    p: float = 3.2838
    delta: float = 0.16073
    n0: float = 679.94
    sigma_p: float = 1.3512
    sigma_d: float = 0.74677
    sigma_y: float = 0.026649

    def initial(self):
        return self.transition(jnp.asarray(self.first_days), -1)

    def transition(self, x, t):
        def day(key, x, _):
            keys, spreads = xj.random.split(key, 3), jnp.stack([self.sigma_p, self.sigma_d]) ** 2
            e, z = xj.random.gamma(keys[0], 1 / spreads) * spreads
            born = xj.random.poisson(keys[1], self.p * x[-1] * jnp.exp(-x[-1] / self.n0) * e)
            living = xj.random.binomial(keys[2], x[0], jnp.exp(-self.delta * z), dtype=int)
            return jnp.append(born + living, x[:-1])

        return xj.Implicit(lambda key: small_steps(key, day, x, num_steps=2))

    def observation(self, x, t):
        return dist.NegativeBinomial2(x[0] + 1e-10, self.sigma_y**-2)


class Spikes(xj.StateSpaceModel):
    """A thalamic neuron in 50 trials (Heng, Bishop, Deligiannidis and Doucet, 2020)."""

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, t):
        return dist.Normal(0.99 * x, 0.11**0.5)

    def observation(self, x, t):
        return dist.Binomial(50, logits=x)


def read(name):
    if (path := common.data_file(f"{name}.csv")) is None:
        raise FileNotFoundError(f"{name}.csv is not in the folder that XMCJAX_DATA names")
    return pd.read_csv(path)


def consett():
    return Consett(), read("measles_consett_1948").set_index("week")["cases"].loc[:42]


def dhaka():
    known = read("dhaka_covariates").to_numpy()
    return Dhaka(known[:, 0] - 1891, known[:, 1:]), read("dhaka_cholera")["deaths"].to_numpy()


def london():
    known, cases = read("measles_london_covariates").to_numpy(), read("measles_london")
    model = London(known[:, 0] - 1950, known[:, 1:], float(cases["time"][0] - 1950))
    return model, cases["cases"].to_numpy()


def london_discrete():
    """The contact rate from the chance of leaving in a day, as in pypomp's port of the paper."""
    model, y = london()
    hazard = (model.gamma + model.mu) / 365.25
    return model.replace(r0=-model.r0 * np.expm1(-hazard) / hazard), y


def blowflies():
    counts = read("blowflies").set_index("day")["y"]
    first = np.interp(np.arange(14, -1, -1), counts.index, counts).round().astype(int)
    return Blowflies(first), counts.loc[16:]


def spikes():
    return Spikes(), read("thalamic")["count"].to_numpy()


LOADERS = {f.__name__: f for f in (consett, dhaka, london, london_discrete, blowflies, spikes)}


def chosen(names, quick):
    """`(name, model, y)` for each name. A quick run has one short series, and needs no file."""
    if quick:
        y = xj.simulate(jax.random.key(0), Consett(), 6)[1][0]
        return [("consett", Consett(), np.asarray(y))]
    return [(name, *LOADERS[name]()) for name in names]

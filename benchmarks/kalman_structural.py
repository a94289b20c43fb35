"""The structural models of the Kalman benchmark, and statsmodels' version of them."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.tsa.statespace.initialization import Initialization

import xmcjax as xj
from benchmarks.common import data_file
from xmcjax.models import Structural

SDS = "noise_sd", "level_sd", "slope_sd", "seasonal_sd", "cycle_sd"


def cases(quick):
    """Each series, with a model at round starting values."""
    gdp = 100 * np.log(sm.datasets.macrodata.load_pandas().data["realgdp"])
    cycle = Structural(noise_sd=0.5, slope_sd=0.1, cycle_sd=0.5, cycle_period=20, cycle_damping=0.8)
    found = {"US GDP: smooth trend, cycle": (cycle, gdp[:40] if quick else gdp)}
    if quick:
        return found
    co2 = sm.datasets.co2.load_pandas().data["co2"]
    basic = Structural(noise_sd=1.0, level_sd=1.0, slope_sd=0.1, period=12, seasonal_sd=0.1)
    found["weekly CO₂: trend, 3 harmonics"] = basic.replace(period=52.18, harmonics=3), co2
    found["monthly CO₂: trend, dummy seasonal"] = basic, co2.resample("MS").mean()
    if (path := data_file("seatbelts.csv")) is None:
        print("The drivers are skipped: XMCJAX_DATA does not name their folder.\n")
        return found
    smaller = basic.replace(**{name: getattr(basic, name) / 10 for name in free_fields(basic)})
    found["UK drivers: trend, dummy seasonal"] = smaller, np.log(pd.read_csv(path)["drivers"])
    return found


def free_fields(model):
    """In the order of statsmodels' parameters."""
    return [name for name in (*SDS, "cycle_period", "cycle_damping") if getattr(model, name)]


def peer_of(model, y, exact):
    """With its exact diffuse start or its default wide one, and a stationary cycle as in ours."""
    options = {"level": "local linear trend" if model.level_sd else "smooth trend"}
    if model.harmonics:
        options["freq_seasonal"] = [{"period": model.period, "harmonics": model.harmonics}]
    elif model.period:
        options["seasonal"] = model.period
    if model.cycle_sd:
        options |= dict.fromkeys(("cycle", "stochastic_cycle", "damped_cycle"), True)
    peer = sm.tsa.UnobservedComponents(np.asarray(y), use_exact_diffuse=exact, **options)
    if model.cycle_sd:
        size = peer.k_states
        start = Initialization(size, approximate_diffuse_variance=1e6)
        start.set((0, size - 2), "diffuse" if exact else "approximate_diffuse")
        start.set((size - 2, size), "stationary")
        peer.ssm.initialization, peer.loglikelihood_burn = start, 0 if exact else size - 2
    return peer


def peer_parameters(model):
    maps = dict.fromkeys(SDS, np.square) | {"cycle_period": lambda period: 2 * np.pi / period}
    return [maps.get(name, float)(getattr(model, name)) for name in free_fields(model)]


def log_likelihood_at(model, y, parameters):
    """The exact diffuse one, at statsmodels' parameters."""
    maps = dict.fromkeys(SDS, np.sqrt) | {"cycle_period": lambda frequency: 2 * np.pi / frequency}
    pairs = zip(free_fields(model), parameters, strict=True)
    fields = {name: maps.get(name, float)(value) for name, value in pairs}
    return float(xj.Kalman().log_likelihood(None, model.replace(**fields), y))

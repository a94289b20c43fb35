"""The factor models of the Kalman benchmark, and statsmodels' version of them."""

import functools

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.stats
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

import xmcjax as xj


def factor_dynamics(gamma, num_factors):
    """The paper's transition matrix, and the shock variances that give each factor variance one."""
    distance = np.arange(num_factors)[None] - np.arange(num_factors)[:, None]
    transition = np.triu(gamma / (1.0 + np.abs(distance)) ** 2)
    # A factor's variance is linear in the shock variances, through its squared impulse responses.
    power, effects = np.eye(num_factors), 0
    for _ in range(500):
        power, effects = power @ transition, effects + power**2
    return transition, scipy.linalg.solve_triangular(effects, np.ones(num_factors))


@functools.cache
def largest_gamma(num_factors):
    """Above this, unit variances would take a negative shock variance."""
    grid = np.arange(0.95, 0, -0.01)
    return next(gamma for gamma in grid if factor_dynamics(gamma, num_factors)[1].min() > 0)


def paper_parameters(rng, num_series, num_factors):
    """A draw of the parameters in section 5 of Hauber, Schumacher and Zhang (2019).

    γ ~ N(0.8, 0.01) is truncated to the values for which the design exists.
    """
    top = (largest_gamma(num_factors) - 0.8) / 0.1
    gamma = scipy.stats.truncnorm.rvs(-np.inf, top, 0.8, 0.1, random_state=rng)
    transition, variances = factor_dynamics(gamma, num_factors)
    ar = rng.normal(0.5, 0.1, num_series).clip(-0.99, 0.99)
    loadings = rng.normal(0, 1 / num_factors, (num_series, num_factors))
    return xj.models.DynamicFactor(loadings, transition, np.diag(variances), ar, 1 - ar**2)


def half_missing_panel(rng, model, length):
    """A panel from the model, after a burn-in, with exactly half of its values removed."""
    size, rank = model.loadings.shape
    factors, own, rows = np.zeros(rank), np.zeros(size), []
    for _ in range(500 + length):
        shocks = np.sqrt(np.diag(model.factor_cov)) * rng.normal(size=rank)
        factors = model.factor_transition @ factors + shocks
        own = model.idiosyncratic_ar * own + rng.normal(0, np.sqrt(model.idiosyncratic_var))
        rows.append(model.loadings @ factors + own)
    y = np.array(rows[-length:])
    y.flat[rng.permutation(y.size)[: y.size // 2]] = np.nan
    return y


def peer_smoother(y, num_factors):
    """statsmodels' state space for a panel, with the factors and the idiosyncratic components."""
    size = y.shape[1] + num_factors
    peer = SimulationSmoother(k_endog=y.shape[1], k_states=size, k_posdef=size)
    peer.bind(np.ascontiguousarray(y))
    peer["selection"] = np.eye(size)
    return peer


def update_peer(peer, model):
    """Give `peer_smoother`'s model these parameters; equations (42) and (43)."""
    ar, var, block = model.idiosyncratic_ar, model.idiosyncratic_var, scipy.linalg.block_diag
    peer["design"] = np.hstack([model.loadings, np.eye(len(ar))])
    peer["transition"] = block(model.factor_transition, np.diag(ar))
    peer["state_cov"] = block(model.factor_cov, np.diag(var))
    first = scipy.linalg.solve_discrete_lyapunov(model.factor_transition, model.factor_cov)
    peer.initialize_known(np.zeros(peer.k_states), block(first, np.diag(var / (1 - ar**2))))


def peer_moments(model, y):
    """statsmodels' smoothed moments of the factors and the series, and its log-likelihood."""
    rank = model.loadings.shape[1]
    peer = peer_smoother(np.asarray(y), rank)
    update_peer(peer, model)
    found, change = peer.smooth(), np.vstack([np.eye(rank, peer.k_states), peer["design"]])
    return {
        "mean": found.smoothed_state.T @ change.T,
        "cov": change @ found.smoothed_state_cov.T @ change.T,
        "log_likelihood": found.llf,
    }


def macro_panel(folder):
    """`macro_changes`, standardised."""
    panel = macro_changes(folder)[0]
    return (panel - panel.mean()) / panel.std()


def macro_changes(folder):
    """The New York Fed's panel, transformed as its specification says; and that specification."""
    levels = pd.read_csv(
        folder / "us_macro_vintage_2017-01-27.csv", index_col="date", parse_dates=True
    )
    spec = pd.read_csv(folder / "us_macro_spec.csv", index_col="SeriesID")
    columns = {}
    for name, series in levels.items():
        previous = series.shift(3 if spec.Frequency[name] == "q" else 1)
        columns[name] = {
            "lin": series,
            "chg": series - previous,
            "pch": 100 * (series / previous - 1),
            "pca": 100 * ((series / previous) ** 4 - 1),
        }[spec.Transformation[name]]
    return pd.DataFrame(columns).iloc[1:], spec


def mixed_frequency_case(panel, quarterly):
    """statsmodels' nowcasting model as a `LinearGaussian`, its data, and statsmodels' moments.

    A quarterly growth rate is a weighted sum of five monthly ones (Mariano and Murasawa, 2003).
    """
    data = panel[[*panel.columns.drop(quarterly), *quarterly]].to_numpy()
    peer = DynamicFactorMQ(data, k_endog_monthly=data.shape[1] - len(quarterly), standardize=False)
    found = peer.smooth(peer.start_params)
    model = xj.LinearGaussian(
        transition_matrix=peer["transition"],
        transition_cov=peer["selection"] @ peer["state_cov"] @ peer["selection"].T,
        observation_matrix=peer["design"],
        observation_cov=peer["obs_cov"],
        stationary=True,
    )
    mean, cov = found.smoothed_state.T, found.smoothed_state_cov.T
    return model, data, {"mean": mean, "cov": cov, "log_likelihood": found.llf}


def principal_component_model(panel, num_factors):
    """The two-step estimate of a factor model: principal components, then regressions."""
    observed, filled = panel.notna().to_numpy(), panel.fillna(0.0).to_numpy()
    factors = np.linalg.svd(filled, full_matrices=False)[0][:, :num_factors] * len(panel) ** 0.5
    loadings = np.stack(
        [np.linalg.lstsq(factors[o], x[o])[0] for x, o in zip(filled.T, observed.T, strict=True)]
    )
    transition = np.linalg.lstsq(factors[:-1], factors[1:])[0].T
    cov = np.cov((factors[1:] - factors[:-1] @ transition.T).T)
    rest = np.where(observed, filled - factors @ loadings.T, 0.0)
    ar = (rest[1:] * rest[:-1]).sum(0) / (rest**2).sum(0)
    var = (rest**2).sum(0) / observed.sum(0) * (1 - ar**2)
    return xj.models.DynamicFactor(loadings, transition, cov, ar, var)

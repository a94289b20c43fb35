"""The panels of the nowcasting benchmark, and statsmodels' version of a factor model."""

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import xmcjax as xj
from benchmarks.kalman_models import macro_changes


def new_york_fed(folder):
    """The panel in its own units, the names of its quarterly series, and its four blocks."""
    y, spec = macro_changes(folder)
    members = spec.filter(like="Block").rename(columns=lambda name: name.partition("-")[2])
    blocks = {name: list(spec.index[column == 1]) for name, column in members.items()}
    return y, [name for name in y if spec.Frequency[name] == "q"], blocks


def simulated_panel(rng, num_series, num_quarterly, num_factors, length, missing=0.0):
    """A panel with late starts, a ragged edge and a share of gaps; and its quarterly series."""
    burn_in, total = 100, length + 100
    persistence = np.r_[np.linspace(0.9, 0.5, num_factors), rng.uniform(-0.3, 0.7, num_series)]
    paths = rng.normal(size=(total, len(persistence))) * np.sqrt(1 - persistence**2)[None]
    for t in range(1, total):
        paths[t] += persistence * paths[t - 1]
    loadings = rng.normal(size=(num_factors, num_series)) / num_factors**0.5
    y = paths[:, :num_factors] @ loadings + paths[:, num_factors:]
    for column in y.T[num_series - num_quarterly :]:
        column[:] = np.convolve(column, [1, 2, 3, 2, 1])[:total]
        column[(np.arange(total) - burn_in) % 3 != 2] = np.nan
    y = y[burn_in:] * rng.lognormal(size=(1, num_series)) + rng.normal(size=(1, num_series))
    starts = rng.integers(length // 3, size=num_series) * (rng.random(num_series) < 0.2)
    ends, t = length - rng.integers(3, size=num_series), np.arange(length)[:, None]
    y[(t < starts[None]) | (t >= ends[None]) | (rng.random(y.shape) < missing)] = np.nan
    dates = pd.date_range("1990-01", periods=length, freq="MS")
    y = pd.DataFrame(y, dates, [f"s{i}" for i in range(num_series)])
    return y, list(y.columns[num_series - num_quarterly :])


def peer_data(y, quarterly):
    """As statsmodels takes them: on periods, with the quarterly series last."""
    return y[[*y.columns.drop(quarterly), *quarterly]].to_period("M")


def peer_model(y, quarterly, num_factors=1, lags=1, blocks=None, **options):
    """statsmodels' model for the same arguments as `DynamicFactor.from_data`."""
    data = peer_data(y, quarterly)
    if blocks is None:
        options["factors"] = num_factors
    else:
        options["factors"] = {name: [b for b in blocks if name in blocks[b]] for name in data}
        options["factor_multiplicities"] = num_factors
    monthly = data.shape[1] - len(quarterly)
    return DynamicFactorMQ(data, k_endog_monthly=monthly, factor_orders=lags, **options)


def with_peer_parameters(model, y, peer, params):
    """`model` at statsmodels' parameters, which are for the standardised series."""
    peer.update(params)
    states, sd = peer._s, y.std().to_numpy()
    series = [peer.endog_names.index(name) for name in y]
    factors, (rank, width) = states["factors_L1"], model.factor_transition.shape
    sizes = np.repeat(*[[block.k_factors for block in states.factor_blocks]] * 2)
    lagged = np.concatenate([factors + lag * sizes for lag in range(width // rank)])
    fields = {
        "loadings": peer["design"][np.ix_(series, factors)] * sd[:, None],
        "factor_transition": peer["transition"][np.ix_(factors, lagged)],
        "factor_cov": peer["state_cov"][:rank, :rank],
        "idiosyncratic_ar": np.asarray(params)[peer._p["idiosyncratic_ar1"]][series],
        "idiosyncratic_var": np.asarray(params)[peer._p["idiosyncratic_var"]][series] * sd**2,
    }
    fields["loadings"] = pd.DataFrame(fields["loadings"], y.columns)
    return model.replace(**fields)


def in_own_units(log_likelihood, y):
    """From statsmodels' log-likelihood, which is that of the standardised series."""
    return float(log_likelihood - (y.count() * np.log(y.std())).sum())


def earlier_vintage(y):
    """y without each series' last value, and with the one before it revised in every third."""
    before = y.copy()
    for i, name in enumerate(y):
        *_, revised, released = y[name].dropna().index
        before.loc[released, name] = np.nan
        before.loc[revised, name] += 0.3 * y[name].std() * (i % 3 == 0)
    return before


def differences_from_peer(y, options, target, date):
    """At statsmodels' starting values, the largest difference in each result."""
    peer, blocks = peer_model(y, **options), options.get("blocks")
    if blocks is not None:  # it orders the factors in its own way
        options = options | {"blocks": {name: blocks[name] for name in peer.factor_names}}
    params, model = peer.start_params, xj.models.DynamicFactor.from_data(y, **options)
    model, before = with_peer_parameters(model, y, peer, params), earlier_vintage(y)
    now = peer.smooth(params, cov_type="none")
    then = now.apply(
        peer_data(before, options["quarterly"]),
        k_endog_monthly=peer.k_endog_M,
        retain_standardization=True,
    )
    theirs = now.news(then, date, target, comparison_type="previous", revisions_details_start=True)
    ours = xj.news(model, before, y, target=target, date=date)
    releases, revisions = theirs.details_by_impact, theirs.revision_details_by_impact
    parts = (
        releases[["forecast (prev)", "observed", "weight", "impact"]],
        revisions[["observed (prev)", "revised", "weight", "impact"]],
    )
    columns = ["forecast", "actual", "weight", "impact"]
    table = pd.concat([part.droplevel([0, 1]).set_axis(columns, axis=1) for part in parts])
    own = ours.table[columns].rename(index=lambda day: day.to_period("M"), level="date")
    gaps = (own - table.rename_axis(own.index.names)).abs().max(skipna=False)
    nowcasts = theirs.prev_impacted_forecasts[target], theirs.post_impacted_forecasts[target]
    value = xj.Kalman().log_likelihood(None, model, y)
    return {
        "log-likelihood": abs(value - in_own_units(now.llf, y)),
        "nowcast": np.abs(np.ravel(nowcasts) - [ours.before, ours.after]).max(),
    } | gaps.fillna(np.inf).to_dict()

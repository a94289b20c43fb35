"""A posterior as ArviZ's groups, under the dates and names of its series and states."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from xmcjax.core.checks import check_key
from xmcjax.core.model import StateSpaceModel, sees_y
from xmcjax.core.panels.stack import Stack
from xmcjax.core.paths import flattened
from xmcjax.core.values.labels import Labels, names_of
from xmcjax.parameters.mcmc.drawing import draw_paths
from xmcjax.parameters.mcmc.pointwise import log_terms, replicates
from xmcjax.parameters.panel import each_paths, observed_steps
from xmcjax.runtime.extras import import_extra
from xmcjax.runtime.pytrees import take

_FEW_PATHS = 100  # for each chain, that are drawn for replicates if the posterior kept none


def to_arviz(posterior: Any, key: Array | None) -> Any:
    """See `Posterior.to_arviz`."""
    arviz = import_extra("arviz", "arviz", "Posterior.to_arviz")
    import xarray

    run, stats = posterior._aside, posterior.stats
    steps = np.arange(len(stats["acceptance"]) // posterior.num_chains)

    def group(variables: Mapping[str, tuple], draws: np.ndarray | None = steps) -> Any:
        """From each variable's values, and a map from its own dimensions to their labels."""
        first = {} if draws is None else {"chain": np.arange(posterior.num_chains), "draw": draws}
        arrays = {
            name: xarray.DataArray(
                np.asarray(values) if draws is None else posterior.by_chain(np.asarray(values)),
                dims=[*first, *axes],
                coords=first | axes,
            )
            for name, (values, axes) in variables.items()
        }
        return xarray.Dataset(arrays)

    params = {
        name: (draws, _axes(name, draws.shape[1:], run.axes[name]))
        for name, draws in posterior.params.items()
    }
    sample_stats = {
        "acceptance_rate": stats["acceptance"],
        "log_likelihood_estimate": stats["log_likelihood"],
    }
    data, states, index = Stack.of(run.data), _states(posterior), posterior.path_index
    kept = index[: len(index) // posterior.num_chains]
    whole = len(kept) == len(steps)
    groups = {
        "posterior": group(params | (states if whole else {})),
        "sample_stats": group({name: (values, {}) for name, values in sample_stats.items()}),
        "observed_data": group({"y": _series(run, data.y[None], False, first=True)}, None),
    }
    if states and not whole:
        groups["posterior_states"] = group(states, kept)
    if key is not None:
        check_key(key)
        terms_key, path_key, series_key = jax.random.split(key, 3)
        terms, source = log_terms(terms_key, run.method, run.model, data, _fields(posterior))
        groups["log_likelihood"] = group({"y": _series(run, terms, True)})
        groups["log_likelihood"].attrs["source"] = source
        index, paths = _paths_to_observe(path_key, posterior)
        chosen = take(_fields(posterior), index)
        series = _series(run, replicates(series_key, run.model, data, chosen, paths), False)
        groups["posterior_predictive"] = group({"y": series}, posterior.by_chain(index)[0])
    groups["posterior"].attrs["likelihood"] = "approximate" if posterior.approximate else "exact"
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(warn_on_custom_groups=False, **groups)
    return xarray.DataTree.from_dict(groups)


def _fields(posterior: Any) -> dict[str, np.ndarray]:
    """The draws without hyperparameters, and without the units that hold no value."""
    run = posterior._aside
    return {
        name: draws[:, run.filled] if name in Stack.of(run.data).by_unit else draws
        for name, draws in posterior.params.items()
        if name in vars(run.model)
    }


def _series(run: Any, values: np.ndarray, observed_only: bool, first: bool = False) -> tuple:
    """From `(draws, series, T, ...)`. A panel's series follow each other along one dimension."""
    data, labels = Stack.of(run.data), run.labels
    rows = [
        np.flatnonzero(observed_steps(y)) if observed_only else np.arange(length)
        for y, length in zip(data.y, data.lengths, strict=True)
    ]
    joined = np.concatenate([values[:, i, own] for i, own in enumerate(rows)], axis=1)
    times = [
        _times(one, length)[own]
        for one, length, own in zip(labels, data.lengths, rows, strict=True)
    ]
    axes: dict[str, Any] = {"time": times[0]}
    if run.series is not None:
        pairs = zip(run.series, times, strict=True)
        axes = {"observation": [f"{name}: {time}" for name, own in pairs for time in own]}
    columns = names_of(labels[0].names)
    if joined.ndim == 3:
        axes["column"] = (
            list(columns) if len(columns) == joined.shape[2] else np.arange(joined.shape[2])
        )
    else:
        axes |= _axes("y", joined.shape[2:])
    return joined[0] if first else joined, axes


def _states(posterior: Any) -> dict[str, tuple]:
    variables, series = {}, posterior._aside.series
    for label, paths in zip(series or [None], each_paths(posterior.paths), strict=False):
        suffix = "" if series is None else f"[{label}]"
        time = {f"time{suffix}": _times(paths.labels, len(paths.observations))}  # type: ignore[arg-type]
        if isinstance(paths.states, Mapping):
            for name, part in paths.states.items():
                variables[f"states.{name}{suffix}"] = part, time | _axes(name, part.shape[2:])
            continue
        shape = paths.states.shape[2:]
        own = (
            {"state": paths.labels.state_names(shape[0])}
            if len(shape) == 1
            else _axes("states", shape)
        )
        variables[f"states{suffix}"] = paths.states, time | own
    return variables


def _paths_to_observe(key: Array, posterior: Any) -> tuple[np.ndarray, Any]:
    """The draws that get a replicate, and any paths `(draws, series, T, ...)` to observe anew."""
    run, count = posterior._aside, len(posterior.stats["acceptance"])
    if not isinstance(run.model, StateSpaceModel) or sees_y(run.model):
        return np.arange(count), None
    data = Stack.of(run.data)
    if posterior.paths is not None:
        parts = [np.asarray(flattened(paths).states) for paths in each_paths(posterior.paths)]
        room = [
            [(0, 0), (0, data.y.shape[1] - a.shape[1])] + [(0, 0)] * (a.ndim - 2) for a in parts
        ]
        padded = [np.pad(a, pad, mode="edge") for a, pad in zip(parts, room, strict=True)]
        return posterior.path_index, np.stack(padded, axis=1)
    if not run.method.offers("draw"):
        return np.arange(count), None
    every = posterior.by_chain(np.arange(count))
    index = every[:, :: -(-every.shape[1] // _FEW_PATHS)].ravel()
    chosen = take(_fields(posterior), index)
    return index, np.asarray(draw_paths(key, run.model, data, run.likelihood, None, chosen))


def _times(labels: Labels, length: int) -> Any:
    index = np.arange(length) if labels.index is None else labels.index
    index = (
        index.to_timestamp() if hasattr(index, "to_timestamp") else index
    )  # netCDF has no periods
    return np.asarray(index)


def _axes(name: str, shape: tuple[int, ...], names: Any = None) -> dict[str, Any]:
    labels = zip(shape, names or [()] * len(shape), strict=True)
    return {f"{name}_dim_{i}": list(own) or np.arange(size) for i, (size, own) in enumerate(labels)}

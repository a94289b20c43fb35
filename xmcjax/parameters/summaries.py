"""The statistics that indirect inference matches unless the user brings others.

They must exist for heavy tails, counts and series that wander. So each series is put in its own
trimmed location and scale, and passed through functions that grow like a logarithm.
"""

import itertools

import numpy as np

_TAILS = (0.0, 0.01, 0.04, 0.12, 0.3)  # the edges of bands of ranks, from each end
_LAGS = (1, 2, 3, 6, 14, 30, 62)  # the edges of bands of lags
_SPANS = (1, 2, 6)  # of differences


def default_statistics(series: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Statistics `(S, k)` of series `(S, T, d)`, which have the gaps of `data` `(T, d)`."""
    columns = [i for i in range(data.shape[1]) if np.isfinite(data[:, i]).sum() > 1]
    statistics, levels, sizes = [], [], []
    for i in columns:
        seen = np.isfinite(data[:, i])
        values = np.where(seen[None], series[:, :, i], 0.0)
        ordered = np.sort(values[:, seen], axis=1)
        centre, scale = _location_and_scale(ordered)
        origin, unit = _location_and_scale(np.sort(data[seen, i])[None])
        z = (values - centre) / scale
        level, size = _centred(np.arcsinh(z), seen), _centred(np.log(np.abs(z) + 0.1), seen)
        statistics += [np.arcsinh((centre - origin) / unit)[:, 0], np.log(scale)[:, 0]]
        statistics += _tails(np.arcsinh((ordered - centre) / scale))
        statistics += [*_autocovariances(level), *_autocovariances(size)]
        statistics.append(np.mean(level[:, :-1] * size[:, 1:], axis=1))  # leverage
        for span in _SPANS:
            if (both := seen[span:] & seen[:-span]).any():
                changes = (z[:, span:] - z[:, :-span])[:, both]
                statistics.append(np.log(np.mean(np.log1p(np.abs(changes)), axis=1) + 1e-12))
        levels.append(level)
        sizes.append(size)
    for i, j in itertools.combinations(range(len(columns)), 2):
        a, b = levels[i], levels[j]
        products = a * b, a[:, 1:] * b[:, :-1], a[:, :-1] * b[:, 1:], sizes[i] * sizes[j]
        statistics += [product.mean(axis=1) for product in products]
    return np.stack(statistics, axis=1) if statistics else np.zeros((len(series), 0))


def _location_and_scale(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of sorted rows. The extremes count for little, but enough to scale a row of mostly zeros."""
    cut = ordered.shape[1] // 10
    body = ordered[:, cut : ordered.shape[1] - cut]
    centre = body.mean(axis=1, keepdims=True)
    trimmed = np.abs(body - centre).mean(axis=1, keepdims=True)
    whole = np.sqrt(np.abs(ordered - centre)).mean(axis=1, keepdims=True) ** 2
    return centre, np.where(whole > 0, trimmed + whole / 10, 1.0)


def _centred(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.where(seen[None], values - values[:, seen].mean(axis=1, keepdims=True), 0.0)


def _tails(ordered: np.ndarray) -> list[np.ndarray]:
    """Means over bands of ranks, which unlike quantiles do not jump for counts."""
    edges = np.unique(np.round(np.multiply(_TAILS, ordered.shape[1])).astype(int))
    ends = ordered, ordered[:, ::-1]
    return [end[:, a:b].mean(axis=1) for end in ends for a, b in itertools.pairwise(edges)]


def _autocovariances(values: np.ndarray) -> list[np.ndarray]:
    """Means over bands of lags, up to a third of the series."""
    steps = values.shape[1]
    sums = np.pad(np.cumsum(values, axis=1), ((0, 0), (_LAGS[-1], 0)))

    def lagged(lag: int) -> np.ndarray:
        return sums[:, _LAGS[-1] - lag :][:, :steps]

    bands = [(a, b) for a, b in itertools.pairwise(_LAGS) if b <= max(steps // 3, 2)]
    return [np.mean(values * (lagged(a) - lagged(b)), axis=1) / (b - a) for a, b in bands]

"""What simulations with shared keys show of a law, before anything is fitted.

Arrays are NumPy's, with rows first.
"""

import numpy as np
from scipy import spatial, stats

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.densities.density import Marks
from xmcjax.densities.rows import CHUNK, KeyedRows, LawRows, LawSimulator
from xmcjax.runtime.pytrees import take

SIGNIFICANT = 5.0  # standard errors of a correlation
_MAX_RESOLVED = 4  # dimensions in which some thousands of draws have near neighbours
_REPEATS = 16  # draws at one row, among which ranks are taken
_MAX_NUMBERS = 2**23  # of states that are simulated at once
_TIED = 0.01  # of pairs of draws are equal where values have mass, beyond what rounding explains


class UnlearnableError(UnsupportedModelError):
    """A law has no density of a form that can be learned."""

    def __init__(self, simulator: LawSimulator, step: int, cause: str) -> None:
        self.cause = f"No density can be learned for {simulator.name}: at step {step}, {cause}."
        super().__init__(f"{self.cause} Give the law a density.")


def dependence(rng: np.random.Generator, simulator: LawSimulator, rows: LawRows) -> np.ndarray:
    """Which elements of the state each element of a draw depends on."""
    batch, size = KeyedRows.independent(rng, rows), rows.x.shape[1]
    other, found = np.roll(rows.x, 1, axis=0), []
    for swaps in np.array_split(np.eye(size, dtype=bool), 1 + size * rows.x.size // _MAX_NUMBERS):
        changed = [batch.at(x=np.where(one, other, rows.x)) for one in swaps]
        drawn, *news = simulator.draws([batch, *changed])
        found += [differ(drawn, new) for new in news]
    return np.array(found, bool).reshape(-1, drawn.shape[1]).T


def are_dependent(
    rng: np.random.Generator, simulator: LawSimulator, rows: LawRows, free: np.ndarray
) -> bool:
    """Whether the ranks of the `free` elements, among draws at the same row, go together."""
    if free.sum() < 2:
        return False
    repeated = take(rows, np.repeat(np.arange(CHUNK // 2), _REPEATS))
    drawn = np.nan_to_num(simulator.draws(KeyedRows.independent(rng, repeated))[:, free])
    ranks = stats.rankdata(drawn.reshape(-1, _REPEATS, free.sum()), axis=1) - (_REPEATS + 1) / 2
    scores = np.concatenate([ranks, np.abs(ranks)], axis=2)
    scores -= scores.mean(axis=1, keepdims=True)
    # Each row's sum of products has mean 0 for independent elements, however their laws vary.
    flat, powers = scores.reshape(-1, scores.shape[2]), np.sum(scores**2, axis=1)
    error = np.sqrt(powers.T @ powers / (_REPEATS - 1)) + 1e-9
    others = ~np.tile(np.eye(free.sum(), dtype=bool), (2, 2))
    return bool(np.max(np.abs(flat.T @ flat) / error * others) > SIGNIFICANT)


def differ(drawn: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Which elements do, between draws with the same keys."""
    return np.any((new != drawn) & np.isfinite(drawn), axis=0)


def find_relations(first: np.ndarray, second: np.ndarray, eps: float) -> np.ndarray:
    """From two draws a row, the sums of elements that hold no noise; see `Density.relations`."""
    gaps, size = first - second, first.shape[1]
    gaps = gaps / np.maximum(_robust_size(gaps), 1e-300)[:, None]
    rounding = 4 * eps * np.abs(first) / np.maximum(_robust_size(first - second), 1e-300)[:, None]
    relations, free = np.zeros((size, size)), list[int]()
    for i in range(size):
        slopes = np.linalg.lstsq(gaps[:, free], gaps[:, i])[0]
        left = np.abs(gaps[:, i] - gaps[:, free] @ slopes)
        allowed = rounding[:, i] + rounding[:, free] @ np.abs(slopes)
        own = np.sqrt(np.mean(gaps[:, i] ** 2))
        if own == 0 or (np.all(left <= allowed + 1e-4 * own) and left.mean() < 0.05 * own):
            needed = np.abs(slopes) * np.sqrt(np.mean(gaps[:, free] ** 2, axis=0)) > 1e-3 * own
            relations[i, i], relations[i, free] = 1, -np.where(needed, slopes, 0.0)
        else:
            free.append(i)
    whole = np.round(relations)
    return np.where(np.abs(relations - whole) < 1e-4 * np.abs(whole), whole, relations)


def has_mass(first: np.ndarray, second: np.ndarray, eps: float) -> np.ndarray:
    """Whether single values of each element have mass, from two draws a row."""
    whole = np.all(first == np.round(first), axis=0) & (
        np.median(np.abs(first), axis=0) < 0.1 / eps
    )
    # Two continuous draws are equal about as often as they are neighbouring floats.
    near = np.mean((first != second) & (np.abs(first - second) <= 4 * eps * np.abs(first)), axis=0)
    return whole | (np.mean(first == second, axis=0) > _TIED / 10 + 2 * near)


def find_marks(
    simulator: LawSimulator, first: np.ndarray, second: np.ndarray, t: np.ndarray,
    groups: np.ndarray, lumpy: np.ndarray,
) -> Marks:  # fmt: skip
    """The lattice, limits and atom of each `lumpy` element.

    `second` holds another draw for some rows, and NaN for the rest. `groups` index the tables.
    """
    size, count = first.shape[1], groups.max() + 1
    cell, origin, atom = np.zeros(size), np.zeros(size), np.full(size, np.nan)
    low, high = np.full((count, size), -np.inf), np.full((count, size), np.inf)
    for i in np.flatnonzero(lumpy):
        values, tied = first[:, i], first[:, i] == second[:, i]
        cell[i], origin[i] = _lattice(values), values[np.abs(values).argmin()]
        if cell[i]:
            least, greatest = values.min(), values.max()
            # A count stops at 0. Another end is a limit only if values pile up at it.
            low[:, i] = 0.0 if least >= 0 and abs(origin[i]) < cell[i] / 2 else -np.inf
            for table, end in ((low, least), (high, greatest)):
                if np.mean(values == end) > _TIED and least < greatest:
                    table[:, i] = end
            atom[i] = 0.0 if least == 0 else np.nan
            continue
        low[:, i], high[:, i] = _limits(values, groups), -_limits(-values, groups)
        censored = (values == low[groups, i]) | (values == high[groups, i])
        rest, pairs = tied & ~censored, np.isfinite(second[:, i]).sum()
        if (candidates := values[rest if rest.sum() > pairs * _TIED / 10 else tied]).size:
            seen, counts = np.unique(candidates, return_counts=True)
            atom[i] = seen[counts.argmax()] if counts.max() > len(candidates) / 2 else np.nan
        if (rest := rest & (values != atom[i])).sum() > pairs * _TIED:
            cause = f"element {i} has several atoms, or one that moves with the state"
            raise UnlearnableError(simulator, int(t[rest].min()), cause)
    return Marks(cell, origin, low, high, atom)  # type: ignore[arg-type]


def _lattice(values: np.ndarray) -> float:
    """The distance between neighbouring values if all lie on a lattice, and else 0."""
    seen = np.unique(values)
    if np.all(seen == np.round(seen)):
        steps = np.diff(seen[np.abs(seen) < 2**23]).astype(np.int64)
        return float(np.gcd.reduce(steps)) if len(steps) else 1.0
    if not 1 < len(seen) < len(values) / 4:
        return 0.0
    gaps = np.diff(seen)
    cell = gaps[gaps < 1.5 * gaps.min()].mean()
    return float(cell) if np.all(np.abs(gaps / cell - np.round(gaps / cell)) < 0.02) else 0.0


def _limits(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each group's least value, where that has mass; the same for all groups if it can be."""
    least = np.full(groups.max() + 1, np.inf)
    np.minimum.at(least, groups, values)
    massive = np.bincount(groups, values == least[groups], len(least)) > 2
    if massive.any() and np.all(least[massive] == least.min()):
        return np.full(len(least), least.min())
    return np.where(massive, least, -np.inf)


def _robust_size(gaps: np.ndarray) -> np.ndarray:
    """Of each row, so that no few rows decide a least-squares fit."""
    typical = np.mean(np.abs(gaps), axis=0)
    return 1 + np.max(np.abs(gaps) / np.where(typical > 0, typical, 1.0), axis=1)


def lies_on_a_surface(
    rng: np.random.Generator, simulator: LawSimulator, rows: LawRows, free: np.ndarray
) -> bool:
    """Whether draws at one row fill fewer dimensions than their `free` elements, as on a curve.

    The dimension is that of Levina and Bickel (2004). Beyond a few, neighbours lie too far apart.
    """
    if not 2 <= (size := free.sum()) <= _MAX_RESOLVED:
        return False

    def dimension(drawn: np.ndarray) -> float:
        drawn = np.unique(drawn[np.isfinite(drawn).all(axis=1)], axis=0)
        if len(drawn) < CHUNK:  # values with mass are another matter
            return size
        white = np.linalg.svd(drawn - drawn.mean(axis=0), full_matrices=False)[0]
        distances = spatial.KDTree(white).query(white, 5)[0][:, 1:]
        return 1 / np.mean(np.log(distances[:, -1:] / distances[:, :-1]))

    each = (take(rows, np.full(2 * CHUNK, row)) for row in range(len(rows.t)))
    draws = simulator.draws([KeyedRows.independent(rng, own) for own in each])
    return bool(np.median([dimension(drawn[:, free]) for drawn in draws]) < size - 0.75)

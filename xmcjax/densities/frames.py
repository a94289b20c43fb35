"""Each element's location and scale: from the anchors or a regression, whichever scores better.

Arrays are NumPy's, with rows first.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from xmcjax.densities.density import Lines, mean_and_spread

_RIGID = 0.02  # of its scale, that a standardised anchor may differ between rows
_EM_ROWS, _EM_UPDATES = 2**13, 40


class Frame(NamedTuple):
    """One candidate for all elements."""

    link: np.ndarray
    residuals: np.ndarray
    log_slope: np.ndarray  # from a value to its residual, as a mean over the rows

    def standardised(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals' robust centre and scale, and their log score under a Student t law."""
        sample = self.residuals[:: max(1, len(self.residuals) // 2**15)]
        low, median, high = np.quantile(sample, [0.01, 0.5, 0.99], axis=0)
        reach = 2 * np.maximum(high - median, median - low)
        clipped = np.clip(self.residuals, median - reach, median + reach)
        offset, unit = clipped.mean(axis=0), clipped.std(axis=0)
        unit = np.where(unit > 0, unit, 1.0)
        tails = np.mean(np.log1p(((sample - offset) / unit) ** 2 / 4), axis=0)
        return offset, unit, self.log_slope - np.log(unit) - 2.5 * tails


def linked(values: np.ndarray, link: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `mixture.warp`."""
    if not link.any():
        return values, np.zeros_like(values)
    unit = np.where(link > 0, link, 1.0)
    logs = np.where(link > 0, unit * np.arcsinh(values / unit), values)
    return logs, np.where(link > 0, -0.5 * np.log1p((values / unit) ** 2), 0.0)


def log_units(values: np.ndarray, lumpy: np.ndarray) -> np.ndarray:
    """The link of each element that is never negative; an element with mass at 0 bends near it."""
    least = np.min(np.where(values > 0, values, np.inf), axis=0)
    whole = np.all(values == np.round(values), axis=0)
    units = np.where(
        whole,
        1.0,
        np.where(
            lumpy, values.mean(axis=0) / 4, np.maximum(least / 100, 1e-12 * values.max(axis=0))
        ),
    )
    return np.where((values.min(axis=0) >= 0) & np.isfinite(least), units, 0.0)


def by_anchors(
    values: np.ndarray, anchors: np.ndarray, link: np.ndarray, eps: float
) -> tuple[Frame, np.ndarray]:
    """The frame, and whether each element's law differs between rows only by location and scale."""
    draws = list(linked(anchors.swapaxes(0, 1), link)[0])
    (location, scale), (values, log_slope) = mean_and_spread(draws), linked(values, link)
    few = slice(None, None, max(1, len(values) // 2**13))
    standard = (np.stack([draw[few] for draw in draws]) - location[few]) / scale[few]
    rounding = 4 * eps * np.abs(location[few]) / scale[few]
    differs = np.abs(standard - np.median(standard, axis=1, keepdims=True)) > _RIGID + rounding
    rigid = (differs.any(axis=0).mean(axis=0) < 1e-3) & (np.median(rounding, axis=0) < 0.2)
    frame = Frame(link, (values - location) / scale, np.mean(log_slope - np.log(scale), axis=0))
    return frame, rigid


class GroupedRows(NamedTuple):
    """Rows in consecutive `groups` of equal size. `mask` holds each element's covariates."""

    values: np.ndarray
    sides: np.ndarray  # −1 or 1 where a value is censored from below or above, and else 0
    covariates: np.ndarray
    groups: int
    mask: np.ndarray


def by_lines(rng: np.random.Generator, table: GroupedRows, link: np.ndarray) -> tuple[Frame, Lines]:
    """Regress each element on its covariates."""
    values, sides, covariates, groups, mask = table
    values, log_slope = linked(values, link)
    log_slope, scores = np.where(sides == 0, log_slope, 0.0).mean(axis=0), {}
    targets, design = (a.reshape(groups, -1, a.shape[1]) for a in (values, covariates))
    centre, spread = design.mean(axis=1), design.std(axis=1)
    inverse = np.divide(1, spread, np.zeros_like(spread), where=spread > 1e-6 * np.abs(centre))
    design = (design - centre[:, None]) * inverse[:, None]
    intercept, scale, signal = np.zeros((3, groups, values.shape[1]))
    slopes, residuals = np.zeros((*scale.shape, design.shape[2])), np.empty_like(targets)
    for i, used in enumerate(mask & inverse.any(axis=0)):
        own = np.concatenate([np.ones_like(design[..., :1]), design[..., used]], axis=2)
        target = targets[..., i]
        if sides[:, i].any():
            target, scores[i] = uncensored(rng, target, sides[:, i].reshape(groups, -1), own)
        solution, left, sd = _robust_regression(own, target)
        intercept[:, i], slopes[:, i, used] = solution[:, 0], solution[:, 1:]
        # At a step where nearly all values are equal, their spread is no guide.
        tied = np.mean(left == left[:, :1], axis=1) > 0.2
        scale[:, i] = np.maximum(sd, 0.2 * np.quantile(sd, 0.9) * tied + 1e-3 * sd.max() + 1e-30)
        signal[:, i] = (target - left).std(axis=1) / scale[:, i]
        residuals[..., i] = left / scale[:, i, None]
    # Filled values are normal under any link, so their likelihood must tell the links apart.
    log_slope += [scores.get(i, -np.log(own).mean()) for i, own in enumerate(scale.T)]
    frame = Frame(link, residuals.reshape(values.shape), log_slope)
    return frame, Lines(centre, inverse, intercept, slopes, scale, signal, None)  # type: ignore[arg-type]


def uncensored(
    rng: np.random.Generator, values: np.ndarray, sides: np.ndarray, design: np.ndarray
) -> tuple[np.ndarray, float]:
    """One element with its censored values drawn from a normal regression (Tobin, 1958).

    `values` and `sides` are `(groups, rows)`, and a side is −1 or 1 at a lower or upper limit.
    The fit is by stochastic EM on some of the rows. It returns their mean log-likelihood too.
    """
    some = slice(None, None, max(1, min(values.size // _EM_ROWS, values.shape[1] // 256)))
    inverse, filled = np.linalg.pinv(design[:, some], 1e-4), values[:, some]
    for rows in [some] * _EM_UPDATES + [slice(None)]:
        slopes = inverse @ filled[..., None]
        mean = (design[:, rows] @ slopes)[..., 0]
        sd = np.std(filled - (design[:, some] @ slopes)[..., 0], axis=1, keepdims=True)
        sd = np.maximum(sd, 0.2 * np.quantile(sd, 0.9) + 1e-30)
        z, side = (values[:, rows] - mean) / sd, sides[:, rows]
        log_mass = special.log_ndtr(-(side * z)[side != 0])
        drawn = z.copy()
        drawn[side != 0] = -special.ndtri_exp(log_mass - rng.exponential(size=len(log_mass)))
        filled = mean + sd * drawn * np.where(side != 0, side, 1)
    seen = np.where(sides == 0, -0.5 * (z**2 + np.log(2 * np.pi * sd**2)), 0.0)
    return filled, (seen.sum() + log_mass.sum()) / values.size


def best(frames: list[Frame], bonuses: list[np.ndarray | float]) -> tuple[np.ndarray, Frame]:
    """For each element the number of the frame with the best score plus bonus, and that choice."""
    scores = [frame.standardised()[2] + bonus for frame, bonus in zip(frames, bonuses, strict=True)]
    chosen = np.argmax(np.nan_to_num(scores, nan=-np.inf), axis=0)
    return chosen, Frame(*(np.choose(chosen, parts) for parts in zip(*frames, strict=True)))


def _robust_regression(design: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
    """Coefficients, residuals and their spread, with those beyond about 5 sd weighed down."""
    weights = np.ones_like(targets)
    for _ in range(3):
        weighted = (design * weights[..., None]).swapaxes(1, 2)
        gram = weighted @ design + 1e-5 * weights.shape[1] * np.diag(np.arange(design.shape[2]) > 0)
        solution = np.linalg.solve(gram, weighted @ targets[..., None])
        left = targets - (design @ solution)[..., 0]
        limit = 6 * np.mean(np.abs(left) * np.sqrt(weights), axis=1, keepdims=True) + 1e-300
        weights = 1 / np.maximum(np.abs(left) / limit, 1) ** 2
    return solution[..., 0], left, np.sqrt(np.mean(weights * left**2, axis=1))

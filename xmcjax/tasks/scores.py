"""Proper scores of forecasts (Gneiting and Raftery, 2007), from normal laws or from draws."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri

# The 23 levels of Bracher, Ray, Gneiting and Reich (2021): the median and 11 central intervals.
_WIS_LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
_ENOUGH_TIES = 5  # draws that equal a count, from which their share is its probability


class Scores(NamedTuple):
    """Of each forecast. The scores are NaN where the actual value is."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    crps: np.ndarray
    wis: np.ndarray
    log_score: np.ndarray
    covered: np.ndarray


def of_normals(mean: np.ndarray, variance: np.ndarray, actual: np.ndarray, band: tuple) -> Scores:
    """In closed form. `band` holds the levels of the ends of the interval."""
    with np.errstate(all="ignore"):  # a variance may be 0, or infinite while the start is diffuse
        sd = np.sqrt(np.maximum(variance, 0))
        z = (actual - mean) / sd
        density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        crps = (actual - mean) * (2 * ndtr(z) - 1) + sd * (2 * density - 1 / math.sqrt(math.pi))
        crps = np.where(sd == 0, np.abs(actual - mean), crps)
        log_score = -(z**2) / 2 - np.log(sd * math.sqrt(2 * math.pi))
        quantiles = mean[..., None] + sd[..., None] * ndtri(np.append(_WIS_LEVELS, band))
        return _scores(mean, sd, quantiles, crps, log_score, actual)


def of_draws(
    draws: np.ndarray,
    actual: np.ndarray,
    band: tuple,
    log_density: np.ndarray | None = None,
    is_rough: np.ndarray | None = None,
) -> Scores:
    """From draws on the last axis.

    `log_density` is an estimate at the actual value from the draws of the state. Where it
    `is_rough`, or there is none, the draws of y give another.
    """
    draws, count = np.sort(draws, axis=-1).astype(np.float64), draws.shape[-1]
    # The unbiased form of Ferro (2014).
    ranks = (2 * np.arange(1, count + 1) - count - 1) / (count * max(count - 1, 1))
    crps = np.abs(draws - actual[..., None]).mean(axis=-1) - draws @ ranks
    places = np.ceil(count * np.append(_WIS_LEVELS, band) - 1e-9).astype(int) - 1
    log_score = np.full(actual.shape, -np.inf) if log_density is None else log_density.astype(float)
    wanted = ~np.isnan(actual) if is_rough is None else is_rough & ~np.isnan(actual)
    # Both estimates err low: one misses a precise sensor's peak, and the other a heavy tail.
    log_score[wanted] = np.fmax(log_score[wanted], _kernel_estimate(draws[wanted], actual[wanted]))
    return _scores(
        draws.mean(axis=-1), draws.std(axis=-1), draws[..., places], crps, log_score, actual
    )


def _scores(
    mean: np.ndarray,
    sd: np.ndarray,
    quantiles: np.ndarray,
    crps: np.ndarray,
    log_score: np.ndarray,
    actual: np.ndarray,
) -> Scores:
    """The weighted interval score is twice the mean pinball loss over its levels."""
    errors, (lower, upper) = actual[..., None] - quantiles[..., :-2], quantiles[..., -2:].T
    wis = 2 * np.mean(errors * (_WIS_LEVELS - (errors < 0)), axis=-1)
    covered = (actual >= lower.T) & (actual <= upper.T)
    log_score, covered = (np.where(np.isnan(actual), np.nan, a) for a in (log_score, covered))
    return Scores(mean, sd, lower.T, upper.T, crps, wis, log_score, covered)


def _kernel_estimate(draws: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """The log density under sorted rows of draws, with the bandwidth of Silverman (1986).

    Whole numbers get a probability.
    """
    count, whole = draws.shape[1], np.all(draws == np.round(draws), axis=1)
    spread, sd = (draws[:, 3 * count // 4] - draws[:, count // 4]) / 1.34, draws.std(axis=1)
    width = 0.9 * count**-0.2 * np.where(spread > 0, np.minimum(spread, sd), sd)
    width, gaps = np.maximum(width, 0.5 * whole)[:, None], np.abs(draws - actual[:, None])
    with np.errstate(all="ignore"):
        terms = -((gaps / width) ** 2) / 2 - np.log(width * math.sqrt(2 * math.pi))
        near, far = (log_ndtr((edge - gaps[whole]) / width[whole]) for edge in (0.5, -0.5))
        terms[whole] = near + np.log1p(-np.exp(far - near))
        ties = np.sum(gaps == 0, axis=1)
        smoothed = logsumexp(terms, axis=1) if len(terms) else np.empty(0)
        return np.where(whole & (ties >= _ENOUGH_TIES), np.log(ties), smoothed) - math.log(count)

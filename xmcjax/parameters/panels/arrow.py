"""Newton's step and the covariance, where units are tied only through the shared coordinates.

The information matrix is then an arrow: a block for each unit, and a border. Each unit is
eliminated by itself, so the work is linear in their number.
"""

from typing import NamedTuple

import numpy as np

_TINY = 1e-9  # the least curvature, in units of the longest step


class Quadratics(NamedTuple):
    """Each unit's log-likelihood near a point, in all the coordinates of its row."""

    values: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray  # minus the Hessians
    damping: np.ndarray | float = 0.0  # the curvature that noise could hide, in each coordinate
    settled: bool = True  # whether they were measured at about the right distances

    @property
    def diagonal(self) -> np.ndarray:
        return np.diagonal(self.curvatures, axis1=1, axis2=2)

    def flat(self, own: np.ndarray, least: float) -> np.ndarray:
        """The coordinates that have less information than this."""
        return np.abs(np.where(own, self.diagonal, self.diagonal.sum(axis=0))) < least


class NewtonStep(NamedTuple):
    """Two moves that add up to Newton's, and the log-likelihood that each promises."""

    together: np.ndarray  # of the shared coordinates, which the units follow
    apart: np.ndarray  # of each unit by itself
    shared_gain: float
    unit_gains: np.ndarray


class ArrowCovariance(NamedTuple):
    """The covariance of rows i and j is `follow[i] @ shared @ follow[j].T`, plus `apart` if i = j.

    `level` marks the coordinates that the data do not determine, in which it means nothing.
    """

    apart: np.ndarray
    follow: np.ndarray
    shared: np.ndarray
    level: np.ndarray

    @property
    def within(self) -> np.ndarray:
        """That of each row with itself."""
        return self.apart + self.follow @ self.shared @ self.follow.mT


def newton_step(
    local: Quadratics, own: np.ndarray, active: np.ndarray, reach: np.ndarray
) -> NewtonStep:
    """Uphill whatever the curvature, and along no axis of it by more than `reach`."""
    scale = reach * active
    damped = local.curvatures + (local.damping * np.ones(scale.shape))[..., None] * np.eye(len(own))
    slopes, curvatures = local.slopes * scale, damped * scale[:, None] * scale[..., None]

    def inverse(matrices: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        heights, axes = np.linalg.eigh(matrices)
        heights = np.maximum(np.abs(heights), np.abs(axes.mT @ slopes[..., None])[..., 0] + _TINY)
        return axes / heights[..., None, :] @ axes.mT

    apart, follow = _eliminate(curvatures, own, inverse(_block(curvatures, own), slopes[:, own]))
    slope = np.einsum("kd,kdp->p", slopes, follow)
    shared = inverse((curvatures[:, ~own] @ follow).sum(axis=0), slope) @ slope
    moves, together = (apart @ slopes[..., None])[..., 0], np.clip(follow @ shared, -2, 2)
    gains = np.sum(moves * slopes, axis=1) / 2
    return NewtonStep(together * scale, moves * scale, float(slope @ shared / 2), gains)


def invert(
    curvatures: np.ndarray, own: np.ndarray, active: np.ndarray, ridge: float
) -> ArrowCovariance:
    """With what is not `active` held. A direction is level if its scaled curvature is below
    `ridge`."""
    diagonal = np.abs(np.diagonal(curvatures, axis1=1, axis2=2))
    diagonal = np.where(own, diagonal, diagonal.sum(axis=0))
    scale = active / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    curvatures = curvatures * scale[:, None] * scale[..., None]

    def inverse(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        heights, axes = np.linalg.eigh(matrices)
        firm = (heights > ridge)[..., None, :]
        return axes * firm / np.where(firm, heights[..., None, :], 1) @ axes.mT, axes * ~firm

    (blocks, loose), level = inverse(_block(curvatures, own)), np.zeros(active.shape, bool)
    apart, follow = _eliminate(curvatures, own, blocks)
    shared, drifting = inverse((curvatures[:, ~own] @ follow).sum(axis=0))
    level[:, own] = np.linalg.norm(loose, axis=2) > ridge**0.5
    moved = np.linalg.norm(follow @ drifting, axis=2) * np.where(own, len(active) ** 0.5, 1)
    level |= moved > ridge**0.5
    apart = apart * scale[:, None] * scale[..., None]
    return ArrowCovariance(apart, follow * scale[..., None], shared, level & active)


def _block(curvatures: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return curvatures[:, chosen][:, :, chosen]


def _eliminate(
    curvatures: np.ndarray, own: np.ndarray, inverses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `inverses` of the units' blocks among zeros, and how a row's best values follow the
    shared ones."""
    columns = np.eye(len(own))
    apart = columns[:, own] @ inverses @ columns[own]
    return apart, (columns - apart @ curvatures)[:, :, ~own]

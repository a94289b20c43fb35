"""The components of a structural model, each a block of its state (Harvey, 1989, chapter 2).

The first element of a seasonal or a cycle is its whole effect on the signal, so that any result
for the states gives that effect with its uncertainty.
"""

import math
import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from xmcjax.core.checks import check_count
from xmcjax.runtime.arrays import Real


class Block(NamedTuple):
    """x[t + 1] = transition x[t] + mixing (sd z), for standard normal z; None mixes nothing."""

    transition: Any
    sd: Any
    mixing: np.ndarray | None = None


class Season(NamedTuple):
    """A trigonometric seasonal with these harmonics, or a dummy seasonal if they are None."""

    name: str
    period: float
    harmonics: tuple[int, ...] | None

    @property
    def elements(self) -> list[str]:
        if self.harmonics is None:
            return [self.name, *(f"{self.name} lag {k}" for k in range(1, int(self.period) - 1))]
        waves = (f"{j}{star}" for j in self.harmonics for star in ("", "*")[: self._width(j)])
        return [self.name, *(f"{self.name} harmonic {wave}" for wave in list(waves)[1:])]

    def block(self, sd: Real) -> Block:
        eye = np.eye(len(self.elements))
        if self.harmonics is None:
            return Block(np.vstack([-np.ones(len(eye)), eye[:-1]]), sd * eye[0])
        waves = [
            _rotation(2 * np.pi * j / self.period, np)[: self._width(j), : self._width(j)]
            for j in self.harmonics
        ]
        # The sum of the harmonics takes the place of the first. The determinant of that change is
        # 1, so it leaves the diffuse likelihood as it is.
        summing = np.vstack([np.concatenate([np.eye(len(wave))[0] for wave in waves]), eye[1:]])
        return Block(summing @ scipy.linalg.block_diag(*waves) @ (2 * eye - summing), sd, summing)

    def _width(self, harmonic: int) -> int:
        """A wave with a period of two steps only changes sign, and needs no second element."""
        return 1 if 2 * harmonic == self.period else 2


def cycle_block(period: Real, damping: Real | None, sd: Real) -> Block:
    rotation = _rotation(2 * jnp.pi / jnp.reshape(period, ()), jnp)
    return Block(rotation if damping is None else damping * rotation, sd)


def seasons_of(owner: str, period: Any, harmonics: Any) -> list[Season]:
    """The seasonals that a model's fields ask for, in their order.

    No data could divide a frequency between two seasonals, so it goes to a dummy seasonal, which
    needs all of its own, or else to the shorter period.
    """
    periods = () if period is None else period if isinstance(period, tuple) else (period,)
    counts = harmonics if isinstance(harmonics, tuple) else (harmonics,) * len(periods)
    if len(counts) != len(periods) or (harmonics is not None and not periods):
        raise ValueError(
            f"{owner}.harmonics needs one period for each number, as in period=[7, 365.25], "
            f"harmonics=[3, 4]; got period={period!r}, harmonics={harmonics!r}."
        )
    asked = [_checked(owner, *pair) for pair in zip(periods, counts, strict=True)]
    taken: list[float] = []
    seasons = {}
    for i in sorted(range(len(asked)), key=lambda i: (asked[i][1] is not None, asked[i][0])):
        length, count = asked[i]
        wanted = range(1, (count or int(length) // 2) + 1)
        own = tuple(j for j in wanted if not any(math.isclose(j / length, f) for f in taken))
        if not own or (count is None and len(own) < len(wanted)) or periods.count(length) > 1:
            raise ValueError(
                f"{owner} has a seasonal of period {length:g} whose pattern another can take too, "
                "so y cannot tell them apart. Drop one, or set harmonics for the longer period."
            )
        taken += [j / length for j in own]
        name = "seasonal" if len(asked) == 1 else f"seasonal {length:g}"
        seasons[i] = Season(name, length, None if count is None else own)
    return [seasons[i] for i in range(len(asked))]


def _checked(owner: str, period: Any, count: Any) -> tuple[float, int | None]:
    if not isinstance(period, numbers.Real) or not math.isfinite(period):
        raise TypeError(
            f"{owner}.period must be a number of steps, such as 12 or 52.18, or a list of them, "
            f"fixed outside jit; got {period!r}."
        )
    if (period := float(period)) < 2:
        raise ValueError(f"{owner}.period must be at least 2; got {period:g}.")
    if count is None:
        if not period.is_integer():
            raise TypeError(
                f"{owner}.period must be a whole number for a dummy seasonal; got {period:g}. Set "
                "harmonics, such as 3, for a trigonometric seasonal, which takes any period."
            )
        return period, None
    if check_count(f"{owner}.harmonics", count) > period / 2:
        raise ValueError(
            f"{owner}.harmonics must be at most {int(period / 2)} for a period of {period:g}, "
            f"since faster waves repeat slower ones; got {count}."
        )
    return period, int(count)


def _rotation(angle: Any, xp: Any) -> Array:
    cos, sin = xp.cos(angle), xp.sin(angle)
    return xp.array([[cos, sin], [-sin, cos]])

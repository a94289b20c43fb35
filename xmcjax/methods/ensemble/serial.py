"""The localised square-root update, at a cost that is linear in the size of the state.

It takes the columns of y one after another (Whitaker and Hamill, 2002), and updates the simulated
values of the later ones along with the state. Columns that reach no element in common are taken
at once. Their noises count as independent. Members are columns `(elements, N)`.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.runtime.records import Record


class Rounds(Record):
    """The columns of y in rounds, such that no row meets two columns in one round.

    The rows are the elements of the state, and then the columns themselves.

    Attributes:
        columns: `(rounds, rows)`, the one that each row meets.
        tapers: with which it meets that column; 0 if it meets none.
        count: of the rounds that are not padding.
    """

    columns: Array
    tapers: Array
    count: Array

    def sums(self, values: Array, power: int = 1) -> Array:
        """For each row, the sum of the columns' `values`, times this power of their tapers."""

        def add(i: Array, total: Array) -> Array:
            return total + self.tapers[i] ** power * values[self.columns[i]]

        return jax.lax.fori_loop(0, self.count, add, jnp.zeros_like(self.tapers[0], values.dtype))


def update(x: Array, signal: Array, noise: Array, y: Array, rounds: Rounds) -> tuple[Array, Array]:
    """The members after seeing `y`, whose noise has these variances; and the log density of y."""
    size, rows, seen = len(x), jnp.concatenate([x, signal]), ~jnp.isnan(y)

    def one_round(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (mean, anomalies, log_fit), columns, tapers = carry, rounds.columns[i], rounds.tapers[i]
        met = anomalies[size + columns]
        cross = jnp.sum(anomalies * met, axis=1) / (x.shape[1] - 1)
        # In its own round a column meets itself, so this is then its variance.
        due = (columns[size:] == jnp.arange(len(y))) & (tapers[size:] > 0)
        total = cross[size:] + noise
        used = due & seen & (total > 0)
        inverse, error = jnp.where(used, 1 / total, 0.0), jnp.where(used, y - mean[size:], 0.0)
        shrink = inverse / (1 + jnp.sqrt(noise * inverse))
        terms = jnp.where(used, jnp.log(2 * math.pi * total) + error**2 * inverse, 0.0)
        cross *= tapers
        mean += cross * (inverse * error)[columns]
        return mean, anomalies - (cross * shrink[columns])[:, None] * met, log_fit - terms.sum() / 2

    mean = rows.mean(axis=1)
    start = mean, rows - mean[:, None], jnp.zeros((), x.dtype)
    mean, anomalies, log_fit = jax.lax.fori_loop(0, rounds.count, one_round, start)
    return mean[:size, None] + anomalies[:size], log_fit

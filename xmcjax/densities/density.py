"""A learned density: standardise each element, remove its dependence on the earlier ones, and give
what is left a shape. Arrays are `(elements, rows)`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.scipy.linalg import solve_triangular

from xmcjax.densities import shape
from xmcjax.learning.mixture import warp
from xmcjax.learning.networks import Perceptron
from xmcjax.learning.regression import Scaler, compress
from xmcjax.runtime import devices
from xmcjax.runtime.records import Record


class Marks(Record):
    """The values that have mass. Tables have a row for each step, or one for all steps."""

    cell: Array  # the distance between the values of a lattice; 0 for a continuous element
    origin: Array  # one value of the lattice
    low: Array  # the table of limits at which values are censored; infinite for none
    high: Array
    atom: Array  # a value with a mass of its own; NaN for none


class Lines(Record):
    """Tables of each element's least-squares location on the covariates, and its spread."""

    centre: Array
    inverse_spread: Array  # of the covariates
    intercept: Array
    slopes: Array
    scale: Array
    signal: Array  # the spread of the location, over `scale`
    log_unit: Array  # of each element of the state whose logarithm is a covariate too; else 0


class Networks(Record):
    """For each element, a network from its inputs to its shape, and each step's corrections."""

    params: Any
    scaler: Scaler
    clock: Array  # `(elements, steps, 3)`: a shift, its slope on the location, and a log scale
    hidden: tuple[int, ...] = struct.field(pytree_node=False)
    num_components: int = struct.field(pytree_node=False)


class Anchors(NamedTuple):
    """Of draws with fixed keys: the first, and their mean and spread after the link."""

    first: Array
    location: Array
    scale: Array


class Given(NamedTuple):
    """What the law is conditioned on, in rows."""

    x: Array
    fields: Array  # of a prior, flat
    t: Array
    anchors: Anchors | None


class DensityInputs(NamedTuple):
    """Of the networks: `shared` `(features, rows)`, and `own` `(elements, features, rows)`."""

    shared: Array
    own: Array


class Density(Record):
    """What was learned of one law.

    Attributes:
        link: of each element, the unit of an asinh that puts it on the log scale; 0 for none.
        anchored: which elements take their location and scale from `rows.anchors`, not `lines`.
        offset, unit: centre and scale the residuals that this leaves.
        correlation: of those, if they are dependent.
        relations, tolerance: a row that is not zero is a sum of elements that holds no noise, and
            that fixes the last element in it.
        shapes: each element's `shape` parameters, unless they are normal or `networks` give them.
    """

    link: Array | None
    anchored: Array
    offset: Array
    unit: Array
    lines: Lines | None = None
    marks: Marks | None = None
    correlation: Array | None = None
    relations: Array | None = None
    tolerance: Array | None = None
    shapes: Array | None = None
    networks: Networks | None = None
    num_anchors: int = struct.field(pytree_node=False, default=0)
    dtype: str = struct.field(pytree_node=False, default="float32")

    def log_prob(self, given: Given, value: Array, observed: Array | None = None) -> Array:
        """Of each row of `value`; with a mask `observed` `(elements,)`, of those elements alone."""
        # A CPU would fuse a sum with its terms, and then vectorise neither.
        terms = self.terms(given, value, observed)
        return jnp.ones(len(terms), terms.dtype) @ terms

    def terms(self, given: Given, value: Array, observed: Array | None = None) -> Array:
        """The same for each element, given the earlier ones."""
        used = self.free if observed is None else self.free & observed
        if observed is not None:
            value = jnp.where(observed[:, None], value, 0.0)
        standard, inputs = self.standardise(given, value, used)
        parameters = None if self.shapes is None else self.shapes[..., None]
        if self.networks is not None:
            assert inputs is not None
            over_elements = jax.vmap(shape_parameters, (0, None, 0, None), 1)
            parameters = over_elements(self.networks, inputs.shared, inputs.own, given.t)
        terms = jnp.where(
            self._possible(given, value), shape.log_prob(parameters, standard), -jnp.inf
        )
        terms = jnp.where(used[:, None], terms, 0.0)
        if self.relations is None:
            return terms
        assert given.anchors is not None and self.tolerance is not None
        rounding = 32 * jnp.finfo(self.dtype).eps * jnp.abs(self.relations) @ jnp.abs(value)
        holds = (
            jnp.abs(self.relations @ (value - given.anchors.first))
            <= self.tolerance[:, None] + rounding
        )
        if observed is not None:
            holds |= ((self.relations != 0) @ ~observed)[:, None]
        return jnp.where(holds, terms, -jnp.inf)

    @property
    def free(self) -> Any:
        """Which elements hold noise of their own."""
        if self.relations is None:
            return np.ones(len(self.unit), bool)
        return self.relations.diagonal() == 0

    def anchors(self, draws: Array) -> Anchors:
        """From draws `(count, elements, rows)` with fixed keys."""
        linked = jnp.unstack(jax.vmap(lambda one: self._linked(one)[0])(draws))
        return Anchors(draws[0], *mean_and_spread(linked))

    def standardise(
        self, given: Given, value: Array, used: Array
    ) -> tuple[shape.StandardisedValue, DensityInputs | None]:
        """Each element given the earlier ones that are `used`, and what its network would read."""
        location, scale, inputs = self._frame(given)
        location, scale = location + scale * self.offset[:, None], scale * self.unit[:, None]
        linked, log_slope = self._linked(value)
        if self.correlation is not None:
            residuals = jnp.where(used[:, None], (linked - location) / scale, 0.0)
            mean, sd, earlier = _given_earlier(self.correlation, residuals, used)
            location, scale = location + scale * mean, scale * sd
            if inputs is not None:
                shared = jnp.concatenate([inputs.shared, compress(residuals)])
                inputs = DensityInputs(shared, jnp.concatenate([inputs.own, earlier], axis=1))
        standard = shape.StandardisedValue((linked - location) / scale, log_slope - jnp.log(scale))
        if (marks := self.marks) is None:
            return standard, inputs
        half, limits = marks.cell[:, None] / 2, (_at(marks.low, given.t), _at(marks.high, given.t))
        ends = [(self._linked(value + side * half)[0] - location) / scale for side in (-1, 1)]
        # Rounding must not close the cell of a large count.
        ends[1] = jnp.maximum(ends[1], ends[0] + half * jnp.exp(standard.log_slope) / 4)
        low = jnp.where(value <= limits[0], -shape.FAR, ends[0])
        high = jnp.where(value >= limits[1], shape.FAR, jnp.where(half > 0, ends[1], ends[0]))
        has_atom = jnp.broadcast_to(~jnp.isnan(marks.atom)[:, None], value.shape)
        point = (half == 0) & (value > limits[0]) & (value < limits[1])
        at_atom = value == marks.atom[:, None]
        return shape.StandardisedValue(*standard[:2], (low, high), point, has_atom, at_atom), inputs

    def _frame(self, given: Given) -> tuple[Array, Array, DensityInputs | None]:
        if self.num_anchors > 1:
            assert given.anchors is not None
            _, location, scale = given.anchors
        if (lines := self.lines) is None:
            return location, jnp.where(self.free[:, None], scale, 1.0), None
        overall = covariates(given.x, given.fields, lines.log_unit)
        local = (overall - _at(lines.centre, given.t)) * _at(lines.inverse_spread, given.t)
        intercept, spread = _at(lines.intercept, given.t), _at(lines.scale, given.t)
        line = intercept + jnp.sum(_at(lines.slopes, given.t) * local[None], axis=1)
        if self.num_anchors > 1:
            anchored = self.anchored[:, None]
            location, scale = (
                jnp.where(anchored, location, line),
                jnp.where(anchored, scale, spread),
            )
        else:
            location, scale = line, spread
        own = [
            compress((location - intercept) / spread), location, jnp.log(scale), intercept,
            jnp.log(spread), jnp.log(_at(lines.signal, given.t) + 0.1),
        ]  # fmt: skip
        for limit in () if self.marks is None else (self.marks.low, self.marks.high):
            limit = _at(limit, given.t)
            gap = (self._linked(jnp.where(jnp.isinf(limit), 0.0, limit))[0] - location) / scale
            own.append(jnp.where(jnp.isinf(limit), 0.0, compress(gap)))
        shared = jnp.concatenate([overall, compress(local)])
        return location, scale, DensityInputs(shared, jnp.stack(jnp.broadcast_arrays(*own), axis=1))

    def _linked(self, value: Array) -> tuple[Array, Array]:
        return (
            (value, jnp.zeros((), value.dtype))
            if self.link is None
            else warp(value, self.link[:, None])
        )

    def _possible(self, given: Given, value: Array) -> Array:
        if (marks := self.marks) is None:
            return jnp.asarray(True)
        cell = marks.cell[:, None]
        position = (value - marks.origin[:, None]) / jnp.where(cell > 0, cell, jnp.inf)
        on_lattice = jnp.abs(position - jnp.round(position)) < 0.1
        return on_lattice & (value >= _at(marks.low, given.t)) & (value <= _at(marks.high, given.t))


def covariates(x: Any, fields: Any, log_unit: Any) -> Array:
    """The state, the logarithms of its elements that are never negative, and a prior's fields."""
    logs = jnp.where(log_unit[:, None] > 0, warp(x, log_unit[:, None])[0], 0.0)
    return jnp.concatenate([x, logs / jnp.where(log_unit > 0, log_unit, 1.0)[:, None], fields])


def mean_and_spread(draws: Sequence[Any]) -> tuple[Any, Any]:
    """Of a few arrays of JAX or NumPy. Sums of differences keep the precision of the noise."""
    gaps = [draw - draws[0] for draw in draws[1:]]
    mean = sum(gaps, 0 * draws[0]) / len(draws)
    variance = sum(gap**2 for gap in gaps) / len(draws) - mean**2 + 1e-36
    return draws[0] + mean, variance.__array_namespace__().sqrt(variance)


def perceptron(hidden: tuple[int, ...], num_components: int) -> Perceptron:
    return Perceptron(hidden, tuple(shape.initial_parameters(num_components).tolist()))


def shape_parameters(network: Networks, shared: Array, own: Array, t: Array) -> Array:
    """From one element's network."""
    inputs = compress(network.scaler(jnp.concatenate([shared, own])))
    outputs: Any = perceptron(network.hidden, network.num_components).apply(
        network.params, [inputs]
    )
    if devices.on_cpu():
        clock = _at(network.clock, t)
    else:  # a look-up's gradient adds floats in no fixed order on a GPU
        last = len(network.clock) - 1
        clock = network.clock.T @ jax.nn.one_hot(jnp.clip(t, 0, last), last + 1, axis=0)
    shift, slope, log_scale = clock
    first = outputs[shape.SHIFT] + shift + slope * own[0], outputs[shape.LOG_SCALE] + log_scale
    return jnp.concatenate([jnp.stack(first), outputs[2:]])


def _given_earlier(correlation: Array, residuals: Array, used: Array) -> tuple[Array, Array, Array]:
    """Each residual's linear forecast and its sd, and what else the earlier ones tell a network."""
    identity = jnp.eye(len(used), dtype=residuals.dtype)
    root = jnp.linalg.cholesky(jnp.where(used[:, None] & used[None], correlation, identity))
    errors = solve_triangular(root, identity, lower=True) @ residuals
    before = jnp.tril(jnp.ones_like(identity), -1) * used[None]
    mean, sd, count = (root * before) @ errors, jnp.diagonal(root)[:, None], before.sum(1)[:, None]
    energy = jnp.log((1 + before @ jnp.minimum(errors**2, 1e12)) / (1 + count))
    features = jnp.broadcast_arrays(compress(mean), jnp.log(sd), energy, 1 / (1 + count))
    return mean, sd, jnp.stack(features, axis=1)


def _at(table: Array, t: Array) -> Array:
    """The rows of a table at the steps `t`, on the last axis."""
    if len(table) == 1:
        return table[0][..., None]
    return jnp.moveaxis(table[jnp.clip(t, 0, len(table) - 1)], 0, -1)

"""The twist of a normal transition (Heng, Bishop, Deligiannidis and Doucet, 2020).

ψ[t](x) stands for p(y[t:] | x[t] = x). Its log is a quadratic, so that a normal law times ψ is a
normal law again. Going backwards, each follows from regressions on x, of the transition's mean and
of the gradient of the observation's log density. A few points of the smoothing law are their rows
(García-Fernández, Svensson and Särkkä, 2017). Going forwards, the twisted transitions give that
law. No particles are needed for either.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.laws import normal_parts, observed_log_density
from xmcjax.core.model import draw_initial, initial_law, observation_law, transition_law
from xmcjax.methods.linalg import diagonal, dot, factorise, sandwich, symmetric
from xmcjax.methods.particle import laplace
from xmcjax.methods.particle.moves import Moves
from xmcjax.runtime.hoisting import hoist
from xmcjax.runtime.pytrees import take
from xmcjax.runtime.records import Record

_ROUNDS = 3  # of a backward and a forward pass
_REACH = 3**0.5  # sds from the centre to the other points, as in Gauss–Hermite quadrature
_START_DRAWS = 1024  # that give the moments of an initial law that is not normal


class Normal(NamedTuple):
    """A flat mean, and a square root of the covariance."""

    mean: Array
    root: Array


class Quadratic(NamedTuple):
    """log ψ(x) = slope · d − d′ curvature d / 2, for d = x − centre."""

    centre: Array
    slope: Array
    curvature: Array

    def at(self, x: Array) -> tuple[Array, Array]:
        """Its value and its gradient."""
        gap = x - self.centre
        gradient = self.slope - _times(self.curvature, gap)
        return jnp.sum((self.slope + gradient) * gap) / 2, gradient


class Tilted(NamedTuple):
    """A normal law times ψ. Its standardised noise is N(shift, spread spread′)."""

    prior: Normal
    shift: Array
    spread: Array
    log_mean: Array  # of ψ under the prior

    @classmethod
    def of(cls, prior: Normal, psi: Quadratic) -> "Tilted":
        value, gradient = psi.at(prior.mean)
        precision = jnp.eye(len(gradient), dtype=value.dtype) + sandwich(
            prior.root.T, psi.curvature
        )
        factor = factorise(precision)
        pull = _times(dot(factor.whitener, prior.root.T), gradient)
        log_mean = value + (jnp.sum(pull**2) - factor.log_det) / 2
        return cls(prior, _times(factor.whitener.T, pull), factor.whitener.T, log_mean)

    @property
    def law(self) -> Normal:
        mean, root = self.prior
        return Normal(mean + _times(root, self.shift), dot(root, self.spread))

    def draw(self, noise: Array) -> tuple[Array, Array]:
        """A draw, and the log of the prior's density over its own."""
        z = self.shift + _times(self.spread, noise)
        log_ratio = jnp.sum((noise - z) * (noise + z)) / 2 + jnp.log(diagonal(self.spread)).sum()
        return self.prior.mean + _times(self.prior.root, z), log_ratio


class NormalTwist(Record):
    """For each step: ψ, and the smoothing law around which it was fitted.

    Unless it `is_used`, the filter is a bootstrap filter.
    """

    psi: Quadratic
    around: Normal
    is_used: Array

    def refitted(self, model: Any, state: Any, y: Array) -> "NormalTwist":
        """For a model with nearby parameters."""
        return self.replace(psi=_backward(model, state, y, self.around))

    def moves(self, model: Any, state: Any, plain: Moves) -> Moves:
        """The twisted moves, in place of those of a bootstrap filter."""
        x, t = jnp.zeros(state.shape, state.dtype), jnp.int32(0)
        tilted = hoist(lambda x, t: self._tilted(model, x, t), x, t)

        def start(key: Array, noise: Array, y: Array) -> tuple[Array, Array]:
            if (first := self._first(model)) is None:
                return plain.start(key, noise, y)
            drawn, log_ratio = first.draw(noise)
            return drawn.reshape(state.shape), log_ratio

        def move(key: Array, noise: Array, x: Array, y: Array, t: Array) -> tuple[Array, Array]:
            drawn, log_ratio = tilted(x, t).draw(noise)
            return drawn.reshape(state.shape), log_ratio

        return Moves(start, move, plain.observe, lambda x, y, t: tilted(x, t).log_mean, 0.0)

    def log_ratio(self, model: Any, parent: Array | None, x: Array, t: Array) -> Array:
        """What `moves` would give for this draw of x[t]. At step 0 there is no parent."""
        tilted = self._first(model) if parent is None else self._tilted(model, parent, t - 1)
        return jnp.zeros(()) if tilted is None else tilted.log_mean - self._psi(t).at(x.ravel())[0]

    def _psi(self, t: Any) -> Quadratic:
        """It is 1 after the last step."""
        last = len(self.psi.centre) - 1
        parts = take(self.psi, jnp.minimum(t, last))
        return Quadratic(*(jnp.where(self.is_used & (t <= last), a, 0.0) for a in parts))

    def _tilted(self, model: Any, x: Array, t: Array) -> Tilted:
        return Tilted.of(_transition(model, x, t), self._psi(t + 1))

    def _first(self, model: Any) -> Tilted | None:
        parts = normal_parts(initial_law(model))
        return None if parts is None else Tilted.of(_as_normal(*parts), self._psi(0))


def learn_normal(key: Array, model: Any, state: Any, y: Array) -> NormalTwist:
    """The first round starts from a filter that takes each law to be normal."""
    first = _initial(key, model)

    def improve(_: Array, laws: tuple[Normal, Quadratic]) -> tuple[Normal, Quadratic]:
        psi = _backward(model, state, y, laws[0])
        return _forward(model, state, first, psi), psi

    filtered = _filter(model, state, y, first)
    none = Quadratic(filtered.mean, filtered.mean, filtered.root)
    around, psi = jax.lax.fori_loop(0, _ROUNDS, improve, (filtered, none))
    return NormalTwist(psi, around, jnp.asarray(True))


def _backward(model: Any, state: Any, y: Array, around: Normal) -> Quadratic:
    def step(later: Quadratic, given: tuple[Array, Array, Normal]) -> tuple[Quadratic, Quadratic]:
        t, row, law = given

        def move(flat: Array) -> Normal:
            return _transition(model, flat.reshape(state.shape), jnp.minimum(t, max(len(y) - 2, 0)))

        def observe(flat: Array) -> Array:
            return observed_log_density(observation_law(model, flat.reshape(state.shape), t), row)

        # Both parts are in the law's standardised noise. The transition's mean is taken as linear
        # in it, since a chaotic one's own curvature would make the rounds diverge.
        gradient, changes = _regress(jax.grad(observe), law)
        bends, axes = laplace.eigh(-symmetric(_finite(dot(law.root.T, changes))))
        centre, slopes = _regress(lambda x: move(x).mean, law)
        tilted = Tilted.of(Normal(centre, move(law.mean).root), later).law
        reach = dot(later.curvature, tilted.root)
        inherited = sandwich(slopes.T, later.curvature - dot(reach, reach.T))
        whitener = factorise(dot(law.root, law.root.T)).whitener
        gradient = _finite(gradient) + _times(dot(slopes, whitener).T, later.at(tilted.mean)[1])
        own = dot(axes * jnp.maximum(bends, 0)[None], axes.T)
        curvature = symmetric(sandwich(whitener.T, inherited + own))
        psi = Quadratic(*map(_finite, (law.mean, gradient, curvature)))
        return psi, psi

    last = jax.tree.map(lambda a: jnp.zeros_like(a[0]), (around.mean, around.mean, around.root))
    given = jnp.arange(len(y), dtype=jnp.int32), y, around
    return jax.lax.scan(step, Quadratic(*last), given, reverse=True)[1]


def _forward(model: Any, state: Any, first: Normal, psi: Quadratic) -> Normal:
    def step(law: Normal, given: tuple[Array, Quadratic]) -> tuple[Normal, Normal]:
        t, later = given
        move = lambda x: Tilted.of(_transition(model, x.reshape(state.shape), t), later).law  # noqa: E731
        return _moved(move, law), law

    times = jnp.arange(len(psi.centre), dtype=jnp.int32)
    later = jax.tree.map(lambda a: jnp.roll(a, -1, axis=0), psi)
    return jax.lax.scan(step, _triangular(Tilted.of(first, take(psi, 0)).law), (times, later))[1]


def _filter(model: Any, state: Any, y: Array, first: Normal) -> Normal:
    def step(prior: Normal, given: tuple[Array, Array]) -> tuple[Normal, Normal]:
        t, row = given

        def log_likelihood(z: Array) -> Array:
            x = (prior.mean + _times(prior.root, z)).reshape(state.shape)
            return observed_log_density(observation_law(model, x, t), row)

        fit = laplace.fit(log_likelihood, jnp.zeros_like(prior.mean))
        root = dot(prior.root, fit.axes / jnp.sqrt(fit.precisions)[None])
        law = _triangular(Normal(prior.mean + _times(prior.root, fit.mode), root))
        return _moved(lambda x: _transition(model, x.reshape(state.shape), t), law), law

    return jax.lax.scan(step, first, (jnp.arange(len(y), dtype=jnp.int32), y))[1]


def _moved(move: Callable[[Array], Normal], law: Normal) -> Normal:
    """The normal law after a move, from the regression of its mean."""
    mean, changes = _regress(lambda x: move(x).mean, law)
    return _triangular(Normal(mean, jnp.hstack([changes, move(law.mean).root])))


def _regress(function: Callable[[Array], Array], law: Normal) -> tuple[Array, Array]:
    """The function's mean, and in columns its slopes on the law's standardised noise."""
    size, steps = len(law.mean), _REACH * law.root.T
    values = jax.vmap(function)(law.mean[None] + jnp.vstack([0 * steps[:1], steps, -steps]))
    centre, above, below = values[:1], values[1 : 1 + size], values[1 + size :]
    bend = jnp.sum(above + below - 2 * centre, axis=0) / (2 * _REACH**2)
    return centre[0] + bend, (above - below).T / (2 * _REACH)


def _initial(key: Array, model: Any) -> Normal:
    if (parts := normal_parts(initial_law(model))) is not None:
        return _as_normal(*parts)
    draws = jax.vmap(lambda key: draw_initial(key, model).ravel())(
        jax.random.split(key, _START_DRAWS)
    )
    gaps = draws - (mean := draws.mean(axis=0))[None]
    return _triangular(Normal(mean, gaps.T / _START_DRAWS**0.5))


def _transition(model: Any, x: Array, t: Array) -> Normal:
    return _as_normal(*normal_parts(transition_law(model, x, t, None)))  # type: ignore[misc]


def _as_normal(mean: Array, root: Array) -> Normal:
    real = jnp.result_type(float)
    return Normal(
        mean.ravel().astype(real), (jnp.diag(root) if root.ndim == 1 else root).astype(real)
    )


def _triangular(law: Normal) -> Normal:
    return Normal(law.mean, factorise(dot(law.root, law.root.T)).lower)


def _times(matrix: Array, vector: Array) -> Array:
    return dot(matrix, vector[:, None])[:, 0]


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)

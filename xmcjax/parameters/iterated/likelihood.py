"""The particle filter's log-likelihood, as a noisy function of the free parameters."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from xmcjax.core.model import LEARNED, StateSpaceModel, own_model
from xmcjax.core.panels.stack import Stack
from xmcjax.core.shapes import state_spec
from xmcjax.methods.particle.blocks import Partition
from xmcjax.methods.particle.forward import log_increments
from xmcjax.methods.twisted.learning import has_normal_moves, learn_twist, twisted_increments
from xmcjax.methods.twisted.method import twisting_pays
from xmcjax.parameters.free import Parameters
from xmcjax.parameters.learned import learn_observation, needs_learning
from xmcjax.parameters.roles import read_by
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.batching import (
    Each,
    map_batched,
)
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.cost import count_operations
from xmcjax.runtime.noise import numpy_generator

_MORE_PARTICLES = 2  # in an evaluation than in a swarm, whose particles cost more
_FEWER_IF_TWISTED = 8  # in an evaluation than in a swarm, if its moves are twisted
_LEARNING_DRAWS = 4096


class LikelihoodEstimate(NamedTuple):
    """The log of the mean likelihood of some runs, with its standard error."""

    log_likelihood: float
    error: float
    run_sd: float


@dataclasses.dataclass(frozen=True)
class Simulated:
    """A checked model with an observation density, its data, and the coordinates' `box`."""

    parameters: Parameters
    model: StateSpaceModel
    data: Stack
    num_particles: int
    box: np.ndarray  # the least and the greatest coordinates at which that density holds
    local: bool = False  # whether it was learned, and holds near those alone
    is_twisted: bool = False  # whether its filters look ahead
    blocks: Partition | None = None  # that its filters resample apart
    homes: np.ndarray | None = None  # the block of each coordinate, or −1 if it acts on several
    is_approximate: bool = False  # whether those blocks may interact

    @classmethod
    def of(
        cls, parameters: Parameters, model: StateSpaceModel, data: Stack, num_particles: int
    ) -> "Simulated":
        box = np.outer([-np.inf, np.inf], np.ones(len(parameters.start))).astype(float_dtype())
        return cls(parameters, model, data, num_particles, box, needs_learning(model, data))

    def near(self, key: Array, point: np.ndarray, reach: np.ndarray) -> "Simulated":
        """With a density that holds within `reach` of `point`, where it must be learned."""
        if not self.local:
            return self
        plain, box = own_model(self.model), np.stack([point - reach, point + reach])
        cloud = numpy_generator(key).uniform(box[0], box[1], (_LEARNING_DRAWS, len(point)))
        values = jax.device_get(jax.vmap(lambda u: self.parameters.values(plain, u))(cloud))
        centre = self.parameters.model(plain, jnp.asarray(point))
        model = learn_observation(key, centre, self.data, values)
        learned = getattr(model, LEARNED)
        held = np.isin(self.parameters.owners, list(learned["prior"]))
        box = np.where(held[None], box, np.array([[-np.inf], [np.inf]])).astype(float_dtype())
        local = bool(held.any()) or learned["densities"]["observation"].networks is not None
        return dataclasses.replace(self, model=model, box=box, local=local)

    @functools.cached_property
    def first_only(self) -> np.ndarray:
        """Whether each coordinate enters the initial law alone."""
        given = own_model(self.model), self.parameters.masks, self.data.y.shape[1]
        later = read_by("transition", *given) | read_by("observation", *given)
        return ~np.isin(self.parameters.owners, list(later))

    @property
    def filter_size(self) -> int:
        """The particles of an evaluation."""
        if self.is_twisted and has_normal_moves(self.model, self.data.y.shape[1]):
            return max(self.num_particles // _FEWER_IF_TWISTED, 2)
        return _MORE_PARTICLES * self.num_particles

    def twisted_if_better(self, point: np.ndarray) -> "Simulated":
        """With filters that look ahead, if those are more precise at this point for their cost."""
        i = int(self.data.lengths.argmax())
        model = self.data.model_of(self.parameters.model(self.model, jnp.asarray(point)), i)
        if self.is_twisted or not twisting_pays(model, self.data.y[i], self.filter_size):
            return self
        return dataclasses.replace(self, is_twisted=True)

    def runs(self, key: Array, points: np.ndarray, count: int = 1) -> np.ndarray:
        """Terms of the log-likelihood `(points, count, series, T)`; −inf where a filter fails.

        Each block of a series counts as a series.
        """
        keys = jax.random.split(key, len(points) * count)
        size, each = self.filter_size, np.repeat(points, count, axis=0)
        numbers = size * (4 * state_spec(self.model, self.data.y.shape[1]).size + 10)
        given = self.parameters, size, self.is_twisted, Each(keys), self.model, self.data
        own = Each(each.astype(float_dtype()))
        terms = np.array(
            list(map_batched(_filter, *given, own, self.blocks, static=(0, 1, 2), numbers=numbers)),
            float,
        )
        inside = np.all((points >= self.box[:1]) & (points <= self.box[1:]), axis=1)
        terms = terms.reshape(len(points), count, -1, terms.shape[-1])
        return np.where(inside[:, None, None, None] & np.isfinite(terms), terms, -np.inf)

    def operations(self) -> float:
        """Of one run."""
        key, point = jax.random.key(0), self.parameters.start.astype(float_dtype())
        given = self.parameters, self.filter_size, self.is_twisted, key, self.model, self.data
        return count_operations(_filter.trace(*given, point, self.blocks).jaxpr)

    def values(self, key: Array, points: np.ndarray, count: int) -> list[LikelihoodEstimate]:
        """Each series' likelihood is averaged apart, which is far less noisy in a panel."""
        found = []
        for runs in self.runs(key, points, count).sum(axis=3):
            means = log_mean_likelihoods(runs)
            with np.errstate(invalid="ignore"):
                variance = np.exp(runs - means[None]).var(axis=0, ddof=1).sum() / count
                found.append(
                    LikelihoodEstimate(
                        means.sum(), math.sqrt(variance), runs.sum(axis=1).std(ddof=1)
                    )
                )
        return found

    def first_failure(self, key: Array, point: np.ndarray) -> tuple[int, int]:
        """The series and the step at which a filter loses every particle."""
        failed = ~np.isfinite(self.runs(key, point[None], 4)[0]).all(axis=0)
        series, step = np.unravel_index(failed.argmax(), failed.shape)
        return int(series) * len(self.data.y) // len(failed), int(step)


def log_mean_likelihoods(runs: np.ndarray) -> np.ndarray:
    """From log-likelihoods with the runs on the first axis."""
    return scipy.special.logsumexp(runs, axis=0) - math.log(len(runs))


def swarm_size(filter_size: int, has_twisted_moves: bool) -> int:
    """The `num_particles` whose evaluations have this size."""
    return filter_size * _FEWER_IF_TWISTED if has_twisted_moves else filter_size // _MORE_PARTICLES


@quick_jit(0, 1, 2)
@full_precision
def _filter(
    parameters: Parameters, size: int, is_twisted: bool, key: Array, model: Any, data: Stack,
    point: Array, blocks: Partition | None,
) -> Array:  # fmt: skip
    def one(key: Array, model: Any, y: Array, length: Array) -> Array:
        if blocks is not None:
            return log_increments(key, model, y, length, size, blocks)
        twist = learn_twist(jax.random.fold_in(key, 1), model, y, size) if is_twisted else None
        return twisted_increments(key, model, y, length, size, twist)

    return data.map(one, key, parameters.model(model, point), at_once=False)

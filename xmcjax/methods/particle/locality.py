"""The partitions into blocks that a model's structure suggests.

A core is a column of y with the elements that belong with it most. Blocks are unions of cores that
cut the weakest links.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from xmcjax.core.laws.densities import term_groups
from xmcjax.core.model import StateSpaceModel, draw_observation, observation_law, transition_law
from xmcjax.core.shapes import inspect_laws, layouts, state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.methods.particle.blocks import Partition
from xmcjax.methods.structure import MAX_ONE_AT_A_TIME, find_structure, shared_noise, simulator
from xmcjax.runtime.noise import subkeys

_PROBES = 128, 1024  # the fewest and the most; between them each step has one
_ROUNDING = 1e-3  # of its elements' changes, by which a conserved total may change


@dataclasses.dataclass(frozen=True)
class Locality:
    """Of the nodes, which are the state's elements and then the columns of y.

    Attributes:
        strengths: how far each node responds to each other, or shares its noise.
        cores: the core of each node.
        totals: the projection on the sums of elements that the transition conserves.
    """

    strengths: sparse.csr_matrix
    cores: np.ndarray
    totals: np.ndarray

    @property
    def independent(self) -> Partition:
        """The smallest blocks between which no link was seen."""
        return self._blocks(connected_components(self._links > 0)[1])

    @property
    def sizes(self) -> list[int]:
        """The cores of a block, from 1 to half as many as interact, each about twice the last."""
        most = np.bincount(connected_components(self._links > 0)[1]).max()
        counts = (math.ceil(most / 2**power) for power in range(int(most - 1).bit_length()))
        return [math.ceil(most / count) for count in counts]

    def partitions(self, size: int, count: int = 1) -> list[Partition]:
        """So many partitions into blocks of `size` cores, whose edges lie in different places."""
        links, rng, found = self._links, np.random.default_rng(size), []
        cuts = np.zeros_like(links)
        for _ in range(count if size > 1 else 1):
            found.append(labels := _grow(rng, links * (1 + cuts), size))
            cuts += labels[:, None] != labels[None]
        like = [self._blocks(labels) for labels in found]
        return [self._blocks(labels, like) for labels in found]

    def cut(self, partitions: Sequence[Partition]) -> float:
        """The mean share that they cut of the links between cores."""
        total = self._crossing(self.cores).sum()
        return float(np.mean([self._crossing(p.labels).sum() for p in partitions]) / (total or 1))

    def coupling(self, blocks: Partition) -> float:
        """How far a typical element responds to other blocks, in units of its spread."""
        return math.sqrt(np.sum(self._crossing(blocks.labels) ** 2) / len(self.totals))

    def caveat(
        self, partitions: Sequence[Partition], model: StateSpaceModel, num_steps: int
    ) -> str:
        """The end of a sentence on paths in these blocks, with what does not hold in them."""
        if not self.cut(partitions):
            return ", which are independent"
        apart = sum(p.elements.labels[:, None] != p.elements.labels[None] for p in partitions)
        broken = (np.abs(self.totals) * apart > _ROUNDING).any(axis=1)
        names = np.array(element_names(model, num_steps))[broken].tolist()
        shown = ", ".join(names if len(names) < 5 else [*names[:3], "...", names[-1]])
        totals = f", and the total of {shown} is not conserved" * bool(names)
        return f". Each block's moves suit other values of its neighbours than those drawn{totals}"

    @functools.cached_property
    def _links(self) -> np.ndarray:
        links = _between(self.strengths + self.strengths.T, self.cores).toarray()
        return links - np.diag(links.diagonal())

    def _crossing(self, labels: np.ndarray) -> np.ndarray:
        entries = self.strengths.tocoo()
        return entries.data[labels[entries.row] != labels[entries.col]]

    def _blocks(self, of_cores: np.ndarray, like: Sequence[Partition] = ()) -> Partition:
        return Partition.of(of_cores[self.cores], len(self.totals), like)


def may_split(model: StateSpaceModel, y: Array | np.ndarray) -> bool:
    """Whether there could be several blocks, in a state that is small enough to look for them."""
    size = state_spec(model, len(y)).size
    if not 1 < size <= MAX_ONE_AT_A_TIME or math.prod(y.shape[1:]) < 2:
        return False
    return len(set(term_groups_of(model, len(y))[size:])) > 1


def element_names(model: StateSpaceModel, num_steps: int) -> list[str]:
    labels = Labels(state=layouts(model, num_steps).state)
    return labels.state_names(state_spec(model, num_steps).size)


def term_groups_of(model: StateSpaceModel, num_steps: int) -> np.ndarray:
    """For each node, the first of those from which its density cannot be taken apart."""
    return np.array(inspect_laws(_term_groups, model, num_steps))


def typical_states(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of some `paths` `(T, elements, N)`, the states at which to probe a model, and their steps."""
    probes = np.arange(np.clip(len(paths), *_PROBES), dtype=np.int32)
    times = probes * max(len(paths) - 1, 1) // len(probes)
    return np.nan_to_num(paths[times, :, probes % paths.shape[2]]), times


def find_locality(key: Array, model: StateSpaceModel, paths: np.ndarray) -> Locality:
    """From some `paths` `(T, elements, N)` of typical states."""
    (num_steps, size, _), keys = paths.shape, subkeys(key, 3)
    states, times = typical_states(paths)
    structure, simulate = find_structure(keys[0], model, states, times), simulator(model, times)
    noise = shared_noise(keys[1], simulate, states)
    strengths = noise[:-size, :-size]
    strengths[:size, :size] = np.maximum(strengths[:size, :size], noise[-size:, -size:])
    strengths[:, :size] += sparse.vstack(structure).toarray()
    # Each column holds the element that it reads most, so that no neighbour can claim that.
    together, read = term_groups_of(model, num_steps), structure.observation.toarray()
    columns = np.flatnonzero(read.any(axis=1))
    seeds = _joined(
        len(together),
        (np.arange(len(together)), together),
        (size + columns, read[columns].argmax(axis=1)),
    )
    drawn = np.asarray(simulate(jax.random.split(keys[2], (len(states), 4)), states))
    changes = (drawn[..., :size] - states[:, None]).reshape(-1, size)
    links = sparse.csr_matrix(strengths)
    return Locality(links, _cores(links, seeds, size), _conserved(changes))


def _term_groups(model: StateSpaceModel, x: Array) -> list[int]:
    t = jnp.asarray(0)
    y = draw_observation(jax.random.key(0), model, x, t)  # any key serves the trace
    columns = term_groups(observation_law(model, x, t), y.shape)
    return term_groups(transition_law(model, x, t, None), x.shape) + [x.size + i for i in columns]


def _between(links: sparse.csr_matrix, labels: np.ndarray) -> sparse.csr_matrix:
    """The links added up for each pair of labels."""
    member = sparse.csr_matrix((np.ones(len(labels)), (np.arange(len(labels)), labels)))
    return sparse.csr_matrix(member.T @ links @ member)


def _joined(size: int, *pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Labels that are the same for the two ends of each pair."""
    ends = tuple(map(np.concatenate, zip(*pairs, strict=True)))
    return connected_components(sparse.csr_matrix((np.ones(len(ends[0])), ends), (size, size)))[1]


def _cores(strengths: sparse.csr_matrix, labels: np.ndarray, state_size: int) -> np.ndarray:
    """Each group that has no column joins that to which it is linked most, until none is left."""
    while True:
        links = _between(strengths.power(2) + strengths.power(2).T, labels).toarray()
        np.fill_diagonal(links, 0)
        unseen = np.setdiff1d(labels, labels[state_size:])
        if not links[unseen].any():  # what no column can tell of is one core
            return _joined(len(links), (unseen[1:], unseen[:-1]))[labels]
        unseen = unseen[links[unseen].any(axis=1)]
        labels = _joined(len(links), (unseen, links[unseen].argmax(axis=1)))[labels]


def _grow(rng: np.random.Generator, links: np.ndarray, size: int) -> np.ndarray:
    """Each block starts beside the earlier ones, so that they leave few gaps."""
    labels = np.full(len(links), -1)
    beside = 1e-9 * rng.random(len(links))
    while (free := labels < 0).any():
        core, block, pull = np.where(free, beside, -1).argmax(), labels.max() + 1, 0 * beside
        for _ in range(size):
            labels[core], pull, beside = block, pull + links[core], beside + links[core]
            core = (open_pull := pull * (labels < 0)).argmax()
            if not open_pull[core]:
                break
    return labels


def _conserved(changes: np.ndarray) -> np.ndarray:
    changes = changes[np.isfinite(changes).all(axis=1)].astype(float)
    scales = np.linalg.norm(changes, axis=0)
    standard = changes / np.where(scales > 0, scales, 1)[None]
    values, axes = np.linalg.eigh(standard.T @ standard)
    null = axes[:, (values < _ROUNDING**2) & (len(changes) > len(scales))]
    return null @ null.T

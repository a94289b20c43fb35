"""Random forests (Breiman, 2001) and quantile regression forests (Meinshausen, 2006)."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.devices import to_host
from xmcjax.runtime.extras import import_extra
from xmcjax.runtime.noise import seed_from
from xmcjax.runtime.pytrees import stack, take
from xmcjax.runtime.records import Record
from xmcjax.xmc import defaults
from xmcjax.xmc.approximations.conditionals import Conditionals
from xmcjax.xmc.approximations.regressor import Sample
from xmcjax.xmc.approximations.trees import Tree, Trees, stack_trees
from xmcjax.xmc.estimators.base import Estimator, check_settings
from xmcjax.xmc.features.linear_start import Examples, LinearStart
from xmcjax.xmc.training.problem import Fit, Problem
from xmcjax.xmc.training.stepwise import StepFit, StepRows, fit_stepwise, split

_KEPT = 8  # rows of each leaf, as a systematic sample, so that a forest has a fixed shape
_DRAWS = 16  # for each validation row


@dataclasses.dataclass(frozen=True, kw_only=True)
class Forest(Estimator):
    """A forest for each step, grown by scikit-learn. Its leaves give means, quantiles and draws.

    A sampler draws one of the simulated values, so its paths have no density.

    Attributes:
        leaf_size: the fewest rows in a leaf.
        feature_share: of the covariates, drawn for each split.
        sample_share: of the rows, drawn with replacement for each tree.
    """

    num_trees: int = 64
    leaf_size: int = 10
    feature_share: float = 0.5
    sample_share: float = 0.5

    def __post_init__(self) -> None:
        check_settings(self)
        _scikit_learn()

    def fit(self, key: Array, problem: Problem) -> Fit:
        source_key, step_key, loss_key = jax.random.split(key, 3)
        share, size = problem.validation_share, problem.whole(defaults.FEW_PATHS)

        def loss(fit: StepFit, examples: Examples) -> float:
            forest = fit.fitted.padded()
            return float(_validation_loss(loss_key, share, fit.start, forest, examples))

        def fit_step(step: StepRows) -> StepFit:
            rows = split(jax.tree.map(to_host, step.examples), share)[0]
            sample = Sample(rows.inputs.T, np.concatenate([rows.z, rows.levels]).T)
            trees = [kept for _, kept in self._grow(step.key, sample)]
            fit = StepFit(step.start, stack_trees([trees]), np.nan, np.empty(0))
            return fit._replace(loss=loss(fit, step.examples))

        def fit_block(steps: StepRows) -> StepFit:
            return stack([fit_step(take(steps, i)) for i in range(len(steps.key))])

        source, blocks = problem.source(source_key, size), problem.blocks(size, short=True)
        fits, index, steady = fit_stepwise(step_key, problem, source, blocks, fit_block, loss)
        starts, forests = stack([(fit.start, fit.fitted) for fit in fits])
        at = jnp.asarray(index)
        conditionals = Conditionals(problem.design, source.updates(), starts, at, forests, at)
        losses = np.array([fits[i].loss for i in index])
        return Fit(conditionals, size, losses, np.empty(0), steady, len(fits))

    def regress(
        self, key: Array, training: Sample, validation: Sample, levels: tuple[float | None, ...]
    ) -> "Leaves":
        groups, kept = [], _KEPT * (levels != (None,))
        for i in range(training.targets.shape[1]):
            grown = self._grow(key, training._replace(targets=training.targets[:, i : i + 1]))
            groups.append(
                [t._replace(values=np.hstack([mean, t.values[:, :kept, 0]])) for mean, t in grown]
            )
        return Leaves(stack_trees(groups), levels)

    def suggest(self, trial: Any) -> "Forest":
        return dataclasses.replace(
            self,
            leaf_size=trial.suggest_int("leaf_size", 2, 200, log=True),
            feature_share=trial.suggest_float("feature_share", 0.2, 1.0),
            sample_share=trial.suggest_float("sample_share", 0.2, 1.0),
        )

    def _grow(self, key: Array, rows: Sample) -> Iterator[tuple[np.ndarray, Tree]]:
        """Each tree's leaf means, and the tree with some of each leaf's targets as its values."""
        covariates, targets = np.ascontiguousarray(rows.covariates, np.float32), rows.targets
        seed = seed_from(key)
        forest = _scikit_learn().RandomForestRegressor(
            self.num_trees,
            min_samples_leaf=self.leaf_size,
            max_features=float(self.feature_share),
            max_samples=float(self.sample_share),
            random_state=seed,
        )
        forest.fit(covariates, targets[:, 0] if targets.shape[1] == 1 else targets)
        rng, by_size = np.random.default_rng(seed), np.argsort(targets[:, 0])
        for estimator in forest.estimators_:
            tree, inner = estimator.tree_, estimator.tree_.children_left >= 0
            number = np.where(inner, np.cumsum(inner) - 1, ~(np.cumsum(~inner) - 1))
            children = number[np.stack([tree.children_left, tree.children_right], 1)[inner]]
            leaves = ~number[tree.apply(covariates)]
            order, counts = by_size[np.argsort(leaves[by_size], kind="stable")], np.bincount(leaves)
            shares = (np.arange(_KEPT)[None] + rng.random((len(counts), 1))) / _KEPT
            places = (np.cumsum(counts) - counts)[:, None] + (shares * counts[:, None]).astype(int)
            kept = Tree(
                tree.feature[inner], tree.threshold[inner], children, targets[order[places]]
            )
            yield tree.value[~inner, :, 0], kept


class Leaves(Record):
    """A forest for each target. A leaf holds its mean, and then some of its rows."""

    trees: Trees
    levels: tuple[float | None, ...] = struct.field(pytree_node=False)

    def padded(self) -> "Leaves":
        return self.replace(trees=self.trees.padded())

    def predict(self, covariates: Array) -> Array:
        def one_target(roots: Array) -> Array:
            values = self.trees.all_leaf_values(covariates, roots)
            rows = jnp.sort(values[..., 1:].reshape(len(values), -1), axis=1)
            columns = [
                values[..., 0].mean(axis=1) if level is None else rows[:, int(level * len(rows.T))]
                for level in self.levels
            ]
            return jnp.stack(columns, axis=1)

        return jnp.moveaxis(jax.lax.map(one_target, self.trees.roots), 0, -1)


@functools.partial(jax.jit, static_argnums=1)
@full_precision
def _validation_loss(
    key: Array, share: float, start: LinearStart, forest: Trees, examples: Examples
) -> Array:
    """The tilted loss averaged over all levels, which is half the ranked probability score."""
    rows = split(examples, share)[1]

    def outcomes(z: Array, levels: Array) -> tuple[Array, Array]:
        return start.target.mix @ z, levels

    def distance(first: tuple, second: tuple) -> Array:
        return jnp.abs(first[0] - second[0]).sum(-2) + (first[1] != second[1]).sum(-2)

    keys = jax.random.split(key, _DRAWS)
    drawn = jax.vmap(lambda k: outcomes(*forest.draw(k, rows.inputs, len(rows.z))))(keys)
    truth = jax.tree.map(lambda a: a[None], outcomes(rows.z, rows.levels))
    others = jax.tree.map(lambda a: jnp.roll(a, 1, axis=0), drawn)
    return (distance(drawn, truth) - distance(drawn, others) / 2).mean() / 2


def _scikit_learn() -> Any:
    return import_extra("sklearn.ensemble", "scikit-learn", "xj.estimators.Forest")

"""Gradient boosting (Friedman, 2001), grown by LightGBM."""

import dataclasses
from typing import Any

import jax
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.checks import check_count
from xmcjax.runtime.devices import on_cpu
from xmcjax.runtime.extras import import_extra
from xmcjax.runtime.noise import seed_from
from xmcjax.runtime.records import Record
from xmcjax.xmc.approximations.regressor import Sample
from xmcjax.xmc.approximations.trees import Tree, Trees, stack_trees
from xmcjax.xmc.estimators.base import Estimator, check_settings

_PATIENCE = 20  # trees without a new best validation loss


@dataclasses.dataclass(frozen=True, kw_only=True)
class Boosting(Estimator):
    """Boosted trees for each step, element and quantile of a predictor.

    Attributes:
        num_trees: the most; boosting stops once the validation loss no longer falls.
        leaf_size: the fewest rows in a leaf.
        num_bins: of a covariate, between which a split can fall. Too few blur a sharp change.
        feature_share: of the covariates, drawn for each split.
        sample_share: of the rows, drawn for each tree.
    """

    num_trees: int = 1000
    num_leaves: int = 16
    leaf_size: int = 5
    num_bins: int = 1023
    learning_rate: float = 0.05
    feature_share: float = 0.8
    sample_share: float = 0.8

    def __post_init__(self) -> None:
        check_settings(self)
        for name in ("num_leaves", "num_bins"):
            check_count(name, getattr(self, name), 2)
        _lightgbm()

    def regress(
        self, key: Array, training: Sample, validation: Sample, levels: tuple[float | None, ...]
    ) -> "Sums":
        lightgbm, groups = _lightgbm(), []
        settings = {
            "num_leaves": self.num_leaves,
            "min_data_in_leaf": self.leaf_size,
            "max_bin": self.num_bins,
            "learning_rate": self.learning_rate,
            "feature_fraction_bynode": self.feature_share,
            "bagging_fraction": self.sample_share,
            "bagging_freq": 1,
            "seed": seed_from(key),
            "use_missing": False,
            "deterministic": True,
            "force_col_wise": True,
            "num_threads": 1 if on_cpu() else 0,  # on a CPU each core takes a step; 0 is all
            "verbosity": -1,
        }
        for level in levels:
            loss = (
                {"objective": "l2"} if level is None else {"objective": "quantile", "alpha": level}
            )
            for targets, held_out in zip(training.targets.T, validation.targets.T, strict=True):
                rows = lightgbm.Dataset(training.covariates, targets.copy())
                booster = lightgbm.train(
                    settings | loss,
                    rows,
                    self.num_trees,
                    valid_sets=[rows.create_valid(validation.covariates, held_out.copy())],
                    callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)],
                )
                groups.append(read_trees(booster))
        return Sums(stack_trees(groups), len(levels))

    def suggest(self, trial: Any) -> "Boosting":
        return dataclasses.replace(
            self,
            num_leaves=trial.suggest_int("num_leaves", 4, 48, log=True),
            leaf_size=trial.suggest_int("leaf_size", 1, 100, log=True),
            learning_rate=trial.suggest_float("learning_rate", 0.03, 0.3, log=True),
            feature_share=trial.suggest_float("feature_share", 0.3, 1.0),
            sample_share=trial.suggest_float("sample_share", 0.4, 1.0),
        )


class Sums(Record):
    """One sum of trees for each level and target."""

    trees: Trees
    num_levels: int = struct.field(pytree_node=False)

    def padded(self) -> "Sums":
        roots = np.pad(self.trees.roots, ((0, 0), (0, -self.trees.roots.shape[1] % 256)))
        return self.replace(trees=self.trees.padded().replace(roots=roots))

    def predict(self, covariates: Array) -> Array:
        trees = self.trees
        sums = jax.lax.map(lambda r: trees.all_leaf_values(covariates, r).sum(axis=1), trees.roots)
        return sums.T.reshape(len(covariates), self.num_levels, -1)


def read_trees(booster: Any) -> list[Tree]:
    """The trees up to the best iteration, from LightGBM's text format."""
    trees = []
    for text in booster.model_to_string().split("end of trees")[0].split("\nTree=")[1:]:
        lines = dict(line.split("=", 1) for line in text.splitlines() if "=" in line)
        features, thresholds, left, right, values = (
            np.array(lines[name].split(), float)
            for name in ("split_feature", "threshold", "left_child", "right_child", "leaf_value")
        )
        trees.append(Tree(features, thresholds, np.stack([left, right], 1).astype(int), values))
    return trees


def _lightgbm() -> Any:
    return import_extra("lightgbm", "lightgbm", "xj.estimators.Boosting")

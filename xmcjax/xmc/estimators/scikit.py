"""Any scikit-learn regressor as the regressor of a predictor."""

import dataclasses
import functools
import importlib.metadata
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from xmcjax.runtime.extras import import_extra
from xmcjax.runtime.noise import seed_from
from xmcjax.xmc.approximations.regressor import Sample
from xmcjax.xmc.estimators.base import Estimator


@dataclasses.dataclass(frozen=True)
class ScikitLearn(Estimator):
    """Fits a clone of `regressor` for each step and element. It does not run under `jit`.

    Attributes:
        regressor: an unfitted regressor of the mean.
        for_quantile: `level -> regressor`, if quantiles, the median or the mode are wanted.
        search: `optuna.Trial -> dict` of the regressor's parameters, for tuning.
    """

    regressor: Any
    _: dataclasses.KW_ONLY
    for_quantile: Callable[[float], Any] | None = None
    search: Callable[[Any], dict[str, Any]] | None = None

    def __post_init__(self) -> None:
        usable = all(hasattr(self.regressor, name) for name in ("fit", "predict", "get_params"))
        if not usable or isinstance(self.regressor, type):
            raise TypeError(
                f"Pass a scikit-learn regressor, such as Ridge(); got {self.regressor!r}."
            )

    def regress(
        self, key: Array, training: Sample, validation: Sample, levels: tuple[float | None, ...]
    ) -> "Clones":
        if levels != (None,) and self.for_quantile is None:
            raise ValueError(
                "A scikit-learn regressor gives the mean. For other losses, add for_quantile=, "
                "such as lambda level: QuantileRegressor(quantile=level)."
            )
        clones = []
        for level in levels:
            template = self.regressor if level is None else self.for_quantile(level)  # type: ignore[misc]
            unset = [
                n for n, v in template.get_params().items() if "random_state" in n and v is None
            ]
            for targets in training.targets.T:
                clone = _clone(template).set_params(**dict.fromkeys(unset, seed_from(key)))
                clones.append(clone.fit(training.covariates, targets))
        return Clones(tuple(clones), len(levels))

    def suggest(self, trial: Any) -> "ScikitLearn":
        chosen = {} if self.search is None else self.search(trial)
        return dataclasses.replace(self, regressor=_clone(self.regressor).set_params(**chosen))


@dataclasses.dataclass(frozen=True, eq=False)
class Clones:
    """One fitted regressor for each level and target; or, from a file, the bytes of them all."""

    regressors: Any
    num_levels: int

    def predict(self, covariates: np.ndarray) -> np.ndarray:
        columns = [regressor.predict(covariates) for regressor in self._unpacked]
        return np.stack(columns, axis=1).reshape(len(covariates), self.num_levels, -1)

    def packed(self) -> "Clones":
        """In the format of skops, which stores no code and loads only types that it trusts."""
        if isinstance(self.regressors, np.ndarray):
            return self
        data = _skops().dumps(self.regressors)
        # Compiled trees hold indices that are followed without a check, so skops distrusts them.
        if untrusted := _skops().get_untrusted_types(data=data):
            raise TypeError(
                f"xj.save cannot store {', '.join(untrusted)} so that it loads safely. For trees, "
                "use xj.estimators.Forest() or Boosting(), which it can store."
            )
        return Clones(np.frombuffer(data, np.uint8), self.num_levels)

    @functools.cached_property
    def _unpacked(self) -> tuple:
        packed = isinstance(self.regressors, np.ndarray)
        return _skops().loads(self.regressors.tobytes()) if packed else self.regressors


def _clone(regressor: Any) -> Any:
    return import_extra("sklearn.base", "scikit-learn", "xj.estimators.ScikitLearn").clone(
        regressor
    )


def _skops() -> Any:
    skops = import_extra("skops.io", "skops", "A saved scikit-learn regressor")
    version = importlib.metadata.version("skops")
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < (0, 15):
        raise ImportError(
            f"skops {version} may run code from the file that it loads. Upgrade it: "
            'pip install "skops>=0.15".'
        )
    return skops

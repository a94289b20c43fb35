"""A fitted predictor as the filter of `xj.filter`."""

from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from xmcjax.core.errors import MethodFailedError
from xmcjax.methods.online import OnlineFilter, Steps
from xmcjax.xmc.prediction.predictor import Predictor


class PredictorFilter(OnlineFilter):
    """It gives means and quantiles. The state holds the leaves of the predictor's own."""

    predictor: Predictor

    approximate: ClassVar[bool] = True

    def start(self, model: Any, y: Array) -> dict:
        return {"leaves": tuple(jax.tree.leaves(self.predictor.start()))}

    def draws_states(self, model: Any) -> bool:
        return False

    def advance(
        self, key: Array, model: Any, state: Any, y: Array, first: int, stop: int, more: Any = None
    ) -> tuple[Any, Steps]:
        """On the host, where the predictor checks each row."""
        memory = jax.tree.unflatten(jax.tree.structure(self.predictor.start()), state["leaves"])
        found = []
        for row in y[first:stop]:
            try:
                memory, predicted = self.predictor.update(memory, row)
            except ValueError as error:  # a length or a gap that it was not fitted for
                raise MethodFailedError(str(error)) from None
            found.append(predicted)
        table = np.reshape(jax.device_get(found), (stop - first, 1 + len(self.levels), -1))
        steps = {"mean": table[:, 0], "quantiles": table[:, 1:]}
        return {"leaves": tuple(jax.tree.leaves(memory))}, steps

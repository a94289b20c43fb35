"""The estimators that `xj.XMC(estimator=...)` takes."""

from xmcjax.xmc.estimators.boosting import Boosting
from xmcjax.xmc.estimators.forest import Forest
from xmcjax.xmc.estimators.linear import Linear
from xmcjax.xmc.estimators.mdn import MDN
from xmcjax.xmc.estimators.neural import Neural
from xmcjax.xmc.estimators.recurrent import Recurrent
from xmcjax.xmc.estimators.scikit import ScikitLearn

__all__ = ["MDN", "Boosting", "Forest", "Linear", "Neural", "Recurrent", "ScikitLearn"]

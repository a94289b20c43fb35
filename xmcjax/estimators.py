"""The estimators that `xj.XMC(estimator=...)` takes."""

from xmcjax.xmc.estimators.linear import Linear
from xmcjax.xmc.estimators.mdn import MDN
from xmcjax.xmc.estimators.recurrent import Recurrent

__all__ = ["MDN", "Linear", "Recurrent"]

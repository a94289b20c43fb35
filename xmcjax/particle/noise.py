"""Moved to `xmcjax.core.noise`."""

from xmcjax.core.noise import normal as normal
from xmcjax.core.noise import uniform as uniform

"""What a fit may spend on paths near y."""

import numpy as np

from xmcjax.methods.accuracy import OPERATIONS, PARTICLE_SHARE, Effort
from xmcjax.runtime.arrays import float_dtype
from xmcjax.xmc import defaults


def full_effort(path_size: int, memory_budget: float) -> Effort:
    """For paths of so many numbers."""
    wanted = min(defaults.KEPT_NUMBERS / path_size, room_for_paths(path_size, memory_budget))
    num_paths = 2 ** int(np.log2(np.clip(wanted, *defaults.KEPT_PATHS)))
    return Effort(defaults.TARGET_ERROR, OPERATIONS, num_paths, memory_budget * PARTICLE_SHARE)


def room_for_paths(path_size: int, memory_budget: float) -> float:
    """How many the budget holds, with the copies that comparing them takes."""
    return memory_budget / 8 / float_dtype().itemsize / path_size

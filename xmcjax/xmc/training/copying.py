"""Tables in place of the experts of a scalar state, since their draws cost a third as much."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.learning.experts import padded
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.pytrees import stack, take
from xmcjax.xmc import defaults
from xmcjax.xmc.approximations.conditionals import Conditionals
from xmcjax.xmc.approximations.nodes import HAT, choose_nodes, smoothed
from xmcjax.xmc.approximations.tables import Tables

_LOG = logging.getLogger("xmcjax")
_PLACING, _JUDGING = 2**14, 2**10  # paths that place the nodes, and others that judge the tables


def as_tables(experts: Conditionals, paths: np.ndarray) -> Tables | None:
    """None unless they describe `paths` `(T, 1, N)` about as well as the experts do."""
    coding, count = experts.design.coding, defaults.NODES[0]
    scalar = len(coding.elements) == 1 and coding.continuous and bool(experts.has_density)
    if not scalar or experts.heads is None or len(paths) * count**2 > defaults.TABLE_NUMBERS:
        return None
    some = paths[..., :: max(2, paths.shape[2] // _PLACING)]
    encoded = np.asarray(coding.elements[0].encode(jnp.asarray(some[:, 0])))
    nodes = np.array([choose_nodes(x, count) for x in encoded], encoded.dtype)
    if not np.all(np.diff(nodes) > 0):
        return None
    judged = np.linspace(0, paths.shape[2] - 1, _JUDGING).astype(int) | 1
    most = max(defaults.EXPERT_UPDATES) + 1  # so that one program serves any number of experts
    heads = jax.device_get(experts.heads)
    heads = stack([padded(take(heads, t), most) for t in range(len(paths))])
    tables, loss = _copy(
        experts.replace(heads=heads), nodes, paths[..., np.minimum(judged, paths.shape[2] - 1)]
    )
    _LOG.debug("tables lose %.3f of a path's log density", loss)
    return tables if loss < defaults.MAX_TABLE_LOSS else None


@quick_jit()
def _copy(experts: Conditionals, nodes: Array, paths: Array) -> tuple[Tables, Array]:
    """The experts' densities at all pairs of nodes, and what the paths' log density loses."""
    (num_steps, count), coding = nodes.shape, experts.design.coding
    element, y = coding.elements[0], jnp.zeros((num_steps, 1), nodes.dtype)
    steps, times = experts.steps(y), jnp.arange(num_steps)
    values, slopes = jax.jvp(element.decode, (nodes,), (jnp.gradient(nodes, axis=1),))

    def one_step(t: Array) -> tuple[Array, Array]:
        ahead = jnp.minimum(t + 1, num_steps - 1)
        x = jnp.concatenate([jnp.repeat(values[t], count), paths[t, 0]])
        following = jnp.concatenate([jnp.tile(values[ahead], count), paths[ahead, 0]])
        logs = steps.log_prob(t, *(a.reshape(-1, *coding.shape) for a in (x, following)))
        table = logs[: count**2].reshape(count, count) + jnp.log(jnp.abs(slopes[t]))[:, None]
        table = jnp.nan_to_num(jax.nn.softmax(table, axis=0))
        return smoothed(smoothed(table, 0, -HAT), 1, -HAT), logs[count**2 :].mean()

    moves, own = jax.lax.map(one_step, times)
    masses = jnp.ones_like(nodes).at[-1].set(moves[-1, :, 1])
    tables = Tables(experts.design, times, nodes, moves, masses)
    return tables, own.sum() - tables.log_prob(coding.restore(paths), y).mean(axis=1).sum()

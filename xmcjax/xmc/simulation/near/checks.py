"""Whether fitted draws can stand for the paths near y, and whether those can be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.columns import as_columns
from xmcjax.core.errors import fail_check, warn
from xmcjax.core.laws import log_density
from xmcjax.core.model import StateSpaceModel, own_model, transition_law
from xmcjax.core.shapes import state_spec
from xmcjax.densities.learning import MAX_MISFIT, poor_fit
from xmcjax.densities.rows import KeyedRows, LawRows, LawSimulator
from xmcjax.methods.accuracy import MAX_ERROR, describe_error, thinned
from xmcjax.methods.particle.runs import check_particles
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.xmc import defaults
from xmcjax.xmc.simulation.near.laws import Laws
from xmcjax.xmc.simulation.near.paths import Near

UNCHECKED = "fitted draws could make moves that the model cannot"


def find_flaw(near: Near, y: Array, drawn: Array, fit_error: float) -> str:
    """Why the fitted draws cannot stand for the paths, if they cannot."""
    if not near.has_transition and _new_moves(near.sample.paths, drawn):
        return UNCHECKED
    fit = near.fits.get("transition")
    anywhere = fit is not None and fit.density.marks is None and fit.density.relations is None
    if near.has_transition and not anywhere and not _possible(near.model, y, drawn):
        return "fitted draws make moves that the model cannot"
    if fit_error > max(defaults.MAX_FIT_ERROR, near.sample.error):
        return f"fitted draws stray from them by {fit_error:.2f} standard deviations"
    return ""


def _new_moves(paths: Array, drawn: Array) -> bool:
    """Whether a state of levels is drawn to move in a way that no path did."""

    def moves(x: np.ndarray) -> np.ndarray:
        pairs = np.concatenate([x[:-1], x[1:]], axis=1).astype(np.float64)
        return np.unique(np.cos(np.arange(1, pairs.shape[1] + 1)) @ pairs).round(9)

    return not np.isin(moves(np.asarray(as_columns(drawn))), moves(np.asarray(paths))).all()


@quick_jit()
@full_precision
def _possible(model: StateSpaceModel, y: Array, states: Array) -> Array:
    def step(inputs: tuple) -> Array:
        x, following, t = inputs
        return jax.vmap(lambda a, b: log_density(transition_law(model, a, t, y[t]), b))(
            x, following
        )

    x = states[:512].swapaxes(0, 1)
    # A singular normal law gives NaN, and least squares keeps the draws on its surface.
    return ~jnp.isneginf(jax.lax.map(step, (x[:-1], x[1:], jnp.arange(len(x) - 1)))).any()


def warn_if_unreliable(near: Near, laws: Laws, error: float) -> None:
    name, step = type(near.model).__name__, near.sample.worst_step
    check_particles(near.sample, name)
    beyond = np.zeros((1, 1))
    if "observation" in near.fits or error > MAX_ERROR:  # an exact density serves an outlier too
        beyond = _beyond(laws.seed, near.model, near.sample.paths, laws.series)
    poor = [law for law in sorted(near.fits) if near.fits[law].misfit > MAX_MISFIT]
    if beyond.max() > defaults.FARTHEST_Y:
        step, column = divmod(int(beyond.argmax()), beyond.shape[1])
        warn(
            f"At step {step}, column {column} of y is outside what {name}.observation simulates "
            "from the nearest paths, so draws near that step are unreliable. Check that value "
            "and the model's parameters, or mark it as missing."
        )
    elif poor:
        warn(poor_fit(near.model, poor[0], near.fits[poor[0]]))
    elif not near.measured:
        warn(
            f"Particles and chains both failed to follow {name}, most at step {step}, so the draws "
            "rest on an ensemble, and their error is unknown. Little or no noise in the transition "
            "does this, or several modes in many dimensions. Add some noise, narrow the initial "
            "law, or compare with xj.Ensemble(num_members=) of several sizes."
        )
    elif error > MAX_ERROR:
        fail_check(f"{describe_error(error, near.sample)} A larger xj.XMC(effort=) may help.")


def _beyond(seed: int, model: StateSpaceModel, paths: Array, y: np.ndarray) -> np.ndarray:
    """How far each value of y lies from those that the paths simulate, in units of their reach."""
    simulator = LawSimulator(own_model(model), "observation", state_spec(model, len(y)))
    rng, some = np.random.default_rng(seed), np.asarray(thinned(paths, defaults.PATHS_ON_HOST))

    def measure(steps: np.ndarray, size: int) -> np.ndarray:
        x = some[steps][..., np.arange(size) * some.shape[2] // size].swapaxes(1, 2)
        rows = LawRows(x.reshape(-1, x.shape[2]), np.repeat(steps.astype(np.int32), size), {})
        simulated = simulator.draws(KeyedRows.independent(rng, rows)).reshape(len(steps), size, -1)
        centre, seen = simulated.mean(axis=1), y[steps].reshape(len(steps), -1)
        edge = np.where(seen > centre, simulated.max(axis=1), simulated.min(axis=1))
        whole = np.all(simulated == np.round(simulated), axis=1)
        reach = np.max([np.abs(edge - centre), 3.5 * simulated.std(axis=1), 2.0 * whole], axis=0)
        return np.nan_to_num(np.abs(seen - centre) / (reach + 1e-5 * np.abs(seen) + 1e-30))

    beyond = measure(np.arange(len(y)), 64)
    # A heavy tail shows only in many draws, so the doubtful steps get those.
    if len(doubtful := np.flatnonzero(beyond.max(axis=1) > defaults.FARTHEST_Y)):
        worst = doubtful[np.argsort(-beyond[doubtful].max(axis=1))[:8]]
        beyond[doubtful] = 0.0
        beyond[worst] = measure(worst, 8192)
    return beyond

"""What a particle filter or the marginal smoother returns, and the checks of a run."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float, Shaped

from xmcjax.core.angles import about_direction
from xmcjax.core.diagnostics import log_mean_standard_error, pareto_index
from xmcjax.core.errors import MethodFailedError, fail_check, warn
from xmcjax.core.marginals import Marginals
from xmcjax.core.paths import Paths
from xmcjax.core.simulate import NO_WEIGHT
from xmcjax.core.values.frames import moments_frame
from xmcjax.core.values.labels import Labels
from xmcjax.methods.particle.blocks import Groups
from xmcjax.runtime.arrays import is_concrete
from xmcjax.runtime.precision import keeps_digits
from xmcjax.runtime.records import Record

if TYPE_CHECKING:
    import pandas as pd


@keeps_digits
class ParticleMarginals(Marginals, Record):
    """The law of each `x[t]`, as weighted particles give it.

    Attributes:
        mean, cov: the moments of the flattened state.
        log_likelihood: the log of an unbiased estimate of p(y).
        ess: the effective sample size of each step's weights, over all runs.
        failed_at: the first step at which no weight was above zero or one was undefined, or −1.
            Outside `jit` that is an error. Inside, the moments that depend on that step are NaN.
        run_means: the mean of each independent run.
        log_likelihood_se: the standard error of `log_likelihood`, if there are several runs.
        particles, log_weights: those of all runs, with normalised weights, if they were kept.
        approximate: whether the model's densities were learned, or its blocks may interact.
        blocks: the groups of state elements and columns that were resampled apart, if any.
        observations: the series.
    """

    mean: Float[Array, "steps state"]
    cov: Float[Array, "steps state state"]
    log_likelihood: Float[Array, ""]
    ess: Float[Array, " steps"]
    failed_at: Array
    run_means: Float[Array, "runs steps state"]
    log_likelihood_se: Float[Array, ""] | None = None
    particles: Shaped[Array, "steps particles *state"] | None = None
    log_weights: Float[Array, "steps particles"] | None = None
    labels: Labels = struct.field(pytree_node=False, default=Labels())
    approximate: bool = struct.field(pytree_node=False, default=False)
    observations: Array | None = None
    blocks: Groups | None = struct.field(pytree_node=False, default=None)

    @property
    def pareto_k(self) -> Float[Array, " steps"]:
        """The Pareto tail index of each step's weights; above 0.7, that step is unreliable."""
        if self.blocks:
            raise ValueError("Blocks keep no weights, so they have no tail index. Look at `ess`.")
        return jax.vmap(pareto_index)(self._kept("The tail index")[1])

    def standard_error(self) -> Float[Array, "steps state"]:
        """The Monte Carlo standard error of `mean`, from the spread of independent runs.

        Returns:
            One for each element of `mean`.
        """
        if len(self.run_means) < 2:
            raise ValueError(
                "The particles of one run depend on each other, so a standard error needs several "
                "runs. Set num_runs=10, say."
            )
        return self.run_means.std(axis=0, ddof=1) / math.sqrt(len(self.run_means))

    def quantile(self, q: Any) -> Array:
        """Quantiles of each state element, `(*q.shape, T, dx)`.

        Args:
            q: a level from 0 to 1, or several.

        Returns:
            The quantiles, with the levels on the first axes.
        """
        particles, log_weights = self._kept("A quantile")
        flat = particles.reshape(*particles.shape[:2], -1)

        def at_step(x: Array, log_weights: Array) -> Array:
            x = about_direction(x, jnp.exp(log_weights), self.labels.angles)
            return Paths(x, log_weights=log_weights).quantile(q)

        return jax.vmap(at_step, out_axes=-2)(flat, log_weights)

    def to_frame(self, *, quantiles: Sequence[float] = ()) -> "pd.DataFrame":
        """The moments and every diagnostic at hand, for each step, on the index of `y`.

        Args:
            quantiles: their levels, from 0 to 1.

        Returns:
            A frame with a row for each step.
        """
        errors = {"standard_error": self.standard_error()} if len(self.run_means) > 1 else {}
        tail = {} if self.log_weights is None or self.blocks else {"pareto_k": self.pareto_k}
        return moments_frame(self, quantiles, by_element=errors, by_step={"ess": self.ess} | tail)

    def __repr__(self) -> str:
        note = f", {len(self.blocks)} blocks" if self.blocks else ""
        note += ", approximate" * self.approximate
        return f"ParticleMarginals(mean of shape {getattr(self.mean, 'shape', None)}{note})"

    def _has_quantiles(self) -> bool:
        return self.particles is not None

    def _kept(self, what: str) -> tuple[Array, Array]:
        if self.particles is None or self.log_weights is None:
            raise ValueError(f"{what} needs the particles. Filter with keep_particles=True.")
        return self.particles, self.log_weights


class FilterDiagnostics(NamedTuple):
    """What the checks read of each run and step, beside the result; see `History`."""

    num_failed: Array
    overlap: Array


def pool(
    log_increments: Array, means: Array, covs: Array, ess: Array, *, circular: tuple[int, ...] = ()
) -> ParticleMarginals:
    """Average independent runs, which lie along the first axis."""
    num_runs, num_steps = log_increments.shape
    means = about_direction(means, jnp.ones(num_runs), circular)
    failed = ~jnp.isfinite(log_increments)
    # What follows a run's first failure means nothing, and must not turn −inf into NaN.
    steps, first = jnp.arange(num_steps), jnp.where(failed.any(1), failed.argmax(1), num_steps)
    values = jnp.where(steps[None] <= first[:, None], log_increments, 0.0).sum(axis=1)
    spoilt = (steps >= first.min())[:, None]
    mean = jnp.where(spoilt, jnp.nan, means.mean(axis=0))
    gaps = means - mean[None]
    return ParticleMarginals(
        mean=mean,
        cov=jnp.mean(covs + gaps[..., :, None] * gaps[..., None, :], axis=0),
        log_likelihood=logsumexp(values) - math.log(num_runs),
        ess=jnp.where(spoilt[:, 0], 0.0, num_runs**2 / jnp.sum(1 / ess, axis=0)),
        failed_at=jnp.where(failed.any(), first.min(), -1),
        run_means=means,
        log_likelihood_se=log_mean_standard_error(values),
    )


def with_particles(
    result: ParticleMarginals, particles: Array, log_weights: Array
) -> ParticleMarginals:
    """Attach the particles `(runs, T, N, ...)` of all runs."""
    particles, log_weights = (jnp.concatenate(list(a), axis=1) for a in (particles, log_weights))
    log_weights -= math.log(len(result.run_means))
    return result.replace(particles=particles, log_weights=log_weights)


def check_run(
    result: ParticleMarginals, signs: FilterDiagnostics, num_particles: int, labels: Labels
) -> bool:
    """Report the step at which a run failed or its weights collapsed. False if they did."""
    if not is_concrete(result):
        return True

    name = labels.step
    if (step := int(result.failed_at)) >= 0:
        if float(result.log_likelihood) < math.inf:
            raise MethodFailedError(
                f"Every particle has weight zero at {name(step)}: none of them can produce that "
                "observation. Check that it is in the model's support, use more particles or a "
                "proposal, or mark it as missing."
            )
        raise MethodFailedError(
            f"The model's density is NaN or infinite at {name(step)}, or it simulates NaN states "
            "there. Check for an observation law of zero variance, a state that explodes, and "
            "values outside a law's support."
        )
    if (bad := ~np.isfinite(result.mean).all(axis=1)).any():
        raise ValueError(
            f"The model simulates NaN or infinite states at {name(bad.argmax())}. Check that its "
            "parameters are in range and that its state does not explode."
        )
    if (failed := np.asarray(signs.num_failed).sum(axis=0)).any():
        warn(
            f"The model gives a NaN state or density for {failed.sum()} of the particles, first at "
            f"{name((failed > 0).argmax())}. {NO_WEIGHT} Check that its parameters are in range.",
            once=True,
        )
    ess = np.asarray(result.ess) / len(result.run_means)
    if ess.min() < min(5, 0.03 * num_particles):
        fail_check(
            f"The particle weights have collapsed at {name(ess.argmin())}: {num_particles} "
            f"particles are worth {ess.min():.1f}, so the results are unreliable. Use more "
            'particles or kind="guided", or check that the model suits y.'
        )
        return False
    return True

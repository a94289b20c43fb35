"""Draws from a posterior, with their diagnostics."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from flax import struct
from jax import Array

from xmcjax.core.diagnostics import pareto_index
from xmcjax.core.errors import UnsupportedModelError, warn
from xmcjax.core.panels.panel import Panel
from xmcjax.core.panels.stack import Stack
from xmcjax.core.paths import Paths, with_labels
from xmcjax.core.values.frames import quantile_names
from xmcjax.parameters.mcmc import convergence
from xmcjax.parameters.mcmc.checkpoint import ChainCheckpoint
from xmcjax.parameters.mcmc.export import to_arviz
from xmcjax.parameters.roles import element_label
from xmcjax.runtime.precision import keeps_digits
from xmcjax.runtime.pytrees import Aside
from xmcjax.runtime.records import Record

if TYPE_CHECKING:
    import pandas as pd

_WORST_TAIL, _EVEN, _MIN_WEIGHTS = 0.7, 2.0, 25  # the second is the weights' sd over their mean
_RARE = 0.02  # of proposals that fail, or that leave the trained region


@keeps_digits
class Posterior(Record):
    """What `xj.sample_posterior` returns. Draws are flat, with one chain after another.

    After an update for new data a chain is a group of particles. They have equal weights, and
    relatives stand together, so the diagnostics count copies as they count a chain's repeats.

    Attributes:
        params: each field's draws, `(num_chains × num_samples, *field_shape)`, with the
            units on the second axis for one that is `xj.PerUnit`; and those of any hyperparameters.
        paths: the paths that go with the draws at `path_index`; None if none were kept. For a
            panel, a list or a dict of them, as its series are. Series with no value are left out,
            and a list then becomes a dict by position.
        stats: for each draw, the `log_likelihood` or its estimate, and of the step's proposal the
            probability of `acceptance`, of being accepted `outside` the trained region, whether
            its likelihood `failed`, and its importance `log_weight` if it was an independent one.
        checkpoint: what `resume=` needs.
        seconds: spent on "fitting", "warm-up" (with compilation), "sampling" and "paths".
        approximate: whether the likelihood was an approximation that nothing corrects.
        method: the name of the method that gave it.
    """

    params: dict[str, np.ndarray]
    paths: Any
    path_index: np.ndarray
    stats: dict[str, np.ndarray]
    checkpoint: ChainCheckpoint
    seconds: dict[str, float]
    num_chains: int = struct.field(pytree_node=False)
    approximate: bool = struct.field(pytree_node=False)
    method: str = struct.field(pytree_node=False, default="")
    _aside: Any = struct.field(pytree_node=False, default_factory=Aside)  # what `export` reads

    @property
    def log_marginal_likelihood(self) -> float:
        """log p(y), over the prior.

        The chains' independent proposals are an importance sample, even where their likelihoods
        are estimated (Tran, Scharth, Pitt and Kohn, 2013).
        """
        log_weights = self._log_weights()
        # The index is noisy where the weights are nearly equal, and does not matter there.
        index, error = (
            float(pareto_index(jnp.asarray(log_weights))),
            self.log_marginal_likelihood_se,
        )
        if index > _WORST_TAIL and error * np.sqrt(len(log_weights)) > _EVEN:
            warn(
                f"A few weights decide the marginal likelihood (tail index {index:.1f}), "
                "so it is unreliable. Raise num_warmup, or num_draws if it is estimated."
            )
        return float(scipy.special.logsumexp(log_weights) - np.log(len(log_weights)))

    @property
    def log_marginal_likelihood_se(self) -> float:
        """Its Monte Carlo standard error."""
        weights = scipy.special.softmax(self._log_weights())
        population = self.checkpoint.population
        added = 0.0 if population is None else population.gain_error
        return float(np.hypot(weights.std(ddof=1) * np.sqrt(len(weights)), added))

    @property
    def r_hat(self) -> dict[str, np.ndarray]:
        """Each field's rank-normalised split R-hat, which is near 1 if the chains agree."""
        return self._each(convergence.r_hat)

    @property
    def ess(self) -> dict[str, np.ndarray]:
        """Each field's bulk effective sample size, over all chains."""
        return self._each(convergence.bulk_ess)

    def to_frame(self, *, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> "pd.DataFrame":
        """One row for each parameter: its moments, quantiles and diagnostics.

        Args:
            quantiles: their levels, from 0 to 1.

        Returns:
            A frame on the parameters' names.
        """
        import pandas as pd

        columns = {
            "mean": self._each(np.mean),
            "sd": self._each(lambda draws: draws.std(ddof=1)),
            **{
                name: self._each(functools.partial(np.quantile, q=q))
                for name, q in zip(quantile_names(quantiles), quantiles, strict=True)
            },
            "standard_error": self._each(convergence.mean_error),
            "ess": self.ess,
            "tail_ess": self._each(convergence.tail_ess),
            "r_hat": self.r_hat,
        }
        rows = {
            element_label(name, index, getattr(self._aside, "axes", {}).get(name)): [
                c[name][index] for c in columns.values()
            ]
            for name, draws in self.params.items()
            for index in np.ndindex(draws.shape[1:])
        }
        return pd.DataFrame.from_dict(rows, orient="index", columns=list(columns))

    def to_arviz(self, *, key: Array | None = None) -> Any:
        """The draws for ArviZ, with the observed data, their dates and the states' names.

        Args:
            key: adds the groups `log_likelihood`, with log p(y[t] | y[:t], θ) for each observed
                step, and `posterior_predictive`, with new observations of each kept path.

        Returns:
            ArviZ's groups. The paths are in `posterior`, or if thinned in `posterior_states`.
        """
        return to_arviz(self, key)

    def by_chain(self, draws: Any) -> np.ndarray:
        """Flat draws as `(num_chains, num_samples, ...)`.

        Args:
            draws: an array of `params` or `stats`.

        Returns:
            The same values, with the chains apart.
        """
        return np.reshape(draws, (self.num_chains, -1, *np.shape(draws)[1:]))

    def __repr__(self) -> str:
        kind = (
            "APPROXIMATE posterior, from an approximate likelihood,"
            if self.approximate
            else "Posterior"
        )
        count, acceptance = len(self.stats["acceptance"]), self.stats["acceptance"].mean()
        outside = self.stats["outside"].sum() / max(self.stats["acceptance"].sum(), 1e-9)
        note = f", {outside:.1%} of moves outside the trained region" if outside >= 0.001 else ""
        table = self.to_frame().to_string(
            float_format="{:.4g}".format,
            formatters={
                "ess": "{:.0f}".format,
                "tail_ess": "{:.0f}".format,
                "r_hat": "{:.3f}".format,
            },
        )
        draws = f"{self.num_chains} chains of {count // self.num_chains} draws"
        if self.checkpoint.population is not None:
            draws = f"{count} draws, updated for new data"
        return f"{kind} by {self.method}: {draws}, {acceptance:.0%} accepted{note}\n{table}"

    def _of_units(self, names: Sequence[Any]) -> list["Posterior"]:
        """As each of these units sees it: with the model's fields alone, and its own values."""
        run = self._aside
        if (series := getattr(run, "series", None)) is None:
            return [self] * len(names)
        members, parts = {name: i for i, name in enumerate(series)}, []
        rows = {name: i for i, name in enumerate(getattr(run, "units", ()))}
        for name in names:
            if rows and name not in rows:
                raise ValueError(
                    f"The posterior has no draws for the unit {name!r}. Draw it for a panel that "
                    "holds that unit, whose values may all be missing."
                )
            params = {
                field: draws[:, rows[name]] if field in run.data.by_unit else draws
                for field, draws in self.params.items()
                if field in vars(run.model)
            }
            parts.append(
                self.replace(params=params, _aside=Aside(data=run.data, member=members.get(name)))
            )
        return parts

    def _log_weights(self) -> np.ndarray:
        if hasattr(self._aside, "units"):
            raise UnsupportedModelError(
                "Chains with draws for each unit give no marginal likelihood. Compare such models "
                "by arviz.loo(posterior.to_arviz(key=key)), or by xj.backtest."
            )
        values = np.asarray(self.stats["log_weight"], float)
        if len(values := values[~np.isnan(values)]) < _MIN_WEIGHTS:
            raise ValueError("The marginal likelihood needs more draws. Draw more, with resume=.")
        return values

    def _each(self, statistic: Any) -> dict[str, np.ndarray]:
        def apply(draws: np.ndarray) -> np.ndarray:
            columns = np.asarray(draws, float).reshape(len(draws), -1).T
            return np.reshape([statistic(self.by_chain(c)) for c in columns], draws.shape[1:])[()]

        return {name: apply(draws) for name, draws in self.params.items()}


def named_paths(
    states: Any, y: Any, data: Any, labels: list, group_size: int, approximate: bool
) -> Any:
    """The paths of the user's y, or those of each series if it is a panel."""
    data, found = Stack.of(data), []
    states = np.asarray(states) if isinstance(y, Panel) else states[:, None]
    for i, length in enumerate(data.lengths):
        paths = Paths(
            jax.device_put(states[:, i, :length]), observations=data.y[i, :length],
            group_size=group_size, approximate=approximate,
        )  # fmt: skip
        found.append(with_labels(paths, labels[i]))
    return y._like(found) if isinstance(y, Panel) else found[0]


def check_posterior(posterior: Posterior) -> None:
    """Warn of every sign that the draws do not describe the posterior."""
    stats = posterior.stats
    # An element that its prior fixes, such as a correlation matrix's diagonal, never moves.
    varies = {
        n: np.ptp(a, axis=0) > 1e-6 * np.abs(a).max(axis=0) for n, a in posterior.params.items()
    }
    counted = {name: mask if mask.any() else ~mask for name, mask in varies.items()}
    r_hat = {name: np.max(np.asarray(v)[counted[name]]) for name, v in posterior.r_hat.items()}
    ess = {name: np.min(np.asarray(v)[counted[name]]) for name, v in posterior.ess.items()}
    apart, scarce = max(r_hat, key=r_hat.__getitem__), min(ess, key=ess.__getitem__)
    mend, updated = "Draw more, with resume=.", posterior.checkpoint.population is not None
    if (acceptance := stats["acceptance"].mean()) < 0.1:
        first = "check the new values, and raise" if updated else "raise num_warmup, or"
        mend = (
            f"Only {acceptance:.1%} of proposals were accepted: {first} num_draws if the "
            "likelihood is estimated."
        )
    if r_hat[apart] > convergence.MAX_R_HAT:
        which = "groups of updated draws" if updated else "chains"
        warn(f"The {which} disagree: R-hat is {r_hat[apart]:.2f} for {apart}. {mend}")
    elif ess[scarce] < convergence.MIN_ESS:
        warn(f"The draws of {scarce} are worth only {ess[scarce]:.0f} independent ones. {mend}")
    if (failed := stats["failed"].mean()) > _RARE:
        warn(
            f"The likelihood was undefined at {failed:.0%} of the proposals, so the posterior "
            "leaves those parameters out. If the model allows them, enable float64 or use another "
            "method."
        )
    outside = stats["outside"].sum() / max(stats["acceptance"].sum(), 1e-9)
    if posterior.approximate and outside > _RARE:
        warn(
            f"The posterior is cut off at the edge of the region that the likelihood was trained "
            f"on, which stopped {outside:.0%} as many moves as were made. Raise num_refinements."
        )
    elif outside > 5 * _RARE:
        warn(
            f"{outside:.0%} of the moves were to parameters outside the region that the sampler "
            "was trained on. The chains are still exact, but may stick. Raise num_refinements."
        )

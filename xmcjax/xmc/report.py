"""What a fit chose, and how it went."""

from typing import Any

import numpy as np
from flax import struct

from xmcjax.plot.training import plot_curve
from xmcjax.runtime.records import Record


class Report(Record):
    """The choices and losses of a fit. Print it for a summary.

    Attributes:
        validation_losses: the mean loss of each step on rows that were not trained on; for a
            sampler, the negative log density.
        curve: their mean at each check of the training.
        settings: the estimator's, as tuning left them, if they are plain numbers. With them are
            the `effort` and `memory_budget`, under which another device does the same work.
        bandwidth: of the focus on the observed series, if there is one.
        steady_step: t_ss, counted from 0, whose fit serves other steps.
        saving: the share of steps that needed no fit of their own.
        error: a sampler's estimate of how far the mean of its draws is from the exact one, in
            posterior standard deviations, as a root mean square over steps and elements. It is
            `None` where the fit cannot tell.
        source: where the paths that it was fitted to came from.
        approximate: whether those rest on learned densities.
    """

    validation_losses: np.ndarray
    curve: np.ndarray
    seconds: float
    estimator: str = struct.field(pytree_node=False)
    setting_pairs: tuple[tuple[str, Any], ...] = struct.field(pytree_node=False)
    reason: str = struct.field(pytree_node=False)
    window: int = struct.field(pytree_node=False)
    num_paths: int = struct.field(pytree_node=False)
    linear_start: bool = struct.field(pytree_node=False)
    bandwidth: float | None = struct.field(pytree_node=False)
    steady_step: int | None = struct.field(pytree_node=False)
    saving: float = struct.field(pytree_node=False)
    error: float | None = None
    source: str = struct.field(pytree_node=False, default="the model's simulations")
    approximate: bool = struct.field(pytree_node=False, default=False)

    @property
    def validation_loss(self) -> float:
        """The mean of `validation_losses` over the steps."""
        return float(np.mean(self.validation_losses))

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.setting_pairs)

    def plot(self, *, ax: Any = None) -> Any:
        """Plot the validation loss over the training.

        Args:
            ax: the axes to draw into; by default new ones.

        Returns:
            The axes.
        """
        curve = self.curve if len(self.curve) else [self.validation_loss]
        return plot_curve(np.asarray(curve), ax=ax)

    def __str__(self) -> str:
        start = "a linear start" if self.linear_start else "no linear start"
        focus = "" if self.bandwidth is None else f", focused on y (bandwidth {self.bandwidth:g})"
        rows = f"window {self.window}, {start}, {self.num_paths:,} paths{focus}"
        lines = [
            f"XMC with {self.estimator}, since {self.reason}",
            f"  {rows}" if self.window else f"  {self.num_paths:,} paths from {self.source}",
            f"  validation loss {self.validation_loss:.4f}, fitted in {float(self.seconds):.1f} s",
        ]
        if self.error is not None:
            lines.append(f"  error about {float(self.error):.3f} posterior standard deviations")
        if "memory_budget" in (sizes := self.settings):
            lines.append("  effort={effort:g}, memory_budget={memory_budget:.0f}".format(**sizes))
        if self.steady_step is not None:
            lines.append(
                f"  steady state at step {self.steady_step}, {self.saving:.1%} of fits saved"
            )
        return "\n".join(lines)

"""Draws of whole state paths, with or without importance weights, and their summaries."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jaxtyping import Float, Int

from xmcjax.core.angles import about_direction
from xmcjax.core.checks import band_levels, check_count, check_key, check_levels, find_element
from xmcjax.core.diagnostics import pareto_index, sum_standard_error
from xmcjax.core.marginals import on_turns, panels
from xmcjax.core.values.frames import make_frame, quantile_columns
from xmcjax.core.values.labels import Labels
from xmcjax.core.values.layout import Layout, named
from xmcjax.plot import draws
from xmcjax.plot.bands import find_step, plot_bands
from xmcjax.random.weighted import draw_indices
from xmcjax.runtime.arrays import Real, float_dtype, is_concrete
from xmcjax.runtime.devices import to_host
from xmcjax.runtime.precision import keeps_digits
from xmcjax.runtime.records import Record

if TYPE_CHECKING:
    import pandas as pd


@keeps_digits
class Paths(Record):
    """Paths drawn from the smoothing law p(x | y), or from an approximation of it.

    Attributes:
        states: the draws, `(D, T, *state_shape)`; a dict of such, if the state is a dict.
        log_density: each path's log density under the law that drew it, if it has one.
        log_weights: unnormalised log importance weights, if any. Every summary honours them.
        log_likelihood: log p(y) or an estimate of it, if the method gives one.
        observations: the series that was smoothed.
        log_likelihood_se: the Monte Carlo standard error of an estimated `log_likelihood`.
        group_size: how many consecutive draws depend on each other, as antithetic draws do, or
            those from one particle filter. The groups are independent.
        approximate: whether the draws or their weights rest on a learned density.
        proposals: beside draws that have no density, fitted ones that `xj.reweight` can weigh.
        note: how they were drawn, where the method had to choose.
        method: the name of the method that drew them.
        error: an estimate of how far their mean is from the exact one, apart from the noise of the
            draws themselves. It is a root mean square over steps and elements, in posterior
            standard deviations: 0 for an exact method, and `None` where the method cannot tell.
        origins: where draws may be copies of each other, a number that copies share.
    """

    states: Any
    log_density: Float[Array, " draws"] | None = None
    log_weights: Float[Array, " draws"] | None = None
    log_likelihood: Float[Array, ""] | None = None
    observations: Float[Array, "steps *observation"] | None = None
    labels: Labels = struct.field(pytree_node=False, default=Labels())
    log_likelihood_se: Float[Array, ""] | None = None
    group_size: int = struct.field(pytree_node=False, default=1)
    approximate: bool = struct.field(pytree_node=False, default=False)
    proposals: "Paths | None" = None
    note: str = struct.field(pytree_node=False, default="")
    method: str = struct.field(pytree_node=False, default="")
    error: Real | None = None
    origins: Int[Array, " draws"] | None = None

    @property
    def num_draws(self) -> int:
        return len(jax.tree.leaves(self.states)[0])

    @property
    def weights(self) -> Float[Array, " draws"]:
        """The weights, normalised to sum to one; equal when there are none."""
        if self.log_weights is None:
            return jnp.full(self.num_draws, 1 / self.num_draws, float_dtype())
        return jax.nn.softmax(self.log_weights)

    @property
    def ess(self) -> Float[Array, ""]:
        """Kish's effective sample size of the weights, as a number of draws.

        The copies of one path count as one draw, which has all their weight.
        """
        if self.origins is not None:
            return 1 / jnp.sum(self._sum_copies(self.weights) ** 2)
        if self.log_weights is None:
            return jnp.asarray(self.num_draws, float_dtype())
        return 1 / jnp.sum(self.weights**2, axis=-1)

    @property
    def pareto_k(self) -> Float[Array, ""]:
        """The Pareto tail index of the weights (Vehtari et al., 2024); −inf if they are equal.

        Above 0.5 their variance looks infinite, and above 0.7 weighted results are unreliable.
        """
        return pareto_index(jnp.log(self.weights) if self.log_weights is None else self.log_weights)

    def mean(self, fn: Callable[[Array], Any] | None = None) -> Any:
        """The mean of the states, or of `fn(path)` for a path `(T, *state_shape)`.

        With weights this is equation (10) of Moussa (2024). Here and in the other summaries, an
        angle in the state is taken on the turn around its mean direction.

        Args:
            fn: a function of one path `(T, *state_shape)`; by default the path itself.

        Returns:
            The mean over the draws, in the shape of `fn`'s result.
        """
        values = self._values(fn)
        return _map(self._average, values)

    def standard_error(self, fn: Callable[[Array], Any] | None = None) -> Any:
        """The Monte Carlo standard error of `mean(fn)`; Durbin and Koopman (2012, section 11.5.2).

        It measures noise alone: the bias of unweighted draws from a fitted sampler is not in it.

        Args:
            fn: a function of one path `(T, *state_shape)`; by default the path itself.

        Returns:
            One for each element of `mean(fn)`.
        """
        if self.group_size >= self.num_draws:
            raise ValueError(
                "A standard error needs independent draws, and these all depend on each other. "
                "Draw more, take it before resampling, or use xj.FFBS(num_runs=10), which spreads "
                "the draws over independent particle filters."
            )

        def error(values: Array) -> Array:
            weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
            terms = jnp.where(weights > 0, weights * (values - self._average(values)[None]), 0.0)
            if self.origins is not None and self.group_size == 1:
                terms = self._sum_copies(terms)
            return sum_standard_error(terms, self.group_size)

        return _map(error, self._values(fn))

    def quantile(self, q: Any, fn: Callable[[Any], Any] | None = None) -> Any:
        """Quantiles of each state element, `(*q.shape, T, *state_shape)`, or of `fn(path)`.

        They invert the weighted empirical distribution function, so each is one of the draws.

        Args:
            q: a level from 0 to 1, or several.
            fn: a function of one path `(T, *state_shape)`; by default the path itself.

        Returns:
            The quantiles, with the levels on the first axes.
        """
        check_levels(q)

        def of(values: Array) -> Array:
            if not is_concrete(values, self.log_weights, q):
                return _traced_quantile(values, self.weights, jnp.asarray(q))
            # On a CPU, NumPy selects and sorts many times faster than XLA.
            weights = None if self.log_weights is None else self._host_weights()
            found = np.quantile(to_host(values), q, 0, method="inverted_cdf", weights=weights)
            return jnp.asarray(found)

        return _map(of, self._values(fn))

    def resample(self, key: Array, *, num_draws: int | None = None) -> "Paths":
        """Unweighted paths by sampling importance resampling (Rubin, 1987).

        Args:
            key: a JAX random key.
            num_draws: by default as many as there are.

        Returns:
            Paths of equal weight.
        """
        check_key(key)
        size = self.num_draws if num_draws is None else check_count("num_draws", num_draws)
        chosen = jax.jit(draw_indices, static_argnums=2)(key, jnp.log(self.weights), size)
        states = _map(lambda part: part[chosen], self.states)
        origins = chosen if self.origins is None else jnp.asarray(self.origins)[chosen]
        return self.replace(
            states=states, log_density=None, log_weights=None, group_size=size, origins=origins
        )

    def to_frame(self, *, quantiles: Sequence[float] = (0.1, 0.5, 0.9)) -> "pd.DataFrame":
        """The mean, standard deviation and quantiles at each step, on the index of `y`.

        A vector or a dict gets two column levels: the element, then the statistic.

        Args:
            quantiles: their levels, from 0 to 1.

        Returns:
            A frame with a row for each step.
        """
        self = for_summaries(self)
        mean = self.mean()
        columns = {"mean": mean, "sd": jnp.sqrt(self.mean(lambda x: (x - mean) ** 2))}
        return make_frame(columns | quantile_columns(self, quantiles), self.labels)

    def plot(
        self,
        element: int | str | Sequence[int | str] | None = None,
        *,
        level: float = 0.8,
        num_paths: int = 5,
        ax: Any = None,
    ) -> Any:
        """Plot the median, a central band, some paths and the data.

        Args:
            element: the names or positions of those that get a panel; by default the first six.
            level: the band's probability.
            num_paths: how many draws to show.
            ax: the axes to draw into; by default new ones.

        Returns:
            The axes, or an array of them for several elements.
        """
        self = for_summaries(self)
        states = to_host(self.states).reshape(*self.states.shape[:2], -1)
        low, high = band_levels(level)
        shown = panels(element, self.labels, states.shape[2], ax)
        flat = Paths(states[..., shown].astype(float_dtype()), log_weights=self.log_weights)
        bands = to_host(flat.quantile([low, 0.5, high]))
        paths = flat.states[draws.spread_over(self._host_weights(), num_paths)]
        return plot_bands(
            *on_turns(self.labels, shown, self.observations, bands, paths),
            levels=(low, high),
            index=self.labels.index,
            state_names=[self._state_names()[i] for i in shown],
            data_names=self.labels.names,
            ax=ax,
        )

    def plot_density(
        self,
        step: int | str,
        *,
        element: int | str = 0,
        label: str | None = None,
        color: Any = None,
        ax: Any = None,
    ) -> Any:
        """Plot the law of the state at one step, before and after weighting.

        Args:
            step: a position, counted from 0, or a label of y's index as a string.
            element: of the state, by name or position.
            label, color: tell these draws from others on the same axes.
            ax: the axes to draw into; by default new ones.

        Returns:
            The axes.
        """
        values, name = self._at(step, element)
        weightings = {"unweighted": np.full(len(values), 1 / len(values))}
        if self.log_weights is not None:
            weightings["weighted"] = self._host_weights()
        return draws.plot_density(values, weightings, name=name, label=label, color=color, ax=ax)

    def plot_joint(
        self,
        first: int | str,
        second: int | str,
        *,
        element: int | str | tuple[int | str, int | str] = 0,
        levels: float | Sequence[float] = (0.5, 0.9),
        num_points: int = 2000,
        label: str | None = None,
        color: Any = None,
        ax: Any = None,
    ) -> Any:
        """Scatter the states at two steps, with contours around `levels` of the mass.

        Args:
            first, second: the steps, as in `plot_density`.
            element: of the state, or a pair with one for each step.
            levels: the shares of the mass inside the contours.
            num_points: how many draws to show.
            label, color: tell these draws from others on the same axes.
            ax: the axes to draw into; by default new ones.

        Returns:
            The axes.
        """
        elements: Any = element if np.ndim(element) else (element, element)
        values, names = zip(*map(self._at, (first, second), elements), strict=True)
        pairs, weights = np.stack(values, axis=1), self._host_weights()
        return draws.plot_joint(
            pairs,
            weights,
            levels=levels,
            num_points=num_points,
            names=names,
            label=label,
            color=color,
            ax=ax,
        )

    def plot_weights(self, *, ax: Any = None) -> Any:
        """Plot how much of the weight the heaviest draws hold.

        Args:
            ax: the axes to draw into; by default new ones.

        Returns:
            The axes.
        """
        if self.log_weights is None:
            raise ValueError("These paths have no weights. xj.reweight(model, y, paths) adds them.")
        return draws.plot_weights(self._host_weights(), pareto_k=float(self.pareto_k), ax=ax)

    def __repr__(self) -> str:
        weighted = "unweighted" if self.log_weights is None else "weighted"
        learned = ", approximate" if self.approximate else ""
        shapes = _map(lambda part: getattr(part, "shape", None), self.states)
        origin, note = self.method and f", by {self.method}", self.note and f": {self.note}"
        return f"Paths(states of shape {shapes}, {weighted}{learned}{origin}){note}"

    def _values(self, fn: Callable[[Any], Any] | None) -> Any:
        """What a summary is taken of."""
        if fn is not None:
            return jax.vmap(fn)(self.states)
        if not self.labels.angles:
            return self.states
        states = flattened(self).states
        values = states.reshape(*states.shape[:2], -1)
        values = about_direction(values, self.weights, self.labels.angles).reshape(states.shape)
        return named(values, self.labels.state) if isinstance(self.states, Mapping) else values

    def _average(self, values: Array) -> Array:
        values = jnp.asarray(values, None if jnp.iscomplexobj(values) else float_dtype())
        weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
        # Summing deviations from one draw keeps float32 accurate when the level dwarfs the spread.
        centre = values[jnp.argmax(self.weights)]
        centre = jnp.where(jnp.isfinite(centre), centre, 0.0)
        terms = jnp.where(weights > 0, weights * (values - centre[None]), 0.0)
        return centre + jnp.sum(terms, axis=0)

    def _sum_copies(self, terms: Array) -> Array:
        """One sum for each distinct path, and then zeros."""
        groups = jnp.unique(jnp.asarray(self.origins), return_inverse=True, size=self.num_draws)[1]
        return jax.ops.segment_sum(terms, groups, self.num_draws)

    def _host_weights(self) -> np.ndarray:
        return to_host(self.weights).astype(np.float64)

    def _at(self, step: int | str, element: int | str) -> tuple[np.ndarray, str]:
        """The draws of one element at one step, and their name."""
        self = for_summaries(self)
        t, label = find_step(step, self.labels.index, self.states.shape[1])
        names = self._state_names()
        i = find_element(element, names)
        return to_host(self.states[:, t]).reshape(self.num_draws, -1)[
            :, i
        ], f"{names[i]} at {label}"

    def _state_names(self) -> list[str]:
        return self.labels.state_names(self.states[0, 0].size)


def flattened(paths: Paths) -> Paths:
    """With one array of states, as methods hold them, and their names in the labels."""
    if not isinstance(states := paths.states, Mapping):
        return paths
    known = paths.labels.state.names if paths.labels.state else ()  # JAX sorts a dict
    layout = Layout.of({name: states[name] for name in (*known, *states) if name in states}, 2)
    labels = dataclasses.replace(paths.labels, state=layout)
    return paths.replace(states=layout.pack(states, 2), labels=labels)


def for_summaries(paths: Paths) -> Paths:
    """`flattened`, with each angle on the turn around its mean direction."""
    return flattened(paths.replace(states=paths._values(None)))


def with_labels(paths: Paths, labels: Labels) -> Paths:
    """A method's paths as the user gets them, with the states under their names."""
    states = (
        paths.states if isinstance(paths.states, Mapping) else named(paths.states, labels.state)
    )
    return paths.replace(states=states, labels=labels)


def _map(function: Callable, values: Any) -> Any:
    """Over a pytree. A dict keeps its order."""
    mapped = jax.tree.map(function, values)
    return {name: mapped[name] for name in values} if type(values) is dict else mapped


def _traced_quantile(states: Array, weights: Array, q: Array) -> Array:
    def one_element(values: Array) -> Array:
        order = jnp.argsort(values)
        cumulative = jnp.cumsum(weights[order])
        last = len(values) - 1 - jnp.argmax(weights[order][::-1] > 0)
        # Above 0, so that the least quantile passes over the draws that have no weight.
        level = jnp.maximum(q * cumulative[-1], jnp.finfo(cumulative.dtype).tiny)
        position = jnp.searchsorted(cumulative, level)
        return values[order[jnp.where(q < 1, jnp.minimum(position, last), last)]]

    flat = jax.vmap(one_element, in_axes=1, out_axes=-1)(states.reshape(len(states), -1))
    return flat.reshape(*q.shape, *states.shape[1:])

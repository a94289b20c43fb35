"""A state space model inside a NumPyro model."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from xmcjax.core.checks import check_count, check_key
from xmcjax.core.density import joint_log_density, require_densities
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.matching import column_order, match_labels
from xmcjax.core.model import Model
from xmcjax.core.series import as_series
from xmcjax.core.shapes import layouts, state_spec
from xmcjax.core.skipped import fill_skipped
from xmcjax.core.values.labels import as_pandas
from xmcjax.core.values.layout import flat, named
from xmcjax.methods.protocol import Method, as_method
from xmcjax.parameters.mcmc.path import PathKernel, path_kernel
from xmcjax.parameters.panel import observed_steps
from xmcjax.runtime.arrays import is_concrete


def factor(name: str, model: Model, y: Any, *, method: Any, key: Array | None = None) -> None:
    """Add log p(y | model) to a NumPyro model, with the path integrated out.

    The site has a term log p(y[t] | y[:t]) for each observed step, for `log_likelihood` and ArviZ.
    Those of SPDK are the Laplace approximation's, which share its importance correction equally.

    Args:
        name: of the site.
        model: a state space model.
        y: the series, in which NaN means missing.
        method: `xj.Kalman()`, `xj.Grid(...)`, `xj.SPDK()` or what `xj.fit_likelihood` returns. The
            last is approximate, and gives −inf outside its trained region.
        key: fixes the draws of a simulated likelihood, which makes it smooth but not exact.

    Returns:
        Nothing.
    """
    method = as_method(method)
    if not method.offers("log_likelihood"):
        raise UnsupportedModelError(
            f"A factor needs a differentiable likelihood, and {method.name} has none. A method "
            "that only draws paths can serve xj.mcmc.gibbs_fn."
        )
    if key is None and method.needs_key:
        raise TypeError(f"{method.name} simulates its likelihood. Pass key=, to fix its draws.")
    key = jax.random.key(0) if key is None else key
    check_key(key)
    # This is done here, since a model loses its labels under `jit`.
    values, labels = fill_skipped(model, *as_series(y, all_digits=True))
    y = y if labels.skipped is None else labels.on(values)
    model, names = match_labels(model, labels)
    if (order := column_order(labels.names, names, type(model).__name__)) is not None:
        y = as_pandas(y).iloc[:, order]
    # NumPyro tries out values before it samples. Traced, those that are refused give no error.
    numpyro.factor(name, jax.jit(lambda model: _terms(method, key, model, y))(model))


def _terms(method: Method, key: Array, model: Model, y: Any) -> Array:
    """They add up to the method's own log-likelihood, which alone carries the gradient."""
    value = method.log_likelihood(key, model, y)
    value = jnp.where(method.trained_on(model) & ~jnp.isnan(value), value, -jnp.inf)
    if not method.offers("log_terms"):
        return value
    terms = method.log_terms(key, *jax.lax.stop_gradient((model,)), y)
    series = as_series(y, all_digits=True)[0]
    terms = terms[np.flatnonzero(observed_steps(series))] if is_concrete(series) else terms
    terms = jax.lax.stop_gradient(jnp.where(jnp.isfinite(terms), terms, 0.0))
    return terms + (value - terms.sum()) / max(len(terms), 1)


def path_site(name: str, model: Model, y: Any, *, method: Any = None) -> Array:
    """Add the path to a NumPyro model, with density p(x, y | model), for `gibbs_fn` to update.

    The site holds a dict state as one array, with the parts side by side.

    Args:
        name: of the site.
        model: a state space model.
        y: the series, in which NaN means missing.
        method: as in `path_kernel`. Here it only draws a chain's first path.

    Returns:
        The path.
    """
    kernel = path_kernel(model, y, method=method)
    require_densities(kernel.model, kernel.y, "A path site")
    path: Any = numpyro.sample(name, _PathLaw(kernel))
    return named(path, layouts(kernel.model, len(kernel.y)).state)


def gibbs_fn(
    make_model: Callable[[Mapping[str, Array]], Model],
    y: Any,
    *,
    method: Any = None,
    block_size: int = 50,
    num_tries: int = 8,
    num_sweeps: int = 1,
) -> Callable[..., dict[str, Array]]:
    """The exact update of a `path_site`, for `numpyro.infer.HMCGibbs`.

    The path must be the only Gibbs site, and no later site may depend on it.

    Args:
        make_model: maps the values of the other sites, by name, to the model of `path_site`.
        y: the series, in which NaN means missing.
        method, block_size, num_tries: as in `path_kernel`.
        num_sweeps: of that kernel, in one update.

    Returns:
        The function for `gibbs_fn=`.
    """
    if isinstance(make_model, Model) or not callable(make_model):
        raise TypeError(
            "gibbs_fn needs a function from the sites to the model, such as "
            "lambda sites: model.replace(sigma=sites['sigma'])."
        )
    num_sweeps = check_count("num_sweeps", num_sweeps)

    def update(rng_key: Array, gibbs_sites: dict, hmc_sites: dict) -> dict[str, Array]:
        if len(gibbs_sites) != 1:
            raise ValueError(
                f"gibbs_fn updates one site, the path; got {list(gibbs_sites)}. For more, call it "
                "from a function of your own."
            )
        ((name, path),) = gibbs_sites.items()
        sizes = {"block_size": block_size, "num_tries": num_tries}
        kernel = path_kernel(make_model(hmc_sites), y, method=method, **sizes)
        keys = jax.random.split(rng_key, num_sweeps)
        return {name: jax.lax.scan(lambda path, key: kernel(key, path), path, keys)[0]}

    return update


@jax.jit
def _draw_paths(kernel: PathKernel, keys: Array) -> Array:
    return flat(jax.vmap(kernel.init)(keys), layouts(kernel.model, len(kernel.y)).state, 2)


class _PathLaw(dist.Distribution):
    """p(x, y) as a density in x. A draw, which only starts a chain, comes from the method."""

    pytree_data_fields = ("kernel",)

    def __init__(self, kernel: PathKernel) -> None:
        self.kernel = kernel
        state = state_spec(kernel.model, len(kernel.y))
        super().__init__(event_shape=(len(kernel.y), *state.shape))

    @property
    def support(self) -> Any:  # type: ignore[override]
        return dist.constraints.independent(dist.constraints.real, len(self.event_shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        return _draw_paths(self.kernel, keys).reshape(self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return joint_log_density(self.kernel.model, value[None], self.kernel.y)[0]

"""One fit for all the series of a panel."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.inputs import input_lengths
from xmcjax.core.model import PerUnit
from xmcjax.core.panels.panel import Panel
from xmcjax.core.panels.stack import Stack, check_data
from xmcjax.core.priors import check_prior
from xmcjax.xmc.options import Options

F = TypeVar("F", bound=Callable)
_DRAWS = 4096
_MISSING_RATES = 0.01, 0.5  # the least that lets a fit take gaps, and the most that it can bear


def fits_panel(fit: F) -> F:
    """Let `y` be a panel. The fit then serves each of its series, with that unit's model."""
    signature = inspect.signature(fit)

    @functools.wraps(fit)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        if not isinstance(y := kwargs.get("y"), Panel):
            return fit(*args, **kwargs)
        given = signature.bind(*args, **kwargs).arguments
        prior = given.get("prior")
        model, data, _ = check_data(given["model"], y, prior if isinstance(prior, Mapping) else ())
        return fit(**given | for_stack(given["key"], model, data, prior, given.get("method")))

    return wrapped  # type: ignore[return-value]


def for_stack(key: Array, model: Any, data: Stack, prior: Any, options: Any) -> dict[str, Any]:
    """The arguments of a fit for any series as long as the longest, with gaps like the panel's.

    The fields that differ between the units join its prior.
    """
    options, length = Options() if options is None else options, data.y.shape[1]
    if (share := np.isnan(data.y).mean()) and not options.missing_rate:
        options = dataclasses.replace(options, missing_rate=float(np.clip(share, *_MISSING_RATES)))
    prior = {name: _for_one_unit(name, law) for name, law in (prior or {}).items()}
    if own := [name for name in data.inputs if name not in prior]:
        if timed := [name for name in own if name in input_lengths(model, max(length, 3))]:
            raise UnsupportedModelError(
                f"The series of this panel have their own {timed[0]} at each step, which one XMC "
                "fit cannot follow. Fit each unit by itself, or use another method."
            )
        if any(isinstance(law, dist.Distribution) for law in prior.values()):
            laws = check_prior(key, model, prior, length)
            pairs = zip(laws.items(), jax.random.split(key, len(laws)), strict=True)
            with jax.numpy_rank_promotion("allow"):  # NumPyro's own code promotes ranks
                prior = {name: np.asarray(law.sample(k, (_DRAWS,))) for (name, law), k in pairs}
        prior = with_unit_inputs(prior, data)
    return {
        "model": model,
        "y": None,
        "num_steps": length,
        "prior": prior or None,
        "method": options,
    }


def with_unit_inputs(draws: Mapping[str, Any], data: Stack) -> dict[str, Any]:
    """Draws of some fields, beside those of the units' fixed values of the others."""
    count = len(next(iter(draws.values()))) if draws else _DRAWS
    rows = np.arange(count) % len(data.y)
    return {name: np.asarray(values)[rows] for name, values in data.inputs.items()} | dict(draws)


def _for_one_unit(name: str, law: Any) -> Any:
    law = law.values if isinstance(law, PerUnit) else law
    if callable(law) and not isinstance(law, dist.Distribution):
        raise TypeError(
            f"A fit takes no hierarchical prior. Give {name} a distribution that covers the values "
            "of all units."
        )
    return law

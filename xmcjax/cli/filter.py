"""`xmcjax filter`."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import jax
import pandas as pd
from jax import Array

import xmcjax as xj
from xmcjax.cli.fits import check_fit_options, model_if_needed, obtain_fit
from xmcjax.cli.outputs import check_outputs, levels_of, note, write_bands
from xmcjax.cli.series import load_series, summary
from xmcjax.cli.settings import build_method, precision
from xmcjax.core.values.frames import quantile_names
from xmcjax.tasks.filtered import FilteredStates


def run(options: Namespace) -> None:
    check_outputs(options)
    check_fit_options(options)
    goes_on = options.resume or options.save_state
    if goes_on and (options.save_fit or options.load_fit):
        raise ValueError("A kept filter holds its own fit. Leave out --save-fit and --load-fit.")
    earlier = _load_state(options.resume) if options.resume else None
    levels, y = levels_of(options), load_series(options)
    with precision(options):
        model, key, facts = model_if_needed(options), jax.random.key(options.seed), summary(y)
        if options.method == "xmc" and not goes_on:
            table, result = _by_xmc(key, model, y, levels, options), None
        else:
            kept = None if earlier is not None and not options.quantiles else levels
            method = build_method(options)
            result = xj.filter(key, model, y, method=method, resume=earlier, quantiles=kept)
            table, facts = result.to_frame(), f"{facts}; filtered by {result.method}"
            if earlier is not None:
                facts += f", which ran the last {len(table) - result.resumed_at:,}"
            if result.log_likelihood is not None:
                facts += f"; log-likelihood {result.log_likelihood:.2f}"
    note(options, facts)
    write_bands(options, table, y)
    if options.save_state:
        xj.save(options.save_state, result)
        note(options, f"Wrote {options.save_state}")


def _load_state(path: str) -> FilteredStates:
    if not isinstance(earlier := xj.load(path), FilteredStates):
        raise ValueError(
            f"{path} holds a {type(earlier).__name__}. Make a file for --resume with "
            "`xmcjax filter --save-state`."
        )
    return earlier


def _by_xmc(
    key: Array, model: Any, y: pd.DataFrame, levels: Sequence[float], options: Namespace
) -> pd.DataFrame:
    wanted = {"quantiles": levels, "loss": "squared", "method": build_method(options)}
    predictor = obtain_fit(
        options,
        model,
        y,
        lambda: xj.fit_predictor(key, model, task="filter", y=y, **wanted),
    )
    table = predictor.to_frame(y, model=model)
    fitted = [name for name in table.columns.unique(-1) if name.endswith("%")]
    if (options.quantiles and fitted != quantile_names(levels)) or (
        options.plot and len(fitted) < 2
    ):
        raise ValueError(
            f"The fit gives {', '.join(table.columns.unique(-1))}. For other --quantiles, fit "
            "again without --load-fit."
        )
    return table

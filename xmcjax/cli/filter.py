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
from xmcjax.core.series import check_inputs
from xmcjax.core.values.frames import quantile_names
from xmcjax.methods.choosing import run_verb
from xmcjax.methods.protocol import FILTER


def run(options: Namespace) -> None:
    check_outputs(options)
    check_fit_options(options)
    levels, y = levels_of(options), load_series(options)
    with precision(options):
        model, key, facts = model_if_needed(options), jax.random.key(options.seed), summary(y)
        if options.method == "xmc":
            table = _by_xmc(key, model, y, levels, options)
        else:
            checked, values, _ = check_inputs(model, y)
            method, (table, log_likelihood) = run_verb(
                FILTER,
                build_method(options),
                checked,
                [values],
                lambda method: method.run_filter(key, model, y, levels),
            )
            facts += f"; filtered by {method.name}"
            if log_likelihood is not None:
                facts += f"; log-likelihood {float(log_likelihood):.2f}"
    note(options, facts)
    write_bands(options, table, y)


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

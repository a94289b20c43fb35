"""`xmcjax forecast`."""

from argparse import Namespace

import jax
import numpy as np

import xmcjax as xj
from xmcjax.cli.models import build_model
from xmcjax.cli.outputs import as_picture, check_outputs, levels_of, note, write_results
from xmcjax.cli.series import load_series, summary
from xmcjax.cli.settings import build_method, parse_pairs, precision


def run(options: Namespace) -> None:
    check_outputs(options)
    levels, y = levels_of(options), load_series(options)
    if options.plot and not np.isclose(levels[0] + levels[-1], 1):
        raise ValueError("--plot draws a central band. Give outer --quantiles such as 0.1 and 0.9.")
    with precision(options):
        result = xj.forecast(
            jax.random.key(options.seed),
            build_model(options),
            y,
            horizon=options.horizon,
            num_draws=options.draws,
            inputs=parse_pairs(options.input, "--input"),
            method=build_method(options),
        )
        table, files = result.to_frame(quantiles=levels, states=options.states), {}
        if options.plot:
            axes = result.plot(level=levels[-1] - levels[0], states=options.states)
            files[options.plot] = as_picture(axes, options.plot)
    note(options, f"{summary(y)}; {options.draws:,} draws by {result.method}")
    write_results(options, table, files)

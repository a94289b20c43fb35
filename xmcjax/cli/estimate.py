"""`xmcjax estimate`."""

import json
from argparse import Namespace

import jax
import numpy as np

import xmcjax as xj
from xmcjax.cli.models import build_model, given_parameters
from xmcjax.cli.outputs import check_outputs, note, write_results
from xmcjax.cli.series import load_series, summary
from xmcjax.cli.settings import build_method, precision, show_progress


def run(options: Namespace) -> None:
    check_outputs(options)
    free = [name.replace("-", "_") for names in options.free for name in names.split(",") if name]
    if options.save_params and any("." in name for name in free):
        raise ValueError("--save-params cannot hold the fields of an inner model. Use --out.")
    y = load_series(options)
    with precision(options):
        model = build_model(options)
        result = xj.estimate(
            jax.random.key(options.seed),
            model,
            y,
            free=free,
            method=build_method(options),
            max_iterations=options.max_iterations,
            progress=show_progress(options),
        )
    files = {}
    if options.save_params:
        estimates = {name: np.asarray(getattr(result.model, name)).tolist() for name in free}
        text = json.dumps(given_parameters(options) | estimates, indent=2)
        files[options.save_params] = f"{text}\n".encode()
    note(options, f"{summary(y)}\n{result.summary()}")
    write_results(options, result.to_frame().rename_axis("parameter"), files)

"""Making, keeping and reusing the XMC fit of `smooth` and `filter`."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import xmcjax as xj
from xmcjax.cli.models import build_model
from xmcjax.cli.outputs import note
from xmcjax.core.series import check_inputs


def check_fit_options(options: Namespace) -> None:
    """Take XMC where options ask for a fit, and refuse those that would have no effect."""
    fit = [n for n in ("save_fit", "load_fit", "any_series") if getattr(options, n, None)]
    if options.method is None and (fit or options.option or getattr(options, "reweight", False)):
        options.method = "xmc"
    if fit and options.method != "xmc":
        flag = f"--{fit[0].replace('_', '-')}"
        raise ValueError(f"{flag} is for --method xmc; {options.method} fits nothing.")
    if options.load_fit and (options.option or "any_series" in fit):
        raise ValueError("--option and --any-series shape a new fit. Leave them or --load-fit out.")


def model_if_needed(options: Namespace) -> Any:
    """The model; None where a kept fit serves alone."""
    named = options.model or options.param or options.load_params
    return build_model(options) if named or not options.load_fit else None


def obtain_fit(options: Namespace, model: Any, y: Any, fit: Callable[[], Any]) -> Any:
    """Load the fit or make it. It is saved at once, so that a later fault does not lose it."""
    if options.load_fit:
        fitted = xj.load(options.load_fit)
        filters = getattr(fitted, "task", None) == "filter"
        if not (isinstance(fitted, xj.Sampler) if options.command == "smooth" else filters):
            raise ValueError(
                f"{options.load_fit} holds a {type(fitted).__name__} that was fitted for another "
                f"task. Make a fit with `xmcjax {options.command} --save-fit`."
            )
        if model is not None:
            fitted.check_model(model)
    else:
        check_inputs(model, y)  # so that a mistake is the only line
        note(options, "Fitting XMC")
        fitted = fit()
        note(options, str(fitted.report))
    if options.save_fit:
        xj.save(options.save_fit, fitted)
        note(options, f"Wrote {options.save_fit}")
    return fitted

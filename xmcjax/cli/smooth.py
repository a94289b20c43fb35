"""`xmcjax smooth`."""

from argparse import Namespace

import jax

import xmcjax as xj
from xmcjax.cli.fits import check_fit_options, model_if_needed, obtain_fit
from xmcjax.cli.outputs import check_outputs, levels_of, note, write_bands
from xmcjax.cli.series import load_series, on_calendar, summary
from xmcjax.cli.settings import build_method, precision


def run(options: Namespace) -> None:
    check_outputs(options)
    check_fit_options(options)
    levels, y = levels_of(options), load_series(options)
    with precision(options):
        model, method = model_if_needed(options), build_method(options)
        if options.reweight and model is None:
            raise ValueError("--reweight needs the model's densities. Add --model and --param.")
        if options.any_series and not method.missing_rate and on_calendar(y).isna().any(axis=None):
            raise ValueError(
                "--any-series fits for series without gaps, and this one has some. Add --option "
                "missing_rate=0.1, or leave out --any-series."
            )
        key = jax.random.key(options.seed)
        if options.method == "xmc":
            fit_key, key = jax.random.split(key)
            target = {"num_steps": len(on_calendar(y))} if options.any_series else {"y": y}
            sampler = obtain_fit(
                options, model, y, lambda: xj.fit_sampler(fit_key, model, method=method, **target)
            )
            paths = sampler.sample(key, y, num_draws=options.draws, model=model)
        else:
            paths = xj.smooth(key, model, y, num_draws=options.draws, method=method)
        if options.reweight:
            paths = xj.reweight(model, y, paths)
        table = paths.to_frame(quantiles=levels)
        facts = [summary(y), f"{options.draws:,} paths by {paths.method}"]
        if paths.error:
            facts.append(f"error about {float(paths.error):.3f} standard deviations")
        if paths.log_weights is not None:
            facts.append(f"effective sample size {float(paths.ess):,.0f}")
        if paths.log_likelihood is not None:
            facts.append(f"log-likelihood {float(paths.log_likelihood):.2f}")
    note(options, "; ".join(facts))
    write_bands(options, table, y)

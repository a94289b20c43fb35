"""Tables 1 and 2 of Moussa (2024), on the stable SV model. Each fit has its own process."""

import functools
import sys
import warnings

import jax
import numpy as np

import xmcjax as xj
from benchmarks import common

MODEL, NUM_STEPS, DRAWS = common.BITCOIN_MODEL, 200, 10_000
MAX_LOSS, MAX_GIGABYTES, MAX_GROWTH = -0.403, 4, 12
FRESH_PATHS, FOREST_PATHS, TRIALS = 5000, 20_000, 8
FOREST = {"estimator": xj.estimators.Forest(num_trees=16, leaf_size=20)}


def measure(method, quick):
    """One fit: its loss over all steps of fresh paths, and its error on Bitcoin's returns."""
    warnings.simplefilter("ignore", xj.ReliabilityWarning)
    (fit_key, test_key), num_steps = jax.random.split(jax.random.key(0)), 3 if quick else NUM_STEPS
    sampler = xj.fit_sampler(fit_key, MODEL, num_steps=num_steps, method=method)
    result = {"report": sampler.report, "memory": common.peak_gigabytes()}
    x, y = xj.simulate(test_key, MODEL, num_steps, FRESH_PATHS if sampler.has_density else 200)
    if sampler.has_density:
        losses = (
            -jax.lax.map(lambda path: sampler.log_prob(*path), (x, y), batch_size=50) / num_steps
        )
    else:
        losses = jax.lax.map(functools.partial(squared_error, test_key, sampler), (x, y))
    result |= {"loss": float(losses.mean()), "se": float(losses.std()) / len(losses) ** 0.5}
    returns = None if quick else common.bitcoin_returns()
    series = np.asarray(y[0] if returns is None else returns)
    draw = functools.partial(sampler.sample, test_key, series, num_draws=DRAWS)
    result["draw"] = common.median_seconds(draw, 3)
    if returns is not None:
        exact = xj.Grid().smoother(MODEL, series)
        result["error"] = common.error(draw().mean(), exact.mean, np.sqrt(exact.cov))
    print(sampler.report, cells(result), file=sys.stderr, flush=True)
    return result


def squared_error(key, sampler, path, size=32):
    """Of the conditional mean at the steps with a next state, less the noise of its draws."""
    x, steps = path[0], sampler.conditionals.steps(path[1][:, None])

    def one(t):
        drawn = steps.draw(jax.random.fold_in(key, t), t, x[t + 1].repeat(size))[0]
        return (x[t] - drawn.mean()) ** 2 - drawn.var(ddof=1) / size

    return jax.lax.map(one, np.arange(len(x) - 1)).mean()


def cells(result):
    report = result["report"]
    return {
        "estimator": report.estimator,
        "N": f"{report.num_paths:,}",
        "W": report.window,
        "loss": f"{common.signed(result['loss'], '.4f')} ± {result['se']:.4f}",
        "error on Bitcoin": f"{result['error']:.2f}" if "error" in result else "",
        "fit, s": f"{report.seconds:.0f}",
    }


def plain(**options):
    return xj.XMC.paper(measure_error=False, **options)


def losses(quick):
    """Table 2: both estimators tuned, with and without a steady state; and then the default."""
    tuned = {"window": None, "tuning_trials": TRIALS}
    forest = tuned | FOREST | {"num_paths": FOREST_PATHS}
    larger = forest | {"num_paths": 5 * FOREST_PATHS}
    fits = {
        "MDN, each step": (plain(**tuned), "−0.419"),
        # Tuning keeps these settings but for the last step's window, and is long to repeat.
        "MDN, steady": (plain(steady_tolerance=0.0), "−0.423, 199"),
        "forest, each step": (plain(**forest), "0.026"),
        "forest, steady": (plain(**forest, steady_tolerance=0.0), "0.026, 191"),
        "forest, steady, more paths": (plain(**larger, steady_tolerance=0.0), "0.026, 191"),
    }
    fits["the default, for any series"] = xj.XMC(use_densities=False, measure_error=False), ""
    if quick:
        small = {"estimator": xj.estimators.Linear(), "num_paths": 500, "window": 1}
        fits = {"steady": (plain(**small, steady_tolerance=0.0), "")}
    rows = []
    for name, (method, published) in fits.items():
        result = common.in_new_process(measure, method, quick)
        step = result["report"].steady_step if method.steady_tolerance is not None else None
        rows.append(
            {"fit": name} | cells(result) | {"t_ss, from 1": "" if step is None else step + 1}
        )
        rows[-1] |= {"the paper's loss, t_ss": published}
        del rows[-1]["estimator"], rows[-1]["fit, s"]  # Table 1 has the times
    common.print_table(rows, name="paper-losses")
    return []


def growth(quick):
    """Table 1: `xj.XMC.paper()` as it is and with a tenth of the paths, and the forest likewise."""
    fits = [
        {"num_paths": 100_000},
        {},
        FOREST | {"num_paths": 1000},
        FOREST | {"num_paths": 10_000},
    ]
    if quick:
        fits = [{"estimator": xj.estimators.Linear(), "num_paths": 500}]
    results = [common.in_new_process(measure, plain(**options), quick) for options in fits]
    rows = [
        cells(r)
        | {"peak, GB": f"{r['memory']:.1f}", "a path, µs": f"{1e6 * r['draw'] / DRAWS:.1f}"}
        for r in results
    ]
    common.print_table(rows, name="paper-growth")
    if quick:
        return []
    few, full = results[:2]
    ratio = full["report"].seconds / few["report"].seconds
    misses = {
        f"The loss is {full['loss']:.4f}, not {MAX_LOSS}": full["loss"] > MAX_LOSS,
        f"The fit takes {full['memory']:.1f} GB": full["memory"] > MAX_GIGABYTES,
        f"Ten times the paths take {ratio:.1f} times as long": ratio > MAX_GROWTH,
    }
    return [text for text, missed in misses.items() if missed]

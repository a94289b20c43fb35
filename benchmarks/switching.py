"""The switching smoothers: section 3 of Nguyen, Le Corff and Moulines (2017), and their cost.

    python -m benchmarks.switching [--quick] [--write] [--only accuracy|cost] [--no-xmc]

`benchmarks.switching_oil` repeats section 4.
"""

import functools

import jax
import numpy as np

import xmcjax as xj
from benchmarks import common
from benchmarks.common import median_seconds, print_table, timed
from benchmarks.switching_oil import table_2

# The paper gives neither the initial state's law nor, in its text, the length of the series.
MODEL = xj.SwitchingLinear(
    initial_probs=[0.5, 0.5],
    regime_transition=[[0.99, 0.01], [0.03, 0.97]],
    initial_mean=0.0,
    initial_cov=1.0,
    transition_matrix=[1.0, 1.0],
    transition_cov=[0.1, 0.1],
    observation_matrix=[1.0, 1.0],
    observation_cov=[0.3, 0.1],
    transition_offset=[0.5, 0.0],
    observation_offset=[0.1, 0.0],
)
NUM_STEPS = 100


def smoother(num_particles, **options):
    options |= {"num_particles": num_particles}
    return lambda key, y: xj.switching_smoother(key, MODEL, y, **options).regime_probs[:, 0]


def frequency(num_draws, **options):
    """The paper's FFBS estimate: the share of the drawn paths that are in the first regime."""
    method = xj.RaoBlackwell(num_particles=num_draws, **options)
    return lambda key, y: share(xj.smooth(key, MODEL, y, num_draws=num_draws, method=method))


def share(paths):
    return np.asarray(paths.weights) @ (np.asarray(paths.states)[..., -1] == 0)


ffbs = functools.partial(smoother, backward="ffbs")
# Each smoother's name and N, and its estimate given N and the rejuvenation.
FAMILIES = [
    ("FFBS as in the paper", 25, frequency),
    (
        "two-filter as in the paper",
        100,
        functools.partial(smoother, backward_selection="multinomial"),
    ),
    ("FFBS", 25, ffbs),
    ("FFBS, rejuvenated by MCMC", 25, ffbs),
    ('FFBS with `selection="multinomial"`', 25, functools.partial(ffbs, selection="multinomial")),
    ("two-filter", 25, smoother),
    ("two-filter", 100, smoother),
]
COLUMNS = [f"{name}{end}" for name in ("error", "variance", "ms") for end in ("", ", rejuvenated")]


def accuracy(quick, with_xmc):
    series_key, reference_key, runs_key, xmc_key = jax.random.split(jax.random.key(0), 4)
    states, y = (np.asarray(a[0]) for a in xj.simulate(series_key, MODEL, NUM_STEPS))
    size, count = (25, 3) if quick else (5000, 100)
    keys = jax.random.split(runs_key, count)
    reference = frequency(size)(reference_key, y)
    print(
        f"{NUM_STEPS} steps with {np.count_nonzero(np.diff(states[:, -1]))} switches, {count} "
        f"runs. The reference is rejuvenated FFBS with N = {size}.\n"
    )
    if not quick:
        gap = np.abs(smoother(size // 5)(reference_key, y) - reference).mean()
        print(f"The rejuvenated two-filter smoother with N = {size // 5} is {gap:.1e} from it.\n")

    def add_row(name, size=""):
        rows.append({"smoother": name, "N": size} | dict.fromkeys(COLUMNS, ""))

    def measure(estimate, rejuvenated=False):
        """Fill the last row's cells, and return each run's error and squared deviation."""
        probs = np.stack([estimate(key, y) for key in keys])
        errors = np.abs(probs - reference).mean(axis=1)
        squares = ((probs - probs.mean(axis=0)) ** 2).mean(axis=1) * count / (count - 1)
        ms, end = 1e3 * median_seconds(lambda: estimate(keys[0], y)), ", rejuvenated" * rejuvenated
        rows[-1] |= {
            f"error{end}": f"{errors.mean():.4f}",
            f"variance{end}": f"{squares.mean():.1e}".replace("e-0", "e-"),
            f"ms{end}": f"{ms:.{1 if ms < 10 else 0}f}",
        }
        return errors, squares

    rows, verdicts = [], []
    for name, size, family in FAMILIES[:1] if quick else FAMILIES:
        add_row(name, size)
        if "MCMC" in name:
            measure(family(size, rejuvenate="mcmc"), True)
            continue
        plain, fresh = (measure(family(size, rejuvenate=r), r) for r in (False, True))
        changes = dict(zip(("error", "variance"), map(change, plain, fresh), strict=True))
        verdicts.append({"smoother": name, "N": size} | changes)
    if with_xmc:
        sampler, seconds = timed(lambda: xj.fit_sampler(xmc_key, MODEL, y=y))
        add_row(f"`xj.XMC()`, 1,000 draws from one fit of {seconds:.0f} s")
        measure(lambda key, y: share(sampler.sample(key, y, num_draws=1000)))
    print_table(rows, name="switching-accuracy", complete=with_xmc)
    print("What rejuvenation changes, with standard errors from the paired runs:\n")
    print_table(verdicts)


def change(before, after):
    ratio = after.mean() / before.mean()
    error = np.std(after - ratio * before, ddof=1) / before.mean() / np.sqrt(len(before))
    return f"{ratio - 1:+.0%} ± {error:.0%}"


def cost(quick):
    model, key = table_2([3.0, 0.0]), jax.random.key(0)
    y = np.asarray(xj.simulate(key, model, 1950)[1][0])
    runs = [("two-filter", *size) for size in ((975, 100), (488, 100), (1950, 100))]
    runs += [("two-filter", 975, 50), ("two-filter", 975, 200)]
    runs += [("FFBS", 975, 100), ("FFBS by MCMC", 975, 100)]
    options = {
        "two-filter": {},
        "FFBS": {"backward": "ffbs"},
        "FFBS by MCMC": {"backward": "ffbs", "rejuvenate": "mcmc"},
    }
    rows = []
    for name, n, size in [("FFBS by MCMC", 10, 8)] if quick else runs:
        run = functools.partial(
            xj.switching_smoother, key, model, y[:n], num_particles=size, **options[name]
        )
        first, *warm = (timed(run)[1] for _ in range(4))
        times = {"seconds": f"{np.median(warm):.2f}", "first call": f"{first:.1f}"}
        rows.append({"smoother": name, "n": n, "N": size} | times)
    print("One rejuvenated pass over the futures model in float32, forward filter included:\n")
    print_table(rows, name="switching-cost")


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=("accuracy", "cost"))
    parser.add_argument("--no-xmc", action="store_true")
    options = common.begin(parser)
    if options.only != "cost":
        accuracy(options.quick, not (options.no_xmc or options.quick))
    if options.only != "accuracy":
        cost(options.quick)


if __name__ == "__main__":
    main()

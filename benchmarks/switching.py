"""The switching smoothers: section 3 of Nguyen, Le Corff and Moulines (2017), and their cost.

    python -m benchmarks.switching [accuracy] [cost] [--quick] [--no-xmc]

`benchmarks.switching_oil` repeats section 4.
"""

import argparse
import functools

import jax
import numpy as np

import xmcjax as xj
from benchmarks.common import median_seconds, print_machine, print_table, timed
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


def smoother(**options):
    return lambda key, y: xj.switching_smoother(key, MODEL, y, **options).regime_probs[:, 0]


def frequency(num_draws, **options):
    """The paper's FFBS estimate: the share of the drawn paths that are in the first regime."""
    method = xj.RaoBlackwell(num_particles=num_draws, **options)
    return lambda key, y: share(xj.smooth(key, MODEL, y, num_draws=num_draws, method=method))


def share(paths):
    return np.asarray(paths.weights) @ (np.asarray(paths.states)[..., -1] == 0)


FAMILIES = {
    "FFBS as in the paper, N = 25": lambda r: frequency(25, rejuvenate=r),
    "two-filter as in the paper, N = 100": lambda r: smoother(
        rejuvenate=r, backward_selection="multinomial"
    ),
    "FFBS, N = 25": lambda r: smoother(method="ffbs", num_particles=25, rejuvenate=r),
    "FFBS after plain resampling, N = 25": lambda r: smoother(
        method="ffbs", num_particles=25, rejuvenate=r, selection="multinomial"
    ),
    "two-filter, N = 25": lambda r: smoother(num_particles=25, rejuvenate=r),
    "two-filter, N = 100": lambda r: smoother(rejuvenate=r),
}


def accuracy(quick, with_xmc):
    series_key, reference_key, runs_key, xmc_key = jax.random.split(jax.random.key(0), 4)
    states, y = (np.asarray(a[0]) for a in xj.simulate(series_key, MODEL, NUM_STEPS))
    size, keys = (500, 10) if quick else (5000, 100)
    keys = jax.random.split(runs_key, keys)
    reference = frequency(size)(reference_key, y)
    check = np.asarray(smoother(num_particles=size // 5)(reference_key, y))
    print(
        f"{NUM_STEPS} steps with {np.count_nonzero(np.diff(states[:, -1]))} switches, {len(keys)} "
        f"runs. The reference is rejuvenated FFBS with N = {size}. The check, the rejuvenated "
        f"two-filter smoother with N = {size // 5},\nis "
        f"{np.abs(check - reference).mean():.1e} from it.\n"
    )

    def measure(name, rejuvenation, estimate):
        probs = np.stack([estimate(key, y) for key in keys])
        errors = np.abs(probs - reference).mean(axis=1)
        squares = ((probs - probs.mean(axis=0)) ** 2).mean(axis=1) * len(keys) / (len(keys) - 1)
        rows.append(
            {
                "smoother": name,
                "rejuvenation": rejuvenation,
                "error": f"{errors.mean():.5f}",
                "from the check": f"{np.abs(probs - check).mean():.5f}",
                "variance": f"{squares.mean():.1e}",
                "ms a run": f"{1e3 * median_seconds(lambda: estimate(keys[0], y)):.1f}",
            }
        )
        return errors, squares

    rows, verdicts = [], []
    for name, family in FAMILIES.items():
        plain, fresh = measure(name, "no", family(False)), measure(name, "yes", family(True))
        changes = map(change, plain, fresh)
        verdicts.append({"smoother": name} | dict(zip(("error", "variance"), changes, strict=True)))
    measure("FFBS, N = 25", "MCMC", FAMILIES["FFBS, N = 25"]("mcmc"))
    if with_xmc:
        sampler, seconds = timed(lambda: xj.fit_sampler(xmc_key, MODEL, y=y))

        def draw(key, y):
            return sampler.sample(key, y, num_draws=1000)

        name = f"XMC, 1,000 draws (one fit of {seconds:.0f} s)"
        measure(name, "", lambda key, y: share(draw(key, y)))
        measure("the same, reweighted", "", lambda k, y: share(xj.reweight(MODEL, y, draw(k, y))))
    print_table(rows)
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
    ffbs = {"FFBS": {"method": "ffbs"}, "FFBS by MCMC": {"method": "ffbs", "rejuvenate": "mcmc"}}
    print("One rejuvenated pass over the futures model in float32, forward filter included:\n")
    print("| smoother | n | N | seconds | first call |\n| --- | --- | --- | --- | --- |")
    for name, n, size in runs[:1] if quick else runs:
        options = ffbs.get(name, {}) | {"num_particles": size}
        run = functools.partial(xj.switching_smoother, key, model, y[:n], **options)
        first, *warm = (timed(run)[1] for _ in range(4))
        print(f"| {name} | {n} | {size} | {np.median(warm):.2f} | {first:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="accuracy, cost; by default both")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--no-xmc", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"accuracy", "cost"}:
        parser.error(f"no such part: {unknown.pop()}")
    print_machine()
    if "accuracy" in (arguments.parts or ["accuracy"]):
        accuracy(arguments.quick, not (arguments.no_xmc or arguments.quick))
    if "cost" in (arguments.parts or ["cost"]):
        cost(arguments.quick)

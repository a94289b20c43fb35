"""Tables 4 and 5: filters of up to 100 dimensions.

By symmetry every state is as hard as any other, so boosting is run for the first alone, and in the
steady state from step 8.
"""

import jax
import numpy as np

import xmcjax as xj
from benchmarks import common
from benchmarks.filtering import measuring
from benchmarks.filtering.measuring import KEY, TEST_KEY, excess, measure, rmse, row

SIZES, STEPS = (25, 50, 100), 50
# For each d, at N = 10³, 10⁴ and 10⁵.
LINEAR = {25: (10.1, 2.8, 0.9), 50: (9.3, 3.6, 1.1), 100: (10.3, 3.4, 1.1)}
VOLATILITY = {
    "filter": {25: (1.241, 1.134, 1.095), 50: (1.258, 1.136, 1.097), 100: (1.298, 1.140, 1.098)},
    "forecast": {25: (1.564, 1.467, 1.433), 50: (1.571, 1.470, 1.433), 100: (1.590, 1.470, 1.435)},
}


def circular(size):
    """The correlations of equation (18)."""
    distance = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return 0.5 ** np.minimum(distance, size - distance)


def linear_model(size):
    """Equation (17)."""
    cov, identity = circular(size), np.eye(size)
    return xj.LinearGaussian(
        np.zeros(size), cov / (1 - 0.9**2), 0.9 * identity, cov, identity, identity
    )


def volatility_model(size):
    return xj.models.MultivariateSV(0.0, 0.9 * np.eye(size), np.eye(size), circular(size))


def test_set(model, quick):
    return map(np.asarray, xj.simulate(TEST_KEY, model, *((4, 8) if quick else (STEPS, 2000))))


def runs(model, states, y, task, quick):
    """Boosting at N = 10³ and 10⁴, and then the default; each with the states that it predicts."""
    if quick:
        yield measure(model, states, y, task, method=measuring.quick_method()), slice(None)
        return
    for size in (1000, 10_000):
        method = measuring.papers_method(
            xj.estimators.Boosting(), size, None, window=5, steady_after=8
        )
        yield measure(model, states[..., 0], y, task, target=0, method=method), 0
    yield measure(model, states, y, task), slice(None)


def linear(quick):
    rows, misses = [], []
    for size in (3,) if quick else SIZES:
        model = linear_model(size)
        states, y = test_set(model, quick)
        exact = np.asarray(jax.jit(jax.vmap(filtered_means(model)))(y))
        for (result, part), figure in zip(
            runs(model, states, y, "filter", quick), LINEAR.get(size, [0]), strict=True
        ):
            above = excess(result.loss, rmse(exact[..., part], states[..., part]))
            rows.append(
                {"d": size} | row(result, **{"excess RMSE": f"{above:.2f}%", "paper": f"{figure}%"})
            )
        if above > 0.5:
            misses.append(f"The linear filter's excess is above 0.5% at d = {size}")
    common.print_table(rows, name="filter-linear")
    return misses + memory_misses()


def filtered_means(model):
    """The Kalman filter's means, with one recursion of the covariances for all series."""

    def means(y):
        def step(mean, inputs):
            cov, value = inputs
            return (0.9 * mean + cov @ (value - 0.9 * mean),) * 2  # the gain is cov, as H = I

        covs = xj.kalman_filter(model, np.zeros(y.shape)).cov
        return jax.lax.scan(step, 0 * y[0], (covs, y))[1]

    return means


def quasi_means(model, y):
    """The QML filter's means. In float32 about one return in 10⁸ rounds to zero, and is missing."""
    means = np.array(jax.vmap(lambda y: model.quasi_filter(y, complete=True).mean)(y))
    for series in np.flatnonzero((y == 0).any(axis=(1, 2))):
        means[series] = model.quasi_filter(y[series]).mean
    return means


def volatility(quick):
    rows, misses = [], []
    for size in (3,) if quick else SIZES:
        model = volatility_model(size)
        states, y = test_set(model, quick)
        quasi = quasi_means(model, y)
        baselines = {
            "filter": quasi,
            "forecast": 0.9 * np.pad(quasi, ((0, 0), (1, 0), (0, 0)))[:, :-1],
        }
        for task, baseline in baselines.items():
            published = VOLATILITY[task].get(size, [0])
            for (result, part), figure in zip(
                runs(model, states, y, task, quick), published, strict=True
            ):
                cells = {"RMSE": f"{result.loss:.3f}", "paper": f"{figure:.3f}"}
                cells["QML"] = f"{rmse(baseline[..., part], states[..., part]):.3f}"
                rows.append({"d": size, "task": task} | row(result, **cells))
            if result.loss > figure:
                misses.append(f"The MSV {task} is worse than the paper's at d = {size}")
            if task == "filter" and size <= 25:
                particles_in_equal_time(model, states, y, result, quick)
    common.print_table(rows, name="filter-volatility")
    return misses + memory_misses()


def particles_in_equal_time(model, states, y, result, quick):
    """The bootstrap filter from the fewest particles upwards, on a twentieth of the series."""
    count = max(len(y) // 20, 2)
    states, y, keys = states[:count], y[:count], jax.random.split(KEY, count)
    predictor, rows = result.predictor, []

    def add(name, run):
        loss, seconds = rmse(run(), states), common.median_seconds(run, 1 if rows[3:] else 3)
        rows.append(
            {"filter": name, "RMSE": f"{loss:.3f}", "ms a series": f"{1e3 * seconds / count:.3g}"}
        )

    add("XMC", lambda: predictor.predict(y))
    for size in (4,) if quick else (1, 4, 16, 128):

        def one(key, y, size=size):
            return xj.particle_filter(key, model, y, num_particles=size, blocks=False).mean

        name = f"{size:,} particle{'s' * (size > 1)}"
        add(name, lambda one=one: xj.map_series(one, keys, y, chunk_size=10))
    common.print_table(rows, name="filter-volatility-particles")


def memory_misses():
    print(f"The peak memory so far is {common.peak_gigabytes():.1f} GB.\n")
    return ["A wide fit took more than 8 GB"] * (common.peak_gigabytes() > 8)

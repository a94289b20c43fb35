"""The simulation smoother and structural models beside statsmodels and dynamax, in float64.

    python -m benchmarks.kalman [--quick] [--write] [--only nile|factor|panel|structural]

The exit status is 3 if a result disagrees with its peer or a speed target is missed.
"""

import functools
import itertools
import statistics
import sys
import warnings

import jax
import numpy as np
import statsmodels.api as sm

import xmcjax as xj
from benchmarks import common, kalman_models, kalman_structural
from benchmarks.common import data_file, median_seconds, print_table, timed
from xmcjax.methods.kalman.factors.layout import REPRESENTATIONS

KEY = jax.random.key(0)


def draw(model, y, num_draws=1, key=KEY):
    return xj.smooth(key, model, y, num_draws=num_draws, method=xj.Kalman())


def factor_designs(quick):
    """Section 5 of Hauber, Schumacher and Zhang (2019): each draw has new parameters."""
    print("Factor model, half missing: ms for one draw (times faster than statsmodels)\n")
    designs = itertools.product((4, 16), (100, 200), (50, 100, 200))
    rows, compiling, failures = [], [], []
    for rank, length, size in [(2, 10, 4)] if quick else designs:
        rng = np.random.default_rng([rank, length, size])
        models = [kalman_models.paper_parameters(rng, size, rank) for _ in range(7)]
        y = kalman_models.half_missing_panel(rng, models.pop(), length)
        peer = kalman_models.peer_smoother(y, rank)
        kalman_models.update_peer(peer, models[0])
        simulator = peer.simulation_smoother(simulation_output=1)  # the states alone

        def peer_draw(model, peer=peer, simulator=simulator):
            kalman_models.update_peer(peer, model)
            simulator.simulate()
            return simulator.simulated_state

        exact, baseline = peer.loglike(), over_models(peer_draw, models[:4])[1]
        row = {"r": rank, "T": length, "N": size, "statsmodels": f"{1e3 * baseline:.0f}"}
        for name in ["time_invariant"] if quick else REPRESENTATIONS:
            ours = [model.replace(representation=name) for model in models]
            first, seconds = over_models(lambda model, y=y: draw(model, y), ours)
            compiling.append(first)
            row[name] = f"{1e3 * seconds:.1f} ({baseline / seconds:.1f}×)"
            design = f"{name}, r = {rank}, T = {length}, N = {size}"
            if abs(draw(ours[0], y).log_likelihood - exact) > 1e-6:
                failures.append(f"{design}: the log-likelihood is not statsmodels'")
            if baseline / seconds < (5 if size == 200 and name == "fastest" else 1):
                failures.append(f"{design}: only {baseline / seconds:.1f} times as fast")
        rows.append(row)
        print(*row.values(), file=sys.stderr)  # progress
    print_table(rows, name="kalman-factor")
    print(f"The first call, which compiles, took {min(compiling):.1f} to {max(compiling):.1f} s.\n")
    return failures


def over_models(function, models):
    """The seconds of the first call, and the median over the other models."""
    first, *rest = (timed(lambda model=model: function(model))[1] for model in models)
    return first, statistics.median(rest)


def nile(quick):
    """Every contender starts from the parameters, and returns finished draws."""
    y = xj.datasets.nile().to_numpy()
    model = xj.models.LocalLevel(38.33, 122.88)
    peer = sm.tsa.UnobservedComponents(y, "local level")
    peer.ssm.initialize_known(np.zeros(1), np.full((1, 1), model.initial_var))
    variances = np.array([model.sigma_y, model.sigma_x]) ** 2

    def statsmodels_draws(method, count):
        simulator = peer.simulation_smoother(simulation_output=1, method=method)

        def run():
            peer.update(variances)
            for i in range(count):
                if method == "cfa" and i:
                    simulator.simulate(update_posterior=False)
                else:
                    simulator.simulate()
            return simulator.simulated_state

        return run

    peer.update(variances)
    rows, failures = [], []
    if not (with_dynamax := common.is_installed("dynamax")):
        print("dynamax is skipped: it is not installed.\n")
    for count, rounds, repeats in [(2, 1, 1)] if quick else [(1, 9, 101), (10_000, 3, 9)]:
        jitted = jax.jit(lambda key, m, y, count=count: draw(m, y, count, key).states)
        inputs = jax.device_put((KEY, model, y))
        ours = {
            "`xj.smooth`": lambda count=count: draw(model, y, count).states,
            "`xj.smooth` under `jit`": lambda jitted=jitted, inputs=inputs: jitted(*inputs),
        }
        peers = {f"statsmodels `{m}`": statsmodels_draws(m, count) for m in ("cfa", "kfs")}
        if with_dynamax:
            peers["dynamax"] = dynamax_draws(model, y, count)
        seconds = in_turns(ours | peers, rounds, repeats)
        cells = {name: f"{1e3 * s:.{2 if s < 0.01 else 0}f}" for name, s in seconds.items()}
        rows.append({"draws": f"{count:,}"} | cells)
        best = min(seconds[name] for name in peers)
        failures += [f"Nile, {count} draws: {n} is slower" for n in ours if seconds[n] > best]
    print("Nile, local level: ms\n")
    print_table(rows, name="kalman-nile", complete=with_dynamax)
    if quick:
        return failures

    @jax.jit
    def chain(keys, sigmas):
        return jax.lax.map(
            lambda a: draw(model.replace(sigma_x=a[1]), y, 1, a[0]).states, (keys, sigmas)
        )

    inputs = jax.random.split(KEY, 1000), jax.device_put(np.linspace(30, 50, 1000))
    seconds = median_seconds(lambda: chain(*inputs)) / 1000
    print(f"One draw with new parameters, in a compiled loop of 1,000: {1e3 * seconds:.3f} ms\n")
    start = xj.models.LocalLevel(10, 100, diffuse=True)
    print(xj.estimate(KEY, start, y, free=["sigma_x", "sigma_y"], progress=False), "\n")
    return failures


def in_turns(functions, rounds, repeats):
    """Median seconds, taken in turns so that a change in the machine's speed reaches everyone."""
    seconds = {name: [] for name in functions}
    for name, function in [*functions.items()] * rounds:
        slow = timed(function)[1] > 0.2 and name.startswith("statsmodels")
        seconds[name] += [timed(function)[1] for _ in range(1 if slow else repeats)]
    return {name: statistics.median(values) for name, values in seconds.items()}


def dynamax_draws(model, y, count):
    from dynamax.linear_gaussian_ssm import lgssm_posterior_sample
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

    one = np.ones((1, 1))
    covs = model.initial_var * one, model.sigma_x**2 * one, model.sigma_y**2 * one
    params = make_lgssm_params(np.zeros(1), covs[0], one, covs[1], one, covs[2])
    sample = (
        jax.vmap(lgssm_posterior_sample, (0, None, None)) if count > 1 else lgssm_posterior_sample
    )
    run = jax.jit(
        lambda key, *rest: sample(jax.random.split(key, count) if count > 1 else key, *rest)
    )
    inputs = jax.device_put((KEY, params, y[:, None]))
    return lambda: run(*inputs)


def panel(quick):
    """The New York Fed's panel, with its quarterly series and ragged edge."""
    if (path := data_file("us_macro_spec.csv")) is None:
        print("The New York Fed panel is skipped: XMCJAX_DATA does not name its folder.\n")
        return []
    y = kalman_models.macro_panel(path.parent)
    factor = kalman_models.principal_component_model(y, 2)
    cases = {"`DynamicFactor`, two factors": (factor, y, kalman_models.peer_moments(factor, y))}
    if not quick:
        quarterly = ["GDPC1", "ULCNFB", "A261RX1Q020SBEA"]
        cases["quarterly aggregation"] = kalman_models.mixed_frequency_case(y, quarterly)
    headings = {"mean": "means", "cov": "covariances", "log_likelihood": "log-likelihood"}
    rows, failures = [], []
    for case, (model, data, exact) in cases.items():
        found = xj.kalman_smoother(model, data)
        errors = {n: np.abs(getattr(found, n) - value).max() for n, value in exact.items()}
        rows.append(
            {"model": case} | {headings[n]: f"{e:.0e}" if e else 0 for n, e in errors.items()}
        )
        failures += [f"{case}: {n} is not statsmodels'" for n, e in errors.items() if not e < 1e-7]
    print(
        f"New York Fed panel, {y.shape[0]} months of {y.shape[1]} series, "
        f"{y.isna().to_numpy().mean():.0%} missing: largest differences from statsmodels\n"
    )
    print_table(rows, name="kalman-panel")
    return failures


def structural(quick):
    """Both searches start from the same values, and end with standard errors."""
    cases, rows, failures = kalman_structural.cases(quick), [], []
    for name, (model, y) in cases.items():
        free = kalman_structural.free_fields(model)
        exact, wide = (kalman_structural.peer_of(model, y, exact) for exact in (True, False))
        start = kalman_structural.peer_parameters(model)
        searches = {
            "ours": functools.partial(xj.estimate, KEY, model, y, free=free, progress=False),
            "statsmodels exact": functools.partial(exact.fit, start, disp=False, maxiter=500),
            "statsmodels wide": functools.partial(wide.fit, start, disp=False, maxiter=500),
        }
        with warnings.catch_warnings(action="ignore"):  # of variances that are estimated at 0
            fit, first = timed(searches["ours"])
            ends = {own: searches[own]().params for own in list(searches)[1:]}
            times = [[timed(s)[1] for s in searches.values()] for _ in range(1 if quick else 7)]
        seconds = dict(zip(searches, np.median(times, axis=0), strict=True))
        # One likelihood judges every estimate, since the two starts define different ones.
        gaps = {
            own: fit.log_likelihood - kalman_structural.log_likelihood_at(model, y, parameters)
            for own, parameters in ends.items()
        }
        row = {"model": name, "T": len(y), "first call": f"{first:.1f}"}
        row["`xj.estimate`"] = f"{seconds['ours']:.3f}"
        for own, gap in gaps.items():
            ratio = seconds[own] / seconds["ours"]
            row[own] = f"{seconds[own]:.3f} ({ratio:.1f}×; {common.signed(gap, '.0e')})"
            if ratio < 1 or not gap > -1e-6:
                failures.append(f"{name}: {own} takes {ratio:.2f} times as long, {gap:.1e} below")
        rows.append(row)
    print("Structural models: seconds (times as long; log-likelihood short of ours)\n")
    print_table(rows, name="kalman-structural", complete=len(cases) == 4)
    return failures


def main():
    parts = {"nile": nile, "factor": factor_designs, "panel": panel, "structural": structural}
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=parts)
    options = common.begin(parser, "statsmodels")
    jax.config.update("jax_enable_x64", True)
    chosen = [parts[options.only]] if options.only else parts.values()
    return common.conclude([failure for part in chosen for failure in part(options.quick)])


if __name__ == "__main__":
    sys.exit(main())

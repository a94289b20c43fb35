"""Bayesian inference: exact samplers against NUTS, and a posterior from simulation alone.

python -m benchmarks.mcmc [--quick] [--only PART ...] [--write]
"""

import functools
import sys
import time

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions.transforms import AffineTransform, PowerTransform

import xmcjax as xj
from benchmarks import common
from benchmarks.mcmc_exact import posterior_means
from benchmarks.mcmc_nuts import run_nuts
from xmcjax.parameters.mcmc.convergence import bulk_ess, mean_error

# Kim, Shephard and Chib (1998): their priors, and their posterior means on pound/dollar.
PRIOR = {
    "mu": dist.Normal(0.0, 10**0.5),
    "phi": dist.TransformedDistribution(dist.Beta(20.0, 1.5), AffineTransform(-1.0, 2.0)),
    "sigma": dist.TransformedDistribution(dist.InverseGamma(2.5, 0.025), PowerTransform(0.5)),
}
PUBLISHED = {"φ": 0.9778, "σ": 0.1585, "exp(μ/2)": 0.647}
MODEL = xj.models.StochasticVolatility(mu=0.0, phi=0.9, sigma=0.2)
STABLE_PRIOR = {
    "alpha": dist.Uniform(1.1, 2.0),
    "beta": dist.Uniform(-1.0, 1.0),
    "mu": dist.Normal(2.0, 2.0),
    "phi": PRIOR["phi"],
    "sigma": dist.Gamma(2.0, 8.0),
}
STABLE = xj.models.StableSV(alpha=1.6, beta=0.0, mu=2.0, phi=0.9, sigma=0.2)
QUICK_STEPS, QUICK_RUN = 30, {"num_samples": 20, "num_warmup": 0, "num_chains": 8}
RUNS, MIN_GAIN = 5, 7
key = jax.random.key


@functools.cache
def amortised(num_steps, quick):
    """A sampler for any series and the whole prior, and the seconds of its fit."""
    start = time.perf_counter()
    # A quick run has no time to compile a network, so a linear sampler stands in.
    method = xj.XMC(estimator=xj.estimators.Linear() if quick else None, measure_error=False)
    options = {"method": method} | ({} if quick else {"prior": PRIOR})
    sampler = xj.fit_sampler(key(0), MODEL, num_steps=num_steps, **options)
    return sampler, time.perf_counter() - start


def prior_models(key, count):
    keys = jax.random.split(key, len(PRIOR))
    return MODEL.replace(
        **{n: p.sample(k, (count,)) for (n, p), k in zip(PRIOR.items(), keys, strict=True)}
    )


def across_the_prior(quick):
    """One fit, then a new parameter value and a new series for each case."""
    steps, count = (QUICK_STEPS, 4) if quick else (200, 200)
    sampler, seconds = amortised(steps, quick)

    def ess(case):
        model, (data_key, draw_key) = case[0], jax.random.split(case[1])
        y = model.simulate_path(data_key, steps)[1]
        return xj.reweight(model, y, sampler.sample(draw_key, y, num_draws=1000, model=model)).ess

    shares = jax.lax.map(ess, (prior_models(key(1), count), jax.random.split(key(2), count))) / 1000
    levels = {
        "5th percentile": 0.05,
        "lower quartile": 0.25,
        "median ESS": 0.5,
        "upper quartile": 0.75,
    }
    row = {name: f"{np.quantile(np.asarray(shares), q):.0%}" for name, q in levels.items()}
    common.print_table(
        [{"T": steps, "cases": count, **row, "fit (s)": f"{seconds:.0f}"}], name="mcmc-amortised"
    )
    return ["The median ESS is below 50%"] * bool(np.median(shares) < 0.5)


def blocks(quick):
    """Each chain starts from the path that made its series, which is an exact draw."""
    steps, count = (QUICK_STEPS, 2) if quick else (5000, 20)
    sampler, seconds = amortised(steps, quick)
    models, keys, rows = prior_models(key(3), count), jax.random.split(key(4), (count, 6)), []

    def chain(size, case):
        model, keys = case
        x, y = model.simulate_path(keys[0], steps)
        kernel = xj.mcmc.path_kernel(model, y, method=sampler, block_size=size)
        return jax.lax.scan(lambda x, key: kernel(key, x), x, keys[1:])[1]

    for size in [10] if quick else [50, steps]:
        run = jax.jit(lambda cases, size=size: jax.lax.map(functools.partial(chain, size), cases))
        info = jax.device_get(run((models, keys)))
        rows.append(
            {
                "T": steps,
                "block": size,
                "accepted, 8 tries": f"{info.acceptance.mean():.0%}",
                "worst case": f"{info.acceptance.mean(axis=1).min():.0%}",
                "accepted, 1 try": f"{info.single_try_acceptance.mean():.0%}",
                "fit (s)": f"{seconds:.0f}",
            }
        )
    common.print_table(rows, name="mcmc-blocks")
    return ["Blocks accept less than 50%"] * (int(rows[0]["accepted, 8 tries"][:-1]) < 50)


def pound_dollar(quick):
    if (path := common.data_file("pound_dollar.csv")) is None:
        print("Skipped pound/dollar, for want of its data; see docs/reference/data.md.\n")
        return []
    y = pd.read_csv(path)["return_pct"].to_numpy()
    y = (y - y.mean())[: QUICK_STEPS if quick else None]
    warm, runs = run_nuts(key(5), y, *((2, 10, 1, 2) if quick else (4, 500, RUNS, 4)))
    found = {"NUTS, non-centred": (runs, {"fitting": 0, "warm-up": warm}, None)}
    methods = {
        "XMC": (amortised(len(y), quick)[0] if quick else xj.XMC(), 32, 120),
        "SPDK, the default": (None, 16, 1000),
        "particle MCMC": (xj.FFBS(), 8, 200),
    }
    for name, (method, chains, count) in methods.items():
        sizes = {"num_chains": chains, "num_samples": count}
        options = QUICK_RUN | {"num_draws": 4} if quick else sizes
        run = functools.partial(xj.sample_posterior, key(6), MODEL, y, prior=PRIOR, method=method)
        first = last = run(**options)
        runs = [(by_chain(first), first.seconds["sampling"])]
        for _ in range(0 if quick else RUNS - 1):
            last = run(**options, resume=last.checkpoint)
            runs.append((by_chain(last), last.seconds["sampling"]))
        found[name] = runs, first.seconds, first
    joined = {
        name: {field: np.hstack([draws[field] for draws, _ in runs]) for field in PRIOR}
        for name, (runs, _, _) in found.items()
    }
    return print_means(joined, posterior_means(y, 0.2 if quick else 1)) + print_speeds(found)


def by_chain(posterior):
    return {field: posterior.by_chain(a).astype(float) for field, a in posterior.params.items()}


def print_means(runs, exact):
    rows = [
        {"": "Kim, Shephard and Chib (1998)", **PUBLISHED},
        {"": "quadrature"} | {name: f"{m:.4f}" for name, m in zip(PUBLISHED, exact, strict=True)},
    ]
    gaps = {}
    for name, draws in runs.items():
        shown = draws["phi"], draws["sigma"], np.exp(draws["mu"] / 2)
        cells = [f"{a.mean():.4f} ({mean_error(a):.4f})" for a in shown]
        gaps[name] = max(
            abs(a.mean() - m) / mean_error(a) for a, m in zip(shown, exact, strict=True)
        )
        rows.append({"": name} | dict(zip(PUBLISHED, cells, strict=True)))
        rows[-1]["largest gap to quadrature, in errors"] = f"{gaps[name]:.1f}"
    common.print_table(rows, name="mcmc-means")
    return [f"{name} misses the exact means" for name in [*gaps][1:] if gaps[name] > 4]


def print_speeds(found):
    rows, speeds, peer = [], {}, None
    for name, (runs, seconds, posterior) in found.items():
        sizes = np.array([min(map(bulk_ess, draws.values())) for draws, _ in runs])
        rates = sizes / [spent for _, spent in runs]
        peer = peer or np.median(rates)
        speeds[name] = np.median(rates) / peer
        row = {
            "": name,
            "chains × draws": "{} × {}".format(*runs[0][0]["mu"].shape),
            "worst ESS": f"{np.median(sizes):.0f}",
            **{f"{stage} (s)": f"{seconds[stage]:.0f}" for stage in ("fitting", "warm-up")},
            "sampling (s)": f"{np.median([spent for _, spent in runs]):.1f}",
            "ESS a second": f"{np.median(rates):.0f} ({rates.min():.0f}–{rates.max():.0f})",
            "× NUTS": f"{speeds[name]:.1f}",
        }
        if posterior is not None:
            row["accepted"] = f"{posterior.stats['acceptance'].mean():.0%}"
            row["draws an estimate"] = posterior.checkpoint.num_draws
        rows.append(row)
    common.print_table(rows, name="mcmc-speed")
    misses = [f"No exact chain is {MIN_GAIN}× NUTS"] * bool(max(speeds.values()) < MIN_GAIN)
    return misses + ["The XMC chain is slower than NUTS"] * bool(speeds["XMC"] < 1)


def bitcoin(quick):
    if (y := common.bitcoin_returns()) is None:
        print("Skipped Bitcoin, for want of its data; see docs/reference/data.md.\n")
        return []
    run = functools.partial(
        xj.sample_posterior,
        key(7),
        STABLE,
        y[: QUICK_STEPS if quick else None],
        prior=STABLE_PRIOR,
        num_paths=0,
    )
    options = QUICK_RUN | {"num_refinements": 0} if quick else {}
    network = xj.estimators.Recurrent(num_updates=20) if quick else None
    simulated = run(method=xj.XMC(estimator=network), exact=False, **options)
    print(
        f"From simulation alone, in {sum(simulated.seconds.values()):.0f} s. {simulated}\n",
        flush=True,
    )
    exact = run(
        method=xj.FFBS(), **(QUICK_RUN | {"num_draws": 16} if quick else {"num_samples": 500})
    )
    print(f"From the density, in {sum(exact.seconds.values()):.0f} s. {exact}\n", flush=True)
    ours, theirs = simulated.to_frame(), exact.to_frame()
    rows = [
        {
            "": name,
            "numerical density: mean (sd)": f"{b['mean']:.3f} ({b['sd']:.3f})",
            "simulation alone: mean (sd)": f"{a['mean']:.3f} ({a['sd']:.3f})",
            "gap in sds": f"{(a['mean'] - b['mean']) / b['sd']:+.2f}",
            "ratio of sds": f"{a['sd'] / b['sd']:.2f}",
            "ESS of each": f"{b['ess']:.0f}, {a['ess']:.0f}",
        }
        for name, a, b in ((name, ours.loc[name], theirs.loc[name]) for name in ours.index)
    ]
    common.print_table(rows, name="mcmc-bitcoin")
    gaps, ratios = (ours["mean"] - theirs["mean"]) / theirs["sd"], ours["sd"] / theirs["sd"]
    far = (gaps.abs() > 0.5) | ~ratios.between(1 / 1.5, 1.5)
    return [f"The posterior of {name} from simulation alone is off" for name in ours.index[far]]


def main():
    parts = {
        "amortised": across_the_prior,
        "blocks": blocks,
        "pound-dollar": pound_dollar,
        "bitcoin": bitcoin,
    }
    parser = common.parser(__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=parts,
        metavar="PART",
        help=", ".join(parts),
    )
    options, misses = common.begin(parser, "numpyro"), []
    for name in options.only or parts:
        if options.quick and name == "bitcoin" and not options.only:
            print("Skipped Bitcoin, which takes a minute to compile. Ask for it with --only.\n")
        else:
            misses += parts[name](options.quick)
    return common.conclude(misses)


if __name__ == "__main__":
    sys.exit(main())

"""Fifty weekly updates of an SIR model's posterior, beside a fresh chain on the whole series.

python -m benchmarks.updating [--quick] [--write] [--seed 0]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import xmcjax as xj
from benchmarks import common
from xmcjax.dynamics import exits, small_steps

FIRST_WEEKS, NUM_UPDATES, MAX_GAP, MAX_COST = 15, 50, 0.15, 0.1
POPULATION, STEPS_A_WEEK = 50_000, 4
PRIOR = {
    "r0": dist.LogNormal(np.log(1.5), 0.25),
    "recovery": dist.LogNormal(np.log(0.5), 0.3),
    "reported": dist.Beta(4.0, 4.0),
}


class SIR(xj.StateSpaceModel):
    """A share of each week's new cases is reported, with negative binomial noise."""

    r0: float = 1.4
    recovery: float = 0.5
    reported: float = 0.4

    def initial(self):
        return self.transition({"S": POPULATION - 50, "I": 50, "C": 0}, -1)

    def transition(self, x, t):
        def step(key, x, _):
            rates = jnp.stack([self.r0 * x["I"] / POPULATION, 1.0]) * self.recovery
            ill, well = exits(key, jnp.stack([x["S"], x["I"]]), rates, 1 / STEPS_A_WEEK)
            return {"S": x["S"] - ill, "I": x["I"] + ill - well, "C": x["C"] + ill}

        return xj.Implicit(
            lambda key: small_steps(key, step, x, num_steps=STEPS_A_WEEK, accumulators="C")
        )

    def observation(self, x, t):
        return dist.NegativeBinomial2(self.reported * x["C"] + 0.01, 20.0)


def run(key, y, resume=None):
    return common.timed(lambda: xj.sample_posterior(key, SIR(), y, prior=PRIOR, resume=resume))


def gaps(found, reference):
    """Of the means, in the reference's standard deviations."""
    return (np.mean(found, axis=0) - np.mean(reference, axis=0)) / np.std(reference, axis=0)


def accuracy_row(name, updated, chain):
    cells = {
        who: f"{p.params[name].mean():.3f} ({p.params[name].std():.3f})"
        for who, p in (("updated: mean (sd)", updated), ("fresh chain", chain))
    }
    gap = common.signed(gaps(updated.params[name], chain.params[name]), "+.2f")
    ess = f"{updated.ess[name]:.0f}, {chain.ess[name]:.0f}"
    return {"": name} | cells | {"gap in sds": gap, "ESS of each": ess}


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the series and the draws")
    options = common.begin(parser, "numpyro")
    if options.quick:  # the tests run such updates
        print("Nothing is measured: that takes a full run.")
        return 0
    key = functools.partial(jax.random.fold_in, jax.random.key(options.seed))
    y = np.asarray(xj.simulate(key(0), SIR(), FIRST_WEEKS + NUM_UPDATES, 1)[1][0])
    posterior, seconds = run(key(1), y[:FIRST_WEEKS])[0], []
    for weeks in range(FIRST_WEEKS + 1, len(y) + 1):
        posterior, spent = run(key(weeks), y[:weeks], posterior)
        seconds.append(spent)
    cold = run(key(2), y)[1]
    chain, warm = run(key(2), y)

    rows = [accuracy_row(name, posterior, chain) for name in PRIOR]
    evidence = (
        f"{common.signed(p.log_marginal_likelihood, '.2f')} ± {p.log_marginal_likelihood_se:.2f}"
        for p in (posterior, chain)
    )
    rows.append(dict(zip(rows[0], ("log p(y)", *evidence), strict=False)))
    infectious = gaps(posterior.paths.states["I"], chain.paths.states["I"])
    spread = f"{np.sqrt(np.mean(infectious**2)):.2f}"
    rows.append({"": "the infectious, rms over the weeks", "gap in sds": spread})
    common.print_table(rows, name="updating-accuracy")
    costs = {
        "a fresh chain, compiled for its length": cold,
        "the same chain again": warm,
        "the first update, which compiles": seconds[0],
        "the median update": np.median(seconds),
        "the slowest later update": max(seconds[1:]),
        f"the mean of all {NUM_UPDATES}": np.mean(seconds),
    }
    common.print_table(
        [
            {"": what, "seconds": f"{spent:.1f}", "share of the warm chain": f"{spent / warm:.1%}"}
            for what, spent in costs.items()
        ],
        name="updating-cost",
    )
    gap = max(abs(gaps(posterior.params[name], chain.params[name])) for name in PRIOR)
    share = np.mean(seconds) / warm
    return common.conclude(
        [f"A mean is {gap:.2f} sd from the chain's, not {MAX_GAP}"] * int(gap > MAX_GAP)
        + [f"An update costs {share:.1%} of the chain, not {MAX_COST:.0%}"] * int(share > MAX_COST)
    )


if __name__ == "__main__":
    sys.exit(main())

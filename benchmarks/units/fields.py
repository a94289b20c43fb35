"""Fields under an ensemble that tunes itself: against DAPPER's tuned filters, and at 10⁵ states.

The score is the RMS error of the mean against the truth, averaged over time after a burn-in.
DAPPER needs XMCJAX_DAPPER_PYTHON; without it, its published scores are the bar.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from flax import struct

import xmcjax as xj
from benchmarks import chaos, common
from benchmarks.workloads import kuramoto, lorenz
from xmcjax.tasks.comparing import timed

# Each with the filters that DAPPER suggests in its sakov2008 and bocquet2019, and its score there.
CASES = {
    "Lorenz-96": (
        chaos.SETUPS["lorenz96-full"],
        [("EnKF", {"upd_a": "Sqrt", "N": 24, "infl": 1.02, "rot": True})],
        0.18,
    ),
    "Kuramoto-Sivashinsky": (
        chaos.Setup("kuramoto", tuple(kuramoto.on_attractor()), 0.001, 0.5, 2, 1, 1.0, 400, 1000),
        [("LETKF", {"N": 16, "loc_rad": 28, "infl": 1.02, "rot": True})],
        0.11,
    ),
}
SIZES, MEMBERS, STEPS, SCORED = (10**4, 10**5), 20, 150, 50
MAX_RMSE, MAX_GIGABYTES, MAX_RATIO = 0.19, 4.0, 12.0


class Arctan(xj.StateSpaceModel):
    """Lorenz-96 through arctan (Bao, Zhang and Zhang, 2024), from a start that knows nothing."""

    size: int = struct.field(pytree_node=False)

    def initial(self):
        return dist.Normal(jnp.zeros(self.size), 1.0)

    def transition(self, x, t):
        return xj.Implicit(lambda key: lorenz.flow(lorenz.lorenz96, x, 0.01, 10))

    def observation(self, x, t):
        return dist.Normal(jnp.arctan(x), 0.05)


def simulate_arctan(size, num_steps, seed=0):
    """The truth, which starts on the attractor, and its observations."""
    random, path = np.random.default_rng(seed), []
    x = (3 * random.normal(size=size)).astype(np.float32)
    for step in range(1000 + 10 * num_steps):
        x = lorenz.runge_kutta(lorenz.lorenz96, x, 0.01, np)
        if step >= 1000 and step % 10 == 9:
            path.append(x)
    truth = np.array(path)
    return truth, np.arctan(truth) + 0.05 * random.standard_normal(truth.shape, np.float32)


def errors(mean, truth):
    return np.sqrt(np.mean((np.asarray(mean) - truth) ** 2, axis=1))


def chaotic(quick):
    """With no options, and with only the number of members that DAPPER's filter has."""
    rows, misses, complete = [], [], True
    for name, (setup, peers, published) in list(CASES.items())[int(quick) :]:
        if quick:
            setup = dataclasses.replace(setup, burn_in=1, length=3)
        truth, y = chaos.simulate(setup)
        runs = [chaos.run_dapper(setup, truth, y, peer, 1 if quick else 3) for peer in peers]
        complete &= all(runs)
        bar = min(run["score"] for run in runs) if all(runs) else published
        rows += [_row(name, run["label"], "", run["score"], run["seconds"]) for run in runs if run]
        few = {"num_members": peers[0][1]["N"]}
        for options in [few | {"iterations": 1}] if quick else [{}, few]:
            label = f"ours, `num_members={options['num_members']}`" if options else "ours"
            arguments = jax.random.key(0), chaos.Chaos(setup), y
            result, seconds = timed(lambda a=arguments, o=options: xj.ensemble_filter(*a, **o))
            score = setup.score(errors(result.mean, truth))
            rows.append(_row(name, label, result.note, score, seconds))
            if not score <= chaos.TOLERANCE * bar:
                misses.append(f"{name}: {label} scores {score:.3f} against {bar:.3f}.")
    common.print_table(rows, name="fields-chaotic", complete=complete)
    return misses


def _row(name, label, note, score, seconds):
    cells = name, label, note, f"{score:.3f}", f"{seconds:.0f}"
    return dict(zip(("set-up", "filter", "its choice", "score", "seconds"), cells, strict=True))


def follow_arctan(size, num_steps):
    truth, y = simulate_arctan(size, num_steps)
    arguments = jax.random.key(0), Arctan(size), y
    result, seconds = timed(lambda: xj.ensemble_filter(*arguments, num_members=MEMBERS))
    score = float(errors(result.mean, truth)[-SCORED:].mean())
    spread = float(np.sqrt(np.asarray(result.variance)[-SCORED:].mean(axis=1)).mean())
    return result.note, score, spread, seconds, common.peak_gigabytes()


def large(quick):
    """Each size runs in a new process, so its time includes tuning and compilation."""
    rows, misses, times = [], [], []
    for size in (300,) if quick else SIZES:
        measured = common.in_new_process(follow_arctan, size, 3 if quick else STEPS)
        note, score, spread, seconds, gigabytes = measured
        times.append(seconds)
        rows.append({
            "states": f"{size:,}", "its choice": note, "score": f"{score:.3f}",
            "spread": f"{spread:.3f}", "seconds": f"{seconds:.0f}", "GB": f"{gigabytes:.1f}",
        })  # fmt: skip
        if not score <= MAX_RMSE or gigabytes >= MAX_GIGABYTES:
            misses.append(f"{size:,} states score {score:.3f}, in {gigabytes:.1f} GB.")
    if times[-1] > MAX_RATIO * times[0]:
        misses.append(f"Ten times the states take {times[-1] / times[0]:.1f} times as long.")
    common.print_table(rows, name="fields-large")
    return misses

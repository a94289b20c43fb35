"""Chaos with no process noise: our ensembles against DAPPER's filters and published smoothers.

    python -m benchmarks.chaos [--quick] [--write] [--only NAME ...] [--keys 3] [--no-peer]

The score is the RMS error of the mean against the truth, averaged over time after a burn-in.
Scores and seconds are medians over keys, on one truth. DAPPER needs XMCJAX_DAPPER_PYTHON.
The published smoothers are those of Ramgraber, Baptista, McLaughlin and Marzouk (2023, part II).
"""

import dataclasses
import statistics
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from flax import struct

import xmcjax as xj
from benchmarks import common, peers
from benchmarks.workloads import kuramoto, lorenz
from xmcjax.tasks.comparing import timed


@dataclasses.dataclass(frozen=True)
class Entry:
    """Options of `xj.Ensemble`, and the filter of DAPPER that is set beside its own."""

    options: dict
    peer: tuple[str, dict] | None = None
    radius: float | None = None  # of the taper
    smooths: bool = True
    must_match: bool = True  # else the peer, which iterates over a longer lag, runs once


# Both sides' settings were chosen on the truth of another seed, starting from those that DAPPER
# suggests in its ramgraber2022, spantini2019 and sakov2008.
ENTRIES = {
    "lorenz63": [
        Entry({"num_members": 20}, ("EnKF_N", {"N": 10, "xN": 1.5})),
        Entry(
            {"num_members": 20, "iterations": 3},
            ("iEnKS", {"upd_a": "Sqrt", "N": 10, "xN": 1.3, "Lag": 3, "nIter": 3}),
            must_match=False,
        ),
        Entry({"num_members": 8192, "inflation": 1.01, "linear": False}),
    ],
    "lorenz96-sparse": [
        Entry(
            {"num_members": 100},
            ("LETKF", {"N": 100, "infl": 1.02, "loc_rad": 7, "rot": True}),
            radius=7,
            smooths=False,
        ),
        # With the settings that DAPPER suggests, its iEnKS loses track of this series.
        Entry({"num_members": 100, "inflation": 1.02, "iterations": 4}),
    ],
    "lorenz96-full": [
        Entry(
            {"num_members": 24, "inflation": 1.02},
            ("EnKF", {"upd_a": "Sqrt", "N": 24, "infl": 1.02, "rot": True}),
            smooths=False,
        )
    ],
}
PUBLISHED = {
    "lorenz63": {"filter": 0.43, "linear smoother": 0.22, "transport smoother": 0.10},
    "lorenz96-sparse": {"filter": 0.84, "linear smoother": 0.58, "transport smoother": 0.42},
    "lorenz96-full": {"filter": 0.18},
}
TOLERANCE = 1.1  # of our filter's score, as a multiple of DAPPER's
NUM_DRAWS = 1000
# Nothing is left to the ensemble's own search, which benchmarks.units measures.
UNTUNED = {"inflation": 1.0, "localisation": False, "linear": True, "iterations": 1}


@dataclasses.dataclass(frozen=True)
class Setup:
    """A system that takes `num_steps` of `step` between observations, and before the first."""

    system: str
    start: tuple[float, ...]
    start_variance: float
    step: float
    num_steps: int
    stride: int  # between observed elements
    variance: float
    burn_in: int
    length: int  # observations after the burn-in

    @property
    def observed(self):
        return np.arange(0, len(self.start), self.stride)

    def advance(self, x, xp=jnp):
        """From one observation to the next."""
        if self.system == "kuramoto":
            return kuramoto.advance(x, self.step, self.num_steps, xp)
        velocity = getattr(lorenz, self.system)
        if xp is jnp:
            return lorenz.flow(velocity, x, self.step, self.num_steps)
        for _ in range(self.num_steps):
            x = lorenz.runge_kutta(velocity, x, self.step, xp)
        return x

    def score(self, errors):
        return float(np.mean(errors[self.burn_in :]))


_KICK = (1.0, *[0.0] * 39)
SETUPS = {
    "lorenz63": Setup("lorenz63", (0.0,) * 3, 1.0, 0.05, 2, 1, 4.0, 1000, 1000),
    "lorenz96-sparse": Setup("lorenz96", _KICK, 0.1, 0.01, 40, 2, 0.5, 100, 250),
    "lorenz96-full": Setup("lorenz96", _KICK, 0.001, 0.05, 1, 1, 1.0, 400, 1000),
}


class Chaos(xj.StateSpaceModel):
    setup: Setup = struct.field(pytree_node=False)

    def initial(self):
        before = dist.Normal(jnp.array(self.setup.start), self.setup.start_variance**0.5)
        return xj.Implicit(lambda key: self.setup.advance(before.sample(key)))

    def transition(self, x, t):
        return xj.Implicit(lambda key: self.setup.advance(x))

    def observation(self, x, t):
        return dist.Normal(x[:: self.setup.stride], self.setup.variance**0.5)


def simulate(setup, seed=0):
    """The truth and its observations, in NumPy's float64: neither side makes its own test."""
    random = np.random.RandomState(seed)
    x, path = random.normal(setup.start, setup.start_variance**0.5), []
    for _ in range(setup.burn_in + setup.length):
        path.append(x := setup.advance(x, np))
    truth = np.array(path)
    return truth, random.normal(truth[:, setup.observed], setup.variance**0.5)


def taper(setup, radius):
    """Gaspari and Cohn (1999), (4.10), on the ring. As in DAPPER, it is exp(−1/2) at `radius`."""
    size = len(setup.start)
    gap = np.abs(np.arange(size)[:, None] - setup.observed)
    r = np.minimum(gap, size - gap) / (1.82 * radius)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / 3 / np.maximum(r, 1)
    return np.select([r <= 1, r < 2], [near, far])


def run_ours(setup, truth, y, entry, task, num_keys):
    model, options = Chaos(setup), UNTUNED | entry.options
    if entry.radius is not None:
        options["localisation"] = taper(setup, entry.radius)

    def mean(seed):
        key = jax.random.key(seed)
        if task == "filter":
            return xj.ensemble_filter(key, model, y, **options).mean
        return xj.smooth(key, model, y, method=xj.Ensemble(**options), num_draws=NUM_DRAWS).mean()

    _, first = timed(lambda: mean(0))
    runs = [timed(lambda seed=seed: mean(seed)) for seed in range(num_keys)]
    errors = [np.sqrt(np.mean((np.asarray(m) - truth) ** 2, axis=1)) for m, _ in runs]
    label = f"our {task}, {_listed(entry.options)}"
    label += f", tapers of radius {entry.radius}" * (entry.radius is not None)
    return summary(label, setup, errors, [s for _, s in runs]) | {"first": first}


def run_dapper(setup, truth, y, peer, num_keys):
    """DAPPER's filter on the same series, or None without it."""
    method, settings = peer
    job = dataclasses.asdict(setup) | {"method": method, "settings": settings, "repeats": num_keys}
    job |= {"observed": setup.observed.tolist(), "truth": truth.tolist(), "y": y.tolist()}
    try:
        answer = peers.run_apart("dapper", job)
    except peers.PeerMissingError as missing:
        peers.note_missing(str(missing))
        return None
    label = f"DAPPER's filter `{method}`, {_listed(settings)}"
    return summary(label, setup, answer["errors"], answer["seconds"])


def _listed(options):
    return "`" + ", ".join(f"{name}={value}" for name, value in options.items()) + "`"


def summary(label, setup, errors, seconds):
    scores = np.nan_to_num([setup.score(e) for e in errors], nan=np.inf, posinf=np.inf)
    score, seconds = statistics.median(scores), statistics.median(seconds)
    return {"label": label, "score": score, "worst": max(scores), "seconds": seconds}


def measure(name, setup, entries, num_keys, with_peer):
    """The rows of one set-up, and its misses. Without DAPPER, the published score is the bar."""
    truth, y = simulate(setup)
    runs, missed, smoothers, published = [], [], [], PUBLISHED[name]

    def keep(run):
        print(f"{name}, {run['label']}: {run['score']:.3f}", file=sys.stderr)
        runs.append(run)
        return run

    for entry in entries:
        repeats = num_keys if entry.must_match else 1
        peer = with_peer and entry.peer and run_dapper(setup, truth, y, entry.peer, repeats)
        bar = keep(peer)["score"] if peer else published["filter"]
        ours = keep(run_ours(setup, truth, y, entry, "filter", num_keys))
        if entry.must_match and ours["score"] > TOLERANCE * bar:
            missed.append(f"{name}: {ours['label']} scores {ours['score']:.3f} against {bar:.3f}.")
        if entry.must_match and peer and ours["seconds"] >= peer["seconds"]:
            missed.append(f"{name}: {ours['label']} is no faster than DAPPER.")
        if entry.smooths:
            smoothers.append(keep(run_ours(setup, truth, y, entry, "smoother", num_keys))["score"])
    if smoothers and (best := min(smoothers)) >= (bar := published["linear smoother"]):
        missed.append(f"{name}: our best smoother scores {best:.3f}, not below {bar}.")
    rows = [row(name, run) for run in runs] + [
        {"set-up": name, "method": f"published {method}", "score (worst key)": f"{score:.2f}"}
        for method, score in published.items()
    ]
    return rows, missed


def row(name, run):
    return {
        "set-up": name,
        "method": run["label"],
        "score (worst key)": f"{run['score']:.3f} ({run['worst']:.3f})",
        "seconds": f"{run['seconds']:.2f}",
        "with compilation": f"{run['first']:.1f}" if "first" in run else "",
    }


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=SETUPS, help="the set-ups to run")
    parser.add_argument("--keys", type=int, default=3, help="runs of each method")
    parser.add_argument("--no-peer", action="store_true", help="leave out DAPPER")
    options = common.begin(parser)
    if options.keys < 1:
        parser.error("--keys must be at least 1")
    names = dict.fromkeys(options.only or (["lorenz63"] if options.quick else SETUPS))
    rows, missed = [], []
    for name in names:
        setup, entries, num_keys = SETUPS[name], ENTRIES[name], options.keys
        if options.quick:
            setup = dataclasses.replace(setup, burn_in=2, length=6)
            entries, num_keys = entries[:1], 1
        new_rows, new_misses = measure(name, setup, entries, num_keys, not options.no_peer)
        rows, missed = rows + new_rows, missed + new_misses
    complete = len(names) == len(SETUPS) and any("DAPPER" in row["method"] for row in rows)
    common.print_table(rows, name="chaos", complete=complete)
    return common.conclude(missed)


if __name__ == "__main__":
    sys.exit(main())

"""The default smoother on independent states with two modes each, and on a ring of epidemics."""

import jax
import numpy as np

import xmcjax as xj
from benchmarks import common
from benchmarks.units.models import Kitagawas, Ring
from benchmarks.workloads.case import hide
from benchmarks.workloads.measuring import scores
from xmcjax.tasks.comparing import timed

MAX_ERROR, MAX_GROWTH, MAX_RING_SECONDS = 0.08, 7, 180
NUM_DRAWS, SEEDS = 4000, (11, 12, 13)
# The model, the length of its series, and whether its densities are hidden.
CASES = {
    "8 Kitagawa states": (Kitagawas(8), 100, False),
    "40 Kitagawa states": (Kitagawas(40), 100, False),
    "8, only simulated": (Kitagawas(8), 100, True),
    "40, only simulated": (Kitagawas(40), 100, True),
    "a ring of 12 epidemics": (Ring(), 40, False),
}


def run(quick):
    """Each case has a process of its own, in which the first series includes compilation."""
    cases = {"a ring": (Ring(size=2), 3, False)} if quick else CASES
    found = {name: common.in_new_process(_measure, *case, quick) for name, case in cases.items()}
    rows = [
        {"model": name}
        | {part: f"{max(one[part] for one in each):.3f}" for part in ("error", "spread", "stated")}
        | {"cold seconds": f"{each[0]['seconds']:.0f}", "the draws come from": each[0]["source"]}
        for name, each in found.items()
    ]
    common.print_table(rows, name="units-smoothing")
    if quick:
        return []
    worst = {n: max(max(s["error"], s["spread"]) for s in each) for n, each in found.items()}
    misses = [f"{name}: {score:.3f}." for name, score in worst.items() if score > MAX_ERROR]
    few, many, few_hidden, many_hidden, ring = (each[0]["seconds"] for each in found.values())
    if (growth := max(many / few, many_hidden / few_hidden)) > MAX_GROWTH:
        misses.append(f"Five times the states take {growth:.1f} times as long.")
    return misses + [f"The ring takes {ring:.0f} s."] * (ring > MAX_RING_SECONDS)


def _measure(model, num_steps, is_hidden, quick):
    def one(seed):
        y = np.asarray(xj.simulate(jax.random.key(seed), model, num_steps)[1][0])
        given = jax.random.key(seed + 100), hide(model) if is_hidden else model, y
        options = {"method": xj.FFBS(num_particles=64)} if quick else {}
        paths, seconds = timed(lambda: xj.smooth(*given, num_draws=NUM_DRAWS, **options))
        source = paths.note.removeprefix("They come from ").split(". ")[0].rstrip(".")
        more = {"stated": paths.error or 0.0, "seconds": seconds, "source": source}
        return scores(paths, model.exact(y)) | more

    return [one(seed) for seed in SEEDS[: 1 if quick else None]]

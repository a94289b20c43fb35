"""The default smoother on independent states with two modes each, and on a ring of epidemics."""

import jax
import numpy as np

import xmcjax as xj
from benchmarks import common
from benchmarks.units.models import Kitagawas, Ring
from benchmarks.workloads.case import hide
from benchmarks.workloads.measuring import scores
from xmcjax.tasks.comparing import timed

MAX_ERROR, MAX_GROWTH, MAX_RING_SECONDS, NUM_DRAWS = 0.08, 7, 180, 4000


def cases(quick):
    """Each one's model, series and reference. The forty states see the eight series five times."""

    def simulated(model, num_steps):
        y = np.asarray(xj.simulate(jax.random.key(11), model, num_steps)[1][0])
        return model, y, model.exact(y)

    if quick:
        return {"a ring": simulated(Ring(size=3), 3)}
    _, y, exact = few = simulated(Kitagawas(8), 100)
    many = np.tile(y, 5), exact._replace(mean=np.tile(exact.mean, 5), sd=np.tile(exact.sd, 5))
    return {
        "8 Kitagawa states": few,
        "40 Kitagawa states": (Kitagawas(40), *many),
        "8, only simulated": (hide(Kitagawas(8)), y, exact),
        "40, only simulated": (hide(Kitagawas(40)), *many),
        "a ring of 12 epidemics": simulated(Ring(), 40),
    }


def run(quick):
    """Each case has a process of its own, so its time includes compilation."""
    found = {
        name: common.in_new_process(_measure, *case, quick) for name, case in cases(quick).items()
    }
    rows = [
        {"model": name}
        | {part: f"{one[part]:.3f}" for part in ("error", "spread", "stated")}
        | {"cold seconds": f"{one['seconds']:.0f}", "the draws come from": one["source"]}
        for name, one in found.items()
    ]
    common.print_table(rows, name="units-smoothing")
    if quick:
        return []
    worst = {name: max(one["error"], one["spread"]) for name, one in found.items()}
    misses = [f"{name}: {score:.3f}." for name, score in worst.items() if score > MAX_ERROR]
    few, many, few_hidden, many_hidden, ring = (one["seconds"] for one in found.values())
    if (growth := max(many / few, many_hidden / few_hidden)) > MAX_GROWTH:
        misses.append(f"Five times the states take {growth:.1f} times as long.")
    return misses + [f"The ring takes {ring:.0f} s."] * (ring > MAX_RING_SECONDS)


def _measure(model, y, reference, quick):
    options = {"num_draws": NUM_DRAWS} | ({"method": xj.FFBS(num_particles=64)} if quick else {})
    paths, seconds = timed(lambda: xj.smooth(jax.random.key(111), model, y, **options))
    source = paths.note.removeprefix("They come from ").split(". ")[0].rstrip(".")
    more = {"stated": paths.error or 0.0, "seconds": seconds, "source": source}
    return scores(paths, reference) | more

"""Error against time for XMC, SPDK and FFBS, and the number of series that repays XMC's fit.

    python -m benchmarks.choosing [--quick] [--write]

Each model's `xj.study` runs in a new process. Every method is charged its compilation, and XMC its
one fit for any series too. Each series then costs what it was measured to cost, warm.
"""

import math
import sys
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

import xmcjax as xj
from benchmarks import common

NUM_SERIES, MANY = 27, 1000
DRAWS, PARTICLES = [1000, 4000], (1000, 4000, 16_000)
MAX_ERROR = 0.06  # of XMC on Kitagawa
# The models on which the manual says that the fit is repaid, within `MANY` series.
REPAID = "Nile", "pound/dollar SV", "Bitcoin's stable SV"
MODELS = {
    "Nile": (xj.models.LocalLevel(38.329, 122.877), 100),
    "Kitagawa": (xj.models.Kitagawa(), 100),
    "pound/dollar SV": (xj.models.StochasticVolatility(-0.918, 0.974, 0.170), 100),
    "Bitcoin's stable SV": (common.BITCOIN_MODEL, 200),
}
# A fixed grid saves the search for one on each series.
GRIDS = {"Kitagawa": xj.Grid(num_points=2500, bounds=(-25, 25))}


def study(name, quick):
    """The rows of the methods that apply, with the seconds before the first series and for each."""
    # Few particles are the point here, and the error column shows what they cost.
    warnings.simplefilter("ignore", xj.ReliabilityWarning)
    (model, num_steps), num_series, draws = MODELS[name], NUM_SERIES, DRAWS
    methods = {"XMC": xj.XMC(), "SPDK": xj.SPDK()}
    methods |= {f"FFBS, {n:,} particles": xj.FFBS(num_particles=n) for n in PARTICLES}
    if quick:
        methods = {"XMC": xj.XMC(num_paths=500), "FFBS": xj.FFBS(num_particles=50)}
        num_steps, num_series, draws = 3, 2, [50]
    options = {"num_steps": num_steps, "num_series": num_series, "num_draws": draws}
    options["reference"] = GRIDS[name].smoother if name in GRIDS else None
    result = xj.study(jax.random.key(0), model, methods=methods, **options)
    print(f"{name}\n{result}\n", file=sys.stderr)
    table = result.table.dropna(subset="error")
    return table.assign(
        start=table.fit_seconds + table.compile_seconds, each=table.draw_seconds / num_series
    )


def frontier(rows):
    """The settings that no cheaper one beats, from the cheapest."""
    rows = rows.sort_values("each")
    return rows[rows.error == rows.error.cummin()]


def seconds_at(rows, error):
    """A series' cost at this error: between two settings, or beyond them as error⁻²."""
    rows = frontier(rows)[::-1]
    nearest = np.clip(error, rows.error.min(), rows.error.max())
    logs = np.interp(np.log(nearest), np.log(rows.error), np.log(rows.each))
    return float(np.exp(logs) * (nearest / error) ** 2)


def race(name, table):
    """The row of the XMC setting that FFBS at the same error repays soonest, and how soon."""
    particles, races = table[table.method.str.startswith("FFBS")], []
    for own in table[table.method == "XMC"].itertuples():
        rival, start = seconds_at(particles, own.error), particles.start.min()
        count = (own.start - start) / (rival - own.each) if rival > own.each else math.inf
        races.append((count, own.error, own, rival, start))
    count, _, own, rival, start = min(races, key=lambda one: one[:2])
    row = {
        "model": name,
        "error": f"{own.error:.3f} ± {own.error_se:.3f}",
        "XMC: draws": f"{own.num_draws:,}",
        "XMC: start, s": f"{own.start:.1f}",
        "XMC: a series, ms": f"{1e3 * own.each:.1f}",
        "FFBS: start, s": f"{start:.1f}",
        "FFBS: a series, ms": f"{1e3 * rival:.1f}",
        "series to break even": "never" if math.isinf(count) else f"{max(math.ceil(count), 1):,}",
    }
    if not (spdk := table[table.method == "SPDK"]).empty:
        cheapest = frontier(spdk).iloc[0]
        row["SPDK: ms, error"] = f"{1e3 * cheapest.each:.1f}, {cheapest.error:.3f}"
    return row, count


def plot(tables, path):
    figure, axes = plt.subplots(
        1, len(tables), figsize=(11, 3.4), sharey=True, layout="constrained", squeeze=False
    )
    for ax, (name, table) in zip(axes[0], tables.items(), strict=True):
        for i, method in enumerate(("XMC", "FFBS", "SPDK")):
            rows = frontier(table[table.method.str.startswith(method) & (table.error > 1e-3)])
            ax.plot(rows.start + MANY * rows.each, rows.error, f"C{i}o-", ms=4, label=method)
        ax.set(title=name, yscale="log", xlim=(0, None))
        ax.grid(alpha=0.3, which="both")
    axes[0, 0].yaxis.set_major_formatter("{x:g}")
    axes[0, 0].yaxis.set_minor_formatter(lambda x, _: f"{x:g}" * (f"{x:e}"[0] in "25"))
    axes[0, 0].set_ylabel("error, in exact sds")
    figure.supxlabel(f"seconds for {MANY:,} series, with the fit and compilation", size="medium")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=90)


def misses_of(counts, kitagawa_error):
    """From each model's number of series to break even, and XMC's least error on Kitagawa."""
    late = [name for name in REPAID if not counts[name] <= MANY]
    misses = [f"The fit for {name} is not repaid within {MANY:,} series" for name in late]
    if not kitagawa_error <= MAX_ERROR:
        misses.append(f"XMC's error on Kitagawa is {kitagawa_error:.3f}, not {MAX_ERROR}")
    return misses


def main():
    quick = common.begin(common.parser(__doc__)).quick
    tables = {
        name: common.in_new_process(study, name, quick) for name in [*MODELS][: quick or None]
    }
    plot(tables, common.figure_path("choosing.png"))
    rows, counts = zip(*(race(name, table) for name, table in tables.items()), strict=True)
    common.print_table(rows, name="choosing")
    if quick:
        return 0
    error = tables["Kitagawa"].query("method == 'XMC'").error.min()
    return common.conclude(misses_of(dict(zip(tables, counts, strict=True)), error))


if __name__ == "__main__":
    sys.exit(main())

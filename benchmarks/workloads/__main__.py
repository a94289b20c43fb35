"""The default XMC, from simulations alone, against references that use the true densities.

    python -m benchmarks.workloads [--quick] [--write] [--cases NAME ...] [--keys 3]
                                   [--no-ffbs] [--combine]

A name is that of a case, or `known` for the first five, or `further` for the six held out.
Scores are the median and, in brackets, the worst of the keys. Times are cold: each fit and its
draws run in a fresh process, with compilation. The common volatility needs XMCJAX_DATA.
References are computed on the first run, and kept under XMCJAX_CACHE.
"""

import json
import statistics
import sys
import tempfile

import xmcjax as xj
from benchmarks import common, records
from benchmarks.workloads import measuring, targets
from benchmarks.workloads.case import DataMissingError
from benchmarks.workloads.cases import CASES, trial
from benchmarks.workloads.further import FURTHER

ALL = CASES | FURTHER
GROUPS = {"known": list(CASES), "further": list(FURTHER)}
QUICK_STEPS = 6


def make(name, quick):
    return (ALL | {"trial": trial})[name](QUICK_STEPS) if quick else ALL[name]()


def time_unit(quick):
    """The cold seconds of FFBS on Lorenz-63, which every time is divided by."""
    case = make("trial" if quick else "lorenz63", quick)
    return statistics.median(
        common.in_new_process(measuring.ffbs_seconds, case.model, case.y)
        for _ in range(1 if quick else 3)
    )


def measure(name, case, seeds, method, with_ffbs):
    """A case's runs. One that fails is recorded, so that it does not cost the other cases."""
    reference = case.reference()
    problem = case.model, case.y, reference
    result = {"runs": [], "failures": [], "reference": [reference.error, reference.method]}
    for seed in seeds:
        try:
            with tempfile.TemporaryDirectory() as cache:
                job = measuring.xmc, seed, *problem, method, cache if seed == 0 else None
                run = common.in_new_process(*job)
                if seed == 0 and not records.is_quick():
                    result["cached"] = common.in_new_process(*job)["seconds"]
        except Exception as failure:
            if records.is_quick():
                raise
            result["failures"].append(f"key {seed}, {type(failure).__name__}: {failure}")
            print(f"{name}, {result['failures'][-1]}", file=sys.stderr)
            continue
        result["runs"].append(run)
        line = (
            f"{name}, key {seed}: error {run['error']:.3f} and spread {run['spread']:.3f} "
            f"in {run['seconds']:.0f} s"
        )
        print(line, *run["warnings"], sep="\n  ", file=sys.stderr)
    if with_ffbs:
        result["ffbs"] = common.in_new_process(measuring.ffbs_errors, seeds, *problem)
    return result


def row(name, result):
    runs = result["runs"]

    def cell(score):
        return _median_and_worst([run[score] for run in runs if run[score] is not None])

    cells = {"case": name, "error": "failed"}
    if runs:
        ratio = targets.time_ratio(result)
        cells |= {
            "error": cell("error")
            + f", {len(result['failures'])} failed" * any(result["failures"]),
            "spread": cell("spread"),
            "`report.error`": cell("estimate"),
            "source": " or ".join(dict.fromkeys(_kind(run["source"]) for run in runs)),
            "warned": f"{sum(bool(run['warnings']) for run in runs)} of {len(runs)}",
            "cold s": f"{statistics.median(run['seconds'] for run in runs):.0f}",
            "cached s": f"{result['cached']:.0f}" if "cached" in result else "",
            "× FFBS on Lorenz-63": "" if ratio is None else f"{ratio:.1f}",
            "peak GB": f"{max(run['gigabytes'] for run in runs):.1f}",
        }
    return cells | {
        "FFBS's error, given densities": _median_and_worst(result.get("ffbs")),
        "reference's error": f"{result['reference'][0]:.3f}",
    }


def _kind(source):
    kind = next((word for word in ("ancestry", "particles", "chains") if word in source), source)
    return kind + " (kept)" * ("Its draws are those paths" in source)


def _median_and_worst(values):
    return f"{statistics.median(values):.3f} ({max(values):.3f})" if values else "none"


def record(name):
    return records.folder() / f"workloads-{name}.json"


def main():
    parser = common.parser(__doc__)
    choices = [*GROUPS, *ALL]
    parser.add_argument("--cases", nargs="*", choices=choices, metavar="NAME", help=str(choices))
    parser.add_argument("--keys", type=int, default=3, help="fits of each case")
    parser.add_argument("--no-ffbs", action="store_true", help="leave out FFBS and the time ratios")
    parser.add_argument(
        "--combine", action="store_true", help="also show the latest record of every other case"
    )
    options = common.begin(parser)
    if options.keys < 1:
        parser.error("--keys must be at least 1")
    quick, asked = options.quick, options.cases
    if asked is None:
        asked = ["trial"] if quick else ALL
    names = dict.fromkeys(name for word in asked for name in GROUPS.get(word, [word]))
    seeds = range(1 if quick else options.keys)
    cheap = xj.XMC(num_paths=2000, estimator=xj.estimators.Linear(), measure_error=False)
    method = cheap if quick else xj.XMC()

    results, unit, with_ffbs = {}, None, not options.no_ffbs
    if names and with_ffbs:
        unit = time_unit(quick)
        print(f"A cold FFBS on Lorenz-63 takes {unit:.1f} s.\n", flush=True)
    for name in names:
        try:
            case = make(name, quick)
        except DataMissingError as missing:
            print(f"The case {name} is left out: {missing}.\n")
            continue
        results[name] = measure(name, case, seeds, method, with_ffbs) | {"unit": unit}
        record(name).write_text(json.dumps(results[name]), "utf-8")
        if len(names) > 1:  # the whole table may be long in coming
            common.print_table([row(name, results[name])])
    if options.combine:
        kept = (name for name in ALL if record(name).exists())
        results = {name: json.loads(record(name).read_text("utf-8")) for name in kept}
    if not results:
        print("No case was measured.")
        return 0
    rows = [row(name, result) for name, result in results.items()]
    complete = len(rows) == len(ALL) and all("ffbs" in result for result in results.values())
    common.print_table(rows, name="workloads", complete=complete)
    return common.conclude(targets.misses(results))


if __name__ == "__main__":
    sys.exit(main())

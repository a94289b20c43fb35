"""`xj.smooth` with no method, beside `xj.XMC()`, on the eleven workloads with their densities.

    python -m benchmarks.defaults [--quick] [--write] [--cases NAME ...] [--seed 0]

The two take turns, and each call has a fresh process, with no compilation cache. The common
volatility needs XMCJAX_DATA.
"""

import sys

import xmcjax as xj
from benchmarks import common
from benchmarks.workloads import measuring, targets
from benchmarks.workloads.__main__ import ALL, make
from benchmarks.workloads.case import DataMissingError


def row(name, chosen, xmc):
    return {
        "case": name,
        "method": chosen["method"],
        "error": f"{chosen['error']:.3f}",
        "spread": f"{chosen['spread']:.3f}",
        "`paths.error`": "none" if chosen["estimate"] is None else f"{chosen['estimate']:.3f}",
        "cold s": f"{chosen['seconds']:.0f}",
        "XMC's error": f"{xmc['error']:.3f}",
        "XMC's spread": f"{xmc['spread']:.3f}",
        "XMC's cold s": f"{xmc['seconds']:.0f}",
    }


def misses_of(name, chosen, xmc):
    """The default must reach the accuracy that is asked of XMC, in no more time."""
    limit = targets.ACCURACY.get(name, targets.HELD_OUT_ACCURACY)
    found = [
        f"{name}: the {score} is {chosen[score]:.3f}, above {limit}."
        for score in ("error", "spread")
        if chosen[score] > limit
    ]
    if chosen["seconds"] > xmc["seconds"]:
        found.append(f"{name}: {chosen['seconds']:.1f} s, against XMC's {xmc['seconds']:.1f}.")
    return found


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=ALL, metavar="NAME", help=", ".join(ALL))
    parser.add_argument("--seed", type=int, default=0, help="of the key")
    options, rows, misses = common.begin(parser), [], []
    cheap = xj.XMC(num_paths=2000, estimator=xj.estimators.Linear(), measure_error=False)
    for name in options.cases or (["trial"] if options.quick else ALL):
        try:
            case = make(name, options.quick)
        except DataMissingError as missing:
            misses.append(f"The case {name} is left out: {missing}.")
            continue
        problem = options.seed, case.model, case.y, case.reference()
        chosen, xmc = (
            common.in_new_process(measuring.smooth, *problem, method)
            for method in (None, cheap if options.quick else xj.XMC())
        )
        rows.append(row(name, chosen, xmc))
        misses += misses_of(name, chosen, xmc)
        print(*rows[-1].values(), file=sys.stderr)
    common.print_table(rows, name="defaults", complete=len(rows) == len(ALL))
    return common.conclude(misses)


if __name__ == "__main__":
    sys.exit(main())

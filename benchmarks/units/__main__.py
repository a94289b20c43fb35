"""Models of many units: blocks, panels and large fields.

    python -m benchmarks.units [--quick] [--write] [--only PART ...]

The towns need XMCJAX_DATA. "travel" and "recovery" each take most of an hour.
"""

import sys

from benchmarks import common
from benchmarks.units import fields, panel, smoothing, towns

PARTS = {
    "smoothing": smoothing.run,
    "towns": towns.likelihood,
    "travel": towns.travel,
    "recovery": towns.recovery,
    "panel": panel.hierarchical,
    "chaotic": fields.chaotic,
    "large": fields.large,
}
QUICK_PARTS = "smoothing", "travel", "panel", "large"


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, metavar="PART", help=", ".join(PARTS))
    options = common.begin(parser)
    names = options.only or (QUICK_PARTS if options.quick else PARTS)
    return common.conclude([m for name in names for m in PARTS[name](options.quick)])


if __name__ == "__main__":
    sys.exit(main())

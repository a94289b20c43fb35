"""The XMC predictors beside the figures of Moussa, Blasques and Koopman (2025).

    python -m benchmarks.filtering [--quick] [--write] [--only PART ...]

Fitting times include compilation. The FTSE and Bitcoin parts need XMCJAX_DATA.
"""

import sys

from benchmarks import common
from benchmarks.filtering import kitagawa, series, wide

PARTS = {
    "filter": kitagawa.filtering,
    "race": kitagawa.race,
    "smoother": kitagawa.smoothing,
    "linear": wide.linear,
    "volatility": wide.volatility,
    "nile": series.nile,
    "forest": series.forest,
    "ftse": series.ftse,
}


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, metavar="PART", help=", ".join(PARTS))
    options = common.begin(parser, "lightgbm", "scikit-learn")
    return common.conclude(
        [m for name in options.only or PARTS for m in PARTS[name](options.quick)]
    )


if __name__ == "__main__":
    sys.exit(main())

"""The commands and their options."""

import argparse
import re
from typing import Any, NoReturn

from xmcjax.methods import listing

# Each name of --method, and its class in the package.
METHODS = {
    re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name.removesuffix("Inference")).lower(): name
    for name in listing.METHODS
    if isinstance(name, str)
}
_ONLY_ESTIMATE = ("em", "if2", "indirect")
_NO_GRADIENT = ("rao-blackwell", "ffbs", "hmc", "ensemble", "xmc")
_NO_FILTER = (*_ONLY_ESTIMATE, "spdk", "twisted", "hmc")
# The options that go to `xj.read_series` under the same name.
READING: dict[str, dict[str, Any]] = {
    "date_column": {"metavar": "NAME", "help": "the column of dates"},
    "date_order": {"choices": ("dmy", "mdy", "ymd"), "help": "in a date such as 01/02/2024"},
    "date_format": {"metavar": "FORMAT", "help": "such as %%b-%%y; or excel for a count of days"},
    "duplicates": {"choices": ("first", "last", "mean"), "help": "of rows with the same date"},
    "decimal": {"metavar": "MARK", "help": "a point or a comma"},
    "missing": {"metavar": "TEXT", "action": "append", "default": [], "help": "marks a gap too"},
    "separator": {"metavar": "CHARACTER", "help": "of the cells; or the word tab"},
    "encoding": {"metavar": "NAME", "help": "such as cp1251"},
    "sheet": {"metavar": "NAME", "help": "of a workbook"},
}
_EXAMPLE = """example:
  xmcjax smooth BTC-USD.csv --column Close --log-returns --model stochastic-volatility \\
      --param mu=2.8 phi=0.95 sigma=0.2 --out bands.csv --plot bands.png"""


class UsageError(Exception):
    """The arguments do not parse."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{self.prog}: {message}. See {self.prog} --help.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="xmcjax",
        description="Smoothing for any state space model that can be simulated.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, about: str, usage: str | None = None) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        sub.usage = usage and f"%(prog)s {usage} [options]"
        sub.add_argument("--traceback", action="store_true", help="show where an error arose")
        return sub

    usage = "FILE --model NAME --param NAME=VALUE ..."
    smooth = command("smooth", "bands for the hidden state, given the whole series", usage)
    _add_series(smooth)
    group = _add_model(smooth, _ONLY_ESTIMATE)
    _add(group, "--draws", "N", "paths to draw (%(default)s)", type=_count, default=10_000)
    group.add_argument("--reweight", action="store_true", help="weight the paths by the model")
    _add_bands(smooth)
    _add_fits(smooth)

    filter_ = command("filter", "bands for the hidden state, given the series so far", usage)
    _add_series(filter_)
    _add_model(filter_, _NO_FILTER)
    _add_bands(filter_)
    group = filter_.add_argument_group("going on from an earlier run")
    _add(group, "--save-state", "FILE", "keep the filter")
    _add(group, "--resume", "FILE", "a kept filter; only the new or revised rows are run")
    _add_fits(filter_)

    forecast = command("forecast", "bands for the steps after the series", f"{usage} --horizon N")
    _add_series(forecast)
    group = _add_model(forecast, _ONLY_ESTIMATE)
    _add(group, "--draws", "N", "paths to draw (%(default)s)", type=_count, default=10_000)
    group = forecast.add_argument_group("forecast")
    _add(group, "--horizon", "N", "how many steps ahead", type=_steps, required=True)
    _add(group, "--input", "NAME=VALUE", "a field's future values, as 1 or [1,0,0]", **_many())
    group.add_argument("--states", action="store_true", help="the hidden state, not the series")
    _add_bands(forecast)

    estimate = command("estimate", "estimate a model's parameters", f"{usage} --free NAME ...")
    _add_series(estimate)
    group = _add_model(estimate, _NO_GRADIENT)
    _add(group, "--free", "NAME", "the parameters to estimate", required=True, **_many())
    _add(group, "--max-iterations", "N", "of the search", type=_count)
    group = estimate.add_argument_group("output")
    _add(
        group, "--out", "FILE", "the estimates as .csv, .tsv or .json, in place of standard output"
    )
    _add(group, "--save-params", "FILE", "all parameters as JSON, for --load-params")

    models = command("models", "list the ready-made models, or describe one")
    models.add_argument("model", nargs="?", metavar="NAME", help="a model, or FILE.py:NAME")

    demo = command("demo", "smooth a chaotic simulator and the Nile's flow, and plot both")
    _add(demo, "--plot", "FILE", "(%(default)s)", default="xmcjax-demo.png")
    _add(demo, "--seed", "N", "of the random key (%(default)s)", type=_seed, default=0)
    return parser


def _add(group: Any, flag: str, metavar: str, about: str, **options: Any) -> None:
    group.add_argument(flag, metavar=metavar, help=about, **options)


def _many() -> dict[str, Any]:
    return {"nargs": "+", "action": "extend", "default": []}


def _add_series(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("series")
    _add(group, "file", "FILE", "a CSV or TSV file")
    _add(group, "--column", "NAME", "its column; repeat it for several series", action="append")
    group.add_argument("--log-returns", action="store_true", help="take 100 x the log difference")
    group.add_argument("--drop-missing", action="store_true", help="leave out rows with no value")
    _add(group, "--start", "DATE", "the first date, such as 2021-07-08, 2021-07 or 2021")
    _add(group, "--end", "DATE", "the last date")
    group = parser.add_argument_group("reading (needed only where a message asks)")
    for name, options in READING.items():
        group.add_argument(f"--{name.replace('_', '-')}", **options)
    no_dates: dict[str, Any] = {"action": "store_const", "const": False, "dest": "date_column"}
    group.add_argument("--no-dates", help="number the rows as they come", **no_dates)


def _add_model(parser: argparse.ArgumentParser, unfit_methods: tuple) -> Any:
    group = parser.add_argument_group("model")
    _add(group, "--model", "NAME", "one of `xmcjax models`, or FILE.py:NAME")
    _add(group, "--param", "NAME=VALUE", "its parameters; a matrix is [[1,0],[0,1]]", **_many())
    _add(group, "--load-params", "FILE", "parameters from JSON; --param overrides them")
    group = parser.add_argument_group("method")
    choices = [name for name in METHODS if name not in unfit_methods]
    about = "(the cheapest one that is accurate for the model)"
    group.add_argument("--method", choices=choices, type=_method, help=about)
    _add(group, "--option", "NAME=VALUE", "the method's options, as in Python", **_many())
    _add(group, "--seed", "N", "of the random key (%(default)s)", type=_seed, default=0)
    group.add_argument("--float64", action="store_true", help="compute in double precision")
    group.add_argument("--quiet", action="store_true", help="report only warnings and errors")
    return group


def _add_bands(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    _add(group, "--out", "FILE", "the table as .csv, .tsv or .json, in place of standard output")
    _add(group, "--plot", "FILE", "a figure, as .png, .pdf or .svg")
    _add(group, "--quantiles", "Q", "their levels (0.1 0.5 0.9)", nargs="+", type=_level)


def _add_fits(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reusing an XMC fit")
    _add(group, "--save-fit", "FILE", "keep the fit")
    _add(group, "--load-fit", "FILE", "use a kept fit; --model is then optional")
    if parser.prog.endswith("smooth"):
        about = "fit for any series of this length, less accurately"
        group.add_argument("--any-series", action="store_true", help=about)


def _number(text: str, kind: type, low: float, high: float, wanted: str) -> Any:
    try:
        if low < (value := kind(text)) < high:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")


def _method(text: str) -> str:
    """The particle filter is the forward pass of FFBS."""
    return "ffbs" if text.lower() == "particle" else text.lower()


def _count(text: str) -> int:
    return _number(text, int, 1, 2**31, "a whole number above 1")


def _steps(text: str) -> int:
    return _number(text, int, 0, 2**31, "a whole number above 0")


def _seed(text: str) -> int:
    return _number(text, int, -1, 2**32, f"a whole number from 0 to {2**32 - 1}")


def _level(text: str) -> float:
    return _number(text, float, 0, 1, "a level between 0 and 1, such as 0.9")

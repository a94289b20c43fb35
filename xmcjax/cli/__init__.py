"""The command line. JAX is imported only when a command runs, so that --help answers at once."""

import argparse
import sys
import warnings
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    parser = argparse.ArgumentParser(
        prog="xmcjax", description="Smoothing for any state space model that can be simulated."
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    about = "smooth the Nile flow and the volatility of oil returns, and plot both"
    demo = commands.add_parser("demo", help=about, description=about)
    demo.add_argument("--plot", default="xmcjax-demo.png", metavar="FILE", help="(%(default)s)")
    demo.add_argument("--seed", type=int, default=0, help="of the random key (%(default)s)")
    options = parser.parse_args(arguments)
    try:
        from xmcjax.cli.demo import run

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)  # type: ignore[assignment]
            run(options.plot, options.seed)
    except (OSError, ValueError) as error:
        print(f"xmcjax: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0

"""The command line. JAX is imported only when a command runs, so that --help answers at once."""

import contextlib
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

import platformdirs

from xmcjax.cli.messages import describe, in_shell_terms, say
from xmcjax.cli.parser import UsageError, build_parser

_MAX_CACHE_BYTES = 10**9


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    try:
        options = build_parser().parse_args(arguments)
    except UsageError as error:
        say(str(error))
        return 2
    _keep_compiled_programs()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a legacy code page lacks the Greek letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            # An overflow in the package's own NumPy code ends in an error that explains it.
            warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"xmcjax\.")
            warnings.showwarning = lambda text, *_: say(f"warning: {in_shell_terms(str(text))}")  # type: ignore[assignment]
            importlib.import_module(f"xmcjax.cli.{options.command}").run(options)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if options.traceback:
            raise
        say(f"xmcjax: {describe(error, getattr(options, 'model', None))}")
        return 1
    return 0


def _keep_compiled_programs() -> None:
    """Turn on JAX's disk cache, which it reads on import, unless the user has set it up."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or "jax" in sys.modules:
        return
    folder = platformdirs.user_cache_path("xmcjax")
    with contextlib.suppress(OSError):  # the command also runs with no place to write
        folder.mkdir(0o700, parents=True, exist_ok=True)  # its files are run as code
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MAX_CACHE_BYTES))

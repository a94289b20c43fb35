"""The library's errors and warnings as one line each, in the command line's terms."""

import re
import sys
import traceback
from pathlib import Path

from xmcjax.cli.parser import METHODS, READING

_METHOD_NAMES = {cls: name for name, cls in METHODS.items()}
_READING = re.compile(rf"\b(column|{'|'.join(READING)})=(False)?")


def say(text: str) -> None:
    """Write to standard error, which leaves standard output to the table."""
    print(text, file=sys.stderr, flush=True)


def in_shell_terms(text: str) -> str:
    """Respell the Python options that a message names, where the command line has them."""

    def method(match: re.Match[str]) -> str:
        return f"--method {_METHOD_NAMES[match[1]]}" if match[1] in _METHOD_NAMES else match[0]

    def flag(match: re.Match[str]) -> str:
        if match[2]:
            return "--no-dates"
        # The equals sign keeps a value such as -999 from being taken for an option.
        return f"--{match[1].replace('_', '-')}" + "=" * text.startswith('"', match.end())

    text = _READING.sub(flag, text)
    text = re.sub(r"\bxj\.(\w+)(\(\))?(?![\w(])", method, text)
    text = re.sub(r"Raise max_iterations(?! from)", "Raise --max-iterations", text)
    text = re.sub(r"enable float64(: jax.config.update\(.*?\))?", "pass --float64", text)
    text = text.replace(", or use jax.vmap for a batch of series", "")
    text = text.replace("pass y.to_numpy()", "pass --no-dates")
    text = text.replace("set diffuse=True", "pass --param diffuse=true")
    text = text.replace("with y=y, or", "without --load-fit, or")
    text = text.replace("num_steps= in place of y=", "--any-series")
    text = text.replace("with missing_rate=", "with --option missing_rate=0.1")
    text = re.sub(r"inputs=\{(.*?)\}", _inputs, text)
    text = re.sub(r"inputs\['(\w+)'\]", r"--input \1", text)
    return " ".join(text.split())


def _inputs(match: re.Match[str]) -> str:
    return "--input " + " ".join(f"{name}=..." for name in re.findall(r"'(\w+)'", match[1]))


def describe(error: Exception, model: str | None) -> str:
    """One line for an error, with its place if it arose in the user's model file."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    first, _, rest = str(error).strip().partition("\n")
    text = in_shell_terms(first)
    own = Path(model.rpartition(":")[0]).resolve() if model and ":" in model else None
    frames = [f for f in traceback.extract_tb(error.__traceback__) if Path(f.filename) == own]
    if own and frames:
        return f"{own.name}, line {frames[-1].lineno}: {type(error).__name__}: {text}"
    explained = OSError | ValueError | TypeError | SyntaxError | ImportError | MemoryError
    if isinstance(error, explained) and text and not rest:
        return text
    return f"{type(error).__name__}: {text} (--traceback shows where)"

"""Where measured tables go: always to benchmarks/results, and with `--write` into docs/."""

import os
import re
import shlex
import sys
from pathlib import Path

from xmcjax.runtime.atomic import replacing

ROOT = Path(__file__).parents[1]
DOCS, RESULTS = ROOT / "docs", ROOT / "benchmarks" / "results"
MISSED = 3  # the exit status of a benchmark that ran to its end, but missed a target


def is_quick():
    # argparse accepts any unambiguous start of an option.
    return any(len(word) > 2 and "--quick".startswith(word) for word in sys.argv[1:])


def is_writing():
    """Whether this run updates the docs. A quick one never does."""
    return not is_quick() and (os.environ.get("XMCJAX_WRITE") == "1" or "--write" in sys.argv[1:])


def command():
    """The command that repeats this run."""
    spec = getattr(sys.modules["__main__"], "__spec__", None)
    module = spec.name.removesuffix(".__main__") if spec else f"benchmarks.{Path(sys.argv[0]).stem}"
    return shlex.join(["python", "-m", module, *(w for w in sys.argv[1:] if w != "--write")])


def folder():
    """The folder of this run's records. Quick runs have their own, and so overwrite no result."""
    path = RESULTS / "quick" if is_quick() else RESULTS
    path.mkdir(parents=True, exist_ok=True)
    return path


def keep(name, block):
    (folder() / f"{name}.md").write_text(block + "\n", "utf-8")


def find_block(name):
    """The page that shows a table, and the match of what lies between the table's markers."""
    # No other marker may lie inside, or a lost end marker would take the prose that follows.
    opening = f"<!-- table: {name} -->"
    pattern = re.compile(re.escape(opening) + r"\n((?:(?!<!-- table:).)*?)<!-- end -->", re.S)
    pages = sorted(DOCS.rglob("*.md"))
    found = [(page, match) for page in pages for match in pattern.finditer(page.read_text("utf-8"))]
    if len(found) != 1:
        raise LookupError(
            f"docs/ has {len(found)} blocks from `{opening}` to `<!-- end -->`, and needs one. "
            f"The measured table is kept in benchmarks/results/{name}.md."
        )
    return found[0]


def publish(name, block):
    """Replace a table's block, and return the page's name."""
    page, match = find_block(name)
    before, after = match.string[: match.start(1)], match.string[match.end(1) :]
    with replacing(page) as file:
        file.write(f"{before}\n{block}\n\n{after}".encode())
    return f"docs/{page.relative_to(DOCS).as_posix()}"

"""Run the stories, and put what each block prints and plots under it: python docs/stories.py [PAGE]

A block's results replace what stands between `<!-- output: NAME -->` and `<!-- end -->` after it.
A story that reads data which are not shipped runs in the folder that XMCJAX_DATA names.
"""

import contextlib
import io
import os
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(
    r"(^```python\n(.*?)^```\n)(?:\n<!-- output: (\S+) -->\n.*?<!-- end -->)?", re.S | re.M
)


def unshipped_files(code: str) -> list[str]:
    """Those of the files in the manual's table of data that this code reads."""
    listed = re.findall(r"`(\S+\.csv)`", (DOCS / "reference" / "data.md").read_text("utf-8"))
    return [name for name in listed if f'"{name}"' in code]


def with_outputs(text: str, figures: Path) -> str:
    """The page, after its blocks have run in order."""
    variables = {"__name__": "__main__"}

    def run(match: re.Match) -> str:
        block, code, name = match.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, variables)
        shown = [f"```text\n{printed.getvalue().rstrip()}\n```"] * bool(printed.getvalue())
        if name and plt.get_fignums():
            plt.savefig(figures / f"{name}.png", dpi=90, bbox_inches="tight")
            shown.append(f"![{name.replace('-', ' ')}](../figures/{name}.png)")
        plt.close("all")
        parts = [f"{block}\n<!-- output: {name} -->", *shown, "<!-- end -->"]
        return "\n\n".join(parts) if name else block

    return BLOCK.sub(run, text)


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or sorted(DOCS.glob("start/*.md"))):
        if "<!-- output:" not in (text := page.read_text("utf-8")):
            continue
        files = unshipped_files(text)
        folder = Path(os.environ.get("XMCJAX_DATA", "data") if files else ".")
        if not all((folder / name).is_file() for name in files):
            print(f"Skipped {page}: XMCJAX_DATA does not name a folder with {', '.join(files)}.")
            continue
        with contextlib.chdir(folder):
            text = with_outputs(text, DOCS / "figures")
        page.write_text(text, "utf-8")
        print("Ran", page, flush=True)

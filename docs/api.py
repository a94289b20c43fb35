"""A hook of MkDocs that makes the API's pages: one for each section of reference/index.md.

The public names and members are those that tests/test_public_names.py pins.
"""

import inspect
import json
import logging
import re
import runpy
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

DOCS, INDEX = Path(__file__).parent, "reference/index.md"
PUBLIC = runpy.run_path(str(DOCS.parent / "tests" / "test_public_names.py"))
EXPORTS = dict(PUBLIC["exports"]())
_FIRST_CELL = re.compile(r"^\| `.*? \|", re.M)
_NAME = re.compile(r"`([\w.]+)[^`]*`")
_MISREAD = re.compile(r">\w+,</\w+></code></b>|.{0,40}`.{0,40}")


def on_files(files: Files, config: Any) -> Files:
    pages = {"Results": [entry(name, cls) for name, cls in PUBLIC["results"]()]}
    for title, names in sections():
        pages[title] = [entry(f"xj.{name}", EXPORTS[name]) for name in names]
    for title, entries in pages.items():
        content = "\n".join([f"# {title}\n", *entries])
        files.append(File.generated(config, f"reference/{page_of(title)}", content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Link each name in the index to its entry."""
    if page.file.src_uri != INDEX:
        return markdown
    pages = {name: page_of(title) for title, names in sections() for name in names}

    def link(name: re.Match) -> str:
        return f"[{name[0]}]({pages[name[1]]}#xj{name[1].replace('.', '').lower()})"

    linked = _FIRST_CELL.sub(lambda cell: _NAME.sub(link, cell[0]), markdown)
    return f"{linked}\nThe objects that these calls return are under [Results](api/results.md).\n"


def on_page_content(html: str, page: Any, **_: Any) -> None:
    """Fail the build where part of a docstring was taken for a type."""
    if "/api/" in page.file.src_uri and (found := _MISREAD.search(html)):
        logging.getLogger("mkdocs").warning("A docstring was misread, at %s", found[0])


def sections() -> Iterator[tuple[str, list[str]]]:
    parts = re.split(r"^## (.*)", (DOCS / INDEX).read_text("utf-8"), flags=re.M)
    for title, table in zip(parts[1::2], parts[2::2], strict=True):
        yield title, _NAME.findall("".join(_FIRST_CELL.findall(table)))


def page_of(title: str) -> str:
    return f"api/{title.lower().replace(' ', '-')}.md"


def is_described(member: Any) -> bool:
    return (inspect.isroutine(member) or isinstance(member, property)) and bool(member.__doc__)


def entry(name: str, value: Any) -> str:
    if name == "xj.METHODS":  # a list does not know where it is defined
        return f"## {name}\n\n::: xmcjax.methods.listing.METHODS\n"
    lines = PUBLIC["members"]("", value) if inspect.isclass(value) else ()
    members = [m for line in lines if (m := line[1:].split("(")[0]) not in PUBLIC["PROTOCOLS"]]
    shown = [m for m in members if is_described(getattr(value, m, None))]
    fields = ", ".join(f"`{m}`" for m in members if m not in shown)
    if name.endswith(("Model", ".Method")):  # the base classes say what a subclass writes
        shown += [m for m in PUBLIC["PROTOCOLS"] if is_described(vars(value).get(m))]
    call = f"Fields: {fields}.\n\n" * bool(fields)
    if name.startswith("xj.") and (signature := PUBLIC["call_of"](name[3:], value)):
        call = f"```py\n{textwrap.fill(name + signature, 90, subsequent_indent='    ')}\n```\n\n"
    options = json.dumps(dict.fromkeys(("members", "inherited_members"), shown or False))
    return (
        f"## {name}\n\n{call}::: {value.__module__}.{value.__qualname__}\n    options: {options}\n"
    )

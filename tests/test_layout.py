"""The rules of docs/reference/architecture.md, read off the source."""

import ast
import collections
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = {
    path.relative_to(ROOT).with_suffix("").parts: path.read_text("utf-8")
    for path in (ROOT / "xmcjax").rglob("*.py")
}


def imports(sources):
    """Pairs of modules, as tuples of names. Those inside functions count too."""
    for module, text in sources.items():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{module} has a relative import"
                start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = (tuple(f"{start}{alias.name}".split(".")) for alias in node.names)
                yield from ((module, name) for name in names if name[0] == "xmcjax")


def neighbours(sources):
    """What each module or folder imports of those that stand beside it."""
    graph = collections.defaultdict(set)
    for module, name in imports(sources):
        parted = next((i for i, (a, b) in enumerate(zip(module, name, strict=False)) if a != b), 0)
        if parted:
            graph[module[: parted + 1]].add(name[: parted + 1])
    return graph


def test_no_imports_form_a_cycle_among_modules_or_folders():
    graphlib.TopologicalSorter(neighbours(SOURCES)).prepare()


def test_a_cycle_through_a_function_and_a_folder_would_be_found():
    late = "def f():\n    from xmcjax.xmc.sampling import sampler"
    with pytest.raises(graphlib.CycleError):
        graph = neighbours(SOURCES | {("xmcjax", "xmc", "features", "new"): late})
        graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("folder", ["xmcjax", "xmcjax/methods", "xmcjax/xmc"])
def test_imports_point_only_up_the_manuals_tables(folder):
    page, path = (
        (ROOT / "docs" / "reference" / "architecture.md").read_text("utf-8"),
        tuple(folder.split("/")),
    )
    table = page.split(f"| part of `{folder}` |")[1].split("\n\n")[0]
    rows = [re.findall(r"`(\w+)", row.split("|")[1]) for row in table.splitlines()[2:]]
    rank = {(*path, name): i for i, names in enumerate(rows) for name in names}
    for importer, imported in neighbours(SOURCES).items():
        if importer[:-1] == path:
            assert all(rank[name] <= rank[importer] for name in imported), importer


def test_no_folder_has_more_than_twenty_modules():
    counts = collections.Counter(module[:-1] for module in SOURCES if module[-1] != "__init__")
    assert {folder: count for folder, count in counts.items() if count > 20} == {}


def test_each_class_name_has_one_meaning():
    classes = (n for text in SOURCES.values() for n in ast.parse(text).body)
    counts = collections.Counter(n.name.lstrip("_") for n in classes if isinstance(n, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_every_module_says_what_it_is_for():
    assert [name for name, text in SOURCES.items() if not ast.get_docstring(ast.parse(text))] == []


def test_only_core_calls_the_laws_of_a_model():
    call = re.compile(r"model\.(?:initial|transition|observation)\(")
    callers = {module[1] for module, text in SOURCES.items() if call.search(text)}
    assert call.search("law = model.transition(x, t)") and callers <= {"core", "models"}


def test_no_caller_asks_an_estimators_class():
    question = re.compile(r"isinstance\(.*\b(Linear|MDN|Neural|Recurrent|Forest|Boosting|Scikit)")
    assert [name for name, text in SOURCES.items() if "xmc" in name and question.search(text)] == []


def test_the_files_that_the_manual_names_exist():
    page = (ROOT / "docs" / "reference" / "architecture.md").read_text("utf-8")
    names, folders = (
        re.findall(r"`([\w/]+\.py)`", page),
        (ROOT, ROOT / "xmcjax", ROOT / "xmcjax/xmc"),
    )
    assert names and [n for n in names if not any((f / n).exists() for f in folders)] == []

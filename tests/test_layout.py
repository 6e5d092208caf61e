"""What keeps the code easy to work in, beyond the order of the wings, which import-linter holds."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter

import grimp

from fodsl.base.resources import PACKAGE

SOURCES = [path.read_text("utf-8") for path in PACKAGE.rglob("*.py")]


def test_no_files_import_each_other_in_a_circle():
    graph = grimp.build_graph("fodsl", cache_dir=None)  # lazy and type-only imports count
    TopologicalSorter({name: graph.find_modules_directly_imported_by(name) for name in graph.modules}).prepare()


def test_each_public_class_has_a_name_of_its_own():
    classes = (node for text in SOURCES for node in ast.parse(text).body if isinstance(node, ast.ClassDef))
    counts = Counter(node.name for node in classes if not node.name.startswith("_"))
    assert [name for name, count in counts.items() if count > 1] == []


def test_types_are_named():
    text = "".join(SOURCES)
    assert len(re.findall(r"\bAny\b", text)) <= 10 * text.count("\n") / 1000

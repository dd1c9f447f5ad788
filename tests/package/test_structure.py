"""The package's modules depend on one another in one direction."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import sagopt

ROOT = Path(sagopt.__file__).parent
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports(path):
    """Those inside functions count too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in inner)


def test_no_import_cycles():
    graph = {name: set(imports(path)) & set(FILES) - {name} for name, path in FILES.items()}
    order = list(TopologicalSorter(graph).static_order())  # it raises on a cycle
    assert order.index("sagopt._solvers.prox_newton") < order.index("sagopt._run.policy")

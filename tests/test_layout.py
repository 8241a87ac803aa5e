"""The package's parts, from the top down. A part imports only from those below it."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import sb3_ev

PACKAGE = Path(sb3_ev.__file__).parent
PARTS = ["cli", "saved", "study", "zoo", "algorithms", "export", "evaluation", "variance"]
PARTS += ["optim", "baseline", "rollout", "gradients", "migrations", "policies"]


def depth(module):
    """support/ and the package's own names lie below them all."""
    part = module.split(".")[1]
    return PARTS.index(part) if part in PARTS else len(PARTS)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("sb3_ev"):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_never_go_up():
    paths = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or not path.name.startswith("__")]
    pairs = [
        (".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts), imported)
        for path in paths
        for imported in imports(path)
    ]
    assert len(pairs) > len(paths)
    assert [(module, imported) for module, imported in pairs if depth(imported) < depth(module)] == []


def test_no_modules_import_each_other_in_a_circle():
    paths = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)} & paths.keys()
        for module, path in paths.items()
    }
    assert any(graph.values())
    TopologicalSorter(graph).prepare()

"""The parts of study/ and zoo/, from the top down. A part imports only from those below it."""

import ast
from pathlib import Path

import pytest

import sb3_ev

PARTS = {
    "study": ["__init__", "compare", "planning", "running", "report", "stats", "storage", "methods"],
    "zoo": ["commands", "__init__", "manager", "search", "patches", "config"],
}


@pytest.mark.parametrize("package", PARTS)
def test_imports_never_go_up(package):
    root, parts = Path(sb3_ev.__file__).parent / package, PARTS[package]
    pairs = {
        (path.relative_to(root).with_suffix("").parts[0], f"{node.module}.{alias.name}".split(".")[2])
        for path in root.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith(f"sb3_ev.{package}")
        for alias in node.names
    }
    assert len(pairs) > len(parts)
    assert [pair for pair in pairs if parts.index(pair[0]) > parts.index(pair[1])] == []

"""Settings that are written as Python: expressions, and the dotted names of classes and functions."""

import ast
import importlib
import math
import pkgutil
import re
from contextlib import suppress

import yaml

from sb3_ev.zoo.config import spelling, yaml_file


def is_dotted_name(text: object) -> bool:
    return isinstance(text, str) and "." in text and all(part.isidentifier() for part in text.split("."))


def imported(what: str, name: str) -> object:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"Cannot import {name}, the {what}: {error}. "
            "Check the spelling, and that the module is installed or in the working folder."
        ) from error


def evaluate(key: str, text: str) -> object:
    """The value of an expression. It sees Zoo's names, such as ``nn``, and any module by its full name."""
    try:
        tree = ast.parse(text, mode="eval")
        return eval(compile(tree, key, "eval"), _names_for(tree))
    except Exception as error:
        if text.startswith(("{", "[")):  # In quotes or after a flag, YAML's {key: value} arrives as text.
            with suppress(yaml.YAMLError):
                return yaml_file.parse(re.sub(r"([{,]\s*[\w.]+):\s*", r"\1: ", text))  # YAML needs the space.
        cause = error.msg if isinstance(error, SyntaxError) else str(error) or "it is too large"
        raise ValueError(f"Check {key}. It is run as Python, and {text[:200]!r} failed: {cause}.") from error


def _names_for(tree: ast.AST) -> dict[str, object]:
    names: dict[str, object] = {**spelling.WORDS, "inf": math.inf}
    for module in ("rl_zoo3.utils", "rl_zoo3.exp_manager"):
        names |= vars(importlib.import_module(module))
    paths = [ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    for path in [path for path in paths if is_dotted_name(path) and path.partition(".")[0] not in names]:
        package = path.partition(".")[0]
        with suppress(ImportError, AttributeError):  # The evaluation names what is missing.
            names[package] = importlib.import_module(package)
            pkgutil.resolve_name(path)  # Imports the submodules on the way.
    return names

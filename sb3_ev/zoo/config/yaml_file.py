"""This module reads YAML as people and RL Zoo write it."""

import re
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import yaml

from sb3_ev.zoo.config import spelling

MOST_BYTES = 1_000_000
MOST_DEPTH = 50
#: With the aliases written out, a value counts as its text and this many bytes more.
_BYTES_PER_VALUE = 5

_TAG = "tag:yaml.org,2002:"


class _TooLargeError(yaml.MarkedYAMLError):
    pass


class _Loader(yaml.SafeLoader):
    """This loader reads ``1e-3`` and ``None`` as Python does, and refuses a key that is given twice."""

    def __init__(self, stream: str | BinaryIO) -> None:
        super().__init__(stream)
        self.depth = 0
        #: These top-level keys have values with an anchor, and so may be there for aliases alone.
        self.anchored_keys: set[str] = set()

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node:
        event = self.peek_event()
        if self.depth > MOST_DEPTH:
            problem = f"its values are nested more than {MOST_DEPTH} deep"
            raise _TooLargeError(problem=problem, problem_mark=event.start_mark)
        if self.depth == 1 and isinstance(index, yaml.ScalarNode) and event.anchor:
            self.anchored_keys.add(index.value)
        self.depth += 1
        node = super().compose_node(parent, index)
        self.depth -= 1
        assert node is not None  # Older stubs allow None, which PyYAML never returns.
        return node

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, value in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
                if isinstance(value, yaml.ScalarNode) and spelling.is_grouped_count(key.value, value.value):
                    value.tag = f"{_TAG}str"
        return node

    def construct_document(self, node: yaml.Node) -> object:
        if _expanded_size(node) > MOST_BYTES:
            raise _TooLargeError(problem=f"with its aliases written out it has more than {MOST_BYTES:,} bytes")
        return super().construct_document(node)

    def construct_decimal_int(self, node: yaml.ScalarNode) -> int:
        """Return 10 for 010, which YAML 1.1 takes for octal."""
        return int(node.value) if node.value.isdecimal() else self.construct_yaml_int(node)

    def construct_saved_config(self, node: yaml.SequenceNode) -> dict:
        (pairs,) = self.construct_sequence(node, deep=True)
        return dict(pairs)

    def construct_saved_tuple(self, node: yaml.SequenceNode) -> tuple:
        return tuple(self.construct_sequence(node, deep=True))

    def construct_saved_name(self, name: str, node: yaml.Node) -> object:
        return self.find_python_name(name, node.start_mark, unsafe=True)

    find_python_name: Any = yaml.constructor.FullConstructor.find_python_name


_Loader.add_implicit_resolver(f"{_TAG}float", re.compile(f"^{spelling.NUMBER}$"), list("-+.0123456789"))
_Loader.add_implicit_resolver(f"{_TAG}null", re.compile("^None$"), ["N"])
_Loader.add_constructor(f"{_TAG}int", _Loader.construct_decimal_int)
# The tags of the config.yml that Zoo saves with each run.
_Loader.add_constructor(f"{_TAG}python/object/apply:collections.OrderedDict", _Loader.construct_saved_config)
_Loader.add_constructor(f"{_TAG}python/tuple", _Loader.construct_saved_tuple)
_Loader.add_multi_constructor(f"{_TAG}python/name:", _Loader.construct_saved_name)


def _expanded_size(root: yaml.Node) -> int:
    @cache
    def size(node: yaml.Node, depth: int) -> int:
        if depth > MOST_DEPTH:
            raise _TooLargeError(problem=f"its aliases are nested more than {MOST_DEPTH} deep")
        if isinstance(node, yaml.ScalarNode):
            return _BYTES_PER_VALUE + len(node.value)
        children = [part for pair in node.value for part in pair] if isinstance(node, yaml.MappingNode) else node.value
        return _BYTES_PER_VALUE + sum(size(child, depth + 1) for child in children)

    return size(root, 0)


def parse(text: str) -> object:
    return yaml.load(text, _Loader)


def read(path: Path) -> tuple[object, set[str]]:
    """Return the file's content, and its top-level keys whose values have an anchor."""
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is too large for a file of settings: over {MOST_BYTES:,} bytes. Check the path.")
    try:
        with path.open("rb") as file:
            loader = _Loader(file)
            content = loader.get_single_data()
    except _TooLargeError as error:
        raise ValueError(f"{path} is too large: {error.problem}. Write the settings out plainly.") from None
    except (yaml.YAMLError, ValueError, TypeError) as error:
        raise ValueError(
            f"{path} is not valid YAML. Save it as UTF-8, indent with spaces, use no tabs or no-break spaces, "
            f"and fix this: {error}"
        ) from None
    return content, loader.anchored_keys

"""The ``key:value`` flags of every command."""

import argparse
import ast
import importlib
from contextlib import suppress
from typing import Any

from sb3_ev.zoo.config import spelling

# These are resolved when a model is built. Until then they stay text, which a study can store.
_RESOLVED_LATER = ("policy", "criterion", "policy_kwargs", "normalize", "monitor_kwargs", "recipe")


class StoreSettings(argparse.Action):
    """Gathers ``key:value`` words in a dict. Use it with ``nargs="+"``. A repeated flag adds to the dict."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        settings = dict(getattr(namespace, self.dest, None) or {})
        for word in values:
            key, colon, text = (part.strip() for part in word.partition(":"))
            if not (key and colon) or "=" in key:
                raise argparse.ArgumentError(self, f"write {word!r} as key:value, such as n_episodes:4")
            try:
                settings[key] = _value(key, text)
            except Exception as error:  # The text is run as Python, so it can raise anything.
                raise argparse.ArgumentError(self, f"cannot read {key}: {str(error) or repr(error)}") from error
        setattr(namespace, self.dest, settings)


def _value(key: str, text: str) -> object:
    """The text's value as Python, as in RL Zoo. What is not Python, such as ``evv`` or ``lin_1e-3``, stays text."""
    if text.lower() in spelling.WORDS:
        return spelling.WORDS[text.lower()]
    if spelling.is_grouped_count(key, text):
        return spelling.whole_number(key, text)
    with suppress(ValueError, SyntaxError):
        return ast.literal_eval(text)
    if key not in _RESOLVED_LATER:
        with suppress(NameError, SyntaxError, AttributeError):
            value = eval(text, _zoo_names() | spelling.WORDS)
            # A word such as "max" or "random" is not meant as the function or module that happens to bear it.
            if isinstance(value, type) or not text.isidentifier():
                return value
    return text


def _zoo_names() -> dict[str, object]:
    try:
        return vars(importlib.import_module("rl_zoo3.utils"))
    except ImportError:  # The command itself goes on to name the missing extra.
        return {}

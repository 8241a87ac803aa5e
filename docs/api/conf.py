"""Sphinx's settings for the API reference, which ``make docs`` builds from the docstrings."""

from typing import Any

from sb3_ev import __version__

project = "sb3-ev"
release = __version__
extensions = ["sphinx.ext.autodoc"]
html_show_copyright = False
html_theme_options = {"page_width": "1100px"}
python_maximum_signature_line_length = 100
autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_preserve_defaults = True


def _skip_foreign(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """A class shows the methods that it inherits from this package. SB3 documents its own."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    return skip or not str(getattr(function, "__module__", "")).startswith("sb3_ev")


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _skip_foreign)

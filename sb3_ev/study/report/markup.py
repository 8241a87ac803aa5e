"""This module writes a table for the console, Markdown and LaTeX. A user's names are text in each, never markup."""

import io
import re
from dataclasses import dataclass

import pandas as pd
import rich.table
from rich import box
from rich.console import Console

#: pandas leaves these as they are, and LaTeX would print other signs for them.
_LATEX = str.maketrans({"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"})
#: At the start of a row, these would be read as options of the line break before it.
_ROW_OPTION = re.compile(r"^[\[*]", re.MULTILINE)
_MINUS = re.compile(r"(?<![^\s(])-(?=\d)")


@dataclass(frozen=True)
class Table:
    headings: list[str]
    rows: list[list[str]]
    caption: str

    def text(self) -> str:
        return f"{_aligned(self.headings, *self.rows)}\n{self.caption}\n"

    def markdown(self) -> str:
        rows = [list(map(_markdown, row)) for row in (self.headings, *self.rows)]
        return f"{_aligned(*rows)}\n\n{_markdown(self.caption)}\n"

    def latex(self) -> str:
        """This gives a ``tabular`` with booktabs' rules. The caption is a comment, for the paper to word."""
        columns = "l" + "r" * (len(self.headings) - 1)
        table = pd.DataFrame(self.rows, columns=self.headings).to_latex(index=False, escape=True, column_format=columns)
        table = _ROW_OPTION.sub(r"{\g<0>}", _MINUS.sub("$-$", table.translate(_LATEX)))
        return f"% {' '.join(self.caption.split())}\n% Needs \\usepackage{{booktabs}}.\n{table}"


def _aligned(headings: list[str], *rows: list[str]) -> str:
    table = rich.table.Table(*headings, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*row)
    text = io.StringIO()
    Console(file=text, width=10**6, markup=False, emoji=False, color_system=None, force_jupyter=False).print(table)
    return text.getvalue().strip()


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|$~&]", r"\\\g<0>", text)

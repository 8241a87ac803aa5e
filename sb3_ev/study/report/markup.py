"""Tables for the console, Markdown, LaTeX and spreadsheets. A user's names are text in each, never markup."""

import re
from dataclasses import dataclass

import pandas as pd
from rich.cells import cell_len

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
}
_MINUS = re.compile(r"(?<![^\s(])-(?=\d)")
#: Where a spreadsheet would start a formula. In many countries a semicolon starts a cell.
_FORMULA = re.compile(r"(?:^|(?<=[;\t]))(?=\s*[-=+@])")


@dataclass(frozen=True)
class Table:
    headings: list[str]
    rows: list[list[str]]
    caption: str

    def text(self) -> str:
        return f"{_aligned([self.headings, *self.rows])}\n{self.caption}\n"

    def markdown(self) -> str:
        rows = [list(map(_markdown, row)) for row in (self.headings, *self.rows)]
        return f"{_aligned(rows)}\n\n{_markdown(self.caption)}\n"

    def latex(self) -> str:
        """A ``tabular`` with booktabs' rules. The caption is a comment, for the paper to word."""
        head, *body = [" & ".join(map(_latex, row)) + r" \\" for row in (self.headings, *self.rows)]
        start = rf"\begin{{tabular}}{{l{'r' * (len(self.headings) - 1)}}}"
        lines = [start, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
        return "\n".join([f"% {_latex(self.caption)}", r"% Needs \usepackage{booktabs}.", *lines, ""])


def as_csv(table: pd.DataFrame) -> str:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""

    def inert(cell: object) -> object:
        return _FORMULA.sub("'", cell) if isinstance(cell, str) else cell

    table = table.rename(index=inert, columns=inert)
    texts = table.columns[[not pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]]
    return table.assign(**{name: table[name].map(inert) for name in texts}).to_csv(float_format="%.6g")


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(3, *map(cell_len, column)) for column in zip(*rows, strict=True)]
    padded = [[cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)] for row in rows]
    padded.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|$~&]", r"\\\g<0>", text)


def _latex(text: str) -> str:
    return _MINUS.sub("$-$", text.translate(str.maketrans(_LATEX)))

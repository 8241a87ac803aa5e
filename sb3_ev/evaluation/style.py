"""Comparisons and studies share this look for their figures, numbers and CSV files."""

import io
import math
import re
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

#: Sizes are in points on the printed page. Font type 42 is TrueType: publishers refuse the default, Type 3.
RC: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 9,
    "figure.labelsize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.8,
    "lines.markeredgewidth": 0.7,
    "pdf.fonttype": 42,
    "text.usetex": False,
}
COLUMN_INCHES = 3.3
PAGE_INCHES = 6.8
#: This is Okabe and Ito's palette for colour-blind readers, with purple for its yellow, which is too pale on paper.
COLOURS = ("#000000", "#E69F00", "#0072B2", "#009E73", "#D55E00", "#56B4E9", "#7B3294", "#CC79A7")
#: A spreadsheet would start a formula here. In many countries a semicolon starts a cell.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=\s*[-=+@])")


def render(figure: Figure, file_format: str) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format=file_format, dpi=200)
    return image.getvalue()


def rounded(number: float, form: str | None = None) -> str:
    if math.isnan(number):
        return "-"
    return format(number, form or (",.0f" if abs(number) >= 100 else ".3g"))


def as_csv(table: pd.DataFrame, float_format: str | None = "%.6g") -> str:
    """Return a table as CSV, with an apostrophe wherever a spreadsheet would run a name as a formula."""

    def inert(cell: object) -> object:
        return _FORMULA.sub("'", cell) if isinstance(cell, str) else cell

    table = table.rename(index=inert, columns=inert)
    for name in table.select_dtypes(exclude="number"):
        table[name] = table[name].map(inert)
    return table.to_csv(float_format=float_format, lineterminator="\n")

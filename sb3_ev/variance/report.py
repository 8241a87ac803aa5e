"""This module turns a comparison of baselines into a table, a sentence on what to use, and a figure."""

import io
import os
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from sb3_ev.baseline.group_choice import GROUP_SIZE
from sb3_ev.support.files import write_atomically
from sb3_ev.variance.statistics import (
    CENTRING,
    CONTROLS,
    LEAST_SQUARES,
    NONE,
    SHARED_STARTS,
    WEIGHTED,
    Ratio,
    Variances,
)

_LABELS = {
    NONE: "no baseline",
    CENTRING: "centring alone",
    LEAST_SQUARES: "least squares",
    WEIGHTED: "weighted least squares",
    SHARED_STARTS: "shared starts",
}
_TO_NONE = ["ratio", "low", "high"]
_TO_LEAST_SQUARES = ["vs_a2c", "vs_a2c_low", "vs_a2c_high"]
_FORMATS = (".png", ".pdf", ".svg")
#: A gain of less than a twentieth is no reason to change, however sure it is.
_WORTHWHILE = 0.95
#: An axis makes room for an interval up to this factor from its ratio.
_WIDEST = 4


def table(variances: Variances) -> pd.DataFrame:
    rows = {
        name: [variances.of(name), *variances.ratio(name, NONE), *variances.ratio(name, LEAST_SQUARES)]
        for name in variances.terms
    }
    result = pd.DataFrame.from_dict(rows, orient="index", columns=["variance", *_TO_NONE, *_TO_LEAST_SQUARES])
    result.index.name = "criterion"
    result.attrs["verdict"] = verdict(variances)
    return result


def verdict(variances: Variances) -> str:
    """Return the simplest control that the best row does not clearly beat, or else the best criterion."""
    if not any(terms.any() for terms in variances.terms.values()):
        return "Nothing can be told apart: every episode gave the same gradient. Does the policy earn any reward yet?"
    rows = [name for name in variances.terms if name != SHARED_STARTS]
    controls = [name for name in rows if name in CONTROLS]
    lowest = min(rows, key=variances.of)
    best = next((name for name in controls if not _beats(variances, lowest, name, len(rows) - 1)), lowest)
    if best == NONE:
        sentence = "Nothing can be told apart from having no baseline. More episodes may show a difference."
    elif best in CONTROLS:
        sentence = f"Use {_LABELS[best]}: no criterion is clearly better."
    else:
        sentence = (
            f"Use {best}: it leaves {_times(variances, best, min(controls, key=variances.of))}, the best control."
        )
    if SHARED_STARTS in variances.terms and _beats(variances, SHARED_STARTS, best, 1):
        gain = _times(variances, SHARED_STARTS, best)
        return f"Use shared starts (group_size={GROUP_SIZE}): they leave {gain}, which is the choice without them."
    return sentence


def _beats(variances: Variances, name: str, other: str, n_candidates: int) -> bool:
    """Return whether a row is clearly better. The best of several is flattered, so Bonferroni's rule applies."""
    ratio = variances.ratio(name, other, 1 - 0.05 / n_candidates)
    return ratio.high < 1 and ratio.ratio < _WORTHWHILE


def _times(variances: Variances, name: str, other: str) -> str:
    return f"{_with_interval(variances.ratio(name, other))} times the variance of {_LABELS.get(other, other)}"


def _with_interval(ratio: Ratio) -> str:
    return f"{ratio.ratio:.3g} ({ratio.low:.3g} to {ratio.high:.3g})"


def as_text(result: pd.DataFrame, obstacle: str | None) -> str:
    shown = pd.DataFrame(index=result.index.rename(None))
    for heading, columns in (("over no baseline", _TO_NONE), ("over least squares (a2c)", _TO_LEAST_SQUARES)):
        shown[heading] = [_with_interval(Ratio(*row)) for row in result[columns].to_numpy()]
    lines = ["The gradient's variance, with 95% intervals:", shown.to_string(), ""]
    if SHARED_STARTS not in result.index:
        lines.append(f"Shared starts are left out: {obstacle}.")
    return "\n".join([*lines, result.attrs["verdict"]])


def figure_path(figure: str | os.PathLike[str]) -> Path:
    path = Path(figure)
    if path.suffix.lower() not in _FORMATS or path.is_dir():
        raise ValueError(f"figure must name a file that ends in one of {', '.join(_FORMATS)}, not {str(path)!r}.")
    folder = next(each for each in path.resolve().parents if each.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ValueError(f"{path} cannot be written, since {folder} is a file or is read-only. Name another place.")
    return path


def draw(result: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(8, 1.5 + 0.27 * len(result)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    _draw_ratios(left, result[_TO_NONE], "Variance over that with no baseline")
    _draw_ratios(right, result[_TO_LEAST_SQUARES].drop(NONE).reindex(result.index), "Over that with least squares")
    left.set_yticks(range(len(result)), [_LABELS.get(name, name) for name in result.index], parse_math=False)
    left.invert_yaxis()
    figure.suptitle(textwrap.fill(result.attrs["verdict"], 100), fontsize=10, parse_math=False)
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=130)
    write_atomically(path, content.getvalue())


def _draw_ratios(axes: Axes, ratios: pd.DataFrame, label: str) -> None:
    numbers = ratios.to_numpy()
    near = numbers.clip(numbers[:, :1] / _WIDEST, numbers[:, :1] * _WIDEST)
    shown = np.append(near[(near > 0) & np.isfinite(near)], 1)
    limits = shown.min() / 1.2, shown.max() * 1.2
    # Zero, infinity and the ends of a very wide interval lie on the edges.
    for row, (name, (ratio, low, high)) in enumerate(zip(ratios.index, numbers.clip(*limits), strict=True)):
        colour, marker = ("#555555", "s") if name in CONTROLS else ("#0072B2", "o")
        axes.plot([low, high], [row, row], color=colour)
        axes.plot(ratio, row, marker, color=colour, markersize=5, clip_on=False)
    axes.axvline(1, color="#AAAAAA", linewidth=0.8, zorder=0)
    axes.set(xscale="log", xlim=limits, xlabel=label)
    span = limits[1] / limits[0]
    axes.xaxis.set_major_locator(
        LogLocator(subs=(1,) if span > 100 else (1, 2, 5) if span > 4 else (1, 1.5, 2, 3, 5, 7))
    )
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)

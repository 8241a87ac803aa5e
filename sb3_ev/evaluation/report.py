"""This module makes the table, the verdict and the figure of a comparison. It needs the ``study`` extra."""

import math
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from sb3_ev.evaluation import style
from sb3_ev.evaluation.style import rounded
from sb3_ev.support.files import write_atomically

_RISK = 0.05
_WORST_SHARE = 20
_PANELS_PER_ROW = 3
_BLUE = style.COLOURS[2]
_VERMILION = style.COLOURS[4]


class _Returns(pd.DataFrame):
    """pandas copies and compares ``attrs`` in ``astype`` and ``concat``, which fail on a plain DataFrame there."""

    def __deepcopy__(self, memo: object = None) -> "_Returns":
        return self

    def __eq__(self, other: object) -> Any:
        return self.equals(other) if isinstance(other, _Returns) else super().__eq__(other)


def margin(*samples: np.ndarray, risk: float = _RISK) -> float:
    """Return half the width of Student's interval for one sample's mean, or of Welch's for the gap between two."""
    n_values = len(samples[0])
    if n_values < 2:
        return math.nan
    variances = np.array([np.var(sample - sample[0], ddof=1) / n_values for sample in samples])
    if not variances.any():
        return 0.0
    shares = variances / variances.sum()
    return float(stats.t.isf(risk / 2, (n_values - 1) / (shares @ shares)) * np.sqrt(variances.sum()))


def _difference_margin(own: np.ndarray, other: np.ndarray, is_paired: bool, risk: float = _RISK) -> float:
    return margin(own - other, risk=risk) if is_paired else margin(own, other, risk=risk)


def tabulate(returns: Mapping[str, np.ndarray], against: str, is_paired: bool) -> pd.DataFrame:
    other = returns[against]
    rows = {}
    for name, own in returns.items():
        spread = margin(own)
        difference = (own - other).mean()
        doubt = 0.0 if name == against else _difference_margin(own, other, is_paired)
        rows[name] = {
            "mean": own.mean(),
            "low": own.mean() - spread,
            "high": own.mean() + spread,
            "difference": difference,
            "difference_low": difference - doubt,
            "difference_high": difference + doubt,
            "wins": (own > other).mean(),
            "worst": np.sort(own)[: math.ceil(len(own) / _WORST_SHARE)].mean(),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")
    table.attrs["returns"] = _Returns(returns, pd.RangeIndex(len(other), name="scenario"))
    table.attrs["verdict"] = _verdict(returns, against, is_paired)
    table.attrs["against"] = against
    table.attrs["paired"] = is_paired
    return table


def _verdict(returns: Mapping[str, np.ndarray], against: str, is_paired: bool) -> str:
    other = returns[against]
    scenarios = f"{len(other):,} scenario{'s' * (len(other) > 1)}"
    rivals = [name for name in returns if name != against]
    if not rivals:
        return f"On {scenarios}, {against} has a mean return of {rounded(other.mean())}."
    # By Bonferroni's rule, all the findings together hold 95%.
    findings = [_finding(name, against, returns, is_paired, _RISK / len(rivals)) for name in rivals]
    verdict = f"On {scenarios}, {'; '.join(findings)}."
    if len(rivals) > 1:
        verdict += f" These intervals allow for {len(rivals)} comparisons."
    if not is_paired:
        verdict += " The environment does not repeat under a seed, so the intervals are unpaired."
    return verdict


def _finding(name: str, against: str, returns: Mapping[str, np.ndarray], is_paired: bool, risk: float) -> str:
    own = returns[name]
    other = returns[against]
    gaps = own - other
    gap = gaps.mean()
    doubt = _difference_margin(own, other, is_paired, risk)
    # A few equal gaps have no spread, and may still be luck, like so many heads in a row.
    if len(gaps) < 2 or (doubt == 0 and 2 * 0.5 ** len(gaps) > risk):
        return f"the episodes are too few to tell {name} from {against}"
    if not gaps.any():
        return f"{name} has the same return as {against} in every one"
    if abs(gap) > doubt:
        amount = f"{rounded(abs(gap))} ({rounded(abs(gap) - doubt)} to {rounded(abs(gap) + doubt)})"
        return f"{name} is {'better' if gap > 0 else 'worse'} than {against} by {amount}"
    ends = f"{rounded(gap - doubt)} to {rounded(gap + doubt)}"
    return f"the episodes are too few to tell {name} from {against} (a difference of {ends})"


def as_text(table: pd.DataFrame) -> str:
    def with_ends(*columns: str) -> list[str]:
        return ["{} ({} to {})".format(*map(rounded, row)) for row in table[list(columns)].to_numpy()]

    shown = pd.DataFrame(index=table.index.rename(None))
    shown["mean return"] = with_ends("mean", "low", "high")
    shown["difference"] = with_ends("difference", "difference_low", "difference_high")
    shown["wins"] = [f"{share:.0%}" for share in table["wins"]]
    shown["worst twentieth"] = list(map(rounded, table["worst"]))
    shown.loc[table.attrs["against"], ["difference", "wins"]] = "-"
    return f"{shown.to_string()}\nIn brackets: the 95% interval over scenarios.\n\n{table.attrs['verdict']}"


def draw(table: pd.DataFrame, path: Path) -> None:
    """Draw a panel for each policy but the reference. A lone policy gets one of its returns."""
    against = table.attrs["against"]
    returns = table.attrs["returns"]
    rivals = [name for name in table.index if name != against]
    n_columns = 2 if len(rivals) == 4 else min(len(rivals), _PANELS_PER_ROW) or 1
    n_rows = math.ceil(len(rivals) / n_columns) or 1
    verdict = textwrap.fill(table.attrs["verdict"], 92)
    height = 0.2 + 0.16 * len(verdict.splitlines()) + 2.5 * n_rows
    with rc_context(style.RC | {"text.parse_math": False}):
        figure = Figure(figsize=(style.PAGE_INCHES, height), layout="constrained")
        panels = figure.subplots(n_rows, n_columns, sharey=True, squeeze=False)
        for axes, name in zip(panels.flat, rivals, strict=False):
            interval = table.loc[name, ["difference", "difference_low", "difference_high"]]
            _draw_sorted(axes, (returns[name] - returns[against]).to_numpy(), *interval)
            title = f"{name} wins {table.loc[name, 'wins']:.0%} of the time"
            axes.set_title(textwrap.fill(title, 96 // n_columns))
        if not rivals:
            _draw_sorted(panels[0, 0], returns[against].to_numpy(), *table.loc[against, ["mean", "low", "high"]])
        for axes in panels.flat[len(rivals) or 1 :]:
            axes.remove()
        for axes in panels[:, 0]:
            axes.set_ylabel(textwrap.fill(f"Return minus that of {against}", 36) if rivals else "Return")
        panels[0, 0].legend(frameon=False, loc="best")
        figure.suptitle(verdict)
        write_atomically(path, style.render(figure, path.suffix[1:].lower()))


def _draw_sorted(axes: Axes, values: np.ndarray, middle: float, low: float, high: float) -> None:
    places = np.arange(1, len(values) + 1)
    size = 3.8 if len(values) <= 50 else 2.2
    axes.axhline(0, color="black", linewidth=0.6)
    axes.plot(places, np.sort(values), "o", color=_BLUE, markersize=size, label="One scenario")
    axes.axhline(middle, color=_VERMILION, label="Mean")
    axes.axhspan(low, high, color=_VERMILION, alpha=0.2, linewidth=0, label="Its 95% interval")
    axes.set_xlabel("Scenarios, from worst to best")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.25, linewidth=0.5)

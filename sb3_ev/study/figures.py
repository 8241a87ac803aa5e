"""The paper's figures, drawn from a study's folder."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from sb3_ev.study.folder import StoredRun, StudyFolder
from sb3_ev.study.methods import PEERS, is_centred, label
from sb3_ev.study.summary import bootstrap, default_axis, run_figures
from sb3_ev.support.files import write_atomically

AXES = {"step": "timesteps", "update": "update"}
FORMATS = ("png", "pdf", "svg")
_N_BINS = 50
#: A log axis shows this many times less than its top, and smaller values lie on that floor.
_LOG_RANGE = 1e9

# Okabe and Ito's palette for colour-blind readers, with darker kin for the centred methods.
_COLOURS = {
    "reinforce": ("#999999", "#000000"),
    "a2c": ("#E69F00", "#D55E00"),
    "evm": ("#7BC96F", "#009E73"),
    "evv": ("#56B4E9", "#0050A0"),
    "sb3-ppo": ("#CC79A7",),
    "sb3-a2c": ("#7B3294",),
}


class _Curve(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None = None


@dataclass
class _Method:
    label: str
    colour: str
    curves: dict[str, _Curve]
    us_per_step: tuple[float, float, float]


def check_axis(by: str | None) -> None:
    if by not in (None, *AXES):
        raise ValueError(f"by must be 'step' or 'update', not {by!r}.")


def plot(folder: str | Path, by: str | None = None, formats: Sequence[str] = ("png",)) -> list[Path]:
    """Draw a study's figures into its ``figures`` folder, and return their paths.

    :param by: ``"step"`` or ``"update"``; by default, whichever the budget was counted in
    :param formats: any of ``"png"``, ``"pdf"`` and ``"svg"``
    """
    formats = [formats] if isinstance(formats, str) else formats
    check_axis(by)
    if not set(formats) <= set(FORMATS):
        raise ValueError(f"formats must be among {FORMATS}, not {formats!r}.")
    study = StudyFolder(folder)
    settings, runs = study.settings(), study.runs()
    if not runs:
        raise ValueError(f"{folder} has no finished run yet. Repeat its 'sb3-ev compare' command.")
    by = by or ("update" if default_axis(settings) == "update" else "step")
    methods = {name: _describe(name, stored, settings, AXES[by]) for name, stored in runs.items()}
    paths = []
    for name, panels in _layouts(methods, by).items():
        figure = _compose(panels, settings["env"])
        for suffix in formats:
            image = io.BytesIO()
            figure.savefig(image, format=suffix, dpi=150)
            paths.append(study.path / "figures" / f"{name}.{suffix}")
            write_atomically(paths[-1], image.getvalue())
    return paths


def _describe(method: str, runs: list[StoredRun], settings: dict[str, Any], axis: str) -> _Method:
    # A run that stopped at its goal keeps its last reward. Otherwise all are cut to the shortest.
    end = (min if settings["goal"] is None else max)(run.curves[axis].iloc[-1] for run in runs)
    edges = np.linspace(0, end, _N_BINS + 1)
    x = (edges[1:] + edges[:-1]) / 2
    rewards = np.array([_binned_reward(run.curves, axis, edges, x) for run in runs])
    middle, low, high = bootstrap(rewards)
    curves = {"reward": _Curve(x, middle, (low, high))}
    if len(runs) > 1:
        curves["spread"] = _Curve(x, rewards.std(axis=0, ddof=1))
    probes = [run.curves.dropna(subset="probe").set_index("probe") for run in runs]
    common = sorted(set.intersection(*(set(table.index) for table in probes)))
    # A peer has its own gamma and reward scale, so only its ratio can stand beside the others'.
    probed = ("ratio",) if method in PEERS else ("variance", "ratio")
    for name in probed if common else ():
        middle, low, high = bootstrap([table.loc[common, name] for table in probes], np.median)
        curves[name] = _Curve(np.mean([table.loc[common, axis] for table in probes], axis=0), middle, (low, high))
    shared = settings["hyperparams"]
    colour = _COLOURS.get(method, _COLOURS.get(method.partition("-")[0], ()))[is_centred(method, shared)]
    times = bootstrap([run_figures(run, settings)["us_per_step"] for run in runs], np.median)
    return _Method(label(method, shared), colour, curves, times)


def _binned_reward(curves: pd.DataFrame, axis: str, edges: np.ndarray, centres: np.ndarray) -> np.ndarray:
    played = curves.dropna(subset="reward")
    counts = np.histogram(played[axis], edges, weights=played["episodes"])[0]
    totals = np.histogram(played[axis], edges, weights=played["episodes"] * played["reward"])[0]
    filled = counts > 0
    if not filled.any():
        return np.full(len(centres), played["reward"].iloc[0])
    return np.interp(centres, centres[filled], totals[filled] / counts[filled])


Panel = Callable[[Axes], None]


def _layouts(methods: dict[str, _Method], by: str) -> dict[str, list[Panel]]:
    """Each figure's panels. One that the study has no data for is left out."""
    available = {name for method in methods.values() for name in method.curves}
    draw = partial(_draw_curves, methods, by)
    single = {
        "reward": partial(draw, "reward", "Mean episode reward"),
        "spread": partial(draw, "spread", "Reward's spread across runs (s.d.)"),
        "variance": partial(draw, "variance", "Gradient variance", log=True),
        "ratio": partial(draw, "ratio", "Reduction ratio", log=True),
    }
    layouts: dict[str, list[Panel]] = {f"{name}-by-{by}": [single[name]] for name in single if name in available}
    layouts[f"overview-by-{by}"] = [panels[0] for panels in layouts.values()]
    if reference := methods.get("reinforce"):
        relative = {
            "reward": ("Mean reward minus REINFORCE's", False),
            "spread": ("Spread across runs minus REINFORCE's", False),
            "variance": ("Gradient variance / REINFORCE's", True),
        }
        layouts[f"relative-by-{by}"] = [
            partial(draw, name, title, log=log, reference=reference.curves[name])
            for name, (title, log) in relative.items()
            if name in reference.curves
        ]
    return layouts | {"time-per-step": [partial(_draw_times, methods)]}


def _compose(panels: list[Panel], title: str) -> Figure:
    n_rows, n_columns = (2, 2) if len(panels) == 4 else (1, len(panels))
    figure = Figure(figsize=(1.4 + 4 * n_columns, 0.8 + 3.3 * n_rows), layout="constrained")
    for panel, axes in zip(panels, figure.subplots(n_rows, n_columns, squeeze=False).flat, strict=True):
        axes.spines[["top", "right"]].set_visible(False)
        panel(axes)
    figure.suptitle(title)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=min(2 * n_columns, 6), frameon=False)
    return figure


def _draw_curves(
    methods: dict[str, _Method],
    by: str,
    name: str,
    title: str,
    axes: Axes,
    log: bool = False,
    reference: _Curve | None = None,
) -> None:
    shown = [(method, method.curves[name]) for method in methods.values() if name in method.curves]
    if reference:
        shown = [(method, _relative(curve, reference, as_ratio=log)) for method, curve in shown]
    floor = -np.inf
    if log:
        tops = [np.max(curve.y, where=np.isfinite(curve.y), initial=0) for _, curve in shown]
        floor = (max(tops) or 1.0) / _LOG_RANGE
        axes.set_yscale("log")
    for method, (x, y, band) in shown:
        marker = "o" if len(x) < _N_BINS // 2 else None
        axes.plot(x, np.maximum(y, floor), color=method.colour, label=method.label, marker=marker, markersize=3)
        if band:
            axes.fill_between(x, *np.maximum(band, floor), color=method.colour, alpha=0.15, linewidth=0)
    axes.set(xlabel="Updates" if by == "update" else "Environment steps", ylabel=title)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(alpha=0.25)


def _relative(curve: _Curve, reference: _Curve, as_ratio: bool) -> _Curve:
    overlap = curve.x <= reference.x[-1] * 1.02
    x, y = curve.x[overlap], curve.y[overlap]
    base = np.interp(x, reference.x, reference.y)
    return _Curve(x, np.divide(y, base, out=np.full(len(x), np.nan), where=base > 0) if as_ratio else y - base)


def _draw_times(methods: dict[str, _Method], axes: Axes) -> None:
    middle, low, high = np.array([method.us_per_step for method in methods.values()]).T
    axes.barh(
        range(len(methods)),
        middle,
        tick_label=[method.label for method in methods.values()],
        color=[method.colour for method in methods.values()],
        xerr=np.nan_to_num([middle - low, high - middle]).clip(0),
        ecolor="#666666",
        capsize=3,
    )
    axes.invert_yaxis()
    axes.set_xlabel("Training time per step (\N{MICRO SIGN}s)")

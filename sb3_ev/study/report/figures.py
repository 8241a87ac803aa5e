"""This module draws a study's figures: the paper's on one task, and the scores across tasks."""

import textwrap
from collections.abc import Iterator, Sequence
from functools import cache, cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.evaluation import style
from sb3_ev.study.methods import LEAD, is_episodic
from sb3_ev.study.report import drawing
from sb3_ev.study.report.drawing import Curve, Look, Panel
from sb3_ev.study.report.tables import report
from sb3_ev.study.stats.intervals import of_median
from sb3_ev.study.stats.results import AXES, END_SHARE, N_BINS, Study, TaskResults, default_axis
from sb3_ev.study.stats.scores import NormalizedScores, mean_interval, share_above
from sb3_ev.study.storage.folder import write_outputs

FORMATS = ("png", "pdf", "svg")
_TITLES = {
    "reward": "Mean episode reward",
    "spread": "Spread across runs (s.d.)",
    "variance": "Gradient variance",
    "ratio": "Variance left (reduction ratio)",
}
_RELATIVE_TITLES = {
    "reward": "Reward minus {}'s",
    "spread": "Spread minus {}'s",
    "variance": "Gradient variance / {}'s",
}
#: The relative figure sets all methods against this one.
_REFERENCE = "reinforce"
_PROBED = ("variance", "ratio")
#: A standard deviation over a few seeds is too noisy to read bin by bin.
_SPREAD_BINS = 5
_GRID_COLUMNS = 4
_N_THRESHOLDS = 60
#: So many characters fit in the titles of a row of panels.
_TITLE_CHARACTERS = 104


def check_figure_options(by: str | None, formats: Sequence[str]) -> None:
    if by not in (None, *AXES):
        raise ValueError(f"by must be 'step', 'update' or 'second', not {by!r}.")
    if not formats or not set([formats] if isinstance(formats, str) else formats) <= set(FORMATS):
        raise ValueError(f"formats must be among {FORMATS}, not {formats!r}.")


def plot(
    folder: str | Path | Study,
    by: str | None = None,
    formats: Sequence[str] = ("png",),
    against: str | None = None,
    *,
    tasks: Sequence[str] | None = None,
    out: str | Path | None = None,
) -> list[Path]:
    """Draw a study's figures into its ``figures`` folder, and return their paths.

    A study across tasks gets its own figures, and each task its overview. For the rest, give the task's folder.

    :param by: ``"step"``, ``"update"`` or ``"second"``; by default, whichever the budget was counted in
    :param formats: any of ``"png"``, ``"pdf"`` and ``"svg"``
    :param against: also print and store the tables again, with the paired differences from this method
    :param tasks: make the tables and figures of only these tasks. The study's own stay as they are.
    :param out: a folder for the tables and figures; with ``tasks`` it is ``subset`` in the study's by default
    """
    check_figure_options(by, formats)
    study = folder if isinstance(folder, Study) else Study(folder, tasks, out)
    if against:
        study.set_against(against)
    if not study.tasks:
        raise ValueError(f"{study.path} has no finished run yet. Repeat its 'sb3-ev compare' command.")
    by = by or ("update" if all(default_axis(task.settings) == "update" for task in study.tasks.values()) else "step")
    with rc_context(style.RC):
        images = {
            path / "figures" / f"{name}.{suffix}": style.render(figure, suffix)
            for path, (name, figure) in _figures(study, by)
            for suffix in ([formats] if isinstance(formats, str) else formats)
        }
    write_outputs(images)
    if against or tasks is not None or out is not None:
        report(study)
    return list(images)


def _figures(study: Study, by: str) -> Iterator[tuple[Path, tuple[str, Figure]]]:
    looks = drawing.looks(study.labels)
    tasks = {name: TaskFigures(task, looks) for name, task in study.tasks.items()}
    if study.scores:
        yield from ((study.out, named) for named in ScoreFigures(study, study.scores, looks, tasks).all(by))
        apart = study.reported_apart()
        yield from ((figures.task.path, figures.overview(by)) for figures in tasks.values() if figures.task in apart)
    else:
        yield from ((study.out, named) for figures in tasks.values() for named in figures.all(by))


class TaskFigures:
    def __init__(self, task: TaskResults, looks: dict[str, Look]) -> None:
        self.task = task
        # A method keeps its line on every task, though its label may differ.
        self.looks = {
            name: looks[name]._replace(label=drawing.literal(str(each.label))) for name, each in task.methods.items()
        }
        self.curves = cache(self._curves)

    def overview(self, by: str) -> tuple[str, Figure]:
        panels = [self.panel(name, by) for name in _TITLES if self.curves(name, by)]
        return f"overview-by-{by}", self._compose(panels)

    def all(self, by: str) -> Iterator[tuple[str, Figure]]:
        """Yield each figure with its name. One that the study has no data for is left out."""
        for name, axis in dict.fromkeys([*((name, by) for name in _TITLES), ("reward", "second")]):
            shown = self.curves(name, axis)
            if shown:
                yield f"{name}-by-{axis}", self._compose([self.panel(name, axis)], list(shown))
        yield self.overview(by)
        if _REFERENCE in self.task.methods:
            relative = [name for name in _RELATIVE_TITLES if _REFERENCE in self.curves(name, by)]
            yield f"relative-by-{by}", self._compose([partial(self._draw_relative, name, by) for name in relative])
        yield "time-per-step", self._compose([self._draw_times], [])

    def _compose(self, panels: list[Panel], shown: list[str] | None = None) -> Figure:
        legend = [look for name, look in self.looks.items() if shown is None or name in shown]
        return drawing.compose(panels, self.task.settings["env"], legend)

    def _curves(self, name: str, by: str) -> dict[str, Curve]:
        found = {method: self._curve(method, name, by) for method in self.task.methods}
        return {method: curve for method, curve in found.items() if curve}

    def _curve(self, method_name: str, name: str, by: str) -> Curve | None:
        method = self.task.methods[method_name]
        x, rewards = method.rewards[by]
        if name == "reward":
            return drawing.over_seeds(x, [rewards], mean_interval)
        if name == "spread":
            spread = pd.DataFrame(rewards).std().rolling(_SPREAD_BINS, min_periods=1, center=True).mean()
            return Curve(x, spread.to_numpy()) if len(rewards) > 1 else None
        # With another gamma or reward scale, only a method's ratio can stand beside the others'.
        shared = self.task.settings["hyperparams"]
        shared = shared | ALGORITHMS[LEAD]._description.resolved(shared)
        same_unit = all(
            method.hyperparams.get(key) == shared.get(key) for key in ("gamma", "discount_steps", "normalize")
        )
        if not method.probes or (name == "variance" and not (is_episodic(method.algo) and same_unit)):
            return None
        x = method.probes[AXES[by]].mean(axis=0)
        return drawing.over_seeds(x, [method.probes[name]], lambda tasks: of_median(tasks[0]))

    def panel(self, name: str, by: str) -> Panel:
        return partial(self._draw, self.curves(name, by), _TITLES[name], by, name in _PROBED)

    def _draw(self, curves: dict[str, Curve], title: str, by: str, log: bool, axes: Axes) -> None:
        drawing.draw_curves(axes, [(self.looks[method], curve) for method, curve in curves.items()], log)
        drawing.set_x_axis(axes, by)
        axes.set_ylabel(title)

    def _draw_relative(self, name: str, by: str, axes: Axes) -> None:
        curves = self.curves(name, by)
        methods = self.task.methods
        reference = curves[_REFERENCE]
        relative = {}
        for method, (x, y, *_) in curves.items():
            if name in _PROBED:
                # A batch is played to its end, so the same probe comes at other steps in each method.
                base = np.interp(
                    methods[method].probes["probe"][0], methods[_REFERENCE].probes["probe"][0], reference.y
                )
                relative[method] = Curve(x, np.divide(y, base, out=np.full(len(x), np.nan), where=base > 0))
            else:
                overlap = x <= reference.x[-1] * 1.02
                relative[method] = Curve(x[overlap], (y - np.interp(x, reference.x, reference.y))[overlap])
        self._draw(relative, _RELATIVE_TITLES[name].format(self.looks[_REFERENCE].label), by, name in _PROBED, axes)

    def _draw_times(self, axes: Axes) -> None:
        times = self.task.summary[["us_per_step", "us_per_step_low", "us_per_step_high"]]
        rows = [(look, times.loc[name].tolist()) for name, look in self.looks.items()]
        drawing.draw_intervals(axes, rows, "Time per step (\N{MICRO SIGN}s)")
        axes.set_xlim(left=0)


class ScoreFigures:
    def __init__(
        self, study: Study, scores: NormalizedScores, looks: dict[str, Look], tasks: dict[str, TaskFigures]
    ) -> None:
        self.study = study
        self.scores = scores
        self.looks = looks
        self.tasks = tasks

    def all(self, by: str) -> Iterator[tuple[str, Figure]]:
        title = f"{len(self.tasks)} tasks" if len(self.tasks) > 1 else next(iter(self.tasks))
        for axis in dict.fromkeys([by, "second"]):
            n_columns = min(len(self.tasks), _GRID_COLUMNS if len(self.tasks) > 6 else 2 if len(self.tasks) == 4 else 3)
            panels = [partial(self._draw_task, index, n_columns, axis) for index in range(len(self.tasks))]
            legend = list(self.looks.values())
            yield f"reward-by-{axis}", drawing.compose(panels, "Mean episode reward", legend, n_columns)
        if not self.scores.complete:
            return
        legend = [self.looks[name] for name in self.scores.complete]
        yield "score-by-step", drawing.compose([self._draw_by_step], title, legend)
        yield "score-by-second", drawing.compose([self._draw_by_second], title, legend)
        yield "profile", drawing.compose([self._draw_profile], title, legend)
        aggregates: list[Panel] = [
            partial(self._draw_aggregate, "mean", "Mean score"),
            partial(self._draw_aggregate, "iqm", "Interquartile mean score"),
        ]
        yield "aggregates", drawing.compose(aggregates, title, [])
        if len(self.scores.complete) > 1:
            best = str(self.scores.aggregates["mean"].idxmax())
            title = f"{textwrap.fill(self.study.labels[best], 44)}\nagainst each method, on {title}"
            yield "improvement", drawing.compose([partial(self._draw_improvement, best)], title, [])

    def _draw_task(self, index: int, n_columns: int, by: str, axes: Axes) -> None:
        task, figures = list(self.tasks.items())[index]
        figures.panel("reward", by)(axes)
        axes.set_ylabel("")
        # A long id breaks after its namespace, so that it stays over its own panel.
        is_long = len(task) * n_columns > _TITLE_CHARACTERS
        axes.set_title(drawing.literal(task.replace("/", "/\n") if is_long else task), fontsize=7)
        if n_columns == _GRID_COLUMNS:
            for line in axes.lines:
                line.set(markersize=2.8, linewidth=0.8 * line.get_linewidth())
        if index < len(self.tasks) - n_columns:
            axes.set_xlabel("")

    @cached_property
    def _progress(self) -> dict[str, Curve]:
        """Each curve is the mean score against the share of the budget that is spent, and ends at the table's."""
        centres = (np.arange(N_BINS) + 0.5) / N_BINS
        earlier = centres <= 1 - END_SHARE
        curves = {}
        for name in self.scores.complete:
            rewards = {task: results.methods[name].rewards["step"][1] for task, results in self.study.tasks.items()}
            by_task = [
                np.column_stack([self.scores.of(task, runs[:, earlier]), self.scores.runs[name][task]])
                for task, runs in rewards.items()
            ]
            curves[name] = drawing.over_seeds(np.append(centres[earlier], 1), by_task, mean_interval)
        return curves

    def _draw_progress(self, axes: Axes, ends: dict[str, float], by: str) -> None:
        curves = [(self.looks[name], curve._replace(x=curve.x * ends[name])) for name, curve in self._progress.items()]
        drawing.draw_curves(axes, curves)
        drawing.set_x_axis(axes, by)
        axes.set_ylabel("Mean score")

    def _draw_by_step(self, axes: Axes) -> None:
        settings = [task.settings["hyperparams"] for task in self.study.tasks.values()]
        budgets = {None if each.get("max_updates") else each["n_timesteps"] for each in settings}
        budget = budgets.pop() if len(budgets) == 1 else None
        self._draw_progress(axes, dict.fromkeys(self.scores.complete, budget or 1), "step")
        axes.xaxis.set_major_formatter(EngFormatter(sep="") if budget else PercentFormatter(1))
        if not budget:
            axes.set_xlabel("Share of each task's budget")

    def _draw_by_second(self, axes: Axes) -> None:
        self._draw_progress(axes, {name: self.study.seconds(name) for name in self.scores.complete}, "second")
        axes.set_xlabel("Training time (seconds, mean over tasks)")
        for name, curve in self._progress.items():
            end = (self.study.seconds(name), curve.y[-1])
            colour = self.looks[name].line["color"]
            text = axes.annotate(f"{end[1]:.0f}", end, (4, 0), textcoords="offset points", color=colour, va="center")
            text.set_bbox({"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5})  # Curves may pass behind.

    def _draw_profile(self, axes: Axes) -> None:
        every = np.concatenate([runs for name in self.scores.complete for runs in self.scores.runs[name].values()])
        thresholds = np.linspace(min(0, every.min()), max(100, every.max()), _N_THRESHOLDS)
        curves = []
        for name in self.scores.complete:
            by_task = list(self.scores.runs[name].values())
            curves.append((self.looks[name], drawing.over_seeds(thresholds, by_task, partial(share_above, thresholds))))
        drawing.draw_curves(axes, curves)
        axes.set(xlabel="Score", ylabel="Share of runs above the score", ylim=(-0.03, 1.03))

    def _draw_aggregate(self, column: str, label: str, axes: Axes) -> None:
        table = self.scores.aggregates[[column, f"{column}_low", f"{column}_high"]]
        rows = [(self.looks[name], table.loc[name].tolist()) for name in self.scores.complete]
        drawing.draw_intervals(axes, rows, label)
        axes.tick_params(labelleft=column == "mean")

    def _draw_improvement(self, best: str, axes: Axes) -> None:
        chances = self.scores.improvements.loc[best]
        rows = [(self.looks[str(name)], row.tolist()) for name, row in chances.iterrows()]
        drawing.draw_intervals(axes, rows, "Probability of winning")
        axes.axvline(0.5, color="grey", linewidth=0.8)
        axes.set_xlim(-0.04, 1.04)

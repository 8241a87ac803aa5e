"""The figures across tasks."""

import textwrap
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from sb3_ev.study.report import drawing
from sb3_ev.study.report.drawing import Curve, Look, Panel
from sb3_ev.study.report.task_figures import TaskFigures
from sb3_ev.study.stats.results import N_BINS, Study
from sb3_ev.study.stats.scores import NormalizedScores, mean_interval, share_above
from sb3_ev.study.stats.summary import END_SHARE

_GRID_COLUMNS = 4
_N_THRESHOLDS = 60
#: How many fit in the titles of a row of panels.
_TITLE_CHARACTERS = 104


class ScoreFigures:
    def __init__(
        self, study: Study, scores: NormalizedScores, looks: dict[str, Look], tasks: dict[str, TaskFigures]
    ) -> None:
        self.study, self.scores, self.looks, self.tasks = study, scores, looks, tasks

    def all(self, by: str) -> Iterator[tuple[str, Figure]]:
        """Each figure with its name."""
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
        """The mean score against the share of the budget that is spent. It ends at the table's, of the last tenth."""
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
            end, colour = (self.study.seconds(name), curve.y[-1]), self.looks[name].line["color"]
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

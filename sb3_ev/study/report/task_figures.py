"""The paper's figures, for one task."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.study.methods import is_episodic, lead_family
from sb3_ev.study.report import drawing
from sb3_ev.study.report.drawing import Curve, Look, Panel
from sb3_ev.study.stats.intervals import of_median
from sb3_ev.study.stats.results import AXES, TaskResults
from sb3_ev.study.stats.scores import mean_interval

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
_PROBED = ("variance", "ratio")
#: A standard deviation over a few seeds is too noisy to read bin by bin.
_SPREAD_BINS = 5


class TaskFigures:
    def __init__(self, task: TaskResults, looks: dict[str, Look]) -> None:
        self.task = task
        # A method keeps its line on every task, though its label may differ.
        self.looks = {
            name: looks[name]._replace(label=drawing.literal(str(each.label))) for name, each in task.methods.items()
        }
        self._curves: dict[tuple[str, str], dict[str, Curve]] = {}

    def overview(self, by: str) -> tuple[str, Figure]:
        panels = [self.panel(name, by) for name in _TITLES if self.curves(name, by)]
        return f"overview-by-{by}", self._compose(panels)

    def all(self, by: str) -> Iterator[tuple[str, Figure]]:
        """Each figure with its name. One that the study has no data for is left out."""
        for name, axis in dict.fromkeys([*((name, by) for name in _TITLES), ("reward", "second")]):
            if shown := self.curves(name, axis):
                yield f"{name}-by-{axis}", self._compose([self.panel(name, axis)], list(shown))
        yield self.overview(by)
        references = [algorithm._description.reference for algorithm in ALGORITHMS.values()]
        if reference := next((name for name in references if name in self.task.methods), None):
            relative = [name for name in _RELATIVE_TITLES if reference in self.curves(name, by)]
            panels: list[Panel] = [partial(self._draw_relative, reference, name, by) for name in relative]
            yield f"relative-by-{by}", self._compose(panels)
        yield "time-per-step", self._compose([self._draw_times], [])

    def _compose(self, panels: list[Panel], shown: list[str] | None = None) -> Figure:
        legend = [look for name, look in self.looks.items() if shown is None or name in shown]
        return drawing.compose(panels, self.task.settings["env"], legend)

    def curves(self, name: str, by: str) -> dict[str, Curve]:
        if (name, by) not in self._curves:
            found = {method: self._curve(method, name, by) for method in self.task.methods}
            self._curves[name, by] = {method: curve for method, curve in found.items() if curve}
        return self._curves[name, by]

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
        shared = shared | ALGORITHMS[lead_family()]._description.resolved(shared)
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

    def _draw_relative(self, against: str, name: str, by: str, axes: Axes) -> None:
        curves, methods = self.curves(name, by), self.task.methods
        reference, relative = curves[against], {}
        for method, (x, y, *_) in curves.items():
            if name in _PROBED:
                # A batch is played to its end, so the same probe comes at other steps in each method.
                base = np.interp(methods[method].probes["probe"][0], methods[against].probes["probe"][0], reference.y)
                relative[method] = Curve(x, np.divide(y, base, out=np.full(len(x), np.nan), where=base > 0))
            else:
                overlap = x <= reference.x[-1] * 1.02
                relative[method] = Curve(x[overlap], (y - np.interp(x, reference.x, reference.y))[overlap])
        self._draw(relative, _RELATIVE_TITLES[name].format(self.looks[against].label), by, name in _PROBED, axes)

    def _draw_times(self, axes: Axes) -> None:
        times = self.task.summary[["us_per_step", "us_per_step_low", "us_per_step_high"]]
        rows = [(look, times.loc[name].tolist()) for name, look in self.looks.items()]
        drawing.draw_intervals(axes, rows, "Time per step (\N{MICRO SIGN}s)")
        axes.set_xlim(left=0)

"""Drawing a study's figures into its folder."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from sb3_ev.evaluation import style
from sb3_ev.study.report import drawing
from sb3_ev.study.report.score_figures import ScoreFigures
from sb3_ev.study.report.tables import report
from sb3_ev.study.report.task_figures import TaskFigures
from sb3_ev.study.stats.results import AXES, Study
from sb3_ev.study.stats.summary import default_axis
from sb3_ev.study.storage.folder import write_outputs

FORMATS = ("png", "pdf", "svg")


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
    elsewhere = tasks is not None or out is not None
    if isinstance(folder, Study):
        study = Study(folder.path, tasks, out) if elsewhere else folder
    else:
        study = Study(folder, tasks, out)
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
    if against or elsewhere:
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

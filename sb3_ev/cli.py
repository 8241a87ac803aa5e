"""This module is the ``sb3-ev`` command."""

import argparse
import os
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_ev import __version__, compare_baselines, compare_policies, export_onnx
from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.evaluation.actors import imported
from sb3_ev.saved import SavedModel
from sb3_ev.support.extras import require
from sb3_ev.support.files import write_atomically
from sb3_ev.zoo import commands
from sb3_ev.zoo.config.spelling import StoreSettings, check_env_id

_SELF_EXPLANATORY = (ValueError, TypeError, OSError, ImportError)
_TRACEBACK_SWITCH = "SB3_EV_TRACEBACK"
_FUNCTION = re.compile(r"[\w.]+:[\w.]+")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    # As under python -m, modules in the working folder can be named in settings.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        if words and words[0] in commands.COMMANDS:
            return commands.run(words[0], words[1:])
        options = vars(_parser().parse_args(words))
        return options.pop("run")(**options)
    except KeyboardInterrupt:
        advice = " A study keeps its finished runs: repeat the command to go on."
        print("\nInterrupted." + advice * (words[:1] == ["compare"]), file=sys.stderr)
        return 130
    except Exception as error:  # Through Zoo, torch and Optuna, a mistake can surface as any type.
        if os.environ.get(_TRACEBACK_SWITCH):
            raise
        message = str(error) if isinstance(error, _SELF_EXPLANATORY) else f"{type(error).__name__}: {error}"
        print(f"sb3-ev: {message}\n(Set {_TRACEBACK_SWITCH}=1 to see where.)", file=sys.stderr)
        return 2


def _compare(seeds: int = 10, first_seed: int = 0, **options: Any) -> int:
    from sb3_ev.study import Variant, compare

    if "methods" in options:
        options["methods"] = [each if isinstance(each, str) else Variant(*each) for each in options["methods"]]
    result = compare(seeds=range(first_seed, first_seed + seeds), **options)
    if result.figures:
        print(f"Figures: {result.figures[0].parent}")
    if result.failures:
        print(
            f"{len(result.failures)} run(s) failed. Repeat the command to try them again. "
            "Once a task has a finished run, other settings need another --out folder.",
            file=sys.stderr,
        )
    return 1 if result.failures else 0


def _plot(
    folder: str,
    scale: str | None = None,
    against: str | None = None,
    tasks: list[str] | None = None,
    out: str | None = None,
    **options: Any,
) -> int:
    from sb3_ev.study.report.figures import plot
    from sb3_ev.study.report.tables import report
    from sb3_ev.study.stats.results import Study
    from sb3_ev.study.storage.task_folders import store_scale

    if scale:
        store_scale(folder, scale)
    study = Study(folder, tasks, out)
    if against:
        study.set_against(against)
    try:
        report(study)
    finally:
        plot(study, **options)
    print(f"Figures: {study.out / 'figures'}")
    return 0


def _baselines(
    model: str,
    env: str,
    out: str = "baselines",
    vec_normalize: str | None = None,
    gym_packages: Sequence[str] = (),
    **options: Any,
) -> int:
    env = check_env_id(env, gym_packages)
    if "criteria" in options:
        options["criteria"] = [
            imported("criterion", name) if "." in name or ":" in name else name for name in options["criteria"]
        ]
    saved = SavedModel.open(model)
    table_path = Path(out, "baselines.csv")
    figure = Path(out, "baselines.png")
    with closing(saved.environment(env, vec_normalize)) as vec_env:
        table = compare_baselines(saved.model, vec_env, figure=figure, **options)
    write_atomically(table_path, table.to_csv().encode())
    print(f"Table: {table_path}\nFigure: {figure}")
    return 0


def _evaluate(
    policies: Sequence[str],
    env: str,
    out: str = "evaluation",
    vec_normalize: str | None = None,
    gym_packages: Sequence[str] = (),
    **options: Any,
) -> int:
    require("study", "sb3-ev evaluate")
    from sb3_ev.evaluation import report, style

    env = check_env_id(env, gym_packages)
    opened = _open_policies(policies)
    saved = [each for each in opened.values() if isinstance(each, SavedModel)]
    if vec_normalize not in (None, "none") and len(saved) != 1:
        raise ValueError(
            f"--vec-normalize names the statistics of one model, and {len(saved)} are given. "
            "Compare these in Python, with compare_policies."
        )
    figure = Path(out, "differences.png")
    with ExitStack() as cleanup:
        for each in saved:
            # A model that has its environment takes its own statistics and stacked frames from there.
            each.model.env = cleanup.enter_context(closing(each.environment(env, vec_normalize)))
            each.model._vec_normalize_env = unwrap_vec_normalize(each.model.env)
        players = {name: each.model if isinstance(each, SavedModel) else each for name, each in opened.items()}
        table = compare_policies(players, _task_of_zoo_runs(saved) or env, figure=figure, **options)
    print(report.as_text(table))
    write_atomically(Path(out, "summary.csv"), style.as_csv(table, None).encode())
    write_atomically(Path(out, "returns.csv"), style.as_csv(table.attrs["returns"], None).encode())
    print(f"Tables: {Path(out, 'summary.csv')}, {Path(out, 'returns.csv')}\nFigure: {figure}")
    return 0


def _open_policies(words: Sequence[str]) -> dict[str, object]:
    opened = {}
    for word in words:
        name, _, source = word.partition("=")
        if not source or Path(word).exists() or Path(f"{word}.zip").exists():
            name = source = word
        if name in opened:
            raise ValueError(f"Two policies are named {name!r}. Give each a name of its own, as in NAME={source}.")
        opened[name] = imported("rule", source) if _FUNCTION.fullmatch(source) else SavedModel.open(_model_in(source))
    return opened


def _model_in(source: str) -> str:
    """Return a model's path. A Zoo run keeps its final model beside the folder of its settings, under its name."""
    if not Path(source).is_dir() or Path(f"{source}.zip").is_file():
        return source
    for settings in Path(source).glob("*/config.yml"):
        return f"{settings.parent}.zip"
    raise ValueError(f"{source} is no run of RL Zoo. Name one, such as logs/evpg/CartPole-v1_1, or a model's file.")


def _task_of_zoo_runs(saved: list[SavedModel]) -> VecEnv | None:
    """Return the task that the Zoo runs were trained on, with its wrappers and arguments, for all to play."""
    envs = {each.path: each.model.env for each in saved if each.zoo_folder and each.model.env}
    tasks = {}
    for path, env in envs.items():
        spec = env.get_attr("spec")[0]
        tasks[str((spec.kwargs, spec.max_episode_steps, spec.additional_wrappers))] = path
    if len(tasks) > 1:
        raise ValueError(
            f"{' and '.join(map(str, tasks.values()))} were trained with different env_wrapper or env_kwargs, so they "
            "have no task in common. Evaluate them apart, with one --seed."
        )
    return next(iter(envs.values()), None)


def _export(model: str, out: str | None = None, vec_normalize: str | None = None) -> int:
    saved = SavedModel.open(model)
    normalizer = saved.normalizer(vec_normalize)
    path = export_onnx(saved.model, out or str(saved.path).removesuffix(".zip"), vec_normalize=normalizer or False)
    print(f"Policy: {path}" + ", with VecNormalize's statistics" * bool(normalizer and normalizer.norm_obs))
    return 0


class _StoreMethods(StoreSettings):
    """This action reads methods. ``NAME=METHOD`` starts a variant, whose ``key:value`` settings follow it."""

    def gathered(self, earlier: Any, words: list[str]) -> Any:
        methods: list[Any] = []
        for word in words:
            name, equals, method = word.partition("=")
            if ":" not in word:
                methods.append((name, method, {}) if equals else name)
            elif methods and isinstance(methods[-1], tuple) and "=" not in word.partition(":")[0]:
                methods[-1][2].update(super().gathered(None, [word]))
            else:
                raise argparse.ArgumentError(self, f"{word!r} follows no variant. Write one as: fast=evv gamma:0.9")
        return methods


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="sb3-ev", description="Empirical-variance policy gradients for SB3.")
    parser.add_argument("--version", action="version", version=__version__)
    subcommands = parser.add_subparsers(required=True, metavar="{train,enjoy,evaluate,compare,plot,baselines,export}")
    subcommands.add_parser("train", help="train with RL Zoo and its flags")
    subcommands.add_parser("enjoy", help="run a trained agent with RL Zoo and its flags")

    def command(name: str, run: Callable[..., int], purpose: str) -> Callable[..., object]:
        # A flag that is left out takes the Python function's default.
        subparser = subcommands.add_parser(name, help=purpose, argument_default=argparse.SUPPRESS)
        subparser.set_defaults(run=run)
        return subparser.add_argument

    add = evaluate = command("evaluate", _evaluate, "compare saved models and rules on the same scenarios")
    add("policies", nargs="+", metavar="[NAME=]POLICY", help="a saved model, a Zoo run's folder or module:function")
    add("--env", required=True, help="a Gymnasium id, or module:Id")
    add("--episodes", dest="n_episodes", type=int, help="how many scenarios (default: 100, or all that the task lists)")
    add("--seed", type=int, help="chooses the scenarios (default: 0)")
    add("--against", metavar="NAME", help="take the differences from this policy (default: the first)")
    add("--stochastic", dest="deterministic", action="store_false", help="let the models sample their actions")
    add("--vec-normalize", metavar="FILE", help="VecNormalize's statistics, or none (default: each model's own)")
    add("--out", help="the folder for the tables and the figure (default: evaluation)")

    add = compare = command("compare", _compare, "compare methods over seeds and tasks")
    ours = [method for algorithm in ALGORITHMS.values() for method in algorithm._description.methods]
    add("--env", required=True, nargs="+", help="a Gymnasium id or module:Id, or several")
    add(
        "--methods",
        nargs="+",
        action=_StoreMethods,
        metavar="METHOD",
        help=f"any of {' '.join(ours)} (default: reinforce reinforce-centred a2c evm evv); "
        "any Zoo algorithm, tuned (sb3-ppo) or not (sb3-ppo-defaults); "
        "or a variant with its settings, as in: natural=evv step:natural",
    )
    add("--seeds", type=int, help="how many seeds (default: 10)")
    add("--first-seed", type=int, help="the lowest seed (default: 0)")
    add("-n", "--n-timesteps", help="each run's budget (default: the file's)")
    add("--out", help="the study's folder (default: study)")
    add("-conf", "--conf-file", help="a Zoo hyperparameter file, or a packaged one such as paper/cartpole-config1")
    add("-params", "--hyperparams", nargs="+", action=StoreSettings, metavar="KEY:VALUE", help="replace the file's")
    add("--probes", type=int, help="variance measurements after the one at the start; 0 for none (default: 10)")
    add("--probe-episodes", type=int, help="episodes per measurement (default: 50)")
    add("--eval-episodes", type=int, help="held-out scenarios to judge each run on; 0 for none (default: 50)")
    add("--rule", nargs="+", action="extend", metavar="MODULE:FUNCTION", help="rules to judge on those scenarios")
    add("--goal", type=float, help="end each run when its last 20 episodes average this, and report how soon")
    add("--jobs", type=int, help="local processes (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")
    add("--device", help="where the networks run, such as cpu or cuda (default: auto)")

    add = plot = command("plot", _plot, "make a study's tables and figures again")
    add("folder", help="the study's folder")
    add("--env", dest="tasks", nargs="+", help="only these of its tasks")
    add("--out", help="the folder for the tables and figures (default: the study's)")
    for add in (compare, plot):
        add("--scale", metavar="FILE", help="a YAML file with each task's random and good reward, for the scores")
        add("--against", metavar="METHOD", help="set the others against this method or rule (default: the first)")
        add("--formats", nargs="+", choices=["png", "pdf", "svg"], help="the figures' formats (default: png)")
        add(
            "--by",
            type=lambda axis: axis.removesuffix("s"),
            choices=["step", "update", "second"],
            help="the horizontal axis (default: as the budget)",
        )

    add = baselines = command("baselines", _baselines, "compare baselines on a saved model's policy")
    add("--env", required=True, help="a Gymnasium id, or module:Id")
    add("--criteria", nargs="+", metavar="NAME", help="built-in ones, or module:function (default: evv evm evs)")
    add("--episodes", dest="n_episodes", type=int, help="episodes to fit on, and as many to judge on (default: 200)")
    add("--fit-steps", type=int, help="each fit's steps (default: 400)")
    add("--center-returns", action=argparse.BooleanOptionalAction, help="fit on top of centring (default: yes)")
    add("--discount-steps", action=argparse.BooleanOptionalAction, help="weight step t by gamma^t (default: as EVPG)")
    add("--seed", type=int, help="for a repeatable table")
    add("--out", help="the folder for the table and the figure (default: baselines)")

    add = export = command("export", _export, "write a saved model's policy as an ONNX file")
    add("-o", "--out", metavar="FILE", help="the file to write (default: the model's name with .onnx)")
    for add in (baselines, export):
        add("model", help="a saved model's zip file")
        add("--vec-normalize", metavar="FILE", help="VecNormalize's statistics, or none (default: its Zoo run's)")
    for add in (evaluate, compare, baselines):
        add("--gym-packages", nargs="+", action="extend", metavar="MODULE", help="modules that register environments")
    return parser

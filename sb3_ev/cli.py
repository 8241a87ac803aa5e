"""The ``sb3-ev`` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import Any

from sb3_ev import __version__
from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.zoo import commands
from sb3_ev.zoo.config.flags import StoreSettings

_SELF_EXPLANATORY = (ValueError, TypeError, OSError, ImportError)
_TRACEBACK_SWITCH = "SB3_EV_TRACEBACK"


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
        print("\nInterrupted. A study keeps its finished runs: repeat the command to go on.", file=sys.stderr)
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


def _plot(folder: str, scale: str | None = None, against: str | None = None, **options: Any) -> int:
    from sb3_ev.study.report.figures import plot
    from sb3_ev.study.report.tables import report
    from sb3_ev.study.stats.results import Study
    from sb3_ev.study.storage.scale import store_scale

    if scale:
        store_scale(folder, scale)
    study = Study(folder)
    if against:
        study.set_against(against)
    try:
        report(study)
    finally:
        plot(study, **options)
    print(f"Figures: {study.path / 'figures'}")
    return 0


class _StoreMethods(argparse.Action):
    """Names of methods. ``NAME=METHOD`` starts a variant, and the ``key:value`` words after it are its settings."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        methods: list[str | tuple[str, str, Settings]] = []
        for word in values:
            name, equals, method = word.partition("=")
            if ":" not in word:
                methods.append((name, method, {}) if equals else name)
            elif methods and not isinstance(variant := methods[-1], str) and "=" not in word.partition(":")[0]:
                StoreSettings(self.option_strings, "settings")(parser, parsed := argparse.Namespace(), [word])
                variant[2].update(parsed.settings)
            else:
                raise argparse.ArgumentError(self, f"{word!r} follows no variant. Write one as: fast=evv gamma:0.9")
        setattr(namespace, self.dest, methods)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="sb3-ev", description="Empirical-variance policy gradients for SB3.")
    parser.add_argument("--version", action="version", version=__version__)
    subcommands = parser.add_subparsers(required=True, metavar="{train,enjoy,compare,plot}")
    subcommands.add_parser("train", help="train with RL Zoo and its flags")
    subcommands.add_parser("enjoy", help="run a trained agent with RL Zoo and its flags")

    # A flag that is left out takes the Python function's default.
    compare = subcommands.add_parser(
        "compare", help="compare methods over seeds and tasks", argument_default=argparse.SUPPRESS
    )
    compare.set_defaults(run=_compare)
    add = compare.add_argument
    ours = [method for algorithm in ALGORITHMS.values() for method in algorithm._description.methods]
    add("--env", required=True, nargs="+", help="a Gymnasium id, or several")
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
    add("--goal", type=float, help="end each run when its last 20 episodes average this, and report how soon")
    add("--jobs", type=int, help="local processes (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")
    add("--device", help="where the networks run, such as cpu or cuda (default: auto)")
    add("--gym-packages", nargs="+", action="extend", metavar="MODULE", help="modules that register environments")

    plot = subcommands.add_parser(
        "plot", help="make a study's tables and figures again", argument_default=argparse.SUPPRESS
    )
    plot.set_defaults(run=_plot)
    plot.add_argument("folder", help="the study's folder")
    for add in (compare.add_argument, plot.add_argument):
        add("--scale", metavar="FILE", help="a YAML file with each task's random and good reward, for the scores")
        add("--against", metavar="METHOD", help="set the others against this one, seed by seed (default: the first)")
        add("--formats", nargs="+", choices=["png", "pdf", "svg"], help="the figures' formats (default: png)")
        add(
            "--by",
            type=lambda axis: axis.removesuffix("s"),
            choices=["step", "update", "second"],
            help="the horizontal axis (default: as the budget)",
        )
    return parser

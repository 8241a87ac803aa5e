"""The ``sb3-ev`` command."""

import argparse
import ast
import os
import sys
from collections.abc import Sequence
from typing import Any

from sb3_ev import __version__
from sb3_ev.zoo import commands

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


def _compare(seeds: int = 10, first_seed: int = 0, hyperparams: Sequence[Any] = (), **options: Any) -> int:
    from sb3_ev.study import compare

    result = compare(seeds=range(first_seed, first_seed + seeds), hyperparams=dict(hyperparams), **options)
    if result.figures:
        print(f"Figures: {result.figures[0].parent}")
    if result.failures:
        print(f"{len(result.failures)} run(s) failed. Repeat the command to try them again.", file=sys.stderr)
    return 1 if result.failures else 0


def _plot(folder: str, **options: Any) -> int:
    from sb3_ev.study.compare import plot, report

    figures = plot(folder, **options)
    report(folder)
    print(f"Figures: {figures[0].parent}")
    return 0


def _setting(word: str) -> tuple[str, Any]:
    key, colon, text = word.partition(":")
    if not colon:
        raise argparse.ArgumentTypeError(f"write {word!r} as key:value, such as n_episodes:4")
    try:
        return key, ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return key, text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="sb3-ev", description="Policy gradients over whole episodes, for SB3.")
    parser.add_argument("--version", action="version", version=__version__)
    subcommands = parser.add_subparsers(required=True, metavar="{train,enjoy,compare,plot}")
    subcommands.add_parser("train", help="train with RL Zoo and its flags")
    subcommands.add_parser("enjoy", help="run a trained agent with RL Zoo and its flags")

    # A flag that is left out takes the Python function's default.
    compare = subcommands.add_parser("compare", help="compare methods over seeds", argument_default=argparse.SUPPRESS)
    compare.set_defaults(run=_compare)
    add = compare.add_argument
    add("--env", required=True, help="a Gymnasium id")
    add(
        "--methods",
        nargs="+",
        metavar="METHOD",
        help="reinforce reinforce-centred a2c evm evv (the default); a2c, evm or evv with -centred or -uncentred; "
        "and SB3's own algorithms, sb3-ppo and sb3-a2c",
    )
    add("--seeds", type=int, help="how many seeds (default: 10)")
    add("--first-seed", type=int, help="the lowest seed (default: 0)")
    add("-n", "--n-timesteps", type=float, help="each run's budget (default: the file's)")
    add("--out", help="the study's folder (default: study)")
    add("-conf", "--conf-file", help="a Zoo hyperparameter file, or a packaged one such as paper/cartpole-config1")
    add("-params", "--hyperparams", nargs="+", type=_setting, metavar="KEY:VALUE", help="replace the file's settings")
    add("--probes", type=int, help="variance measurements after the one at the start; 0 for none (default: 10)")
    add("--probe-episodes", type=int, help="episodes per measurement (default: 50)")
    add("--goal", type=float, help="end each run when its last 20 episodes average this, and report how soon")
    add("--jobs", type=int, help="local processes (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")
    add("--gym-packages", nargs="+", metavar="MODULE", help="modules that register environments")

    plot = subcommands.add_parser("plot", help="draw a study's figures again", argument_default=argparse.SUPPRESS)
    plot.set_defaults(run=_plot)
    plot.add_argument("folder", help="the study's folder")
    plot.add_argument("--formats", nargs="+", choices=["png", "pdf", "svg"], help="default: png")
    for command in (compare, plot):
        command.add_argument("--by", choices=["step", "update"], help="the horizontal axis (default: as the budget)")
    return parser

"""This module runs RL Zoo's ``train`` and ``enjoy`` with this package's defaults and messages."""

import importlib
import re
import sys

from sb3_ev import zoo

COMMANDS = {"train": ["--algo", "evpg"], "enjoy": ["--algo", "evpg", "--folder", "logs"]}


def run(command: str, words: list[str]) -> int:
    zoo.register()
    saved = sys.argv
    sys.argv = [f"sb3-ev {command}", *COMMANDS[command], *words]
    try:
        getattr(importlib.import_module(f"rl_zoo3.{command}"), command)()
    except (AssertionError, ValueError) as error:
        if re.search("folder was not found|No model found", str(error)):
            raise FileNotFoundError(f"{error}. Train first, or check --algo, --env, --folder and --exp-id.") from error
        raise
    finally:
        sys.argv = saved
    return 0

"""RL Zoo's ``train`` and ``enjoy``, with this package's defaults and messages."""

import importlib
import re
import sys

from sb3_ev import zoo
from sb3_ev.support import extras

COMMANDS = {"train": ["--algo", "evpg"], "enjoy": ["--algo", "evpg", "--folder", "logs"]}


def run(command: str, words: list[str]) -> int:
    zoo.register()
    from sb3_ev.zoo import config

    # Zoo would only say that it knows no such environment.
    if any(word.removeprefix("--env=").startswith("MiniGrid-") for word in words):
        extras.require("minigrid", "A MiniGrid environment")
    saved, sys.argv = sys.argv, [f"sb3-ev {command}", *COMMANDS[command], *words]
    try:
        getattr(importlib.import_module(f"rl_zoo3.{command}"), command)()
    except (AssertionError, ValueError, KeyError) as error:
        if command == "enjoy" and isinstance(error, KeyError):
            config.check_env_id(str(error.args[0]))
        if re.search("folder was not found|No model found", str(error)):
            raise FileNotFoundError(f"{error}. Train first, or check --algo, --env, --folder and --exp-id.") from error
        raise
    finally:
        sys.argv = saved
    return 0

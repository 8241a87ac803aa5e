"""This module has the parser to which Zoo's ``train`` and ``enjoy`` add their flags."""

import argparse
from typing import Any

from rl_zoo3.utils import StoreDict

from sb3_ev.algorithms.common.description import Settings
from sb3_ev.zoo.config import spelling
from sb3_ev.zoo.config.settings import MOST

_ENV_COUNTS = ("n_envs", "n_eval_envs")
_POSITIVE = (*_ENV_COUNTS, "eval_episodes", "n_trials", "max_total_trials", "n_evaluations")


class Parser(argparse.ArgumentParser):
    """The parser takes the spellings of files, lets a repeated flag add up, and refuses what Zoo would ignore."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.register("action", StoreDict, spelling.StoreSettings)
        self.register("type", int, _whole_number)

    def add_argument(self, *names: str, **kwargs: Any) -> argparse.Action:
        if kwargs.get("nargs") == "+":
            kwargs.setdefault("action", "extend")
        if "--algo" in names:
            kwargs["type"] = lambda name: name if name in kwargs["choices"] else name.lower()
        return super().add_argument(*names, **kwargs)

    def parse_args(self, *args: Any, **kwargs: Any) -> Any:
        options = super().parse_args(*args, **kwargs)
        _check(vars(options))
        # train has the id as text, and enjoy as a name that is fit for a folder.
        options.env = type(options.env)(
            spelling.check_env_id(getattr(options.env, "gym_id", options.env), options.gym_packages)
        )
        return options


def _whole_number(text: str) -> int:
    try:
        number = spelling.whole_number("the number", text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if number is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number such as 100000 or 1e5")
    return number


def _check(options: Settings) -> None:
    for name in _POSITIVE:
        flag = "--" + name.replace("_", "-")
        value = options.get(name)
        if value is not None and value < 1:
            raise ValueError(f"{flag} must be 1 or more, not {value}.")
        if name in _ENV_COUNTS and (value or 0) > MOST["n_envs"]:
            raise ValueError(f"{flag} is too large. The most is {MOST['n_envs']:,}.")
    if options["n_timesteps"] < 1 and options["n_timesteps"] != -1:  # train's default
        raise ValueError(f"--n-timesteps must be 1 or more, not {options['n_timesteps']}.")
    if options["seed"] >= 2**32:
        raise ValueError(f"--seed must be below 2**32, not {options['seed']}.")
    if options.get("trial_id") is not None and not (options["storage"] and options["study_name"]):
        raise ValueError("--trial-id needs the search that holds the trial. Add --storage and --study-name.")
    if options.get("optimize_hyperparameters") and options["trained_agent"]:
        raise ValueError("A search trains new models. Drop --trained-agent, or --optimize-hyperparameters.")

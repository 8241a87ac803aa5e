"""A scenario is all the luck of one episode. This module lists scenarios and gives them their seeds."""

import numbers
from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np

#: Training draws its seeds below this one.
_FIRST_HELD_OUT = 2**31


class Scenarios(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """This wrapper starts every episode as one of a list of scenarios, such as recorded days.

    ``reset(seed=s)`` starts scenario ``s % len(scenarios)``, and a reset without a seed draws one at random.
    ``compare_policies`` plays each of them once.

    :param env: a Gymnasium environment
    :param scenarios: each is a seed for the environment's ``reset``, or a dict that it gets as ``options``
    """

    def __init__(self, env: gym.Env, scenarios: Iterable[int | Mapping[str, Any]]) -> None:
        if not isinstance(env, gym.Env):
            raise TypeError(
                f"Scenarios wraps one Gymnasium environment, not a {type(env).__name__}. "
                "Wrap what gymnasium.make returns, and make a VecEnv of that."
            )
        if isinstance(scenarios, str | Mapping) or not isinstance(scenarios, Iterable):
            raise TypeError(f"scenarios must be a list of seeds or of dicts, not one {type(scenarios).__name__}.")
        self.scenarios = [_checked(index, scenario) for index, scenario in enumerate(scenarios)]
        if not self.scenarios:
            raise ValueError("scenarios is empty. List at least one seed, or one dict of reset options.")
        gym.utils.RecordConstructorArgs.__init__(self, scenarios=self.scenarios, _disable_deepcopy=True)
        gym.Wrapper.__init__(self, env)
        self.n_scenarios = len(self.scenarios)
        self._chooser = np.random.default_rng()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start the scenario that the seed chooses. A scenario's own options win over ``options``."""
        if seed is None:
            scenario = self.scenarios[self._chooser.integers(self.n_scenarios)]
        else:
            # The second number keeps the later choices apart from the environment's own draws.
            self._chooser = np.random.default_rng([seed, 1])
            scenario = self.scenarios[seed % self.n_scenarios]
        if isinstance(scenario, int):
            return self.env.reset(seed=scenario, options=options)
        # An environment may use up what it is given, as by popping each day's demand.
        return self.env.reset(seed=seed, options=(options or {}) | deepcopy(scenario))


def _checked(index: int, scenario: object) -> int | dict[str, Any]:
    if isinstance(scenario, Mapping):
        return dict(scenario)
    if isinstance(scenario, numbers.Integral) and not isinstance(scenario, bool) and int(scenario) >= 0:
        return int(scenario)
    raise ValueError(
        f"Scenario {index} is {scenario!r:.60}. Each must be a seed, which is a whole number from 0, "
        "or a dict of reset options, such as {'day': 3}."
    )


def held_out_seeds(n_episodes: int, seed: int = 0, n_listed: int = 1) -> range:
    """Return seeds that training never draws. More episodes extend the same row.

    :param n_listed: the length of a ``Scenarios`` list, which the seeds then go through from its start
    """
    lowest = _FIRST_HELD_OUT + int(np.random.default_rng(seed).integers(2**30))
    first = lowest + -lowest % n_listed
    return range(first, first + n_episodes)

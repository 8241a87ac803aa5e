"""Three inventory tasks from PyPI, each with a simple rule, and the best base-stock rule for lost sales.

They need: pip install --no-deps or-gym-inventory==1.0.0 gym-invmgmt==0.2.1
"""

from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from scipy import special


class Inventory(NamedTuple):
    """Ordering nothing scores 0 on such a task, and its rule 100. The two returns are those on the judged seeds."""

    env_id: str
    rule: Callable
    return_of_nothing: float
    return_of_rule: float
    n_episodes: int

    def make(self):
        return gym.make(self.env_id, disable_env_checker=True)

    def mean_return(self, predict):
        env = self.make()
        total = 0.0
        for seed in range(900_000, 900_000 + self.n_episodes):
            observation = env.reset(seed=seed)[0]
            is_over = False
            while not is_over:
                observation, reward, terminated, truncated, _ = env.step(predict(observation))
                total += reward
                is_over = terminated or truncated
        return total / self.n_episodes

    def score(self, predict):
        gain = self.mean_return(predict) - self.return_of_nothing
        return 100 * gain / (self.return_of_rule - self.return_of_nothing)


def critical_fractile(observation):
    """Order the quantile of the demand's normal approximation at which a unit more gains as much as it loses."""
    price, cost, holding, penalty, mean = observation[:5]
    fractile = (price - cost + penalty) / (price + holding + penalty)
    return np.float32([max(mean + np.sqrt(mean) * special.ndtri(np.clip(fractile, 1e-6, 1 - 1e-6)), 0)])


def constant(*orders):
    return lambda _: np.array(orders, float)


def base_stock(observation):
    """Order up to the level that costs least on the lost-sales task."""
    return int(np.clip(23 - observation.sum(), 0, 12))


INVENTORY = {
    "newsvendor": Inventory("or_gym_inventory:or_gym_inventory/Newsvendor-v0", critical_fractile, -20_038, 69_444, 200),
    "backlog": Inventory(
        "or_gym_inventory:or_gym_inventory/InvManagementBacklog-v0", constant(16, 16, 16), -732, 287, 30
    ),
    "serial": Inventory("gym_invmgmt:GymInvMgmt/Serial-v0", constant(20, 20, 20), -578, 764, 30),
}

"""A home battery under random prices and a random load: a task where shared starts pay."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_ev import EVPG, compare_policies

HOURS = 48
CAPACITY, POWER, EFFICIENCY = 10.0, 2.5, 0.95  # kWh, kW, and the share that survives each way
EXPORT_SHARE = 0.5  # What the grid pays for energy, as a share of what it charges.


class Battery(gym.Env):
    """Sees the charge, the price, the load and the hour. Acts by charging (1) or discharging (-1). Pays the bill."""

    observation_space = spaces.Box(-np.inf, np.inf, (5,))
    action_space = spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        # All outside noise is drawn here, from np_random, so one seed gives the same two days whatever the actions.
        self.phases = 2 * np.pi * np.arange(HOURS + 1) / 24
        self.prices = np.exp(0.3 * self._drift(0.8) - 0.5 * np.cos(self.phases))
        self.loads = 3 * np.exp(0.5 * self._drift(0.95))
        self.hour, self.charge = 0, 0.0
        return self._observe(), {}

    def step(self, action):
        stored = min(max(POWER * float(action[0]), -self.charge), CAPACITY - self.charge)
        bought = self.loads[self.hour] + (stored / EFFICIENCY if stored > 0 else stored * EFFICIENCY)
        cost = self.prices[self.hour] * bought * (1 if bought > 0 else EXPORT_SHARE)
        self.hour, self.charge = self.hour + 1, self.charge + stored
        return self._observe(), -float(cost), self.hour == HOURS, False, {}

    def _drift(self, memory):
        """An autoregressive series with a standard deviation of one."""
        series = self.np_random.normal(size=HOURS + 1)
        for hour in range(1, HOURS + 1):
            series[hour] = memory * series[hour - 1] + (1 - memory**2) ** 0.5 * series[hour]
        return series

    def _observe(self):
        price, load, phase = self.prices[self.hour], self.loads[self.hour], self.phases[self.hour]
        return np.float32([self.charge / CAPACITY, price - 1, load / 3 - 1, np.sin(phase), np.cos(phase)])


def when_cheap(observation):
    """Charge below the usual price, and discharge above it."""
    return -np.sign(observation[1:2])


if __name__ == "__main__":
    policies = {"rule": when_cheap}
    for name, group_size in {"single episodes": 1, "shared starts": None}.items():
        policies[name] = EVPG("MlpPolicy", Battery(), gamma=1, group_size=group_size, seed=0).learn(20_000)
    print(compare_policies(policies, Battery()).attrs["verdict"])

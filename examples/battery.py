"""A home battery under random prices and a random load: a task where shared starts pay."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_ev import EVPG, gradient_variance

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


def savings(act, n_episodes=100):
    """How much lower the mean bill is than with an idle battery. Every policy gets the same days."""
    envs = [Battery() for _ in range(n_episodes)]
    observations = np.stack([env.reset(seed=seed)[0] for seed, env in enumerate(envs)])
    total = sum(env.prices[:HOURS] @ env.loads[:HOURS] for env in envs)
    for _ in range(HOURS):
        observations, rewards, *_ = zip(*map(Battery.step, envs, act(np.stack(observations))), strict=True)
        total += sum(rewards)
    return total / n_episodes


def model_savings(model):
    return savings(lambda observations: model.predict(observations, deterministic=True)[0])


if __name__ == "__main__":
    for group_size in (1, None):  # None, the default, shares starts where that pays.
        model = EVPG("MlpPolicy", Battery(), group_size=group_size, seed=0)
        ratio = gradient_variance(model.learn(20_000), Battery(), 200, seed=0).ratio
        print(f"group_size={group_size}: saves {model_savings(model):.1f}, with a reduction ratio of {ratio:.2g}")

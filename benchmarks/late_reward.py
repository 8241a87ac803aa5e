"""A task on which Q must be wrong: its reward is saved up and paid late, and no observation shows how much is owed."""

import gymnasium as gym


class PaidLate(gym.Wrapper):
    def __init__(self, env: gym.Env, every: int = 40) -> None:
        super().__init__(env)
        self.every = every

    def reset(self, **kwargs):
        self.n_steps, self.owed = 0, 0.0
        return self.env.reset(**kwargs)

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.n_steps, self.owed = self.n_steps + 1, self.owed + float(reward)
        paid = self.owed if terminated or truncated or self.n_steps % self.every == 0 else 0.0
        self.owed -= paid
        return observation, paid, terminated, truncated, info

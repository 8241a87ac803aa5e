"""Shared starts in EVAC."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv
from toys import TINY, Counter, Watch

from sb3_ev import EVAC


class Weather(gym.Env):
    """Action 1 pays 1 more than action 0, beneath luck of 100. The observation names the episode's start."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.name = self.np_random.random(1, np.float32)
        self.luck = list(self.np_random.normal(0, 100, 7))
        return self.name, {}

    def step(self, action):
        return self.name, self.luck.pop() + float(action), not self.luck, False, {}


@pytest.mark.parametrize(
    ("n_envs", "vec_env"), [(1, DummyVecEnv), (3, DummyVecEnv), (4, partial(SubprocVecEnv, start_method="fork"))]
)
def test_batches_end_with_whole_groups_of_different_starts(n_envs, vec_env):
    env = make_vec_env(Weather, n_envs, vec_env_cls=vec_env)
    model = EVAC("MlpPolicy", env, group_size=4, recipe={"first_batch": 100}, policy_kwargs=TINY, seed=0)
    batches = []
    model.learn(700, Watch(batch=lambda buffer: batches.append(buffer.observations.copy())))
    env.close()
    assert len(batches) > 4
    for batch in batches[2:-1]:
        assert set(np.unique(batch, return_counts=True)[1]) == {4 * 7}


def test_siblings_cancel_the_luck_that_hides_the_better_action():
    def chance_of_the_better(group_size):
        model = EVAC("MlpPolicy", Weather(), group_size=group_size, policy_kwargs=TINY, seed=0).learn(5000)
        return model.predict(np.random.default_rng(0).random((500, 1)))[0].mean()

    assert chance_of_the_better(4) > 0.85 > chance_of_the_better(1)


@pytest.mark.parametrize(
    ("env", "n_steps", "message"), [(Counter(), None, "ignores seeds"), (Weather(), 7, "no batch holds two siblings")]
)
def test_groups_that_share_nothing_say_why(env, n_steps, message):
    with pytest.warns(UserWarning, match=message):
        EVAC("MlpPolicy", env, group_size=4, n_steps=n_steps, policy_kwargs=TINY).learn(50)

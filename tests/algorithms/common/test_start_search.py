"""The search for the actions' scale, on tasks where cut episodes or other dimensions could mislead it."""

import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from toys import TINY, Toy

from sb3_ev import EVAC, EVPG, EVQ


class Harvest(Toy):
    """Each order costs at once, and up to 600 of it pay double at the episode's end."""

    def __init__(self, length):
        super().__init__(action_space=spaces.Box(0, 2000, (1,)), length=length, reward=lambda a: -1 - float(a[0]))
        self.owed = 0.0

    def step(self, action):
        observation, reward, is_over, *rest = super().step(action)
        self.owed += 2 * min(float(action[0]), 600)
        return observation, reward + self.owed * is_over, is_over, *rest

    def reset(self, **arguments):
        self.owed = 0.0
        return super().reset(**arguments)


class UntilStarted(BaseCallback):
    def _on_step(self):
        return self.model._search is not None


def first_action(algorithm, env, budget):
    model = algorithm("MlpPolicy", env, policy_kwargs=TINY, seed=0).learn(budget, UntilStarted())
    return model.predict(np.zeros(3), deterministic=True)[0]


@pytest.mark.parametrize("algorithm", [EVPG, EVAC])
@pytest.mark.parametrize(("length", "budget"), [(120, 20_000), (60, 500)])
def test_actions_that_pay_only_at_an_episodes_end_are_not_taken_for_ruinous(algorithm, length, budget):
    model = algorithm("MlpPolicy", Harvest(length), policy_kwargs=TINY, seed=0)
    while model._search is not None:
        model.learn(budget, UntilStarted(), reset_num_timesteps=False)
    assert model.predict(np.zeros(3), deterministic=True)[0] > 300


def test_an_endless_task_in_which_actions_only_cost_keeps_its_small_scale():
    env = Toy(action_space=spaces.Box(0, 2000, (1,)), length=10**9, reward=lambda a: -1 - float(a[0]))
    assert first_action(EVAC, env, 10_000) < 10
    assert env.n_steps <= 700 + 3500 + 1


def test_a_wide_dimension_shrinks_and_a_share_beside_it_does_not():
    space = spaces.Box(np.float32([0, -1e5]), np.float32([1, 1e5]))
    model = EVPG("MlpPolicy", Toy(action_space=space, reward=lambda a: -abs(float(a[1]) - 3)), seed=0)
    share, quantity = model.learn(10_000, UntilStarted()).policy.log_std.exp().tolist()
    assert share == pytest.approx(0.25)
    assert quantity < 100


@pytest.mark.parametrize("algorithm", [EVPG, EVAC, EVQ])
def test_a_small_budget_is_not_used_up_by_the_search(algorithm):
    env = Toy(action_space=spaces.Box(0, 1, (1,)), length=200, reward=lambda a: -((float(a[0]) - 0.8) ** 2))
    assert algorithm("MlpPolicy", env, policy_kwargs=TINY, seed=0).learn(600)._steps_learned >= 390

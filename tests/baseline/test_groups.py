"""Episodes that share their start."""

from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from toys import TINY, Counter, Toy, Watch

from sb3_ev import EVPG, Estimate, Reinforce, evm, evv, gradient_variance
from sb3_ev.baseline.group_baseline import GroupBaseline


@pytest.mark.filterwarnings("error:group_size")
@pytest.mark.parametrize(
    ("n_envs", "vec_env", "wrap"),
    [
        (1, DummyVecEnv, None),
        (4, DummyVecEnv, None),
        (4, DummyVecEnv, partial(VecNormalize, norm_obs=False)),
        (2, partial(SubprocVecEnv, start_method="fork"), None),
    ],
)
def test_siblings_share_their_start_and_groups_do_not(n_envs, vec_env, wrap):
    env, starts, actions = make_vec_env(Toy, n_envs, vec_env_cls=vec_env), [], []

    def record(buffer):
        starts.extend(buffer.observations[buffer.episode_starts, 0].reshape(-1, 3))
        actions.extend(buffer.actions[buffer.episode_starts].reshape(-1, 3))

    model = EVPG("MlpPolicy", wrap(env) if wrap else env, n_episodes=6, group_size=3, max_updates=3, seed=0)
    model.learn(10**6, Watch(batch=record))
    env.close()
    assert [len(set(group)) for group in starts] == [1] * 6
    assert len({group[0] for group in starts}) == 6
    assert any(len(set(group)) > 1 for group in actions)


def test_worked_example():
    siblings, times = GroupBaseline(), np.array([0, 1, 0, 1, 2, 0, 0])
    groups = np.array([0, 0, 0, 0, 0, 1, 1])
    advantages = torch.tensor([4.0, 1, 2, -3, 7, 1, 1])
    assert siblings.subtraction(times, groups)(advantages).tolist() == [2, 4, -2, -4, 7, 0, 0]
    siblings.update(advantages, times, groups, 0.95)
    slope = (8 + 8 + 1 + 1) / (4 + 16 + 1 + 1)  # Later steps disagreed, so their weight is zero.
    expected = [4 - 2 * slope, 1, 2 - 4 * slope, -3, 7, 1 - slope, 1 - slope]
    assert siblings.subtraction(times, groups)(advantages).tolist() == pytest.approx(expected)


def test_criteria_take_their_variance_across_groups():
    estimate = Estimate(torch.zeros(4), [1] * 4, lambda _: torch.tensor([[1.0], [3], [6], [10]]), group_size=2)
    assert (evv(estimate).item(), evm(estimate).item()) == pytest.approx((2 * 9, 2 * (4 + 64) / 2))


class Lottery(Toy):
    """Nearly all of the reward is the luck of the start, which the policy cannot see."""

    def reset(self, **options):
        result = super().reset(**options)
        luck = self.np_random.normal(0, 10)
        self.reward = lambda action: luck + action
        return result


def test_siblings_take_out_the_luck_of_the_start():
    def variance(group_size):
        make_env = partial(Lottery, spaces.Discrete(1), length=1)
        model = Reinforce("MlpPolicy", make_env(), group_size=group_size, policy_kwargs=TINY, seed=0)
        return gradient_variance(model, make_env(), 100, seed=0).variance

    assert variance(4) < variance(1) / 30


def test_siblings_act_apart_even_if_the_environment_seeds_torch():
    class Seeding(Toy):
        def reset(self, *, seed=None, options=None):
            if seed is not None:
                torch.manual_seed(seed)
            return super().reset(seed=seed)

    model = Reinforce("MlpPolicy", Seeding(spaces.MultiDiscrete([2]), length=20), n_episodes=2, group_size=2, seed=0)
    first, second = model.learn(1).rollout_buffer.actions.reshape(2, -1)
    assert model.sampling_path != "numpy"
    assert (first != second).any()


def test_an_environment_that_ignores_seeds_is_named():
    with pytest.warns(UserWarning, match="ignores seeds"):
        EVPG("MlpPolicy", Counter(), group_size=2).learn(6)


def test_what_groups_refuse():
    with pytest.raises(ValueError, match="multiple of group_size"):
        EVPG("MlpPolicy", Toy(), n_episodes=5, group_size=2)
    with pytest.raises(ValueError, match="n_episodes >= 8"):
        EVPG("MlpPolicy", Toy(), n_episodes=4, group_size=4)
    with pytest.raises(ValueError, match="allow_early_resets"):
        EVPG("MlpPolicy", Monitor(Toy(), allow_early_resets=False), group_size=2)

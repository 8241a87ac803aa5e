"""Shared starts as a user's environment meets them, and the choice to use them."""

import pickle
import random
from collections import Counter
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack
from toys import TINY, Toy, Watch

from sb3_ev import EVPG, compare_baselines
from sb3_ev.baseline.variances import group_variance, variance_alone

FORKED = partial(SubprocVecEnv, start_method="fork")
SOURCES = {
    "own": lambda env: env.np_random.random(),
    "numpy": lambda env: np.random.random(),
    "python": lambda env: random.random(),
    "torch": lambda env: torch.rand(()).item(),
    "unseeded": lambda env: env.unseeded.random(),
    "none": lambda env: 0.0,
}


class Market(gym.Env):
    """Each of five days pays some luck and a little for the action. It keeps a record of every reset."""

    observation_space = spaces.Box(0, 1e6, (1,))
    action_space = spaces.Discrete(3)

    def __init__(self, source="own", shows_date=False, index=0):
        self.source = source
        self.shows_date = shows_date
        self.unseeded = np.random.default_rng(index)
        self.resets = []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.resets.append({"seed": seed, "options": options, "luck": []})
        return np.float32([len(self.resets) * self.shows_date]), {}

    def step(self, action):
        luck = self.resets[-1]["luck"]
        luck.append(SOURCES[self.source](self))
        return np.float32([len(luck)]), luck[-1] + 0.01 * action, len(luck) == 5, False, {}


def small_evpg(env, **settings):
    return EVPG("MlpPolicy", env, policy_kwargs=TINY, seed=0, **settings)


def played(env):
    return [tuple(each["luck"]) for resets in env.get_attr("resets") for each in resets if each["luck"]]


@pytest.mark.parametrize("source", ["own", "numpy", "python", "torch"])
@pytest.mark.parametrize(("vec_env", "is_wrapped"), [(DummyVecEnv, False), (DummyVecEnv, True), (FORKED, True)])
def test_siblings_share_any_generator_with_one_reset_each_and_no_draw_of_the_user_repeats(source, vec_env, is_wrapped):
    env = make_vec_env(lambda: Market(source), 2, vec_env_cls=vec_env)
    env = VecFrameStack(env, 2) if is_wrapped else env
    own_draws = []

    def draw(callback):
        own_draws.extend([np.random.random(), random.random(), torch.rand((), dtype=torch.float64).item()])

    small_evpg(env, group_size=4, n_episodes=8).learn(160, Watch(draw))
    assert list(Counter(played(env)).values()) == [4] * 8
    assert [len(resets) for resets in env.get_attr("resets")] == [17, 17]
    assert len(set(own_draws)) == len(own_draws)

    env.reset()
    luck = env.step(np.zeros(2, int))[1]
    env.close()
    assert luck[0] != luck[1]


def test_reset_options_reach_the_first_group_alone():
    env = make_vec_env(Market)
    model = small_evpg(env, group_size=2, n_episodes=4)
    env.set_options({"season": "winter"})
    model.learn(1)
    assert [each["options"] for each in env.get_attr("resets")[0]] == [{"season": "winter"}] * 2 + [None] * 3


def test_a_callback_can_copy_an_environment_while_it_shares_starts():
    copies = []
    model = small_evpg(Market(), group_size=2, n_episodes=4)
    model.learn(1, Watch(lambda callback: copies.append(pickle.loads(pickle.dumps(model.env.envs[0])))))
    copies[0].reset(seed=7)
    assert copies[0].unwrapped.resets[-1]["seed"] == 7
    assert not {"reset", "step"} & vars(model.env.envs[0]).keys()


def chosen(env, tmp_path, n_steps=4000):
    """The size of each batch's groups, and the lines that the log has about them."""
    model = small_evpg(env, verbose=1, recipe={"first_batch": 200})
    model.set_logger(configure(str(tmp_path), ["log", "json"]))
    sizes = []
    model.learn(n_steps, Watch(batch=lambda buffer: sizes.append(np.bincount(buffer.groups).max())))
    return sizes, [line for line in (tmp_path / "log.txt").read_text().splitlines() if "Starts are" in line]


def test_groups_are_chosen_where_they_pay(tmp_path):
    sizes, lines = chosen(Market(), tmp_path)
    assert set(sizes[1:-1]) == {4}
    assert len(lines) == 1 and "shared in groups of 4" in lines[0]
    assert "train/group_variance_ratio" in (tmp_path / "progress.json").read_text()


@pytest.mark.parametrize("source", ["unseeded", "none"])
def test_where_groups_cannot_help_few_resets_get_a_seed_and_the_environments_part_again(source, tmp_path):
    env = DummyVecEnv([partial(Market, source, index=index) for index in range(2)])
    sizes, lines = chosen(env, tmp_path, 8000)
    seeds = [each["seed"] for resets in env.get_attr("resets") for each in resets]
    assert sizes[-1] == 1
    assert sum(seed is not None for seed in seeds) < 0.15 * len(seeds)
    assert len(lines) == 1
    assert len({each.random() for each in env.get_attr("np_random")}) == 2


def test_an_environment_that_walks_through_its_days_skips_none_and_gets_no_groups(tmp_path):
    market = Market(shows_date=True)
    sizes, lines = chosen(market, tmp_path, 600)
    assert all(each["luck"] for each in market.resets[:-1])
    assert set(sizes[2:]) == {1}
    assert "ignores seeds" in lines[0]


def test_given_groups_that_share_no_luck_are_named_with_the_cure():
    with pytest.warns(UserWarning, match="group_size=4 takes no noise out.*np_random"):
        small_evpg(Market("unseeded"), group_size=4).learn(1500)


def test_compare_baselines_shares_global_noise_with_one_reset_each_and_unties_the_environments():
    env = make_vec_env(lambda: Market("numpy"), 2)
    table = compare_baselines(small_evpg(Market()), env, [], n_episodes=20, fit_steps=1, seed=0, verbose=0)
    assert table["variance"]["shared-starts"] < table["variance"]["a2c"] / 20
    assert all(each["luck"] for resets in env.get_attr("resets") for each in resets[:-1])
    env.reset()
    assert len({each.random() for each in env.get_attr("np_random")}) == 2


def test_a_global_generator_that_the_first_episodes_left_alone_is_shared_later():
    draws = []

    def reward(_):
        if env.n_steps > 20:
            draws.append(np.random.random())
        return 0.0

    env = Toy(length=1, reward=reward)
    EVPG("MlpPolicy", env, n_episodes=8, group_size=4, policy_kwargs=TINY, seed=0).learn(120)
    assert set(Counter(draws[-40:]).values()) == {4}


def test_both_variances_are_unbiased_on_groups_with_a_known_covariance():
    """An episode's gradient is a mean of 2, its group's luck with a variance of 9, and its own with one of 1."""
    generator = torch.Generator().manual_seed(0)
    groups = np.repeat(np.arange(3), 4)
    columns = 20_000
    luck = 3 * torch.randn(3, columns, generator=generator)
    gradients = 2 + luck[groups] + torch.randn(12, columns, generator=generator)
    assert group_variance(gradients, groups) / columns == pytest.approx(4 * 9 + 1, rel=0.03)
    assert variance_alone(gradients, groups) / columns == pytest.approx(9 + 1, rel=0.03)

"""Environments that are not Gymnasium's textbook ones."""

import threading
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.atari_wrappers import EpisodicLifeEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecCheckNan, VecEnvWrapper, VecMonitor
from toys import TINY, Counter, Toy, Watch

from sb3_ev import EVAC, EVPG, EVQ, Reinforce, gradient_variance

SETTINGS = {
    EVQ: {"n_steps": 6, "learning_starts": 0, "replay_ratio": 200, "critic_arch": [4]},
    EVAC: {"n_steps": 6},
    EVPG: {"n_episodes": 2},
    Reinforce: {"n_episodes": 2},
}
every_algorithm = pytest.mark.parametrize("algorithm", SETTINGS)


def make(algorithm, env):
    return algorithm("MlpPolicy", env, seed=0, policy_kwargs=TINY, **SETTINGS[algorithm])


class Server(VecEnvWrapper):
    """A simulator that cannot be restarted from outside, and counts its own episodes."""

    latest = None

    def reset(self):
        if self.latest is None:
            self.latest = self.venv.reset()
        return self.latest

    def step_wait(self):
        self.latest, *rest = self.venv.step_wait()
        return self.latest, *rest


def test_episodes_stay_whole_across_batches_and_calls_if_a_reset_does_nothing():
    model = make(EVPG, Server(VecMonitor(DummyVecEnv([partial(Counter, length=n) for n in (3, 7)]))))
    lengths = []
    for _ in range(3):
        model.learn(40, Watch(batch=lambda buffer: lengths.append(buffer.lengths)))
        assert {info["l"] for info in model.ep_info_buffer} == {3, 7}
    assert {tuple(sorted(each)) for each in lengths} == {(3, 7)}


def test_the_probe_plays_whole_episodes_if_a_reset_does_nothing():
    def env(wrap):
        return wrap(DummyVecEnv([lambda: Toy(gym.spaces.Discrete(1), length=4, reward=lambda action: 1.0)]))

    model, used = Reinforce("MlpPolicy", env(VecMonitor), gamma=1, seed=0), env(Server)
    used.reset()
    for _ in range(3):
        used.step(np.zeros(1, int))
    gradient_variance(model, used, 2)
    assert used.get_attr("n_steps") == [12]


class Lives(Counter):
    ale = property(lambda self: self)

    def lives(self):
        return 2 - int(2 * self.shown[2]) // self.length


@every_algorithm
def test_every_game_is_logged_once_if_each_life_is_an_episode(algorithm):
    env = VecCheckNan(DummyVecEnv([lambda n=n: EpisodicLifeEnv(Monitor(Lives(length=n))) for n in (6, 14)]))
    logged = [info["l"] for info in make(algorithm, env).learn(300).ep_info_buffer]
    assert set(logged) == {6, 14}
    assert logged.count(14) == len(env.env_method("get_episode_lengths")[1])


@every_algorithm
@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_reward_in_a_reused_array_is_kept(algorithm, shape):
    env, reward = Counter(), np.zeros(shape)

    def reuse(_):
        reward[...] = env.shown[2]
        return reward

    model = make(algorithm, DummyVecEnv([lambda: gym.wrappers.TransformReward(env, reuse)])).learn(1)
    assert model.rollout_buffer.rewards.ravel().tolist() == [1, 2, 3] * 2


@every_algorithm
@pytest.mark.parametrize("vec_env", [DummyVecEnv, lambda makers: VecCheckNan(SubprocVecEnv(makers, "fork"))])
def test_a_reward_of_several_numbers_is_named(algorithm, vec_env):
    env = vec_env([lambda: Toy(reward=lambda action: np.ones(2))])
    with pytest.raises(ValueError, match=r"not one number.*TransformReward"):
        make(algorithm, env).learn(1)
    env.close()


@every_algorithm
@pytest.mark.parametrize("wrap", [lambda env: env, VecMonitor])
def test_gymnasiums_vector_environment_is_refused_with_the_cure(algorithm, wrap):
    with pytest.raises(ValueError, match="make_vec_env"):
        make(algorithm, wrap(gym.make_vec("CartPole-v1", 2)))


@every_algorithm
@pytest.mark.parametrize("extra", [None, threading.Lock()])
def test_callbacks_get_each_steps_info_whatever_it_holds(algorithm, extra):
    class Talkative(Counter):
        def step(self, action):
            return *super().step(action)[:4], {"state": self.shown, "steps": self.n_steps, "extra": extra}

    infos = []
    make(algorithm, Talkative()).learn(1, Watch(lambda callback: infos.extend(callback.locals["infos"])))
    assert [(info["steps"], info["extra"]) for info in infos] == [(step + 1, extra) for step in range(6)]
    assert extra or [info["state"][2] for info in infos[:2]] == [1, 2]

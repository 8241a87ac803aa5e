"""EVAC's second attempts, on a clock that runs a hundred times as fast."""

import io

import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from toys import TINY, Toy, Watch, weights

from sb3_ev import EVAC

ATTEMPT = 1000
QUICK = {"attempt_steps": ATTEMPT, "log_barrier": 0}


class Wages(Toy):
    """Episodes of ten steps. Each attempt's worth of steps has its own wage, whatever the policy does."""

    def __init__(self, *wages):
        super().__init__(length=10, reward=lambda _: wages[min((self.n_steps - 1) // ATTEMPT, len(wages) - 1)])


class Diary(Watch):
    """The steps at which the policy was blank, and its weights before each batch."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.blank_at, self.weights = [], {}

    def _on_rollout_start(self):
        self.weights[self.model.num_timesteps] = weights(self.model)
        if not self.model.policy.action_net.weight.any():
            self.blank_at.append(self.model.num_timesteps)


def train(env, n_steps, diary=None, **settings):
    settings = {"restarts": True} | settings
    model = EVAC("MlpPolicy", env, n_steps=250, seed=0, policy_kwargs=TINY, criterion="a2c", recipe=QUICK, **settings)
    diary = diary or Diary()
    return model.learn(n_steps, diary), diary


@pytest.mark.parametrize(
    ("env", "setting", "n_steps", "expected"),
    [
        (Wages(1), True, 2250, [1000]),
        (Wages(1), True, 2000, []),  # No time for a second attempt.
        (Wages(1), False, 2250, []),
        (Wages(-1), True, 2250, [1000]),
        (Wages(1), True, 8250, [1000, 2000, 3000]),
    ],
)
def test_when_the_policy_starts_again(env, setting, n_steps, expected):
    assert train(env, n_steps, restarts=setting)[1].blank_at == expected


def test_a_reward_that_still_rises_is_left_alone():
    env = Toy(length=10, reward=lambda _: env.n_steps**0.5)
    assert train(env, 3000, restarts=True)[1].blank_at == []


def test_a_worse_attempt_gives_way_to_the_best_and_a_better_one_stays():
    first = weights(train(Wages(2), 1000, target_kl=0.01, ent_coef=0.01)[0])
    for wage, goes_back in ((1, True), (3, False)):
        _, diary = train(Wages(2, wage), 2250, target_kl=0.01, ent_coef=0.01)
        assert torch.equal(diary.weights[2000], first) == goes_back


def test_an_interrupted_attempt_loses_neither_the_weights_nor_their_statistics():
    def env():
        return VecNormalize(make_vec_env(lambda: Wages(2, 1), seed=0))

    def interrupt(callback):
        if callback.num_timesteps == 1400:
            raise KeyboardInterrupt

    settings = {"target_kl": 0.01, "ent_coef": 0.01}
    first, diary = train(env(), 1000, **settings)[0], Diary(step=interrupt)
    with pytest.raises(KeyboardInterrupt):
        train(env(), 3000, diary, **settings)
    assert diary.blank_at == [1000]
    assert torch.equal(weights(diary.model), weights(first))
    np.testing.assert_array_equal(diary.model.env.obs_rms.mean, first.env.obs_rms.mean)


def test_new_environments_get_the_best_attempt_and_a_new_count():
    def move(_):
        if diary.model.num_timesteps == 1250:
            diary.model.set_env(Wages(0.5))

    settings = {"target_kl": 0.01, "ent_coef": 0.01}
    played = {}
    diary = Diary(batch=move, step=lambda c: played.setdefault(c.num_timesteps, weights(c.model)) is not None)
    train(Wages(2, 1), 2500, diary, **settings)
    assert torch.equal(played[1251], weights(train(Wages(2), 1000, **settings)[0]))
    assert not torch.equal(weights(diary.model), played[1251])


@pytest.mark.parametrize(("given", "deviation"), [({}, 0.65 * 2), ({"log_std_init": -1}, np.exp(-1))])
def test_a_gaussian_policy_starts_again_as_it_first_did(given, deviation):
    model = EVAC("MlpPolicy", Toy(action_space=spaces.Box(-1.5, 2.5, (1,))), n_steps=32, policy_kwargs=given).learn(64)
    model._forget_actions()
    played = model.policy.get_distribution(torch.randn(4, 3)).distribution
    assert played.mean.flatten().tolist() == [0.5] * 4
    assert played.stddev.flatten().tolist() == pytest.approx([deviation] * 4)


def test_a_frozen_head_is_never_blanked():
    model = EVAC("MlpPolicy", Wages(1), n_steps=250, policy_kwargs=TINY, restarts=True, recipe=QUICK)
    model.policy.action_net.requires_grad_(False)
    with pytest.warns(UserWarning, match="restarts=True has no effect"):
        model.learn(2250, diary := Diary())
    assert diary.blank_at == []


def test_a_loaded_model_still_restarts():
    train(Wages(1), 250)[0].save(file := io.BytesIO())
    EVAC.load(file, Wages(1)).learn(2250, diary := Diary())
    assert diary.blank_at == [1000]


def test_restarts_is_a_flag():
    with pytest.raises(TypeError, match="restarts must be True or False"):
        EVAC("MlpPolicy", Toy(), restarts=3)

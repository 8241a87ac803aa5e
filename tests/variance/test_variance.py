"""The probe and its callback."""

import pickle
import random

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import spaces
from sb3_contrib import TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common import logger
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from toys import Toy, weights

from sb3_ev import EVAC, EVPG, EVQ, GradientVarianceCallback, Reinforce, episode_gradients, gradient_variance
from sb3_ev.policies.episodes import map_observations


def coin(**settings):
    """One state, so the score is +-(1, -1, 1, -1) / 2, of norm one."""
    return Toy(spaces.Discrete(1), spaces.Discrete(2), **{"length": 1, "reward": lambda a: 2.0 + a, **settings})


def fair_model(algorithm, baseline, env=None, **settings):
    model = algorithm("MlpPolicy", env or coin(), policy_kwargs={"net_arch": []}, seed=0, **settings)
    for parameter in model.policy.parameters():
        parameter.data.zero_()
    model.policy.value_net.bias.data.fill_(baseline)
    return model


@pytest.mark.parametrize("make_env", [coin, lambda: make_vec_env(coin, 3)])
@pytest.mark.parametrize("algorithm", [EVPG, Reinforce, PPO, A2C, TRPO])
def test_the_variance_of_a_coin_toss(algorithm, make_env):
    # g is (3 - b) or -(2 - b) times a unit vector, so its variance is (2.5 - b)^2.
    model = fair_model(algorithm, baseline=1.5, **({"center_returns": False} if algorithm is EVPG else {}))
    result = gradient_variance(model, make_env(), 300, seed=0)
    expected = (6.25, 6.25, 1) if algorithm is Reinforce else (1, 6.25, 0.16)
    assert result == pytest.approx(expected, 0.02)


@pytest.mark.parametrize(("discount_steps", "expected"), [(True, 1.5**2 + 0.25), (False, 1.5**2 + 1)])
def test_steps_are_weighted_as_in_training(discount_steps, expected):
    env = coin(length=2, reward=lambda action: 1.0)
    model = fair_model(Reinforce, 0, gamma=0.5, discount_steps=discount_steps)
    assert gradient_variance(model, env, 2000, seed=0).variance == pytest.approx(expected, 0.05)


def cut_coin():
    """Pays 1 a step and never ends by itself, so at gamma 0.5 every state is worth 2."""
    return gym.wrappers.TimeLimit(coin(length=99, reward=lambda action: 1.0), 2)


@pytest.mark.parametrize("algorithm", [EVAC, EVQ, PPO, TRPO])
def test_a_value_net_completes_a_return_that_a_time_limit_cut(algorithm):
    result = gradient_variance(fair_model(algorithm, 2, gamma=0.5), make_vec_env(cut_coin, 3), 300, seed=0)
    assert result == pytest.approx((0, 2**2 + 1, 0), 0.1)


def test_a_time_limit_ends_the_return_of_evpg():
    model = fair_model(EVPG, 2, gamma=0.5, center_returns=False)
    assert gradient_variance(model, cut_coin(), 300, seed=0).variance == pytest.approx(0.5**2 + 0.5**2, 0.1)


@pytest.mark.parametrize(
    ("algorithm", "policy", "space"),
    [
        (PPO, "MlpPolicy", spaces.Box(-1, 1, (3,))),
        (PPO, "MultiInputPolicy", spaces.Dict(a=spaces.Discrete(3), b=spaces.Box(-1, 1, (2,)))),
        (RecurrentPPO, "MlpLstmPolicy", spaces.Box(-1, 1, (3,))),
    ],
)
def test_the_gae_gradient_is_that_of_ppos_own_buffer(algorithm, policy, space):
    def make_env():
        return gym.wrappers.TimeLimit(Toy(space, spaces.Box(-9, 9, (1,)), length=(2, 5)), 3)

    settings = {"net_arch": [4]} | ({"lstm_hidden_size": 3} if algorithm is RecurrentPPO else {})
    model = algorithm(policy, make_env(), n_steps=40, batch_size=40, gamma=0.9, gae_lambda=0.6, policy_kwargs=settings)
    # Both get the same actions, which are no draws: the policy's own noise would differ between the two.
    model.policy.action_dist.sample = lambda: model.policy.action_dist.mode() + 0.7
    model.env.seed(5)
    _, callback = model._setup_learn(40)
    model.collect_rollouts(model.env, callback, buffer := model.rollout_buffer, 40)
    starts = np.flatnonzero(buffer.episode_starts)[:13]
    lengths, rows = np.diff(starts), slice(starts[-1])
    observations = map_observations(lambda entry: torch.as_tensor(entry[rows, 0]), buffer.observations)
    steps = observations, buffer.actions[rows, 0], buffer.advantages[rows, 0], lengths
    expected = episode_gradients(model.policy, *steps).var(0).sum().item()
    assert gradient_variance(model, make_env(), 12, seed=5, gae=True).variance == pytest.approx(expected, 1e-4)


def test_the_interval_holds_the_exact_ratio_as_often_as_it_says():
    # With a reward of N(2, 1), g is +-(reward - b) times a unit vector: the variances are 1.25 and 5.
    noise = np.random.default_rng(0)
    model, env = fair_model(PPO, 1.5), make_vec_env(lambda: coin(reward=lambda action: noise.normal(2)))
    results = [gradient_variance(model, env, 40, seed=seed) for seed in range(60)]
    assert sum(each.low < 0.25 < each.high for each in results) >= 52
    assert np.median([each.high / each.low for each in results]) < 5
    copy = pickle.loads(pickle.dumps(results[0]))
    assert (*copy, copy.low, copy.high) == (*results[0], results[0].low, results[0].high)
    assert len(copy) == 3


def test_a_loaded_model_is_probed_under_its_own_statistics_or_refused(tmp_path):
    model = EVPG("MlpPolicy", cartpole(normalized=True), seed=0).learn(1)
    model.save(tmp_path / "model")
    for env in ("CartPole-v1", cartpole(normalized=True)):
        expected = gradient_variance(model, env, 4, seed=0)
        assert gradient_variance(EVPG.load(tmp_path / "model"), env, 4, seed=0) == expected
    PPO("MlpPolicy", cartpole(normalized=True), n_steps=8, batch_size=8).learn(8).save(tmp_path / "ppo")
    for env in ("CartPole-v1", cartpole(normalized=True)):
        with pytest.raises(ValueError, match=r"VecNormalize\.load"):
            gradient_variance(PPO.load(tmp_path / "ppo"), env, 2)


def test_centring_counts_as_part_of_the_baseline():
    # In a batch of two the baseline is the other reward, so g is 1 or 0 with equal chances.
    model = fair_model(Reinforce, 0, center_returns=True, group_size=1)
    assert gradient_variance(model, coin(), 400, seed=0)[:2] == pytest.approx((0.25, 6.25), 0.03)


def test_a_perfect_baseline_and_no_reward_give_no_nan(tmp_path):
    assert gradient_variance(fair_model(PPO, 2.5), coin(), seed=0)[::2] == (0, 0)
    for algorithm, ratios in ((Reinforce, [1, 1]), (EVPG, [])):
        model = fair_model(algorithm, 1, coin(reward=lambda action: 0.0), ent_coef=0, group_size=1)
        model.set_logger(logger.configure(str(tmp_path), ["csv"]))
        model.learn(4, GradientVarianceCallback(coin(reward=lambda action: 0.0), every=1), log_interval=None)
        table = pd.read_csv(tmp_path / "progress.csv")
        assert list(table.get("variance/ratio", [])) == ratios
        assert table["variance/without_baseline"].tolist() == [0, 0]


def cartpole(normalized):
    env = make_vec_env("CartPole-v1", 2, seed=0)
    return VecNormalize(env) if normalized else env


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [(EVPG, {}), (PPO, {"n_steps": 32, "n_epochs": 2}), (A2C, {"n_steps": 32}), (TRPO, {"n_steps": 64})],
)
def test_probing_changes_nothing_in_the_run(algorithm, settings, normalized):
    probe = GradientVarianceCallback("CartPole-v1", n_episodes=3, every=1)
    results = []
    for callback in (None, probe):
        model = algorithm("MlpPolicy", cartpole(normalized), seed=0, **settings).learn(250, callback)
        results.append((weights(model).tolist(), random.random(), np.random.rand(), torch.rand(()).item()))
    assert results[0] == results[1]
    assert probe.last.variance > 0


def test_the_callback_logs_every_so_many_updates(tmp_path):
    model = EVPG("MlpPolicy", Toy(length=5), n_episodes=2, seed=0)
    model.set_logger(logger.configure(str(tmp_path), ["json"]))
    probe = GradientVarianceCallback(Toy(), n_episodes=12, every=3)
    model.learn(60, probe)
    table = pd.read_json(tmp_path / "progress.json", lines=True, precise_float=True)
    assert table["train/n_updates"].ffill()[table["variance/ratio"].notna()].tolist() == [3, 6]
    assert table["variance/ratio"].iloc[-1] == pytest.approx(probe.last.variance / probe.last.without_baseline)
    assert table[["variance/ratio_low", "variance/ratio_high"]].iloc[-1].tolist() == [probe.last.low, probe.last.high]


def test_the_models_normalization_applies_to_any_form_of_environment():
    model = EVPG("MlpPolicy", cartpole(normalized=True), seed=0).learn(500)
    trained = model.get_vec_normalize_env()
    count, own = trained.obs_rms.count, VecNormalize(make_vec_env("CartPole-v1"), norm_reward=False)
    envs = ["CartPole-v1", gym.make("CartPole-v1"), make_vec_env("CartPole-v1"), own]
    results = {gradient_variance(model, env, 4, seed=1) for env in envs}
    assert len(results) == 1
    assert trained.obs_rms.count == count
    assert (own.training, own.norm_reward, own.obs_rms.count) == (True, False, 1e-4)
    trained.ret_rms.var *= 100
    assert gradient_variance(model, own, 4, seed=1).without_baseline == pytest.approx(results.pop()[1] / 100, 1e-3)


def test_normalization_goes_where_training_has_it_and_is_taken_out_again():
    model = EVPG("MlpPolicy", VecFrameStack(cartpole(normalized=True), 2), seed=0).learn(100)
    with_layer, without = (VecFrameStack(cartpole(normalized), 2) for normalized in (True, False))
    inner = without.venv
    assert gradient_variance(model, without, 4, seed=0) == gradient_variance(model, with_layer, 4, seed=0)
    assert without.venv is inner


def test_a_masked_model_is_measured_under_its_masks():
    # The third action is forbidden, so this is the coin toss again.
    env = Toy(spaces.Discrete(1), spaces.Discrete(3), length=1, reward=lambda action: 2.0 + action)
    env.action_masks = lambda: np.array([True, True, False])
    result = gradient_variance(fair_model(MaskablePPO, 1.5, env), env, 300, seed=0)
    assert result == pytest.approx((1, 6.25, 0.16), 0.02)


def test_a_recurrent_model_is_measured_with_its_value_net():
    # With no other weights the score is +-(1, -1) / 2 in the last bias, of half the coin's squared norm.
    model = RecurrentPPO("MlpLstmPolicy", coin(), policy_kwargs={"net_arch": [], "lstm_hidden_size": 2})
    for parameter in model.policy.parameters():
        parameter.data.zero_()
    model.policy.value_net.bias.data.fill_(1.5)
    assert gradient_variance(model, coin(), 300, seed=0) == pytest.approx((0.5, 3.125, 0.16), 0.02)


def test_unseeded_probes_play_fresh_episodes():
    model = EVPG("MlpPolicy", Toy(action_space=spaces.Box(-1, 1, (1,))), seed=0)
    assert gradient_variance(model, model.get_env(), 4) != gradient_variance(model, model.get_env(), 4)


def test_what_the_probe_refuses():
    env = Toy()
    model = EVPG("MlpPolicy", env)
    with pytest.raises(ValueError, match="2 or more"):
        gradient_variance(model, env, 1)
    with pytest.raises(ValueError, match="environment of its own"):
        model.learn(1, GradientVarianceCallback(env))
    with pytest.raises(ValueError, match="as the training one"):
        gradient_variance(EVPG("MlpPolicy", VecFrameStack(make_vec_env(Toy), 2)), env)
    with pytest.raises(ValueError, match="no value net for GAE"):
        gradient_variance(model, env, gae=True)
    with pytest.raises(TypeError, match="no actor-critic"):
        gradient_variance(DQN("MlpPolicy", env, buffer_size=1), env)
    with pytest.raises(ValueError, match="use_sde=False"):
        gradient_variance(PPO("MlpPolicy", "Pendulum-v1", use_sde=True), "Pendulum-v1")

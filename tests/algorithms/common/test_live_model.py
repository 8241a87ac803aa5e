"""Users change a model between updates, and each algorithm goes on with what is there."""

import io
import pickle
import warnings
from copy import deepcopy

import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from toys import Counter, Masked, Recall, Toy, Watch, flat, weights

from sb3_ev import EVAC, EVPG, Reinforce

SETTINGS = {EVAC: {"n_steps": 12}, EVPG: {"n_episodes": 3}, Reinforce: {"n_episodes": 3}}
every_algorithm = pytest.mark.parametrize("algorithm", SETTINGS)


def make(algorithm, env=None, policy="MlpPolicy", **settings):
    return algorithm(policy, env or Toy(), seed=0, **SETTINGS[algorithm] | settings)


def reloaded(model):
    model.save(file := io.BytesIO())
    return type(model).load(file, Toy())


@every_algorithm
@pytest.mark.parametrize("change", ["action_net", "value_net", "policy"])
def test_a_new_part_is_trained_and_saved(algorithm, change):
    model = make(algorithm).learn(1)
    if change == "policy":
        model.policy = ActorCriticPolicy(model.observation_space, model.action_space, lambda _: 1.0)
    else:
        setattr(model.policy, change, torch.nn.Linear(64, 3 if change == "action_net" else 1))
    heads = [model.policy.action_net, model.policy.value_net]
    before = [head.weight.clone() for head in heads]
    model.learn(1)
    moved = [not head.weight.equal(old) for head, old in zip(heads, before, strict=True)]
    assert moved == [True, algorithm is not Reinforce]
    loaded = reloaded(model)
    for each in (model, loaded):
        each.set_env(Toy())
        each.set_random_seed(1)
        each.learn(1, reset_num_timesteps=False)
    torch.testing.assert_close(weights(loaded), weights(model))


@pytest.mark.parametrize("algorithm", [EVPG, Reinforce])
def test_a_model_with_another_kind_of_optimizer_gets_it_back_with_its_state(algorithm):
    model = make(algorithm, step="optimizer")
    model.policy.optimizer = torch.optim.SGD(model.policy.parameters(), 0.1, momentum=0.9)
    loaded = reloaded(model.learn(1))
    assert type(loaded.policy.optimizer) is torch.optim.SGD
    saved, found = (each.policy.optimizer.state[each.policy.action_net.weight] for each in (model, loaded))
    assert found["momentum_buffer"].equal(saved["momentum_buffer"])
    assert weights(loaded).equal(weights(model))
    assert not weights(loaded.learn(1)).equal(weights(model))


def test_an_optimizer_over_some_parameters_moves_only_those():
    model = make(EVPG).learn(1)
    model.policy.optimizer = torch.optim.Adam(model.policy.action_net.parameters())
    body = flat(model.policy.mlp_extractor.policy_net.parameters())
    assert flat(model.learn(1).policy.mlp_extractor.policy_net.parameters()).equal(body)


@every_algorithm
@pytest.mark.filterwarnings("ignore:The saved optimizer")
@pytest.mark.parametrize("source", [PPO, A2C, EVAC, EVPG])
def test_another_algorithms_weights_load(algorithm, source):
    other, model = source("MlpPolicy", Toy(), seed=1), make(algorithm)
    model.set_parameters(other.get_parameters())
    assert weights(model).equal(weights(other))
    assert not weights(model.learn(1)).equal(weights(other))


def test_ppos_moments_go_to_the_parameters_that_they_belong_to():
    ppo, model = PPO("MlpPolicy", Toy(), n_steps=8, batch_size=8).learn(8), make(EVPG)
    model.set_parameters(ppo.get_parameters())
    theirs, ours = (each.policy.optimizer.state[each.policy.action_net.weight]["exp_avg"] for each in (ppo, model))
    assert ours.equal(theirs)


def test_an_assigned_rate_or_schedule_is_used():
    model = make(EVPG, step="optimizer").learn(1)
    model.learning_rate = 1e-5
    assert model.learn(1).baseline_optimizer.param_groups[0]["lr"] == 1e-5
    model.lr_schedule = lambda remaining: 2e-5
    assert model.learn(1).policy.optimizer.param_groups[0]["lr"] == 2e-5


@every_algorithm
def test_a_setting_that_a_callback_spoils_is_named(algorithm):
    with pytest.raises(ValueError, match="gamma"):
        make(algorithm).learn(100, Watch(lambda callback: setattr(callback.model, "gamma", 2)))


@every_algorithm
@pytest.mark.parametrize(("policy", "env"), [("MaskableMlpPolicy", Masked), ("MlpLstmPolicy", Recall)])
def test_a_compiled_policy_learns_as_the_plain_one(algorithm, policy, env):
    results = []
    for wrap in (lambda policy: policy, lambda policy: torch.compile(policy, backend="eager")):
        model = make(algorithm, env(), policy, policy_kwargs={"lstm_hidden_size": 4} if env is Recall else {})
        model.policy = wrap(model.policy)
        model.set_parameters(model.learn(20).get_parameters())
        results.append(weights(model))
    assert results[0].equal(results[1])


@every_algorithm
@pytest.mark.parametrize("copy", [deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_trains_its_own_weights(algorithm, copy, tmp_path):
    model = make(algorithm, "CartPole-v1", tensorboard_log=str(tmp_path)).learn(1)
    before = weights(model)
    assert not weights(copy(model).learn(1, reset_num_timesteps=False)).equal(before)
    assert weights(model).equal(before)


@every_algorithm
def test_an_instance_is_refused_with_the_way_to_use_it(algorithm):
    with pytest.raises(TypeError, match="load_state_dict"):
        make(algorithm, policy=make(algorithm).policy)


@every_algorithm
@pytest.mark.parametrize("moment", ["_on_rollout_start", "_on_rollout_end"])
def test_play_goes_on_from_a_callbacks_reset(algorithm, moment):
    model, firsts, expected = make(algorithm, Counter(length=5)), [], []

    def reset():
        model._last_obs = model.env.reset()
        expected.append(model._last_obs[0].tolist())

    resetting = Watch()
    setattr(resetting, moment, reset)
    model.learn(
        36, [Watch(batch=lambda buffer: firsts.append(buffer.observations.reshape(-1, 3)[0].tolist())), resetting]
    )
    assert firsts == expected if moment == "_on_rollout_start" else firsts[1:] == expected[:-1]


def test_returns_keep_a_callbacks_bonus_and_follow_its_rewards():
    def edit(buffer):
        buffer.returns += 10
        buffer.rewards[:] = 2

    model = make(EVPG, Counter(), n_episodes=2, gamma=0.5, center_returns=False).learn(1, Watch(batch=edit))
    assert model.rollout_buffer.returns.tolist() == [13.5, 13, 12] * 2


@pytest.mark.parametrize(
    ("algorithm", "settings"), [(EVAC, {"criterion": "evv"}), (EVPG, {}), (EVPG, {"step": "natural"}), (Reinforce, {})]
)
@pytest.mark.parametrize("policy", ["MlpLstmPolicy", "CnnPolicy"])
def test_a_hook_sees_the_updates_gradient_once(algorithm, settings, policy, monkeypatch):
    monkeypatch.setattr("sb3_ev.policies.episodes._CHUNK_PIXELS", 4 * 36 * 36)
    env = Toy(spaces.Box(0, 255, (1, 36, 36), np.uint8)) if policy == "CnnPolicy" else Toy()
    model = make(
        algorithm, env, policy, policy_kwargs={} if policy == "CnnPolicy" else {"lstm_hidden_size": 4}, **settings
    )
    seen, weight = [], model.policy.action_net.weight
    weight.register_hook(lambda gradient: seen.append(gradient.clone()))
    model.learn(1)
    assert len(seen) == 1
    assert seen[0].equal(weight.grad)


def test_fused_adam_follows_a_change_of_memory_format():
    def train(fused):
        settings = {"optimizer_kwargs": {"fused": fused, "eps": 1e-5}, "features_extractor_kwargs": {"features_dim": 4}}
        model = make(EVPG, Toy(spaces.Box(0, 255, (2, 36, 36), np.uint8)), "CnnPolicy", policy_kwargs=settings).learn(1)
        model.policy.to(memory_format=torch.channels_last)
        return weights(model.learn(1))

    torch.testing.assert_close(train(True), train(False), rtol=0, atol=2e-4)


@every_algorithm
@pytest.mark.parametrize("name", ["run", "run_lr0.01"])
def test_a_model_saved_beside_a_folder_of_its_name_loads_by_that_name(algorithm, name, tmp_path):
    (tmp_path / name).mkdir()
    (model := make(algorithm)).save(tmp_path / name)
    assert weights(algorithm.load(tmp_path / name)).equal(weights(model))


@pytest.mark.parametrize("step", ["natural", "optimizer"])
def test_ppo_still_trains_the_value_net_of_a_policy_that_evpg_has_trained(step):
    ppo = PPO("MlpPolicy", Toy(), n_steps=8, batch_size=8).learn(8)
    model = make(EVPG, step=step, learning_rate=3e-4)
    model.policy = ppo.policy
    head = ppo.policy.value_net.weight
    moments = ppo.policy.optimizer.state[head]["exp_avg"].clone()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This model takes the natural step")
        model.learn(1)
    assert ppo.policy.optimizer.state[head]["exp_avg"].equal(moments)
    before = head.clone()
    assert not ppo.learn(8).policy.value_net.weight.equal(before)

"""Saved models."""

import io
import json
import multiprocessing
import os
import signal
import sys
import threading
import types
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from toys import Toy, Watch, weights

from sb3_ev import EVAC, EVPG, EVQ, Reinforce, evv
from sb3_ev.algorithms.evq.q_net import Query

RELEASED = Path(__file__).parents[2] / "released"


def trained(algorithm=EVPG, policy="MlpPolicy", **settings):
    return algorithm(policy, Toy(), seed=0, **settings).learn(40)


def go_on(model):
    model.set_env(Toy())
    model.set_random_seed(5)
    return weights(model.learn(40, reset_num_timesteps=False))


@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": Reinforce, "center_returns": True, "decay_every": 2},
        {"criterion": lambda estimate: evv(estimate) + estimate.advantages.abs().sum(), "n_epochs": 2},
        {"learning_rate": np.float32(0.01), "baseline_learning_rate": lambda left: np.float64(0.02) * left},
        {"policy": "MlpLstmPolicy", "policy_kwargs": {"lstm_hidden_size": 4}},
    ],
)
def test_a_loaded_model_goes_on_exactly_as_the_original(tmp_path, settings):
    model = trained(**settings)
    model.save(tmp_path / "new folder" / "model")
    loaded = type(model).load(tmp_path / "new folder" / "model")
    assert go_on(loaded).equal(go_on(model))


def test_get_and_set_parameters_carry_optimizers_and_centring():
    model, other = trained(n_episodes=2, n_epochs=1), EVPG("MlpPolicy", Toy(), n_episodes=2, n_epochs=1, seed=9)
    stream = io.BytesIO()
    torch.save(model.get_parameters(), stream)
    other.set_parameters(torch.load(io.BytesIO(stream.getvalue())))
    assert go_on(other).equal(go_on(model))


@pytest.mark.parametrize(("n_envs", "force_reset"), [(1, True), (3, True), (1, False), (3, False)])
def test_a_checkpoint_from_mid_episode_trains_on_any_number_of_environments(n_envs, force_reset):
    model, stream = EVPG("MlpPolicy", Toy(length=5), n_episodes=2), io.BytesIO()
    model.learn(20, Watch(lambda callback: model.save(stream) if callback.n_calls == 13 else None))
    loaded = EVPG.load(stream, make_vec_env(lambda: Toy(length=5), n_envs), force_reset=force_reset)
    loaded.learn(1, reset_num_timesteps=False)
    assert (loaded.num_timesteps, loaded.rollout_buffer.lengths, loaded._n_updates) == (23, [5, 5], 2)


def test_load_takes_new_settings_and_checks_them(tmp_path):
    trained().save(tmp_path / "model")
    loaded = EVPG.load(tmp_path / "model", Toy(), n_episodes=5, criterion="EVm").learn(1)
    assert (len(loaded.rollout_buffer.lengths), loaded.criterion) == (5, "evm")
    with pytest.raises(TypeError, match="Use n_episodes"):
        EVPG.load(tmp_path / "model", n_steps=5)
    with pytest.raises(ValueError, match="gamma"):
        EVPG.load(tmp_path / "model", custom_objects={"gamma": 2})
    with pytest.raises(ValueError, match="set_env"):
        EVPG.load(tmp_path / "model").learn(1)


def test_a_policy_saved_on_its_own(tmp_path):
    model = trained()
    model.policy.save(tmp_path / "policy.pt")
    assert np.array_equal(model.policy_class.load(tmp_path / "policy.pt").parameters_to_vector(), weights(model))


def test_a_failed_save_leaves_the_earlier_file(tmp_path):
    model = trained()
    model.save(tmp_path / "model")
    earlier = (tmp_path / "model.zip").read_bytes()
    model.unpicklable = threading.Lock()
    with pytest.raises(TypeError, match="pickle"):
        model.save(tmp_path / "model")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [earlier]


def test_a_killed_save_leaves_the_earlier_file(tmp_path):
    model = trained()
    model.save(tmp_path / "model")
    earlier = weights(model)

    def die_while_saving():
        os.fsync = lambda descriptor: os.kill(os.getpid(), signal.SIGKILL)
        model.save(tmp_path / "model")

    model.learn(20)
    child = multiprocessing.get_context("fork").Process(target=die_while_saving)
    child.start()
    child.join()
    assert child.exitcode == -signal.SIGKILL
    assert weights(EVPG.load(tmp_path / "model")).equal(earlier)


def test_files_of_another_kind_are_refused_by_name(tmp_path):
    trained().save(tmp_path / "ours")
    PPO("MlpPolicy", Toy()).save(tmp_path / "ppo")
    (tmp_path / "cut.zip").write_bytes((tmp_path / "ours.zip").read_bytes()[:500])
    with zipfile.ZipFile(tmp_path / "newer.zip", "w") as archive:
        archive.writestr("sb3_ev.json", json.dumps({"format_version": 99}))
    for name, message in {"ours": "EVPG.load", "ppo": "not saved by", "cut": "whole zip", "newer": "99"}.items():
        with pytest.raises(ValueError, match=message):
            Reinforce.load(tmp_path / name)


def test_a_criterion_that_is_gone_is_not_swapped_for_the_default(tmp_path, monkeypatch):
    module = types.ModuleType("my_criteria")
    exec("def mine(estimate): return estimate.advantages.square().sum()", vars(module))
    monkeypatch.setitem(sys.modules, "my_criteria", module)
    trained(criterion=module.mine).save(tmp_path / "model")
    del module.mine
    with pytest.raises(ValueError, match="pass criterion="):
        EVPG.load(tmp_path / "model")
    assert EVPG.load(tmp_path / "model", criterion="a2c").criterion == "a2c"


def test_a_model_of_format_1_opens_whole_and_trains():
    expected = json.loads((RELEASED / "model-format-1.json").read_text())
    model = EVPG.load(RELEASED / "model-format-1.zip", "CartPole-v1")
    values, log_probs, _ = model.policy.evaluate_actions(torch.full((1, 4), 0.1), torch.ones(1))
    found = {
        "value": values.item(),
        "log_prob": log_probs.item(),
        "num_timesteps": model.num_timesteps,
        "unit": model.centring.unit,
        "sum": model.centring.sums[0],
        "policy_steps": model.policy.optimizer.state_dict()["state"][0]["step"].item(),
        "baseline_steps": model.baseline_optimizer.state_dict()["state"][0]["step"].item(),
    }
    assert found == pytest.approx(expected, 1e-5)
    assert (model.criterion, model.n_episodes) == ("evm", 3)
    before = weights(model)
    assert not weights(model.learn(1, reset_num_timesteps=False)).equal(before)


@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        (EVAC, {"n_steps": 100, "criterion": "evm", "gae_lambda": 0.8, "gamma": 0.995, "target_kl": None}),
        (EVPG, {"n_episodes": None, "criterion": "evs", "step": "natural", "group_size": 2}),
    ],
)
def test_a_model_of_format_2_opens_whole_and_trains(algorithm, settings):
    name = algorithm.__name__.lower()
    model = algorithm.load(RELEASED / f"model-format-2-{name}.zip", "CartPole-v1")
    values, log_probs, _ = model.policy.evaluate_actions(torch.full((1, 4), 0.1), torch.ones(1))
    found = {"value": values.item(), "log_prob": log_probs.item()}
    found |= {"steps_learned": model._steps_learned, "usual_spread": model.step_scale.usual_std}
    if algorithm is EVPG:
        found["sibling_squares"] = model.siblings.squares.sum()
    assert found == pytest.approx(json.loads((RELEASED / "model-format-2.json").read_text())[name], 1e-5)
    assert {key: getattr(model, key) for key in settings} == settings
    before = weights(model)
    assert not weights(model.learn(1, reset_num_timesteps=False)).equal(before)


def test_a_model_of_format_3_and_its_replay_open_whole_and_train():
    model = EVQ.load(RELEASED / "model-format-3-evq.zip", "Pendulum-v1")
    model.load_replay_buffer(RELEASED / "replay-format-1.pkl")
    found = {
        "value": model.policy.predict_values(torch.full((1, 3), 0.1)).item(),
        "q": model.q_net.in_reward_units(model.q_net.values(Query.of([torch.full((1, 4), 0.1)]))).item(),
        "feature_mean": model.feature_statistics.mean.sum().item(),
        "plan_done": model._share_done,
        "replayed_rewards": model.replay_buffer.rows.rewards.sum(),
    }
    assert found == pytest.approx(json.loads((RELEASED / "model-format-3.json").read_text()), 1e-5)
    assert (model.critic_arch, model._recipe.fit_steps, model._recipe.first_kl) == ([8], 2, 0.27)
    assert (model._recipe.std_power, model._recipe.sample_rounds) == (1, 1)
    assert model.learn(1, reset_num_timesteps=False).logger.name_to_value["train/kl"] > 0


def test_a_model_of_format_4_and_a_replay_of_format_2_open_whole_and_train():
    model = EVQ.load(RELEASED / "model-format-4-evq.zip", VecNormalize(make_vec_env("Pendulum-v1")))
    found = {
        "value": model.policy.predict_values(torch.full((1, 3), 0.1)).item(),
        "statistics": model.env.obs_rms.var.sum(),
        "newest_rewards": model.replay_buffer.rows.rewards.sum(),
    }
    model.load_replay_buffer(RELEASED / "replay-format-2.pkl")
    found["replayed_rewards"] = model.replay_buffer.rows.rewards.sum()
    assert found == pytest.approx(json.loads((RELEASED / "model-format-4.json").read_text()), 1e-5)
    # Seven steps of the fourth batch were played before the save.
    assert model.learn(1, reset_num_timesteps=False).num_timesteps == 80
    assert model.logger.name_to_value["train/kl"] > 0


@pytest.mark.parametrize(
    ("algorithm", "settings", "recipe"),
    [
        (EVAC, {"novelty": False, "restarts": False}, {"first_kl": 0.03, "bound_pull": 0, "ceiling_power": 0.5}),
        (EVQ, {"critic_arch": [8]}, {"first_kl": 0.22, "discrete_kl_share": 0.5, "trusted_steps": 100}),
        (EVPG, {"step": "natural", "group_size": 2, "discount_steps": True}, {"first_batch": 360, "wanders": 0}),
    ],
)
def test_a_model_of_the_first_release_opens_whole_and_trains(algorithm, settings, recipe):
    folder = RELEASED / "release-0.1.0"
    expected = json.loads((folder / "expected.json").read_text())
    model = algorithm.load(folder / algorithm.__name__.lower(), "Pendulum-v1")
    values, log_probs, _ = model.policy.evaluate_actions(torch.full((1, 3), 0.1), torch.ones(1, 1))
    found = {"value": values.item(), "log_prob": log_probs.item(), "steps_learned": model._steps_learned}
    assert found == pytest.approx(expected[algorithm.__name__.lower()], 1e-5)
    assert {key: getattr(model, key) for key in settings} == settings
    assert {key: getattr(model._recipe, key) for key in recipe} == recipe
    if algorithm is EVQ:
        model.load_replay_buffer(folder / "replay")
        assert model.replay_buffer.rows.rewards.sum() == pytest.approx(expected["replayed_rewards"])
    assert model.learn(1, reset_num_timesteps=False).logger.name_to_value["train/kl"] > 0

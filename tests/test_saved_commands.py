"""The commands that take a saved model: ``sb3-ev baselines`` and ``sb3-ev export``."""

import sys

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from gymnasium import spaces
from sb3_contrib import TRPO, MaskablePPO, RecurrentPPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from toys import TINY, Toy

from sb3_ev import EVAC, EVPG, EVQ, Reinforce, compare_baselines
from sb3_ev.cli import main
from sb3_ev.saved import SavedModel


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.mark.parametrize("algorithm", [EVPG, Reinforce, EVAC, EVQ, PPO, A2C, TRPO, MaskablePPO, RecurrentPPO])
def test_a_models_class_is_found_from_its_file(algorithm):
    algorithm("MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy", Toy(), policy_kwargs=TINY).save("model")
    assert type(SavedModel.open("model").model) is algorithm


class OwnPolicy(MaskableActorCriticPolicy):
    pass


def test_a_subclass_of_the_maskable_policy_is_found():
    MaskablePPO(OwnPolicy, Toy(), policy_kwargs=TINY).save("model")
    assert type(SavedModel.open("model").model) is MaskablePPO


@pytest.mark.parametrize("algorithm", [SAC, TD3])
def test_an_off_policy_model_is_exported(algorithm):
    model = algorithm("MlpPolicy", "Pendulum-v1", policy_kwargs=dict(TINY), buffer_size=9, seed=0).learn(5)
    model.save("model")
    assert main(["export", "model"]) == 0
    states = np.float32([[1, 0, 3], [0, -1, -5]])
    (actions,) = onnxruntime.InferenceSession("model.onnx").run(None, {"observation": states})
    np.testing.assert_allclose(actions, model.predict(states, deterministic=True)[0], atol=1e-5)


def test_a_normalized_image_policy_is_exported_from_its_file_alone_and_takes_bytes():
    space = spaces.Box(0, 255, (1, 3, 3), np.uint8)
    env = VecNormalize(make_vec_env(lambda: Toy(space, spaces.Box(-9, 9, (1,)))))
    model = EVAC("MlpPolicy", env, n_steps=20, policy_kwargs=TINY, seed=0).learn(20)
    model.save("model")
    assert main(["export", "model"]) == 0
    image = space.sample()[None]
    (action,) = onnxruntime.InferenceSession("model.onnx").run(None, {"observation": image})
    np.testing.assert_allclose(action, model.predict(env.normalize_obs(image), deterministic=True)[0], atol=1e-4)


def test_baselines_gives_the_functions_table(tmp_path, capsys):
    model = PPO("MlpPolicy", "CartPole-v1", policy_kwargs=TINY, seed=0)
    model.save("model")
    flags = "--env CartPole-v1 --criteria evv sb3_ev.evs --episodes 20 --fit-steps 3 --seed 1 --no-center-returns"
    assert main(["baselines", "model.zip", *flags.split()]) == 0
    expected = compare_baselines(
        model, "CartPole-v1", ["evv", "evs"], 20, fit_steps=3, seed=1, center_returns=False, verbose=0
    )
    pd.testing.assert_frame_equal(pd.read_csv("baselines/baselines.csv", index_col=0), expected)
    assert expected.attrs["verdict"] in capsys.readouterr().out
    assert (tmp_path / "baselines" / "baselines.png").is_file()


def test_a_zoo_runs_wrappers_and_statistics_are_found():
    flags = "--env Pendulum-v1 -n 1 --eval-freq -1 --env-kwargs g:3.0 -params normalize:True frame_stack:2 n_envs:1"
    assert main(["train", *flags.split()]) == 0
    env = SavedModel.open("logs/evpg/Pendulum-v1_1/Pendulum-v1.zip").environment("Pendulum-v1", None)
    assert (env.observation_space.shape, env.get_attr("g")) == ((6,), [3.0])
    assert env.venv.obs_rms.count > 200


def test_export_with_saved_statistics(capsys):
    env = VecNormalize(make_vec_env("Pendulum-v1"))
    model = A2C("MlpPolicy", env, policy_kwargs=dict(TINY), seed=0).learn(50)
    model.save("model")
    env.save("statistics.pkl")
    assert main(["export", "model"]) == 2
    assert "--vec-normalize FILE" in capsys.readouterr().err
    assert main(["export", "model", "--vec-normalize", "statistics.pkl"]) == 0
    raw = env.get_original_obs()
    (action,) = onnxruntime.InferenceSession("model.onnx").run(None, {"observation": raw})
    np.testing.assert_allclose(action, model.predict(env.normalize_obs(raw), deterministic=True)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("export missing", "There is no file missing"),
        ("export notes.txt", "is not a saved model"),
        ("export dqn", "stable_baselines3.dqn.policies"),
        ("export model --vec-normalize notes.txt", "holds no VecNormalize"),
        ("baselines model --env CartPole-v1 --criteria nowhere.loss", "nowhere.loss cannot be imported"),
        ("baselines model --env CartPole-v1", "as the training one is wrapped"),
    ],
)
def test_mistakes_get_a_message(command, message, tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("notes")
    DQN("MlpPolicy", Toy(), buffer_size=1).save("dqn")
    EVPG("MlpPolicy", Toy()).save("model")
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err

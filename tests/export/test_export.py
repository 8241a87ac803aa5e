"""ONNX files, run by onnxruntime, against ``predict``."""

import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecCheckNan, VecFrameStack, VecNormalize
from toys import TINY, VECTOR, Masked, Toy, small, weights

import sb3_ev
from sb3_ev import EVAC, EVPG, EVQ, Reinforce, export_onnx

LOPSIDED = spaces.Box(np.float32([-0.2, 0]), np.float32([0.1, 3]))
IMAGE = spaces.Box(0, 255, (1, 36, 36), np.uint8)


def shaken(model):
    """A new policy does nearly the same everywhere, and never leaves its bounds."""
    for parameter in model.policy.action_net.parameters():
        parameter.data.normal_(0, 2)
    return model


def session(path):
    return onnxruntime.InferenceSession(path)


def draw(space, n_rows):
    if isinstance(space, spaces.Dict):
        return {key: draw(entry, n_rows) for key, entry in space.items()}
    space.seed(n_rows)
    return np.stack([space.sample() for _ in range(n_rows)])


@pytest.mark.parametrize(
    ("algorithm", "observation_space", "action_space"),
    [
        (EVPG, spaces.Discrete(9), spaces.Discrete(3)),
        (Reinforce, spaces.MultiDiscrete([3, 4]), spaces.MultiBinary(3)),
        (EVAC, spaces.MultiBinary(4), spaces.MultiDiscrete([2, 3])),
        (EVQ, spaces.Box(-1, 1, (2, 2), np.float64), LOPSIDED),
    ],
)
def test_each_class_and_space(algorithm, observation_space, action_space, tmp_path):
    model = shaken(small(algorithm, Toy(observation_space, action_space)).learn(20))
    before = weights(model), torch.get_rng_state()
    file = session(path := export_onnx(model, tmp_path / "lr0.001"))
    assert all(map(torch.equal, before, (weights(model), torch.get_rng_state())))
    assert path == tmp_path / "lr0.001.onnx"
    assert sb3_ev.__path__[0].encode() not in path.read_bytes()
    for n_rows in (1, 50):
        observations = draw(observation_space, n_rows)
        (actions,) = file.run(["action"], {"observation": observations})
        expected = model.predict(observations, deterministic=True)[0]
        np.testing.assert_allclose(actions, expected, atol=1e-5, strict=True)
    assert len(np.unique(actions, axis=0)) > 1
    if action_space is LOPSIDED:
        assert (actions.min(0) == LOPSIDED.low).any() or (actions.max(0) == LOPSIDED.high).any()


def test_a_dict_with_an_image_under_vec_normalize(tmp_path):
    space = spaces.Dict(action=spaces.Discrete(3), linear=spaces.Box(1e6, 1e6 + 4, (2,)), image=IMAGE)
    env = VecNormalize(
        make_vec_env(lambda: Toy(space, spaces.Box(-99, 99, (1,)))), norm_obs_keys=["linear"], clip_obs=1
    )
    env.obs_rms["linear"].count = 1e-20
    settings = TINY | {"features_extractor_kwargs": {"cnn_output_dim": 4}}
    model, raw = shaken(small(EVPG, env, "MultiInputPolicy", policy_kwargs=settings).learn(1)), draw(space, 9)
    inputs = {"observation.action": raw["action"], "linear": raw["linear"], "image": raw["image"]}
    (actions,) = session(export_onnx(model, tmp_path / "policy.onnx")).run(None, inputs)
    np.testing.assert_allclose(actions, model.predict(env.normalize_obs(raw), deterministic=True)[0], atol=1e-4)


@pytest.mark.parametrize("space", [spaces.Discrete(3), spaces.MultiDiscrete([2, 3])])
def test_masks(space, tmp_path):
    model, observations = shaken(small(EVAC, env := Masked(space), "MaskableMlpPolicy")), draw(VECTOR, 20)
    masks = np.stack([env.reset(seed=seed) and env.action_masks() for seed in range(20)])
    file = session(export_onnx(model, tmp_path / "policy.onnx"))
    (actions,) = file.run(None, {"observation": observations, "action_masks": masks})
    assert np.array_equal(actions, model.predict(observations, deterministic=True, action_masks=masks)[0])
    assert not np.array_equal(actions, model.predict(observations, deterministic=True)[0])


def test_an_lstm_over_several_steps(tmp_path):
    settings = TINY | {"lstm_hidden_size": 5, "n_lstm_layers": 2}
    model = shaken(small(EVPG, Toy(action_space=spaces.Box(-99, 99, (2,))), "MlpLstmPolicy", policy_kwargs=settings))
    file, state = session(export_onnx(model, tmp_path / "policy.onnx")), None
    hidden = cell = np.zeros((2, 1, 5), np.float32)
    for observation in draw(VECTOR, 4)[:, None]:
        expected, state = model.predict(observation, state, deterministic=True)
        inputs = {"observation": observation, "hidden": hidden, "cell": cell}
        action, hidden, cell = file.run(["action", "next_hidden", "next_cell"], inputs)
        np.testing.assert_allclose(action, expected, atol=1e-5)
    np.testing.assert_allclose((hidden, cell), state, atol=1e-5)


def test_ppo_with_gsde_and_squashed_actions(tmp_path):
    model = PPO("MlpPolicy", Toy(action_space=LOPSIDED), use_sde=True, policy_kwargs=TINY | {"squash_output": True})
    observations = draw(VECTOR, 5)
    (actions,) = session(export_onnx(shaken(model), tmp_path / "policy.onnx")).run(None, {"observation": observations})
    np.testing.assert_allclose(actions, model.predict(observations, deterministic=True)[0], atol=1e-5)


def test_an_old_torch_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("sb3_ev.export.onnx_file.version", lambda name: "2.9.1+cpu")
    with pytest.raises(ImportError, match=r"torch 2\.10 or later"):
        export_onnx(small(EVAC, Toy()), tmp_path / "policy.onnx")


class Outer(VecCheckNan):
    """A wrapper of the user's own may change the observations."""


class Branching(FlattenExtractor):
    def forward(self, observations):
        return observations if observations.sum() > 0 else -observations


class Contrary(EVPG):
    def predict(self, *arguments, **settings):
        return 2 - super().predict(*arguments, **settings)[0], None


def test_what_cannot_be_exported_is_refused_by_name_and_an_earlier_file_stays(tmp_path):
    (path := tmp_path / "policy.onnx").write_bytes(b"earlier")
    diverged = small(EVPG, Toy())
    diverged.policy.action_net.bias.data[0] = np.nan
    PPO("MlpPolicy", VecNormalize(make_vec_env(Toy)), n_steps=8, batch_size=8).learn(8).save(tmp_path / "normalized")
    for model, message in (
        (
            small(EVPG, Toy(), policy_kwargs={"features_extractor_class": Branching}),
            "with Branching cannot be exported",
        ),
        (shaken(small(Contrary, Toy())), "differs from Contrary.predict"),
        (diverged, "action_net.bias holds NaN"),
        (PPO.load(tmp_path / "normalized"), "trained under VecNormalize"),
        (PPO.load(tmp_path / "normalized", VecNormalize(make_vec_env(Toy))), "trained under VecNormalize"),
        (small(EVPG, VecFrameStack(VecNormalize(make_vec_env(Toy)), 2)), "VecFrameStack"),
        (small(EVPG, Outer(VecNormalize(make_vec_env(Toy)))), "Outer lies outside VecNormalize"),
        (RecurrentPPO("MlpLstmPolicy", Toy(), policy_kwargs={"lstm_kwargs": {"proj_size": 2}}), "proj_size"),
    ):
        with pytest.raises(ValueError, match=message):
            export_onnx(model, path)
    assert path.read_bytes() == b"earlier"
    with pytest.raises(ValueError, match="a saved model"):
        export_onnx(diverged, tmp_path / "normalized.zip")
    with pytest.raises(TypeError, match="takes a model"):
        export_onnx(diverged.policy, path)

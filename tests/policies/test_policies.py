"""Every space and kind of policy, sb3-contrib's included."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from minigrid.wrappers import FlatObsWrapper
from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_with_masks
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecCheckNan
from torch import nn
from toys import VECTOR, Masked, Recall, Toy, Watch, actor_parameters, flat, weights

from sb3_ev import EVPG, Reinforce
from sb3_ev.gradients.scores import Scores

IMAGE = spaces.Box(0, 255, (36, 36, 3), np.uint8)
DICT = spaces.Dict(image=IMAGE, vector=VECTOR, state=spaces.Discrete(3))
ACTION_SPACES = [spaces.Discrete(3), spaces.MultiDiscrete([2, 3]), spaces.MultiBinary(2), spaces.Box(-1, 1, (2,))]
SMALL_LSTM = {"lstm_hidden_size": 8, "net_arch": []}


def mean_reward(model):
    return np.mean([info["r"] for info in model.ep_info_buffer])


@pytest.mark.parametrize("algorithm", [EVPG, Reinforce])
@pytest.mark.parametrize(("space", "best"), list(zip(ACTION_SPACES, (2, 3, 2, 2), strict=True)))
def test_every_action_space_learns(algorithm, space, best):
    model = algorithm("MlpPolicy", Toy(action_space=space, length=1), n_episodes=16, seed=0)
    model.target_kl = 0.02 if algorithm is EVPG else None  # Its schedule gives so small a batch a small step.
    model.learn(800)
    assert (model.sampling_path, model.gradient_path) == ("numpy", "layerwise")
    assert np.sum(model.predict(np.zeros(3), deterministic=True)[0]) > 0.9 * best


@pytest.mark.parametrize(
    ("policy", "space"),
    [
        ("MlpPolicy", spaces.Discrete(4)),
        ("MlpPolicy", spaces.MultiDiscrete([2, 3])),
        ("MlpPolicy", spaces.MultiBinary([2, 2])),
        ("MlpPolicy", spaces.Box(-1, 1, (2, 3), np.float64)),
        ("MlpPolicy", spaces.Box(-5, 5, (3,), np.int64)),
        ("CnnPolicy", IMAGE),
        ("MultiInputPolicy", DICT),
        ("CnnLstmPolicy", IMAGE),
        ("MultiInputLstmPolicy", DICT),
    ],
)
def test_every_observation_space_trains_both_nets(policy, space):
    settings = SMALL_LSTM if "Lstm" in policy else {}
    model = EVPG(policy, make_vec_env(lambda: Toy(space), 2), n_episodes=3, policy_kwargs=settings, seed=0)
    before = [parameter.clone() for parameter in model.policy.parameters()]
    model.learn(20, Watch(lambda callback: callback.locals["values"].shape == (2, 1)))
    assert not any(old.equal(new) for old, new in zip(before, model.policy.parameters(), strict=True))
    assert (model.gradient_path == "layerwise") == ("Lstm" not in policy)
    assert model.action_space.contains(model.predict(space.sample())[0])


@pytest.mark.parametrize(
    ("policy", "settings"),
    [
        ("CnnPolicy", {}),
        ("CnnPolicy", {"share_features_extractor": False}),
        ("CnnLstmPolicy", SMALL_LSTM),
        ("CnnLstmPolicy", SMALL_LSTM | {"shared_lstm": True, "enable_critic_lstm": False}),
        ("CnnLstmPolicy", SMALL_LSTM | {"enable_critic_lstm": False}),
    ],
)
def test_the_baseline_never_moves_the_policy(policy, settings):
    model = EVPG(policy, Toy(IMAGE), learning_rate=0, baseline_learning_rate=0.01, policy_kwargs=settings, seed=0)
    actor, everything = flat(actor_parameters(model.policy)), weights(model)
    model.learn(15)
    assert flat(actor_parameters(model.policy)).equal(actor)
    assert not weights(model).equal(everything)
    assert set(model.policy.optimizer.state) <= set(actor_parameters(model.policy))


def test_a_custom_policy_activation_and_optimizer():
    class NeverLast(ActorCriticPolicy):
        def _get_action_dist_from_latent(self, latent):
            return self.action_dist.proba_distribution(self.action_net(latent) - torch.tensor([0, 0, 99]))

    settings = {"activation_fn": nn.PReLU, "optimizer_class": torch.optim.RMSprop, "optimizer_kwargs": {"alpha": 0.5}}
    model = EVPG(NeverLast, Toy(length=30), policy_kwargs=settings, seed=0).learn(1)
    assert set(model.rollout_buffer.actions) == {0, 1}
    assert "PReLU" in model.gradient_path
    assert type(model.baseline_optimizer) is torch.optim.RMSprop
    assert model.baseline_optimizer.defaults["alpha"] == 0.5


def test_an_optimizer_with_state_from_the_start_can_be_saved(tmp_path):
    model = EVPG("MlpPolicy", Toy(), policy_kwargs={"optimizer_class": torch.optim.Adagrad}, n_epochs=2).learn(1)
    model.save(tmp_path / "model")
    assert weights(EVPG.load(tmp_path / "model")).equal(weights(model))


def test_the_baseline_learns_beside_a_replaced_optimizer():
    model = EVPG("MlpPolicy", Toy(), n_episodes=2, step="optimizer", seed=0)
    model.policy.optimizer = torch.optim.AdamW(model.policy.parameters())
    before = flat(model.policy.value_net.parameters())
    assert not flat(model.learn(1).policy.value_net.parameters()).equal(before)


def test_an_extractor_that_is_nan_on_made_up_observations():
    class Standardized(FlattenExtractor):
        def forward(self, x):
            return (x - x.mean(1, keepdim=True)) / x.std(1, keepdim=True)

    model = EVPG("MlpPolicy", Toy(), policy_kwargs={"features_extractor_class": Standardized}).learn(1)
    assert model.gradient_path == "layerwise"


def test_batch_normalization_warns():
    with pytest.warns(UserWarning, match="LayerNorm"):
        EVPG("MlpPolicy", Toy(), policy_kwargs={"activation_fn": lambda: nn.BatchNorm1d(64)}).learn(1)


def test_frozen_parameters_stay_still():
    model = EVPG("MlpPolicy", Toy(), seed=0).learn(20)
    frozen = model.policy.mlp_extractor.requires_grad_(False)
    before, everything = flat(frozen.parameters()), weights(model)
    model.learn(20)
    assert flat(frozen.parameters()).equal(before)
    assert not weights(model).equal(everything)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("policy", ["CnnPolicy", "CnnLstmPolicy"])
def test_training_on_a_gpu(policy):
    model = EVPG(policy, Toy(IMAGE), n_epochs=2, device="cuda")
    before = weights(model)
    assert not weights(model.learn(20)).equal(before)


@pytest.mark.parametrize("wrap", [lambda env: env, VecCheckNan])
@pytest.mark.parametrize("space", ACTION_SPACES[:3])
def test_no_masked_action_is_ever_played(space, wrap):
    env = make_vec_env(lambda: Masked(space), 3)
    model = EVPG("MaskableMlpPolicy", wrap(env), n_episodes=4, n_epochs=2, seed=0)
    evaluation = MaskableEvalCallback(Monitor(Masked(space)), eval_freq=20, verbose=0)
    model.learn(200, evaluation)
    assert sum(env.get_attr("n_steps")) >= 200
    assert model.gradient_path == "layerwise"
    assert np.isfinite(evaluation.best_mean_reward)
    assert len(evaluate_with_masks(model, Monitor(Masked(space)), 5, return_episode_rewards=True)[0]) == 5


def test_predict_obeys_a_mask():
    model = EVPG("MaskableMlpPolicy", Masked())
    assert {int(model.predict(np.zeros(3), action_masks=np.array([0, 1, 0]))[0]) for _ in range(20)} == {1}
    with pytest.raises(ValueError, match="no legal action"):
        model.predict(np.zeros(3), action_masks=np.zeros(3))


def test_masks_and_policy_must_go_together():
    with pytest.raises(ValueError, match="ActionMasker"):
        EVPG("MaskableMlpPolicy", Toy())
    with pytest.raises(ValueError, match="MaskableMlpPolicy"):
        EVPG("MlpPolicy", Toy()).predict(np.zeros(3), action_masks=np.ones(3))
    with pytest.warns(UserWarning, match="MaskableMlpPolicy"):
        EVPG("MlpPolicy", Masked()).learn(0)


def test_an_lstm_remembers_what_an_mlp_cannot():
    settings = {"learning_rate": 0.03, "n_episodes": 8, "seed": 0}
    lstm = EVPG("MlpLstmPolicy", make_vec_env(Recall, 4), policy_kwargs=SMALL_LSTM, **settings).learn(1500)
    mlp = EVPG("MlpPolicy", make_vec_env(Recall, 4), **settings).learn(1500)
    assert evaluate_policy(lstm, make_vec_env(Recall, seed=0), 40)[0] == 1
    assert mean_reward(lstm) > 0.9
    assert mean_reward(mlp) < 0.65


def test_an_lstm_is_trained_on_the_probabilities_that_it_played():
    model = EVPG("MlpLstmPolicy", make_vec_env(Toy, 2), 0, n_episodes=5, policy_kwargs={"lstm_hidden_size": 8}, seed=0)
    nn.init.normal_(model.policy.action_net.weight)
    played = []

    def record(callback):
        rows = zip(callback.locals["log_probs"], callback.locals["resting"], strict=True)
        played.extend(log_prob.item() for log_prob, resting in rows if not resting)

    model.learn(1, Watch(record))
    trained = Scores(model.policy, model.rollout_buffer.episodes(model.device)).evaluation.log_probs
    assert sorted(trained.tolist()) == pytest.approx(sorted(played), abs=1e-5)


@pytest.mark.parametrize("env_id", ["MiniGrid-GoToDoor-5x5-v0", "MiniGrid-Unlock-v0"])
def test_minigrid_trains_when_flat_and_is_refused_when_raw(env_id):
    model = EVPG("MlpPolicy", FlatObsWrapper(gym.make(env_id)), n_episodes=4, n_epochs=2, seed=0)
    before = weights(model)
    assert not weights(model.learn(300)).equal(before)
    with pytest.raises(ValueError, match="FlatObsWrapper"):
        EVPG("MultiInputPolicy", env_id)

"""EVQ, as its users meet it."""

import inspect
import io
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toys import Masked, Toy, Wager, Watch, actor_parameters, flat, small, weights

from sb3_ev import EVAC, EVQ, gradient_variance

QUICK = {"n_steps": 100, "learning_starts": 300, "replay_ratio": 20, "seed": 0}


@pytest.fixture
def brief_plan(monkeypatch):
    monkeypatch.setattr("sb3_ev.algorithms.evq.schedules._SHORTEST_PLAN", 1)


class Aim(gym.Env):
    """The best action is half the first feature. The second is noise. Each has its unit."""

    def __init__(self, reward=1.0, action=1.0, features=(1.0, 1.0), quiet_steps=0):
        self.units, self.quiet_steps = (reward, action, np.array(features)), quiet_steps
        self.observation_space, self.action_space = spaces.Box(-np.inf, np.inf, (2,)), spaces.Box(-action, action, (1,))

    def observe(self):
        self.state = self.np_random.uniform(-1, 1, 2)
        return np.float32(self.state * self.units[2] * [1, 1e-3 if self.quiet_steps > 0 else 1])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.observe(), {}

    def step(self, action):
        self.quiet_steps -= 1
        reward = -self.units[0] * float(action[0] / self.units[1] - self.state[0] / 2) ** 2
        return self.observe(), reward, self.np_random.random() < 0.5, False, {}

    def miss(self, model):
        """The mean squared miss, with no units. To ignore the feature gives 0.083."""
        return (
            -np.mean([self.step(model.predict(self.observe(), deterministic=True)[0])[1] for _ in range(200)])
            / self.units[0]
        )


@pytest.mark.parametrize("factor", [1e3, 1e-3])
@pytest.mark.parametrize("scaled", ["reward", "action", "signal", "noise"])
def test_units_hardly_change_learning(scaled, factor, brief_plan):
    env = Aim(**{"signal": {"features": (factor, 1)}, "noise": {"features": (1, factor)}}.get(scaled, {scaled: factor}))
    assert env.miss(EVQ("MlpPolicy", env, gamma=0.5, **QUICK).learn(1500)) < 0.01


@pytest.mark.parametrize(("growth", "learns"), [(4, True), (1e9, False)])
def test_a_feature_that_is_quiet_at_first_does_not_blind_the_policy(growth, learns, brief_plan, monkeypatch):
    monkeypatch.setattr("sb3_ev.policies.input_units._MOST_GROWTH", growth)
    env = Aim(quiet_steps=400)
    assert (env.miss(EVQ("MlpPolicy", env, gamma=0.5, **QUICK).learn(2000)) < 0.02) == learns


def test_a_step_that_would_pass_the_top_of_q_is_cut_short():
    def miss(**recipe):
        """Over the last ten updates, since a policy that swings about the top may end anywhere."""
        settings = {"gamma": 0, "target_kl": 5, "policy_kwargs": {"log_std_init": -1.6}}
        model = EVQ("MlpPolicy", Aim(), recipe=recipe, **QUICK | settings).learn(2500)
        return -model.replay_buffer.state()["rows"]["rewards"][-1000:].mean()

    assert miss() < 0.75 * miss(most_overshoot=0)


@pytest.mark.parametrize(("sample_rounds", "replay_ratio"), [(1, 8), (2, 8), (3, 96)])
def test_replay_ratio_counts_each_round_that_a_sample_serves(sample_rounds, replay_ratio):
    model = small(EVQ, Aim(), n_steps=20, replay_ratio=replay_ratio)
    model.recipe |= {"sample_rounds": sample_rounds}
    # A round rescales the targets once, and takes 4 sequences of 8 steps.
    assert model.learn(80).q_net.n_rescalings * 4 * 8 == 80 * replay_ratio


@pytest.mark.parametrize(("rare", "is_luck"), [(-10_000, True), (-5, False)])
def test_a_rare_loss_that_q_cannot_foresee_counts_by_its_size(rare, is_luck):
    model = EVQ("MlpPolicy", Wager(rare=rare), seed=0).learn(8000 if is_luck else 3000)
    assert model.rare_luck.holds == is_luck
    assert Wager.share_of_bets(model) == pytest.approx(0 if is_luck else 1, abs=0.25)


def test_the_same_seed_gives_the_same_weights():
    first, again, other = (weights(small(EVQ, Aim(), n_steps=20, seed=seed).learn(100)) for seed in (1, 1, 2))
    assert first.equal(again)
    assert not first.equal(other)


@pytest.mark.parametrize(
    ("space", "best"),
    [
        (spaces.Discrete(3), [2]),
        (spaces.MultiDiscrete([2, 3]), [1, 2]),
        (spaces.MultiBinary(2), [1, 1]),
        (spaces.Box(-1, 2, (1, 2)), [2, 2]),
    ],
)
@pytest.mark.parametrize("mix", [0, 1])
def test_every_action_space_learns_at_either_end_of_the_mix(space, best, mix):
    env = VecNormalize(make_vec_env(lambda: Toy(action_space=space), 4))
    model = EVQ("MlpPolicy", env, mix=mix, gamma=0.5, **QUICK | {"n_steps": 25}).learn(1500)
    assert model.predict(np.zeros(3), deterministic=True)[0].ravel() == pytest.approx(best, abs=0.2)


@pytest.mark.parametrize(
    ("policy", "space"),
    [
        ("MlpPolicy", spaces.Discrete(5)),
        ("MlpPolicy", spaces.Discrete(2000)),
        ("MlpPolicy", spaces.MultiDiscrete([2, 3])),
        ("MlpPolicy", spaces.MultiBinary(4)),
        ("MlpPolicy", spaces.Box(0, 9, (2, 2), np.int64)),
        ("MultiInputPolicy", spaces.Dict(a=spaces.Discrete(3), b=spaces.Box(-1, 1, (2,), np.float64))),
    ],
)
def test_every_observation_space_learns(policy, space):
    model = small(EVQ, make_vec_env(lambda: Toy(space, length=1), 2), policy, n_steps=20).learn(800)
    assert model.rollout_buffer.actions.mean() > 1.4


@pytest.mark.parametrize("space", [spaces.Discrete(3), spaces.MultiDiscrete([3, 4]), spaces.MultiBinary(2)])
def test_masks_are_obeyed_and_the_best_allowed_action_is_learned(space):
    model = EVQ("MaskableMlpPolicy", env := Masked(space), gamma=0.5, **QUICK).learn(1200)
    action, _ = model.predict(np.zeros(3), deterministic=True, action_masks=env.action_masks())
    assert action.ravel().tolist() == [np.flatnonzero(part)[-1] for part in env.parts]


def test_with_ent_coef_the_std_is_learned():
    def std(ent_coef):
        return EVQ("MlpPolicy", Aim(), gamma=0.5, ent_coef=ent_coef, **QUICK).learn(1200).policy.log_std.exp().item()

    assert std(0) < 0.5 < std(3)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    model = EVQ("MlpPolicy", "CartPole-v1", seed=0, tensorboard_log=str(folder)).learn(14_000)
    model.save(folder / "model", exclude=["replay_buffer"])
    model.save_replay_buffer(folder / "replay")
    model.logger.close()
    return folder


def reward(model):
    return evaluate_policy(model, make_vec_env("CartPole-v1", 4, seed=0), 4)[0]


def test_cartpole_is_solved_logged_and_probed(solved):
    model = EVQ.load(solved / "model")
    assert reward(model) > 450
    events = EventAccumulator(str(solved / "EVQ_1")).Reload()
    assert {f"train/{name}" for name in ("mix", "kl", "critic_loss", "q_mean")} <= set(events.Tags()["scalars"])
    assert 0 < gradient_variance(model, "CartPole-v1", 4, seed=0).variance < np.inf


@pytest.mark.parametrize("way", ["load", "set_parameters", "load_state_dict"])
def test_without_its_replay_a_good_policy_waits_and_stays_good(solved, way):
    source = EVQ.load(solved / "model", "CartPole-v1")
    model = source if way == "load" else EVQ("MlpPolicy", "CartPole-v1", seed=1)
    if way == "set_parameters":
        ppo = PPO("MlpPolicy", "CartPole-v1")
        ppo.policy.load_state_dict(source.policy.state_dict())
        model.set_parameters(ppo.get_parameters())
    elif way == "load_state_dict":
        model.policy.load_state_dict(source.policy.state_dict())
    before = flat(actor_parameters(source.policy))
    with pytest.warns(UserWarning, match="only refill"):
        assert flat(actor_parameters(model.learn(2000).policy)).equal(before)
    assert not flat(actor_parameters(model.learn(4000, reset_num_timesteps=False).policy)).equal(before)
    assert reward(model) > 450


def test_a_new_model_learns_from_a_loaded_replay(tmp_path, brief_plan):
    EVQ("MlpPolicy", Aim(), **QUICK | {"learning_starts": 10**6}).learn(2000).save_replay_buffer(tmp_path / "replay")
    model = EVQ("MlpPolicy", env := Aim(), gamma=0, **QUICK | {"learning_starts": 1000})
    model.load_replay_buffer(tmp_path / "replay")
    assert env.miss(model.learn(800)) < 0.02


def test_with_its_replay_a_loaded_model_steps_at_once_and_evac_takes_its_weights(solved):
    model = EVQ.load(solved / "model", "CartPole-v1")
    EVAC("MlpPolicy", "CartPole-v1").set_parameters(solved / "model")
    model.load_replay_buffer(solved / "replay")
    assert model.learn(1, reset_num_timesteps=False).logger.name_to_value["train/kl"] > 0.01


def test_a_resumed_run_goes_on_with_the_schedules(tmp_path, brief_plan):
    def schedules(model):
        return model.logger.name_to_value["train/target_kl"], model.policy.log_std.item()

    whole, seen = small(EVQ, Aim(), n_steps=20), {}
    watch = Watch(batch=lambda _: whole._n_updates > 1 and seen.update({whole.num_timesteps - 20: schedules(whole)}))
    whole.learn(400, [watch, CheckpointCallback(201, str(tmp_path), save_replay_buffer=True)])
    resumed = EVQ.load(tmp_path / "rl_model_201_steps", Aim())
    resumed.load_replay_buffer(tmp_path / "rl_model_replay_buffer_201_steps")
    resumed.learn(200, Watch(lambda callback: callback.n_calls <= 40), reset_num_timesteps=False)
    assert schedules(resumed) == pytest.approx(seen[240], rel=0.01)
    assert whole.policy.log_std.exp().item() == pytest.approx(whole._recipe.final_std)


def test_a_loaded_model_has_the_same_q_net():
    model = small(EVQ, Aim(), n_steps=20).learn(100)
    model.save(file := io.BytesIO())
    expected, found = model.get_parameters(), EVQ.load(file).get_parameters()
    for name in ("q_net", "feature_statistics", "input_units"):
        assert expected[name]
        torch.testing.assert_close(found[name], expected[name], rtol=0, atol=0)


def test_each_of_sacs_arguments_works_or_names_its_replacement():
    for name, parameter in inspect.signature(SAC).parameters.items():
        if parameter.default is not parameter.empty:
            try:
                EVQ("MlpPolicy", "Pendulum-v1", **{name: parameter.default})
            except TypeError as error:
                assert str(error).startswith(f"{name} means nothing to EVQ: ")
    with pytest.warns(UserWarning, match="not the length of SAC's returns"):
        EVQ("MlpPolicy", "Pendulum-v1", n_steps=3).learn(3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mix": 1.5}, "mix must be"),
        ({"buffer_size": 0}, "buffer_size must be"),
        ({"learning_starts": -1}, "learning_starts must be"),
        ({"replay_ratio": 0}, "replay_ratio must be"),
        ({"critic_arch": 64}, "list of widths"),
        ({"critic_arch": [64, 0.5]}, "width in critic_arch"),
        ({"ent_coef": "high"}, "ent_coef must be"),
        ({"criterion": "evv"}, "chooses mix"),
        ({"policy_kwargs": {"net_arch": {"pi": [8], "qf": [9]}}}, r"critic_arch=\[9\]"),
        ({"policy_kwargs": {"n_critics": 2}}, "one Q net"),
        ({"policy": "MlpLstmPolicy"}, "Use EVAC"),
        ({"policy": "CnnPolicy", "env": Toy(spaces.Box(0, 255, (3, 36, 36), np.uint8))}, "Use EVAC"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        EVQ(**{"policy": "MlpPolicy", "env": Toy()} | settings)


@pytest.mark.parametrize("reward", [0.0, -1.0, 1e30])
def test_rewards_that_never_differ_leave_the_weights_finite(reward):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        model = small(EVQ, Toy(action_space=spaces.Box(-1, 1, (2,)), length=1, reward=lambda _: reward), n_steps=20)
        model.learn(600)
    assert torch.cat([weights(model), flat(model.q_net.layers)]).isfinite().all()
    assert model.q_net.mean == pytest.approx(reward)


@pytest.mark.parametrize(("n_steps", "done"), [(20, 1), (200, 0.4), (900, 0.12)])
def test_a_later_call_stands_where_one_run_of_both_would(n_steps, done, brief_plan):
    model = small(EVQ, Aim(), n_steps=20)
    model.learn(100).learn(n_steps, Watch(lambda callback: callback.n_calls <= 20))
    assert model.logger.name_to_value["train/target_kl"] == pytest.approx(0.22 * (1 - 0.85 * done))
    assert model.policy.log_std.exp().item() == pytest.approx(0.7 * (0.1 / 0.7) ** done**1.8, rel=0.01)

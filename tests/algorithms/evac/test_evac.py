"""EVAC as a whole, against SB3's own buffer and against tasks with known answers."""

import inspect
import io
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toys import TINY, VECTOR, Counter, Masked, Recall, Toy, Watch, actor_parameters, assert_close, flat, weights

from sb3_ev import EVAC, EVPG, GradientVarianceCallback, Reinforce, evs
from sb3_ev.algorithms.common.novelty import steps_since_success
from sb3_ev.rollout.storage.segments import Segments

IMAGE = spaces.Box(0, 255, (36, 36, 3), np.uint8)
DICT = spaces.Dict(image=IMAGE, vector=VECTOR, state=spaces.Discrete(3))
SMALL_LSTM = {"lstm_hidden_size": 8, "net_arch": []}


def small(env=None, **settings):
    usual = {"n_steps": 32, "criterion": "evs", "seed": 0, "policy_kwargs": TINY}
    return EVAC("MlpPolicy", env or Toy(), **usual | settings)


def mean_reward(model):
    return np.mean([info["r"] for info in model.ep_info_buffer])


@given(n_envs=st.integers(1, 3), n_steps=st.integers(2, 12), gamma=st.floats(0, 1), gae_lambda=st.floats(0, 1))
def test_the_buffer_equals_sb3s_on_the_same_steps(n_envs, n_steps, gamma, gae_lambda):
    env = make_vec_env(lambda: gym.wrappers.TimeLimit(Toy(), 4), n_envs)
    model = small(env, n_steps=n_steps, gamma=gamma, gae_lambda=gae_lambda)
    torch.nn.init.normal_(model.policy.value_net.weight)
    theirs = RolloutBuffer(n_steps, env.observation_space, env.action_space, "cpu", gae_lambda, gamma, n_envs)
    value_of = torch.no_grad()(lambda rows: model.policy.predict_values(torch.as_tensor(rows)))
    compared = []

    def add(callback):
        shown = callback.locals
        rewards = shown["rewards"].copy()
        for index, info in enumerate(shown["infos"]):
            if info["TimeLimit.truncated"]:
                rewards[index] += gamma * value_of(info["terminal_observation"][None]).item()
        starts = model._last_episode_starts
        theirs.add(model._last_obs, shown["actions"], rewards, starts, shown["values"], shown["log_probs"])

    def compare(ours):
        theirs.compute_returns_and_advantage(value_of(model._last_obs), model._last_episode_starts)
        for name in ("observations", "actions", "rewards", "episode_starts", "values", "log_probs", "advantages"):
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-3, err_msg=name)
        np.testing.assert_allclose(ours.returns, theirs.returns, atol=1e-3)
        theirs.reset()
        compared.append(True)

    model.learn(2 * n_steps * n_envs, Watch(add, compare))
    assert len(compared) == 2


@pytest.mark.parametrize("vec_env", [DummyVecEnv, partial(SubprocVecEnv, start_method="fork")])
def test_cut_batches_lose_and_repeat_no_step_even_across_calls(vec_env):
    lengths, batches = [3, 7, 10**9], []
    env = vec_env([partial(Counter, name, length) for name, length in enumerate(lengths)])
    model = small(env, n_steps=5)
    for _ in range(3):
        model.learn(30, Watch(batch=lambda buffer: batches.append(buffer.observations)), reset_num_timesteps=False)
    assert (env.get_attr("n_steps"), model.num_timesteps) == ([30] * 3, 90)
    env.close()
    expected = [[[name, *divmod(step, length)] for name, length in enumerate(lengths)] for step in range(30)]
    assert np.concatenate(batches).tolist() == expected


@pytest.mark.parametrize("n_envs", [1, 3, 16])
def test_the_automatic_batch_is_the_same_for_any_number_of_environments(n_envs):
    alone = small(n_steps=None).learn(1).num_timesteps
    assert small(make_vec_env(Toy, n_envs), n_steps=None).learn(1).num_timesteps == pytest.approx(alone, abs=n_envs)


@pytest.mark.parametrize(("limit", "expected"), [(None, [2.71, 1.9, 1]), (2, [10, 10])])
def test_values_end_with_the_task_and_see_past_a_time_limit(limit, expected):
    class Wages(Counter):
        def reset(self, **options):
            self.shown[1] = -1
            return super().reset(**options)

        def step(self, action):
            observation, *rest = super().step(action)
            return observation % 2 if limit else observation, *rest

    model = small(gym.wrappers.TimeLimit(Wages(), limit) if limit else Wages(), gamma=0.9).learn(640)
    states = torch.tensor([[0.0, 0, time] for time in range(len(expected))])
    assert model.policy.predict_values(states).flatten().tolist() == pytest.approx(expected, abs=0.05)


def test_cartpole_is_solved_and_logged(tmp_path):
    model = EVAC("MlpPolicy", "CartPole-v1", seed=0, tensorboard_log=str(tmp_path)).learn(15_000, progress_bar=True)
    assert evaluate_policy(model, make_vec_env("CartPole-v1", seed=0), 3)[0] > 300
    assert model.sampling_path == "numpy"
    model.logger.close()
    events = EventAccumulator(str(tmp_path / "EVAC_1")).Reload()
    for name in ("kl", "target_kl", "entropy", "ent_coef", "value_loss", "explained_variance", "gradient_norm"):
        assert len(events.Scalars(f"train/{name}")) == model._n_updates, name
    assert events.Scalars("train/entropy")[0].value == pytest.approx(np.log(2), 1e-3)


class Target(gym.Env):
    """Pays for an action that equals the observation. Each of the three has a unit of its own."""

    def __init__(self, reward=1.0, observation=1.0, action=1.0):
        self.units = reward, observation, action
        self.observation_space = spaces.Box(-np.inf, np.inf, (2,))
        self.action_space = spaces.Box(-action, action, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self._draw(), {}

    def _draw(self):
        self.state = self.np_random.uniform(-1, 1, 2)
        return np.float32((self.state + 3) * self.units[1])

    def step(self, action):
        miss, self.time = action[0] / self.units[2] - self.state[0], self.time + 1
        return self._draw(), -(miss**2) * self.units[0], self.time == 5, False, {}


@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize("unit", ["reward", "observation", "action"])
def test_units_hardly_change_learning(unit, scale):
    def miss(**units):
        return -mean_reward(small(Target(**units), n_steps=128).learn(2500)) / units.get("reward", 1)

    assert miss(**{unit: scale}) == pytest.approx(miss(), 0.3)
    assert miss() < 0.8  # A random policy misses by 3.5.


def test_actions_of_different_ranges_are_all_learned():
    space = spaces.Box(np.float32([-1, -100]), np.float32([1, 100]))
    env = Toy(action_space=space, length=1, reward=lambda action: -np.square(action / space.high - 0.5).sum())
    action = small(env, n_steps=128).learn(2500).predict(np.zeros(3), deterministic=True)[0]
    assert action / space.high == pytest.approx([0.5, 0.5], abs=0.15)


def test_many_short_calls_learn_as_well_as_one():
    whole, parts = small(Target(), n_steps=128).learn(2560), small(Target(), n_steps=128)
    for _ in range(20):
        parts.learn(128)
    rewards = [evaluate_policy(model, make_vec_env(Target, seed=0), 50, False)[0] for model in (whole, parts)]
    assert rewards[1] > 1.3 * rewards[0]


def test_the_same_seed_gives_the_same_weights():
    def train(seed, **learning):
        return weights(small(make_vec_env("CartPole-v1", 2), seed=seed).learn(200, **learning))

    assert train(0).equal(train(0, callback=[Watch(), GradientVarianceCallback("CartPole-v1", 2, every=1)]))
    assert not train(0).equal(train(1))


@pytest.mark.parametrize(
    ("space", "best"),
    [(spaces.Discrete(3), 2), (spaces.MultiDiscrete([2, 3]), 3), (spaces.MultiBinary(2), 2), (VECTOR, 3)],
)
def test_every_action_space_learns(space, best):
    model = small(Toy(action_space=space, length=1), n_steps=64, target_kl=0.05).learn(1000)
    assert np.sum(model.predict(np.zeros(3), deterministic=True)[0]) > 0.9 * best


@pytest.mark.parametrize(
    ("policy", "space", "settings"),
    [
        ("MlpPolicy", spaces.Discrete(4), {}),
        ("MlpPolicy", spaces.MultiDiscrete([2, 3]), {}),
        ("MlpPolicy", spaces.MultiBinary([2, 2]), {}),
        ("MlpPolicy", spaces.Box(-5, 5, (2, 3), np.int64), {"activation_fn": lambda: torch.nn.LayerNorm(64)}),
        ("MlpPolicy", spaces.Box(0, 1, (2835,), np.float64), {}),
        ("CnnPolicy", IMAGE, {}),
        ("CnnPolicy", IMAGE, {"share_features_extractor": False}),
        ("MultiInputPolicy", DICT, {}),
        ("CnnLstmPolicy", IMAGE, SMALL_LSTM),
        ("MultiInputLstmPolicy", DICT, SMALL_LSTM | {"shared_lstm": True, "enable_critic_lstm": False}),
    ],
)
def test_every_observation_space_trains_both_nets(policy, space, settings):
    env = make_vec_env(lambda: gym.wrappers.TimeLimit(Toy(space), 4), 2)
    model = EVAC(policy, env, n_steps=9, criterion="evv", policy_kwargs=settings, seed=0).learn(1)
    before = [parameter.clone() for parameter in model.policy.parameters()]
    model.learn(30, reset_num_timesteps=False)
    assert not any(map(torch.equal, before, model.policy.parameters()))
    assert model.action_space.contains(model.predict(space.sample())[0])


def test_chunks_give_the_result_of_one_pass(monkeypatch):
    def train():
        settings = {"share_features_extractor": False, "features_extractor_kwargs": {"features_dim": 8}}
        model = EVAC("CnnPolicy", Toy(IMAGE), n_steps=12, criterion="evs", policy_kwargs=settings, seed=0)
        before = weights(model)
        return weights(model.learn(1)) - before

    whole = train()
    monkeypatch.setattr("sb3_ev.policies.episodes._CHUNK_PIXELS", 5 * 36 * 36 * 3)
    assert_close(train(), whole, 0.01)


def test_no_masked_action_is_played_behind_wrappers():
    env = VecFrameStack(VecNormalize(make_vec_env(Masked, 2)), 2)
    assert EVAC("MaskableMlpPolicy", env, n_steps=16, seed=0).learn(100)._n_updates == 4


def test_an_lstm_carries_its_memory_across_cuts():
    env = make_vec_env(Recall, 4)
    model, played = EVAC("MlpLstmPolicy", env, n_steps=16, policy_kwargs=SMALL_LSTM, target_kl=0.05, seed=0), []

    def compare(buffer):
        np.testing.assert_allclose(buffer.log_probs, torch.stack(played), atol=1e-4)
        played.clear()

    model.learn(1600, Watch(lambda callback: played.append(callback.locals["log_probs"]), compare))
    assert evaluate_policy(model, make_vec_env(Recall, seed=0), 40)[0] == 1


class Ladder(gym.Env):
    """Pays only at a height that chance does not reach."""

    observation_space, action_space = spaces.Box(-50, 50, (1,)), spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        self.height = self.time = 0
        return np.float32([0]), {}

    def step(self, action):
        self.height, self.time = max(self.height + (1 if action == 0 else -1), 0), self.time + 1
        return np.float32([self.height]), float(self.height == 20), self.height == 20, self.time == 40, {}


@pytest.mark.parametrize("novelty", [True, None])
def test_novelty_finds_a_reward_out_of_chances_reach(novelty):
    assert mean_reward(small(Ladder(), n_steps=200, novelty=novelty, stats_window_size=20).learn(6000)) > 0.8
    assert small(Ladder(), novelty=False).learn(1).logger.name_to_value["train/exploring"] == 0


def test_the_defaults_do_not_stand_still_on_the_cliff():
    model = EVAC("MlpPolicy", gym.make("CliffWalking-v1", max_episode_steps=200), stats_window_size=10, seed=0)
    assert mean_reward(model.learn(15_000)) > -60


def test_a_task_whose_penalties_have_been_avoided_is_left_solved():
    model = small(env := Toy(reward=lambda _: -float(env.n_steps == 5)))
    explored = []
    model.learn(320, Watch(batch=lambda _: explored.append(model.logger.name_to_value["train/exploring"])))
    assert explored == [0] * 10


@pytest.mark.parametrize(
    ("rewards", "goes_on", "expected"),
    [
        ([0, 0, 0], False, False),
        ([0, 0, 1], True, True),
        ([1, 1, 1], True, True),
        ([-1, -1, -1], True, False),
        ([-1, -1, -1], False, True),
        ([-1, -1, -100], True, False),
    ],
)
def test_what_counts_as_a_success(rewards, goes_on, expected):
    assert steps_since_success(5, Segments(None, np.array([goes_on]), np.array(rewards)), 1) == (0 if expected else 8)


def test_novelty_waits_for_each_environments_steps_and_not_for_their_sum():
    def make():
        return (env := Toy(length=99, reward=lambda _: float(env.n_steps == 15)))

    model = small(make_vec_env(make, 8), n_steps=10, novelty=True, recipe={"novelty_patience": 30})
    found = [
        model.learn(1, None, None, reset_num_timesteps=False).logger.name_to_value["train/exploring"] for _ in range(6)
    ]
    assert found == [1, 0, 0, 0, 1, 1]


def test_a_callback_finds_and_changes_earlier_steps_in_the_buffer():
    def credit(callback):
        buffer, now = callback.locals["rollout_buffer"], callback.locals["n_steps"]
        assert (buffer.pos, callback.locals["n_rollout_steps"]) == (now, 4)
        if now:
            buffer.rewards[now - 1] += 10 * buffer.observations[now - 1, :, 2]

    model = small(Counter(length=9), n_steps=4)
    model.rollout_buffer.gamma = 0
    assert model.learn(1, Watch(credit)).rollout_buffer.returns.ravel().tolist() == [1, 11, 21, 1]


def test_a_frozen_actor_lets_the_values_be_fitted():
    model = small(Counter(length=1))
    for parameter in actor_parameters(model.policy):
        parameter.requires_grad_(False)
    assert model.learn(64).rollout_buffer.values == pytest.approx(1, 1e-3)


def test_the_values_that_are_fitted_are_those_that_are_used():
    class Mirrored(ActorCriticPolicy):
        def extract_features(self, observations):
            return -super().extract_features(observations)

    model = EVAC(Mirrored, Counter(), n_steps=30, gamma=0.5, seed=0).learn(300)
    assert model.rollout_buffer.values[:3, 0] == pytest.approx([1.75, 1.5, 1], abs=0.1)


def test_weights_that_an_extractor_brings_are_left_alone():
    class Pretrained(FlattenExtractor):
        def __init__(self, space):
            super().__init__(space)
            self.flatten = torch.nn.Linear(3, 3)
            self.flatten.weight.data = torch.eye(3)

    model = small(target_kl=1e-9, policy_kwargs={"features_extractor_class": Pretrained, "ortho_init": False})
    assert_close(model.learn(1).policy.features_extractor.flatten.weight, torch.eye(3), 0.01)


def test_a_callback_that_leaves_dropout_on_changes_nothing():
    def train(mode):
        model = small(policy_kwargs={"activation_fn": torch.nn.Dropout})
        return weights(model.learn(64, Watch(batch=lambda _: model.policy.set_training_mode(mode))))

    assert train(True).equal(train(False))


def test_the_criterion_moves_only_the_value_net():
    def custom(estimate):
        assert estimate.gradients.shape == (len(estimate.lengths), 8 * 4 + 3 * 9)
        assert estimate.lengths == [100, 100]
        return evs(estimate)

    criteria = ("a2c", "evv", "evs", custom)
    settings = {"n_steps": 200}
    models = [small(Toy(length=999), criterion=criterion, **settings).learn(1) for criterion in criteria]
    assert all(flat(actor_parameters(model.policy)).equal(flat(actor_parameters(models[0].policy))) for model in models)
    assert len({weights(model).sum().item() for model in models[:3]}) == 3
    assert_close(weights(models[2]), weights(models[3]))


@pytest.mark.parametrize(("vf_coef", "expected"), [(0, 3), (1e6, 1)])
def test_vf_coef_weighs_least_squares_against_the_criterion(vf_coef, expected):
    def first_steps_only(estimate):
        return estimate.advantages[::3].square().sum()

    # The state is hidden, and the three steps of an episode pay 3, 0 and 0.
    env = Toy(spaces.Box(0, 0, (1,)), length=3, reward=lambda action: 3.0 * (env.left == 2))
    model = small(env, n_steps=300, gamma=0, vf_coef=vf_coef, criterion=first_steps_only).learn(1200)
    assert model.policy.predict_values(torch.zeros(1, 1)).item() == pytest.approx(expected, 0.1)


def test_a_bad_criterion_changes_no_weight():
    model = small().learn(1)
    before, factors = weights(model), iter([1, 1, np.nan])
    model.criterion = lambda estimate: evs(estimate) * next(factors)
    with pytest.raises(ValueError, match=r"NaN.*VecNormalize\. With EVPG or Reinforce, a lower learning_rate"):
        model.learn(1)
    assert weights(model).equal(before)


def test_diverged_weights_name_a_setting_that_evac_has():
    model = small()
    model.policy.action_net.weight.data[0] = np.nan
    with pytest.raises(ValueError, match="target_kl"):
        model.learn(1)


@pytest.mark.parametrize("edit", ["rewards", "advantages and returns", "rewards and recompute"])
def test_a_callbacks_bonus_is_learned(edit):
    model = small(Toy(spaces.Box(0, 0, (1,)), length=1, reward=lambda action: 0.0), target_kl=0.1, ent_coef=0)

    def add_bonus(buffer):
        bonus = 5.0 * (buffer.actions[..., 0] == 1)
        for name in edit.split():
            if name == "recompute":
                buffer.compute_returns_and_advantage(watch.locals["values"], watch.locals["dones"])
            elif name != "and":
                getattr(buffer, name)[:] += bonus
        next(buffer.get(8))

    model.learn(640, watch := Watch(batch=add_bonus))
    assert model.predict(np.zeros(1), deterministic=True)[0] == 1
    assert model.policy.predict_values(torch.zeros(1, 1)).item() > 3


def test_loaded_weights_are_not_rescaled():
    model = small(Toy(spaces.Box(0, 1000, (3,))), target_kl=1e-9)
    model.set_parameters(PPO("MlpPolicy", model.env, policy_kwargs=TINY, seed=1).get_parameters())
    before = flat(actor_parameters(model.policy))
    assert_close(flat(actor_parameters(model.learn(1).policy)), before, 0.01)


@pytest.mark.parametrize("n_steps", [0, 100])
def test_a_loaded_model_goes_on_as_the_original(n_steps):
    model, file = small(criterion="evm", gae_lambda=0.5).learn(n_steps), io.BytesIO()
    model.save(file)
    results = []
    for each in (model, EVAC.load(file)):
        each.set_env(make_vec_env(Toy))
        each.set_random_seed(1)
        results.append(weights(each.learn(100, reset_num_timesteps=False)))
    assert results[0].equal(results[1])


def test_each_of_ppos_arguments_works_or_names_its_replacement():
    ours = inspect.signature(EVAC).parameters
    for name, parameter in list(inspect.signature(PPO).parameters.items())[2:-1]:
        if name in ours:
            assert small(**{name: parameter.default}).learn(0).num_timesteps == 0
        else:
            with pytest.raises(TypeError, match=f"{name} means nothing to EVAC.*(target_kl|n_steps|log_std|[Rr]emove)"):
                small(**{name: parameter.default})
    with pytest.raises(TypeError, match=r"learning_rate.*target_kl"):
        EVAC("MlpPolicy", Toy(), 3e-4)
    model = small()
    model.learning_rate = 1e-3
    with pytest.warns(UserWarning, match="target_kl"):
        model.learn(1)


@pytest.mark.parametrize(
    ("name", "value"), [("n_steps", 0), ("n_steps", 1e10), ("gae_lambda", 2), ("target_kl", 0), ("vf_coef", -1)]
)
def test_bad_settings(name, value):
    with pytest.raises(ValueError, match=name):
        small(**{name: value})


@pytest.mark.parametrize("algorithm", [EVAC, EVPG, Reinforce])
def test_each_constructor_spells_out_its_arguments(algorithm):
    assert {"gamma", "ent_coef", "target_kl", "seed", "policy_kwargs"} <= inspect.signature(algorithm).parameters.keys()


@pytest.mark.parametrize(("n_parts", "share"), [(1, 0.65), (3, 0.65), (6, 0.325), (17, 0.25)])
def test_an_action_of_many_parts_starts_with_less_noise_in_each(n_parts, share):
    model = small(Toy(action_space=spaces.Box(-2, 2, (n_parts,))))
    assert model.policy.log_std.exp().tolist() == pytest.approx([2 * share] * n_parts)

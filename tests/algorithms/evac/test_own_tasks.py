"""What a user's own task brings: odd units, freak rewards, many environments, and a policy from elsewhere."""

import io
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.policies import ActorCriticPolicy
from toys import Counter, Toy, Wager, Watch, actor_parameters, assert_close, flat, frozen_copy, small

from sb3_ev import EVAC, EVQ
from sb3_ev.algorithms.common.reward_limit import RewardLimit
from sb3_ev.algorithms.evac.recent_steps import RecentSteps
from sb3_ev.policies.episodes import Episodes
from sb3_ev.rollout.storage.segments import Segments

both = pytest.mark.parametrize("algorithm", [EVAC, EVQ])


class Sign(gym.Env):
    """Pays for naming the sign of the first feature. ``units`` gives the features' units at each step."""

    observation_space, action_space = spaces.Box(-np.inf, np.inf, (3,)), spaces.Discrete(2)

    def __init__(self, units=lambda _: 1):
        self.units, self.hits = units, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.normal(size=3)
        return np.float32(self.state * self.units(len(self.hits))), {}

    def step(self, action):
        self.hits.append(float(action == (self.state[0] > 0)))
        return np.zeros(3, np.float32), self.hits[-1], True, False, {}


@pytest.mark.parametrize(
    "units",
    [
        lambda _: [1e-5, 1, 1e4],
        lambda step: [1, 1e-3, 1e-3] if step < 300 else 1,
        lambda step: [0, 1, 1] if step < 300 else [1e-3, 1, 1],
    ],
    ids=["small", "others quiet at first", "still at first"],
)
def test_a_feature_is_learned_from_whatever_its_unit_and_the_others(units):
    small(EVAC, env := Sign(units), n_steps=100, target_kl=0.05).learn(1500)
    assert np.mean(env.hits[-300:]) > 0.8


@both
@pytest.mark.parametrize(
    ("edit", "is_scaled"),
    [
        (lambda policy: policy.log_std.fill_(-1), True),
        (lambda policy: policy.action_net.bias.fill_(0.2), True),
        (lambda policy: policy.action_net.weight.mul_(0.1), True),
        (lambda policy: policy.value_net.weight.fill_(1), True),
        (lambda policy: policy.action_net.weight.mul_(50), False),
        (lambda policy: policy.mlp_extractor.policy_net[0].weight.mul_(1.1), False),
    ],
)
def test_only_an_edit_that_gives_the_first_layer_a_meaning_keeps_it_from_being_scaled(algorithm, edit, is_scaled):
    env = Toy(spaces.Box(-1000, 1000, (3,)), spaces.Box(-1, 1, (1,)))
    model = small(algorithm, env, n_steps=40, target_kl=1e-9)
    with torch.no_grad():
        edit(model.policy)
    before = model.policy.mlp_extractor.policy_net[0].weight.norm().item()
    shrinkage = model.learn(40).policy.mlp_extractor.policy_net[0].weight.norm().item() / before
    assert shrinkage == pytest.approx(0.7 / (2000 / 12**0.5) if is_scaled else 1, rel=0.25)


@pytest.mark.parametrize("policy", ["MlpPolicy", "MlpLstmPolicy"])
def test_a_loaded_model_still_follows_a_feature_that_wakes_up(policy):
    small(EVAC, Sign(lambda _: [1, 1, 1e-3]), policy, n_steps=50).learn(50).save(file := io.BytesIO())
    model = EVAC.load(file, Sign(), target_kl=1e-9)
    weight = (
        model.policy.lstm_actor.weight_ih_l0 if "Lstm" in policy else model.policy.mlp_extractor.policy_net[0].weight
    )
    before = weight.norm(dim=0)
    model.learn(50)
    assert (weight.norm(dim=0) / before).tolist() == pytest.approx([1, 1, 1e-3 / 0.5**0.5], rel=0.3)


class Squashing(ActorCriticPolicy):
    def _get_action_dist_from_latent(self, latent):
        return self.action_dist.proba_distribution(50 + 50 * self.action_net(latent).tanh(), self.log_std)


class Plain(ActorCriticPolicy):
    def _get_action_dist_from_latent(self, latent):
        return self.action_dist.proba_distribution(self.action_net(latent), self.log_std)


@both
@pytest.mark.parametrize("policy", [Squashing, Plain])
def test_a_custom_policy_starts_in_the_middle_of_the_range(algorithm, policy):
    model = small(algorithm, Toy(action_space=spaces.Box(0, 100, (1,))), policy)
    assert model.predict(np.ones(3), deterministic=True)[0] == pytest.approx(50, abs=2)


@both
def test_the_noise_is_the_same_share_of_any_range(algorithm):
    shares = [
        small(algorithm, Toy(action_space=spaces.Box(0, top, (1,)))).policy.log_std.exp().item() / top
        for top in (1, 19_999, 20_000, 5e6)
    ]
    assert shares == pytest.approx([shares[0]] * 4)


def test_a_bonus_cannot_raise_the_noise_past_the_range():
    model = small(EVAC, Toy(action_space=spaces.Box(-3, 3, (1,)), reward=lambda _: 0.0), target_kl=0.5, ent_coef=1)
    assert model.learn(100).policy.log_std.exp().item() == pytest.approx(3)


@pytest.mark.parametrize(
    ("batches", "limit"),
    [
        ([[1] * 19 + [-1e9]], 1000),
        ([[2] * 20, [0] * 19 + [1e9]], 2000),
        ([[2] * 20, [0] * 19 + [1e9], [0] * 19 + [1e9]], 1e12),  # A prize that comes again.
        ([[2] * 20, [1e9] * 20], 1e12),  # Another unit.
        ([[0] * 20, [0] * 19 + [5]], np.inf),  # A sparse task's first reward.
    ],
)
def test_the_limit_on_rewards(batches, limit):
    found = RewardLimit()
    for rewards in batches:
        found.add(np.array(rewards, float))
    assert found.limit == limit


@both
def test_a_freak_reward_is_kept_whole_and_spoils_no_net(algorithm):
    env = Toy(length=1, reward=lambda action: -1e30 if env.n_steps == 25 else float(action))
    model = small(algorithm, env, n_steps=20)
    seen = []
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.learn(1600, Watch(batch=lambda buffer: seen.append(buffer.rewards.min())))
    assert min(seen) == np.float32(-1e30)
    assert abs(model.policy.predict_values(torch.zeros(1, 3)).item()) < 1000


@pytest.mark.parametrize(("usual", "rare", "period", "expected"), [(1, -10_000, 1000, 0), (-1, 5000, 500, 1)])
def test_a_rare_large_reward_outweighs_the_many_small_ones(usual, rare, period, expected):
    model = EVAC("MlpPolicy", Wager(usual, rare, period), seed=0).learn(15_000)
    assert Wager.share_of_bets(model) == pytest.approx(expected, abs=0.3)


@both
@pytest.mark.parametrize(("low", "high", "best", "tolerance"), [(0, 3200, 10, 6), (20_000, 80_000, 60_000, 6000)])
def test_the_policy_finds_an_action_in_any_range(algorithm, low, high, best, tolerance):
    def make():
        return Toy(action_space=spaces.Box(low, high, (1,)), length=10**9, reward=lambda a: -abs(float(a[0]) - best))

    model = small(algorithm, make_vec_env(make, 2), n_steps=50, gamma=0.5).learn(4000)
    assert model.predict(np.zeros(3), deterministic=True)[0] == pytest.approx(best, abs=tolerance)
    assert len({each.np_random.random() for each in model.env.get_attr("unwrapped")}) == 2
    assert model.env.get_attr("n_steps") == [model.num_timesteps / 2] * 2


def test_the_values_recover_once_huge_rewards_have_left_the_replay():
    env = Toy(length=99, reward=lambda _: -1e7 if env.n_steps in (30, 90) else 1.0)
    model = small(EVAC, gym.wrappers.TimeLimit(env, 25), n_steps=50, gamma=0.99, recipe={"replay_steps": 150}).learn(
        500
    )
    assert model.rollout_buffer.values == pytest.approx(100, rel=0.02)


@given(n_envs=st.sampled_from([1, 64, 300]), batches_per_episode=st.integers(1, 12))
def test_the_recent_steps_reach_back_to_the_last_episodes_ends(n_envs, batches_per_episode):
    least, recent, n_steps = 100, RecentSteps(), 8 * n_envs
    rows = Episodes(torch.zeros(n_steps, 1), torch.zeros(n_steps), [8] * n_envs)
    for index in range(1, 3 * batches_per_episode + 1):
        has_ends = index % batches_per_episode == 0
        recent = recent.after(
            least, Segments(rows, np.zeros(n_envs, bool), np.full(n_steps, has_ends)), has_ends, n_envs
        )
        assert recent.segments.rewards.any() == (index >= batches_per_episode)
        assert len(recent.segments.rewards) <= max(104, (batches_per_episode + 2) * n_steps)


def test_recent_steps_that_do_not_fit_are_thinned_and_still_reach_back(monkeypatch):
    monkeypatch.setattr("sb3_ev.algorithms.evac.recent_steps._MOST_STEPS", 2000)
    least, recent = 100, RecentSteps()
    rows = Episodes(torch.zeros(400, 1), torch.zeros(400), [8] * 50)
    for index in range(1, 60):
        batch = Segments(rows, np.zeros(50, bool), np.full(400, index))
        recent = recent.after(least, batch, index % 20 == 0, 50)
    assert len(recent.segments.rewards) <= 2008
    assert 40 in recent.segments.rewards


def test_a_large_batchs_logged_kl_is_that_of_all_its_steps():
    model = small(
        EVAC, make_vec_env(Toy, 4), n_steps=100, target_kl=0.02, recipe={"first_batch": 20, "scale_observations": False}
    )
    before = frozen_copy(model.policy)
    states = torch.as_tensor(model.learn(1).rollout_buffer.observations).flatten(0, 1)
    old, new = (each.get_distribution(states).distribution for each in (before, model.policy))
    expected = torch.distributions.kl_divergence(old, new).mean().item()
    assert model.logger.name_to_value["train/kl"] == pytest.approx(expected, rel=1e-3)
    assert 0.01 < expected <= 0.03


def test_a_large_batchs_gradient_is_that_of_all_its_steps():
    def gradient(first_batch):
        recipe = {"first_batch": first_batch, "scale_observations": False}
        return flat(
            each.grad for each in actor_parameters(small(EVAC, Toy(), n_steps=200, recipe=recipe).learn(1).policy)
        )

    assert_close(gradient(20), gradient(200))


@pytest.mark.parametrize("criterion", ["evs", "evv"])
def test_the_criterion_builds_few_graphs_however_many_episodes_there_are(criterion):
    passes = []
    model = small(
        EVAC,
        Counter(length=1),
        "MlpLstmPolicy",
        n_steps=200,
        criterion=criterion,
        policy_kwargs={"lstm_hidden_size": 4},
    )
    model.policy.action_net.register_forward_hook(lambda layer, args, output: passes.append(output.requires_grad))
    assert model.learn(1).gradient_path.startswith("autograd")
    assert 8 <= sum(passes) <= 12


def test_a_policy_from_elsewhere_gets_no_bonus_and_short_steps_at_first():
    def first_update(is_trained, **recipe):
        model = small(EVAC, Toy(), n_steps=200, recipe=recipe)
        model.policy.action_net.weight.data.mul_(100 if is_trained else 1)
        logged = model.learn(1).logger.name_to_value
        return logged["train/target_kl"], logged["train/ent_coef"]

    budget, bonus = first_update(False)
    assert bonus > 0
    assert first_update(True) == pytest.approx((budget * (200 / 20_000) ** 2, 0))
    assert first_update(True, trusted_steps=0) == (budget, 0)


def test_fine_tuning_keeps_a_good_controller():
    model = EVAC("MlpPolicy", "CartPole-v1", policy_kwargs={"net_arch": {"pi": [], "vf": [16]}}, seed=0)
    model.policy.action_net.weight.data = torch.tensor([[-1.0], [1.0]]) * torch.tensor([1.0, 3, 30, 10])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.learn(5000)
    assert [info["l"] for info in model.ep_info_buffer] == [500] * 10

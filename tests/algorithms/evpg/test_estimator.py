"""The update as a whole: unbiased, and the paper's to the letter."""

import itertools
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from toys import TINY, Corridor, Toy, Watch, actor_parameters, assert_close, brute_force, flat, weights

from sb3_ev import EVPG, Reinforce, evm, evv
from sb3_ev.baseline.centring import Centring
from sb3_ev.rollout.callback_bridge import RolloutCallback
from sb3_ev.rollout.episode_collector import EpisodeCollector
from sb3_ev.rollout.storage.returns import discounted_sums

GAMMA = 0.8
SGD = {"optimizer_class": torch.optim.SGD}


def largest_bias(criterion, env, center_returns, n_episodes=3, n_updates=400, **options):
    """The mean update's distance from the exact gradient, in standard errors."""
    settings = {"learning_rate": 0, "ent_coef": 0, "gamma": GAMMA, "seed": 0, "policy_kwargs": {"net_arch": []}}
    settings |= {"n_episodes": n_episodes, "center_returns": center_returns, "max_updates": n_updates, **options}
    if criterion:
        model = EVPG("MlpPolicy", env, criterion=criterion, baseline_learning_rate=0.05, **settings)
    else:
        model = Reinforce("MlpPolicy", env, **settings)
    actor, updates = actor_parameters(model.policy), []
    watch = RolloutCallback()
    watch._on_rollout_start = lambda: model._n_updates and updates.append(-flat(p.grad for p in actor))
    model.learn(10**6, watch, log_interval=None)
    samples = torch.stack(updates) * (model.centring.unit if center_returns else 1)
    exact = flat(torch.autograd.grad(env.unwrapped.envs[0].unwrapped.exact_value(model.policy, GAMMA), actor))
    standard_errors = samples.std(0) / n_updates**0.5
    assert exact.norm() > 10 * standard_errors.norm(), "too few updates to tell"
    return ((samples.mean(0) - exact) / standard_errors).abs().max()


@pytest.mark.parametrize("center_returns", [False, True])
@pytest.mark.parametrize("n_envs", [1, 4])
@pytest.mark.parametrize("criterion", [None, "evv", "evm", "evs", "a2c"])
def test_the_mean_update_is_the_exact_gradient(criterion, n_envs, center_returns):
    assert largest_bias(criterion, make_vec_env(Corridor, n_envs), center_returns) < 3.5


@pytest.mark.parametrize(
    ("criterion", "center_returns", "options"),
    [
        ("evs", True, {"n_episodes": 1, "n_updates": 1000}),
        ("evv", True, {"n_episodes": None, "n_updates": 30}),
        ("evv", True, {"n_episodes": 4, "group_size": 2}),
        ("evs", False, {"n_episodes": 3, "group_size": 3}),
        (None, True, {"n_episodes": 6, "group_size": 2}),
        ("evv", True, {"step": "natural", "target_kl": 1e-12, "discount_steps": True}),
        ("evm", True, {"target_kl": 0.01}),
    ],
)
def test_each_option_keeps_the_gradient_exact_from_a_random_start(criterion, center_returns, options):
    assert largest_bias(criterion, make_vec_env(lambda: Corridor(n_starts=3), 2), center_returns, **options) < 3.5


def test_the_first_centred_update_is_unbiased_when_prizes_are_rare():
    """Every outcome of two one-step episodes, with its chance: 1 for sure, or else 10 one time in five."""
    outcomes, mean = [(-1, 1.0, 0.5), (1, 10.0, 0.1), (1, 0.0, 0.4)], 0.0
    for pair in itertools.product(outcomes, repeat=2):
        scores, returns, chances = np.array(pair).T
        targets = Centring().targets(returns, np.zeros(2, int))
        mean += chances.prod() * (targets.shares * targets.residuals * scores).mean()
    # The true gradient is 0.5, and the other episode's return sets the unit.
    assert mean == pytest.approx(0.5 * (0.5 / 1 + 0.1 / 10))


@pytest.mark.parametrize(("length", "group_size", "expected"), [(1, 1, 150), (8, 1, 19), (8, 4, 20), (300, 1, 2)])
def test_k_is_chosen_from_earlier_lengths(length, group_size, expected):
    counts, model = [], EVPG("MlpPolicy", Toy(length=length), step="optimizer", group_size=group_size, max_updates=2)
    model.learn(10**6, Watch(batch=lambda buffer: counts.append(len(buffer.lengths))))
    assert counts == [2 * group_size, expected]


@pytest.mark.parametrize(("step", "expected"), [("optimizer", 2), ("natural", 13)])
def test_k_rises_slowly_when_episodes_shorten_under_an_optimizer(step, expected):
    toy = Toy(length=100)
    model = EVPG("MlpPolicy", toy, step=step, group_size=1, max_updates=1, recipe={"first_batch": 650}).learn(10**6)
    toy.lengths = (1, 1)
    assert len(model.learn(10**6).learn(10**6).rollout_buffer.lengths) == expected


def test_k_is_chosen_anew_in_another_environment():
    model = EVPG("MlpPolicy", Toy(length=1), group_size=1, max_updates=1).learn(10).learn(10)
    model.set_env(Toy(length=50))
    assert model.learn(10**6).num_timesteps == 100


def test_an_automatic_k_keeps_every_wrapped_environment_busy():
    env = VecNormalize(make_vec_env(lambda: Toy(length=30), 5))
    model = EVPG("MlpPolicy", env, step="optimizer", max_updates=2).learn(10**6)
    assert (model.num_timesteps, model.rollout_buffer.n_spare_steps) == (300, 0)


@pytest.mark.parametrize("criterion", ["evv", "evs"])
def test_a_batch_in_chunks_gives_the_same_update(criterion, monkeypatch):
    def train():
        settings = {"features_extractor_kwargs": {"features_dim": 4}, "share_features_extractor": False} | SGD
        env = Toy(spaces.Box(0, 255, (1, 36, 36), np.uint8))
        model = EVPG("CnnPolicy", env, criterion=criterion, n_episodes=3, n_epochs=2, policy_kwargs=settings, seed=0)
        before = weights(model)
        return weights(model.learn(1, log_interval=None)) - before, dict(model.logger.name_to_value)

    whole = train()
    monkeypatch.setattr("sb3_ev.policies.episodes._CHUNK_PIXELS", 4 * 36 * 36)
    chunked = train()
    assert_close(chunked[0], whole[0], 1e-3)
    assert chunked[1] == pytest.approx(whole[1], rel=1e-2, abs=1e-7)


def test_spare_steps_leave_no_bias():
    env = VecNormalize(make_vec_env(Corridor, 3), norm_obs=False, norm_reward=False)
    assert largest_bias("evv", env, center_returns=True, n_episodes=4) < 3.5


def test_taking_the_first_episodes_to_finish_would_be_caught(monkeypatch):
    collect = EpisodeCollector.collect

    def first_to_finish(self, policy, buffer, gamma, deal, *listeners):
        n_episodes = deal.n_episodes
        collect(self, policy, buffer, gamma, replace(deal, n_episodes=self.env.num_envs), *listeners)
        buffer.seeds = dict.fromkeys(range(n_episodes))
        kept = np.isin(np.arange(self.env.num_envs), np.argsort(buffer.lengths, kind="stable")[:n_episodes])
        for name in ("observations", "actions", "rewards", "times", "_returns", "_summed_rewards"):
            setattr(buffer, name, getattr(buffer, name)[np.repeat(kept, buffer.lengths)])
        buffer.lengths = np.array(buffer.lengths)[kept].tolist()
        return True

    monkeypatch.setattr(EpisodeCollector, "collect", first_to_finish)
    assert largest_bias("evv", make_vec_env(Corridor, 4), center_returns=False) > 6


def one_update(**settings):
    """A model after one plain gradient step, its policy before it, and the batch."""
    defaults = {"learning_rate": 0.1, "baseline_learning_rate": 0.01, "gamma": GAMMA, "ent_coef": 0.3, "seed": 1}
    settings = defaults | {"n_episodes": 3, "center_returns": False} | settings
    model = EVPG("MlpPolicy", Toy(), policy_kwargs=TINY | SGD, **settings)
    before = model.policy_class(model.observation_space, model.action_space, lambda _: 0, **TINY)
    before.load_state_dict(model.policy.state_dict())
    return model.learn(1, log_interval=None), before, model.rollout_buffer


def by_hand(policy, buffer, discount_steps=True):
    values, log_probs, entropies = policy.evaluate_actions(*map(torch.tensor, (buffer.observations, buffer.actions)))
    episodes = torch.tensor(buffer.rewards).float().split(buffer.lengths)
    returns = torch.stack([sum(GAMMA**u * r for u, r in enumerate(e[t:])) for e in episodes for t in range(len(e))])
    discounts = torch.cat([(GAMMA if discount_steps else 1.0) ** torch.arange(n) for n in buffer.lengths])
    return returns, values.flatten(), log_probs, entropies, discounts


@pytest.mark.parametrize("discount_steps", [True, False])
def test_one_update_and_its_logs_equal_the_paper(discount_steps):
    model, before, buffer = one_update(discount_steps=discount_steps)
    returns, values, log_probs, entropies, discounts = by_hand(before, buffer, discount_steps)
    actor, critic = actor_parameters(before), list(before.value_net.parameters())
    g = brute_force(log_probs, actor, discounts * (returns - values), buffer.lengths)
    plain = brute_force(log_probs, actor, discounts * returns, buffer.lengths)
    ascent = g.mean(0) + 0.3 * brute_force(entropies, actor, discounts, buffer.lengths).mean(0)
    loss = g.square().sum(1).mean() - g.mean(0).square().sum()

    assert_close(flat(actor_parameters(model.policy)) - flat(actor), 0.1 * ascent.detach())
    descent = flat(torch.autograd.grad(loss, critic))
    assert_close(flat(model.policy.value_net.parameters()) - flat(critic), -0.01 * descent)
    expected = {
        "baseline_loss": loss,
        "gradient_norm": ascent.norm(),
        "gradient_variance": g.var(0).sum(),
        "reduction_ratio": g.var(0).sum() / plain.var(0).sum(),
        "entropy": entropies.mean(),
        "policy_loss": -(discounts * (returns - values) * log_probs).sum() / 3,
    }
    for name, value in expected.items():
        assert model.logger.name_to_value[f"train/{name}"] == pytest.approx(value.item(), 1e-3), name


@pytest.mark.parametrize(
    "options",
    [{}, {"step": "natural", "discount_steps": True, "recipe": {"scale_observations": False}}],
)
def test_the_sampled_entropy_term_is_the_authors(options):
    model, before, buffer = one_update(ent_term="Sampled", ent_coef=3, **options)
    returns, values, log_probs, _, discounts = by_hand(before, buffer)
    objective = (discounts * (returns - values).detach() * log_probs - 3 * log_probs.exp() * log_probs).sum() / 3
    ascent = flat(torch.autograd.grad(objective, actor_parameters(before)))
    assert_close(-flat(parameter.grad for parameter in actor_parameters(model.policy)), ascent)


def test_further_passes_are_ppos_objective_with_the_first_advantages():
    model, policy, buffer = one_update(n_epochs=4, clip_range=0.05, ent_coef=0)
    returns, values, played, _, discounts = (tensor.detach() for tensor in by_hand(policy, buffer))
    advantages = discounts * (returns - values)
    optimizer = torch.optim.SGD(actor_parameters(policy), 0.1)
    for _ in range(4):
        ratios = (by_hand(policy, buffer)[2] - played).exp()
        optimizer.zero_grad()
        (-torch.min(ratios * advantages, ratios.clamp(0.95, 1.05) * advantages).sum() / 3).backward()
        optimizer.step()
    assert_close(flat(actor_parameters(model.policy)), flat(actor_parameters(policy)))
    assert model.logger.name_to_value["train/clip_fraction"] > 0


def test_one_pass_ignores_the_clip_range():
    assert weights(one_update(clip_range=1e-6)[0]).equal(weights(one_update()[0]))


def test_clipping_limits_the_policys_step():
    model, before, _ = one_update(max_grad_norm=0.01)
    step = flat(actor_parameters(model.policy)) - flat(actor_parameters(before))
    assert step.norm().item() == pytest.approx(0.1 * 0.01, 1e-3)


def test_a_custom_criterion_sees_the_estimate():
    def least_squares(estimate):
        assert estimate.gradients.shape == (3, 8 * 4 + 3 * 9)
        return estimate.advantages.square().sum() / len(estimate.lengths)

    assert_close(weights(one_update(criterion=least_squares)[0]), weights(one_update(criterion="A2C")[0]))


WIDE = {"net_arch": {"pi": [128], "vf": [4]}} | SGD


@pytest.mark.parametrize("criterion", [evv, evm])
def test_a_wide_net_learns_the_same_from_a_built_in_criterion_as_from_its_formula(criterion):
    def on_every_column(estimate):
        assert estimate.gradients.shape == (4, 128 * 1001 + 3 * 129)
        return criterion(estimate)

    steps, logs = [], []
    for each in (criterion, on_every_column):
        env = Toy(spaces.Box(-1, 1, (1000,)))
        model = EVPG("MlpPolicy", env, 0.1, criterion=each, n_episodes=4, n_epochs=2, policy_kwargs=WIDE, seed=0)
        before = flat(model.policy.value_net.parameters())
        model.learn(1, log_interval=None)
        steps.append(flat(model.policy.value_net.parameters()) - before)
        logs.append(dict(model.logger.name_to_value))
    assert steps[1].abs().max() > 1e-3
    assert_close(*steps)
    assert logs[0] == pytest.approx(logs[1], rel=1e-3)


@pytest.mark.parametrize("width", [3, 1000])
def test_identical_episodes_log_no_variance(width):
    env = Toy(spaces.Box(0.3, 0.3, (width,)), length=3)
    model = EVPG("MlpPolicy", env, n_episodes=5, center_returns=False, policy_kwargs=WIDE, seed=0)
    model.policy.action_net.bias.data[2] = 9
    model.learn(1, log_interval=None)
    assert set(model.rollout_buffer.actions) == {2}
    assert model.logger.name_to_value["train/gradient_variance"] == 0
    assert model.logger.name_to_value["train/reduction_ratio"] == 1


def test_a_time_limit_bootstraps_nothing():
    buffer = EVPG("MlpPolicy", "MountainCar-v0", gamma=1, n_episodes=2).learn(1).rollout_buffer
    assert buffer.returns.tolist() == 2 * list(range(-200, 0))


def test_returns_worked_example():
    assert discounted_sums(np.array([1.0, 2, 4, 8, 1, 2]), [3, 1, 2], 0.5).tolist() == [3, 4, 4, 8, 2, 2]


def test_centring_worked_example():
    centring, times = Centring(), np.array([0, 1, 0])
    first = np.array([4.0, 2, 1])
    targets = centring.targets(first, times)
    assert targets.unit == pytest.approx(7**0.5)
    assert targets.residuals * targets.unit == pytest.approx([3, 2, -3])
    centring.update(first, times, targets)
    targets = centring.targets(np.array([6.0, 5, 3]), times)
    means = [(0.8 * 5 + 3) / 2.6, 2, (0.8 * 5 + 6) / 2.6]
    assert targets.residuals * targets.unit == pytest.approx(np.array([6, 5, 3]) - means)
    assert targets.std * targets.unit == pytest.approx((22 / 3) ** 0.5)


@given(lengths=st.lists(st.integers(1, 5), min_size=2, max_size=4), own_length=st.integers(1, 8))
def test_an_episode_has_no_say_in_its_own_baseline(lengths, own_length):
    generator, centring = np.random.default_rng(0), Centring()
    times = np.concatenate([np.arange(length) for length in lengths])
    others = generator.normal(size=len(times))
    centring.update(others, times, centring.targets(others, times))
    baselines = []
    for own in (generator.normal(size=own_length), generator.normal(size=own_length + 2)):
        targets = centring.targets(np.concatenate([own, others]), np.concatenate([np.arange(len(own)), times]))
        means = own[:own_length] - targets.unit * targets.residuals[:own_length]
        baselines.append([*means, targets.std, targets.unit])
    assert baselines[0] == pytest.approx(baselines[1])


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_centred_learning_ignores_the_rewards_scale(scale):
    def train(scale):
        return weights(EVPG("MlpPolicy", Toy(reward=lambda action: scale * action), seed=0).learn(150))

    assert_close(train(scale), train(1.0), 1e-3)


@pytest.mark.parametrize("n_envs", [1, 3])
def test_the_same_seed_gives_the_same_weights(n_envs):
    def train(seed, **learning):
        return weights(EVPG("MlpPolicy", make_vec_env("CartPole-v1", n_envs), seed=seed).learn(500, **learning))

    assert train(0).equal(train(0))
    assert train(0).equal(train(0, callback=Watch(), log_interval=None))
    assert not train(0).equal(train(1))


def test_a_trained_policy_can_be_copied():
    model = EVPG("MlpPolicy", Toy()).learn(1)
    assert flat(deepcopy(model.policy).parameters()).equal(weights(model))

"""What EVPG does with no arguments, and which arguments ask for something else."""

import io
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import ConvertCallback, StopTrainingOnMaxEpisodes
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecNormalize
from toys import TINY, Corridor, Toy, Wager, actor_parameters, assert_close, flat, weights

from sb3_ev import EVPG, Reinforce
from sb3_ev.algorithms.evpg.wandering import Wandering
from sb3_ev.optim.step_scale import StepScale
from sb3_ev.rollout.callback_bridge import RolloutCallback

RELEASED = Path(__file__).parents[2] / "released"
NATURAL = ("natural", False, None)
OPTIMIZER = ("optimizer", True, 1)


@pytest.mark.parametrize(
    ("algorithm", "given", "expected"),
    [
        (EVPG, {}, NATURAL),
        (EVPG, {"n_episodes": 8, "target_kl": 0.01, "ent_coef": 0.1, "policy_kwargs": TINY}, NATURAL),
        (EVPG, {"step": "natural", "center_returns": False, "baseline_learning_rate": 0.1}, NATURAL),
        (EVPG, {"discount_steps": True, "group_size": 2}, ("natural", True, 2)),
        *((EVPG, {name: 1}, OPTIMIZER) for name in ("n_epochs", "max_grad_norm", "decay_every")),
        *((EVPG, {name: 6e-3}, OPTIMIZER) for name in ("learning_rate", "baseline_learning_rate")),
        (EVPG, {"policy_kwargs": {"optimizer_kwargs": {"eps": 1e-8}}}, OPTIMIZER),
        (EVPG, {"center_returns": False}, OPTIMIZER),
        (EVPG, {"step": "optimizer", "discount_steps": False}, ("optimizer", False, 1)),
        (Reinforce, {}, OPTIMIZER),
        (Reinforce, {"center_returns": True}, NATURAL),
    ],
)
def test_the_arguments_choose_the_update_and_a_file_keeps_it(algorithm, given, expected):
    model = algorithm("MlpPolicy", Toy(), **given)
    model.save(file := io.BytesIO())
    for each in (model, algorithm.load(file)):
        assert (each.step, each.discount_steps, each.group_size) == expected


def released_weights(name):
    return torch.tensor(json.loads((RELEASED / "evpg-weights.json").read_text())[name])


def test_the_papers_method_gives_the_weights_that_the_last_release_gave():
    model = EVPG("MlpPolicy", "CartPole-v1", n_episodes=2, center_returns=False, policy_kwargs=TINY, seed=0)
    assert_close(weights(model.learn(300)), released_weights("paper"))


def test_a_released_model_goes_on_with_its_own_update():
    model = EVPG.load(RELEASED / "model-format-3-evpg.zip", "CartPole-v1")
    assert_close(weights(model.learn(10**6)), released_weights("continued"))


def test_a_rate_is_named_if_nothing_uses_it_and_stops_learning_if_it_is_zero():
    with pytest.warns(UserWarning, match="learning_rate has no effect. Set target_kl"):
        Reinforce("MlpPolicy", Toy(), 1e-3, step="natural").learn(1)
    model = EVPG("MlpPolicy", Toy(action_space=spaces.Box(-1, 1, (1,))), seed=0).learn(50)
    model.save(file := io.BytesIO())
    zeros = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range"), 0.0)
    assert weights(EVPG.load(file, model.env, custom_objects=zeros).learn(50)).equal(weights(model))


class StormyCorridor(Corridor):
    """Each step's pay has outside noise added, which the seed decides."""

    def reset(self, **options):
        result = super().reset(**options)
        self.weather = self.np_random.normal(0, 3, 4)
        return result

    def step(self, action):
        luck = self.weather[self.state]
        state, reward, *rest = super().step(action)
        return state, reward + luck, *rest


@pytest.mark.parametrize(("criterion", "n_envs"), [("evv", 1), ("a2c", 3)])
def test_with_chosen_groups_and_any_net_the_mean_gradient_is_the_exact_one(criterion, n_envs):
    env = make_vec_env(lambda: StormyCorridor(n_starts=3), n_envs)
    settings = {"gamma": 1, "ent_coef": 0, "target_kl": 1e-14, "policy_kwargs": {"net_arch": []}, "max_updates": 50}
    model = EVPG("MlpPolicy", env, criterion=criterion, recipe={"first_batch": 200}, seed=0, **settings)
    model.policy.value_net.weight.data = torch.tensor([[3.0, -2, 1, 4]])
    actor = actor_parameters(model.policy)
    updates = []
    sizes = []

    def note():
        if model._n_updates > 2:
            updates.append(-flat(parameter.grad for parameter in actor) * model.centring.unit)
            sizes.append(model.logger.name_to_value["train/group_size"])

    watch = RolloutCallback()
    watch._on_rollout_start = note
    model.learn(10**6, watch, log_interval=None)
    samples = torch.stack(updates)
    exact = flat(torch.autograd.grad(StormyCorridor(3).exact_value(model.policy, 1), actor))
    errors = samples.std(0) / len(samples) ** 0.5
    assert 4 in sizes
    assert exact.norm() > 6 * errors.norm()
    assert ((samples.mean(0) - exact) / errors).abs().max() < 3.5


class Tracking(gym.Env):
    """The best action is the first of two observed numbers. Each of the task's units may be changed."""

    def __init__(self, rewards=1.0, actions=1.0, observation=1.0):
        self.pay = rewards
        self.reach = actions
        self.scales = np.float32([observation, 1])
        self.observation_space = spaces.Box(-np.inf, np.inf, (2,))
        self.action_space = spaces.Box(0, 2 * actions, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.states = list(self.np_random.uniform(0.4, 1.6, (6, 2)).astype(np.float32))
        return self.states[-1] * self.scales, {}

    def step(self, action):
        miss = action[0] / self.reach - self.states.pop()[0]
        return self.states[-1] * self.scales, -self.pay * float(miss) ** 2, len(self.states) == 1, False, {}

    def error(self, model):
        """It is 0.3 for the best constant action."""
        states = np.random.default_rng(0).uniform(0.4, 1.6, (200, 2)).astype(np.float32)
        actions = model.predict(states * self.scales, deterministic=True)[0]
        return np.abs(actions[:, 0] / self.reach - states[:, 0]).mean()


@pytest.mark.parametrize("settings", [{"recipe": {"first_batch": 150}}, {"learning_rate": 2e-3}])
@pytest.mark.parametrize("unit", ["rewards", "actions", "observation"])
def test_a_change_of_units_hardly_changes_learning(unit, settings):
    tasks = [Tracking(**{unit: factor}) for factor in (1e-3, 1e3)]
    errors = [task.error(EVPG("MlpPolicy", task, seed=0, **settings).learn(3000)) for task in tasks]
    assert max(errors) < 0.15
    assert errors[0] == pytest.approx(errors[1], abs=0.04)


def aiming(low, high, best, length=5):
    return Toy(action_space=spaces.Box(low, high, (1,)), length=length, reward=lambda a: -abs(float(a[0]) - best))


def mean_action(model):
    return model.predict(np.zeros(3, np.float32), deterministic=True)[0].item()


@pytest.mark.parametrize(
    ("low", "high", "best", "tolerance"),
    [(0, 3200, 10, 3), (0, 1e7, 10, 6), (0, 2000, 1500, 200), (20_000, 80_000, 30_000, 3000), (-1e5, 1e5, -2, 1)],
)
def test_the_policy_finds_an_action_in_any_range(low, high, best, tolerance):
    model = EVPG("MlpPolicy", aiming(low, high, best), recipe={"first_batch": 100}, policy_kwargs=TINY, seed=0)
    assert mean_action(model.learn(4500)) == pytest.approx(best, abs=tolerance)


def test_the_search_for_a_start_goes_on_over_short_calls_and_leaves_no_trace_in_vec_normalize():
    class Echo(Toy):
        def step(self, action):
            return np.repeat(action, 3), *super().step(action)[1:]

    task = Echo(action_space=spaces.Box(0, 3200, (1,)), length=30, reward=lambda action: -abs(float(action[0]) - 10))
    env = VecNormalize(make_vec_env(lambda: task))
    model = EVPG("MlpPolicy", env, policy_kwargs=TINY, seed=0)
    while not model._n_updates:
        model.learn(50, reset_num_timesteps=False)
    assert 5 < mean_action(model) < 25
    assert env.obs_rms.mean.max() < 25


def test_the_start_never_touches_weights_that_were_set():
    model = EVPG("MlpPolicy", aiming(0, 3200, 10), target_kl=1e-14, seed=0)
    model.set_parameters(EVPG("MlpPolicy", aiming(0, 3200, 10), center_returns=False, seed=1).get_parameters())
    before = flat(actor_parameters(model.policy))
    assert_close(flat(actor_parameters(model.learn(20).policy)), before)


@pytest.mark.parametrize(("n_envs", "wrap"), [(1, False), (3, False), (3, True)])
@pytest.mark.parametrize("settings", [{}, {"group_size": 4}, {"learning_rate": 1e-3, "group_size": 4}])
def test_a_budget_is_passed_by_one_episode_of_each_environment_at_most(settings, n_envs, wrap):
    env = make_vec_env(lambda: Toy(length=(300, 400)), n_envs)
    model = EVPG("MlpPolicy", VecNormalize(env) if wrap else env, policy_kwargs=TINY, seed=0, **settings)
    before = flat(model.policy.action_net.parameters())
    assert 450 <= model.learn(450).num_timesteps < 450 + 400 * n_envs
    assert not flat(model.policy.action_net.parameters()).equal(before)


@pytest.mark.parametrize("settings", [{}, {"n_episodes": 4}, {"n_episodes": 4, "learning_rate": 0.01}])
@pytest.mark.parametrize("is_saved", [False, True])
def test_episodes_that_ended_before_a_callback_stopped_are_learned_from(settings, is_saved):
    model = EVPG("MlpPolicy", Toy(length=10), policy_kwargs=TINY, seed=0, **settings)
    before = flat(actor_parameters(model.policy))
    for _ in range(4):
        model.learn(10_000, StopTrainingOnMaxEpisodes(1), reset_num_timesteps=False)
        if is_saved:
            model.save(file := io.BytesIO())
            model = EVPG.load(file, Toy(length=10))
    assert (model.num_timesteps, model._steps_learned) == (40, 30)
    assert not flat(actor_parameters(model.policy)).equal(before)


def test_the_rest_of_a_stopped_episode_may_use_up_a_budget():
    class Unknown(VecNormalize):
        """Nobody knows whether a reset behind this restarts an episode."""

    model = EVPG("MlpPolicy", Unknown(make_vec_env(lambda: Toy(length=100))), policy_kwargs=TINY, seed=0)
    model.learn(1000, ConvertCallback(lambda *_: model.num_timesteps < 5))
    assert model.learn(50, reset_num_timesteps=False)._steps_learned == 0
    assert model.learn(50, reset_num_timesteps=False)._steps_learned == 100


def test_a_value_head_that_a_custom_policy_has_loaded_is_kept():
    class Loaded(ActorCriticPolicy):
        def _build(self, lr_schedule):
            super()._build(lr_schedule)
            torch.nn.init.ones_(self.value_net.bias)

    assert EVPG(Loaded, Toy()).policy.value_net.bias.item() == 1


@pytest.mark.parametrize(("usual", "rare", "period", "best"), [(1, -10_000, 1000, 0), (-1, 5000, 500, 1)])
def test_a_rare_large_reward_outweighs_the_many_small_ones(usual, rare, period, best):
    model = EVPG("MlpPolicy", Wager(usual, rare, period), policy_kwargs=TINY, seed=0)
    model.learn(40_000, log_interval=None)
    assert Wager.share_of_bets(model) == pytest.approx(best, abs=0.3)


def test_a_huge_reward_holds_briefly_the_first_time_and_long_once_it_recurs():
    scale = StepScale()

    def share(size):
        return scale.budget_share(np.resize([size, -size], 100), size, 4000, 0.8)

    assert [share(1.0) for _ in range(5)] == pytest.approx([1] * 5)
    assert share(1e9) == 4
    assert [share(1.0) for _ in range(8)] == pytest.approx([0] * 6 + [1] * 2)
    share(1e9)
    assert max(share(1.0) for _ in range(100)) < 1e-12


def test_a_sparse_tasks_prize_is_not_rare_beside_batches_that_pay_nothing():
    scale = StepScale()
    for rewards in [np.zeros(50)] * 5 + [np.arange(50) == 0]:
        scale.budget_share(rewards.astype(float), rewards.std(), 4000, 0.8)
    assert not scale.was_rare


@pytest.mark.parametrize(("reward", "wanders"), [(-1.0, True), (0.0, True), (1.0, False)])
def test_the_policy_wanders_only_while_no_reward_tells_it_anything(reward, wanders):
    env = Toy(length=5, reward=lambda _: reward)
    model = Reinforce("MlpPolicy", env, center_returns=True, n_episodes=4, seed=0).learn(20)
    assert (model.logger.name_to_value["train/kl"] > 1e-6) == wanders


@pytest.mark.parametrize(
    ("batches", "expected"),
    [
        ([[-5, -5], [-5, -3], *[[-5, -5]] * 4], [1, 0, 0, 0, 0, 1]),
        ([[0, -1], *[[0, 0]] * 5], [0] * 6),
    ],
)
def test_wandering_resumes_if_a_success_does_not_recur_and_spares_a_solved_task(batches, expected):
    wandering = Wandering()
    assert [wandering.is_due(np.array(returns)) for returns in batches] == expected

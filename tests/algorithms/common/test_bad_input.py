"""What is refused, and the odd cases that are not."""

import math

import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.dqn.policies import DQNPolicy
from toys import VECTOR, Masked, Toy, weights

from sb3_ev import EVPG, Reinforce, evv


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_episodes": 1}, "n_episodes >= 2.*'evm'"),
        ({"n_episodes": 1, "criterion": evv}, "n_episodes >= 2"),
        ({"criterion": "mse"}, "Unknown criterion 'mse'. Use 'evv'"),
        ({"criterion": None}, "Unknown criterion"),
        *(({name: 0}, f"{name} must be") for name in ("n_episodes", "n_epochs", "episode_step_limit", "max_updates")),
        *(({name: 0}, f"{name} must be") for name in ("max_grad_norm", "decay_every", "decay_rate")),
        *(({name: -1}, f"{name} must be") for name in ("gamma", "ent_coef", "learning_rate", "baseline_learning_rate")),
        *(({"n_episodes": value}, "whole number") for value in (2.5, "4", True, math.inf)),
        *(({"gamma": value}, "up to 1") for value in (1.01, math.nan)),
        ({"learning_rate": "1e-3"}, "finite number"),
        ({"learning_rate": lambda remaining: -1}, "learning_rate schedule"),
        ({"center_returns": "no"}, "True or False"),
        ({"stats_window_size": 0}, "stats_window_size"),
        ({"n_episodes": 10**10}, "n_episodes.*at most"),
        ({"clip_range": -1}, "clip_range must be"),
        ({"step": "adam"}, "'optimizer' or 'natural'"),
        ({"ent_term": "paper"}, "'entropy' or 'sampled'"),
        ({"step": "natural", "n_epochs": 2}, "no effect"),
        ({"target_kl": 0}, "target_kl must be"),
        ({"ent_coef": "auto"}, "ent_coef must be"),
        ({"n_steps": 128}, "Use n_episodes"),
        ({"batch_size": 64, "gae_lambda": 0.9}, "(?s)batch_size.*n_epochs.*gae_lambda.*gamma"),
        ({"vf_coef": 0.5}, "baseline_learning_rate"),
        ({"use_sde": True}, "log_std_init"),
        ({"policy_kwargs": {"use_sde": True}}, "log_std_init"),
        ({"normalize_advantage": True}, "center_returns"),
        ({"n_episode": 4}, "Did you mean 'n_episodes'"),
        ({"policy": "MLPPolicy"}, "Did you mean 'MlpPolicy'"),
        ({"policy": DQNPolicy}, "not an actor-critic"),
        ({"env": None}, "needs an environment"),
    ],
)
def test_bad_arguments(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        EVPG(**{"policy": "MlpPolicy", "env": Toy(), **settings})


def test_reinforce_takes_no_criterion():
    with pytest.raises(TypeError, match="Use EVPG"):
        Reinforce("MlpPolicy", Toy(), criterion="evv")


@pytest.mark.parametrize(
    ("observation_space", "action_space", "cure"),
    [
        (spaces.Tuple([VECTOR, VECTOR]), None, "FlattenObservation"),
        (spaces.Dict(outer=spaces.Dict(inner=VECTOR)), None, "FlattenObservation"),
        (spaces.Text(5), None, "TransformObservation"),
        (spaces.Discrete(3, start=1), None, "start=0"),
        (VECTOR, spaces.Discrete(3, start=-1), "start=0"),
        (VECTOR, spaces.MultiDiscrete([[2, 2], [2, 2]]), "one-dimensional"),
        (VECTOR, spaces.MultiBinary([2, 2]), r"MultiBinary\(n\)"),
        (VECTOR, spaces.Box(-np.inf, np.inf, (1,)), "finite bounds"),
        (VECTOR, spaces.Dict(move=VECTOR), "TransformAction"),
    ],
)
def test_unsupported_spaces(observation_space, action_space, cure):
    with pytest.raises(ValueError, match=f"not supported.*{cure}"):
        EVPG("MlpPolicy", Toy(observation_space, action_space))


def assert_refused_and_unchanged(model, message):
    before = weights(model)
    with pytest.raises(ValueError, match=message):
        model.learn(100)
    assert weights(model).equal(before)
    assert not model.policy.optimizer.state
    assert not model.baseline_optimizer.state
    assert model.centring.unit == 0


@pytest.mark.parametrize(
    ("criterion", "message"),
    [
        (lambda estimate: 1.0, "returned a float"),
        (lambda estimate: estimate.advantages, "shape"),
        (lambda estimate: evv(estimate).detach(), "no gradient"),
        (lambda estimate: torch.ones((), requires_grad=True), "does not depend on the baseline"),
        (lambda estimate: evv(estimate) * math.nan, "baseline's gradient is NaN"),
    ],
)
@pytest.mark.parametrize("step", ["natural", "optimizer"])
def test_bad_criteria(criterion, message, step):
    assert_refused_and_unchanged(EVPG("MlpPolicy", Toy(), criterion=criterion, step=step), message)


def test_a_failure_in_a_later_pass_undoes_the_earlier_ones():
    factors = iter([1, 1, math.inf])
    model = EVPG("MlpPolicy", Toy(), n_epochs=3, criterion=lambda estimate: evv(estimate) * next(factors))
    assert_refused_and_unchanged(model, "NaN or infinite")


def test_a_bad_policy_gradient_stops_the_baselines_step_too():
    model = EVPG("MlpPolicy", Toy(), criterion="a2c")
    model.policy.action_net.bias.register_hook(lambda gradient: gradient * math.nan)
    assert_refused_and_unchanged(model, "policy's gradient is NaN")


@pytest.mark.parametrize("policy", ["MlpPolicy", "MlpLstmPolicy"])
def test_diverged_weights(policy):
    model = EVPG(policy, Toy())
    model.policy.action_net.bias.data[1] = math.inf
    model.policy.action_net.weight.data[1] = math.nan
    with pytest.raises(ValueError, match="lower learning_rate"):
        model.learn(1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("policy", ["MlpPolicy", "MlpLstmPolicy"])
def test_bad_numbers_from_the_environment(policy, bad):
    assert_refused_and_unchanged(EVPG(policy, Toy(reward=lambda action: bad)), "infinite reward.*VecCheckNan")
    env = Toy(action_space=VECTOR)
    env.observation_space.sample = lambda: np.float32([0, bad, 0])
    assert_refused_and_unchanged(EVPG(policy, env), "infinite observation")


def test_an_episode_past_the_limit():
    assert EVPG("MlpPolicy", Toy(length=9), episode_step_limit=9).learn(10).num_timesteps == 18
    model = EVPG("MlpPolicy", Toy(length=10), episode_step_limit=9)
    assert_refused_and_unchanged(model, "TimeLimit")
    assert model.num_timesteps == 9


@pytest.mark.parametrize(("mask", "message"), [([1, 1, 0, 0, 0], "no legal action"), ([1, 1, 1], "needs 5 flags")])
def test_bad_masks(mask, message):
    env = Masked(spaces.MultiDiscrete([2, 3]))
    env.action_masks = lambda: mask
    assert_refused_and_unchanged(EVPG("MaskableMlpPolicy", env), message)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("center_returns", [True, False])
@pytest.mark.parametrize(
    ("env", "settings"),
    [
        ({"length": 1}, {}),
        ({"length": 1}, {"n_episodes": 1, "criterion": "evm"}),
        ({"reward": lambda action: 0.0}, {}),
        ({"reward": lambda action: 1, "length": 4}, {}),
        ({"reward": lambda action: 1e9 * action}, {}),
        ({"reward": lambda action: 1e-6 * action}, {}),
        ({}, {"gamma": 1}),
        ({}, {"gamma": 0}),
        ({}, {"n_episodes": np.int64(3), "gamma": np.float32(0.9), "seed": np.int32(1), "n_epochs": np.float64(2)}),
        ({}, {"learning_rate": np.float32(0.01), "discount_steps": np.False_, "max_grad_norm": np.float32(1)}),
    ],
)
def test_odd_but_ordinary_cases_train(env, settings, center_returns):
    model = EVPG("MlpPolicy", Toy(**env), center_returns=center_returns, **{"seed": 0, **settings})
    before = weights(model)
    model.learn(np.int64(60), log_interval=None)
    assert weights(model).isfinite().all()
    assert not weights(model).equal(before)
    assert np.isfinite(list(model.logger.name_to_value.values())).all()


def test_a_budget_below_one_batch_makes_one_update():
    model = EVPG("MlpPolicy", Toy(length=5)).learn(1)
    assert (model.num_timesteps, model._n_updates) == (5, 1)

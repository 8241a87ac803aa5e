"""What says why a run does not learn."""

import warnings

import numpy as np
import pytest
import torch
from gymnasium import spaces
from toys import Toy, every_algorithm, small

from sb3_ev import EVAC, EVPG, Reinforce


@every_algorithm
def test_the_shares_of_clipped_actions_and_of_saturated_units(algorithm):
    model = small(
        algorithm, Toy(action_space=spaces.Box(-1, 1, (2,))), policy_kwargs={"net_arch": [8], "log_std_init": -9}
    )
    with torch.no_grad():
        model.policy.action_net.bias.copy_(torch.tensor([5.0, 0]))
        model.policy.mlp_extractor.policy_net[0].weight.zero_()
        model.policy.mlp_extractor.policy_net[0].bias[:2] = 50
    model.policy.mlp_extractor.policy_net.requires_grad_(False)
    logged = model.learn(1).logger.name_to_value
    assert (logged["train/clipped_share"], logged["train/saturated_share"]) == (0.5, 0.25)


def caught_in(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("algorithm", "bound", "given", "warns"),
    [
        (EVAC, 9_999, {}, False),
        (EVAC, 25_000, {}, False),
        (EVAC, 10_000, {"log_std_init": 0}, False),
        (EVAC, 2, {}, False),
        (Reinforce, 0.01, {}, True),
        (Reinforce, 5000, {}, True),
        (EVPG, 0.01, {}, False),
        (EVPG, 5000, {}, False),
        (EVPG, np.finfo(np.float32).max, {}, False),
    ],
)
def test_noise_that_does_not_fit_the_action_range_is_named(algorithm, bound, given, warns):
    env = Toy(action_space=spaces.Box(-bound, bound, (1,)))
    messages = caught_in(lambda: small(algorithm, env, policy_kwargs=given).learn(1))
    assert ["log_std_init" in message for message in messages] == [True] * warns


@pytest.mark.parametrize(
    ("reward", "length", "warns"), [(0.0, (2, 6), True), (-1.0, 4, True), (-1.0, (2, 6), False), (1.0, 4, False)]
)
def test_rewards_that_never_differ_are_named_once(reward, length, warns, monkeypatch):
    monkeypatch.setattr("sb3_ev.algorithms.common.diagnostics._PATIENCE", 50)
    model = small(Reinforce, Toy(length=length, reward=lambda _: reward))
    assert caught_in(lambda: model.learn(30)) == []
    assert ["nothing to learn" in message for message in caught_in(lambda: model.learn(80))] == [True] * warns


def test_a_warning_points_at_the_users_own_line():
    model = small(EVAC, Toy())
    model.learning_rate = 1e-3
    with pytest.warns(UserWarning, match="target_kl") as caught:
        model.learn(1)
    assert caught[0].filename == __file__

"""What EVAC's policy steps along, and what keeps a Gaussian within its action range."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from toys import Toy, Watch, actor_parameters, assert_close, flat, frozen_copy, small

from sb3_ev import EVAC

RANGE = spaces.Box(-3, 3, (1,))


def test_the_gradient_is_autograds_with_the_values_that_played():
    recipe = {"anchor_states": False, "log_barrier": 0, "scale_observations": False}
    model = small(EVAC, Toy(length=1), n_steps=50, ent_coef=0, recipe=recipe).learn(50)
    before = frozen_copy(model.policy).requires_grad_()
    buffer = model.learn(50).rollout_buffer
    observations, actions = torch.tensor(buffer.observations[:, 0]), torch.tensor(buffer.actions.ravel())
    values = before.predict_values(observations).detach().flatten()
    advantages = actions - values  # The reward is the action, and each episode has one step.
    weights = (advantages - advantages.mean()) / advantages.std(correction=0)
    loss = -(weights * before.evaluate_actions(observations, actions)[1]).mean()
    expected = flat(torch.autograd.grad(loss, actor_parameters(before)))
    assert_close(flat(each.grad for each in actor_parameters(model.policy)), expected)


def test_batches_that_hold_no_reward_take_short_steps_beside_one_that_does():
    env = Toy(length=100, reward=lambda action: float(action + 1) * (env.left == 0))
    model = small(EVAC, env, n_steps=20, recipe={"final_annealing": 1}).learn(100)
    budgets = [
        model.learn(20, None, None, reset_num_timesteps=False).logger.name_to_value["train/target_kl"] for _ in range(5)
    ]
    assert budgets[-1] > 2 * np.median(budgets[:-1])


def test_advantages_that_a_callback_has_set_are_learned_from():
    model = small(EVAC, Toy(length=1), n_steps=32, target_kl=0.1)
    model.learn(320, Watch(batch=lambda buffer: np.negative(buffer.advantages, out=buffer.advantages)))
    assert model.predict(np.zeros(3), deterministic=True)[0] == 0


def unpaid(recipe=(), **settings):
    """With no reward, the bonus raises the std as far as it may."""
    env = Toy(action_space=RANGE, reward=lambda _: 0.0)
    return small(EVAC, env, target_kl=0.5, recipe=dict(recipe), novelty=False, **settings)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, 3 * 0.06**0.25),
        ({"recipe": {"final_annealing": 0}}, 3 * 0.01**0.25),
        ({"ent_coef": 0.1}, 3),
        ({"recipe": {"ceiling_power": 0}}, 3),
        ({"policy_kwargs": {"log_std_init": np.log(30)}}, 30 * 0.06**0.25),
    ],
)
def test_the_std_ends_at_its_ceiling(settings, expected, monkeypatch):
    monkeypatch.setattr("sb3_ev.algorithms.common.schedules._AGE_STEPS", 100)
    assert unpaid(**settings).learn(100).policy.log_std.exp().item() == pytest.approx(expected, rel=1e-4)


def test_a_frozen_std_stays():
    model = unpaid()
    model.policy.log_std.requires_grad_(False)
    assert model.learn(100).policy.log_std.exp().item() == pytest.approx(0.65 * 3)


@pytest.mark.parametrize("pulls", [True, False])
def test_a_mean_that_is_far_outside_the_bounds_comes_back(pulls):
    model = unpaid({"bound_pull": float(pulls)}, ent_coef=0).learn(10)
    model.policy.action_net.bias.data += 20
    mean = model.learn(200).policy.get_distribution(torch.zeros(1, 3)).mode().item()
    assert mean < 4 if pulls else mean > 19

"""An Estimate for someone else's routine, and what a custom criterion can read."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from toys import TINY, Masked, Toy, actor_parameters, assert_close, brute_force, flat, small

from sb3_ev import EVAC, EVPG, a2c, evs, evv, make_estimate


@pytest.fixture(scope="module", params=[PPO, MaskablePPO])
def policy(request):
    return request.param("MlpPolicy", Masked(), policy_kwargs=TINY, seed=0).policy


@given(lengths=st.lists(st.integers(1, 3), min_size=2, max_size=3), gamma=st.floats(0.1, 1))
def test_the_criteria_and_their_slopes_are_plain_autograds(policy, lengths, gamma):
    n_steps, critic = sum(lengths), list(policy.value_net.parameters())
    observations, actions, returns = torch.randn(n_steps, 3), torch.randint(2, (n_steps,)), torch.randn(n_steps)
    masks = {"action_masks": torch.tensor([[True, True, False]] * n_steps)} if "Mask" in type(policy).__name__ else {}
    values, log_probs, _ = policy.evaluate_actions(observations, actions, **masks)
    advantages, discounts = returns - values.flatten(), torch.cat([gamma ** torch.arange(n) for n in lengths])
    terms = brute_force(log_probs, actor_parameters(policy), discounts * advantages, [1] * n_steps)
    gradients = torch.stack([episode.sum(0) for episode in terms.split(lengths)])

    estimate = make_estimate(policy, observations.numpy(), actions, advantages.double(), lengths, gamma=gamma, **masks)
    assert estimate.observations.equal(observations)
    assert estimate.actions.equal(actions)
    for criterion, expected in ((evs, terms.square().sum() / len(lengths)), (evv, gradients.var(0, False).sum())):
        losses = criterion(estimate), expected
        assert_close(*losses)
        assert_close(*(flat(torch.autograd.grad(loss, critic, retain_graph=True)) for loss in losses))


def test_advantages_that_were_broadcast_are_refused(policy):
    observations = torch.zeros(4, 3)
    with pytest.raises(ValueError, match=r"advantages must hold one number per step, not shape \(4, 4\)"):
        make_estimate(policy, observations, torch.zeros(4), torch.ones(4) - policy.predict_values(observations), [4])


@pytest.mark.parametrize("algorithm", [EVPG, EVAC])
def test_a_custom_criterion_reads_the_batch(algorithm):
    seen = []

    def criterion(estimate):
        seen.append(estimate)
        return a2c(estimate)

    model = small(algorithm, Toy(), criterion=criterion).learn(1)
    assert np.array_equal(seen[0].observations, model.rollout_buffer.observations.reshape(-1, 3))
    assert np.array_equal(seen[0].actions.flatten(), model.rollout_buffer.actions.ravel())


def test_the_example_fits_ppos_value_net_by_evs():
    # Action 1 pays 1 and has a chance of 0.9. Least squares would give 0.9, and the best baseline is 0.1.
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "ppo_with_evs.py"))["EVsPPO"]
    env = Toy(spaces.Discrete(1), spaces.Discrete(2), length=1)
    model = example("MlpPolicy", env, 0.02, 256, 256, n_epochs=80, policy_kwargs={"net_arch": []}, seed=0)
    model.policy.action_net.bias.data = torch.tensor([0.1, 0.9]).log()
    assert model.learn(1).policy.predict_values(torch.zeros(1)).item() == pytest.approx(0.1, abs=0.07)

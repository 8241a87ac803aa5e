"""The natural step and the KL limit, against torch's own divergences."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import kl_divergence
from toys import TINY, Masked, Toy, Watch, actor_parameters, flat, frozen_copy, weights

from sb3_ev import EVAC, EVPG, Reinforce
from sb3_ev.algorithms.evac.recipe import EVACRecipe
from sb3_ev.optim.natural import natural_step, score_objective
from sb3_ev.policies.episodes import Episodes

ACTION_SPACES = [spaces.Discrete(3), spaces.MultiDiscrete([2, 3]), spaces.MultiBinary(2), spaces.Box(-1, 1, (2,))]
#: The std's ceiling acts after the step, so it is put out of reach.
EPISODIC = {"step": "natural", "n_episodes": 16, "seed": 0, "recipe": {"first_ceiling": 100}}
NATURAL = {
    "EVAC": lambda env, **settings: EVAC("MlpPolicy", env, n_steps=64, seed=0, **settings),
    "EVPG": lambda env, **settings: EVPG("MlpPolicy", env, **EPISODIC, **settings),
    "Reinforce": lambda env, **settings: Reinforce("MlpPolicy", env, **EPISODIC, **settings),
}


def next_divergence(model):
    """The mean KL divergence of one more update, on its batch."""
    before = frozen_copy(model.policy)
    model.learn(1, reset_num_timesteps=False, log_interval=None)
    observations = torch.as_tensor(model.rollout_buffer.observations).reshape(-1, 3)
    each = kl_divergence(before.get_distribution(observations), model.policy.get_distribution(observations))
    return each.reshape(len(observations), -1).sum(1).mean().item()


@pytest.mark.parametrize("budget", [1e-3, 0.05])
@pytest.mark.parametrize("space", ACTION_SPACES)
@pytest.mark.parametrize("name", NATURAL)
def test_the_measured_divergence_keeps_to_its_budget(name, space, budget):
    model = NATURAL[name](Toy(action_space=space), target_kl=budget).learn(1)
    for _ in range(3):
        divergence = next_divergence(model)
        assert budget / 3 < divergence <= 1.5 * budget * 1.001
        logged = model.logger.name_to_value["train/kl"]
        assert divergence <= logged * 1.01  # The logged one may be that of the earlier states.


@pytest.mark.parametrize("n_epochs", [1, 5])
@pytest.mark.parametrize("space", ACTION_SPACES)
def test_target_kl_shortens_an_optimizers_step(space, n_epochs):
    settings = {"learning_rate": 0.05, "n_epochs": n_epochs, "n_episodes": 8, "seed": 0}
    assert next_divergence(EVPG("MlpPolicy", Toy(action_space=space), **settings)) > 0.01
    assert 2e-4 < next_divergence(EVPG("MlpPolicy", Toy(action_space=space), target_kl=1e-3, **settings)) <= 1.001e-3


def test_the_barrier_pulls_every_allowed_action_towards_an_even_share():
    policy = EVAC("MaskableMlpPolicy", Masked(), seed=0).policy
    policy.action_net.bias.data = torch.tensor([15.0, 0, 0])
    steps = Episodes(torch.zeros(4, 3), torch.zeros(4), [4], torch.tensor([[True, True, False]] * 4))
    natural_step(policy, [policy.action_net.bias], steps, score_objective(np.zeros(4), np.zeros(4), 1.0), EVACRecipe())
    assert policy.action_net.bias.grad.tolist() == pytest.approx([0.5, -0.5, 0], abs=1e-5)


def test_a_step_within_the_limit_is_left_alone():
    free, limited = (EVPG("MlpPolicy", Toy(), 1e-4, target_kl=limit, seed=0).learn(1) for limit in (None, 1.0))
    torch.testing.assert_close(weights(free), weights(limited))


def test_a_schedule_sets_the_budget():
    model = NATURAL["EVAC"](Toy(), target_kl=lambda remaining: 0.02 * remaining)
    actors = []
    model.learn(128, Watch(batch=lambda _: actors.append(flat(actor_parameters(model.policy)))), log_interval=None)
    assert not actors[0].equal(actors[1])
    assert actors[1].equal(flat(actor_parameters(model.policy)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("space", [ACTION_SPACES[0], ACTION_SPACES[3]])
@pytest.mark.parametrize("trouble", ["constant input", "zero input", "no reward", "saturated", "one step", "huge"])
@pytest.mark.parametrize("name", NATURAL)
def test_a_degenerate_batch_gives_a_finite_step_or_none(name, trouble, space):
    settings = {
        "constant input": {"observation_space": spaces.Box(7, 7, (3,))},
        "zero input": {"observation_space": spaces.Box(0, 0, (3,))},
        "no reward": {"reward": lambda action: 0.0},
        "one step": {"length": 1},
        "huge": {"reward": lambda action: 1e12 * np.sum(action)},
    }
    model = NATURAL[name](Toy(action_space=space, **settings.get(trouble, {})), target_kl=0.02, policy_kwargs=TINY)
    if trouble == "saturated":
        model.policy.action_net.bias.data[0] = 200
        getattr(model.policy, "log_std", torch.zeros(1)).data.fill_(-8)
    model.learn(1)
    assert all(next_divergence(model) <= 0.0301 for _ in range(3))
    assert weights(model).isfinite().all()
    assert flat(actor_parameters(model.policy)).abs().max() < 300


@pytest.mark.parametrize(
    ("policy", "env", "settings"),
    [
        ("MaskableMlpPolicy", Masked, {}),
        ("MlpLstmPolicy", Toy, {"lstm_hidden_size": 8}),
        ("MlpPolicy", Toy, {"activation_fn": torch.nn.PReLU}),
    ],
)
def test_every_kind_of_parameter_moves(policy, env, settings):
    model = EVPG(policy, env(), step="natural", n_episodes=8, target_kl=0.01, policy_kwargs=settings, seed=0)
    before = [parameter.clone() for parameter in actor_parameters(model.policy)]
    model.learn(1, log_interval=None)
    assert not any(map(torch.equal, before, actor_parameters(model.policy)))
    assert 0.002 < model.logger.name_to_value["train/kl"] <= 0.015


@pytest.mark.parametrize("n_earlier", [0, 4])
def test_the_limit_holds_for_earlier_states_apart(n_earlier):
    """A few far-off states move far more than the batch does, and a mean over all would hide it."""
    policy = EVAC("MlpPolicy", Toy(), seed=0, policy_kwargs={"net_arch": []}).policy
    before, observations = frozen_copy(policy), torch.cat([torch.randn(96, 3), 6 * torch.randn(4, 3)])
    steps = Episodes(observations, torch.randint(3, (100,)), [100])
    weights = np.append(np.where(steps.actions[:96] == 0, observations[:96, 0], 0), np.zeros(4))
    objective = score_objective(weights, np.zeros(100))
    logged = natural_step(policy, actor_parameters(policy), steps, objective, EVACRecipe(), n_earlier).take(0.01)
    each = kl_divergence(before.get_distribution(observations), policy.get_distribution(observations))
    assert logged == pytest.approx((each[96:] if n_earlier else each).mean().item(), 0.01)
    assert 0.005 < logged <= 0.015
    assert n_earlier or each[96:].mean() > 0.03

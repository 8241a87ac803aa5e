"""The Gauss-Newton fit of a baseline, against each criterion's closed form."""

import numpy as np
import pytest
import torch
from toys import Toy, actor_parameters, brute_force

from sb3_ev import EVPG, a2c, evm, evs, evv
from sb3_ev.algorithms.evpg.baseline_fit import BaselineFit
from sb3_ev.gradients.scores import Scores
from sb3_ev.policies.values import ValueFunction


def fitted(criterion, group_size, n_fits=40):
    """A linear baseline after repeated fits to one batch, with that batch's features, returns and scores."""
    settings = {"n_episodes": 12, "group_size": group_size, "center_returns": False, "step": "natural", "seed": 0}
    model = EVPG("MlpPolicy", Toy(), policy_kwargs={"net_arch": []}, target_kl=1e-14, **settings).learn(1)
    buffer = model.rollout_buffer
    policy = model.policy
    estimator = model._estimator()
    batch = estimator.batch(buffer.episodes(policy.device), buffer.returns, buffer.times, buffer.groups)
    function = ValueFunction(policy, model._roles.baseline)
    baseline = BaselineFit()
    for _ in range(n_fits):
        baseline.fit(function, criterion, estimator, batch, Scores(policy, batch.episodes), model._recipe)
    values, log_probs, _ = policy.evaluate_actions(batch.episodes.observations, batch.episodes.actions)
    n_steps = len(values)
    scores = brute_force(log_probs, actor_parameters(policy), torch.ones(n_steps), [1] * n_steps).double()
    features = torch.nn.functional.pad(batch.episodes.observations, (0, 1), value=1).double()
    return values.detach().flatten().double(), features, batch, scores


@pytest.mark.parametrize("group_size", [1, 3])
@pytest.mark.parametrize("criterion", [evv, evm, evs, a2c])
def test_a_linear_baseline_reaches_the_criterions_minimum(criterion, group_size):
    values, features, batch, scores = fitted(criterion, group_size, 40 if group_size == 1 else 300)
    # Each criterion is the squared length of some matrix times the errors.
    leaves = torch.stack(list(map(batch.subtract_siblings, torch.eye(len(values)).double())), 1)
    members = torch.eye(12 // group_size)[batch.episodes.owners() // group_size].T.double()
    by_group = members[:, None] * scores.T
    matrix = {
        a2c: torch.eye(len(values)).double(),
        evs: scores.norm(dim=1).diag(),
        evm: by_group.flatten(0, 1),
        evv: (by_group - by_group.mean(0)).flatten(0, 1),
    }[criterion] @ leaves
    returns = torch.as_tensor(batch.returns)
    best = features @ torch.linalg.pinv(matrix @ features) @ matrix @ returns
    start, reached, least = ((matrix @ (returns - each)).square().sum() for each in (0, values, best))
    assert reached - least < 0.01 * (start - least)


def test_a_criterion_that_is_not_quadratic_reaches_its_minimum_too():
    values, features, batch, _ = fitted(lambda estimate: estimate.advantages.pow(4).mean(), 1)
    errors = torch.as_tensor(batch.returns) - values
    assert (features.T @ errors**3).abs().max() < 0.01 * np.abs(batch.returns**3).sum() / 10

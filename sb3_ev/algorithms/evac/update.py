"""These are the two halves of EVAC's update: the value net's fit, and the policy's natural step."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from sb3_ev.algorithms.common.reward_limit import RewardLimit
from sb3_ev.algorithms.evac.recent_steps import REPLAYED_LENGTH
from sb3_ev.algorithms.evac.recipe import EVACRecipe
from sb3_ev.baseline.criteria import Criterion, a2c, checked_loss, is_built_in
from sb3_ev.baseline.estimator import estimate_from
from sb3_ev.gradients.scores import NO_EPISODE_GRADIENTS, Scores
from sb3_ev.optim.gauss_newton import SecondLoss, ValueFit
from sb3_ev.optim.natural import natural_step, score_objective, with_bound_pull
from sb3_ev.optim.optimizers import trainable
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import with_new_actions
from sb3_ev.policies.kinds import Policy
from sb3_ev.policies.roles import ParameterRoles
from sb3_ev.policies.values import ValueFunction
from sb3_ev.rollout.storage.segments import Segments

#: The value net's targets are TD(lambda) returns.
_VALUE_LAMBDA = 0.95
#: For the criterion, segments of at most this length stand for episodes.
_CRITERION_LENGTH = 150
# These bound an update's cost, by the chunks of its sample and by the criterion's graphs.
_MOST_CHUNKS = 2
_MOST_GRAPHS = 8


@dataclass
class EVACUpdate:
    """An update holds a batch, and what both halves take from it.

    :ivar replay: the steps of earlier batches
    :ivar usual_steps: those of a scheduled batch
    :ivar units: those of a Gaussian's actions, if they are known
    """

    policy: Policy
    roles: ParameterRoles
    recipe: EVACRecipe
    batch: Segments
    replay: Segments | None
    usual_steps: int
    units: np.ndarray | None
    gradient_path: str = NO_EPISODE_GRADIENTS

    def fit_values(self, criterion: Criterion, vf_coef: float, gamma: float, limit: RewardLimit) -> None:
        """The criterion joins in the steps on the sample. The rest of a large batch gets steps of least squares."""
        parameters = trainable(self.roles.baseline)
        if not parameters:
            return
        recipe = self.recipe
        function = ValueFunction(self.policy, parameters)

        def prepared(segments: Segments) -> Segments:
            return replace(segments, rows=function.prepare(segments.rows), rewards=limit.held(segments.rewards))

        second = self._second_loss(criterion, vf_coef)
        fit = ValueFit(function, gamma, _VALUE_LAMBDA, recipe.value_input_damping, recipe.range_floor, second)
        sample = prepared(self._sample)
        n_sampled = len(sample.rewards)
        n_replayed = round(recipe.replayed_share * n_sampled)
        for index in range(round(recipe.value_steps * (len(self.batch.rewards) / n_sampled) ** (1 / 3))):
            if index >= recipe.value_steps:
                fit.second = None
                sample = prepared(self.batch.sample(n_sampled, REPLAYED_LENGTH))
            earlier = [prepared(self.replay.sample(n_replayed, REPLAYED_LENGTH))] if self.replay and n_replayed else []
            fit.step(Segments.join([sample, *earlier]))

    def step_policy(
        self, weights: np.ndarray, ent_coef: float, barrier: float, pull: float, budget: float, is_rare: bool
    ) -> dict[str, float]:
        """Take the step, and return its metrics.

        A batch may show one corner of the task, so earlier states join in the curvature and in the KL limit.

        :param weights: the standardized advantages, against which the three bonuses are weighed
        """
        parameters = trainable(self.roles.actor)
        if not parameters:
            return {"train/kl": 0.0, "train/gradient_norm": 0.0}
        anchors = []
        if self.replay is not None and self.recipe.anchor_states:
            earlier = self.replay.sample(len(self._steps.actions), longest=2)
            anchors.append(with_new_actions(self.policy, earlier.steps()))
        is_sampled = self._sample is not self.batch
        steps = Episodes.join([self.batch.steps() if is_sampled else self._steps, *anchors])
        sample = Episodes.join([self._steps, *anchors]) if is_sampled else None
        n_rows = len(steps.actions)
        n_earlier = n_rows - len(weights)
        weights = np.append(weights / len(weights), np.zeros(n_earlier))
        objective = score_objective(weights, np.full(n_rows, ent_coef / n_rows), barrier)
        objective = with_bound_pull(objective, self.policy.action_space, pull / n_rows, self.units)
        step = natural_step(
            self.policy, parameters, steps, objective, self.recipe, n_earlier, sample, self.units, is_rare
        )
        return {"train/kl": step.take(budget), "train/gradient_norm": step.gradient_norm}

    @cached_property
    def _sample(self) -> Segments:
        """This is the batch, or a part of a large one. The curvature and the criterion need no more."""
        most = min(self.usual_steps, _MOST_CHUNKS * self.batch.rows.steps_per_chunk(self.policy))
        return self.batch if len(self.batch.rewards) <= 2 * most else self.batch.sample(most, REPLAYED_LENGTH)

    @cached_property
    def _steps(self) -> Episodes:
        return self._sample.steps()

    def _second_loss(self, criterion: Criterion, vf_coef: float) -> SecondLoss | None:
        """Return the criterion on the sample, as a function of its advantages."""
        if criterion is a2c or not trainable(self.roles.actor):
            return None
        steps = self._steps.cut(_CRITERION_LENGTH)
        # A custom criterion may read where segments end. For ours, a run of short ones stands for an episode.
        is_ours = is_built_in(criterion)
        scores = Scores(self.policy, steps, is_ours, math.ceil(len(steps.lengths) / _MOST_GRAPHS) if is_ours else 1)

        def loss(residuals: Tensor) -> Tensor:
            value = checked_loss(criterion, estimate_from(scores, residuals.to(scores.evaluation.values)))
            self.gradient_path = scores.path
            return value

        return SecondLoss(loss, len(self._steps.actions), 1 / (1 + vf_coef))

"""One update of EVAC: a fit of the value net, then a natural step up the mean of advantage times score."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from sb3_ev.algorithms.evac.recipe import EVACRecipe
from sb3_ev.baseline.advantages import gae
from sb3_ev.baseline.criteria import Criterion, a2c, checked_loss, is_built_in
from sb3_ev.baseline.estimator import estimate_from
from sb3_ev.gradients.scores import NO_EPISODE_GRADIENTS, Scores
from sb3_ev.optim.gauss_newton import SecondLoss, ValueFit
from sb3_ev.optim.natural import NaturalStep, natural_step, score_objective, with_bound_pull
from sb3_ev.optim.optimizers import trainable
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import with_new_actions
from sb3_ev.policies.kinds import Policy
from sb3_ev.policies.roles import ParameterRoles
from sb3_ev.policies.values import ValueFunction
from sb3_ev.rollout.storage.segments import Segments

# Bounds on an update's cost: the chunks of its sample, and the criterion's graphs.
_MOST_CHUNKS, _MOST_GRAPHS = 2, 8


class Estimates(NamedTuple):
    """One of each for every step of a batch."""

    values: np.ndarray
    advantages: np.ndarray


class Bonuses(NamedTuple):
    """The weights of the objective's other terms, against advantages of size one."""

    entropy: float
    barrier: float
    bound_pull: float


@dataclass(frozen=True)
class EVACUpdate:
    """The settings of one update.

    :ivar replay: the steps of earlier batches
    :ivar usual_steps: of a scheduled batch
    """

    policy: Policy
    roles: ParameterRoles
    recipe: EVACRecipe
    batch: Segments
    replay: Segments | None
    usual_steps: int
    criterion: Criterion
    vf_coef: float
    gamma: float
    gae_lambda: float

    def step_policy(self, weights: np.ndarray, bonuses: Bonuses, target_kl: float) -> dict[str, float]:
        """Returns the metrics to log.

        :param weights: the standardized advantages
        """
        # With a frozen actor, only the value net learns.
        step = self._policy_step(weights, bonuses) if trainable(self.roles.actor) else None
        return {
            "train/kl": step.take(target_kl) if step else 0.0,
            "train/target_kl": target_kl,
            "train/ent_coef": bonuses.entropy,
            "train/gradient_norm": step.gradient_norm if step else 0.0,
        }

    @cached_property
    def _sample(self) -> Segments:
        """The batch, or a part of a large one. The curvature and the criterion need no more."""
        most = min(self.usual_steps, _MOST_CHUNKS * self.batch.rows.steps_per_chunk(self.policy))
        return (
            self.batch if len(self.batch.rewards) <= 2 * most else self.batch.sample(most, self.recipe.replayed_length)
        )

    @cached_property
    def _steps(self) -> Episodes:
        return self._sample.steps()

    def _policy_step(self, weights: np.ndarray, bonuses: Bonuses) -> NaturalStep:
        """A batch may show one corner of the task, so earlier states join in the curvature and in the KL limit."""
        parts = [self._steps if self._sample is self.batch else self.batch.steps()]
        if self.replay is not None and self.recipe.anchor_states:
            parts.append(with_new_actions(self.policy, self.replay.sample(len(self._steps.actions), longest=2).steps()))
        steps = Episodes.join(parts)
        sample = None if self._sample is self.batch else Episodes.join([self._steps, *parts[1:]])
        n_earlier = len(steps.actions) - len(weights)
        weights = np.append(weights / len(weights), np.zeros(n_earlier))
        objective = score_objective(weights, np.full(len(weights), bonuses.entropy / len(weights)), bonuses.barrier)
        objective = with_bound_pull(objective, self.policy.action_space, bonuses.bound_pull / len(weights))
        return natural_step(self.policy, trainable(self.roles.actor), steps, objective, self.recipe, n_earlier, sample)

    def fit_values(self) -> Estimates | None:
        """The criterion joins in the steps on the sample. The rest of a large batch gets steps of least squares.

        Gives the batch's estimates by the fitted net, unless the batch is large, when they would cost a further pass.
        """
        if not (parameters := trainable(self.roles.baseline)):
            return None
        function, recipe = ValueFunction(self.policy, parameters), self.recipe

        def prepared(segments: Segments) -> Segments:
            return replace(segments, rows=function.prepare(segments.rows))

        def drawn(source: Segments, n_steps: int) -> Segments:
            return prepared(source.sample(n_steps, recipe.replayed_length))

        second = self._second_loss() if trainable(self.roles.actor) else None
        fit = ValueFit(function, recipe, self.gamma, recipe.value_lambda, second)
        sample, n_sampled = prepared(self._sample), len(self._sample.rewards)
        n_replayed = round(recipe.replayed_share * n_sampled) if self.replay is not None else 0
        for index in range(round(recipe.value_steps * (len(self.batch.rewards) / n_sampled) ** (1 / 3))):
            if index >= recipe.value_steps:
                fit.second, sample = None, drawn(self.batch, n_sampled)
            earlier = [drawn(self.replay, n_replayed)] if self.replay is not None and n_replayed else []
            fit.step(Segments.join([sample, *earlier]))
        if not (recipe.fresh_advantages and self._sample is self.batch):
            return None
        values = fit.values(sample)
        return Estimates(values[sample.step_rows], gae(sample, values, self.gamma, self.gae_lambda))

    @cached_property
    def _scores(self) -> Scores:
        """A custom criterion may read where segments end. For ours, a run of short ones stands for an episode."""
        steps, is_ours = self._steps.cut(self.recipe.criterion_length), is_built_in(self.criterion)
        return Scores(self.policy, steps, is_ours, math.ceil(len(steps.lengths) / _MOST_GRAPHS) if is_ours else 1)

    @property
    def gradient_path(self) -> str:
        return self._scores.path if "_scores" in vars(self) else NO_EPISODE_GRADIENTS

    def _second_loss(self) -> SecondLoss | None:
        """The criterion on the sample, as a function of its advantages."""
        if self.criterion is a2c:
            return None
        scores = self._scores

        def loss(residuals: Tensor) -> Tensor:
            return checked_loss(self.criterion, estimate_from(scores, residuals.to(scores.evaluation.values)))

        return SecondLoss(loss, len(self._steps.actions), 1 / (1 + self.vf_coef))

"""One update of EVAC: from a rollout of steps to a natural step of the policy and a fit of the value net."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from sb3_ev.algorithms.evac import novelty
from sb3_ev.baseline.advantages import standardized
from sb3_ev.baseline.criteria import Criterion, Estimate, a2c, checked_loss, is_built_in
from sb3_ev.gradients.scores import Scores
from sb3_ev.optim.gauss_newton import SecondLoss, ValueFit
from sb3_ev.optim.natural import NaturalStep, natural_step
from sb3_ev.optim.optimizers import trainable
from sb3_ev.policies.episodes import Episodes, entries
from sb3_ev.policies.evaluation import with_new_actions
from sb3_ev.policies.roles import ParameterRoles
from sb3_ev.policies.values import ValueFunction
from sb3_ev.rollout.storage.segments import Segments

_N_VALUE_STEPS = 3
#: Each value step takes the newest batch, and so many times its size from earlier ones, in parts of this length.
_REPLAYED_SHARE, _REPLAYED_LENGTH = 1.5, 32
#: The earlier states that a step must not upset are drawn in parts of this length.
_ANCHOR_LENGTH = 2
#: Earlier batches are kept up to this many steps, and this many observed numbers.
_REPLAY_STEPS, _REPLAY_ENTRIES = 6000, 2**24
#: For the criterion, segments of at most this length stand for episodes.
_LONGEST_PIECE = 150


def recent_steps(batch: Segments, replay: Segments | None) -> list[Segments]:
    return [batch] if replay is None else [batch, replay]


@dataclass(frozen=True)
class Update:
    """The settings of one update, with the schedules already read.

    :ivar replay: the steps of earlier batches, newest first
    """

    policy: Any
    roles: ParameterRoles
    batch: Segments
    replay: Segments | None
    criterion: Criterion
    vf_coef: float
    gamma: float
    gae_lambda: float
    ent_coef: float
    barrier: float
    target_kl: float

    def apply(self, advantages: np.ndarray, values: np.ndarray, explores: bool) -> dict[str, float]:
        """Take the steps, or leave the weights as they were if a gradient is not finite. Returns the metrics to log.

        :param explores: whether novelty joins the advantages
        """
        weights = standardized(advantages, values)
        if explores:
            distances = novelty.novelty_advantages(self.policy, self._recent, self.gamma * self.gae_lambda)
            # With equal rewards the advantages are only the value net's noise.
            weights = standardized(standardized(distances) + weights * (np.ptp(self.batch.rewards) > 0))
        # With a frozen actor, only the value net learns.
        step = self._policy_step(weights) if trainable(self.roles.actor) else None
        self._fit_values(with_criterion=step is not None)
        return {
            "train/kl": step.take(self.target_kl) if step else 0.0,
            "train/target_kl": self.target_kl,
            "train/ent_coef": self.ent_coef,
            "train/gradient_norm": step.gradient_norm if step else 0.0,
            "train/exploring": float(explores),
        }

    def next_replay(self) -> Segments:
        width = sum(entry[0].numel() for entry in entries(self.batch.rows.observations))
        room = max(1, min(max(_REPLAY_STEPS, 2 * len(self.batch.rewards)), _REPLAY_ENTRIES // width))
        return Segments.join(self._recent).head(room)

    @property
    def _recent(self) -> list[Segments]:
        return recent_steps(self.batch, self.replay)

    @cached_property
    def _steps(self) -> Episodes:
        return self.batch.steps()

    def _policy_step(self, weights: np.ndarray) -> NaturalStep:
        """A batch may show one corner of the task, so earlier states join in the curvature and in the KL limit."""
        steps, n_steps = self._steps, len(weights)
        if self.replay is not None:
            earlier = self.replay.sample(n_steps, _ANCHOR_LENGTH).steps()
            steps = Episodes.join([steps, with_new_actions(self.policy, earlier)])
        n_earlier = len(steps.actions) - n_steps
        weights = np.append(weights / n_steps, np.zeros(n_earlier))
        bonuses = np.full(len(weights), self.ent_coef / len(weights))
        return natural_step(self.policy, trainable(self.roles.actor), steps, weights, bonuses, n_earlier, self.barrier)

    def _fit_values(self, with_criterion: bool) -> None:
        if not (parameters := trainable(self.roles.baseline)):
            return
        function = ValueFunction(self.policy, parameters)

        def prepared(segments: Segments) -> Segments:
            return replace(segments, rows=function.prepare(segments.rows))

        fit = ValueFit(function, self.gamma, self._second_loss() if with_criterion else None)
        newest = prepared(self.batch)
        n_replayed = round(_REPLAYED_SHARE * len(newest.rewards))
        before = [parameter.detach().clone() for parameter in parameters]
        try:
            for _ in range(_N_VALUE_STEPS):
                earlier = [] if self.replay is None else [prepared(self.replay.sample(n_replayed, _REPLAYED_LENGTH))]
                fit.step(Segments.join([newest, *earlier]))
        except BaseException:
            for parameter, old in zip(parameters, before, strict=True):
                parameter.data.copy_(old)
            raise

    def _second_loss(self) -> SecondLoss | None:
        """The criterion on the newest batch, as a function of its advantages."""
        if self.criterion is a2c:
            return None
        scores = Scores(self.policy, self._steps.cut(_LONGEST_PIECE), is_built_in(self.criterion))

        def loss(residuals: Tensor) -> Tensor:
            advantages = residuals.to(scores.evaluation.values)
            estimate = Estimate(advantages, scores.lengths, scores.gradients, lambda: scores.squared_norms)
            return checked_loss(self.criterion, estimate)

        return SecondLoss(loss, len(self._steps.actions), 1 / (1 + self.vf_coef))

"""One update of EVAC: a natural step of the policy up the mean of advantage times score, and a fit of the value net."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from sb3_ev.algorithms.evac import novelty
from sb3_ev.algorithms.evac.recipe import EVACRecipe
from sb3_ev.baseline.advantages import standardized
from sb3_ev.baseline.criteria import Criterion, a2c, checked_loss, is_built_in
from sb3_ev.baseline.estimator import estimate_from
from sb3_ev.gradients.scores import NO_EPISODE_GRADIENTS, Scores
from sb3_ev.optim.gauss_newton import SecondLoss, ValueFit
from sb3_ev.optim.natural import NaturalStep, natural_step, score_objective
from sb3_ev.optim.optimizers import rolled_back_on_error, trainable
from sb3_ev.policies.episodes import Episodes, entries
from sb3_ev.policies.evaluation import with_new_actions
from sb3_ev.policies.kinds import Policy
from sb3_ev.policies.roles import ParameterRoles
from sb3_ev.policies.values import ValueFunction
from sb3_ev.rollout.storage.segments import Segments

#: Earlier batches are kept up to this many observed numbers.
_REPLAY_ENTRIES = 2**24


def recent_steps(batch: Segments, replay: Segments | None) -> list[Segments]:
    return [batch] if replay is None else [batch, replay]


@dataclass(frozen=True)
class EVACUpdate:
    """The settings of one update, with the schedules already read.

    :ivar replay: the steps of earlier batches, newest first
    """

    policy: Policy
    roles: ParameterRoles
    recipe: EVACRecipe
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
        clip = self.recipe.advantage_clip
        weights = standardized(advantages, clip, values)
        if explores:
            distances = novelty.novelty_advantages(self.policy, self._recent, self.gamma * self.gae_lambda)
            # With equal rewards the advantages are only the value net's noise.
            weights = standardized(standardized(distances, clip) + weights * (np.ptp(self.batch.rewards) > 0), clip)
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
        room = max(1, min(max(self.recipe.replay_steps, 2 * len(self.batch.rewards)), _REPLAY_ENTRIES // width))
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
        if self.replay is not None and self.recipe.anchor_states:
            earlier = self.replay.sample(n_steps, self.recipe.anchor_length).steps()
            steps = Episodes.join([steps, with_new_actions(self.policy, earlier)])
        n_earlier = len(steps.actions) - n_steps
        weights = np.append(weights / n_steps, np.zeros(n_earlier))
        bonuses = np.full(len(weights), self.ent_coef / len(weights))
        objective = score_objective(weights, bonuses, self.barrier)
        return natural_step(self.policy, trainable(self.roles.actor), steps, objective, self.recipe, n_earlier)

    def _fit_values(self, with_criterion: bool) -> None:
        if not (parameters := trainable(self.roles.baseline)):
            return
        function = ValueFunction(self.policy, parameters)

        def prepared(segments: Segments) -> Segments:
            return replace(segments, rows=function.prepare(segments.rows))

        recipe = self.recipe
        fit = ValueFit(
            function, recipe, self.gamma, recipe.value_lambda, self._second_loss() if with_criterion else None
        )
        newest = prepared(self.batch)
        n_replayed = round(recipe.replayed_share * len(newest.rewards))
        with rolled_back_on_error(parameters):
            for _ in range(recipe.value_steps):
                sample = [newest]
                if self.replay is not None and n_replayed:
                    sample.append(prepared(self.replay.sample(n_replayed, recipe.replayed_length)))
                fit.step(Segments.join(sample))

    @cached_property
    def _scores(self) -> Scores:
        return Scores(self.policy, self._steps.cut(self.recipe.criterion_length), is_built_in(self.criterion))

    @property
    def gradient_path(self) -> str:
        return self._scores.path if "_scores" in vars(self) else NO_EPISODE_GRADIENTS

    def _second_loss(self) -> SecondLoss | None:
        """The criterion on the newest batch, as a function of its advantages."""
        if self.criterion is a2c:
            return None
        scores = self._scores

        def loss(residuals: Tensor) -> Tensor:
            return checked_loss(self.criterion, estimate_from(scores, residuals.to(scores.evaluation.values)))

        return SecondLoss(loss, len(self._steps.actions), 1 / (1 + self.vf_coef))

"""EVPG's update with the natural step: the policy moves by a KL divergence, and the baseline by Gauss-Newton steps."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from sb3_ev.algorithms.evpg.optimizer_update import OptimizedBaseline
from sb3_ev.algorithms.evpg.recipe import EVPGRecipe
from sb3_ev.baseline.criteria import Criterion, Estimate, checked_loss, evv, is_built_in
from sb3_ev.baseline.estimator import Batch, Estimator
from sb3_ev.gradients.scores import Scores
from sb3_ev.optim import optimizers
from sb3_ev.optim.criterion_fit import CriterionFit
from sb3_ev.optim.kfac import Gradients
from sb3_ev.optim.natural import NaturalStep, natural_step, score_objective, with_bound_pull
from sb3_ev.optim.step_scale import StepScale
from sb3_ev.policies.kinds import Policy
from sb3_ev.policies.values import ValueFunction


@dataclass
class FitMemory:
    """What one fit of the baseline hands on to the next.

    :ivar batch: the latest one, if it had a single group
    """

    batch: Batch | None = None
    direction: Gradients = field(default_factory=dict)


@dataclass(frozen=True)
class FittedBaseline:
    """A baseline's net that takes Gauss-Newton steps on a criterion."""

    criterion: Criterion
    function: ValueFunction
    memory: FitMemory
    recipe: EVPGRecipe

    def fit(self, estimator: Estimator, batch: Batch, scores: Scores) -> dict[str, float]:
        """The criterion sees what the siblings leave, or the net would spend itself on luck that they cancel."""
        earlier = self.memory.batch
        self.memory.batch = None if batch.groups.any() else batch
        # A variance needs two groups.
        if earlier and self.memory.batch and earlier.group_size == batch.group_size:
            batch = estimator.joined(earlier, batch)
            scores = Scores(self.function.policy, batch.episodes, scores.any_basis)
        if self.criterion is evv and not batch.groups.any():
            return {}

        def loss(values: Tensor) -> Tensor:
            return checked_loss(self.criterion, estimator.estimate(scores, batch, values))

        def error_size(values: Tensor) -> float:
            advantages = estimator.estimate(scores, batch, values).advantages
            return advantages.square().mean().sqrt().item() / (batch.targets.std or np.inf)

        fit = CriterionFit(self.function, batch.episodes, loss, error_size, is_built_in(self.criterion), self.recipe)
        with optimizers.rolled_back_on_error(self.function.parameters):
            before = fit.rescale(scores.evaluation.values.detach())
            for _ in range(self.recipe.value_steps):
                self.memory.direction = fit.step(self.memory.direction)
        return {"train/baseline_loss": before}


@dataclass(frozen=True)
class NaturalUpdate:
    """The settings of one update, with the schedules already read.

    :ivar ent_coef: like ``barrier`` and ``bound_pull``, it is weighed against advantages of size one
    :ivar is_bonus_absolute: whether ``ent_coef`` is in the rewards' own scale instead
    :ivar action_units: of a Gaussian's dimensions, if they are known
    :ivar is_budget_given: whether the user has set the step's size, which only a rare reward may then change
    """

    policy: Policy
    recipe: EVPGRecipe
    estimator: Estimator
    baseline: FittedBaseline | OptimizedBaseline | None
    step_scale: StepScale
    rewards: np.ndarray
    planned_steps: float
    ent_coef: float
    is_bonus_absolute: bool
    samples_entropy: bool
    barrier: float
    bound_pull: float
    action_units: np.ndarray | None
    budget: float
    is_budget_given: bool

    def apply(self, batch: Batch, scores: Scores, estimate: Estimate) -> dict[str, float]:
        """Take the steps. The policy's gradient is checked before either."""
        # 1. The advantages come from a baseline that has not seen this batch.
        advantages = estimate.advantages.numpy(force=True).astype(float)
        std = float(np.sqrt(np.square(advantages).mean()))
        share = self.step_scale.budget_share(self.rewards, batch.targets.unit * std, self.planned_steps, self.recipe)

        # 2. The policy's direction is the mean gradient, divided by the Fisher matrix.
        weights = batch.discounts * advantages / len(batch.groups)
        log_probs = scores.evaluation.log_probs.numpy(force=True)
        step = self._policy_step(batch, weights, log_probs, std / len(batch.groups))
        metrics = {"train/policy_loss": -float(weights @ log_probs), "train/gradient_norm": step.gradient_norm}

        # 3. The baseline learns from the batch, unless a rare reward in it would add noise to all later ones.
        if isinstance(self.baseline, OptimizedBaseline):
            metrics |= self.baseline.set_gradient(estimate)
            self.baseline.step()
        elif self.baseline and not self.step_scale.was_rare:
            metrics |= self.baseline.fit(self.estimator, batch, scores)

        # 4. The policy moves by its budget, or by less if these advantages are small beside earlier ones.
        if self.is_budget_given and not self.step_scale.rare_std:
            share = 1.0
        metrics["train/kl"] = step.take(share * self.budget)
        return metrics

    def _policy_step(self, batch: Batch, weights: np.ndarray, log_probs: np.ndarray, scale: float) -> NaturalStep:
        """:param scale: the weight of a step whose advantage has the size one"""
        bonus = self.ent_coef * (1 / len(batch.groups) if self.is_bonus_absolute else scale)
        if self.samples_entropy:
            weights = weights - bonus * np.exp(log_probs) * (1 + log_probs)  # This is the slope of -p log p in log p.
            bonus = 0.0
        objective = score_objective(weights, bonus * batch.discounts, scale * self.barrier * len(weights))
        objective = with_bound_pull(objective, self.policy.action_space, scale * self.bound_pull, self.action_units)
        parameters = optimizers.trainable(optimizers.owned(self.policy.optimizer))
        return natural_step(self.policy, parameters, batch.episodes, objective, self.recipe, units=self.action_units)

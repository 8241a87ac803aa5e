"""One update of EVPG (Kaledin, Golubev and Belomestny, 2022), from K whole episodes.

    g_k = sum over t of gamma^t (G_t - b(S_t)) score_t        (K, D)

The policy ascends the mean of the g_k, and the baseline b descends a criterion of them.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sb3_ev.algorithms.evpg.recipe import EVPGRecipe
from sb3_ev.baseline.criteria import Criterion, Estimate, checked_loss, is_built_in
from sb3_ev.baseline.estimator import Batch, Estimator, plain_gradients, reduction_ratio, sample_variance
from sb3_ev.gradients.scores import Scores
from sb3_ev.optim import optimizers
from sb3_ev.optim.natural import natural_step, score_objective
from sb3_ev.optim.trust_region import TrustRegion
from sb3_ev.policies.kinds import Policy


@dataclass(frozen=True)
class Baseline:
    criterion: Criterion
    optimizer: torch.optim.Optimizer


class UpdateResult(NamedTuple):
    metrics: dict[str, float]
    gradient_path: str
    #: The net's output for each step, before the update.
    values: Tensor


@dataclass(frozen=True)
class EVPGUpdate:
    """The settings of one update, with the schedules already read.

    :ivar samples_entropy: whether the bonus is the paper's -p log p of the played action
    :ivar target_kl: the size of a natural step, or the limit of the optimizer's steps
    """

    policy: Policy
    recipe: EVPGRecipe
    estimator: Estimator
    baseline: Baseline | None
    ent_coef: float
    samples_entropy: bool
    max_grad_norm: float | None
    n_epochs: int
    clip_range: float
    is_natural: bool
    target_kl: float | None
    measure_variance: bool

    def apply(self, batch: Batch) -> UpdateResult:
        """Take the steps. Both gradients are taken and checked before either step."""
        scores, estimate = self._estimate(batch)
        metrics = self._variance_metrics(scores, estimate, batch) if self.measure_variance else {}
        values, log_probs, entropies = scores.evaluation
        n_episodes, shares = len(scores.lengths), batch.targets.shares
        # Fixed before the baseline has seen this batch, for every pass.
        step_weights = batch.discounts / n_episodes if shares is None else batch.discounts * shares / n_episodes
        weights = torch.as_tensor(step_weights).to(values) * estimate.advantages.detach()
        # With centring the bonus follows the returns' std, and so fades once a task is solved.
        bonuses = np.full(len(weights), self.ent_coef * batch.targets.std / n_episodes)
        if not self.samples_entropy:
            bonuses *= batch.discounts
        metrics["train/entropy"] = entropies.mean().item()
        metrics["train/policy_loss"] = -(weights @ log_probs).item()
        metrics |= self._set_baseline_gradient(estimate)
        if self.is_natural:
            metrics |= self._natural_step(batch, log_probs, weights.numpy(force=True), bonuses)
        else:
            with self._all_passes_or_none():
                metrics |= self._optimizer_steps(batch, scores, weights, torch.as_tensor(bonuses).to(values))
        return UpdateResult(metrics, scores.path, values.detach())

    def _estimate(self, batch: Batch) -> tuple[Scores, Estimate]:
        scores = Scores(self.policy, batch.episodes, self.baseline is None or is_built_in(self.baseline.criterion))
        return scores, self.estimator.estimate(scores, batch)

    def _set_baseline_gradient(self, estimate: Estimate) -> dict[str, float]:
        if not (self.baseline and (parameters := optimizers.trainable(optimizers.owned(self.baseline.optimizer)))):
            return {}
        loss = checked_loss(self.baseline.criterion, estimate)
        optimizers.descend("baseline", loss, parameters)
        return {"train/baseline_loss": loss.item()}

    def _step_baseline(self) -> None:
        if self.baseline:
            optimizers.step(self.baseline.optimizer)

    def _natural_step(
        self, batch: Batch, log_probs: Tensor, weights: np.ndarray, bonuses: np.ndarray
    ) -> dict[str, float]:
        assert self.target_kl is not None
        if self.samples_entropy:  # The slope of -p log p in log p.
            weights, bonuses = weights - bonuses * (log_probs.exp() * (1 + log_probs)).numpy(force=True), 0 * bonuses
        parameters = optimizers.trainable(optimizers.owned(self.policy.optimizer))
        step = natural_step(self.policy, parameters, batch.episodes, score_objective(weights, bonuses), self.recipe)
        self._step_baseline()
        return {"train/gradient_norm": step.gradient_norm, "train/kl": step.take(self.target_kl)}

    def _all_passes_or_none(self) -> AbstractContextManager[None]:
        """A single pass checks its gradients before it steps. A later pass can fail after a step."""
        if self.n_epochs == 1:
            return nullcontext()
        stepping = [self.policy.optimizer, *([self.baseline.optimizer] if self.baseline else [])]
        return optimizers.rolled_back_on_error(self.policy.parameters(), stepping)

    def _optimizer_steps(self, batch: Batch, scores: Scores, weights: Tensor, bonuses: Tensor) -> dict[str, float]:
        parameters = optimizers.trainable(optimizers.owned(self.policy.optimizer))
        limit = None if self.target_kl is None else TrustRegion(self.policy, batch.episodes, self.target_kl)
        played_log_probs, metrics = scores.evaluation.log_probs.detach(), {}
        for epoch in range(self.n_epochs):
            if epoch:
                scores, estimate = self._estimate(batch)
                self._set_baseline_gradient(estimate)
                log_ratios = scores.evaluation.log_probs - played_log_probs
                ratios = log_ratios.exp()
                clipped = ratios.clamp(1 - self.clip_range, 1 + self.clip_range)
                objective = torch.minimum(weights * ratios, weights * clipped).sum()
                metrics["train/clip_fraction"] = (clipped != ratios).float().mean().item()
                metrics["train/approx_kl"] = (ratios - 1 - log_ratios).mean().item()
            else:
                objective = weights @ scores.evaluation.log_probs
            if self.ent_coef:
                _, log_probs, entropies = scores.evaluation
                objective = objective + bonuses @ (-log_probs.exp() * log_probs if self.samples_entropy else entropies)
            norm = optimizers.descend("policy", -objective, parameters)
            metrics.setdefault("train/gradient_norm", norm)
            if self.max_grad_norm is not None:
                torch.nn.utils.clip_grads_with_norm_(parameters, self.max_grad_norm, torch.tensor(norm))
            self._step_baseline()
            if limit is None:
                optimizers.step(self.policy.optimizer)
                continue
            length, metrics["train/kl"] = limit.shorten(parameters, lambda: optimizers.step(self.policy.optimizer))
            if length < 1:
                break
        return metrics

    def _variance_metrics(self, scores: Scores, estimate: Estimate, batch: Batch) -> dict[str, float]:
        if len(scores.lengths) < 2 * batch.group_size:
            return {}
        variance = without_baseline = sample_variance(estimate.gradients.detach(), batch.group_size)
        if self.estimator.has_baseline:
            without_baseline = sample_variance(plain_gradients(scores, batch), batch.group_size)
        return {
            "train/gradient_variance": variance * batch.targets.unit**2,
            "train/reduction_ratio": reduction_ratio(variance, without_baseline),
        }

"""This is EVPG's update with an optimizer, as Kaledin, Golubev and Belomestny (2022) have it.

    g_k = sum over t of gamma^t (G_t - b(S_t)) score_t        (K, D)

The policy ascends the mean of the g_k, and the baseline b descends a criterion of them.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from sb3_ev.baseline.criteria import Criterion, Estimate, checked_loss
from sb3_ev.baseline.estimator import Batch, Estimator
from sb3_ev.gradients.scores import Scores
from sb3_ev.optim import optimizers
from sb3_ev.optim.trust_region import TrustRegion
from sb3_ev.optim.unit_steps import Scaling, step_in_units
from sb3_ev.policies.kinds import Policy


@dataclass(frozen=True)
class OptimizedBaseline:
    """This is a baseline's net, with the optimizer that fits it."""

    criterion: Criterion
    optimizer: torch.optim.Optimizer
    scalings: Sequence[Scaling]

    def set_gradient(self, estimate: Estimate) -> dict[str, float]:
        parameters = optimizers.trainable(optimizers.owned(self.optimizer))
        if not parameters:
            return {}
        loss = checked_loss(self.criterion, estimate)
        optimizers.descend("baseline", loss, parameters)
        return {"train/baseline_loss": loss.item()}

    def step(self) -> None:
        step_in_units(self.optimizer, self.scalings)


@dataclass(frozen=True)
class OptimizerUpdate:
    """An update holds its settings, with the schedules already read.

    :ivar samples_entropy: whether the bonus is the paper's -p log p of the played action
    :ivar target_kl: the limit of the optimizer's steps
    """

    policy: Policy
    estimator: Estimator
    baseline: OptimizedBaseline | None
    scalings: Sequence[Scaling]
    ent_coef: float
    samples_entropy: bool
    max_grad_norm: float | None
    n_epochs: int
    clip_range: float
    target_kl: float | None

    def apply(self, batch: Batch, scores: Scores, estimate: Estimate) -> dict[str, float]:
        """Take the steps. Both gradients are taken and checked before either step."""
        values = scores.evaluation.values
        n_episodes = len(scores.lengths)
        shares = 1.0 if batch.targets.shares is None else batch.targets.shares
        # These are fixed before the baseline has seen this batch, for every pass.
        weights = torch.as_tensor(batch.discounts * shares / n_episodes).to(values) * estimate.advantages.detach()
        # With centring the bonus follows the returns' std, and so fades once a task is solved.
        bonus = self.ent_coef * batch.targets.std / n_episodes
        bonuses = torch.as_tensor(bonus * batch.discounts ** (not self.samples_entropy)).to(values)
        metrics = {"train/policy_loss": -(weights @ scores.evaluation.log_probs).item()}
        if self.baseline:
            metrics |= self.baseline.set_gradient(estimate)
        with self._all_passes_or_none():
            return metrics | self._passes(batch, scores, weights, bonuses)

    def _all_passes_or_none(self) -> AbstractContextManager[None]:
        """A single pass checks its gradients before it steps. A later pass can fail after a step."""
        if self.n_epochs == 1:
            return nullcontext()
        stepping = [self.policy.optimizer, *([self.baseline.optimizer] if self.baseline else [])]
        return optimizers.rolled_back_on_error(self.policy.parameters(), stepping)

    def _passes(self, batch: Batch, scores: Scores, weights: Tensor, bonuses: Tensor) -> dict[str, float]:
        parameters = optimizers.trainable(optimizers.owned(self.policy.optimizer))
        limit = None if self.target_kl is None else TrustRegion(self.policy, batch.episodes, self.target_kl)
        step = partial(step_in_units, self.policy.optimizer, self.scalings)
        played_log_probs = scores.evaluation.log_probs.detach()
        metrics = {}
        for epoch in range(self.n_epochs):
            if epoch:
                scores = Scores(self.policy, batch.episodes, scores.any_basis)
                if self.baseline:
                    self.baseline.set_gradient(self.estimator.estimate(scores, batch))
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
            if self.baseline:
                self.baseline.step()
            if limit is None:
                step()
                continue
            length, metrics["train/kl"] = limit.shorten(parameters, step)
            if length < 1:
                break
        return metrics

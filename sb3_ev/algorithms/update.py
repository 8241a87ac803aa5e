"""One update: from a batch of episodes to a step of the policy and a step of the baseline."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from stable_baselines3.common.policies import BasePolicy
from torch import Tensor

from sb3_ev.baseline.criteria import CRITERIA, Criterion, Estimate
from sb3_ev.baseline.estimator import Batch, estimate_gradient, plain_gradients, reduction_ratio
from sb3_ev.gradients.scores import Scores

_ROUNDING_ULPS = 16


@dataclass(frozen=True)
class Baseline:
    criterion: Criterion
    optimizer: torch.optim.Optimizer


@dataclass(frozen=True)
class Update:
    """The settings of one update, with the schedules already read."""

    policy: BasePolicy
    baseline: Baseline | None
    ent_coef: float
    max_grad_norm: float | None
    n_epochs: int
    clip_range: float
    measure_variance: bool

    def apply(self, batch: Batch) -> tuple[dict[str, float], str]:
        """Take the steps. Returns the figures to log and the gradient path."""
        scores, estimate = self._estimate(batch)
        figures = _variance_figures(scores, estimate, batch) if self.measure_variance else {}
        # Fixed before the baseline has seen this batch, for every pass.
        advantages = estimate.advantages.detach()
        played_log_probs = scores.evaluation.log_probs.detach()
        discounts = torch.as_tensor(batch.discounts).to(advantages)
        figures["train/entropy"] = scores.evaluation.entropies.mean().item()

        weights = discounts * advantages
        figures |= self._step(weights @ scores.evaluation.log_probs, scores, estimate, discounts, batch)

        for _ in range(self.n_epochs - 1):
            scores, estimate = self._estimate(batch)
            log_ratios = scores.evaluation.log_probs - played_log_probs
            ratios = log_ratios.exp()
            clipped = ratios.clamp(1 - self.clip_range, 1 + self.clip_range)
            objective = torch.minimum(weights * ratios, weights * clipped).sum()
            self._step(objective, scores, estimate, discounts, batch)
            figures["train/clip_fraction"] = (clipped != ratios).float().mean().item()
            figures["train/approx_kl"] = (ratios - 1 - log_ratios).mean().item()
        return figures, scores.path

    def _estimate(self, batch: Batch) -> tuple[Scores, Estimate]:
        # A custom criterion may tell one parameter's column from another's.
        any_basis = self.baseline is None or any(self.baseline.criterion is known for known in CRITERIA.values())
        scores = Scores(self.policy, batch.episodes, any_basis)
        return scores, estimate_gradient(scores, batch, use_net=self.baseline is not None)

    def _step(
        self, objective: Tensor, scores: Scores, estimate: Estimate, discounts: Tensor, batch: Batch
    ) -> dict[str, float]:
        """Take and check both gradients, then step both optimizers."""
        n_episodes = len(scores.lengths)
        loss = -objective / n_episodes
        figures = {"train/policy_loss": loss.item()}
        if self.ent_coef:
            # With centring the bonus follows the returns' spread, and so fades once a task is solved.
            bonus = self.ent_coef * batch.targets.spread * (discounts @ scores.evaluation.entropies)
            loss = loss - bonus / n_episodes
        optimizers = [self.policy.optimizer]
        if self.baseline and (parameters := _trainable(self.baseline.optimizer)):
            baseline_loss = _checked_loss(self.baseline.criterion(estimate))
            _set_gradients("baseline", baseline_loss, parameters)
            figures["train/baseline_loss"] = baseline_loss.item()
            optimizers.append(self.baseline.optimizer)
        parameters = _trainable(self.policy.optimizer)
        figures["train/gradient_norm"] = norm = _set_gradients("policy", loss, parameters)
        if self.max_grad_norm is not None:
            torch.nn.utils.clip_grads_with_norm_(parameters, self.max_grad_norm, torch.tensor(norm))
        for optimizer in optimizers:
            optimizer.step()
        return figures


def _variance_figures(scores: Scores, estimate: Estimate, batch: Batch) -> dict[str, float]:
    if len(scores.lengths) < 2:
        return {}
    variance = _sample_variance(estimate.gradients.detach())
    has_baseline = estimate.advantages.requires_grad or batch.targets.residuals is not batch.returns
    without_baseline = _sample_variance(plain_gradients(scores, batch)) if has_baseline else variance
    return {
        "train/gradient_variance": variance * batch.targets.unit**2,
        "train/reduction_ratio": reduction_ratio(variance, without_baseline),
    }


def _sample_variance(gradients: Tensor) -> float:
    """Zero if the rows differ only by rounding."""
    deviations = gradients - gradients[0]
    variance = deviations.sub_(deviations.mean(0)).square_().sum().item() / (len(gradients) - 1)
    rounding = _ROUNDING_ULPS * torch.finfo(gradients.dtype).eps * gradients[0].norm().item()
    return 0.0 if variance < rounding**2 else variance


def _trainable(optimizer: torch.optim.Optimizer) -> list[Tensor]:
    """An optimizer's unfrozen parameters. Old gradients go, or a newly frozen one would still move."""
    parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    for parameter in parameters:
        parameter.grad = None
    return [parameter for parameter in parameters if parameter.requires_grad]


def _checked_loss(loss: object) -> Tensor:
    if not isinstance(loss, Tensor):
        problem = f"a {type(loss).__name__}"
    elif loss.numel() != 1:
        problem = f"a tensor of shape {tuple(loss.shape)}"
    elif not loss.requires_grad:
        problem = "a tensor with no gradient"
    else:
        return loss
    raise ValueError(
        f"The criterion must return a differentiable scalar tensor, but returned {problem}. Build it from "
        "estimate.gradients or estimate.advantages, reduce it with sum() or mean(), and avoid item() and detach()."
    )


def _set_gradients(owner: str, loss: Tensor, parameters: Sequence[Tensor]) -> float:
    """Fill ``.grad`` of these parameters and of no other. Returns the gradient's norm."""
    gradients = torch.autograd.grad(loss, parameters, retain_graph=True, allow_unused=True)
    present = [gradient.to_dense().flatten() for gradient in gradients if gradient is not None]
    if not present:
        raise ValueError(
            "The criterion does not depend on the baseline. Build it from estimate.gradients or estimate.advantages."
        )
    norm = torch.linalg.vector_norm(torch.cat(present).cpu(), dtype=torch.float64).item()
    if not math.isfinite(norm):
        cure = "the criterion and " if owner == "baseline" else ""
        raise ValueError(
            f"The {owner}'s gradient is NaN or infinite, so the update was not applied. Check {cure}any custom "
            "layers, lower the learning rate, or tame huge rewards with center_returns=True."
        )
    for parameter, gradient in zip(parameters, gradients, strict=True):
        # Fused optimizers take a gradient to be laid out in memory as its parameter is.
        if gradient is not None and not gradient.is_sparse and gradient.stride() != parameter.stride():
            gradient = torch.empty_like(parameter).copy_(gradient)
        parameter.grad = gradient
    return norm

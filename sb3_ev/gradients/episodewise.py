"""The fallback: plain autograd, one episode at a time. It takes any network."""

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from sb3_ev.gradients.hooks import without_hooks
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import Evaluation, evaluate
from sb3_ev.policies.kinds import Policy
from sb3_ev.support.graph import Graph

_N_PROBES = 2


class EpisodewiseScores:
    """The linear map from step weights to per-episode gradients, and its adjoint."""

    def __init__(self, policy: Policy, episodes: Episodes, reason: str, together: int = 1) -> None:
        self.path = f"autograd: {reason}"
        groups = list(episodes.groups(together))
        self.lengths = [len(group.actions) for group in groups]
        # Fused attention has no second derivative, which the adjoint takes.
        with sdpa_kernel(SDPBackend.MATH):
            parts = [evaluate(policy, group) for group in groups]
        self._log_probs = [part.log_probs for part in parts]
        self.evaluation = Evaluation.join(parts)
        graph = Graph(self.evaluation.log_probs)
        self.parameters = [p for p in policy.parameters() if p in graph.parameter_uses]
        # A backward written in Python may drop terms of the second derivative without an error.
        self._twice_differentiable = not graph.has_python_function()

    def accumulate(self, weights: Tensor) -> Tensor:
        return torch.stack(list(map(self._gradient, self._log_probs, weights.split(self.lengths))))

    def project(self, upstream: Tensor) -> Tensor:
        with torch.enable_grad():
            return torch.cat(list(map(self._project_episode, self._log_probs, upstream.detach())))

    def squared_norms(self) -> Tensor:
        """Unbiased: with random signs v, the mean of (score . v)^2 is the score's squared norm."""
        size = sum(parameter.numel() for parameter in self.parameters)
        like = self.evaluation.log_probs
        signs = torch.randint(2, (_N_PROBES, 1, size), dtype=like.dtype, device=like.device) * 2 - 1
        return torch.stack([self.project(v.expand(len(self.lengths), -1)) for v in signs]).square().mean(0)

    def _gradient(self, log_probs: Tensor, weights: Tensor, create_graph: bool = False) -> Tensor:
        with without_hooks(self.parameters):
            parts = torch.autograd.grad(
                log_probs, self.parameters, weights, retain_graph=True, create_graph=create_graph, allow_unused=True
            )
        return torch.cat(
            [
                weights.new_zeros(parameter.numel()) if part is None else part.to_dense().flatten()
                for parameter, part in zip(self.parameters, parts, strict=True)
            ]
        )

    def _project_episode(self, log_probs: Tensor, direction: Tensor) -> Tensor:
        if self._twice_differentiable:
            weights = torch.ones_like(log_probs, requires_grad=True)
            try:
                gradient = self._gradient(log_probs, weights, create_graph=True)
                return torch.autograd.grad(gradient, weights, direction, retain_graph=True)[0]
            except RuntimeError:  # Some operation has no second derivative. The way below needs none.
                self._twice_differentiable = False
        one = log_probs.new_ones(())
        return torch.stack([self._gradient(log_prob, one) @ direction for log_prob in log_probs])

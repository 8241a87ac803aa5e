"""A batch's scores from one pass of the policy, or from one pass per chunk if it would not fit in memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sb3_ev.gradients.episodewise import EpisodewiseScores
from sb3_ev.gradients.hooks import without_hooks
from sb3_ev.gradients.layerwise import LayerwiseScores, NoRuleError
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import Evaluation, evaluate, evaluation_mode, release_distribution
from sb3_ev.policies.kinds import Policy, is_recurrent
from sb3_ev.support.graph import Graph

OnePass = LayerwiseScores | EpisodewiseScores


def one_pass(policy: Policy, episodes: Episodes, any_basis: bool = False, together: int = 1) -> OnePass:
    with torch.enable_grad(), evaluation_mode(policy):
        try:
            if is_recurrent(type(policy)):
                raise NoRuleError("the policy has an LSTM")
            return LayerwiseScores(policy, episodes, any_basis)
        except NoRuleError as reason:
            return EpisodewiseScores(policy, episodes, str(reason), together)
        finally:
            release_distribution(policy)


class ChunkedScores:
    """Keeps no activations: each use runs the chunks again, one at a time. The weights must not change meanwhile."""

    def __init__(self, policy: Policy, episodes: Episodes, chunks: list[Episodes]) -> None:
        self.policy = policy
        self.chunks = chunks
        self.lengths = list(episodes.lengths)
        self._sizes = [len(chunk.actions) for chunk in chunks]
        owners = torch.as_tensor(episodes.owners()).split(self._sizes)
        self._episodes = [slice(int(part[0]), int(part[-1]) + 1) for part in owners]
        with torch.enable_grad():
            self.evaluation = Evaluation.join([_evaluate_and_forget(policy, chunk) for chunk in chunks])
        used = Graph(self.evaluation.log_probs).parameter_uses
        self.parameters = [parameter for parameter in policy.parameters() if parameter in used]
        # Only the path of a few steps, until a whole chunk has taken one.
        n_steps = min(3, self._sizes[0])
        self.path = one_pass(policy, chunks[0].select(slice(n_steps), [n_steps])).path

    def accumulate(self, weights: Tensor) -> Tensor:
        gradients = weights.new_zeros(len(self.lengths), sum(parameter.numel() for parameter in self.parameters))

        def add(scores: OnePass, episodes: slice, part: Tensor) -> None:
            blocks = self._columns(gradients[episodes], scores)
            additions = scores.accumulate(part).split([block.shape[1] for block in blocks], 1)
            for block, addition in zip(blocks, additions, strict=True):
                block.add_(addition)

        for chunk, episodes, part in zip(self.chunks, self._episodes, weights.split(self._sizes), strict=True):
            add(self._pass(chunk), episodes, part)
        return gradients

    def project(self, upstream: Tensor) -> Tensor:
        def project(scores: OnePass, episodes: slice) -> Tensor:
            return scores.project(torch.cat(self._columns(upstream[episodes], scores), 1))

        return torch.cat(list(map(project, map(self._pass, self.chunks), self._episodes)))

    def squared_norms(self) -> Tensor:
        return torch.cat([self._pass(chunk).squared_norms() for chunk in self.chunks])

    def _pass(self, chunk: Episodes) -> OnePass:
        scores = one_pass(self.policy, chunk)
        self.path = scores.path
        return scores

    def _columns(self, matrix: Tensor, scores: OnePass) -> list[Tensor]:
        """The blocks of the parameters that one chunk uses: a network with branches may leave some out."""
        blocks = dict(zip(self.parameters, matrix.split([p.numel() for p in self.parameters], 1), strict=True))
        return [blocks[parameter] for parameter in scores.parameters]


def _evaluate_and_forget(policy: Policy, chunk: Episodes) -> Evaluation:
    """The values are differentiable only in the parameters that the actor does not use."""

    def run() -> tuple[Tensor, Tensor]:
        with torch.enable_grad(), evaluation_mode(policy):
            values, *of_actor = evaluate(policy, chunk)
            release_distribution(policy)
            return values, torch.stack(of_actor)

    values, of_actor = run()
    actor = Graph(of_actor).parameter_uses
    critic = [parameter for parameter in Graph(values).parameter_uses if parameter not in actor]
    return Evaluation(
        _Recomputed.apply(lambda: run()[0], values.detach(), *critic),
        *_Recomputed.apply(lambda: run()[1], of_actor.detach(), *actor),
    )


class _Recomputed(torch.autograd.Function):
    """Known outputs, whose gradient runs the forward pass again.

    ``torch.utils.checkpoint`` would keep what it recomputes for the actor through a backward pass for the baseline.
    """

    @staticmethod
    def forward(ctx: Any, run: Callable[[], Tensor], outputs: Tensor, *parameters: Tensor) -> Tensor:
        ctx.run = run
        ctx.parameters = parameters
        return outputs.clone()

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        with without_hooks(ctx.parameters):
            return None, None, *torch.autograd.grad(ctx.run(), ctx.parameters, upstream, allow_unused=True)

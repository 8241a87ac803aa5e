"""The K by D matrix of per-episode gradients, by the fastest path that is exact."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import PyTorchObs
from torch import Tensor

from sb3_ev.gradients.passes import ChunkedScores, OnePass, one_pass
from sb3_ev.policies.episodes import Episodes, example_episodes, map_observations
from sb3_ev.policies.kinds import Policy, is_recurrent, uncompiled

LinearMap = Callable[[Tensor], Tensor]
NO_EPISODE_GRADIENTS = "none: the update needs no per-episode gradients"
NOTHING_TO_TRAIN = (
    "No trainable parameter moves the action distribution, so there is no policy gradient. "
    "Set requires_grad=True on some of the actor's parameters."
)


class _ApplyLinearMap(torch.autograd.Function):
    """A linear map's derivative is its adjoint, whose derivative is the map again."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, linear_map: LinearMap, adjoint: LinearMap) -> Tensor:
        ctx.backward_maps = (adjoint, linear_map)
        return linear_map(tensor)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor, None, None]:
        return _ApplyLinearMap.apply(upstream[0], *ctx.backward_maps), None, None


class Scores:
    """One pass of a policy over some episodes, ready to give their gradients for any weights.

    :param any_basis: only the gradients' lengths and inner products will be used, so the columns need not
        stand for parameters. A batch with fewer steps than a layer is wide then gets far fewer.
    :param together: so many episodes in a row count as one, which bounds the cost of plain autograd
    """

    def __init__(self, policy: Policy, episodes: Episodes, any_basis: bool = False, together: int = 1) -> None:
        self._map: OnePass | ChunkedScores
        if together > 1 and not is_recurrent(type(policy)):
            episodes = replace(episodes, lengths=[len(each.actions) for each in episodes.groups(together)])
            together = 1
        chunks = episodes.chunks(policy)
        # An LSTM's chunks would only bound the padding, and its one pass has none.
        if len(chunks) > 1 and not is_recurrent(type(policy)):
            self._map = ChunkedScores(policy, episodes, chunks)
        else:
            self._map = one_pass(policy, episodes, any_basis, together)
        if not self._map.parameters:
            raise ValueError(NOTHING_TO_TRAIN)
        self.episodes = episodes
        self.any_basis = any_basis
        self.evaluation = self._map.evaluation
        self.parameters = self._map.parameters
        self.lengths = self._map.lengths

    @property
    def path(self) -> str:
        return self._map.path

    def gradients(self, weights: Tensor) -> Tensor:
        """Row k is the sum over episode k of weight times score. Differentiable in ``weights``."""
        weights = weights.to(self.evaluation.log_probs)
        return _ApplyLinearMap.apply(weights, self._map.accumulate, self._map.project)

    @cached_property
    def squared_norms(self) -> Tensor:
        """Of each step's score. Exact on the layerwise path, and otherwise an unbiased estimate."""
        return self._map.squared_norms()


def episode_gradients(
    policy: BasePolicy,
    observations: PyTorchObs,
    actions: Tensor,
    weights: Tensor,
    lengths: Sequence[int],
    *,
    action_masks: Tensor | None = None,
) -> Tensor:
    """Each episode's sum of ``weights[t] * grad log pi(actions[t] | observations[t])``.

    The policy runs in evaluation mode, and neither it nor its ``.grad`` fields change.

    :param policy: any SB3 or sb3-contrib actor-critic policy
    :param observations: one row per step, with the episodes laid end to end
    :param actions: the sampled actions, before any clipping
    :param weights: one number per step
    :param lengths: the number of steps in each of the K episodes
    :param action_masks: for a maskable policy, the masks that the actions were sampled under
    :return: a K by D matrix, differentiable in ``weights``. Its columns are the trainable
        parameters that the action distribution depends on, in the order of ``policy.parameters()``.
    """
    scores, weights = checked_scores(policy, observations, actions, weights, lengths, action_masks)
    return scores.gradients(weights)


def checked_scores(
    policy: BasePolicy,
    observations: PyTorchObs,
    actions: Tensor,
    weights: Tensor,
    lengths: Sequence[int],
    action_masks: Tensor | None,
    weights_name: str = "weights",
) -> tuple[Scores, Tensor]:
    """The scores of a user's own steps, and their weights as a tensor."""
    if not hasattr(policy, "evaluate_actions"):
        raise TypeError(f"Expected an actor-critic policy, such as model.policy, not {type(policy).__name__}.")
    policy = uncompiled(policy)
    lengths = [operator.index(length) for length in lengths]
    if not lengths or min(lengths) < 1:
        raise ValueError(f"lengths must list one or more episodes of one step or more, not {lengths}.")

    def checked(name: str, rows: object) -> Tensor:
        tensor = torch.as_tensor(rows, device=policy.device)
        if tensor.shape[:1] != (sum(lengths),):
            raise ValueError(
                f"lengths add up to {sum(lengths)} steps, but {name} has shape {tuple(tensor.shape)}. "
                "Give one row per step, with the episodes laid end to end."
            )
        return tensor

    weights = checked(weights_name, weights)
    if weights.dim() != 1:
        raise ValueError(f"{weights_name} must hold one number per step, not shape {tuple(weights.shape)}. Flatten it.")
    episodes = Episodes(
        map_observations(lambda rows: checked("observations", rows), observations),
        checked("actions", actions).detach(),
        lengths,
        None if action_masks is None else checked("action_masks", action_masks),
    )
    return Scores(policy, episodes), weights


def gradient_path(policy: BasePolicy) -> str:
    """How ``episode_gradients`` treats a policy: ``"layerwise"``, or ``"autograd: "`` and the reason."""
    policy = uncompiled(policy)
    with example_episodes(policy) as episodes:
        return Scores(policy, episodes).path

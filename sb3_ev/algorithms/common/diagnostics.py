"""Why a run may not be learning: two metrics, and warnings that name the cure."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import evaluate_in_chunks, evaluation_mode, release_distribution
from sb3_ev.policies.kinds import Policy
from sb3_ev.policies.noise import box_and_log_std
from sb3_ev.policies.spaces import NO_BOUND, action_units

#: The metrics take a pass of the policy, so they come once in so many updates, from the first steps of the batch.
EVERY, _MOST_STEPS = 10, 128
_SATURATED = 0.99
#: A starting std outside these shares of half the action range does not fit it.
_LEAST_STD, _MOST_STD = 1e-3, 10.0
#: A range is little used if a young policy's actions stay within this share of it, and half of it is at least so wide.
_USED_SHARE, _WIDE = 0.2, 20
_SET_NOISE = "Give the noise's size with policy_kwargs=dict(log_std_init=...), which also ends this warning."
_PATIENCE = 30_000


def metrics(policy: Policy, steps: Episodes) -> dict[str, float]:
    found = {}
    if isinstance(space := policy.action_space, spaces.Box) and not policy.squash_output:
        actions = steps.actions.numpy(force=True).reshape(-1, *space.shape)
        found["train/clipped_share"] = float(((actions < space.low) | (actions > space.high)).mean())
    if flags := _saturated_units(policy, steps):
        found["train/saturated_share"] = torch.cat(flags).mean().item()
    return found


def _saturated_units(policy: Policy, steps: Episodes) -> list[torch.Tensor]:
    """For each unit of the actor's MLP, the share of steps at which a tanh is flat, or whether a ReLU is off at all."""
    flags = []

    def note(layer: nn.Module, _: object, output: torch.Tensor) -> None:
        is_flat = output.abs() > _SATURATED if isinstance(layer, nn.Tanh) else (output == 0).all(0, keepdim=True)
        flags.append(is_flat.float().mean(0).flatten())

    actor = getattr(getattr(policy, "mlp_extractor", None), "policy_net", None)
    layers = [each for each in actor.modules() if isinstance(each, nn.Tanh | nn.ReLU)] if actor is not None else []
    hooks = [layer.register_forward_hook(note) for layer in layers]
    n_steps = min(_MOST_STEPS, len(steps.actions) if steps.lstm_states is None else steps.lengths[0])
    try:
        with evaluation_mode(policy):
            if layers:
                evaluate_in_chunks(policy, steps.select(slice(n_steps), [n_steps]))
    finally:
        release_distribution(policy)
        for hook in hooks:
            hook.remove()
    return flags


def noise_warnings(policy: Policy) -> Iterator[str]:
    """For a new policy whose noise the user did not choose."""
    if (noise := box_and_log_std(policy)) is None:
        return
    space, log_std = noise
    std, half = log_std.exp().numpy(force=True), action_units(space, NO_BOUND)[1]
    if (misfits := np.flatnonzero((std < _LEAST_STD * half) | (std > _MOST_STD * half))).size:
        index = misfits[0]
        yield (
            f"The policy's noise starts at {std[index]:.3g}, in an action range of {2 * half[index]:.3g}. To search "
            "that range, wrap the environment in gymnasium.wrappers.RescaleAction(env, -1, 1). If the noise is as you "
            "want it, say so with policy_kwargs=dict(log_std_init=...)."
        )
    powers = np.log10(half + 0.5)  # So that 999 is as near to a power of ten as 1,000 is.
    is_round = (half >= 99) & (np.abs(half + 0.5 - 10 ** powers.round()) <= 0.5) & (space.low == -space.high).ravel()
    if (stand_ins := np.flatnonzero(is_round & (std > _USED_SHARE * half))).size:
        index = stand_ins[0]
        yield (
            f"The policy's noise starts at {std[index]:.3g}, to search the action range of -{half[index]:g} to "
            f"{half[index]:g}. If those bounds only stand for none, that is far too much. {_SET_NOISE}"
        )


def unused_range_warnings(space: spaces.Space, actions: torch.Tensor, lifetime_steps: int) -> Iterator[str]:
    """For a batch of a policy whose noise the user did not choose."""
    if isinstance(space, spaces.Box) and lifetime_steps < _PATIENCE:
        middle, half = action_units(space, NO_BOUND)
        sizes = np.sqrt(np.square(actions.numpy(force=True).reshape(-1, len(half))).mean(0))
        if ((middle == 0) & (half >= _WIDE) & (sizes < _USED_SHARE * half)).all():
            yield (
                "The policy has shrunk its actions to a small part of the action range, and shrinking its noise takes "
                f"many steps. The bounds may be far wider than the task needs. {_SET_NOISE}"
            )


class FlatRewards:
    """Watches for a run in which nothing has ever paid more or less than anything else."""

    def __init__(self) -> None:
        self._level: float | None = None
        self._n_steps, self._has_differed = 0, False

    def warnings(self, rewards: np.ndarray, episodes: Iterable[Mapping[str, float]]) -> Iterator[str]:
        """After each batch. A steady positive reward is how a solved task looks, and draws none."""
        if self._has_differed:
            return
        self._level = float(rewards[0]) if self._level is None else self._level
        self._has_differed = self._level > 0 or bool((rewards != self._level).any())
        self._has_differed |= len({episode["r"] for episode in episodes}) > 1
        self._n_steps += len(rewards)
        if self._n_steps >= _PATIENCE and not self._has_differed:
            yield (
                f"Every step has paid {self._level:g} for over {_PATIENCE:,} steps, so there is nothing to learn from. "
                "Check the environment's reward. If it is sparse, shape it, or start some episodes nearer the goal."
            )

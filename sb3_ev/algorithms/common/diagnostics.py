"""This module tells why a run may not be learning, by two metrics and by warnings that name the cure."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import takewhile
from traceback import walk_stack

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv
from torch import nn

from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import evaluate_in_chunks, evaluation_mode, release_distribution
from sb3_ev.policies.kinds import Policy, is_maskable
from sb3_ev.policies.spaces import action_units, box_and_log_std
from sb3_ev.rollout.callback_bridge import walk
from sb3_ev.rollout.envs.masks import MASK_METHOD
from sb3_ev.rollout.envs.resets import share_environments
from sb3_ev.support.state import Numbers

#: The metrics take a pass of the policy, so they come once in so many updates, from the first steps of the batch.
EVERY = 10
_MOST_STEPS = 128
_SATURATED = 0.99
#: A starting std outside these shares of half the action range does not fit it.
_LEAST_STD = 1e-3
_MOST_STD = 10.0
#: Equal rewards draw a warning after so many steps.
_PATIENCE = 30_000


class WarnOnce(set[str]):
    """This gives each warning once. A model takes a new one for each call to ``learn``."""

    def __call__(self, messages: Iterable[str]) -> None:
        for message in messages:
            if message not in self:
                self.add(message)
                warnings.warn(message, stacklevel=_depth_in_package() + 1)


def _depth_in_package() -> int:
    """Count the frames between the caller and the user's own code, which a warning is to point at."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe(1))]
    return len(list(takewhile(lambda name: name.startswith("sb3_ev."), modules)))


def metrics(policy: Policy, steps: Episodes) -> dict[str, float]:
    found = {}
    space = policy.action_space
    if isinstance(space, spaces.Box) and not policy.squash_output:
        actions = steps.actions.numpy(force=True).reshape(-1, *space.shape)
        found["train/clipped_share"] = float(((actions < space.low) | (actions > space.high)).mean())
    flags = _saturated_units(policy, steps)
    if flags:
        found["train/saturated_share"] = torch.cat(flags).mean().item()
    return found


def _saturated_units(policy: Policy, steps: Episodes) -> list[torch.Tensor]:
    """For each unit of the actor's MLP, return the share of steps at which a tanh is flat, or if a ReLU is off."""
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


def setup_warnings(env: VecEnv, policy: nn.Module, callback: BaseCallback) -> Iterator[str]:
    """Refuse a set-up that would give wrong results, and warn of one that may not be meant."""
    judges = [part for part in walk(callback) if isinstance(part, EvalCallback)]
    if any(share_environments(judge.eval_env, env) for judge in judges):
        raise ValueError(
            "EvalCallback would play in the training environment, which cuts training episodes short "
            "and biases the gradient. Give it an environment of its own."
        )
    if is_maskable(type(policy)) and not all(judge.eval_env.has_attr(MASK_METHOD) for judge in judges):
        raise ValueError(
            "EvalCallback's environment has no action_masks(), so it would ignore the masks. Wrap it as in training."
        )
    if any(getattr(layer, "track_running_stats", False) for layer in policy.modules()):
        yield (
            "Batch normalization keeps its present statistics here, since the gradient must be that of the "
            "policy that played. Unless they are pretrained, use LayerNorm or VecNormalize instead."
        )
    # Other VecEnvs often leave attribute look-up unimplemented.
    can_ask = isinstance(env.unwrapped, DummyVecEnv | SubprocVecEnv)
    if can_ask and not is_maskable(type(policy)) and env.has_attr(MASK_METHOD):
        yield "The environment has action_masks(), which this policy ignores. Use 'MaskableMlpPolicy' to obey them."


def noise_warnings(policy: Policy) -> Iterator[str]:
    """Warn of a new policy's noise, if neither the user nor the start has fitted it to the actions."""
    noise = box_and_log_std(policy)
    if noise is None:
        return
    space, log_std = noise
    std = log_std.exp().numpy(force=True)
    half = action_units(space)[1]
    for index in np.flatnonzero((std < _LEAST_STD * half) | (std > _MOST_STD * half))[:1]:
        yield (
            f"The policy's noise starts at {std[index]:.3g}, in an action range of {2 * half[index]:.3g}. To search "
            "that range, wrap the environment in gymnasium.wrappers.RescaleAction(env, -1, 1). If the noise is as you "
            "want it, say so with policy_kwargs=dict(log_std_init=...)."
        )


@dataclass
class FlatRewards(Numbers):
    """This watches for a run in which nothing has ever paid more or less than anything else.

    A steady positive reward is how a solved task looks, and does not count as flat.
    """

    is_flat: bool = True
    level: float | None = None
    n_steps: int = 0

    def add(self, rewards: np.ndarray, episodes: Iterable[Mapping[str, float]]) -> None:
        """Take in a batch's rewards, and what a Monitor has reported of recent episodes."""
        if not self.is_flat:
            return
        self.level = float(rewards[0]) if self.level is None else self.level
        self.n_steps += len(rewards)
        totals = {episode["r"] for episode in episodes}
        self.is_flat = bool(self.level <= 0 and (rewards == self.level).all() and len(totals) < 2)

    def warnings(self) -> Iterator[str]:
        if self.is_flat and self.n_steps >= _PATIENCE:
            yield (
                f"Every step has paid {self.level:g} for over {_PATIENCE:,} steps, so there is nothing to learn from. "
                "Check the environment's reward. If it is sparse, shape it, or start some episodes nearer the goal."
            )

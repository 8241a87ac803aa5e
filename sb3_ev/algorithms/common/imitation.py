"""A policy learns a rule's actions, at states that the rule reaches and at those that its own noise reaches.

That is DAgger (Ross, Gordon and Bagnell, 2011).
"""

import math
from collections.abc import Sequence
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecCheckNan, VecEnv, VecMonitor, unwrap_vec_normalize
from torch import Tensor

from sb3_ev.evaluation.actors import Actor, task_env
from sb3_ev.optim import optimizers
from sb3_ev.optim.unit_steps import Scaling, step_in_units
from sb3_ev.policies.episodes import Episodes, as_tensors, by_environment, join_observations, map_observations
from sb3_ev.policies.evaluation import evaluate_actor, evaluate_in_chunks, release_distribution
from sb3_ev.policies.initialization import can_forget_actions
from sb3_ev.policies.kinds import Policy, is_maskable, is_recurrent
from sb3_ev.policies.sampling import make_sampler
from sb3_ev.policies.spaces import action_units, choice_counts
from sb3_ev.rollout.collector import action_clipper
from sb3_ev.rollout.envs.masks import read_masks
from sb3_ev.rollout.envs.resets import allows_early_resets
from sb3_ev.support.checks import check_finite

#: A Gaussian's std becomes this share of the size of the rule's actions.
NOISE = 0.2
#: A discrete policy is left with about this probability for the rule's action.
_RULE_PROBABILITY = 0.7
_SHRINKING = 0.9
_MOST_SHRINKINGS = 40
#: A fit takes Adam's steps on so many rows each, with a rate that falls to zero.
_BATCH_ROWS = 256
_N_EPOCHS = 16
_LEAST_STEPS = 200
_RATE = 1e-2
#: A net for images or sequences is larger, and takes this share of the rate.
_LARGE_NET_SHARE = 0.2


class Lessons:
    """Lessons are steps as the policy sees them, each with the action that the rule takes there."""

    def __init__(self, rule: Any, policy: Policy, env: VecEnv) -> None:
        if not allows_early_resets(env):
            raise ValueError("imitate resets the environment in mid-episode. Give its Monitor allow_early_resets=True.")
        self.actor = Actor("The rule", rule, _without_watchers(env))
        self.policy = policy
        self.env = env

    def play(self, n_steps: int, by_rule: bool) -> Episodes:
        """Play from a reset, with the rule's actions or with the policy's."""
        env = self.env
        task = self.actor.env
        indices = np.arange(env.num_envs)
        sampler = make_sampler(self.policy, env.num_envs)
        clip = action_clipper(self.policy)
        starts = np.ones(env.num_envs, bool)
        rows = []
        # The rule reads the observations from beneath the wrappers that prepare them for the policy.
        own = _Tap(task)
        with patch.object(task, "reset", own.reset), patch.object(task, "step_wait", own.step_wait):
            observations: Any = env.reset()
            for _ in range(math.ceil(n_steps / env.num_envs)):
                observations = map_observations(np.array, observations)
                check_finite("observation", observations)
                masks = read_masks(env, indices.tolist()) if is_maskable(type(self.policy)) else None
                actions = self.actor(own.observations, starts)
                if masks is not None:
                    _refuse_masked(actions, masks, env.action_space)
                rows.append((observations, actions, masks, starts))
                played = actions.copy() if by_rule else clip(sampler.sample(indices, observations, masks))
                observations, _, dones, _ = env.step(played)
                starts = np.array(dones, bool)
                for index in np.flatnonzero(starts):
                    sampler.end_episode(int(index))
        return self._as_episodes(rows)

    def _as_episodes(self, rows: list[tuple]) -> Episodes:
        observations, actions, masks, starts = zip(*rows, strict=True)
        device = self.policy.device
        labels = by_environment(actions)
        if self.policy.squash_output:
            labels = self.policy.scale_action(labels).clip(-0.99, 0.99)
        lengths = np.diff(np.flatnonzero(by_environment(starts)), append=len(labels))
        return Episodes(
            as_tensors(join_observations(by_environment, observations), device),
            torch.as_tensor(labels, dtype=torch.float32, device=device),
            lengths.tolist(),
            None if masks[0] is None else torch.as_tensor(by_environment(masks), device=device),
        )


class _Tap:
    """A tap stands in for two methods of a VecEnv, and keeps the observations that they return."""

    observations: Any

    def __init__(self, env: VecEnv) -> None:
        self._reset = env.reset
        self._step_wait = env.step_wait

    def reset(self) -> Any:
        result = self._reset()
        self.observations = map_observations(np.array, result)
        return result

    def step_wait(self) -> Any:
        result = self._step_wait()
        self.observations = map_observations(np.array, result[0])
        return result


def _without_watchers(env: VecEnv) -> VecEnv:
    """Return the layer from which the task's own observations can be reached, past wrappers that only look on."""
    task = task_env(env)
    if isinstance(task, VecMonitor | VecCheckNan) and unwrap_vec_normalize(task):
        return _without_watchers(task.venv)
    if unwrap_vec_normalize(task):
        raise ValueError(
            f"{type(task).__name__} lies outside VecNormalize, so the rule cannot see the task's own observations. "
            "Put your own VecEnv wrappers inside VecNormalize."
        )
    return env


def _refuse_masked(actions: np.ndarray, masks: np.ndarray, space: spaces.Space) -> None:
    counts = choice_counts(space)
    columns = actions.reshape(len(masks), -1).astype(int) + counts.cumsum() - counts
    is_allowed = np.take_along_axis(masks, columns, 1).all(1)
    if not is_allowed.all():
        raise ValueError(
            f"The rule returned {actions[~is_allowed][0]}, which action_masks() forbids there. "
            "Have it choose among the allowed actions."
        )


def action_sizes(actions: np.ndarray, space: spaces.Box) -> np.ndarray:
    """Return how far each dimension's actions lie from doing nothing. An unused one takes the others' share."""
    half = action_units(space)[1]
    nothing = np.clip(0, space.low, space.high).ravel()
    shares = np.minimum(np.sqrt(np.square(actions - nothing).mean(0)) / half, 1)
    is_used = shares > 0
    return half * np.where(is_used, shares, shares[is_used].mean() if is_used.any() else 1)


def fit(policy: Policy, parameters: Sequence[Tensor], steps: Episodes, scalings: Sequence[Scaling]) -> None:
    """Raise the likelihood of the steps' actions. A Gaussian's std stays as it is."""
    parameters = [each for each in parameters if each is not getattr(policy, "log_std", None)]
    is_large = is_recurrent(type(policy)) or steps.has_images
    optimizer = torch.optim.Adam(parameters, _RATE * (_LARGE_NET_SHARE if is_large else 1))
    optimizers.fuse(optimizer, policy.device)
    n_steps = max(_N_EPOCHS * len(steps.actions) // _BATCH_ROWS, _LEAST_STEPS)
    rate = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, n_steps)
    with torch.enable_grad():
        for _ in range(n_steps):
            log_probs, _ = evaluate_actor(policy, _draw(policy, steps))
            optimizers.descend("policy", -log_probs.mean(), parameters)
            step_in_units(optimizer, scalings)
            rate.step()
    if not isinstance(policy.action_space, spaces.Box) and can_forget_actions(policy):
        _soften(policy, Episodes.join([_draw(policy, steps) for _ in range(4)]))
    release_distribution(policy)


@torch.no_grad()
def _soften(policy: Policy, steps: Episodes) -> None:
    """Shrink the logits. The likeliest action stays, and the noise goes to those that the rule takes nearby."""
    has_choice = torch.ones(len(steps.actions), dtype=torch.bool, device=policy.device)
    if steps.action_masks is not None:
        has_choice = steps.action_masks.sum(1) > len(choice_counts(policy.action_space))
    for _ in range(_MOST_SHRINKINGS if has_choice.any() else 0):
        if evaluate_in_chunks(policy, steps).log_probs[has_choice].exp().mean() <= _RULE_PROBABILITY:
            return
        for parameter in policy.action_net.parameters():
            parameter.mul_(_SHRINKING)


def _draw(policy: Policy, steps: Episodes) -> Episodes:
    """Return random rows, or for an LSTM random whole episodes."""
    device = steps.actions.device
    if not is_recurrent(type(policy)):
        return steps.select(torch.randint(len(steps.actions), (_BATCH_ROWS,)).to(device), [_BATCH_ROWS])
    lengths = np.array(steps.lengths)
    chosen = torch.randperm(len(lengths))[: math.ceil(_BATCH_ROWS / lengths.mean())].sort().values.numpy()
    rows = torch.as_tensor(np.flatnonzero(np.isin(steps.owners(), chosen)), device=device)
    return steps.select(rows, lengths[chosen].tolist())

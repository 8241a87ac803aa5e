"""This module refuses set-ups that would give wrong results, and warns of those that may not be meant."""

from collections.abc import Iterator

from stable_baselines3.common.callbacks import BaseCallback, EvalCallback
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv
from torch import nn

from sb3_ev.policies.kinds import is_maskable
from sb3_ev.rollout.callback_bridge import walk
from sb3_ev.rollout.envs.masks import MASK_METHOD
from sb3_ev.rollout.envs.resets import share_environments


def setup_warnings(env: VecEnv, policy: nn.Module, callback: BaseCallback) -> Iterator[str]:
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

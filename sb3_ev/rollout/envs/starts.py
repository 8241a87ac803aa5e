"""Starting the episodes of a group from one seed."""

import warnings

import numpy as np
import torch
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, unwrap_vec_normalize

from sb3_ev.policies.episodes import entries
from sb3_ev.rollout.envs.resets import allows_early_resets
from sb3_ev.rollout.envs.steppers import Stepper
from sb3_ev.support.generators import keeping_torch_generators


def require_seeded_resets(env: VecEnv) -> None:
    if not isinstance(env.unwrapped, DummyVecEnv | SubprocVecEnv):
        raise ValueError(
            f"group_size needs a seed for each episode, and {type(env.unwrapped).__name__} cannot pass one on. "
            "Use DummyVecEnv or SubprocVecEnv, or set group_size=1."
        )
    if not allows_early_resets(env):
        raise ValueError(
            "group_size resets each episode with a seed, and this Monitor forbids that. "
            "Give it allow_early_resets=True, or set group_size=1."
        )


class SharedStarts:
    """Draws a seed for each group of a batch, and watches that siblings do start alike."""

    def __init__(self, stepper: Stepper, n_episodes: int, group_size: int, device: torch.device) -> None:
        self.stepper, self.group_size, self.device = stepper, group_size, device
        self.seeds = torch.randint(2**31, (n_episodes // group_size,)).tolist()
        self._first_observations: dict[int, list[np.ndarray]] = {}

    def reset(self, episodes: dict[int, int]) -> None:
        """Reset the environments, given the number of the episode that each will play."""
        env = self.stepper.env
        groups = {index: number // self.group_size for index, number in episodes.items()}
        # VecEnv.seed would give each environment another seed.
        env.unwrapped._seeds = [self.seeds[groups[index]] if index in groups else None for index in range(env.num_envs)]
        # An environment that seeds torch would make siblings act alike as well.
        with keeping_torch_generators(self.device):
            self.stepper.reset()
        normalize = unwrap_vec_normalize(env)
        observations = normalize.get_original_obs() if normalize else self.stepper.observations
        for index, group in groups.items():
            seen = [np.array(entry[index]) for entry in entries(observations)]
            if not all(map(np.array_equal, seen, self._first_observations.setdefault(group, seen))):
                warnings.warn(
                    "Episodes that were reset with the same seed began with different observations, so the "
                    "environment or one of its wrappers ignores seeds. group_size then keeps the gradient unbiased, "
                    "but may take no noise out. Draw the start from self.np_random, after super().reset(seed=seed).",
                    stacklevel=1,
                )

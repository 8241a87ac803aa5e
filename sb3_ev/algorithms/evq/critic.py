"""A critic is the Q net of one policy, with what turns replayed rows into its inputs and its targets."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecNormalize
from torch import Tensor

from sb3_ev.algorithms.common.reward_limit import RewardLimit
from sb3_ev.algorithms.evq.actions import ActionReader
from sb3_ev.algorithms.evq.q_net import QNet, Query
from sb3_ev.algorithms.evq.recipe import EVQRecipe
from sb3_ev.algorithms.evq.replay import CONTINUES, REACHED, Rows
from sb3_ev.policies.episodes import Episodes, as_tensors
from sb3_ev.policies.sampling import Sampler
from sb3_ev.policies.statistics import FeatureStatistics, flat_features
from sb3_ev.rollout.storage.returns import discounted_sums

#: The Q net's features have this size, beside actions from -1 to 1. They are cut off at so many stds.
_FEATURE_GAIN = 0.25
_FEATURE_CLIP = 5.0


class Sample(NamedTuple):
    """A sample holds replayed sequences, as far as they can be read without the Q net.

    :ivar states: asks for V at every row
    :ivar steps: asks for Q at the rows ``places``, which are those that hold a step, in a random order
    :ivar rewards: (time, sequences), as ``kinds`` is
    """

    states: Query
    steps: Query
    places: np.ndarray
    rewards: np.ndarray
    kinds: np.ndarray


@dataclass(frozen=True)
class Critic:
    net: QNet
    reader: ActionReader
    statistics: FeatureStatistics
    recipe: EVQRecipe
    sampler: Sampler
    normalizer: VecNormalize | None
    reward_limit: RewardLimit

    def observe(self, rows: Rows) -> None:
        self.statistics.update(self.raw_features(rows))

    def raw_features(self, rows: Rows) -> Tensor:
        policy = self.sampler.policy
        return flat_features(as_tensors(rows.observations, policy.device), policy.observation_space)

    def features(self, rows: Rows) -> Tensor:
        """Return the raw observations, standardized and cut off."""
        features = self.raw_features(rows)
        factors = _FEATURE_GAIN * self.statistics.inverse_units(self.recipe.range_floor)
        limit = _FEATURE_GAIN * _FEATURE_CLIP
        return (features - self.statistics.mean.to(features)).mul_(factors.to(features)).clamp_(-limit, limit)

    def steps(self, rows: Rows) -> Episodes:
        """Return the rows as the policy sees them now."""
        device = self.sampler.policy.device
        observations = self.normalizer.normalize_obs(rows.observations) if self.normalizer else rows.observations
        masks = None if rows.action_masks is None else torch.as_tensor(rows.action_masks, device=device)
        actions = torch.as_tensor(rows.actions, device=device)
        return Episodes(as_tensors(observations, device), actions, [len(actions)], masks)

    def rewards(self, rows: Rows) -> np.ndarray:
        rewards = self.normalizer.normalize_reward(rows.rewards).astype(float) if self.normalizer else rows.rewards
        return self.reward_limit.held(rewards)

    def values(self, query: Query) -> np.ndarray:
        return self.net.in_reward_units(self.net.values(query))

    def state_values(self, features: Tensor, steps: Episodes) -> np.ndarray:
        return self.values(self.reader.encode_policy(features, self.sampler.distribution_parameters(steps)))

    def residuals(self, rows: Rows, gamma: float, decay: float) -> np.ndarray:
        """Return each step's residual, with the control variates of Cheng, Yan and Boots (2019) for the later ones:

        residual_t = sum over u >= t of (gamma lambda)^(u - t) (R_u + gamma V(S_(u+1)) - Q(S_u, A_u))
        """
        features = self.features(rows)
        steps = self.steps(rows)
        continues = rows.kinds == CONTINUES
        is_step = rows.kinds != REACHED
        q_values = self.values(self.reader.encode(features, steps.actions))
        errors = self.rewards(rows) + gamma * continues * np.roll(self.state_values(features, steps), -1) - q_values
        lengths = np.diff(np.flatnonzero(~continues), prepend=-1)
        return discounted_sums(errors * is_step, lengths, gamma * decay)[is_step]

    def sample(self, sequences: Rows) -> Sample:
        features = self.features(sequences)
        steps = self.steps(sequences)
        recipe = self.recipe
        places = np.flatnonzero(sequences.kinds != REACHED)
        places = places[torch.randperm(len(places)).numpy()]
        index = torch.as_tensor(places, device=features.device)
        shape = (recipe.sequence_length + 1, -1)
        return Sample(
            self.reader.encode_policy(features, self.sampler.distribution_parameters(steps), recipe.target_noise),
            self.reader.encode(features.index_select(0, index), steps.actions.index_select(0, index)),
            places,
            self.rewards(sequences).reshape(shape),
            sequences.kinds.reshape(shape),
        )

    def targets(self, sample: Sample, gamma: float) -> np.ndarray:
        """Return the targets of a sample's steps, from the net as it is now."""
        values = self.values(sample.states).reshape(sample.kinds.shape)
        decay = self.recipe.target_lambda
        return lambda_returns(sample.rewards, values, sample.kinds, gamma, decay).take(sample.places)


def lambda_returns(
    rewards: np.ndarray, values: np.ndarray, kinds: np.ndarray, gamma: float, decay: float
) -> np.ndarray:
    """Return Q(lambda) of Peng and Williams (1994), with no importance weights. Arrays are (time, sequences).

        G_t = R_t + gamma ((1 - lambda) V(S_(t+1)) + lambda G_(t+1))

    G is V at a state that was only reached, as the last row must be, and nothing follows a step that ends the task.
    """
    discounts = gamma * (kinds == CONTINUES)
    returns = np.where(kinds == REACHED, values, rewards + (1 - decay) * discounts * np.roll(values, -1, 0))
    links = decay * discounts
    for time in reversed(range(len(returns) - 1)):
        returns[time] += links[time] * returns[time + 1]
    return returns

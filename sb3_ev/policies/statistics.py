"""Running statistics of each number that a policy observes."""

import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import preprocess_obs
from stable_baselines3.common.type_aliases import PyTorchObs
from torch import Tensor

from sb3_ev.policies.episodes import entries

#: A feature whose range is under this share of its size is constant but for rounding.
_CONSTANT = 1e-6


def flat_features(observations: PyTorchObs, space: spaces.Space) -> Tensor:
    """(n, features), with categories one-hot."""
    if isinstance(space, spaces.Discrete) and isinstance(observations, Tensor):  # SB3's way goes through integers.
        rows = torch.zeros(len(observations), int(space.n), device=observations.device)
        return rows.scatter_(1, observations.long().reshape(-1, 1), 1.0)
    n_rows = len(entries(observations)[0])
    parts = [part.reshape(n_rows, -1) for part in entries(preprocess_obs(observations, space, normalize_images=False))]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


class FeatureStatistics:
    """The mean, variance and range of each feature, on the CPU and in double precision."""

    def __init__(self, n_features: int) -> None:
        self.count = torch.zeros((), dtype=torch.float64)
        self.mean, self.variance = torch.zeros(2, n_features, dtype=torch.float64)
        self.low, self.high = self.mean + torch.inf, self.mean - torch.inf

    def update(self, features: Tensor) -> "FeatureStatistics":
        features = features.cpu().double()
        mean = features.mean(0)
        self.count = self.count + len(features)
        rate, shift = len(features) / self.count, mean - self.mean
        variance = (features - mean).square_().mean(0)
        self.mean = self.mean + rate * shift
        self.variance = (1 - rate) * (self.variance + rate * shift.square()) + rate * variance
        self.low, self.high = torch.minimum(self.low, features.amin(0)), torch.maximum(self.high, features.amax(0))
        return self

    def inverse_units(self, range_floor: float) -> Tensor:
        """What standardizes each feature, and zero for one that has never varied. No feature's unit affects another's.

        :param range_floor: a std counts as at least this share of the range, so that a rare bit is not blown up
        """
        width = self.high - self.low
        units = torch.maximum(self.variance.sqrt(), range_floor * width)
        return torch.where(width > _CONSTANT * self.mean.abs(), 1 / units, 0)

    def state_dict(self) -> dict[str, Tensor]:
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Tensor], strict: bool = True) -> None:
        vars(self).update({name: state[name].cpu().clone() for name in vars(self)})

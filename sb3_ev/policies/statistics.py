"""Running statistics of each number that a policy observes."""

import math

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import preprocess_obs
from stable_baselines3.common.type_aliases import PyTorchObs
from torch import Tensor

from sb3_ev.policies.episodes import entries

#: A feature whose range is under this share of its size is constant but for rounding.
_CONSTANT = 1e-6
#: A reading is odd if it lies so many ranges outside the range, which takes in all but this share of its own batch.
_FAR = 10
_ODD_SHARE = 0.05
#: A range rests on one reading if the squared deviations add up to less than so many times its square.
_LONE = 2


def flat_features(observations: PyTorchObs, space: spaces.Space) -> Tensor:
    """(n, features), with categories one-hot."""
    if isinstance(space, spaces.Discrete) and isinstance(observations, Tensor):  # SB3's way goes through integers.
        rows = torch.zeros(len(observations), int(space.n), device=observations.device)
        return rows.scatter_(1, observations.long().reshape(-1, 1), 1.0)
    n_rows = len(entries(observations)[0])
    parts = [part.reshape(n_rows, -1) for part in entries(preprocess_obs(observations, space, normalize_images=False))]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


class FeatureStatistics:
    """These are the mean, variance and range of each feature, on the CPU and in double precision.

    Odd readings, such as a sensor's glitch, are left out. One of them would otherwise be the feature's unit for good.
    """

    def __init__(self, n_features: int) -> None:
        self.count = torch.zeros((), dtype=torch.float64)
        self.mean = torch.zeros(n_features, dtype=torch.float64)
        self.variance = self.mean.clone()
        self.low = self.mean + torch.inf
        self.high = self.mean - torch.inf

    def update(self, features: Tensor) -> "FeatureStatistics":
        # NumPy is quicker on small arrays. These are views, so the statistics change in place.
        mean = self.mean.numpy()
        variance = self.variance.numpy()
        low = self.low.numpy()
        high = self.high.numpy()
        width = high - low
        readings = features.numpy(force=True).T.astype(float, order="C")
        least = readings.min(1)
        most = readings.max(1)
        is_far = np.maximum(most - high, low - least) > _FAR * width
        if is_far.any():
            readings[is_far] = _without_odd_readings(readings[is_far].T, low[is_far], high[is_far]).T
            least = readings.min(1)
            most = readings.max(1)

        n_new = len(features)
        count = self.count.item()
        # The only reading in which a feature had varied turns out to be odd once it varies by far less.
        is_anew = (least < most) & (_FAR * (most - least) < width) & (variance * count < _LONE * width**2)
        rate = np.where(is_anew, 1.0, n_new / (count + n_new))
        own_mean = readings.sum(1) / n_new
        readings -= own_mean[:, None]
        own_variance = np.einsum("ij,ij->i", readings, readings) / n_new
        shift = own_mean - mean
        mean += rate * shift
        variance[:] = (1 - rate) * (variance + rate * shift**2) + rate * own_variance
        low[:] = np.where(is_anew, least, np.minimum(low, least))
        high[:] = np.where(is_anew, most, np.maximum(high, most))
        self.count.fill_(count + n_new)
        return self

    def inverse_units(self, range_floor: float) -> Tensor:
        """What standardizes each feature, and zero for one that has never varied. No feature's unit affects another's.

        :param range_floor: a std counts as at least this share of the range, so that a rare bit is not blown up
        """
        width = self.high - self.low
        units = torch.maximum(self.variance.sqrt(), range_floor * width)
        return torch.where(width > _CONSTANT * self.mean.abs(), 1 / units, 0)

    def state_dict(self) -> dict[str, Tensor]:
        return {name: each.clone() for name, each in vars(self).items()}

    def load_state_dict(self, state: dict[str, Tensor], strict: bool = True) -> None:
        vars(self).update({name: state[name].cpu().clone() for name in vars(self)})


def _without_odd_readings(rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The result has the batch's median in place of each odd reading. ``low`` and ``high`` are the range so far."""
    ordered = np.sort(rows, 0)
    n_cut = min(math.ceil(_ODD_SHARE * len(rows)), (len(rows) - 1) // 2)
    low = np.minimum(low, ordered[n_cut])
    high = np.maximum(high, ordered[-1 - n_cut])
    # A rare bit has no range without its rare readings, so those count.
    is_odd = (np.maximum(rows - high, low - rows) > _FAR * (high - low)) & (low < high)
    return np.where(is_odd, ordered[len(rows) // 2], rows)

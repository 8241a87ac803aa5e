"""This module fits fresh baselines for a frozen policy. They differ in their criterion alone.

    b(S_t, t) = mu_t + sigma * net(S_t)

All start from the same weights, and take the same steps of Adam on the same minibatches. Each keeps the weights that
its own criterion likes best on episodes that were held out.
"""

import math
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, count, islice

import numpy as np
import torch
from stable_baselines3.common.policies import BaseModel
from stable_baselines3.common.torch_layers import create_mlp
from torch import Tensor, nn

from sb3_ev.baseline.criteria import Criterion, Estimate, checked_loss, is_built_in
from sb3_ev.baseline.estimator import estimate_from, step_times
from sb3_ev.gradients.scores import Scores
from sb3_ev.policies.episodes import Episodes, entries
from sb3_ev.policies.evaluation import as_sequences, evaluate
from sb3_ev.policies.kinds import Policy, is_recurrent
from sb3_ev.variance.player import Sample

_LAYERS = [64, 64]
_LEARNING_RATE = 2e-2
#: A minibatch has about so many steps, but no fewer episodes than this, and a fit has at least ``_HELD_OUT`` of them.
_BATCH_STEPS = 1000
_BATCH_EPISODES = 4
#: One minibatch in so many is held out, and looked at so many times.
_HELD_OUT = 5
_N_CHECKS = 20
#: Standardized features are cut off here, since one that hardly varied in the fit may do so later.
_FEATURE_CLIP = 10.0
#: Beyond so many observed numbers, a minibatch's scores are computed anew at each use.
_KEPT_ENTRIES = 2**26
#: The K by D matrix of a minibatch has at most so many entries.
_MOST_ENTRIES = 2**24


@dataclass(frozen=True)
class Steps:
    """These are a few episodes in the form that a fit reads.

    :ivar residuals: G_t - mu_t, in the returns' unit
    """

    episodes: Episodes
    features: Tensor
    residuals: Tensor
    discounts: Tensor


class Baselines:
    """The baselines are the fitted nets and what they share, which is all taken from the episodes of the fit.

    :param step_discount: gamma, or 1 if steps are not weighted
    """

    def __init__(self, policy: Policy, sample: Sample, step_discount: float, center_returns: bool) -> None:
        self.policy = policy
        self.step_discount = step_discount
        self.nets: dict[str, nn.Module] = {}
        #: This is the returns' root mean square. Criteria get their advantages in this unit, as in ``EVPG``.
        self.unit = _size(sample.returns) or 1.0
        self._means = np.bincount(sample.times, sample.returns) / np.bincount(sample.times)
        self._center_returns = center_returns
        self._sigma = _size(self.centred(sample) if center_returns else sample.returns) / self.unit
        features = _features(policy, sample.episodes)
        self._feature_mean = features.mean(0)
        std = features.std(0)
        self._feature_scale = torch.where(features.amax(0) > features.amin(0), 1 / std, 0)
        self._sample = sample

    def centred(self, sample: Sample) -> np.ndarray:
        """Return G_t - mu_t. A step that no episode of the fit reached takes the last mean."""
        return sample.returns - self._means.take(sample.times, mode="clip")

    def read(self, sample: Sample) -> Steps:
        features = (_features(self.policy, sample.episodes) - self._feature_mean) * self._feature_scale
        residuals = self.centred(sample) if self._center_returns else sample.returns
        numbers = torch.as_tensor(np.stack([residuals / self.unit, self.step_discount**sample.times])).to(features)
        return Steps(sample.episodes, features.clamp(-_FEATURE_CLIP, _FEATURE_CLIP), *numbers)

    def advantages(self, net: nn.Module, steps: Steps) -> Tensor:
        """Return G_t - b(S_t, t), in the returns' unit."""
        return steps.residuals - self._sigma * net(steps.features).flatten()

    def batch_size(self, sample: Sample) -> int:
        n_episodes = len(sample.episodes.lengths)
        n_parameters = sum(p.numel() for p in self.policy.parameters())
        wanted = min(math.ceil(_BATCH_STEPS * n_episodes / len(sample.times)), _MOST_ENTRIES // n_parameters)
        return max(_BATCH_EPISODES, min(wanted, n_episodes // _HELD_OUT))

    def fit(self, criteria: Mapping[str, Criterion], n_steps: int, on_step: Callable[[], object]) -> None:
        batches = [self.read(batch) for batch in self._sample.batches(self.batch_size(self._sample))]
        batches = [batch for batch in batches if len(batch.episodes.lengths) > 1]  # One episode has no variance.
        any_basis = all(is_built_in(each) or isinstance(each, WeightedLeastSquares) for each in criteria.values())
        n_observed = sum(entry.numel() for entry in entries(self._sample.episodes.observations))

        @lru_cache(maxsize=None if n_observed <= _KEPT_ENTRIES else 0)
        def scores(index: int) -> Scores:
            return Scores(self.policy, batches[index].episodes, any_basis)

        held_out = range(0, len(batches), _HELD_OUT)
        fitted = [index for index in range(len(batches)) if index not in held_out]
        start = nn.Sequential(*create_mlp(len(self._feature_mean), 1, _LAYERS, nn.Tanh)).to(self._feature_mean)
        for parameter in start[-1].parameters():
            nn.init.zeros_(parameter)
        fits = [_Fit(name, criterion, deepcopy(start), self) for name, criterion in criteria.items()]

        def check() -> None:
            losses = np.zeros(len(fits))
            for index in held_out:
                own = scores(index)
                losses += [fit.loss(own, batches[index]).item() for fit in fits]
            for fit, loss in zip(fits, losses / len(held_out), strict=True):
                fit.keep_if_best(loss)

        check()
        passes = chain.from_iterable(np.random.permutation(fitted).tolist() for _ in count())
        for step, index in enumerate(islice(passes, n_steps)):
            own = scores(index)
            for fit in fits:
                fit.step(own, batches[index], _LEARNING_RATE * (1 - step / n_steps))
            if (n_steps - 1 - step) % math.ceil(n_steps / _N_CHECKS) == 0:
                check()
            on_step()
        self.nets |= {fit.name: fit.best for fit in fits}


class _Fit:
    def __init__(self, name: str, criterion: Criterion, net: nn.Module, baselines: Baselines) -> None:
        self.name = name
        self._criterion = criterion
        self._net = net
        self._baselines = baselines
        self._optimizer = torch.optim.Adam(net.parameters())
        self.best = net
        self._best_loss = math.inf
        self._first_size = 0.0

    def loss(self, scores: Scores, steps: Steps) -> Tensor:
        estimate = estimate_from(scores, self._baselines.advantages(self._net, steps), steps.discounts)
        loss = checked_loss(self._criterion, estimate)
        if not loss.isfinite():
            raise ValueError(f"The criterion {self.name!r} gave {loss.item()}. Guard its divisions, roots and logs.")
        return loss

    def step(self, scores: Scores, steps: Steps, learning_rate: float) -> None:
        loss = self.loss(scores, steps)
        # At a size of about one, Adam's epsilon treats all criteria alike.
        self._first_size = self._first_size or abs(loss.item())
        self._optimizer.param_groups[0]["lr"] = learning_rate
        self._optimizer.zero_grad()
        (loss / (self._first_size or 1.0)).backward(inputs=list(self._net.parameters()))
        self._optimizer.step()

    def keep_if_best(self, loss: float) -> None:
        self._first_size = self._first_size or abs(loss)
        if loss < self._best_loss:
            self.best = deepcopy(self._net)
            self._best_loss = loss


@dataclass(frozen=True)
class WeightedLeastSquares:
    """This criterion weights least squares by gamma^(2t), the part of the leverage that needs no gradient."""

    gamma: float

    def __call__(self, estimate: Estimate) -> Tensor:
        weights = torch.as_tensor(self.gamma ** (2 * step_times(estimate.lengths))).to(estimate.advantages)
        return weights @ estimate.advantages.square() / len(estimate.lengths)


def _size(numbers: np.ndarray) -> float:
    return float(np.linalg.norm(numbers) / len(numbers) ** 0.5)


@torch.no_grad()
def _features(policy: Policy, episodes: Episodes) -> Tensor:
    """Return what the actor's features extractor makes of each step, and beside it what an LSTM remembers."""
    parts = []
    for chunk in episodes.chunks(policy):
        features = BaseModel.extract_features(policy, chunk.observations, policy.pi_features_extractor).flatten(1)
        parts.append(torch.cat([features, _latent(policy, chunk)], 1) if is_recurrent(type(policy)) else features)
    return torch.cat(parts)


def _latent(policy: Policy, episodes: Episodes) -> Tensor:
    """Return the input of the actor's last layer."""
    seen: list[Tensor] = []
    with policy.action_net.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
        evaluate(policy, episodes)
    real = as_sequences(policy, episodes)[1]
    return seen[0] if real is None else seen[0][real]

"""The gradient's variance under each fitted baseline and each control, on fresh episodes."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch

from sb3_ev.baseline.criteria import independent_rows
from sb3_ev.baseline.group_baseline import GroupBaseline
from sb3_ev.gradients.scores import Scores
from sb3_ev.rollout.collector import EpisodeListener
from sb3_ev.variance.fitting import Baselines
from sb3_ev.variance.player import Player, Sample
from sb3_ev.variance.statistics import Ratio, RunningVariance, ratio_of_means

#: The controls' rows.
NONE, CENTRING, LEAST_SQUARES, WEIGHTED, SHARED_STARTS = "none", "centring", "a2c", "a2c-weighted", "shared-starts"
CONTROLS = (NONE, CENTRING, LEAST_SQUARES, WEIGHTED, SHARED_STARTS)
GROUP_SIZE = 4
#: The siblings' weight is regressed on one further group for so many that are judged.
_JUDGED_PER_FITTED = 5


@dataclass(frozen=True)
class Variances:
    """For each row, from the simplest baseline on, the terms whose mean is its variance."""

    terms: dict[str, np.ndarray]

    def of(self, name: str) -> float:
        return float(self.terms[name].mean())

    def ratio(self, name: str, other: str, level: float = 0.95) -> Ratio:
        """Shared starts need episodes of their own. All other rows are paired."""
        paired = (name == SHARED_STARTS) == (other == SHARED_STARTS)
        return ratio_of_means(self.terms[name], self.terms[other], paired, level)


@torch.no_grad()
def judge(baselines: Baselines, sample: Sample) -> dict[str, np.ndarray]:
    running: dict[str, RunningVariance] = defaultdict(RunningVariance)
    for batch in sample.batches(baselines.batch_size(sample)):
        steps, scores = baselines.read(batch), Scores(baselines.policy, batch.episodes)
        plain = torch.as_tensor(np.stack([batch.returns, baselines.centred(batch)]) / baselines.unit)
        rows = dict(zip((NONE, CENTRING), plain.to(steps.residuals), strict=True))
        rows |= {name: baselines.advantages(net, steps) for name, net in baselines.nets.items()}
        for name, advantages in rows.items():
            running[name].add(scores.parameters, scores.gradients(steps.discounts * advantages), baselines.unit)
    return {name: variance.terms for name, variance in running.items()}


def shared_start_episodes(n_episodes: int) -> tuple[int, int]:
    """How many to play for the siblings' weight, and how many to judge."""
    n_groups = n_episodes // GROUP_SIZE
    return GROUP_SIZE * max(2, n_groups // _JUDGED_PER_FITTED), GROUP_SIZE * n_groups


@torch.no_grad()
def judge_shared_starts(
    baselines: Baselines, player: Player, n_episodes: int, on_episode: EpisodeListener
) -> np.ndarray | None:
    """Least squares with the group baseline on top, per episode played. None if the environment takes no seeds."""
    if not player.starts.takes_seeds:
        return None
    n_fitted, n_judged = shared_start_episodes(n_episodes)
    first = player.sample(n_fitted, GROUP_SIZE, on_episode)
    if not player.starts.repeat:
        return None
    sample = player.sample(n_judged, GROUP_SIZE, on_episode)
    net, siblings, running = baselines.nets[LEAST_SQUARES], GroupBaseline(), RunningVariance()
    siblings.update(baselines.advantages(net, baselines.read(first)), first.times, _groups(first), memory=1)
    for batch in sample.batches(GROUP_SIZE * (baselines.batch_size(sample) // GROUP_SIZE)):
        steps, scores = baselines.read(batch), Scores(baselines.policy, batch.episodes)
        advantages = siblings.subtraction(batch.times, _groups(batch))(baselines.advantages(net, steps))
        rows = independent_rows(scores.gradients(steps.discounts * advantages), GROUP_SIZE)
        running.add(scores.parameters, rows, baselines.unit)
    return running.terms


def _groups(sample: Sample) -> np.ndarray:
    return sample.episodes.owners() // GROUP_SIZE

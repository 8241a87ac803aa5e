"""What joins the advantages while the rewards show no way forward."""

from collections.abc import Sequence

import numpy as np
import torch

from sb3_ev.baseline.advantages import standardized
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.kinds import Policy
from sb3_ev.policies.statistics import flat_features
from sb3_ev.rollout.storage.returns import discounted_sums
from sb3_ev.rollout.storage.segments import Segments

#: The states that stand for all recent ones, which bounds the cost, and how many of them are a state's nearest.
_N_KNOWN, _N_NEAREST = 256, 16


def shows_success(batch: Segments) -> bool:
    """Whether anything paid, or paid more than most steps, or ended a task in which each step costs."""
    level = np.median(batch.rewards)
    return bool(level > 0 or batch.rewards.max() > level or (level < 0 and not batch.bootstraps.all()))


def with_novelty(
    weights: np.ndarray, policy: Policy, batches: Sequence[Segments], decay: float, clip: float
) -> np.ndarray:
    """The first batch's standardized advantages, with as much novelty beside them."""
    novelty = standardized(novelty_advantages(policy, batches, decay), clip)
    # With equal rewards the advantages are only the value net's noise.
    return standardized(novelty + weights * (np.ptp(batches[0].rewards) > 0), clip)


def novelty_advantages(policy: Policy, batches: Sequence[Segments], decay: float) -> np.ndarray:
    """For the first batch's steps: how far the states that follow lie from their nearest ones in all the batches.

    That distance estimates how rare a state is, as in Liu and Abbeel (2021). Each feature counts in its own std.
    """
    known = _features(policy, Segments.join(batches).sample(_N_KNOWN, longest=1).steps())
    newest, mean = batches[0], known.mean(0)
    varies, first = (known != known[0]).any(0), known[0]
    scales = torch.where(varies, 1 / known.std(0, correction=0), 0)
    known = (known - mean) * scales
    parts = []
    for chunk in newest.rows.chunks(policy):
        features = _features(policy, chunk)
        # A feature that has only now varied has no unit yet, and counts as one that a single known state has.
        unseen = ((features != first) & ~varies).any(1) * len(known) ** 0.5
        nearest = torch.cdist((features - mean) * scales, known).topk(min(_N_NEAREST, len(known)), largest=False).values
        parts.append(nearest.mean(1) + unseen)
    # A step that ended the task reached no state that was seen, so it stands for itself.
    distances = torch.cat(parts).cpu().double().numpy()[newest.step_rows + newest.continues]
    return discounted_sums(distances - distances.mean(), newest.lengths, decay)


def _features(policy: Policy, steps: Episodes) -> torch.Tensor:
    return flat_features(steps.observations, policy.observation_space)

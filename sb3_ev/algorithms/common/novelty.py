"""Novelty joins the advantages while the rewards show no way forward."""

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
_N_KNOWN = 256
_N_NEAREST = 16
#: Unasked, novelty ends at this share of the plan, so that a task whose best reward is a steady cost is still solved.
_LATEST_SEARCH = 0.7


def steps_since_success(before: float | None, batch: Segments, n_envs: int) -> float | None:
    """A success is a reward above most others, a positive one on most steps, or an end where each step costs."""
    level = np.median(batch.rewards)
    if level > 0 or batch.rewards.max() > level or (level < 0 and not batch.bootstraps.all()):
        return 0.0
    return None if before is None else before + len(batch.rewards) / n_envs


def is_stuck(rewards: np.ndarray, has_always_been_flat: bool, share_done: float) -> bool:
    """Say whether a batch shows no way forward. A steady zero that follows penalties is how a solved task looks."""
    is_flat = not np.ptp(rewards) and (rewards[0] < 0 or has_always_been_flat)
    return bool(is_flat and share_done < _LATEST_SEARCH)


def with_novelty(
    weights: np.ndarray, policy: Policy, batch: Segments, recent: Segments | None, decay: float
) -> np.ndarray:
    """Return a batch's standardized advantages, with as much novelty beside them."""
    novelty = standardized(novelty_advantages(policy, [batch, recent] if recent else [batch], decay))
    # With equal rewards the advantages are only the value net's noise.
    return standardized(novelty + weights * (np.ptp(batch.rewards) > 0))


def novelty_advantages(policy: Policy, batches: Sequence[Segments], decay: float) -> np.ndarray:
    """For the first batch's steps, return how far the states that follow lie from their nearest ones in any batch.

    That distance estimates how rare a state is, as in Liu and Abbeel (2021). Each feature counts in its own std.
    """
    known = _features(policy, Segments.join(batches).sample(_N_KNOWN, longest=1).steps())
    newest = batches[0]
    mean = known.mean(0)
    first = known[0]
    varies = (known != first).any(0)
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

"""What the settings that are None stand for: the batch's size, the step's size and the entropy bonus.

They follow the steps that a model has learned from in its life, so that many short calls to ``learn`` act as one.
"""

import math
from dataclasses import dataclass

import numpy as np
from gymnasium import spaces

from sb3_ev.rollout.envs.masks import choice_counts

#: The scale of a model's age: batches grow, and steps and the bonus shrink, with powers of 1 + steps / this.
_AGE_STEPS = 20_000
_FIRST_BATCH, _BATCH_GROWTH, _LARGEST_BATCH = 360, 0.25, 2048
#: With many environments, each still plays this long, since advantages need some steps to look ahead.
_LEAST_STEPS_EACH = 8
_FIRST_KL, _KL_DECAY, _DISCRETE_KL = 0.055, 0.25, 0.35
#: What is left of the step's size at the end of a long call to ``learn``.
_LAST_SHARE = 0.1
_SPREAD_MEMORY, _LEAST_SURPRISE, _MOST_SURPRISE = 0.9, 0.1, 2.0
_GAUSSIAN_BONUS, _DISCRETE_BONUS, _BONUS_DECAY = 0.035, 0.025, 0.3
_BARRIER = 0.02
_ENTROPY_FLOOR_STEPS, _MOST_BOOST = 8000, 30

#: Small batches start an optimizer quickly, and larger ones keep it from losing what it has learned.
_EPISODIC_BATCH, _EPISODIC_GROWTH, _LARGEST_EPISODIC_BATCH = 150, 0.8, 1000
#: Whole returns are noisier than GAE: for a natural step, so many of their steps are worth one of EVAC's.
NATURAL_BATCH = 1.8
#: A KL-sized step follows the baseline's noise at full length, so its baseline learns at this share of the rate.
NATURAL_BASELINE_RATE = 1 / 3
_SLOWEST_FALL = 0.98
#: The K by D matrix of an automatic batch has at most this many entries.
_MOST_ENTRIES = 2**24


@dataclass(frozen=True)
class Progress:
    """:ivar done: the share of the present call to ``learn`` that is over"""

    lifetime_steps: int
    call_steps: int
    done: float

    @property
    def age(self) -> float:
        return 1 + self.lifetime_steps / _AGE_STEPS

    @property
    def calm(self) -> float:
        """Falls from 1 through a call, and the further the more of the model's life that call is."""
        return 1 - (1 - _LAST_SHARE) * self.done * min(1, self.call_steps / max(self.lifetime_steps, 1))


def _batch_steps(lifetime_steps: int) -> int:
    return min(int(_FIRST_BATCH * (1 + lifetime_steps / _AGE_STEPS) ** _BATCH_GROWTH), _LARGEST_BATCH)


def steps_per_environment(lifetime_steps: int, n_envs: int) -> int:
    return max(round(_batch_steps(lifetime_steps) / n_envs), _LEAST_STEPS_EACH)


def kl_budget(progress: Progress, n_steps: float, space: spaces.Space) -> float:
    """A larger batch earns a longer step, and so does an action with more parts."""
    parts = math.prod(space.shape or ()) ** 0.5 * (1 if isinstance(space, spaces.Box) else _DISCRETE_KL)
    return _FIRST_KL * parts * min(n_steps / 512, 8) ** 0.5 * progress.age**-_KL_DECAY * progress.calm


def surprise(spread: float, usual: float | None) -> tuple[float, float | None]:
    """What a batch's step is multiplied by, given its advantages' spread, and the usual spread from now on.

    Standardized, the noise of a batch in which nothing happened would count as much as a rare failure.
    """
    if spread == 0:
        return 1.0, usual
    usual = spread if usual is None else _SPREAD_MEMORY * usual + (1 - _SPREAD_MEMORY) * spread
    return min(max(spread / usual, _LEAST_SURPRISE), _MOST_SURPRISE), usual


def entropy_bonus(progress: Progress, space: spaces.Space, entropy: float) -> float:
    """For advantages of size one. It rises if a policy grows sure of its discrete actions too early."""
    fading = progress.age**-_BONUS_DECAY * progress.calm**0.7
    if isinstance(space, spaces.Box):
        return _GAUSSIAN_BONUS / math.prod(space.shape) * fading
    floor = (
        0.8 * np.log(choice_counts(space)).sum() * progress.calm / (1 + progress.lifetime_steps / _ENTROPY_FLOOR_STEPS)
    )
    return _DISCRETE_BONUS * fading * float(np.clip((floor / max(entropy, 1e-9)) ** 2, 1, _MOST_BOOST))


def barrier(progress: Progress) -> float:
    return _BARRIER * progress.age**-_BONUS_DECAY * progress.calm


def episodic_batch_steps(lifetime_steps: int, is_natural: bool) -> float:
    if is_natural:
        return NATURAL_BATCH * _batch_steps(lifetime_steps)
    return min(_EPISODIC_BATCH * (1 + lifetime_steps / _AGE_STEPS) ** _EPISODIC_GROWTH, _LARGEST_EPISODIC_BATCH)


def episode_count(
    mean_length: float | None, n_steps: float, n_parameters: int, group_size: int, multiple_of: int
) -> int:
    """K for about ``n_steps`` steps. It is fixed before the batch is played, so it cannot bias it."""
    wanted = 0.0 if mean_length is None else min(n_steps / mean_length, _MOST_ENTRIES / n_parameters)
    unit = math.lcm(group_size, multiple_of)
    return unit * max(round(wanted / unit), math.ceil(2 * group_size / unit))


def mean_length(earlier: float | None, latest: float, is_natural: bool) -> float:
    """An optimizer's step is no longer for a larger K, so in a lapse more episodes would only slow the recovery."""
    if earlier is None:
        return latest
    return max((earlier + latest) / 2, 0 if is_natural else _SLOWEST_FALL * earlier)

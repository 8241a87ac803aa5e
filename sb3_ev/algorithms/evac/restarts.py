"""Trying again when the policy has settled on a poor habit, without losing what it had.

No small step leads out of such a habit, and more noise hardly does. A policy that forgets its last layer learns anew,
and mostly learns something else.
"""

from bisect import bisect_left
from copy import deepcopy
from typing import TYPE_CHECKING

import numpy as np

from sb3_ev.algorithms.evac.recipe import EVACRecipe
from sb3_ev.policies import initialization
from sb3_ev.rollout.envs.steppers import Info

if TYPE_CHECKING:
    from sb3_ev.algorithms.evac.evac import EVAC


class _Attempt:
    """The episodes that have ended since the policy's latest start, as running totals after each batch."""

    def __init__(self, recipe: EVACRecipe, step: int) -> None:
        self._recipe = recipe
        self._steps, self._totals = [step], [np.zeros(2)]
        self._running = np.zeros(2)
        self._first_reward: float | None = None

    def add_episode(self, reward: float) -> None:
        self._running += 1, reward

    def end_batch(self, step: int) -> None:
        self._steps.append(step)
        self._totals.append(self._running.copy())
        if self._first_reward is None and self._running[0]:
            self._first_reward = self._running[1] / self._running[0]

    @property
    def n_steps(self) -> int:
        return self._steps[-1] - self._steps[0]

    def quarter(self, number: int) -> float | None:
        """The mean reward over its first to fourth quarter, or None if too few episodes ended there."""
        first, last = (bisect_left(self._steps, self._steps[0] + self.n_steps * n // 4) for n in (number - 1, number))
        count, total = self._totals[last] - self._totals[first]
        return total / count if count >= self._recipe.attempt_episodes else None

    def is_flat(self) -> bool:
        earlier, latest = self.quarter(2), self.quarter(4)
        if earlier is None or latest is None or self._first_reward is None:
            return False
        gain = abs(latest - self._first_reward)
        return latest - earlier <= self._recipe.stalled_gain_share * gain


class _Snapshot:
    """A model's weights, with the statistics of ``VecNormalize`` that they were fitted to."""

    def __init__(self, model: "EVAC", reward: float) -> None:
        self.reward, self.policy, self.normalizer = reward, model._network, model.get_vec_normalize_env()
        self.weights = deepcopy(self.policy.state_dict())
        held = {} if self.normalizer is None else vars(self.normalizer)
        self.statistics = {name: deepcopy(held[name]) for name in ("obs_rms", "ret_rms") if name in held}

    def restore(self) -> None:
        self.policy.load_state_dict(self.weights)
        for name, statistics in self.statistics.items():
            setattr(self.normalizer, name, statistics)


class Restarts:
    """The attempts of one call to ``learn`` in one set of environments."""

    def __init__(self, recipe: EVACRecipe, step: int, last_step: float) -> None:
        self._recipe, self.count = recipe, 0
        self._halfway = (step + last_step) / 2
        self._attempt = _Attempt(recipe, step)
        #: The best of the earlier attempts, for as long as the present one has not passed it.
        self._best: _Snapshot | None = None
        self._is_settled = False

    def add_episode(self, info: Info) -> None:
        if (episode := info.get("episode")) is not None:  # Monitor's, so in the task's own rewards.
            self._attempt.add_episode(episode["r"])

    def review(self, model: "EVAC") -> str | None:
        """After an update, start the policy again or go back to the best attempt, if it is time. Says what it did."""
        self._attempt.end_batch(model.num_timesteps)
        is_young = self._attempt.n_steps < self._recipe.attempt_steps
        if self._is_settled or is_young or (latest := self._attempt.quarter(4)) is None:
            return None
        if self._is_ahead():
            self._best = None
        has_time = model.num_timesteps < self._halfway
        has_stalled = self._attempt.is_flat() and (self._best is not None or model.restarts)
        if (
            has_stalled
            and has_time
            and self.count < self._recipe.most_restarts
            and initialization.can_forget_actions(model._network)
        ):
            self._best = self._best or _Snapshot(model, latest)
            initialization.forget_actions(model._network, self._recipe, model.policy_kwargs.get("log_std_init"))
            self._attempt = _Attempt(self._recipe, model.num_timesteps)
            self.count += 1
            return f"The reward is flat at {latest:.4g}, so the policy starts again. The best so far is kept."
        return self.settle() if has_stalled or not has_time else None

    def settle(self) -> str | None:
        """Go on with the best attempt, and try no more. Says so if that is an earlier one."""
        best = None if self._is_ahead() else self._best
        self._best, self._is_settled = None, True
        if best is None:
            return None
        best.restore()
        return f"The policy goes back to its best attempt, with a reward of {best.reward:.4g}."

    def _is_ahead(self) -> bool:
        latest = self._attempt.quarter(4)
        return self._best is None or (latest is not None and latest > self._best.reward)

"""A policy that has settled on a poor habit tries again, without losing what it had.

No small step leads out of such a habit, and more noise hardly does. A policy that forgets its last layer learns anew,
and mostly learns something else.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from copy import deepcopy

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_ev.policies.initialization import can_forget_actions
from sb3_ev.policies.kinds import Policy
from sb3_ev.rollout.envs.steppers import Info
from sb3_ev.rollout.envs.wrapping import has_monitor

#: A quarter of an attempt is judged if so many episodes ended in it.
_LEAST_EPISODES = 5
#: An attempt has stalled if at most this share of its gain came after its second quarter.
_STALLED_SHARE = 0.15
_MOST_RESTARTS = 3


def restart_warnings(policy: Policy, env: VecEnv | None) -> Iterator[str]:
    if not can_forget_actions(policy):
        yield "restarts=True has no effect: it needs a policy whose action_net is a trained nn.Linear."
    if env is not None and not has_monitor(env):
        yield "restarts=True has no effect without the episodes' rewards. Add a Monitor or VecMonitor."


class _Attempt:
    """An attempt holds the episodes since the policy's latest start, as running totals after each batch."""

    def __init__(self, step: int) -> None:
        self._steps = [step]
        self._totals = [np.zeros(2)]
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
        """Return the mean reward over its first to fourth quarter, or None if too few episodes ended there."""
        first, last = (bisect_left(self._steps, self._steps[0] + self.n_steps * n // 4) for n in (number - 1, number))
        count, total = self._totals[last] - self._totals[first]
        return total / count if count >= _LEAST_EPISODES else None

    def is_flat(self) -> bool:
        earlier = self.quarter(2)
        latest = self.quarter(4)
        if earlier is None or latest is None or self._first_reward is None:
            return False
        gain = abs(latest - self._first_reward)
        return latest - earlier <= _STALLED_SHARE * gain


class _Snapshot:
    """A snapshot holds a policy's weights, with the statistics of ``VecNormalize`` that they were fitted to."""

    def __init__(self, policy: Policy, normalizer: VecNormalize | None, reward: float) -> None:
        self.policy = policy
        self.normalizer = normalizer
        self.reward = reward
        self.weights = deepcopy(self.policy.state_dict())
        held = {} if self.normalizer is None else vars(self.normalizer)
        self.statistics = {name: deepcopy(held[name]) for name in ("obs_rms", "ret_rms") if name in held}

    def restore(self) -> None:
        self.policy.load_state_dict(self.weights)
        for name, statistics in self.statistics.items():
            setattr(self.normalizer, name, statistics)


class Restarts:
    """These are the attempts of one call to ``learn`` in one set of environments."""

    def __init__(self, attempt_steps: int, step: int, last_step: float, forget: Callable[[], None]) -> None:
        self.count = 0
        self._attempt_steps = attempt_steps
        self._forget = forget
        self._halfway = (step + last_step) / 2
        self._attempt = _Attempt(step)
        #: The best of the earlier attempts, for as long as the present one has not passed it.
        self._best: _Snapshot | None = None
        self._is_settled = False

    def add_episode(self, info: Info) -> None:
        if "episode" in info:  # It is a Monitor's, and so in the task's own rewards.
            self._attempt.add_episode(info["episode"]["r"])

    def review(self, step: int, policy: Policy, normalizer: VecNormalize | None, may_restart: bool) -> str | None:
        """Start the policy again or go back to the best attempt, if it is time. Say what was done."""
        self._attempt.end_batch(step)
        latest = self._attempt.quarter(4) if self._attempt.n_steps >= self._attempt_steps else None
        if self._is_settled or latest is None:
            return None
        if self._is_ahead():
            self._best = None
        has_time = step < self._halfway
        has_stalled = self._attempt.is_flat() and (self._best is not None or may_restart)
        if has_stalled and has_time and self.count < _MOST_RESTARTS and can_forget_actions(policy):
            self._best = self._best or _Snapshot(policy, normalizer, latest)
            self._forget()
            self._attempt = _Attempt(step)
            self.count += 1
            return f"The reward is flat at {latest:.4g}, so the policy starts again. The best so far is kept."
        return self.settle() if has_stalled or not has_time else None

    def settle(self) -> str | None:
        """Go on with the best attempt, and try no more. Say so if that is an earlier one."""
        best = None if self._is_ahead() else self._best
        self._best = None
        self._is_settled = True
        if best is None:
            return None
        best.restore()
        return f"The policy goes back to its best attempt, with a reward of {best.reward:.4g}."

    def _is_ahead(self) -> bool:
        latest = self._attempt.quarter(4)
        return self._best is None or (latest is not None and latest > self._best.reward)

"""Values and advantages in SB3's buffer, where callbacks read and change them as they do in PPO."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.buffers import RolloutBuffer

from sb3_ev.baseline.advantages import gae, next_values, rewards_behind
from sb3_ev.policies.evaluation import evaluate_in_chunks, release_distribution
from sb3_ev.rollout.step_collector import Rollout, by_environment, by_time
from sb3_ev.rollout.storage.returns import discounted_sums
from sb3_ev.rollout.storage.segments import Segments
from sb3_ev.support.checks import check_finite


class Lesson(NamedTuple):
    """A batch as the callbacks left it."""

    segments: Segments
    advantages: np.ndarray
    values: np.ndarray
    was_edited: bool


class Assessment:
    """Completes a buffer that a ``StepCollector`` has filled."""

    def __init__(self, policy: Any, buffer: RolloutBuffer, rollout: Rollout) -> None:
        self.buffer, self.rollout, self.device = buffer, rollout, policy.device
        segments = rollout.segments(buffer, self.device)
        values, log_probs, entropies = (
            part.cpu().double().numpy() for part in evaluate_in_chunks(policy, segments.rows)
        )
        release_distribution(policy)
        self.entropy = float(entropies[segments.step_rows].mean())
        advantages = gae(segments, values, buffer.gamma, buffer.gae_lambda)
        # PPO adds the value of the state that a time limit hides to the reward before it.
        dones = np.append(buffer.episode_starts[1:], rollout.last_dones[None], 0).T.ravel()
        shown = {
            "rewards": segments.rewards + buffer.gamma * dones * next_values(segments, values),
            "values": values[segments.step_rows],
            "log_probs": log_probs[segments.step_rows],
            "advantages": advantages,
            "returns": advantages + values[segments.step_rows],
        }
        self._shown = {name: numbers.astype(np.float32) for name, numbers in shown.items()}
        for name, numbers in shown.items():
            setattr(buffer, name, by_time(buffer, numbers))
        #: What PPO's callbacks find as ``values`` at a rollout's end, where the episode goes on.
        self.last_values = by_time(buffer, next_values(segments, values))[-1]
        buffer.pos, buffer.full = buffer.buffer_size, True

    def lesson(self) -> Lesson:
        """The policy learns from ``advantages`` and the value net from ``returns``. Both follow ``rewards``."""
        buffer, segments = self.buffer, self.rollout.segments(self.buffer, self.device)
        now = {name: by_environment(buffer, np.asarray(getattr(buffer, name))).ravel() for name in self._shown}
        changes = {name: now[name].astype(float) - self._shown[name] for name in ("rewards", "advantages", "returns")}
        check_finite("reward", np.stack(list(changes.values())))
        advantages, decay = now["advantages"].astype(float), buffer.gamma * buffer.gae_lambda
        bonus = changes["rewards"]
        if changes["returns"].any():
            bonus = rewards_behind(changes["returns"], segments, decay)
        elif bonus.any() and not changes["advantages"].any():
            advantages += discounted_sums(bonus, segments.lengths, decay)
        was_edited = any(change.any() for change in changes.values())
        return Lesson(replace(segments, rewards=segments.rewards + bonus), advantages, now["values"], was_edited)

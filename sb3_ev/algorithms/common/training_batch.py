"""Values and advantages go into SB3's buffer, where callbacks read and change them as they do in PPO."""

from dataclasses import replace

import numpy as np

from sb3_ev.baseline.advantages import gae, next_values
from sb3_ev.policies.evaluation import evaluate_in_chunks, release_distribution
from sb3_ev.policies.kinds import Policy
from sb3_ev.rollout.storage.returns import follow_edits, terms_behind
from sb3_ev.rollout.storage.rollout import Rollout
from sb3_ev.support.checks import check_finite


class TrainingBatch:
    """A training batch is a rollout's segments with their values and advantages, which it also writes into the buffer.

    :param with_gae: False leaves the advantages at zero
    :ivar last_values: what PPO's callbacks find as ``values`` at a rollout's end, where the episode goes on
    """

    def __init__(self, policy: Policy, rollout: Rollout, gamma: float, gae_lambda: float, with_gae: bool) -> None:
        segments = rollout.segments(policy.device)
        self.rollout = rollout
        self.segments = segments
        self._device = policy.device
        self._decay = gamma * gae_lambda
        evaluation = evaluate_in_chunks(policy, segments.rows)
        release_distribution(policy)
        values, log_probs, entropies = (part.cpu().double().numpy() for part in evaluation)
        self.entropy = float(entropies[segments.step_rows].mean())
        self.values = values[segments.step_rows]
        self.advantages = gae(segments, values, gamma, gae_lambda) if with_gae else np.zeros(len(self.values))
        self.last_values = rollout.by_time(next_values(segments, values))[-1]
        self.was_edited = False

        buffer = rollout.buffer
        # PPO adds the value of the state that a time limit hides to the reward before it.
        dones = np.append(buffer.episode_starts[1:], rollout.last_dones[None], 0).T.ravel()
        shown = {
            "rewards": segments.rewards + gamma * dones * next_values(segments, values),
            "values": self.values,
            "log_probs": log_probs[segments.step_rows],
            "advantages": self.advantages,
            "returns": self.advantages + self.values,
        }
        self._shown = {name: numbers.astype(np.float32) for name, numbers in shown.items()}
        for name, numbers in shown.items():
            setattr(buffer, name, rollout.by_time(numbers))
        buffer.pos = buffer.buffer_size
        buffer.full = True

    def take_in_edits(self) -> None:
        """The policy learns from ``advantages`` and the value net from ``returns``. Both follow ``rewards``."""
        rollout = self.rollout
        segments = rollout.segments(self._device)
        now = {name: rollout.by_environment(np.asarray(getattr(rollout.buffer, name))).ravel() for name in self._shown}
        edits = {name: now[name].astype(float) - self._shown[name] for name in ("rewards", "advantages", "returns")}
        check_finite("reward", np.stack(list(edits.values())))
        self.values = now["values"]
        self.advantages = now["advantages"].astype(float)
        bonus = edits["rewards"]
        if edits["returns"].any():
            bonus = terms_behind(edits["returns"], segments.lengths, self._decay)
        elif not edits["advantages"].any():
            self.advantages = follow_edits(self.advantages, bonus, segments.lengths, self._decay)
        self.was_edited = any(edit.any() for edit in edits.values())
        self.segments = replace(segments, rewards=segments.rewards + bonus)

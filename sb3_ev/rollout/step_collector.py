"""A fixed number of steps from each environment, wherever its episodes begin and end."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs
from torch import Tensor

from sb3_ev.policies.episodes import Observations, entries, join_observations, map_observations
from sb3_ev.policies.kinds import Policy
from sb3_ev.rollout.collector import Collector, EpisodeListener, Step, StepListener
from sb3_ev.rollout.envs.steppers import Info
from sb3_ev.rollout.storage.rollout import Rollout
from sb3_ev.support.checks import check_finite

#: A segment's length, the observation that it reached, and the LSTM states before it.
_Cut = tuple[int, Observations | None, Tensor | None]
_Played = tuple[Observations, np.ndarray, Sequence[float], np.ndarray | None]


class StepCollector(Collector):
    """Steps all the environments together, as PPO does, and goes on where the last batch stopped."""

    def __init__(self, env: VecEnv, observations: VecEnvObs, fresh: bool = True) -> None:
        super().__init__(env, observations, fresh)
        self._lstm_states: Tensor | None = None

    def start_over(self, observations: VecEnvObs) -> None:
        super().start_over(observations)
        self._lstm_states = None

    def collect(
        self, policy: Policy, buffer: RolloutBuffer, n_steps: int, on_step: StepListener | None, on_end: EpisodeListener
    ) -> Rollout | None:
        """Put ``n_steps`` of each environment in the buffer, unless ``on_step`` returns False."""
        indices = list(range(self.env.num_envs))
        buffer.buffer_size, buffer.n_envs = n_steps, len(indices)
        buffer.reset()
        self._take_up(policy)
        lstm_states = self.sampler.lstm_states
        if lstm_states is not None and self._lstm_states is not None and self._lstm_states.shape == lstm_states.shape:
            lstm_states.copy_(self._lstm_states)
        self._lstm_states = lstm_states
        steps: list[_Played] = []
        cuts: list[list[_Cut]] = [[] for _ in indices]
        starts = [(0, self._lstm_states_of(index)) for index in indices]
        buffer.episode_starts[0] = np.logical_not(self.mid_episode)

        listener = on_step and partial(_show_and_store, on_step, buffer)
        while len(steps) < n_steps:
            played = self._play_until_done(indices, n_steps - len(steps), lambda *step: steps.append(step), listener)
            if played is None:
                return None
            (_, dones, infos), now = played, len(steps)
            self._end_episodes(indices, dones, infos)
            for index in indices:
                if dones[index] or now == n_steps:
                    reached = self._reached(index, dones[index], infos[index])
                    cuts[index].append((now - starts[index][0], reached, starts[index][1]))
                    starts[index] = (now, self._lstm_states_of(index))
                if dones[index]:
                    buffer.episode_starts[now : now + 1, index] = 1
                    on_end(infos[index])
        return self._fill(buffer, steps, [cut for of_one in cuts for cut in of_one])

    def _lstm_states_of(self, index: int) -> Tensor | None:
        return None if self._lstm_states is None else self._lstm_states[:, :, :, index].clone()

    def _reached(self, index: int, done: bool, info: Info) -> Observations | None:
        if not done:
            return map_observations(lambda rows: np.array(rows[index]), self.stepper.observations)
        if info.get("TimeLimit.truncated") and info.get("terminal_observation") is not None:
            return map_observations(np.array, info["terminal_observation"])
        return None

    def _fill(self, buffer: RolloutBuffer, steps: list[_Played], cuts: list[_Cut]) -> Rollout:
        observations, actions, rewards, masks = zip(*steps, strict=True)
        raw_rewards = np.array(rewards, dtype=float)
        if buffer.pos:  # Callbacks have had the rows as they came, and may have changed them.
            raw_rewards = np.where(buffer.rewards == raw_rewards.astype(np.float32), raw_rewards, buffer.rewards)
        else:
            vars(buffer)["observations"] = join_observations(
                lambda parts: np.concatenate(parts[1:]).reshape(parts[0].shape), [buffer.observations, *observations]
            )
        buffer.actions = np.concatenate(actions).reshape(buffer.buffer_size, buffer.n_envs, -1)
        raw_rewards = raw_rewards.T.ravel()
        check_finite("reward", raw_rewards)
        all_masks = None if masks[0] is None else np.stack(masks, 1).reshape(len(raw_rewards), -1)
        lengths, reached, states = zip(*cuts, strict=True)
        lstm_states = None if states[0] is None else torch.stack(states, 3)
        last_dones = np.logical_not(self.mid_episode)
        return Rollout(buffer, np.array(lengths), list(reached), lstm_states, raw_rewards, all_masks, last_dones)


def _show_and_store(on_step: StepListener, buffer: RolloutBuffer, step: Step) -> bool:
    """Fill the buffer as PPO does, a row after each call, so that callbacks find the earlier steps there."""
    goes_on = on_step(step)
    for rows, row in entries(join_observations(tuple, [buffer.observations, step.observations])):
        rows[buffer.pos] = row.reshape(rows.shape[1:])
    buffer.actions[buffer.pos], buffer.rewards[buffer.pos] = step.actions.reshape(buffer.n_envs, -1), step.rewards
    buffer.pos += 1
    return goes_on

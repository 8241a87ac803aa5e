"""A fixed number of steps from each environment, wherever its episodes begin and end."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.utils import obs_as_tensor
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor

from sb3_ev.policies.episodes import Episodes, entries, join_observations, map_observations
from sb3_ev.rollout.collector import Collector, EpisodeListener, Step, StepListener
from sb3_ev.rollout.storage.segments import Segments
from sb3_ev.support.checks import check_finite


class _Segment(NamedTuple):
    length: int
    #: The observation after its last step, or None if the task ended there.
    reached: Any
    #: The LSTM state before its first step.
    lstm_states: Tensor | None


@dataclass(frozen=True)
class Rollout:
    """What SB3's buffer has no place for. All of it is in the order of environment, then step."""

    cuts: list[_Segment]
    rewards: np.ndarray
    action_masks: np.ndarray | None
    #: For each environment, whether its last step ended an episode.
    last_dones: np.ndarray

    def segments(self, buffer: RolloutBuffer, device: torch.device) -> Segments:
        """With the observations and actions that the buffer holds now."""
        lengths = np.array([cut.length for cut in self.cuts])
        bootstraps = np.array([cut.reached is not None for cut in self.cuts])
        reached = [cut.reached for cut in self.cuts if cut.reached is not None]
        # The extra rows repeat the last step, and then get their own observations.
        sources = np.insert(np.arange(lengths.sum()), lengths.cumsum()[bootstraps], lengths.cumsum()[bootstraps] - 1)
        extra_rows = (lengths + bootstraps).cumsum()[bootstraps] - 1

        def with_extra_rows(parts: list[np.ndarray]) -> np.ndarray:
            rows = by_environment(buffer, parts[0])[sources]
            rows[extra_rows] = np.reshape(parts[1:], (-1, *rows.shape[1:]))
            return rows

        observations = join_observations(with_extra_rows, [buffer.observations, *reached])
        check_finite("observation", observations)
        all_states = [cut.lstm_states for cut in self.cuts if cut.lstm_states is not None]
        rows = Episodes(
            obs_as_tensor(observations, device),
            torch.as_tensor(by_environment(buffer, buffer.actions)[sources], device=device),
            (lengths + bootstraps).tolist(),
            None if self.action_masks is None else torch.as_tensor(self.action_masks[sources], device=device),
            torch.stack(all_states, 3) if all_states else None,
        )
        return Segments(rows, bootstraps, self.rewards)


def by_environment(buffer: RolloutBuffer, array: np.ndarray) -> np.ndarray:
    """One of the buffer's arrays with a row for each step, environment after environment."""
    if buffer.generator_ready and array is not buffer.rewards:  # Its get method has done so already.
        return array
    return array.swapaxes(0, 1).reshape(-1, *array.shape[2:])


def by_time(buffer: RolloutBuffer, numbers: np.ndarray) -> np.ndarray:
    """The way back, for one number per step."""
    return np.ascontiguousarray(numbers.reshape(buffer.n_envs, -1).T, dtype=np.float32)


class StepCollector(Collector):
    """Steps all the environments together, as PPO does, and goes on where the last batch stopped."""

    def __init__(self, env: VecEnv, observations: Any, fresh: bool = True) -> None:
        super().__init__(env, observations, fresh)
        self._lstm_states: Tensor | None = None
        #: What goes with the buffer that was filled last.
        self.rollout: Rollout | None = None

    def start_over(self, observations: Any) -> None:
        super().start_over(observations)
        self._lstm_states = None

    def collect(
        self, policy: Any, buffer: RolloutBuffer, n_steps: int, on_step: StepListener | None, on_end: EpisodeListener
    ) -> bool:
        """Put ``n_steps`` of each environment in the buffer, unless ``on_step`` returns False."""
        indices = list(range(self.env.num_envs))
        buffer.buffer_size, buffer.n_envs, self.rollout = n_steps, len(indices), None
        buffer.reset()
        self._take_up(policy)
        lstm_states = self.sampler.lstm_states
        if lstm_states is not None and self._lstm_states is not None and self._lstm_states.shape == lstm_states.shape:
            lstm_states.copy_(self._lstm_states)
        self._lstm_states = lstm_states
        steps: list[tuple[Any, ...]] = []
        cuts: list[list[_Segment]] = [[] for _ in indices]
        starts = [(0, self._lstm_states_of(index)) for index in indices]
        buffer.episode_starts[0] = np.logical_not(self.mid_episode)

        listener = on_step and partial(_show_and_store, on_step, buffer)
        while len(steps) < n_steps:
            played = self._play_until_done(indices, n_steps - len(steps), lambda *step: steps.append(step), listener)
            if played is None:
                return False
            (_, dones, infos), now = played, len(steps)
            self._end_episodes(indices, dones, infos)
            for index in indices:
                if dones[index] or now == n_steps:
                    reached = self._reached(index, dones[index], infos[index])
                    cuts[index].append(_Segment(now - starts[index][0], reached, starts[index][1]))
                    starts[index] = (now, self._lstm_states_of(index))
                if dones[index]:
                    buffer.episode_starts[now : now + 1, index] = 1
                    on_end(infos[index])
        self._fill(buffer, steps, [cut for of_one in cuts for cut in of_one])
        return True

    def _lstm_states_of(self, index: int) -> Tensor | None:
        return None if self._lstm_states is None else self._lstm_states[:, :, :, index].clone()

    def _reached(self, index: int, done: bool, info: dict[str, Any]) -> Any:
        if not done:
            return map_observations(lambda rows: np.array(rows[index]), self.stepper.observations)
        if info.get("TimeLimit.truncated") and info.get("terminal_observation") is not None:
            return map_observations(np.array, info["terminal_observation"])
        return None

    def _fill(self, buffer: RolloutBuffer, steps: list[tuple[Any, ...]], cuts: list[_Segment]) -> None:
        observations, actions, rewards, masks = zip(*steps, strict=True)
        raw_rewards = np.array(rewards, dtype=float)
        if buffer.pos:  # Callbacks have had the rows as they came, and may have changed them.
            raw_rewards = np.where(buffer.rewards == raw_rewards.astype(np.float32), raw_rewards, buffer.rewards)
        else:
            buffer.observations = join_observations(
                lambda parts: np.concatenate(parts[1:]).reshape(parts[0].shape), [buffer.observations, *observations]
            )
        buffer.actions = np.concatenate(actions).reshape(buffer.buffer_size, buffer.n_envs, -1)
        raw_rewards = raw_rewards.T.ravel()
        check_finite("reward", raw_rewards)
        all_masks = None if masks[0] is None else by_environment(buffer, np.stack(masks))
        self.rollout = Rollout(cuts, raw_rewards, all_masks, np.logical_not(self.mid_episode))


def _show_and_store(on_step: StepListener, buffer: RolloutBuffer, step: Step) -> bool:
    """Fill the buffer as PPO does, a row after each call, so that callbacks find the earlier steps there."""
    bootstraps = on_step(step)
    for rows, row in entries(join_observations(tuple, [buffer.observations, step.observations])):
        rows[buffer.pos] = row.reshape(rows.shape[1:])
    buffer.actions[buffer.pos], buffer.rewards[buffer.pos] = step.actions.reshape(buffer.n_envs, -1), step.rewards
    buffer.pos += 1
    return bootstraps

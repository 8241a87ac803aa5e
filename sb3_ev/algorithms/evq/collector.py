"""A batch as the replay keeps it: as the task gave it, beneath any ``VecNormalize``."""

from collections.abc import Sequence

import numpy as np
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs

from sb3_ev.algorithms.common.training_batch import TrainingBatch
from sb3_ev.algorithms.evq.replay import CONTINUES, ENDS, REACHED, Replay, Rows
from sb3_ev.policies.episodes import Observations, join_observations, map_observations
from sb3_ev.policies.kinds import Policy
from sb3_ev.rollout.collector import EpisodeListener, Recorder, StepListener
from sb3_ev.rollout.envs.masks import read_masks
from sb3_ev.rollout.envs.resets import layers
from sb3_ev.rollout.envs.steppers import Info
from sb3_ev.rollout.step_collector import StepCollector
from sb3_ev.rollout.storage.rollout import Rollout


class ReplayCollector(StepCollector):
    def __init__(self, env: VecEnv, observations: VecEnvObs, fresh: bool = True) -> None:
        super().__init__(env, observations, fresh)
        self.normalizer = normalizer_of(env)

    def collect(
        self, policy: Policy, buffer: RolloutBuffer, n_steps: int, on_step: StepListener | None, on_end: EpisodeListener
    ) -> Rollout | None:
        #: For each environment, whether the batch began in an episode that was under way.
        self._resumed = np.array(self.mid_episode)
        self._raw_observations = [self.normalizer.get_original_obs()] if self.normalizer else []
        self._stored: Rows | None = None
        self._raw_rewards: list[np.ndarray] = []
        self._raw_reached: list[list[Observations | None]] = [[] for _ in self._resumed]
        rollout = super().collect(policy, buffer, n_steps, on_step, on_end)
        if rollout is not None and rollout.action_masks is not None:
            self._last_masks = read_masks(self.env, list(range(self.env.num_envs)))
        return rollout

    def _play_until_done(
        self, indices: list[int], max_steps: int, record: Recorder, on_step: StepListener | None
    ) -> tuple[int, list[bool], list[Info]] | None:
        if (normalizer := self.normalizer) is None:
            return super()._play_until_done(indices, max_steps, record, on_step)

        def record_raw(
            seen: Observations, actions: np.ndarray, paid: Sequence[float], masks: np.ndarray | None
        ) -> None:
            record(seen, actions, paid, masks)
            self._raw_observations.append(normalizer.get_original_obs())
            self._raw_rewards.append(np.stack([normalizer.get_original_reward(), paid]))

        return super()._play_until_done(indices, max_steps, record_raw, on_step)

    def _reached(self, index: int, done: bool, info: Info) -> Observations | None:
        reached = raw = super()._reached(index, done, info)
        if self.normalizer and reached is not None:
            latest = map_observations(lambda rows: rows[index], self._raw_observations[-1])
            raw = self.normalizer.unnormalize_obs(reached) if done else latest
        self._raw_reached[index].append(raw)
        return reached

    def store(self, batch: TrainingBatch, replay: Replay) -> Rows:
        """Add the latest batch, once however often it is trained on, and give its rows."""
        if self._stored is None:
            self._stored, counts = self._raw_rows(batch)
            replay.add(self._stored, counts, self._resumed)
        return self._stored

    def _raw_rows(self, batch: TrainingBatch) -> tuple[Rows, np.ndarray]:
        """With the callbacks' edits. Also how many of the rows each environment has."""
        segments, rollout = batch.segments, batch.rollout
        observations = map_observations(lambda entry: entry.numpy(force=True), segments.rows.observations)
        step_rewards = segments.rewards
        if self.normalizer:
            steps = join_observations(_by_environment, self._raw_observations[:-1])
            observations = rollout.observation_rows(steps, [each for of_one in self._raw_reached for each in of_one])
            raw, shown = (_by_environment(list(each)) for each in np.stack(self._raw_rewards, 1))
            step_rewards = raw + (segments.rewards - shown) * self.normalizer.unnormalize_reward(np.ones(()))
        rewards, kinds = np.zeros(len(segments.rows.actions)), np.full(len(segments.rows.actions), REACHED, np.int8)
        rewards[segments.step_rows] = step_rewards
        kinds[segments.step_rows] = np.where(segments.continues, CONTINUES, ENDS)
        firsts = segments.step_rows[:: rollout.buffer.buffer_size]
        counts = np.diff(firsts, append=len(kinds))
        masks = None
        if segments.rows.action_masks is not None:
            masks = segments.rows.action_masks.numpy(force=True).copy()
            masks[(firsts + counts - 1)[~rollout.last_dones]] = self._last_masks[~rollout.last_dones]
        return Rows(observations, segments.rows.actions.numpy(force=True), masks, rewards, kinds), counts


def _by_environment(steps: list[np.ndarray]) -> np.ndarray:
    return np.stack(steps, 1).reshape(-1, *steps[0].shape[1:])


def normalizer_of(env: VecEnv) -> VecNormalize | None:
    """The environment's ``VecNormalize``, if it has one. What it gives must be what the policy sees."""
    normalizer = unwrap_vec_normalize(env)
    for layer in layers(env) if normalizer else ():
        if layer is normalizer:
            break
        if layer.observation_space != vars(layer)["venv"].observation_space:
            raise ValueError(
                f"EVQ replays raw observations and normalizes them anew, and {type(layer).__name__} changes them after "
                "VecNormalize. Make VecNormalize the outer wrapper of the two, or leave it out: EVQ needs none."
            )
    return normalizer

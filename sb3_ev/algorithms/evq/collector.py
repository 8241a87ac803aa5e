"""This module gives a batch as the replay keeps it: as the policy saw it, or raw behind a ``VecNormalize``."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any
from unittest.mock import patch

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecCheckNan, VecEnv, VecMonitor, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs

from sb3_ev.algorithms.common.training_batch import TrainingBatch
from sb3_ev.algorithms.evq.replay import CONTINUES, ENDS, REACHED, Replay, Rows
from sb3_ev.policies.episodes import Observations, by_environment, join_observations, map_observations
from sb3_ev.policies.kinds import Policy, is_maskable
from sb3_ev.rollout.envs.masks import MASK_METHOD, check_masks, read_masks
from sb3_ev.rollout.envs.resets import layers
from sb3_ev.rollout.envs.seeding import SeededResets
from sb3_ev.rollout.envs.steppers import Info
from sb3_ev.rollout.step_collector import StepCollector
from sb3_ev.rollout.storage.rollout import Rollout

#: The key of an episode's last info that holds the masks of its ``terminal_observation``.
TERMINAL_MASKS = "terminal_action_masks"


class ReplayCollector(StepCollector):
    """This collector also notes the raw steps behind a ``VecNormalize``, and the masks where segments end."""

    def __init__(self, env: VecEnv, observations: VecEnvObs, fresh: bool = True) -> None:
        super().__init__(env, observations, fresh)
        self.normalizer = _outermost_normalizer(env)

    def collect(self, policy: Policy, *arguments: Any, **options: Any) -> Rollout | None:
        self._stored: Rows | None = None
        if self.normalizer:
            self._raw_observations = self.normalizer.get_original_obs()
        with _noting_terminal_masks(self.env, policy):
            return super().collect(policy, *arguments, **options)

    def _layout(self) -> tuple[object, ...]:
        return *super()._layout(), self.normalizer is None

    def _record(
        self, observations: Observations, actions: np.ndarray, rewards: Sequence[float], masks: np.ndarray | None
    ) -> None:
        raw: tuple[object, ...] = ()
        if self.normalizer:
            raw = (self._raw_observations, np.stack([self.normalizer.get_original_reward(), rewards]))
            self._raw_observations = self.normalizer.get_original_obs()
        self.played["steps"].append((observations, actions, rewards, masks, *raw))

    def _notes_on_cut(self, index: int, reached: Observations | None, done: bool, info: Info) -> tuple[object, ...]:
        """The notes are the reached state's raw observation and its masks."""
        if reached is None:
            return None, None
        masks = self.played["steps"][-1][3]
        if masks is not None:
            masks = masks[index] if done else read_masks(self.env, [index])[0]
            if done and TERMINAL_MASKS in info:
                with suppress(ValueError):  # An environment need not allow any action once its episode is over.
                    masks = check_masks(info[TERMINAL_MASKS], self.env.action_space, 1)[0]
        if self.normalizer is None:
            return reached, masks
        latest = map_observations(lambda rows: rows[index], self._raw_observations)
        if not done:
            return latest, masks
        return join_observations(_in_raw_type, [latest, self.normalizer.unnormalize_obs(reached)]), masks

    def store(self, batch: TrainingBatch, replay: Replay) -> Rows:
        """Add the latest batch, once however often it is trained on, and return its rows."""
        if self._stored is None:
            self._stored, counts = self._rows(batch)
            replay.store(self._stored, counts, ~self.played["starts"])
        return self._stored

    def _rows(self, batch: TrainingBatch) -> tuple[Rows, np.ndarray]:
        """Return the rows with the callbacks' edits, and how many of them each environment has."""
        segments = batch.segments
        rollout = batch.rollout
        *_, raw_reached, reached_masks = zip(*chain(*self.played["cuts"]), strict=True)
        observations = map_observations(lambda entry: entry.numpy(force=True), segments.rows.observations)
        step_rewards = segments.rewards
        if self.normalizer:
            *_, raw_steps, both_rewards = zip(*self.played["steps"], strict=True)
            observations = rollout.observation_rows(join_observations(by_environment, raw_steps), raw_reached)
            raw, shown = (by_environment(list(each)) for each in np.stack(both_rewards, 1))
            step_rewards = raw + (segments.rewards - shown) * self.normalizer.unnormalize_reward(np.ones(()))
        n_rows = len(segments.rows.actions)
        rewards = np.zeros(n_rows)
        rewards[segments.step_rows] = step_rewards
        kinds = np.full(n_rows, REACHED, np.int8)
        kinds[segments.step_rows] = np.where(segments.continues, CONTINUES, ENDS)
        counts = np.diff(segments.step_rows[:: rollout.buffer.buffer_size], append=n_rows)
        masks = None
        if segments.rows.action_masks is not None:
            masks = segments.rows.action_masks.numpy(force=True).copy()
            masks[kinds == REACHED] = np.reshape(
                [each for each in reached_masks if each is not None], (-1, len(masks.T))
            )
        return Rows(observations, segments.rows.actions.numpy(force=True), masks, rewards, kinds), counts


def _in_raw_type(parts: list[Any]) -> np.ndarray:
    """An integer that was normalized and back may lie just below its value, and a cast would cut it off."""
    return parts[1] if parts[0].dtype.kind == "f" else np.rint(parts[1])


def _outermost_normalizer(env: VecEnv) -> VecNormalize | None:
    """Raw steps stand for what the policy saw only if no wrapper can change them after ``VecNormalize``."""
    outermost = next(layer for layer in layers(env) if type(layer) not in (VecMonitor, VecCheckNan))
    return outermost if type(outermost) is VecNormalize else None


@contextmanager
def _noting_terminal_masks(env: VecEnv, policy: Policy) -> Iterator[None]:
    """A VecEnv resets an environment within its step, so the masks at a time limit must be read in there."""
    bare = env.unwrapped
    with ExitStack() as patches:
        if is_maskable(type(policy)) and isinstance(bare, DummyVecEnv):
            for inner in bare.envs:
                patches.enter_context(patch.object(inner, "step", partial(_step_and_note, inner, inner.step)))
        elif is_maskable(type(policy)) and isinstance(bare, SubprocVecEnv):
            resets = SeededResets(env, lambda _, asked: asked, lambda *_: None, policy.device)
            resets.read_at_time_limit = {TERMINAL_MASKS: MASK_METHOD}
            patches.enter_context(resets.active())
        yield


def _step_and_note(env: gym.Env, step: Callable[[Any], tuple], action: Any) -> tuple:
    observation, reward, terminated, truncated, info = step(action)
    if truncated and not terminated:
        with suppress(Exception):  # An environment need not have masks once its episode is over.
            masks = check_masks(env.get_wrapper_attr(MASK_METHOD)(), env.action_space, 1)
            info = {TERMINAL_MASKS: masks, **info}
    return observation, reward, terminated, truncated, info

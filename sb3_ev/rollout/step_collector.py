"""A fixed number of steps from each environment, wherever its episodes begin and end."""

import math
from collections.abc import Sequence
from itertools import accumulate, chain
from typing import Any, TypedDict

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs
from torch import Tensor

from sb3_ev.policies.episodes import Observations, entries, join_observations, map_observations
from sb3_ev.policies.kinds import Policy, is_maskable
from sb3_ev.rollout.collector import Collector, EpisodeListener, Step, StepListener
from sb3_ev.rollout.envs.starts import SharedStarts
from sb3_ev.rollout.envs.steppers import Info
from sb3_ev.rollout.storage.rollout import Rollout
from sb3_ev.support.checks import check_finite

#: A segment's origin is the LSTM states before it, the seed that its episode shares, and that episode's steps so far.
Origin = tuple[Tensor | None, int | None, int]


class Played(TypedDict):
    """These are the steps of a batch so far. They are plain data, since a saved model may hold them.

    :ivar layout: what must stay the same for the batch to go on
    :ivar starts: for each environment, whether its first step began an episode
    :ivar steps: each step's observations, actions, rewards and masks, and then what a subclass adds
    :ivar cuts: for each environment and segment, its length, the observation that it reached, its ``Origin``, and
        then what a subclass adds
    """

    layout: tuple[object, ...]
    starts: np.ndarray
    steps: list[tuple[Any, ...]]
    cuts: list[list[tuple[Any, ...]]]


class StepCollector(Collector):
    """A step collector steps all the environments together, as PPO does, and goes on where the last batch stopped."""

    #: The latest batch.
    played: Played

    def __init__(self, env: VecEnv, observations: VecEnvObs, fresh: bool = True) -> None:
        super().__init__(env, observations, fresh)
        self._lstm_states: Tensor | None = None
        #: These are the steps of each environment's present episode, and those of the latest one that ended.
        self.ages = [0] * env.num_envs
        self.latest_length = 0
        #: The batch that a callback has stopped, for as long as the environments stand where it left them.
        self._paused: Played | None = None

    def start_over(self, observations: VecEnvObs) -> None:
        super().start_over(observations)
        self._lstm_states = None
        self.ages = [0] * self.env.num_envs
        self._paused = None

    def collect(
        self,
        policy: Policy,
        buffer: RolloutBuffer,
        n_steps: int,
        shared: SharedStarts,
        on_step: StepListener | None,
        on_end: EpisodeListener,
        unfinished: Played | None = None,
    ) -> Rollout | None:
        """Put ``n_steps`` of each environment in the buffer, or return None if ``on_step`` returns False.

        :param unfinished: the ``played`` of a call that was stopped. Its steps are the first of this batch.
        """
        indices = list(range(self.env.num_envs))
        self._take_up(policy)
        self._shared = shared
        starts = self._begin(unfinished, n_steps)
        steps = self.played["steps"]
        self._prepare(buffer, max(n_steps, len(steps)))

        def show_and_store(step: Step) -> bool:
            assert on_step is not None
            goes_on = on_step(step)
            _store(buffer, step.observations, step.actions, step.rewards)
            return goes_on

        if on_step:
            for step in steps:
                _store(buffer, *step[:3])
        while len(steps) < n_steps:
            n_played, dones, infos, goes_on = self._play_until_done(
                indices, n_steps - len(steps), self._record, on_step and show_and_store
            )
            now = len(steps)
            for index in indices:
                self.ages[index] += n_played
                if dones[index]:
                    self.latest_length = self.ages[index]
                    self.ages[index] = 0
                if dones[index] or now == n_steps or not goes_on:
                    start, origin = starts[index]
                    reached = self._reached(index, dones[index], infos[index])
                    notes = self._notes_on_cut(index, reached, dones[index], infos[index])
                    self.played["cuts"][index].append((now - start, reached, origin, *notes))
                    starts[index] = (now, self._origin(index))
                if dones[index]:
                    buffer.episode_starts[now : now + 1, index] = 1
                    on_end(infos[index])
            if not goes_on:
                self._paused = self.played
                return None
        return self._fill(buffer)

    def steps_to_end_groups(self, about: int, shared: SharedStarts) -> int:
        """Return a batch of about so many steps that ends with whole groups, if episodes are as long as the latest."""
        length = self.latest_length
        if self.ages[0] >= length:  # Then nothing is known of when the present episode ends.
            return about
        n_envs = self.env.num_envs
        n_waves = shared.group_size // math.gcd(shared.group_size, n_envs)
        first_wave = min(range(n_waves), key=lambda wave: (shared.n_started + wave * n_envs) % shared.group_size)
        first = (first_wave + 1) * length - self.ages[0]
        period = n_waves * length
        return first + period * max(round((about - first) / period), int(2 * first < about))

    def _take_up(self, policy: Policy) -> None:
        super()._take_up(policy)
        lstm_states = self.sampler.lstm_states
        if lstm_states is not None and self._lstm_states is not None and self._lstm_states.shape == lstm_states.shape:
            lstm_states.copy_(self._lstm_states)
        self._lstm_states = lstm_states

    def _layout(self) -> tuple[object, ...]:
        lstm_shape = None if self._lstm_states is None else tuple(self._lstm_states.shape)
        return self.env.num_envs, is_maskable(type(self.sampler.policy)), lstm_shape

    def _begin(self, unfinished: Played | None, n_steps: int) -> list[tuple[int, Origin]]:
        """Set ``played``, and return each environment's segment's first step and its origin."""
        if unfinished is not None and unfinished["layout"] == self._layout():
            self.played = unfinished
        else:
            no_cuts: list[list[tuple[Any, ...]]] = [[] for _ in self.mid_episode]
            self.played = Played(layout=self._layout(), starts=np.logical_not(self.mid_episode), steps=[], cuts=no_cuts)
        now = len(self.played["steps"])
        starts = [(now, self._origin(index)) for index in range(self.env.num_envs)]
        if self.played is self._paused and now < n_steps:
            for index in np.flatnonzero(self.mid_episode):  # The episode goes on, so its cut is taken back.
                cut = self.played["cuts"][index].pop()
                starts[index] = (now - cut[0], cut[2])
        self._paused = None
        return starts

    def _prepare(self, buffer: RolloutBuffer, n_steps: int) -> None:
        buffer.buffer_size = n_steps
        buffer.n_envs = self.env.num_envs
        buffer.reset()
        # A wrapper such as VecNormalize may give floats where the space has integers.
        vars(buffer)["observations"] = join_observations(
            lambda parts: parts[0].astype(np.result_type(*parts), copy=False),
            [buffer.observations, self.stepper.observations],
        )
        buffer.episode_starts[0] = self.played["starts"]
        for index, cuts in enumerate(self.played["cuts"]):
            for end in accumulate(cut[0] for cut in cuts):
                buffer.episode_starts[end : end + 1, index] = 1

    def _record(
        self, observations: Observations, actions: np.ndarray, rewards: Sequence[float], masks: np.ndarray | None
    ) -> None:
        self.played["steps"].append((observations, actions, rewards, masks))

    def _notes_on_cut(self, index: int, reached: Observations | None, done: bool, info: Info) -> tuple[object, ...]:
        return ()

    def _origin(self, index: int) -> Origin:
        lstm_states = None if self._lstm_states is None else self._lstm_states[:, :, :, index].cpu().clone()
        return lstm_states, self._shared.seeds.get(index), self.ages[index]

    def _reached(self, index: int, done: bool, info: Info) -> Observations | None:
        if not done:
            return map_observations(lambda rows: np.array(rows[index]), self.stepper.observations)
        if info.get("TimeLimit.truncated") and info.get("terminal_observation") is not None:
            return join_observations(_as_row, [self.stepper.observations, info["terminal_observation"]])
        return None

    def _fill(self, buffer: RolloutBuffer) -> Rollout:
        observations, actions, rewards, masks, *_ = zip(*self.played["steps"], strict=True)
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
        lengths, reached, origins, *_ = zip(*chain(*self.played["cuts"]), strict=True)
        states, seeds, ages = zip(*origins, strict=True)
        lstm_states = None if states[0] is None else torch.stack(states, 3).to(self.sampler.policy.device)
        last_dones = np.logical_not(self.mid_episode)
        return Rollout(
            buffer, np.array(lengths), list(reached), lstm_states, raw_rewards, all_masks, last_dones, seeds, ages
        )


def _as_row(parts: list[np.ndarray]) -> np.ndarray:
    """An episode's last observation comes as the environment gave it, so this fits it to the VecEnv's rows."""
    rows = np.empty_like(parts[0][:1])
    rows[0] = parts[1]
    return rows[0]


def _store(buffer: RolloutBuffer, observations: Observations, actions: np.ndarray, rewards: Sequence[float]) -> None:
    """Fill the buffer as PPO does, a row after each call, so that callbacks find the earlier steps there."""
    for rows, row in entries(join_observations(tuple, [buffer.observations, observations])):
        rows[buffer.pos] = row.reshape(rows.shape[1:])
    buffer.actions[buffer.pos] = actions.reshape(buffer.n_envs, -1)
    buffer.rewards[buffer.pos] = rewards
    buffer.pos += 1

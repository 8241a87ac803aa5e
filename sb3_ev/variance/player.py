"""This module plays whole episodes of a frozen policy, and leaves no trace in the model or the generators."""

import random
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm, maybe_make_env
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.utils import check_for_correct_spaces, set_random_seed
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize

from sb3_ev.policies.episodes import Episodes, Observations, as_tensors, join_observations, map_observations
from sb3_ev.policies.evaluation import evaluation_mode, release_distribution
from sb3_ev.policies.kinds import uncompiled
from sb3_ev.rollout.collector import EpisodeListener, Step, StepListener
from sb3_ev.rollout.envs.normalization import is_blank, known_normalizer, lacks_statistics
from sb3_ev.rollout.envs.resets import allows_early_resets, layers, resets_restart
from sb3_ev.rollout.envs.starts import SharedStarts, require_seeded_resets
from sb3_ev.rollout.envs.wrapping import wrap_env
from sb3_ev.rollout.episode_collector import DEFAULT_STEP_LIMIT, Deal, EpisodeCollector
from sb3_ev.rollout.storage.episode_buffer import SPARE, EpisodeBuffer
from sb3_ev.rollout.storage.segments import Segments
from sb3_ev.support import checks
from sb3_ev.support.generators import keeping_torch_generators


@dataclass(frozen=True)
class Sample:
    """A sample holds episodes, with each step's return and its index within its episode."""

    episodes: Episodes
    returns: np.ndarray
    times: np.ndarray

    def batches(self, size: int) -> Iterator["Sample"]:
        first = 0
        for episodes in self.episodes.groups(size):
            rows = slice(first, first + len(episodes.actions))
            first = rows.stop
            yield Sample(episodes, self.returns[rows], self.times[rows])


class _CutEpisodeBuffer(EpisodeBuffer):
    """With ``note_cuts`` as the step listener, this buffer also keeps the state at which a time limit cut."""

    def reset(self) -> None:
        super().reset()
        self._reached: dict[int, Observations] = {}

    def add(self, episode_numbers: Sequence[int], *step: Any, **named: Any) -> None:
        super().add(episode_numbers, *step, **named)
        self._playing = episode_numbers

    def note_cuts(self, step: Step) -> bool:
        for number, done, info in zip(self._playing, step.dones, step.infos, strict=True):
            reached = info.get("terminal_observation")
            if done and number != SPARE and info.get("TimeLimit.truncated") and reached is not None:
                self._reached[number] = map_observations(np.array, reached)
        return True

    def segments(self, device: torch.device) -> Segments:
        bootstraps = np.isin(np.arange(len(self.lengths)), list(self._reached))
        ends = np.cumsum(self.lengths)[bootstraps]

        def with_reached(parts: list[np.ndarray]) -> np.ndarray:
            return np.insert(parts[0], ends, np.reshape(parts[1:], (-1, *parts[0].shape[1:])), 0)

        reached = [self._reached[number] for number in sorted(self._reached)]
        observations = join_observations(with_reached, [self.observations, *reached])
        checks.check_finite("observation", observations)
        # Only the value of an extra row is read, so it repeats the last action and mask.
        sources = torch.as_tensor(np.insert(np.arange(len(self.rewards)), ends, ends - 1), device=device)
        rows = self.episodes(device).select(sources, (self.lengths + bootstraps).tolist())
        return Segments(replace(rows, observations=as_tensors(observations, device)), bootstraps, self.rewards)


class Player:
    """A player plays a model's policy. Get one from ``playing``."""

    def __init__(self, model: BaseAlgorithm, env: VecEnv) -> None:
        # A VecEnv resets by itself when an episode ends, so a strict Monitor always takes one to be under way.
        if not allows_early_resets(env) and not all(env.get_attr("needs_reset")):
            raise ValueError(
                "The probe must reset its environment, and this Monitor forbids that. Give it allow_early_resets=True."
            )
        self.env = env
        self.policy = uncompiled(model.policy)
        self.gamma: float = model.gamma  # type: ignore[attr-defined]
        self._step_limit = getattr(model, "episode_step_limit", DEFAULT_STEP_LIMIT)
        self.starts = SharedStarts(env, model.device)
        self._n_dealt = 0
        self._collector = EpisodeCollector(env, env.reset(), fresh=resets_restart(env) or not allows_early_resets(env))

    def sample(self, n_episodes: int, group_size: int = 1, on_episode: EpisodeListener | None = None) -> Sample:
        buffer = EpisodeBuffer()
        self._collect(buffer, n_episodes, group_size, None, on_episode)
        return Sample(buffer.episodes(self.policy.device), buffer.returns, buffer.times)

    def segments(self, n_episodes: int) -> Segments:
        """Return episodes, each with the state that it had reached if a time limit cut it."""
        buffer = _CutEpisodeBuffer()
        self._collect(buffer, n_episodes, 1, buffer.note_cuts, None)
        return buffer.segments(self.policy.device)

    def _collect(
        self,
        buffer: EpisodeBuffer,
        n_episodes: int,
        group_size: int,
        on_step: StepListener | None,
        on_episode: EpisodeListener | None,
    ) -> None:
        if group_size > 1:
            require_seeded_resets(self.env)
        self.starts.regroup(group_size)
        deal = Deal(n_episodes, self.starts, self._n_dealt, self._step_limit, whole_groups=True)
        self._n_dealt += n_episodes if group_size > 1 else 0
        try:
            self._collector.collect(self.policy, buffer, self.gamma, deal, on_step, on_episode)
        except ValueError as error:
            if "episode_step_limit" not in str(error):
                raise
            # The collector's own advice is for training.
            raise ValueError(
                f"An episode did not end within episode_step_limit={self._step_limit} steps, and the variance is "
                "that of whole episodes. Wrap the environment in gymnasium.wrappers.TimeLimit."
            ) from None


@contextmanager
def playing(model: BaseAlgorithm, env: GymEnv | str, seed: int | None) -> Iterator[Player]:
    seed = None if seed is None else checks.count("seed", seed, least=0)
    policy = uncompiled(model.policy)
    with own_random_numbers(model.device, seed), as_in_training(model, env) as vec_env, evaluation_mode(policy):
        if seed is not None:
            vec_env.seed(seed)
        player = Player(model, vec_env)
        try:
            yield player
        finally:
            player.starts.untie()
            release_distribution(policy)


def check_model(model: BaseAlgorithm) -> None:
    if not hasattr(getattr(model, "policy", None), "evaluate_actions"):
        raise TypeError(
            f"{type(model).__name__} has no actor-critic policy to measure. Use one of ours, PPO, A2C or TRPO."
        )
    if model.use_sde:
        raise ValueError(
            "gSDE reuses its noise across steps, so the episode's score is not the sum of its steps' scores. "
            "Measure a model with use_sde=False."
        )


@contextmanager
def own_random_numbers(device: torch.device, seed: int | None) -> Iterator[None]:
    states = random.getstate(), np.random.get_state()
    with keeping_torch_generators(device):
        set_random_seed(int(np.random.SeedSequence(seed).generate_state(1)[0]))
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


@contextmanager
def as_in_training(model: BaseAlgorithm, env: GymEnv | str) -> Iterator[VecEnv]:
    """Yield ``env`` as a VecEnv that shows the model what it trains on, with any normalization frozen."""
    with ExitStack() as cleanup:
        vec_env = wrap_env(maybe_make_env(env, 0), monitor_wrapper=False)
        if isinstance(env, str):
            cleanup.callback(vec_env.close)
        trained = known_normalizer(model)
        given = unwrap_vec_normalize(vec_env)
        # The given one stands if the model has no statistics, or if it was told to leave observations alone.
        if trained and given and (is_blank(trained) or not (given.norm_obs or trained.venv)):
            trained = None
        if lacks_statistics(model, trained or given):
            raise ValueError(
                "This model was trained under VecNormalize, and neither it nor this environment has those statistics. "
                "Wrap the environment with VecNormalize.load, or with VecNormalize(env, norm_obs=False) to go without."
            )
        if trained and not given:
            given = deepcopy(trained) if trained.venv else trained  # A copy comes without its environment.
            vec_env = _with_layer(vec_env, given, trained.observation_space, cleanup)
        if given:
            cleanup.callback(vars(given).update, dict(vars(given)))
            for name in ("obs_rms", "ret_rms", "norm_obs", "norm_reward", "clip_obs", "clip_reward", "epsilon"):
                if trained and name in vars(trained):
                    setattr(given, name, getattr(trained, name))
            given.training = False
        try:
            check_for_correct_spaces(vec_env, model.observation_space, model.action_space)
        except ValueError as error:
            raise ValueError(f"{error}. Wrap the probe's environment as the training one is wrapped.") from error
        yield vec_env


def _with_layer(env: VecEnv, layer: VecNormalize, space: spaces.Space, cleanup: ExitStack) -> VecEnv:
    """Put the layer where ``env`` first shows the observations that it is given in training, until ``cleanup``."""
    outer = None
    for inner in layers(env):
        if _shapes(inner.observation_space) == _shapes(space):
            layer.set_venv(inner)
            if outer is None:
                return layer
            cleanup.callback(setattr, outer, "venv", inner)
            vars(outer)["venv"] = layer
            return env
        outer = inner
    raise ValueError("The probe's environment lacks a wrapper that training has. Wrap both alike.")


def _shapes(space: spaces.Space) -> object:
    return {key: entry.shape for key, entry in space.items()} if isinstance(space, spaces.Dict) else space.shape

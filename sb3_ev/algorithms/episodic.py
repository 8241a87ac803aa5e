"""What Reinforce and EVPG share: batches of whole episodes."""

import math
from copy import deepcopy
from typing import Any, ClassVar

import numpy as np
import torch
from stable_baselines3.common.base_class import maybe_make_env
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import (
    BasePolicy,
)
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule
from stable_baselines3.common.utils import update_learning_rate
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.algorithms import arguments
from sb3_ev.algorithms.base import Algorithm
from sb3_ev.algorithms.pitfalls import warn_of_pitfalls
from sb3_ev.algorithms.update import Baseline, Update
from sb3_ev.baseline.centring import Centring
from sb3_ev.baseline.estimator import make_batch
from sb3_ev.gradients.graph import baseline_parameters
from sb3_ev.policies.kinds import is_maskable
from sb3_ev.rollout.buffer import EpisodeBuffer
from sb3_ev.rollout.callback_bridge import CallbackBridge, needs_steps
from sb3_ev.rollout.collector import DEFAULT_STEP_LIMIT, EpisodeCollector
from sb3_ev.rollout.masks import require_masks
from sb3_ev.rollout.steppers import allows_early_resets
from sb3_ev.steps import optimizers
from sb3_ev.support import checks
from sb3_ev.support.threads import one_torch_thread

DEFAULT_LEARNING_RATE = 6e-3
DEFAULT_N_EPISODES = 2
DEFAULT_ENT_COEF = 0.01
#: Steps times parameters. Below this, an MLP's update loses more to waking threads than it gains from them.
_WORK_WORTH_SHARING = 10**9


class EpisodicAlgorithm(Algorithm):
    """Plays K episodes, then updates. ``Reinforce`` documents the arguments."""

    #: Whether the policy's value output is part of the baseline.
    _fits_baseline: ClassVar[bool] = False
    # SB3 types these for fixed-length rollouts and a gradient that is always clipped.
    rollout_buffer: Any
    max_grad_norm: Any

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule = DEFAULT_LEARNING_RATE,
        *,
        n_episodes: int = DEFAULT_N_EPISODES,
        gamma: float = 0.99,
        ent_coef: float = DEFAULT_ENT_COEF,
        discount_steps: bool = True,
        center_returns: bool = False,
        max_grad_norm: float | None = None,
        n_epochs: int = 1,
        clip_range: float | Schedule = 0.2,
        decay_every: int | None = None,
        decay_rate: float = 0.99,
        max_updates: int | None = None,
        episode_step_limit: int = DEFAULT_STEP_LIMIT,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "auto",
        _init_setup_model: bool = True,
        **unknown: Any,
    ) -> None:
        if unknown:
            arguments.refuse_unknown(self._algorithm, unknown, arguments.argument_names(type(self)))
        sb3_arguments: dict[str, Any] = {
            "policy": policy,
            "env": None if env is None else maybe_make_env(env, verbose),
            # SB3 requires these five, and they have no effect here.
            **{"n_steps": 1, "gae_lambda": 1.0, "vf_coef": 0.0, "use_sde": False, "sde_sample_freq": -1},
        }
        super().__init__(
            learning_rate=learning_rate,
            gamma=gamma,
            ent_coef=ent_coef,
            max_grad_norm=math.inf,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            policy_kwargs=policy_kwargs,
            verbose=verbose,
            seed=seed,
            device=device,
            _init_setup_model=False,
            **sb3_arguments,
        )
        self.n_episodes = n_episodes
        self.discount_steps = discount_steps
        self.center_returns = center_returns
        self.max_grad_norm = max_grad_norm
        self.n_epochs = n_epochs
        self.clip_range = clip_range
        self.decay_every = decay_every
        self.decay_rate = decay_rate
        self.max_updates = max_updates
        self.episode_step_limit = episode_step_limit
        #: How the latest batch was played and differentiated, with the reason if not by the fast path.
        self.sampling_path: str | None = None
        self.gradient_path: str | None = None
        self._collector: EpisodeCollector | None = None
        self._unwatched = False
        if _init_setup_model:
            self._setup_model()

    # Set-up

    def _setup_model(self) -> None:
        if not hasattr(self, "observation_space"):
            raise ValueError(f"{self._algorithm} needs an environment: pass one, or its id, as env.")
        self._check_settings()
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        self.rollout_buffer = EpisodeBuffer(self.gamma)
        self.centring = Centring()
        make_policy: Any = self.policy_class
        policy = make_policy(self.observation_space, self.action_space, self.lr_schedule, **self.policy_kwargs)
        self.policy = policy.to(self.device)
        self._n_parameters = sum(parameter.numel() for parameter in policy.parameters())
        self._maybe_recommend_cpu()
        self._setup_optimizers(baseline_parameters(self.policy))
        if self.env is not None and is_maskable(self.policy_class):
            require_masks(self.env)

    def _setup_optimizers(self, baseline: list[torch.nn.Parameter]) -> None:
        """Take the baseline's parameters out of the optimizer that the policy built."""
        optimizers.remove_parameters(self.policy.optimizer, baseline)
        optimizers.fuse(self.policy.optimizer, self.device)

    # Playing and learning

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        reset_num_timesteps: bool = True,
        tb_log_name: str = "run",
        progress_bar: bool = False,
    ) -> tuple[int, BaseCallback]:
        if self.env is None:
            raise ValueError("This model has no environment. Pass env to load, or call set_env.")
        self._check_settings()
        checks.number("total_timesteps", total_timesteps)
        # The environments may have been used since the last call, so no episode is taken up again.
        if allows_early_resets(self.env):
            self._last_obs = None
        fresh = reset_num_timesteps or self._last_obs is None
        total_timesteps, callback = super()._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )
        if fresh:
            self._collector = EpisodeCollector(self.env, self._last_obs)
        warn_of_pitfalls(self._collector_for(self.env), self.policy, self.n_episodes, callback)
        return total_timesteps, callback

    def _collector_for(self, env: VecEnv) -> EpisodeCollector:
        if self._collector is None or self._collector.env is not env or self._last_obs is None:
            fresh = self._last_obs is None
            self._collector = EpisodeCollector(env, env.reset() if fresh else self._last_obs, fresh)
        return self._collector

    def collect_rollouts(
        self, env: VecEnv, callback: BaseCallback, rollout_buffer: Any, n_rollout_steps: int | None = None
    ) -> bool:
        """Play ``n_episodes`` whole episodes, whatever ``n_rollout_steps`` is. False if a callback stopped it."""
        collector = self._collector_for(env)
        self.policy.set_training_mode(False)
        callback.update_locals({"self": self, "env": env, "callback": callback, "rollout_buffer": rollout_buffer})
        callback.on_rollout_start()
        offset = self.num_timesteps - collector.n_steps
        try:
            finished = collector.collect(
                self.policy,
                rollout_buffer,
                self.n_episodes,
                self.episode_step_limit,
                first_env=self._episode_num,
                on_step=CallbackBridge(self, collector, callback) if needs_steps(callback) else None,
                on_episode=self._end_episode,
            )
        finally:
            self.num_timesteps = offset + collector.n_steps
            self._last_obs = deepcopy(collector.stepper.observations)
        self._report_path("sampling_path", collector.sampler.path)
        if not finished:
            return False
        if not collector.stepper.can_rest:
            n_spare = rollout_buffer.n_spare_steps
            self.logger.record("rollout/spare_step_share", n_spare / (n_spare + len(rollout_buffer.rewards)))
        callback.on_rollout_end()
        return True

    def _end_episode(self, info: dict[str, Any]) -> None:
        self._episode_num += 1
        self._update_info_buffer([info], np.ones(1, dtype=bool))

    def _set_rate(self, name: str, optimizer: torch.optim.Optimizer, schedule: float | Schedule) -> None:
        rate = checks.rate_at(name, schedule, self._current_progress_remaining)
        if self.decay_every:
            rate *= self.decay_rate ** (self._n_updates // self.decay_every)
        update_learning_rate(optimizer, rate)
        self.logger.record(f"train/{name}", rate)

    def _prepare_baseline(self) -> Baseline | None:
        return None

    def train(self) -> None:
        """One update from the episodes in ``rollout_buffer``."""
        buffer = self.rollout_buffer
        if not buffer.full:
            raise ValueError("There is no whole batch to train on. Call learn, or collect_rollouts first.")
        buffer.gamma = self.gamma
        batch = make_batch(
            buffer.episodes(self.device),
            buffer.returns,
            buffer.times,
            step_discount=self.gamma if self.discount_steps else 1.0,
            centring=self.centring if self.center_returns else None,
        )
        self._set_rate("learning_rate", self.policy.optimizer, self.lr_schedule)
        clip_range = checks.rate_at("clip_range", self.clip_range, self._current_progress_remaining)
        settings = (self.ent_coef, self.max_grad_norm, self.n_epochs, clip_range)
        update = Update(self.policy, self._prepare_baseline(), *settings, measure_variance=not self._unwatched)
        is_small = self.sampling_path == "numpy" and len(buffer.times) * self._n_parameters < _WORK_WORTH_SHARING

        # A single pass checks its gradients before it steps. A later pass can fail after a step.
        before: Any = deepcopy(self.get_parameters()) if self.n_epochs > 1 else None
        try:
            with one_torch_thread(is_small):
                figures, path = update.apply(batch)
        except ValueError:
            if before:
                self.set_parameters(before)
            raise
        if self.center_returns:
            self.centring.update(batch.returns, buffer.times, batch.targets)
        self._n_updates += 1

        self._report_path("gradient_path", path)
        if isinstance(log_std := getattr(self.policy, "log_std", None), torch.Tensor):
            figures["train/std"] = log_std.exp().mean().item()
        for key, value in figures.items():
            if math.isfinite(value):
                self.logger.record(key, value)
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")

    # Saving

    def _excluded_save_params(self) -> list[str]:
        derived = ["_collector", "_n_parameters", "_unwatched", "sampling_path", "gradient_path"]
        return [*super()._excluded_save_params(), *derived]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer", "centring"], []

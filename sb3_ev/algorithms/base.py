"""SB3's on-policy life cycle, as all our algorithms go through it."""

import math
from typing import Any, ClassVar, TypeVar

import numpy as np
from stable_baselines3.common.policies import (
    ActorCriticCnnPolicy,
    ActorCriticPolicy,
    BasePolicy,
    MultiInputActorCriticPolicy,
)
from stable_baselines3.common.type_aliases import MaybeCallback

from sb3_ev.algorithms import arguments
from sb3_ev.algorithms.pacing import LogPacer
from sb3_ev.algorithms.saving import VersionedAlgorithm
from sb3_ev.policies.kinds import is_maskable
from sb3_ev.rollout.callback_bridge import CallbackLocals, needs_steps
from sb3_ev.rollout.environments import wrap_env
from sb3_ev.rollout.masks import check_masks

Model = TypeVar("Model", bound="Algorithm")


class Algorithm(VersionedAlgorithm):
    """Plays a batch, then updates."""

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "MlpPolicy": ActorCriticPolicy,
        "CnnPolicy": ActorCriticCnnPolicy,
        "MultiInputPolicy": MultiInputActorCriticPolicy,
    }
    max_updates: int | None

    _wrap_env = staticmethod(wrap_env)

    def _get_policy_from_name(self, policy_name: str) -> type[BasePolicy]:
        return arguments.policy_named(policy_name, self.policy_aliases)

    def _check_settings(self) -> None:
        """Runs at set-up, after ``load`` and before ``learn``."""
        arguments.check_settings(self)

    def _report_path(self, name: str, path: str) -> None:
        if self.verbose >= 1 and path != getattr(self, name):
            self.logger.info(f"{name}: {path}")
        setattr(self, name, path)

    def learn(
        self: Model,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Model:
        """Train as SB3 does. The last batch is played to its end, so it may pass ``total_timesteps``.

        :param log_interval: log every so many updates, and after the last; None never logs. At 1,
            files get every update and the console gets one every two seconds.
        """
        pacer = LogPacer(self, log_interval)
        tb_log_name = tb_log_name or self._algorithm
        total_timesteps, callback = self._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )
        assert self.env is not None
        max_updates = self.max_updates or math.inf
        iteration = 0
        callback.on_training_start(CallbackLocals(locals()), globals())
        finished = self.num_timesteps >= total_timesteps
        while not finished and self.collect_rollouts(self.env, callback, self.rollout_buffer):
            iteration += 1
            progress = max(self.num_timesteps / total_timesteps, iteration / max_updates)
            finished = progress >= 1
            self._current_progress_remaining = max(0.0, 1.0 - progress)
            # The variance figures cost two passes, so an update that nobody will look at goes without.
            self._unwatched = not (pacer.is_due(iteration) or finished or needs_steps(callback))
            try:
                self.train()
            finally:
                self._unwatched = False
            callback.update_locals({"iteration": iteration})
            pacer.after_update(iteration, finished)
        pacer.finish(iteration)
        callback.on_training_end()
        return self

    def predict(
        self,
        observation: np.ndarray | dict[str, np.ndarray],
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """Choose actions as SB3 does. A maskable policy also takes ``action_masks``."""
        if action_masks is None:
            return super().predict(observation, state, episode_start, deterministic)
        if not is_maskable(self.policy_class):
            raise ValueError("This policy cannot obey action_masks. Train with 'MaskableMlpPolicy'.")
        policy: Any = self.policy
        masks = check_masks(action_masks, self.action_space)
        return policy.predict(observation, state, episode_start, deterministic, action_masks=masks)
